"""Take the conditional correlation out of standardised returns, a stretch of days at a time.

A missing return adds nothing to its day's density. In Q's news it gives way to its expectation,
given the day's other returns and the long-run correlation, which keeps Q positive definite.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from volzoo.families.correlation import loops
from volzoo.native.array_ops import ArrayFunction

# LAPACK, day by day, is the quicker beyond this many assets.
_MOST_IN_LANES = 48
_NUMBERS_PER_STRETCH, _FEWEST_LANES = 24_000, 96

_triangle = lru_cache(8)(np.tril_indices)


def weights_of(values: Mapping[str, Any], library: Any = np) -> list[Any]:
    """Return the weights in Q of its target, the last moves, its own past and the last falls."""
    a, b, g = (values.get(name, 0.0) for name in ("dcc_alpha", "dcc_beta", "dcc_gamma"))
    # On the edge of the region, rounding could make the first negative.
    return [library.maximum(1 - a - b - g / 2, 0.0), a, b, g]


class Days:
    """Q over the days of the scores `x`, of which `seen` flags those that were observed."""

    def __init__(self, x: Any, target: np.ndarray, weights: Any, seen: np.ndarray) -> None:
        self.x, self.seen, self.weights = (
            np.array(v, float, order="C") for v in (x, seen, weights)
        )
        self.rows, self.columns = _triangle(len(target))
        self.diagonal, self.target = self.rows == self.columns, target[self.rows, self.columns]
        self.precision = None if seen.all() else np.linalg.inv(self.whole(self.target))

    def whole(self, triangles: np.ndarray) -> np.ndarray:
        """Return the symmetric matrices with these lower triangles."""
        places = np.empty((self.x.shape[1],) * 2, dtype=int)
        places[self.rows, self.columns] = places[self.columns, self.rows] = range(len(self.rows))
        return triangles[..., places]

    def _given(self, days: slice) -> tuple[Any, ...]:
        return self.x[days], self.seen[days], self.target, self.precision, self.weights

    def passed(self, q: np.ndarray, days: slice, keep: bool = True) -> np.ndarray:
        """Move `q` through these days, and return its triangle on each."""
        path = np.empty((len(self.x[days]) * keep, len(q)))
        loops.advance(q, *self._given(days), path)
        return path

    def stretches(self, first: int = 0, length: int | None = None) -> list[slice]:
        if length is None:
            lanes = _FEWEST_LANES if self.x.shape[1] <= _MOST_IN_LANES else 4
            length = max(_NUMBERS_PER_STRETCH // len(self.target) // 16 * 16, lanes)
        return [slice(day, day + length) for day in range(first, len(self.x), length)]

    def before(self, day: int) -> np.ndarray:
        """Return Q's triangle on this day, which may follow the last."""
        self.passed(q := self.target.copy(), slice(day), keep=False)
        return q

    def correlations(self, first: int = 0, length: int | None = None) -> Iterator[np.ndarray]:
        """Yield R for the days from `first` on, in stretches."""
        q = self.before(first)
        for days in self.stretches(first, length):
            path = self.passed(q, days)
            scales = path[:, self.diagonal] ** -0.5
            yield self.whole(path * scales[:, self.rows] * scales[:, self.columns])

    def _observed(self, path: np.ndarray, days: slice) -> tuple[Any, Any]:
        """Return the triangles with each missing asset cut loose, and a flag on the rest of them."""
        if self.precision is None or (seen := self.seen[days]).all():
            return path, 1.0
        kept = seen[:, self.rows] * seen[:, self.columns]
        return path * kept + self.diagonal * (1 - kept), kept

    def _factorised(self, path: np.ndarray, days: slice) -> list[np.ndarray]:
        """Return Q's factor, the root of its diagonal and z, each with the days last."""
        table = path.T.copy()
        roots = np.sqrt(table[self.diagonal])
        loops.factorise(
            table, z := np.ascontiguousarray((self.x[days] * self.seen[days]).T * roots)
        )
        return [table, roots, z]

    def whitened(self, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return z = L⁻¹ x and log det L for each day from `first` on, where L L' = R."""
        q, size = self.before(first), self.x.shape[1]
        z, ratios = np.empty((2, *self.x.shape))
        for days in self.stretches(first):
            path, _ = self._observed(self.passed(q, days), days)
            if size <= _MOST_IN_LANES:
                factor, roots, solved = self._factorised(path, days)
                z[days], ratios[days] = solved.T, (factor[self.diagonal] / roots).T
                continue
            for day, triangle in enumerate(path, days.start):
                roots = np.sqrt((matrix := lapack.dtpttr(size, triangle)[0]).diagonal())
                factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
                z[day] = blas.dtrsv(factor, self.x[day] * self.seen[day] * roots, lower=1)
                ratios[day] = np.nan if failed else factor.diagonal() / roots
        return z[first:], np.log(ratios[first:]).sum(axis=1)

    def slopes(self, along_z: np.ndarray, along_volume: np.ndarray) -> list[np.ndarray]:
        """Turn slopes along the results of `whitened` into those along x, the target and the weights."""
        size, q, starts = self.x.shape[1], self.target.copy(), []
        for days in self.stretches():
            starts.append((days, q.copy()))
            self.passed(q, days, keep=False)
        along_x, later = np.empty_like(self.x), np.zeros_like(q)
        totals = np.zeros_like(q), np.zeros((size, size)), np.zeros(4)
        for days, q in reversed(starts):
            observed, kept = self._observed(path := self.passed(q, days), days)
            factor, roots, z = self._factorised(observed, days)
            own, along, volume = np.zeros_like(factor), along_z[days].T.copy(), along_volume[days]
            own[self.diagonal] = volume / factor[self.diagonal]
            loops.unfactorise(factor, z, own, along)
            own[self.diagonal] += (along * self.x[days].T - volume / roots) / (2 * roots)
            along_x[days] = (along * roots).T * self.seen[days]
            own = np.multiply(own.T, kept, order="C")
            loops.retreat(later, *self._given(days), path, own, (along_x[days], *totals))
        along_target = np.zeros((size, size))
        along_target[self.rows, self.columns] = totals[0] + later
        if self.precision is not None:
            through_inverse = self.precision @ totals[1] @ self.precision
            along_target -= np.tril(through_inverse) + np.triu(through_inverse, 1).T
        return [along_x, along_target, totals[2]]


@dataclass(frozen=True)
class Whitening(ArrayFunction):
    """`Days.whitened` in a graph. Its arguments are those of `Days`."""

    @property
    def data(self) -> int:
        return 1

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[0], shapes[0][:1]]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        try:
            return Days(*arrays).whitened()
        except np.linalg.LinAlgError:
            return np.nan * arrays[0], np.nan * arrays[0][:, 0]

    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        try:
            return Days(*arrays).slopes(*slopes)
        except np.linalg.LinAlgError:
            return [np.nan * x for x in arrays[:3]]
