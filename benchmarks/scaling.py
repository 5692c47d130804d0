"""Time and memory at 2,000 and at 20,000 observations: reading a file, a short fit, and criteria."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import volzoo as vz
from benchmarks import measure

type Work = Callable[[], Any]
type Timer = Callable[[Work], float]

SIZES = (2000, 20_000)
GARCH = {"mu": 0.05, "omega": 0.06, "alpha": 0.1, "gamma": 0.05, "beta": 0.82}
CHAIN = {"mu": 0.05, "transition": [[0.95, 0.05], [0.1, 0.9]]}
SV = {"mu": 0.05, "level": -0.2, "phi": 0.95, "sigma": 0.3}
FACTOR = {"mu": 0.05, "loadings": [[1], [0.7], [1.2]], "noise_variance": [0.3, 0.5, 0.4]}
SMOOTH = {
    "theta1": [-0.2, 0.6, 0.2],
    "theta2": [0.8, -0.5, -0.2],
    "gamma": 5,
    "threshold": 0,
    "sigma": 0.35,
}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "gjr_garch": ({}, GARCH),
    "switching_variance": ({}, CHAIN | {"sigma": [0.6, 1.8]}),
    "sw_garch": ({}, CHAIN | {"omega": [0.05, 0.6], "alpha": 0.1, "beta": 0.6}),
    "state_space": ({"volatility": "constant"}, {"sigma": 1, "state_sigma": [0.3]}),
    "dcc": ({}, GARCH | {"dcc_alpha": 0.05, "dcc_beta": 0.9, "correlation": [[1, 0.5], [0.5, 1]]}),
    "lstar": ({"delay": 1}, SMOOTH),
    "sv": ({}, SV),
    "factor": ({}, FACTOR | {"factor_variance": [0.8]}),
    "factor_sv": ({}, FACTOR | SV),
}


def _cost(work: Work, timer: Timer) -> np.ndarray:
    """Return the seconds, and the peak of what Python and NumPy allocate, from separate calls."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([timer(work), peak])


def _ratios(works: list[Work], name: str, timer: Timer = measure.elapsed) -> dict[str, float]:
    time, memory = _cost(works[1], timer) / _cost(works[0], timer)
    return {f"{name}: time": time, f"{name}: memory": memory}


def _reading() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{size}.csv" for size in SIZES]
        for size, path in zip(SIZES, paths, strict=True):
            pd.DataFrame(
                {"Close": np.linspace(1, 2, size)}, pd.date_range("1960", periods=size)
            ).to_csv(path)
        vz.read_prices(paths[0])
        # Reading is too short for a single timing.
        return _ratios(
            [partial(vz.read_prices, path) for path in paths], "reading", measure.seconds_per_call
        )


def main() -> None:
    measure.report("Ten times the observations", {"read_prices": _reading()})
    rows, short = {}, {"draws": 100, "tune": 100, "chains": 1, "compute_convergence_checks": False}
    for name, (keywords, params) in CASES.items():
        factory = getattr(vz, name)
        models = [
            factory(vz.simulate(factory, params, n, random_seed=1, **keywords)["y"], **keywords)
            for n in SIZES
        ]
        fitting: list[Any] = [partial(measure.zoo_fits, model, [1], **short) for model in models]
        fits = [work()[0] for work in fitting]
        vz.criteria(fits[0])
        rows[name] = _ratios(fitting, "fit") | _ratios(
            [partial(vz.criteria, x) for x in fits], "criteria"
        )
        if "n_steps" in fits[0].sample_stats:
            few, many = (float(x.sample_stats["n_steps"].mean()) for x in fits)
            rows[name]["gradients a draw"] = many / few
    measure.report("Ten times the observations", rows)
