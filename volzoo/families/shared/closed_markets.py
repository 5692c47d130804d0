"""A return after a gap spans the gap: the Kalman filter of what closed markets have yet to show.

Each day's residuals are added to what the closed assets carry. The day's returns then reveal the
sums of the open assets, and say something about those of the closed ones.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from volzoo.base.errors import DataWarning, check_choice, warn
from volzoo.base.messages import Remedy, Setting
from volzoo.core.gaps import days_spanned
from volzoo.native.loops import compiled_loop

_FEWEST_COMPARED, _STANDARD_ERRORS = 30, 3.0
_UNSEEN = Remedy("If each return is of one period, use ", Setting("gaps", "unseen"), ".")


class Predictions(NamedTuple):
    """By day: the residuals' mean and covariance, and two terms of the density of those seen.

    With L L' the covariance of those seen and d their distance from the mean, the terms are the
    squared length of L⁻¹ d, and log det L.
    """

    mean: np.ndarray
    covariance: np.ndarray
    squares: np.ndarray
    log_det: np.ndarray


class Carry(NamedTuple):
    """The mean and the covariance of the closed assets' residuals so far."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def nothing(cls, assets: int) -> Self:
        return cls(np.zeros(assets), np.zeros((assets, assets)))

    def run(
        self, daily: np.ndarray, residuals: np.ndarray, keep: np.ndarray, seen: np.ndarray
    ) -> Predictions:
        """Move on over some days, in place. `daily` holds their own covariances, and is overwritten.

        An asset's carry is multiplied by `keep` as it enters a day, which is zero after an open one.
        """
        found = Predictions(np.empty(keep.shape), daily, *np.empty((2, len(keep))))
        try:
            _filter(*self, residuals, keep, seen, *found)
        except np.linalg.LinAlgError:
            for array in (*self, *found):
                array[:] = np.nan
        return found

    def root(self, closed: np.ndarray) -> np.ndarray:
        """Return a row for each closed asset, such that standard normal weights draw the carry."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariance[np.ix_(closed, closed)]))
        rows = np.zeros((len(values), len(closed)))
        rows[:, closed] = (vectors * np.sqrt(values.clip(0))).T
        return rows


@compiled_loop
def _block(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    block = np.empty((len(rows), len(columns)))
    for p, i in enumerate(rows):
        for r, j in enumerate(columns):
            block[p, r] = matrix[i, j]
    return block


@compiled_loop
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@compiled_loop
def _whiten(factor: np.ndarray, vector: np.ndarray) -> None:
    for i in range(len(vector)):
        vector[i] = (vector[i] - _dot(factor[i], vector, i)) / factor[i, i]


@compiled_loop
def _filter(
    mean: np.ndarray,
    covariance: np.ndarray,
    residuals: np.ndarray,
    keep: np.ndarray,
    seen: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    squares: np.ndarray,
    log_dets: np.ndarray,
) -> None:
    for t, total in enumerate(covariances):
        means[t] = 0.0
        carrying = np.nonzero(keep[t])[0]
        for i in carrying:
            means[t, i] = keep[t, i] * mean[i]
            for j in carrying:
                total[i, j] += keep[t, i] * keep[t, j] * covariance[i, j]
        shown, hidden = np.nonzero(seen[t])[0], np.nonzero(~seen[t])[0]
        factor, count = _block(total, shown, shown), len(shown)
        if count:
            factor = np.ascontiguousarray(np.linalg.cholesky(factor))
        z, slopes = residuals[t][shown] - means[t][shown], _block(total, hidden, shown)
        _whiten(factor, z)
        squares[t], log_dets[t] = _dot(z, z, count), np.log(np.diag(factor)).sum()
        for p, i in enumerate(hidden):
            _whiten(factor, slopes[p])
            mean[i] = means[t, i] + _dot(slopes[p], z, count)
            for r, j in enumerate(hidden[: p + 1]):
                left = total[i, j] - _dot(slopes[p], slopes[r], count)
                covariance[i, j] = covariance[j, i] = left


@compiled_loop
def carry_vjp(
    covariances: np.ndarray,
    distances: np.ndarray,
    keep: np.ndarray,
    seen: np.ndarray,
    d_squares: np.ndarray,
    d_log_dets: np.ndarray,
) -> Any:
    """Reverse-mode gradient of `Carry.run`, given its covariances and the residuals less its means.

    Return the gradients for the covariances, for the residuals and for the means.
    """
    assets = keep.shape[1]
    d_covariances = np.empty_like(covariances)
    d_residuals, d_means = np.empty_like(keep), np.empty_like(keep)
    d_mean, d_covariance = np.zeros(assets), np.zeros((assets, assets))
    for t in range(len(keep) - 1, -1, -1):
        shown, precision = np.nonzero(seen[t])[0], np.zeros((assets, assets))
        if len(shown):
            inverse = np.linalg.inv(_block(covariances[t], shown, shown))
            for p, i in enumerate(shown):
                for r, j in enumerate(shown):
                    precision[i, j] = inverse[p, r]
        solved = precision @ distances[t]
        unexplained = np.eye(assets) - covariances[t] @ precision
        back = d_mean @ unexplained
        cross = np.outer(back / 2 - d_squares[t] / 2 * solved, solved)
        through_carry = unexplained.T @ d_covariance @ unexplained
        d_covariances[t] = cross + cross.T + d_log_dets[t] / 2 * precision + through_carry
        d_residuals[t] = 2 * d_squares[t] * solved + d_mean - back
        d_means[t] = back - 2 * d_squares[t] * solved
        d_mean = keep[t] * d_means[t]
        d_covariance = np.outer(keep[t], keep[t]) * d_covariances[t]
    return d_covariances, d_residuals, d_means


def _warn_if_no_larger_after_gaps(y: np.ndarray, seen: np.ndarray) -> None:
    """Compare sizes by their logarithms, on which heavy tails have little effect."""
    spans = days_spanned(seen)
    sizes = pd.DataFrame(np.log(np.abs(np.where(y == 0, np.nan, y))))
    single = sizes.where(spans == 1)
    excess = (sizes - single.mean().where(single.count() >= _FEWEST_COMPARED)).to_numpy()
    counted = (spans > 1) & ~np.isnan(excess)
    if counted.sum() < _FEWEST_COMPARED:
        return
    found, expected = excess[counted].mean(), np.log(spans[counted]).mean() / 2
    error = excess[counted].std() / np.sqrt(counted.any(axis=1).sum())
    if found < min(expected / 2, expected - _STANDARD_ERRORS * error):
        warn(
            f"The returns after a gap are {np.exp(found):.2f} times the usual size, where the "
            f"periods that they span would make them {np.exp(expected):.2f} times. Their risk will "
            "be overstated.",
            DataWarning,
            "If the gaps are weekends, drop those rows from the prices.",
            _UNSEEN,
        )


def has_closed_markets(gaps: Any, y: np.ndarray) -> bool:
    """Read the keyword `gaps`, and warn where the data speak against "closed"."""
    check_choice("gaps", gaps, ("closed", "unseen"))
    if (seen := ~np.isnan(y)).all() or gaps == "unseen":
        return False
    _warn_if_no_larger_after_gaps(y, seen)
    return True
