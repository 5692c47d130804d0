"""The GARCH family beside hand-written PyMC models on plain `scan`, and beside `pm.GARCH11`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import volzoo as vz
from benchmarks import measure


def _scan(step: Any, inputs: Any, first: Any, parameters: list[Any]) -> Any:
    later = pytensor.scan(step, inputs[:-1], first, parameters, return_updates=False)
    return pt.concatenate([first[None], later])


def scan_gjr_t(y: np.ndarray) -> pm.Model:
    """Return GJR-t as a careful PyMC user writes it: only the recursion is inside the scan."""
    with pm.Model() as model:
        mu, omega = pm.Normal("mu", y.mean(), y.std()), pm.HalfNormal("omega", y.var())
        alpha = pm.TruncatedNormal("alpha", 0, 1, lower=0, upper=2, initval=0.04)
        gamma = pm.TruncatedNormal("gamma", 0, 1, lower=-alpha, upper=2 - 2 * alpha, initval=0.1)
        beta = pm.TruncatedNormal("beta", 0, 1, lower=0, upper=1 - alpha - gamma / 2, initval=0.8)
        nu = 2 + pm.Gamma("nu", 2, 0.1)
        news = (alpha + gamma * (y < mu)) * (y - mu) ** 2
        first = omega + news.mean() + beta * ((y - mu) ** 2).mean()
        h = _scan(lambda x, h, beta: x + beta * h, omega + news, first, [beta])
        pm.StudentT("y", nu, mu=mu, sigma=pt.sqrt(h * (nu - 2) / nu), observed=y)
    return model


def scan_egarch(y: np.ndarray) -> pm.Model:
    def step(e: Any, level: Any, omega: Any, alpha: Any, gamma: Any, beta: Any) -> Any:
        z = e * pt.exp(-level / 2)
        return omega + alpha * (pt.abs(z) - np.sqrt(2 / np.pi)) + gamma * z + beta * level

    with pm.Model() as model:
        mu, omega = pm.Normal("mu", y.mean(), y.std()), pm.Normal("omega")
        alpha, gamma = pm.Normal("alpha", 0.2, 0.2), pm.Normal("gamma", 0, 0.2)
        beta = pm.TruncatedNormal("beta", 1, 0.5, lower=-1, upper=1, initval=0.9)
        first = omega + beta * pt.log(((y - mu) ** 2).mean())
        level = _scan(step, y - mu, first, [omega, alpha, gamma, beta])
        pm.Normal("y", mu, pt.exp(level / 2), observed=y)
    return model


def pymc_garch11(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        omega = pm.HalfNormal("omega", y.var())
        alpha = pm.TruncatedNormal("alpha", 0, 1, lower=0, upper=1, initval=0.1)
        beta = pm.TruncatedNormal("beta", 0, 1, lower=0, upper=1 - alpha, initval=0.8)
        pm.GARCH11("y", omega, alpha, beta, y.std(), observed=y)
    return model


def _beside(name: str, ours: pm.Model, peers: dict[str, pm.Model], sampled: int) -> None:
    """Time all gradients, and sample with the zoo and with the first `sampled` peers."""
    gradient = 1e6 * measure.zoo_gradient_seconds(ours)
    speed = measure.ess_per_second(measure.zoo_fits(ours))
    rows = {"volzoo.sample": {"µs/gradient": gradient, "ESS/s": speed}}
    for position, (peer, model) in enumerate((peers | {"volzoo under pm.sample": ours}).items()):
        theirs = 1e6 * measure.pymc_gradient_seconds(model)
        rows[peer] = {"µs/gradient": theirs, "gradient ratio": theirs / gradient}
        if position < sampled:
            their_speed = measure.ess_per_second([measure.pymc_fit(model)])
            rows[peer] |= {"ESS/s": their_speed, "ESS/s ratio": speed / their_speed}
    measure.report(name, rows)


def main() -> None:
    y = vz.datasets.sp500(*measure.SP500).to_numpy()
    with vz.plain_scan():
        gjr_on_scan, egarch_on_scan = vz.gjr_garch(y, dist="t"), vz.egarch(y)
    peers = {"hand-written scan": scan_gjr_t(y), "volzoo.plain_scan": gjr_on_scan}
    _beside("GJR-t", vz.gjr_garch(y, dist="t"), peers, sampled=2)
    peers = {"hand-written scan": scan_egarch(y), "volzoo.plain_scan": egarch_on_scan}
    _beside("EGARCH", vz.egarch(y), peers, sampled=0)
    ours = vz.garch(y, mean="zero", initial_variance=y.var())
    _beside("GARCH(1,1), zero mean", ours, {"pm.GARCH11": pymc_garch11(y)}, sampled=1)
