"""Whiten each day's scores by the Cholesky factor of its Q, with one day to each vector lane.

LAPACK spends most of its time on overhead at these sizes. The table that is factorised has a row of
`LANES` days for each entry of Q, and the scores form one more row of Q, where they turn into z.
`load` and `store` number those rows end to end, so that entry (i, j) is at i × width + j.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from volzoo.native.lane_vectors import load, sqrt, store
from volzoo.native.loops import compiled_loop
from volzoo.native.vector_math import LANES

# A block of so many rows and columns stays in the registers, and a panel of columns in the cache.
_BLOCK, _PANEL = 4, 16


def workspace(assets: int) -> np.ndarray:
    """Return an empty table by row, column and day."""
    rows = -(-(assets + 1) // _BLOCK) * _BLOCK
    # The odd width keeps a block's rows from competing for the same lines of the cache.
    size = rows * (rows + 1) * LANES
    cells = np.zeros(size + LANES)
    # A vector that straddles two lines takes twice as long to load.
    first = -cells.ctypes.data // cells.itemsize % LANES
    return cells[first : first + size].reshape(rows, rows + 1, LANES)


@register_jitable(inline="always")
def _four(table: Any, first: int, step: int) -> Any:
    return (
        load(table, first),
        load(table, first + step),
        load(table, first + 2 * step),
        load(table, first + 3 * step),
    )


@register_jitable(inline="always")
def _less(sums: Any, factor: Any, others: Any) -> Any:
    return (
        sums[0] - factor * others[0],
        sums[1] - factor * others[1],
        sums[2] - factor * others[2],
        sums[3] - factor * others[3],
    )


@register_jitable
def _subtract_earlier_columns(table: np.ndarray, i: int, j: int) -> None:
    """Take Σₖ L[i, k] L[j, k], over all k before j, from the block whose first entry is (i, j)."""
    width = table.shape[1]
    first = i * width + j
    a, b = _four(table, first, 1), _four(table, first + width, 1)
    c, d = _four(table, first + 2 * width, 1), _four(table, first + 3 * width, 1)
    for k in range(j):
        left, right = _four(table, i * width + k, width), _four(table, j * width + k, width)
        a, b = _less(a, left[0], right), _less(b, left[1], right)
        c, d = _less(c, left[2], right), _less(d, left[3], right)
    for row, sums in enumerate((a, b, c, d)):
        for column in range(_BLOCK):
            store(table, first + row * width + column, sums[column])


@register_jitable
def _finish_block(table: np.ndarray, assets: int, top: int, left: int) -> None:
    width = table.shape[1]
    for j in range(left, min(left + _BLOCK, assets)):
        for i in range(max(top, j), min(top + _BLOCK, assets + 1)):
            entry = load(table, i * width + j)
            for k in range(left, j):
                entry = entry - load(table, i * width + k) * load(table, j * width + k)
            entry = sqrt(entry) if i == j else entry / load(table, j * width + j)
            store(table, i * width + j, entry)


@register_jitable
def _factorise(table: np.ndarray, assets: int) -> None:
    for panel in range(0, assets, _PANEL):
        for top in range(panel, assets + 1, _BLOCK):
            for left in range(panel, min(panel + _PANEL, top + 1, assets), _BLOCK):
                _subtract_earlier_columns(table, top, left)
                _finish_block(table, assets, top, left)


@compiled_loop
def whiten(
    path: np.ndarray, scores: np.ndarray, table: np.ndarray, z: np.ndarray, pivots: np.ndarray
) -> None:
    """Fill in z = L⁻¹ u and L's diagonal for each day, where L L' = R, from the triangles of Q."""
    (days, assets), sds = scores.shape, np.empty((LANES, scores.shape[1]))
    for first in range(0, days, LANES):
        last = min(LANES, days - first) - 1
        for i in range(assets):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                for lane in range(LANES):
                    # An unsigned index spares the check for a negative one.
                    table[i, j, lane] = path[first + min(lane, last), np.uintp(row + j)]
            for lane in range(LANES):
                day = first + min(lane, last)
                sds[lane, i] = np.sqrt(path[day, row + i])
                table[assets, i, lane] = scores[day, i] * sds[lane, i]
        _factorise(table, assets)
        for lane in range(last + 1):
            for i in range(assets):
                z[first + lane, i] = table[assets, i, lane]
                pivots[first + lane, i] = table[i, i, lane] / sds[lane, i]
