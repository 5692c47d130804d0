"""Repeated maximum-likelihood fits, beside `arch`, statsmodels and, if it is installed, scivol."""

import importlib.util
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from arch import arch_model
from statsmodels.tools import add_constant
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import volzoo as vz
from benchmarks import measure, survey

# The packages start their recursions differently, which moves the maximum a little.
_SAME_MAXIMUM = 0.5


def _best_seconds(fit: Callable[[], Any]) -> float:
    return min(measure.elapsed(fit) for _ in range(5))


def _by_volzoo(factory: Any, y: np.ndarray) -> vz.MLResult:
    return vz.fit_ml(factory(y))


def _by_arch(y: np.ndarray, **model: Any) -> np.ndarray:
    return arch_model(y, mean="zero", rescale=False, **model).fit(disp="off").params.to_numpy()


def _by_scivol(y: np.ndarray) -> np.ndarray:
    scivol = importlib.import_module("scivol")
    return (scivol.GJRGARCH(1, 1) + scivol.StudentT()).fit(y).params


def _beside(factory: Any, names: list[str], peer: Callable[[np.ndarray], Any]) -> measure.Row:
    """Time both from the series to the estimate, and judge the peer's by our likelihood."""
    ours, theirs, gaps = [], [], []
    for y in (x - x.mean() for x in survey.real_series().values()):
        ours.append(_best_seconds(partial(_by_volzoo, factory, y)))
        theirs.append(_best_seconds(partial(peer, y)))
        with suppress(vz.InputError):  # A peer may leave the allowed region.
            reached = vz.loglik(factory(y), dict(zip(names, peer(y), strict=True))).sum()
            gaps.append(_by_volzoo(factory, y).loglik - float(reached))
    return {
        "our ms": 1e3 * np.median(ours),
        "their ms": 1e3 * np.median(theirs),
        **measure.median_and_range("times faster", np.divide(theirs, ours)),
        "at our maximum": np.less(gaps, _SAME_MAXIMUM).sum(),
    }


def _over_the_survey() -> None:
    gjr, figarch = partial(vz.gjr_garch, dist="t", mean="zero"), partial(vz.figarch, mean="zero")
    names = ["omega", "alpha", "gamma", "beta", "nu"]
    rows = {
        "GJR-t, arch": _beside(gjr, names, partial(_by_arch, o=1, dist="t")),
        "FIGARCH, arch": _beside(
            figarch, ["omega", "phi", "d", "beta"], partial(_by_arch, vol="FIGARCH")
        ),
    }
    if importlib.util.find_spec("scivol"):
        rows["GJR-t, scivol"] = _beside(gjr, names, _by_scivol)
    measure.report("Building the model and fitting it, over the survey's series", rows)


def main() -> None:
    _over_the_survey()
    y = vz.datasets.sp500(*measure.SP500)
    growth, leading = (
        vz.datasets.wti().resample("MS").sum(),
        vz.datasets.wti().resample("MS").std().shift().bfill(),
    )
    varying = {"exog_tvtp": add_constant(leading.to_numpy()), "switching_ar": False}
    pairs = {
        "two regimes, statsmodels": (
            vz.switching_variance(y),
            MarkovRegression(y.to_numpy(), 2, switching_trend=False, switching_variance=True).fit,
        ),
        "Hamilton's AR(4) with varying transitions, statsmodels": (
            vz.switching_ar(growth, 4, transition_exog=leading),
            MarkovAutoregression(growth.to_numpy(), 2, 4, **varying).fit,
        ),
    }
    rows = {}
    for name, (model, peer) in pairs.items():
        slow, fast = (measure.seconds_per_call(x) for x in (peer, partial(vz.fit_ml, model)))
        rows[name] = {
            "their ms, one start": 1e3 * slow,
            "our ms": 1e3 * fast,
            "times faster": slow / fast,
        }
    measure.report("Maximum likelihood, with our default starts", rows)
