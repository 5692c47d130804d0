"""The posterior of Q's coefficients and the shared shape, given one draw of the margins."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from volzoo.core.family import Arrays
from volzoo.families.correlation.margins import Margins
from volzoo.families.correlation.target import shrunk_target
from volzoo.families.correlation.whitening import Days, weights_of
from volzoo.native.array_ops import too_large_to_unroll
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import ParameterSpace

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

_STEP, _MOST_ITERATIONS, _NEAR = 0.02, 40, 0.25
_DEGREES, _WIDER = 4, 1.2


@compiled_once
def shared_space(family: CorrelationFamily) -> ParameterSpace:
    """Return the parameters that all assets share: those without axes."""
    shared = [p for p in family.space.declared.values() if not p.dims]
    names = {p.name for p in shared}
    return ParameterSpace(shared, tuple(x for x in family.priors if x[0] in names), {})


@compiled_once
def _functions(family: CorrelationFamily) -> tuple[Function, Function]:
    """Map a point to its log prior and values; and a point, z and its counts to the density of z."""
    space, law = shared_space(family), family.innovations
    values, log_jacobian = space.place(unconstrained=True)
    z, counts = pt.matrix(shape=(None, family.assets)), pt.vector()
    whole, known = too_large_to_unroll(z), space.known(values)
    density = law.log_partial(whole, counts, known) if family.gaps else law.log_vector(whole, known)
    return (
        compile_function([space.point], [space.log_prior(values) + log_jacobian, *values.values()]),
        compile_function([space.point, z, counts], [density.sum()]),
    )


class Conditional:
    """A log density of the unconstrained point. `own` are the margins' parameters, for one draw."""

    def __init__(self, family: CorrelationFamily, series: Arrays, own: Arrays) -> None:
        self.family, self.series, self.own = family, series, own
        self.space, self.seen = shared_space(family), ~np.isnan(series["y"])
        self._scored: tuple[Any, ...] = (None,)
        self._whitened: dict[Any, Any] = {}

    def values(self, points: np.ndarray) -> Arrays:
        found = _functions(self.family)[0](points)[1:] if self.space.size else []
        return dict(zip(self.space.values, found, strict=True))

    def scored(self, point: np.ndarray) -> tuple[Any, ...]:
        """Return the scores, the margins' part of the density, and Q's target."""
        family, values = self.family, self.values(point)
        # Only a copula's scores depend on the shared shape.
        key = [float(values.get("nu", 0))] if family.copula_margins else []
        if key != self._scored[0]:
            draws = {name: x[None] for name, x in (self.own | values).items()}
            paths = Margins(family).paths(draws, self.series, self.series, ["score", "loglik"])
            scores, target = paths["score"][0], family.space.fixed.get("correlation")
            target = shrunk_target(scores, self.seen) if target is None else target
            self._scored, self._whitened = (key, scores, paths["loglik"].sum(), target), {}
        return self._scored[1:]

    def __call__(self, point: np.ndarray) -> float:
        (scores, margins, target), (prior, density) = self.scored(point), _functions(self.family)
        weights = tuple(map(float, weights_of(self.space.fixed | self.values(point))))
        if weights not in self._whitened:
            self._whitened = dict(list(self._whitened.items())[-8:])
            self._whitened[weights] = Days(scores, target, weights, self.seen).whitened()
        z, log_volume = self._whitened[weights]
        total = prior(point)[0] + density(point, z, self.seen.sum(axis=1))[0] - log_volume.sum()
        return float(np.nan_to_num(total + margins, nan=-np.inf, neginf=-np.inf))

    def _sides(self, point: np.ndarray) -> np.ndarray:
        steps = _STEP * np.eye(len(point))
        return np.array([[self(point + sign * step) for step in steps] for sign in (1, -1)])

    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the top and the inverse of the curvature there, by Newton's method on differences."""
        point, steps = self.space.unconstrain(self.space.start), _STEP * np.eye(self.space.size)
        height = self(point)
        for _ in range(_MOST_ITERATIONS):
            above, below = self._sides(point)
            curvature = np.diag(2 * height - above - below)
            for i, j in itertools.combinations(range(len(point)), 2):
                corner = self(point + steps[i] + steps[j])
                curvature[i, j] = curvature[j, i] = above[i] + above[j] - height - corner
            sizes, axes = np.linalg.eigh(curvature / _STEP**2)
            covariance = (axes / np.maximum(np.abs(sizes), 0.25)) @ axes.T
            step = covariance @ (slope := (above - below) / (2 * _STEP))
            if step @ slope < _NEAR:
                return point + step, covariance
            step /= max(np.abs(step).max() / 1.5, 1.0)
            while (trial := self(point + step)) < height and np.abs(step).max() > 1e-4:
                step /= 2
            point, height = point + step, trial
        raise ArithmeticError("The search for the correlation's coefficients did not end.")

    def recentred(self, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return the top, from that of a nearby posterior with the same curvature."""
        above, below = self._sides(centre)
        return centre + covariance @ (above - below) / (2 * _STEP)

    def departure(self, centre: np.ndarray, covariance: np.ndarray) -> float:
        """Return how far from a normal's the log density is, two standard deviations from the top."""
        axes, top = np.linalg.cholesky(covariance).T, self(centre)
        return max(abs(self(centre + side * axis) - top + 2) for axis in axes for side in (2, -2))

    def weighted(
        self, centre: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return points from a wide t around the top, and their importance weights."""
        proposal = stats.multivariate_t(centre, _WIDER**2 * covariance, _DEGREES, seed=rng)
        points = proposal.rvs(count).reshape(count, -1)
        return points, special.softmax([self(x) for x in points] - proposal.logpdf(points))
