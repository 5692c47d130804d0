"""Q's recursion and its factorisations as loops, for any number of assets.

Q is held by its lower triangle, row after row. To factorise many days at once, their entries lie
side by side on the last axis, which the processor's vector lanes then run along.
"""

from typing import Any

import numba
import numpy as np

_compiled = numba.njit(
    cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy"
)


@_compiled
def _completed(x: np.ndarray, seen: np.ndarray, precision: np.ndarray) -> Any:
    """Return x with its missing elements at their expectations, their places and their covariance."""
    absent, u = np.nonzero(seen == 0)[0], x * seen
    block, pull = np.empty((len(absent), len(absent))), np.zeros(len(absent))
    for p, i in enumerate(absent):
        for r, j in enumerate(absent):
            block[p, r] = precision[i, j]
        for j in range(len(u)):
            pull[p] += precision[i, j] * u[j]
    spread = np.linalg.inv(block) if len(absent) else block
    for p, i in enumerate(absent):
        for r in range(len(absent)):
            u[i] -= spread[p, r] * pull[r]
    return u, absent, spread


@_compiled
def advance(
    q: np.ndarray, x: Any, seen: Any, target: Any, precision: Any, weights: Any, path: np.ndarray
) -> None:
    """Move `q` through the days of `x`, and keep each day's in `path` unless that has no rows."""
    rest, a, b, g = weights[0], weights[1], weights[2], weights[3]
    for t in range(len(x)):
        if len(path):
            for m in range(len(q)):
                path[t, m] = q[m]
        u = x[t]
        if precision is not None:
            u, absent, spread = _completed(u, seen[t], precision)
        for i in range(len(u)):
            row, pull = q[i * (i + 1) // 2 :], target[i * (i + 1) // 2 :]
            move, fall = a * u[i], g * min(u[i], 0.0)
            for j in range(i + 1):
                row[j] = b * row[j] + rest * pull[j] + move * u[j] + fall * min(u[j], 0.0)
        if precision is not None:
            for p, i in enumerate(absent):
                for r in range(p + 1):
                    q[i * (i + 1) // 2 + absent[r]] += (a + g / 2) * spread[p, r]


@_compiled
def retreat(
    later: np.ndarray,
    x: Any,
    seen: Any,
    target: Any,
    precision: Any,
    weights: Any,
    path: np.ndarray,
    own: np.ndarray,
    slopes: Any,
) -> None:
    """Take the slope `later` along Q back through the days, adding each one's `own`.

    `slopes`, along x, the target, its inverse and the weights, grow by what they owe to those days.
    """
    along_x, along_target, along_precision, along_weights = slopes
    rest, a, b, g = weights[0], weights[1], weights[2], weights[3]
    moves, falls = np.empty(x.shape[1]), np.empty(x.shape[1])
    for t in range(len(x) - 1, -1, -1):
        u = x[t]
        if precision is not None:
            u, absent, spread = _completed(u, seen[t], precision)
        for i in range(len(u)):
            row, move, fall, moved, fallen = (
                later[i * (i + 1) // 2 :],
                u[i],
                min(u[i], 0.0),
                0.0,
                0.0,
            )
            moves[i] = falls[i] = 0.0
            for j in range(i + 1):
                moved += row[j] * u[j]
                fallen += row[j] * min(u[j], 0.0)
                moves[j] += row[j] * move
                falls[j] += row[j] * fall
            moves[i] += moved
            falls[i] += fallen
            along_weights[1] += moved * move
            along_weights[3] += fallen * fall
        for i in range(len(u)):
            moves[i] = a * moves[i] + (g * falls[i] if u[i] < 0 else 0.0)
        if precision is not None:
            along_spread = np.zeros(spread.shape)
            for p, i in enumerate(absent):
                for r in range(p + 1):
                    slope = later[i * (i + 1) // 2 + absent[r]]
                    along_spread[p, r] = (a + g / 2) * slope
                    along_weights[1] += slope * spread[p, r]
                    along_weights[3] += slope * spread[p, r] / 2
            block = np.ascontiguousarray(spread)
            pulls = block @ moves[absent] if len(absent) else moves[:0]
            along_block = block @ along_spread @ block if len(absent) else block
            for p, i in enumerate(absent):
                for j in range(len(u)):
                    along_precision[i, j] -= pulls[p] * u[j]
                    moves[j] -= pulls[p] * precision[i, j]
                for r, j in enumerate(absent):
                    along_precision[i, j] -= along_block[p, r]
        for i in range(len(u)):
            along_x[t, i] += moves[i] * seen[t, i]
        to_target, to_past = 0.0, 0.0
        for m in range(len(later)):
            to_target += later[m] * target[m]
            to_past += later[m] * path[t, m]
            along_target[m] += rest * later[m]
            later[m] = b * later[m] + own[t, m]
        along_weights[0] += to_target
        along_weights[2] += to_past


@_compiled
def factorise(table: np.ndarray, z: np.ndarray) -> None:
    """Turn each day's matrix into its Cholesky factor L, and its vector into L⁻¹ times it."""
    size, days = z.shape
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            above, entry = j * (j + 1) // 2, row + j
            for k in range(0, j - 1, 2):
                for day in range(days):
                    first = table[row + k, day] * table[above + k, day]
                    table[entry, day] -= first + table[row + k + 1, day] * table[above + k + 1, day]
            if j % 2:
                for day in range(days):
                    table[entry, day] -= table[entry - 1, day] * table[above + j - 1, day]
            if j < i:
                for day in range(days):
                    table[entry, day] /= table[above + j, day]
                    z[i, day] -= table[entry, day] * z[j, day]
        for day in range(days):
            table[row + i, day] = np.sqrt(table[row + i, day])
            z[i, day] /= table[row + i, day]


@_compiled
def unfactorise(factor: np.ndarray, z: np.ndarray, slopes: np.ndarray, along_z: np.ndarray) -> None:
    """Turn slopes along the results of `factorise` into slopes along its arguments."""
    size, days = z.shape
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        for day in range(days):
            along_z[i, day] /= factor[row + i, day]
            slope = slopes[row + i, day] - along_z[i, day] * z[i, day]
            slopes[row + i, day] = slope / (2 * factor[row + i, day])
        for j in range(i):
            for day in range(days):
                through_pivot = 2 * slopes[row + i, day] * factor[row + j, day]
                slopes[row + j, day] -= along_z[i, day] * z[j, day] + through_pivot
                along_z[j, day] -= along_z[i, day] * factor[row + j, day]
        for j in range(i - 1, -1, -1):
            above, entry = j * (j + 1) // 2, row + j
            for day in range(days):
                slopes[entry, day] /= factor[above + j, day]
            for k in range(j + 1):
                for day in range(days):
                    slopes[above + k, day] -= slopes[entry, day] * factor[row + k, day]
            for k in range(j):
                for day in range(days):
                    slopes[row + k, day] -= slopes[entry, day] * factor[above + k, day]
