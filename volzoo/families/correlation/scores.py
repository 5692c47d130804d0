"""The distribution of each day's scores given the past, for one draw.

Its covariance is Q's correlation matrix. Factors may take a share of it, and closed markets carry
earlier days into it. A return that spans a gap is no news for Q or for the factors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volzoo.core.gaps import after_closed_days, closed_days, first_day_needed
from volzoo.families.correlation.market_factors import FactorPath, blended, variances_of
from volzoo.families.correlation.q_recursion import QRecursion
from volzoo.families.shared.closed_markets import Carry, Predictions, carry_vjp
from volzoo.native.array_ops import ArrayFunction


class Blend(NamedTuple):
    factors: FactorPath
    weight: np.ndarray


def _of_one_day(keep: np.ndarray) -> np.ndarray:
    """Return the matrices that scale a day's own covariance to its share in the spans."""
    shares = np.sqrt(1 - keep**2)
    return shares[:, :, None] * shares[:, None, :]


class ScoreFilter:
    """The first arguments are those of `QRecursion`. `keep` is the margins' path of that name."""

    def __init__(
        self,
        scores: np.ndarray,
        target: np.ndarray,
        weights: Any,
        seen: np.ndarray,
        keep: np.ndarray | None = None,
        blend: Blend | None = None,
    ) -> None:
        self.seen, self.keep, self.blend = np.array(seen, bool, order="C"), keep, blend
        self.is_touched, is_news = np.zeros(len(seen), bool), self.seen
        if keep is not None:
            carried = after_closed_days(self.seen)
            self.is_touched = (carried | closed_days(self.seen)).any(axis=1)
            is_news = self.seen & ~carried
        self.recursion = QRecursion(scores, target, weights, is_news)
        self.scores = self.recursion.scores

    def _daily(self, path: np.ndarray, days: np.ndarray) -> np.ndarray:
        matrices = self.recursion.to_correlations(path)
        if self.blend is None:
            return matrices
        factors, weight = self.blend
        return blended(matrices, weight, tuple(x[days] for x in factors.roots), factors.residual)

    def _run(self, carry: Carry, daily: np.ndarray, days: np.ndarray) -> Predictions:
        keep = np.zeros(self.scores[days].shape) if self.keep is None else self.keep[days]
        if self.keep is not None:
            daily = daily * _of_one_day(keep)
        return carry.run(daily, self.scores[days], np.ascontiguousarray(keep), self.seen[days])

    def _selected(
        self, chosen: np.ndarray, stretches: list[slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the chosen days of each stretch, with their own covariances."""
        q = self.recursion.q_on(stretches[0].start if stretches else 0)
        for stretch in stretches:
            rows = np.flatnonzero(chosen[stretch])
            path = self.recursion.run(q, stretch, record=len(rows) > 0)
            yield rows + stretch.start, self._daily(path[rows], rows + stretch.start)

    def _predicted(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Predictions]]:
        """Yield some days with their predictions. All that gaps have touched must be chosen."""
        carry = Carry.nothing(self.recursion.assets)
        stretches = self.recursion.stretches() if chosen.any() else []
        for days, daily in self._selected(chosen, stretches):
            yield days, self._run(carry, daily, days)

    def carry_into(self, day: int) -> Carry:
        """Return what the closed markets carry into this day, which may follow the last."""
        carry = Carry.nothing(self.recursion.assets)
        if self.keep is not None:
            stretches = self.recursion.stretches(first_day_needed(self.seen, day), last=day)
            for days, daily in self._selected(self.is_touched, stretches):
                self._run(carry, daily, days)
        return carry

    def correlations(self, first: int, length: int | None = None) -> Iterator[np.ndarray]:
        """Yield each day's own correlation matrix from `first` on, in stretches."""
        every = np.ones(len(self.seen), bool)
        for _, daily in self._selected(every, self.recursion.stretches(first, length)):
            if self.blend is not None:
                scales = daily.diagonal(0, 1, 2)[..., None] ** -0.5
                daily *= scales * scales.mT
            yield daily

    def moments(self, first: int, length: int | None = None) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield the scores' means and covariance matrices from day `first` on, in stretches."""
        carry, every = self.carry_into(first), np.ones(len(self.seen), bool)
        for days, covariances in self._selected(every, self.recursion.stretches(first, length)):
            means = np.zeros(covariances.shape[:2])
            if (rows := self.is_touched[days]).any():
                means[rows], covariances[rows], *_ = self._run(carry, covariances[rows], days[rows])
            yield means, covariances

    def own_parts(self, first: int) -> np.ndarray:
        """Return what each day itself adds to those covariance matrices, where markets close."""
        assert self.keep is not None
        parts = self._selected(np.ones(len(self.seen), bool), self.recursion.stretches(first))
        return np.concatenate([daily * _of_one_day(self.keep[days]) for days, daily in parts])

    def marginal_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each score's mean and variance."""
        means, variances = np.zeros(self.scores.shape), np.ones(self.scores.shape)
        if self.blend is not None:
            variances = variances_of(self.blend.weight, self.blend.factors.roots)
        for days, found in self._predicted(self.is_touched):
            means[days], variances[days] = found.mean, found.covariance.diagonal(0, 1, 2)
        return means, variances

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what `QRecursion.whitened` does.

        On a day with a carry or with factors, z is turned so that its first element is its length.
        The densities that allow those depend on nothing else.
        """
        if self.blend is None:
            (z, log_det), chosen = self.recursion.whitened(), self.is_touched
        else:
            z, log_det = np.empty(self.scores.shape), np.empty(len(self.scores))
            chosen = np.ones(len(z), bool)
        z[chosen] = 0.0
        for days, found in self._predicted(chosen):
            z[days, 0], log_det[days] = np.sqrt(found.squares), found.log_det
        return z, log_det

    def whitened_vjp(self, d_z: np.ndarray, d_log_det: np.ndarray) -> list[np.ndarray]:
        """Reverse-mode gradient for the scores, the target, the weights and any `keep`."""
        if self.keep is None:
            return self.recursion.whitened_vjp(d_z, d_log_det)
        days = np.flatnonzero(self.is_touched)
        path = self.recursion.run(self.recursion.q_on(0), slice(None))[days]
        correlations, keep = self.recursion.to_correlations(path), self.keep[days]
        found = self._run(Carry.nothing(self.recursion.assets), correlations, days)
        d_squares = d_z[days, 0] / (2 * np.sqrt(found.squares.clip(1e-300)))
        d_covariances, d_residuals, d_means = carry_vjp(
            found.covariance,
            self.scores[days] - found.mean,
            keep,
            self.seen[days],
            d_squares,
            d_log_det[days],
        )
        # A covariance is k P k + s R s, with k = keep and s = √(1 - k²), and a mean is k m.
        # The gradient for log k comes through the first term and the mean, that for log s through
        # the second, and d log s / dk = -k / s².
        scaling = _of_one_day(keep)
        through_own = 2 * (d_covariances * correlations * scaling).sum(axis=2)
        through_all = 2 * (d_covariances * found.covariance).sum(axis=2) + d_means * found.mean
        d_keep = np.zeros(self.keep.shape)
        d_keep[days] = (through_all - through_own) / np.where(keep > 0, keep, np.inf)
        d_keep[days] -= through_own * keep / (1 - keep**2)
        d_path = np.zeros((len(self.scores), path.shape[1]))
        d_path[days] = self.recursion.to_correlations_vjp(path, d_covariances * scaling)
        is_plain = ~self.is_touched
        gradients = self.recursion.whitened_vjp(
            d_z * is_plain[:, None], d_log_det * is_plain, d_path
        )
        gradients[0][days] += d_residuals
        return [*gradients, d_keep]


def _filter_of(arrays: Sequence[np.ndarray]) -> ScoreFilter:
    scores, target, weights, *keep, seen = arrays
    return ScoreFilter(scores, target, weights, seen, keep[0] if keep else None)


@dataclass(frozen=True)
class Whitening(ArrayFunction):
    """`ScoreFilter.whitened` in a graph, of the scores, target, weights, any `keep`, and seen."""

    @property
    def data(self) -> int:
        return 1

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[0], shapes[0][:1]]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        try:
            return _filter_of(arrays).whitened()
        except np.linalg.LinAlgError:
            return np.nan * arrays[0], np.nan * arrays[0][:, 0]

    def backward(
        self, arrays: Sequence[np.ndarray], gradients: Sequence[np.ndarray]
    ) -> Sequence[Any]:
        try:
            return _filter_of(arrays).whitened_vjp(*gradients)
        except np.linalg.LinAlgError:
            return [np.nan * x for x in arrays[:-1]]
