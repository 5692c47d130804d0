"""Make the margins' draws move together, as their estimates do when the assets share their shocks.

Each draw gives every day a random weight, the same for all assets. To first order, an asset's
estimate then moves by the weighted sum of its scores. That shift is a standard normal vector, which
a smooth map takes to the asset's own posterior. Twins thus get nearly the same parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_lanes
from volzoo.inference.points import values_at

# The step of the differences that give the scores, in posterior standard deviations.
_STEP = 0.5
# A mapped point is kept if its density is above that of this share of the sampled ones.
_LOWEST_SHARE = 0.001
# A regression has quadratic terms if there are this many draws for each.
_DRAWS_PER_TERM = 20
_DRAWS_PER_BLOCK = 100


def day_weights(seed: int, draw: int | np.integer, days: int) -> np.ndarray:
    """Return by how much each day's weight differs from one in this draw."""
    return np.random.default_rng([seed, int(draw)]).standard_normal(days)


class _Regression(NamedTuple):
    """One coordinate given the earlier ones: its mean, its log scale, and its sorted residuals."""

    mean: np.ndarray
    log_scale: np.ndarray
    residuals: np.ndarray


class TransportMap:
    """Takes standard normal vectors to the distribution of `points`, one coordinate after another."""

    def __init__(self, points: np.ndarray) -> None:
        count, size = points.shape
        self._grid = special.ndtri((np.arange(count) + 0.5) / count)
        self._is_quadratic = count >= _DRAWS_PER_TERM * size * (size + 1) / 2
        self._sorted = np.sort(points, axis=0)
        normals, self._regressions = np.empty((count, 0)), []
        for x in self.normal_scores(points).T:
            mean = np.linalg.lstsq(terms := self._terms(normals), x)[0]
            residuals, linear = x - terms @ mean, terms[:, : 1 + normals.shape[1]]
            sizes = np.abs(residuals) + 0.2 * residuals.std() + np.finfo(float).eps
            log_scale = np.linalg.lstsq(linear, np.log(sizes))[0]
            residuals /= np.exp(linear @ log_scale)
            self._regressions.append(_Regression(mean, log_scale, np.sort(residuals)))
            normals = np.column_stack([normals, self._grid[residuals.argsort().argsort()]])

    def _terms(self, normals: np.ndarray) -> np.ndarray:
        i, j = np.triu_indices(normals.shape[1] * self._is_quadratic)
        return np.column_stack([np.ones(len(normals)), normals, normals[:, i] * normals[:, j]])

    def normal_scores(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(points.T, self._sorted.T, strict=True)
        return np.column_stack([np.interp(x, known, self._grid) for x, known in pairs])

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        columns = []
        for k, (mean, log_scale, residuals) in enumerate(self._regressions):
            terms = self._terms(normals[:, :k])
            noise = np.interp(normals[:, k], self._grid, residuals)
            score = terms @ mean + np.exp(terms[:, : 1 + k] @ log_scale) * noise
            columns.append(np.interp(score, self._grid, self._sorted[:, k]))
        return np.column_stack(columns)


class MarginPosterior:
    """One asset's posterior, known by its unconstrained `points`."""

    def __init__(self, specification: Specification, points: np.ndarray) -> None:
        self.specification, self.points = specification, points
        self.transport = TransportMap(points)

    def values(self, points: np.ndarray) -> Arrays:
        return values_at(self.specification, points)

    def directions(self) -> np.ndarray:
        """Return the days' scores, turned into orthonormal columns with the least change."""
        family, steps = self.specification.family, _STEP * np.eye(self.points.shape[1])
        draws = self.values(self.transport(np.vstack([steps, -steps])))
        terms = family.paths(draws, self.specification.series, ["loglik"])["loglik"]
        scores = np.nan_to_num(np.subtract(*np.split(terms, 2)), posinf=0.0, neginf=0.0)
        # The scores sum to the prior's pull, which says nothing about the days.
        left, _, right = np.linalg.svd(scores.T - scores.mean(axis=1), full_matrices=False)
        return left @ right

    def draws_at(self, normals: np.ndarray) -> tuple[Arrays, float]:
        """Return the mapped draws, and the share of them that gave way to the nearest sampled one."""
        family, points = self.specification.family, self.transport(normals)
        density = posterior_lanes(family).bind(*self.specification.inputs)
        sampled = density(self.points[:: max(len(self.points) // 1000, 1)])[0]
        # Between two modes, the map would put points where the posterior has none.
        astray = ~(density(points)[0] >= np.quantile(sampled, _LOWEST_SHARE))
        if astray.any():
            tree = spatial.KDTree(self.transport.normal_scores(self.points))
            points[astray] = self.points[
                tree.query(self.transport.normal_scores(points[astray]))[1]
            ]
        return self.values(points), float(astray.mean())


def coupled(margins: list[MarginPosterior], count: int, seed: int) -> list[tuple[Arrays, float]]:
    """Return `count` draws of each margin, as its `draws_at` does."""
    directions = np.hstack([x.directions() for x in margins])
    blocks = np.array_split(np.arange(count), -(-count // _DRAWS_PER_BLOCK))
    normals = np.vstack(
        [np.array([day_weights(seed, i, len(directions)) for i in x]) @ directions for x in blocks]
    )
    by_asset = np.split(normals, len(margins), axis=1)
    return [x.draws_at(own) for x, own in zip(margins, by_asset, strict=True)]
