"""A grid filter and a particle filter, which know a model only through one kernel.

The kernel's scalars are the parameters, one row of the data and a reference height. Its series
run over the points: each log-variance's lags going in, and the rows named below coming out.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import special

from volzoo.native.from_numba import call_kernel, padded

# After these two come, for each log-variance, its exponential, its next mean and its next sd.
_LOG_DENSITY, _DENSITY, _OWN = 0, 1, 2
_GRID_POINTS, _REACH, _NEGLIGIBLE = 4096, 10.0, 1e-24
_TABLE_BITS = 16
_NORMAL_TABLE = special.ndtri((np.arange(2**_TABLE_BITS) + 0.5) / 2**_TABLE_BITS)
# The lattices' steps, over 2³². Roots of distinct primes keep the shocks of nearby periods unrelated.
_PRIMES = [n for n in range(2, 1600) if all(n % d for d in range(2, math.isqrt(n) + 1))]
_TURNS = (2**32 * (np.sqrt(_PRIMES) % 1)).astype(np.int64)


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
def _observe(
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
        record.variances[t, j] = _dot(weights, out[_OWN + 3 * j], count)
    for i in range(count):
        weights[i] *= out[_DENSITY, i] * (1 / total)
    for j in range(record.filtered.shape[1]):
        mean = _dot(weights, points[j], count)
        record.filtered[t, j, 0] = mean
        record.filtered[t, j, 1] = _dot(weights, (points[j, :count] - mean) ** 2, count)


@numba.njit(cache=True)
def _resample(weights: np.ndarray, uniform: float, parents: np.ndarray) -> None:
    """Resample systematically, without branches that depend on the weights."""
    count, passed = len(parents) - 1, 1 - uniform
    parents[:] = 0
    for i in range(len(weights) - 1):
        passed += weights[i] * count
        parents[min(int(passed), count) if passed >= 0 else count] += 1
    for i in range(1, count):
        parents[i] += parents[i - 1]


@numba.njit(cache=True)
def _draw_ends(
    points: np.ndarray, weights: np.ndarray, record: Record, rng: np.random.Generator
) -> None:
    parents = np.empty(len(record.ends) + 1, np.int64)
    _resample(weights, rng.random(), parents)
    for copy in range(len(record.ends)):
        record.ends[copy] = points[:, parents[copy]]


@numba.njit(cache=True, nogil=True)
def particle_filter(model: Model, count: int, record: Record, rng: np.random.Generator) -> None:
    """Run a bootstrap filter whose shocks form a randomly shifted lattice.

    Each shock is normal, so the likelihood is unbiased; copies of one parent spread out evenly.
    """
    size, length = len(model.mean), len(model.table)
    points, earlier = np.zeros((2, size * model.memory, padded(count)))
    out = np.zeros((_OWN + 3 * size, padded(count)))
    for j in range(size):
        out[_OWN + 3 * j + 1], out[_OWN + 3 * j + 2] = model.mean[j], model.sd[j]
        for lag in range(model.memory):
            points[lag * size + j] = model.mean[j]
    parents, weights = np.arange(count + 1), np.empty(count)
    for t in range(length):
        points, earlier = earlier, points
        for j in range(size):
            means, sds, place = (
                out[_OWN + 3 * j + 1],
                out[_OWN + 3 * j + 2],
                int(rng.random() * 2**32),
            )
            turn = _TURNS[(t * size + j) % len(_TURNS)]
            for i in range(count):
                shock = _NORMAL_TABLE[((place + i * turn) & (2**32 - 1)) >> (32 - _TABLE_BITS)]
                points[j, i] = means[np.uint64(parents[i])] + sds[np.uint64(parents[i])] * shock
        for row in range(size, len(points)):
            for i in range(count):
                points[row, i] = earlier[row - size, np.uint64(parents[i])]
        late = t - length + len(record.nodes)
        if late >= 0:
            components = record.nodes.shape[1]
            record.weights[late] = 1 / components
            for k in range(components):
                record.nodes[late, k] = points[:size, int((k + rng.random()) * count / components)]
        weights[:] = 1 / count
        _observe(model, t, points, weights, out, record)
        _resample(weights, rng.random(), parents)
    _draw_ends(points, weights, record, rng)


@numba.njit(cache=True)
def _bell(centre: float, sd: float, heights: np.ndarray) -> int:
    """Fill in a normal density over whole numbers, and return the first of them."""
    first = int(min(max(centre - len(heights) / 2, 0.0), _GRID_POINTS - len(heights)))
    centre = min(max(centre, first), first + len(heights))
    # Heights go outwards from the top by ratios, which needs no exponential for each.
    top, bend = min(int(centre) - first, len(heights) - 1), np.exp(-1 / sd**2)
    gap = first + top - centre
    peak, rise = (
        np.exp(-((gap / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi)),
        np.exp(-(gap + 0.5) / sd**2),
    )
    height, ratio = peak, rise
    for k in range(top, len(heights)):
        heights[k], height, ratio = height, height * ratio, ratio * bend
    height, ratio = peak, bend / rise
    for k in range(top - 1, -1, -1):
        height, ratio = height * ratio, ratio * bend
        heights[k] = height
    return first


@numba.njit(cache=True)
def _grid_nodes(
    points: np.ndarray, weights: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> None:
    """Keep evenly spaced points of the grid, which integrate smooth functions nearly as well."""
    bulk = np.flatnonzero(weights > 1e-7 * weights.max())
    stride = (bulk[-1] - bulk[0]) // len(shares) + 1
    for k in range(len(shares)):
        i = bulk[0] + k * stride
        nodes[k], shares[k] = points[min(i, bulk[-1])], weights[i] if i <= bulk[-1] else 0.0
    shares /= shares.sum()


@numba.njit(cache=True, nogil=True)
def grid_filter(
    model: Model, step: float, widest: float, record: Record, rng: np.random.Generator
) -> None:
    """Filter one log-variance by the trapezoid rule, on the part of a grid that has any mass.

    No transition has a standard deviation above `widest`.
    """
    length, origin = len(model.table), model.mean[0] - step * _GRID_POINTS / 2
    band = min(int(2 * _REACH * widest / step) + 2, _GRID_POINTS // 8)
    bells, firsts = np.empty((_GRID_POINTS, band)), np.zeros(_GRID_POINTS, np.int64)
    made_for, mass = np.full((_GRID_POINTS, 2), np.nan), np.zeros(_GRID_POINTS)
    opening = np.empty(min(int(2 * _REACH * model.sd[0] / step) + 2, _GRID_POINTS))
    low = _bell(_GRID_POINTS / 2, model.sd[0] / step, opening)
    high = low + len(opening)
    mass[low:high] = opening
    room = np.zeros((_OWN + 4) * padded(_GRID_POINTS))
    for t in range(length):
        stride = padded(high - low)
        points, out = (
            room[:stride].reshape(1, -1),
            room[stride : (_OWN + 4) * stride].reshape(-1, stride),
        )
        for i in range(stride):
            points[0, i] = origin + step * (low + i)
        weights = mass[low:high] * (1 / mass[low:high].sum())
        mass[low:high] = 0.0
        late = t - length + len(record.nodes)
        if late >= 0:
            _grid_nodes(points[0], weights, record.nodes[late, :, 0], record.weights[late])
        _observe(model, t, points, weights, out, record)
        if t == length - 1:
            _draw_ends(points, weights, record, rng)
        start, low, high = low, _GRID_POINTS, 0
        for i, weight in enumerate(weights):
            if not weight > _NEGLIGIBLE:
                continue
            k, mean, sd = start + i, out[_OWN + 1, i], out[_OWN + 2, i]
            if made_for[k, 0] != mean or made_for[k, 1] != sd:
                firsts[k] = _bell((mean - origin) / step, sd / step, bells[k])
                made_for[k, 0], made_for[k, 1] = mean, sd
            first = firsts[k]
            for j in range(band):
                mass[np.uint64(first + j)] += weight * bells[k, j]
            low, high = min(low, first), max(high, first + band)
        if high <= low:
            record.loglik[t:] = -np.inf
            return
