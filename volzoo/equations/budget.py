"""Non-negative coefficients that share a persistence of less than one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from volzoo.equations.base import Dims, VarianceEquation, lag_dims
from volzoo.parameters import Interval, Known, Parameter, lags
from volzoo.parameters.interval import Bounds

BUDGET_STAGE = 2


def floors(known: Known, name: str, count: int) -> list[Any]:
    """Return the least value that the user's prior allows to each lag."""
    return [pt.constant(np.array(x)) for x in lags(known.limits[name][0], count)]


def least(known: Known, name: str, count: int) -> list[Any]:
    """Return the lags' values if they are known, and else the least that they can be."""
    if count == 0 or name in known:
        return lags(known[name], count) if count else []
    return [pt.maximum(floor, 0.0) for floor in floors(known, name, count)]


def stacked(known: Known, trial: Mapping[str, list[Any]]) -> Known:
    """Return `known` with the lags in `trial` put in their parameters' place."""
    merged = {
        name: values[0] if len(values) == 1 else pt.stack(pt.broadcast_arrays(*values), axis=-1)
        for name, values in trial.items()
        if values
    }
    return Known({**known, **merged}, known.limits)


def budgeted(
    equation: VarianceEquation,
    name: str,
    batch: Dims,
    bounds: Callable[[Known, list[Any]], Bounds],
    *,
    start: float,
    signed: bool = False,
    rule: str = "non-negative",
) -> Parameter:
    """Declare `alpha`, `beta` or GJR's `gamma`. The default prior narrows as lags are added."""
    count = equation.q if name == "beta" else equation.p
    if equation.stationary:
        rule += ", with a persistence below one (stationary=False lifts that)"
    # The first lag takes most of what is left; later ones take little, so that none starts at zero.
    starts = (
        np.array([start] + [min(start, 0.05)] * (count - 1)) if name == "beta" else start / count
    )
    return Parameter(
        name,
        Interval(bounds, count, closed=True),
        pm.Normal.dist(0, 1 / count) if signed else pm.HalfNormal.dist(1 / count),
        rule,
        start=np.squeeze(starts),
        dims={**batch, **lag_dims(name, count)},
        stage=BUDGET_STAGE,
    )
