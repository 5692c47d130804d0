"""Filter one log-variance on a grid."""

import numba
import numpy as np

from volzoo.families.shared.latent_variances.filter_kernel import (
    OWN,
    Model,
    Record,
    draw_ends,
    observe,
)
from volzoo.native.from_numba import padded

_GRID_POINTS, _REACH, _NEGLIGIBLE = 4096, 10.0, 1e-24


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
    room = np.zeros((OWN + 4) * padded(_GRID_POINTS))
    for t in range(length):
        stride = padded(high - low)
        points, out = (
            room[:stride].reshape(1, -1),
            room[stride : (OWN + 4) * stride].reshape(-1, stride),
        )
        for i in range(stride):
            points[0, i] = origin + step * (low + i)
        weights = mass[low:high] * (1 / mass[low:high].sum())
        mass[low:high] = 0.0
        late = t - length + len(record.nodes)
        if late >= 0:
            _grid_nodes(points[0], weights, record.nodes[late, :, 0], record.weights[late])
        observe(model, t, points, weights, out, record)
        if t == length - 1:
            draw_ends(points, weights, record, rng)
        start, low, high = low, _GRID_POINTS, 0
        for i, weight in enumerate(weights):
            if not weight > _NEGLIGIBLE:
                continue
            k, mean, sd = start + i, out[OWN + 1, i], out[OWN + 2, i]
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
