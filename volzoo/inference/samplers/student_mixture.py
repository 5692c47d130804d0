"""Mixtures of multivariate t distributions, as proposals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

DEGREES = 7.0
# A component's scale is pulled towards its last one by this many points for each coordinate.
_MEMORY, _LEAST_WEIGHT = 1.0, 0.002


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Return log Σ exp over the first axis, without the overhead of SciPy's."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))


def turned(white: np.ndarray, angle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move rows reversibly under the standard t: not at all at angle 0, and afresh at π / 2."""
    count, size = white.shape
    spread = np.sqrt((DEGREES + (white * white).sum(axis=1)) / rng.chisquare(DEGREES + size, count))
    noise = rng.standard_normal(white.shape) * (np.sin(angle) * spread)[:, None]
    return white * np.cos(angle)[:, None] + noise


def log_kernel(white: np.ndarray) -> np.ndarray:
    """Return the standard t's log density along the last axis, less that at its centre."""
    distance = np.einsum("...i,...i->...", white, white)
    return -(DEGREES + white.shape[-1]) / 2 * np.log(1 + distance / DEGREES)


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """Component k is ``centres[k] + roots[k] @ t``, for a standard multivariate t."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, roots: np.ndarray) -> Self:
        count, size = centres.shape
        return cls(np.full(count, 1 / count), centres, np.broadcast_to(roots, (count, size, size)))

    @classmethod
    def of_points(cls, points: np.ndarray, widening: float = 1.0) -> Self:
        """Return one component with the points' mean, whose scale is a root of their covariance."""
        covariance = np.atleast_2d(np.cov(points.T))
        # Resampling can leave too few distinct points for a full rank.
        root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24))
        return cls.around(points.mean(axis=0)[None], widening * root)

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    @cached_property
    def _peaks(self) -> np.ndarray:
        size = self.centres.shape[1]
        constant = special.gammaln((DEGREES + size) / 2) - special.gammaln(DEGREES / 2)
        volumes = np.linalg.slogdet(self.roots)[1] + size / 2 * np.log(DEGREES * np.pi)
        return (np.log(self.weights) + constant - volumes)[:, None]

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        """Return them by component, point and coordinate."""
        return (self._inverses @ self._gaps(points, self.centres)).mT

    @staticmethod
    def _gaps(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        # With the points along the last axis, NumPy's loops are long and so several times quicker.
        return np.ascontiguousarray(points.T) - centres[..., None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self._peaks + log_kernel(self._whitened(points)))

    def _placed(self, white: np.ndarray, components: np.ndarray) -> np.ndarray:
        return self.centres[components] + np.einsum("nij,nj->ni", self.roots[components], white)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        spread = np.sqrt(DEGREES / rng.chisquare(DEGREES, (count, 1)))
        white = rng.standard_normal((count, self.centres.shape[1])) * spread
        parts = np.split(white, rng.multinomial(count, self.weights).cumsum()[:-1])
        placed = zip(parts, self.centres, self.roots, strict=True)
        points = np.concatenate([centre + x @ root.T for x, centre, root in placed])
        return points.take(rng.permutation(count), axis=0)

    def nearby(self, points: np.ndarray, angle: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn each point within a component that is drawn given the point.

        This is reversible under the mixture, so it is accepted as an independent draw would be.
        """
        white = self._whitened(points)
        shares = self._peaks + log_kernel(white)
        components = (shares + rng.gumbel(size=shares.shape)).argmax(axis=0)
        own = white[components, np.arange(len(points))]
        return self._placed(turned(own, angle, rng), components)

    def joined(self, other: Self, share: float) -> Self:
        return type(self)(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.roots, other.roots]),
        )

    def widened(self, factor: float) -> Self:
        return type(self)(self.weights, self.centres, factor * self.roots)

    def grown(self, centres: np.ndarray, share: float) -> Self:
        """Add a component at each centre, shaped like the one that is highest there."""
        nearest = (self._peaks + log_kernel(self._whitened(centres))).argmax(axis=0)
        return self.joined(self.around(centres, 0.8 * self.roots[nearest]), share)

    def fitted(self, points: np.ndarray, steps: int, weights: np.ndarray | None = None) -> Self:
        """Take EM steps towards the points. Components that lose all weight are dropped."""
        count, size = points.shape
        # Weighted points count for their effective number.
        counts = (
            np.ones(count) if weights is None else weights * weights.sum() / (weights @ weights)
        )
        mixture, memory = self, _MEMORY * size
        for _ in range(steps):
            log_densities = log_kernel(mixture._whitened(points))
            shares = mixture._peaks + log_densities
            shares = np.exp(shares - log_sum(shares)) * counts
            kept = shares.sum(axis=1) > 0.5
            pulls = (shares * np.exp(2 * log_densities / (DEGREES + size)))[kept] * (
                1 + size / DEGREES
            )
            totals, roots = shares[kept].sum(axis=1), mixture.roots[kept]
            centres = pulls @ points / pulls.sum(axis=1, keepdims=True)
            gaps = self._gaps(points, centres)
            scatter = gaps * pulls[:, None] @ gaps.mT
            scales = (scatter + memory * roots @ roots.mT) / (totals + memory)[:, None, None]
            scales += 1e-9 * scales * np.eye(size)
            chances = totals / totals.sum() + _LEAST_WEIGHT
            mixture = type(self)(chances / chances.sum(), centres, np.linalg.cholesky(scales))
        return mixture
