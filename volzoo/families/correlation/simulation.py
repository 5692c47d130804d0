"""Simulate the scores that drive Q. They do not depend on the margins."""

from collections.abc import Iterator

import numpy as np

from volzoo.core.family import Arrays
from volzoo.families.correlation.q_kernels import next_q
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.innovations.spherical import Spherical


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


def without_matrices(
    distribution: Spherical,
    values: Arrays,
    q: np.ndarray,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return scores by path and time, for one draw and a scale mixture of normals.

    Q is a weighted sum of its start, its target and the news so far. So a normal vector with that
    covariance is a sum of one for each of those, and no path needs a matrix of its own.
    """
    paths, periods = size
    weights = q_weights(values)
    _, a, b, g = weights
    scores, negative_parts = np.zeros((2, paths, periods, len(q)))
    factors = np.linalg.cholesky([q, values["correlation"]])
    diagonal = q.diagonal()
    # The weights in Q of its start and of its target. They follow its recursion, without news.
    shares, shares_of_target = np.eye(2)
    for t in range(periods):
        normals = rng.standard_normal((2, paths, len(q)))
        total = np.tensordot(np.sqrt(shares), normals @ factors.mT, 1)
        decay = b ** np.arange(t)[::-1]
        for weight, news in ((a, scores), (g, negative_parts)):
            if weight:
                loadings = np.sqrt(weight * decay) * rng.standard_normal((paths, 1, t))
                total += (loadings @ news[:, :t])[:, 0]
        stretch = np.asarray(distribution.stretch(rng, normals[0], values))[..., None]
        scores[:, t] = u = stretch * total / np.sqrt(diagonal)
        negative_parts[:, t] = np.minimum(u, 0.0)
        diagonal = next_q(diagonal, 1.0, u, u, weights)
        shares = next_q(shares, shares_of_target, 0.0, 0.0, weights)
    return scores
