"""Simulate the scores that drive Q. They do not depend on the margins."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from volzoo.core.family import Arrays
from volzoo.families.correlation.q_kernels import next_q
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.innovations.spherical import Spherical

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily


def period_by_period(
    distribution: Spherical, values: Arrays, q: np.ndarray, periods: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each period's scores and correlation by path. `values` are `per_period`."""
    shocks = distribution.random_vectors(rng, (len(q), periods), values)
    weights = [np.reshape(x, (-1, 1, 1)) for x in q_weights(values)]
    target = values["correlation"][:, 0]
    for t in range(periods):
        scales = q.diagonal(0, 1, 2)[..., None] ** -0.5
        correlation = q * scales * scales.mT
        u = np.linalg.cholesky(correlation) @ shocks[:, t, :, None]
        yield u[..., 0], correlation
        q = next_q(q, target, u, u.mT, weights)


def with_matrices(
    distribution: Spherical, values: Arrays, q: np.ndarray, periods: int, rng: np.random.Generator
) -> Arrays:
    """Return the ``score`` and the ``correlation`` by path and time."""
    scores = np.empty((len(q), periods, distribution.dimension))
    correlations = np.empty((*scores.shape, distribution.dimension))
    for t, period in enumerate(period_by_period(distribution, values, q, periods, rng)):
        scores[:, t], correlations[:, t] = period
    return {"score": scores, "correlation": correlations}


def first_q(family: CorrelationFamily, draws: Arrays, state: Arrays) -> np.ndarray:
    """Return Q for each start. A state without Q has it at its target."""
    q = state.get("q", (family.space.fixed | draws)["correlation"])
    return np.broadcast_to(q, (len(state["level_0"]), family.assets, family.assets))


class QPaths:
    """Q along `copies` paths from each start, of which none holds a matrix. `values` are `per_period`.

    Q is a weighted sum of its start, its target and the news so far. So a normal vector with that
    covariance is a sum of one for each of those.
    """

    def __init__(self, values: Arrays, q: np.ndarray, copies: int, periods: int) -> None:
        self.weights = [np.reshape(x, (-1, 1, 1)) for x in q_weights(values)]
        self._roots = [np.linalg.cholesky(x).mT for x in (q, values["correlation"][:, 0])]
        # The weights in Q of its start and of its target. They follow its recursion, without news.
        self._shares = np.eye(2)[0].reshape(2, 1, 1, 1)
        self._diagonal = q.diagonal(0, 1, 2)[:, None]
        self._news, self._days = np.empty((len(q), copies, periods, q.shape[1])), 0

    def normals(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a normal vector with the day's correlation matrix, by start and copy."""
        _, a, b, g = self.weights
        news, total = self._news[:, :, : self._days], np.zeros(self._news[:, :, 0].shape)
        for share, root in zip(self._shares, self._roots, strict=True):
            if share.any():
                total += rng.standard_normal(total.shape) @ (np.sqrt(share) * root)
        decay = b ** np.arange(self._days)[::-1]
        for weight, part in ((a, np.asarray), (g, lambda x: np.minimum(x, 0.0))):
            if weight.any():
                loadings = np.sqrt(weight * decay) * rng.standard_normal(news.shape[:3])
                total += (loadings[:, :, None] @ part(news))[:, :, 0]
        return total / np.sqrt(self._diagonal)

    def advance(self, scores: np.ndarray) -> None:
        self._news[:, :, self._days] = scores
        self._days += 1
        self._diagonal = next_q(self._diagonal, 1.0, scores, scores, self.weights)
        of_the_target = np.eye(2)[1].reshape(2, 1, 1, 1)
        self._shares = next_q(self._shares, of_the_target, 0.0, 0.0, self.weights)

    @property
    def scores(self) -> np.ndarray:
        return self._news[:, :, : self._days]


def without_matrices(
    distribution: Spherical,
    values: Arrays,
    q: np.ndarray,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return scores by start, copy and time, for a scale mixture of normals."""
    paths = QPaths(values, q, *size)
    for _ in range(size[1]):
        normals = paths.normals(rng)
        paths.advance(np.asarray(distribution.stretch(rng, normals, values))[..., None] * normals)
    return paths.scores
