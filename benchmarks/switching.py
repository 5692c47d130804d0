"""Regime filters beside plain `scan`, and SW-GARCH's samplers."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import volzoo as vz
from benchmarks import measure

# Table 6.1 of Gasparini (2013).
DESIGN = {
    "omega": [0.05, 0.15],
    "alpha": 0.08,
    "beta": 0.2,
    "transition": [[0.994, 0.006], [0.008, 0.992]],
    "skew": 1 / 0.7,
}
OPTIONS: dict[str, Any] = {"dist": "asym_laplace", "mean": "zero"}


def scan_two_regimes(y: np.ndarray) -> pm.Model:
    """Return Hamilton's filter as a careful PyMC user writes it, with one number as its state."""

    def step(low: Any, high: Any, calm: Any, stay: Any, arrive: Any) -> Any:
        filtered = calm * low / (calm * low + (1 - calm) * high)
        return filtered * stay + (1 - filtered) * arrive

    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pt.cumsum(pm.LogNormal("steps", shape=2))
        stay, arrive = pm.Beta("stay", 5, 1), pm.Beta("arrive", 1, 5)
        low, high = (pt.exp(pm.logp(pm.Normal.dist(mu, sigma[k]), y)) for k in (0, 1))
        first = arrive / (1 - stay + arrive)
        later = pytensor.scan(
            step, [low[:-1], high[:-1]], first, [stay, arrive], return_updates=False
        )
        calm = pt.concatenate([first[None], later])
        pm.Potential("y", pt.log(calm * low + (1 - calm) * high).sum())
    return model


def _gradients() -> None:
    y = vz.datasets.sp500(*measure.SP500).to_numpy()
    with vz.plain_scan():
        on_scan = vz.switching_variance(y)
    peers = {"hand-written scan": scan_two_regimes(y), "volzoo.plain_scan": on_scan}
    measure.report_gradients("Two-regime switching variance", vz.switching_variance(y), peers)


def _simulated(steps: int) -> pm.Model:
    return vz.sw_garch(
        vz.simulate(vz.sw_garch, DESIGN, steps, random_seed=1, **OPTIONS)["y"], **OPTIONS
    )


def _samplers() -> None:
    model, names = _simulated(2500), list(DESIGN)
    # Single moves need long chains before their effective sample size can be estimated.
    fits = {
        "default": measure.zoo_fits(model, [1]),
        "blocks": measure.zoo_fits(model, [1], method="blocks"),
        "single moves": measure.zoo_fits(model, [1], method="gibbs", draws=10_000),
    }
    speeds = {name: measure.ess_per_second(runs, names) for name, runs in fits.items()}
    rows = {name: {"ESS/s": x, "ratio": x / speeds["single moves"]} for name, x in speeds.items()}
    measure.report("SW-GARCH, 2,500 points", rows)


def _scaling() -> None:
    rows: dict[str, dict[str, float]] = {}
    for method in ("blocks", "gibbs"):
        settings = {
            "method": method,
            "draws": 200,
            "tune": 300,
            "chains": 1,
            "compute_convergence_checks": False,
        }
        runs = [measure.zoo_fits(_simulated(steps), [1], **settings)[0] for steps in (2500, 25_000)]
        short, long = (2 * run["posterior"].attrs["sampling_time"] for run in runs)
        rows[method] = {"ms at 2,500": short, "ms at 25,000": long, "ratio": long / short}
    measure.report("SW-GARCH, time per iteration", rows)


def main() -> None:
    _gradients()
    _samplers()
    _scaling()
