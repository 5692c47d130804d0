"""Simulate the scores that drive Q. They do not depend on the margins."""

from typing import Any

import numpy as np

from volzoo.core.family import Arrays
from volzoo.families.correlation.whitening import weights_of
from volzoo.innovations.spherical import Spherical


def with_matrices(
    law: Spherical, values: Arrays, q: np.ndarray, periods: int, rng: np.random.Generator
) -> Arrays:
    """Return the ``score`` and the ``correlation`` by path and time. `values` are `per_period`."""
    shocks = law.random_vectors(rng, (len(q), periods), values)
    rest, a, b, g = (np.reshape(x, (-1, 1, 1)) for x in weights_of(values))
    scores, correlations = np.empty_like(shocks), np.empty((*shocks.shape, law.dimension))
    for t in range(periods):
        scales = q.diagonal(0, 1, 2)[..., None] ** -0.5
        correlations[:, t] = q * scales * scales.mT
        moves = np.linalg.cholesky(correlations[:, t]) @ shocks[:, t, :, None]
        falls, scores[:, t] = np.minimum(moves, 0.0), moves[..., 0]
        q = rest * values["correlation"][:, 0] + a * moves * moves.mT + b * q + g * falls * falls.mT
    return {"score": scores, "correlation": correlations}


def without_matrices(
    law: Spherical, values: Arrays, q: np.ndarray, size: tuple[int, int], rng: Any
) -> np.ndarray:
    """Return scores by path and time, for one draw and a scale mixture of normals.

    Q is a weighted sum of its start, its target and the news so far. So a normal vector with that
    covariance is a sum of one for each of those, and no path needs a matrix of its own.
    """
    (paths, periods), (rest, a, b, g) = size, weights_of(values)
    scores, falls = np.zeros((2, paths, periods, len(q)))
    roots, diagonal = np.linalg.cholesky([q, values["correlation"]]), q.diagonal()
    shares = np.array([1.0, 0.0])
    for t in range(periods):
        normals = rng.standard_normal((2, paths, len(q)))
        total = np.tensordot(np.sqrt(shares), normals @ roots.mT, 1)
        for weight, news in ((a, scores), (g, falls)):
            if weight:
                sizes = np.sqrt(weight * b ** np.arange(t)[::-1]) * rng.standard_normal(
                    (paths, 1, t)
                )
                total += (sizes @ news[:, :t])[:, 0]
        stretch = np.asarray(law.stretch(rng, normals[0], values))[..., None]
        scores[:, t] = stretch * total / np.sqrt(diagonal)
        falls[:, t] = np.minimum(scores[:, t], 0.0)
        diagonal = rest + a * scores[:, t] ** 2 + b * diagonal + g * falls[:, t] ** 2
        shares = b * shares + [0.0, rest]
    return scores
