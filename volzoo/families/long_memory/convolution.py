"""FIGARCH's weights, and their sums over past squares by the fast Fourier transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from scipy import fft

from volzoo.native.array_ops import ArrayFunction


@numba.njit(cache=True)
def weights_and_slopes(phi: float, d: float, beta: float, count: int) -> np.ndarray:
    """Return λ₁, λ₂, ... of 1 - (1 - φL) (1 - L)ᵈ / (1 - βL), and their slopes in φ, d and β."""
    rows = np.empty((4, count))
    rows[:, 0], delta, by_d = (d - beta + phi, 1.0, 1.0, -1.0), d, 1.0
    for j in range(1, count):
        later, later_by_d = (j - d) / (j + 1) * delta, ((j - d) * by_d - delta) / (j + 1)
        rows[0, j] = beta * rows[0, j - 1] + later - phi * delta
        rows[1, j] = beta * rows[1, j - 1] - delta
        rows[2, j] = beta * rows[2, j - 1] + later_by_d - phi * by_d
        rows[3, j] = beta * rows[3, j - 1] + rows[0, j - 1]
        delta, by_d = later, later_by_d
    return rows


# One gradient asks for the same weights four times.
_recent_weights = lru_cache(8)(weights_and_slopes)


@dataclass(frozen=True)
class Weights(ArrayFunction):
    """Maps φ, d and β to the weights, and to the sum of those from each lag on."""

    count: int

    def shapes(self, *shapes: Any) -> list[Any]:
        return [(self.count,)] * 2

    def _rows(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return _recent_weights(*map(float, arrays), self.count)

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        weights = self._rows(arrays)[0]
        return [weights, weights[::-1].cumsum()[::-1]]

    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        return list(self._rows(arrays)[1:] @ (slopes[0] + slopes[1].cumsum()))


@dataclass(frozen=True)
class Convolution(ArrayFunction):
    """Maps weights, squares, and what the past adds to the coming periods, to two arrays.

    They are the weighted sum of earlier squares in each period, and what is then added to later ones.
    """

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[1], shapes[0]]

    @staticmethod
    def _spectra(weights: np.ndarray, squares: np.ndarray, *others: np.ndarray) -> tuple[Any, int]:
        size = fft.next_fast_len(len(weights) + len(squares), real=True)
        # Rows of one array are transformed together, in vector lanes.
        rows = np.zeros((2 + len(others), size))
        for row, x in zip(rows, (weights, squares, *others), strict=True):
            row[: len(x)] = x
        return fft.rfft(rows), size

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        weights, squares, ahead = arrays
        (first, second), size = self._spectra(weights, squares)
        sums = np.append(0.0, fft.irfft(first * second, size)[: len(weights) + len(squares) - 1])
        sums[: len(ahead)] += ahead
        return [sums[: len(squares)], sums[len(squares) :]]

    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        (weights, squares, ahead), along = arrays, np.concatenate(slopes)
        spectra, size = self._spectra(weights, squares, along[1:])
        by_square, by_weight = fft.irfft(spectra[2] * spectra[:2].conj(), size)
        return [by_weight[: len(weights)], by_square[: len(squares)], along[: len(ahead)]]


def simulated_sums(
    weights: np.ndarray, floor: np.ndarray, ahead: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """Return the weighted sums of past squares along paths, each of which has its row of shocks."""
    sums = np.zeros(shocks.shape)
    sums[:, : ahead.shape[1]] = ahead[:, : sums.shape[1]]
    with np.errstate(all="ignore"):
        for t in range(sums.shape[1] - 1):
            later = sums[:, t + 1 : t + 1 + weights.shape[1]]
            later += ((floor + sums[:, t]) * shocks[:, t] ** 2)[:, None] * weights[
                :, : later.shape[1]
            ]
    return sums
