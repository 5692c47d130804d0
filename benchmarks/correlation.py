"""DCC-GJR-t beside plain `scan`, beside one series, and at twenty assets."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import volzoo as vz
from benchmarks import measure

STEPS = 2870
MARGINS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}


def _simulated(assets: int) -> np.ndarray:
    params = MARGINS | {
        "nu": 8,
        "dcc_alpha": 0.02,
        "dcc_beta": 0.9,
        "correlation": 0.4 + 0.6 * np.eye(assets),
    }
    return vz.simulate(vz.dcc, params, STEPS, dist="t", random_seed=1)["y"].values


def _linear_scan(inputs: Any, first: Any, slope: Any) -> Any:
    later = pytensor.scan(
        lambda x, last, b: x + b * last, inputs[:-1], first, [slope], return_updates=False
    )
    return pt.concatenate([first[None], later])


def scan_dcc(y: np.ndarray) -> pm.Model:
    """Return the model as a careful PyMC user writes it: only the two recursions are scans."""
    assets = y.shape[1]
    with pm.Model() as model:
        mu, omega = pm.Normal("mu", shape=assets), pm.HalfNormal("omega", 0.1, shape=assets)
        shares = pm.Dirichlet("shares", [1, 1, 17, 1], shape=(assets, 4))
        alpha, gamma, beta = (shares[:, i] for i in range(3))
        a, b, rest = pm.Dirichlet("dynamics", [1, 18, 1])
        factor, nu = pm.LKJCorr("factor", assets, 2), 2 + pm.Gamma("nu", 2, 0.1)
        news = (alpha + 2 * gamma * (y < mu)) * (y - mu) ** 2
        h = _linear_scan(omega + news, omega + news.mean(axis=0) + beta * y.var(axis=0), beta)
        u, target = (y - mu) / pt.sqrt(h), factor @ factor.T
        q = _linear_scan(rest * target + a * u[:, :, None] * u[:, None, :], target, b)
        scales = pt.sqrt(h * (nu - 2) / nu / pt.diagonal(q, axis1=1, axis2=2))
        pm.MvStudentT("y", nu, mu=mu, chol=scales[:, :, None] * pt.linalg.cholesky(q), observed=y)
    return model


def _cost(assets: int) -> dict[str, float]:
    """Measure one short chain, in a process of its own."""
    model = vz.dcc(_simulated(assets), dist="t")
    params: dict[str, Any] = {
        "chains": 1,
        "draws": 50,
        "tune": 150,
        "compute_convergence_checks": False,
    }
    return {
        "seconds for 200 iterations": measure.elapsed(
            lambda: measure.zoo_fits(model, [1], **params)
        ),
        "µs/gradient": 1e6 * measure.zoo_gradient_seconds(model),
    }


def main() -> None:
    for assets in (3, 8):
        y = _simulated(assets)
        measure.report_gradients(
            f"DCC-GJR-t, {assets} assets", vz.dcc(y, dist="t"), {"hand-written scan": scan_dcc(y)}
        )
    one, eight = (
        measure.zoo_gradient_seconds(x)
        for x in (vz.gjr_garch(y[:, 0], dist="t"), vz.dcc(y, dist="t"))
    )
    measure.report(
        "Eight assets beside one", {"GJR-t gradients": {"per DCC gradient": eight / one}}
    )
    rows = {f"{assets} assets": measure.with_peak_memory(_cost, assets) for assets in (8, 20)}
    measure.report("DCC-GJR-t, compilation included", rows)
