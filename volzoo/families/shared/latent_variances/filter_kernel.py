"""What the grid filter and the particle filter share. They know a model only through one kernel.

The kernel's scalars are the parameters, one row of the data and a reference height. Its series
run over the points: each log-variance's lags going in, and the rows named below coming out.
"""

from typing import NamedTuple

import numba
import numpy as np

from volzoo.native.from_numba import call_kernel

# After these two come, for each log-variance, its exponential, its next mean and its next sd.
_LOG_DENSITY, _DENSITY, OWN = 0, 1, 2


class Model(NamedTuple):
    """One draw of the parameters, with the data and the first period's distribution."""

    address: int
    scalars: np.ndarray
    table: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    memory: int


class Record(NamedTuple):
    """What a filter fills in.

    `nodes` and `weights` stand for the predicted log-variances of the last periods, and `ends`
    are draws of the lags after the last period.
    """

    loglik: np.ndarray
    variances: np.ndarray
    filtered: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    ends: np.ndarray


@numba.njit(cache=True, fastmath={"reassoc"})
def _dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@numba.njit(cache=True)
def observe(
    model: Model, t: int, points: np.ndarray, weights: np.ndarray, out: np.ndarray, record: Record
) -> None:
    """Record period `t`, and turn the predicted `weights` into filtered ones."""
    count, scalars = len(weights), model.scalars
    scalars[-1 - model.table.shape[1] : -1] = model.table[t]
    call_kernel(model.address, count, scalars, points, scalars, out)
    total = _dot(weights, out[_DENSITY], count)
    if not 1e-100 < total < 1e100:
        scalars[-1] = np.nanmax(out[_LOG_DENSITY, :count])
        call_kernel(model.address, count, scalars, points, scalars, out)
        for i in range(count):
            if not out[_DENSITY, i] > 0:
                out[_DENSITY, i] = 1e-300
        total = _dot(weights, out[_DENSITY], count)
    record.loglik[t] = np.log(total) + scalars[-1]
    for j in range(len(model.mean)):
        record.variances[t, j] = _dot(weights, out[OWN + 3 * j], count)
    for i in range(count):
        weights[i] *= out[_DENSITY, i] * (1 / total)
    for j in range(record.filtered.shape[1]):
        mean = _dot(weights, points[j], count)
        record.filtered[t, j, 0] = mean
        record.filtered[t, j, 1] = _dot(weights, (points[j, :count] - mean) ** 2, count)


@numba.njit(cache=True)
def resample(weights: np.ndarray, uniform: float, parents: np.ndarray) -> None:
    """Resample systematically, without branches that depend on the weights."""
    count, passed = len(parents) - 1, 1 - uniform
    parents[:] = 0
    for i in range(len(weights) - 1):
        passed += weights[i] * count
        parents[min(int(passed), count) if passed >= 0 else count] += 1
    for i in range(1, count):
        parents[i] += parents[i - 1]


@numba.njit(cache=True)
def draw_ends(
    points: np.ndarray, weights: np.ndarray, record: Record, rng: np.random.Generator
) -> None:
    parents = np.empty(len(record.ends) + 1, np.int64)
    resample(weights, rng.random(), parents)
    for copy in range(len(record.ends)):
        record.ends[copy] = points[:, parents[copy]]
