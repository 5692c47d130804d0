"""A quick stand-in for a costly log density: a cheap one, plus a regression of their difference."""

import numpy as np
from scipy import linalg, spatial

from volzoo.inference.samplers.population import Density, Population, finite

# Matérn's kernel has this length, in the posterior's standard deviations, and this much noise.
_LENGTH, _NOISE = 20.0, 1e-5
_MOST_KNOTS = 800
# The regression can be far too low in a tail. So much of the proposal is added, which has long ones.
_DEFENCE = 0.1
# A point is of no use if both densities lie this far below their tops, for each coordinate.
_DEEPEST = 3.0


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = spatial.distance.cdist(first, second) / _LENGTH
    return (1 + distances) * np.exp(-distances)


class Surrogate:
    """`exact` gives the costly density and remembers its points, from which `refit` then learns."""

    def __init__(self, cheap: Density, costly: Density) -> None:
        self._cheap, self._costly = cheap, costly
        self._seen: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def exact(self, points: np.ndarray) -> np.ndarray:
        self._seen.append((points, self._cheap(points), found := self._costly(points)))
        return found

    def _features(self, points: np.ndarray, cheap: np.ndarray) -> np.ndarray:
        return (np.column_stack([points, cheap]) - self._centre) / self._spread

    def refit(self, population: Population, rng: np.random.Generator) -> None:
        """Regress on some of the points seen. The population, of the costly density, gives the scale."""
        typical, self._proposal = population.points, population.proposal
        log_mass = np.median(population.log_densities - self._proposal.log_density(typical))
        self._log_defence = np.log(_DEFENCE) + log_mass
        features = np.column_stack([typical, self._cheap(typical)])
        features = features[np.isfinite(features).all(axis=1)]
        self._centre, self._spread = features.mean(axis=0), features.std(axis=0) + 1e-9
        points, cheap, costly = map(np.concatenate, zip(*self._seen, strict=True))
        depth = _DEEPEST * (points.shape[1] + 2)
        is_high = (cheap > cheap.max() - depth) | (costly > costly.max() - depth)
        useful = np.flatnonzero(is_high & np.isfinite(cheap + costly))
        # Later points are nearer to the posterior, or to where the stand-in was wrong.
        chances = np.arange(1, len(useful) + 1)
        kept = rng.choice(useful, min(_MOST_KNOTS, len(useful)), False, chances / chances.sum())
        self._knots = self._features(points[kept], cheap[kept])
        differences = np.maximum(costly[kept], costly.max() - 2 * depth) - cheap[kept]
        self._level = np.median(differences)
        matrix = _kernel(self._knots, self._knots) + _NOISE * np.eye(len(kept))
        self._weights = linalg.cho_solve(linalg.cho_factor(matrix), differences - self._level)

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray) -> np.ndarray:
        cheap = self._cheap(points)
        learned = _kernel(self._features(points, cheap), self._knots) @ self._weights
        defence = self._log_defence + self._proposal.log_density(points)
        whole = np.logaddexp(cheap + self._level + learned, defence)
        # Outside the cheap density's support, the costly one is not worth trying.
        return finite(np.where(np.isfinite(cheap), whole, -np.inf))
