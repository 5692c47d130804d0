"""The exact density of returns that span gaps, given a factor model's variances, for a graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.factor.reopenings import Gaps, normal_terms
from volzoo.families.shared.closed_markets import Carry, Predictions, carry_vjp
from volzoo.native.array_ops import ArrayFunction
from volzoo.recursions import Tensors


def nothing_carried(assets: int) -> Tensors:
    """Return the first state of `carried_on`."""
    zeros = pt.as_tensor(np.zeros(assets))
    return {"begun": zeros, "mean": zeros, "covariance": pt.outer(zeros, zeros)}


def carried_on(state: Tensors, day: Tensors, y: TensorVariable) -> tuple[Tensors, TensorVariable]:
    """Return the next carry and y's log density, from the moments of the day's own returns.

    This is `Carry.run` as a step that compiles with the rest of a model, for few assets.
    """
    mean, covariance = (state[name] + day[name] for name in ("mean", "covariance"))
    missing, density = pt.isnan(y), pt.constant(0.0, dtype="float64")
    for i in range(y.type.shape[0]):
        error, variance = pt.switch(missing[i], 0.0, y[i]) - mean[i], covariance[i, i]
        term = -(error**2 / variance + pt.log(2 * np.pi * variance)) / 2
        density += pt.switch(missing[i], 0.0, term)
        gains = covariance[i] * pt.switch(missing[i], 0.0, 1 / variance)
        mean, covariance = mean + gains * error, covariance - pt.outer(gains, covariance[i])
    closed = pt.switch(missing, state["begun"], 0.0)
    return {
        "begun": pt.switch(missing, closed, 1.0),
        "mean": closed * mean,
        "covariance": pt.outer(closed, closed) * covariance,
    }, density


def _on(days: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return variances[days] if variances.ndim == 2 else variances[np.newaxis]


def _slopes_like(variances: np.ndarray, days: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    if variances.ndim == 1:
        return slopes.sum(axis=0)
    by_day = np.zeros(variances.shape)
    by_day[days] = slopes
    return by_day


@dataclass(frozen=True)
class TouchedDays(ArrayFunction):
    """Gives the log density on the days of y's `Gaps`, and flags those days.

    It takes the mean, the loadings, the variances of the factors and of the noise, and y. Either
    variance may be by day.
    """

    @property
    def data(self) -> int:
        """Only y needs no gradient."""
        return 1

    def shapes(self, *shapes: Any) -> list[Any]:
        return [shapes[-1][:1]] * 2

    def _filtered(self, *arrays: np.ndarray) -> tuple[Gaps, Predictions]:
        (mu, loadings, factor, noise, y), gaps = arrays, Gaps(arrays[-1])
        daily = loadings * _on(gaps.days, factor)[:, None] @ loadings.T
        daily = daily + _on(gaps.days, noise)[:, None] * np.eye(y.shape[1])
        return gaps, gaps.run(Carry.nothing(len(mu)), gaps.days, mu, daily)

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        gaps, found = self._filtered(*arrays)
        terms, flags = np.zeros((2, len(gaps.y)))
        terms[gaps.days], flags[gaps.days] = normal_terms(found, gaps.seen[gaps.days]), 1.0
        return [terms, flags]

    def backward(
        self, arrays: Sequence[np.ndarray], gradients: Sequence[np.ndarray]
    ) -> Sequence[Any]:
        (mu, loadings, factor, noise, y), (gaps, found) = arrays, self._filtered(*arrays)
        days, d_terms = gaps.days, gradients[0][gaps.days]
        if not np.isfinite(found.squares).all():
            return [np.nan * x for x in arrays[:-1]]
        distances = np.nan_to_num(y[days] - gaps.spans[days] * mu) - found.mean
        keep, seen = gaps.carries[days].astype(float), gaps.seen[days]
        d_covariances, d_residuals, _ = carry_vjp(
            found.covariance, distances, keep, seen, -d_terms / 2, -d_terms
        )
        along_loadings = d_covariances @ loadings
        return [
            -(gaps.spans[days] * d_residuals).sum(axis=0),
            2 * (along_loadings * _on(days, factor)[:, None]).sum(axis=0),
            _slopes_like(factor, days, (along_loadings * loadings).sum(axis=1)),
            _slopes_like(noise, days, d_covariances.diagonal(0, 1, 2)),
        ]
