"""Q over the observed days, a stretch at a time: its path, and the scores with R taken out.

A missing return adds nothing to its day's density. In Q's news it gives way to its expectation,
given the day's other returns and the long-run correlation, which keeps Q positive definite.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from volzoo.families.correlation import q_kernels
from volzoo.families.correlation.whitening import whiten, workspace
from volzoo.native.vector_math import LANES

# Beyond this many assets, a stretch that filled the lanes would not stay in the cache.
_MOST_IN_LANES = 48
_NUMBERS_PER_STRETCH = 24_000
_FEWEST_LANES = 96

_triangle = lru_cache(8)(np.tril_indices)


def q_weights(values: Mapping[str, Any], library: Any = np) -> list[Any]:
    """Return c, a, b and g, the weights in the next Q of the target C, uu', Q and vv'."""
    a, b, g = (values.get(name, 0.0) for name in ("dcc_alpha", "dcc_beta", "dcc_gamma"))
    # On the edge of the region, rounding could make the first negative.
    return [library.maximum(1 - a - b - g / 2, 0.0), a, b, g]


class QRecursion:
    """Q for one draw, driven by `scores` by day and asset, of which `seen` flags the observed.

    A symmetric matrix is held by its lower triangle, as in `q_kernels`.
    """

    def __init__(self, scores: Any, target: np.ndarray, weights: Any, seen: np.ndarray) -> None:
        self.scores = np.array(scores, float, order="C")
        self.seen = np.array(seen, float, order="C")
        self.weights = np.array(weights, float)
        self.assets = len(target)
        self.rows, self.columns = _triangle(self.assets)
        self.diagonal = self.rows == self.columns
        self.target = target[self.rows, self.columns]
        self.precision = None if seen.all() else np.linalg.inv(self.to_matrices(self.target))

    def to_matrices(self, triangles: np.ndarray) -> np.ndarray:
        """Return the symmetric matrices with these lower triangles."""
        places = np.empty((self.assets, self.assets), dtype=int)
        places[self.rows, self.columns] = places[self.columns, self.rows] = range(len(self.rows))
        return triangles[..., places]

    def _kernel_inputs(self, days: slice) -> tuple[Any, ...]:
        return self.scores[days], self.seen[days], self.target, self.precision, self.weights

    def run(self, q: np.ndarray, days: slice, record: bool = True) -> np.ndarray:
        """Update `q` in place over these days, and with `record` return its value on each."""
        path = np.empty((len(self.scores[days]) if record else 0, len(q)))
        q_kernels.q_recursion(q, *self._kernel_inputs(days), path)
        return path

    def stretches(
        self, first: int = 0, length: int | None = None, last: int | None = None
    ) -> list[slice]:
        """Split the days from `first` to `last`, by default so that a stretch's Q stays in the cache."""
        last = len(self.scores) if last is None else last
        if length is None:
            lanes = _FEWEST_LANES if self.assets <= _MOST_IN_LANES else 4
            length = max(_NUMBERS_PER_STRETCH // len(self.target) // 16 * 16, lanes)
        return [slice(day, min(day + length, last)) for day in range(first, last, length)]

    def q_on(self, day: int) -> np.ndarray:
        """Return Q's triangle on this day, which may follow the last."""
        q = self.target.copy()
        self.run(q, slice(day), record=False)
        return q

    def final_q(self) -> np.ndarray:
        """Return the whole matrix Q for the day after the last."""
        return self.to_matrices(self.q_on(len(self.scores)))

    def to_correlations(self, path: np.ndarray) -> np.ndarray:
        """Return the whole matrices R for these triangles of Q."""
        matrices = np.empty((len(path), self.assets, self.assets))
        q_kernels.to_correlations(path, matrices)
        return matrices

    def to_correlations_vjp(self, path: np.ndarray, d_matrices: np.ndarray) -> np.ndarray:
        """Reverse-mode gradient of `to_correlations`, for a symmetric `d_matrices`."""
        scales = path[:, self.diagonal] ** -0.5
        d_path = d_matrices[:, self.rows, self.columns] * np.where(self.diagonal, 1, 2)
        d_path *= scales[:, self.rows] * scales[:, self.columns]
        d_path[:, self.diagonal] -= (d_matrices * self.to_correlations(path)).sum(2) * scales**2
        return d_path

    def _without_missing(self, path: np.ndarray, days: slice, diagonal: float = 1.0) -> np.ndarray:
        """Return Q with the identity's rows for missing assets, or with zeros for a gradient."""
        if self.precision is not None:
            q_kernels.leave_out(path := path.copy(), self.seen[days], diagonal)
        return path

    def _solved(self, path: np.ndarray, days: slice) -> list[np.ndarray]:
        """Return Q's Cholesky factor, the root of its diagonal and z, each with the days last."""
        factor = path.T.copy()
        roots = np.sqrt(factor[self.diagonal])
        z = np.ascontiguousarray((self.scores[days] * self.seen[days]).T * roots)
        q_kernels.cholesky_solve(factor, z)
        return [factor, roots, z]

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """Return z = L⁻¹ u and log det L for each day, where u holds its scores and L L' = R."""
        q, scores, table = self.target.copy(), self.scores * self.seen, workspace(self.assets)
        z, pivots = np.empty((2, *scores.shape))
        for days in self.stretches(length=max(_NUMBERS_PER_STRETCH // len(q) // LANES, 1) * LANES):
            path = self._without_missing(self.run(q, days), days)
            whiten(path, scores[days], table, z[days], pivots[days])
        return z, np.log(pivots).sum(axis=1)

    def whitened_vjp(
        self, d_z: np.ndarray, d_log_det: np.ndarray, d_whole_path: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Reverse-mode gradient of `whitened`, for the scores, the target and the weights.

        `d_whole_path` is any further gradient for each day's Q.
        """
        # Only each stretch's first Q is kept, and its path is computed again on the way back.
        q = self.target.copy()
        checkpoints = []
        for days in self.stretches():
            checkpoints.append((days, q.copy()))
            self.run(q, days, record=False)
        d_scores = np.empty_like(self.scores)
        d_q, d_triangle = np.zeros((2, len(q)))
        d_precision = np.zeros((self.assets, self.assets))
        d_weights = np.zeros(4)
        for days, q in reversed(checkpoints):
            path = self.run(q, days)
            factor, roots, z = self._solved(self._without_missing(path, days), days)
            d_path = np.zeros_like(factor)
            d_path[self.diagonal] = d_log_det[days] / factor[self.diagonal]
            d_scaled = d_z[days].T.copy()
            q_kernels.cholesky_solve_vjp(factor, z, d_path, d_scaled)
            d_roots = d_scaled * self.scores[days].T - d_log_det[days] / roots
            d_path[self.diagonal] += d_roots / (2 * roots)
            d_scores[days] = (d_scaled * roots).T * self.seen[days]
            d_path = self._without_missing(d_path.T.copy(), days, diagonal=0.0)
            if d_whole_path is not None:
                d_path += d_whole_path[days]
            gradients = d_scores[days], d_triangle, d_precision, d_weights
            q_kernels.q_recursion_vjp(d_q, *self._kernel_inputs(days), path, d_path, gradients)
        d_target = np.zeros((self.assets, self.assets))
        # The target is also the first Q.
        d_target[self.rows, self.columns] = d_triangle + d_q
        if self.precision is not None:
            through_inverse = self.precision @ d_precision @ self.precision
            d_target -= np.tril(through_inverse) + np.triu(through_inverse, 1).T
        return [d_scores, d_target, d_weights]
