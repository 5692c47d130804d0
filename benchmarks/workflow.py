"""What surrounds the sampling: the work after a fit, and the overhead of many fits."""

from functools import partial
from typing import Any

import numba
import numpy as np

import volzoo as vz
from benchmarks import measure
from volzoo.inference.sampling import pointwise_log_likelihood

FITS = 100


@numba.njit(fastmath={"contract"})
def _bare_recursion(x: np.ndarray, beta: float, out: np.ndarray) -> None:
    level = 0.0
    for t in range(len(x)):
        out[t] = level = x[t] + beta * level
    for t in range(len(x)):
        out[len(x) - 1 - t] = level = out[len(x) - 1 - t] + beta * level


def _gradient_floor(model: Any, y: np.ndarray) -> None:
    bare = measure.seconds_per_call(partial(_bare_recursion, y**2, 0.8, np.empty(len(y))))
    ours = measure.zoo_gradient_seconds(model)
    measure.report(
        "GJR-t gradient",
        {"bare recursion, both ways": {"µs": 1e6 * bare, "ours / this": ours / bare}},
    )


def _after_a_fit(model: Any) -> None:
    (idata,) = measure.zoo_fits(model, [1], log_likelihood=True)
    steps: dict[str, Any] = {
        "log-likelihood": pointwise_log_likelihood,
        "criteria": vz.criteria,
        "zero variance": vz.zero_variance,
        "forecast, 10 days": partial(vz.forecast, horizon=10),
    }
    seconds = {name: measure.elapsed(partial(step, idata)) for name, step in steps.items()}
    seconds["together"], sampling = sum(seconds.values()), idata["posterior"].attrs["sampling_time"]
    measure.report(
        "After a GJR-t fit",
        {k: {"% of its sampling": 100 * x / sampling} for k, x in seconds.items()},
    )


def _many_fits() -> None:
    y = vz.datasets.sp500()
    run = partial(
        vz.fit_many,
        models=partial(vz.gjr_garch, dist="t"),
        executor="serial",
        progressbar=False,
        random_seed=1,
    )
    fits: list[Any] = []
    whole = measure.elapsed(
        lambda: fits.extend(run({i: y[25 * i : 25 * i + 1927] for i in range(FITS)}).values())
    )
    sampling = sum(x["posterior"].attrs["sampling_time"] for x in fits)
    measure.report(
        f"{FITS} fits",
        {"one worker": {"seconds": whole, "% of their sampling": 100 * whole / sampling}},
    )


def main() -> None:
    y = vz.datasets.sp500(*measure.SP500)
    model = vz.gjr_garch(y, dist="t")
    _gradient_floor(model, y.to_numpy())
    _after_a_fit(model)
    _many_fits()
