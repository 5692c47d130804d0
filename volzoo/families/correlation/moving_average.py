"""A vector moving average, yₜ = `mu` + eₜ + `vma` eₜ₋₁ (Burns, Engle and Mezrich, 1998).

A market passes on its news when it trades: nothing on a day without a return, and its whole
residual on the next one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volzoo.core.gaps import closed_days, days_spanned
from volzoo.native.array_ops import ArrayFunction
from volzoo.native.loops import compiled_loop


@compiled_loop
def _filter(matrix: np.ndarray, centred: np.ndarray, closed: np.ndarray) -> Any:
    """Return the means for each day and for the one after the last, and the residuals."""
    days, assets = centred.shape
    means, residuals = np.zeros((days + 1, assets)), np.zeros((days, assets))
    for t in range(days):
        for i in range(assets):
            if not np.isnan(centred[t, i]):
                residuals[t, i] = centred[t, i] - means[t, i]
        for i in range(assets):
            total = means[t, i] if closed[t, i] else 0.0
            for j in range(assets):
                total += matrix[i, j] * residuals[t, j]
            means[t + 1, i] = total
    return means, residuals


@compiled_loop
def _filter_vjp(
    matrix: np.ndarray, seen: np.ndarray, closed: np.ndarray, d_means: np.ndarray
) -> np.ndarray:
    """Add to `d_means` what each passes on to later days, and return the gradient for the data."""
    d_centred = np.zeros(seen.shape)
    for t in range(len(seen) - 2, -1, -1):
        d_centred[t] = (d_means[t + 1] @ matrix) * seen[t]
        d_means[t] += closed[t] * d_means[t + 1] - d_centred[t]
    return d_centred


class MovingAverage:
    """The recursion over the returns y. If gaps are of `closed` markets, the mean builds up in them."""

    def __init__(self, y: np.ndarray, closed: bool) -> None:
        self.y, self.seen = y, ~np.isnan(y)
        self.closed = closed_days(self.seen) & closed
        self.spans = days_spanned(self.seen) if closed else np.ones(y.shape)

    def run(self, matrix: np.ndarray, mu: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return what `_filter` does. The means leave `mu` out."""
        centred = np.ascontiguousarray(self.y - self.spans * mu)
        return _filter(np.ascontiguousarray(matrix), centred, self.closed)

    def means(self, matrices: np.ndarray, mu: Any) -> np.ndarray:
        """Return the means by draw. Either argument may lack that axis."""
        mu = np.atleast_2d(mu)
        count = max(len(mu), len(matrices) if matrices.ndim == 3 else 1)
        matrices = np.broadcast_to(matrices, (count, *matrices.shape[-2:]))
        pairs = zip(matrices, np.broadcast_to(mu, (count, mu.shape[1])), strict=True)
        return np.array([self.run(*pair)[0] for pair in pairs])


@dataclass(frozen=True)
class MovingAverageMean(ArrayFunction):
    """Maps `vma`, `mu` and y to each day's part of the mean, in a graph."""

    closed: bool

    @property
    def data(self) -> int:
        return 1

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[2]]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        matrix, mu, y = arrays
        return [MovingAverage(y, self.closed).run(matrix, mu)[0][:-1]]

    def backward(
        self, arrays: Sequence[np.ndarray], gradients: Sequence[np.ndarray]
    ) -> Sequence[Any]:
        matrix, mu, y = arrays
        recursion, d_means = MovingAverage(y, self.closed), np.array(gradients[0], order="C")
        residuals = recursion.run(matrix, mu)[1]
        matrix = np.ascontiguousarray(matrix)
        d_centred = _filter_vjp(matrix, recursion.seen, recursion.closed, d_means)
        return [d_means[1:].T @ residuals[:-1], -(recursion.spans * d_centred).sum(axis=0)]
