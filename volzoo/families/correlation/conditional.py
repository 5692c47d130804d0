"""The posterior of Q's coefficients and the shared shape, given one draw of the margins."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from volzoo.core.family import Arrays
from volzoo.families.correlation.looped import news_days, whitened_density
from volzoo.families.correlation.margins import margins_of
from volzoo.families.correlation.market_factors import FactorPath
from volzoo.families.correlation.q_recursion import q_weights
from volzoo.families.correlation.scores import Blend, ScoreFilter
from volzoo.families.correlation.target import shrunk_target
from volzoo.inference.optimisers import Box, climb
from volzoo.inference.progress import current_search
from volzoo.native.array_ops import too_large_to_unroll
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import ParameterSpace

if TYPE_CHECKING:
    from volzoo.families.correlation.family import CorrelationFamily

# The step of the differences; how far the search may go; the squared distance to the mode, in
# standard deviations, at which it ends; and the least curvature, which bounds a variance.
_STEP, _REACH, _NEAR, _FLATTEST = 0.02, 20.0, 0.25, 0.25
_DEGREES, _WIDER = 4, 1.2


@compiled_once
def shared_space(family: CorrelationFamily) -> ParameterSpace:
    """Return the parameters that all assets share: those without axes."""
    shared = [p for p in family.space.declared.values() if not p.dims]
    names = {p.name for p in shared}
    priors = tuple(x for x in family.priors if x[0] in names)
    return ParameterSpace(shared, priors, {}, family.default_priors)


@compiled_once
def _functions(family: CorrelationFamily) -> tuple[Function, Function]:
    """Map a point to its log prior and values; and a point, z and its counts to the density of z."""
    space = shared_space(family)
    values, log_jacobian = space.place(unconstrained=True)
    z, counts = pt.matrix(shape=(None, family.assets)), pt.vector()
    density = whitened_density(family, space.known(values), too_large_to_unroll(z), counts)
    return (
        compile_function([space.point], [space.log_prior(values) + log_jacobian, *values.values()]),
        compile_function([space.point, z, counts], [density.sum()]),
    )


class Scored(NamedTuple):
    """The scores by day and asset, the margins' part of the log density, and Q's target."""

    scores: np.ndarray
    of_the_margins: float
    target: np.ndarray
    factors: FactorPath | None = None


class SharedPosterior(ABC):
    """A log density of the shared parameters' unconstrained point."""

    def __init__(self, family: CorrelationFamily, seen: np.ndarray) -> None:
        self.family, self.space, self.seen = family, shared_space(family), seen
        self._whitened: dict[Any, Any] = {}
        self._known: dict[bytes, float] = {}

    def values(self, points: np.ndarray) -> Arrays:
        found = _functions(self.family)[0](points)[1:] if self.space.size else []
        return dict(zip(self.space.values, found, strict=True))

    @abstractmethod
    def scored(self, point: np.ndarray) -> Scored: ...

    def __call__(self, point: np.ndarray) -> float:
        # The gradient and the curvature take differences over the same points, each of them costly.
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self._log_density(point)
        return self._known[key]

    def _log_density(self, point: np.ndarray) -> float:
        scores, margins, target, factors = self.scored(point)
        prior, density = _functions(self.family)
        values = self.space.fixed | self.values(point)
        weights, share = q_weights(values), values.get("factor_weight", np.zeros(()))
        if (key := tuple(map(float, (*weights, share)))) not in self._whitened:
            blend = Blend(factors, share) if factors else None
            self._whitened = dict(list(self._whitened.items())[-8:])
            self._whitened[key] = ScoreFilter(
                scores, target, weights, self.seen, None, blend
            ).whitened()
            current_search().step()
        z, log_det = self._whitened[key]
        total = prior(point)[0] + density(point, z, self.seen.sum(axis=1))[0] - log_det.sum()
        return float(np.nan_to_num(total + margins, nan=-np.inf, neginf=-np.inf))

    def _neighbours(self, point: np.ndarray) -> np.ndarray:
        """Return the log density one step above the point on each axis, and one step below."""
        steps = _STEP * np.eye(len(point))
        return np.array([[self(point + sign * step) for step in steps] for sign in (1, -1)])

    def _with_gradient(self, point: np.ndarray) -> list[np.ndarray]:
        value, (above, below) = self(point), self._neighbours(point)
        # A trial step may land where the density is zero, and is then shortened.
        with np.errstate(invalid="ignore"):
            return [np.asarray(value), (above - below) / (2 * _STEP)]

    def _curvature(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return minus the Hessian, by differences, made positive definite."""
        steps, value = _STEP * np.eye(len(point)), self(point)
        above, below = self._neighbours(point)
        matrix = np.diag(2 * value - above - below)
        for i, j in itertools.combinations(range(len(point)), 2):
            corner = self(point + steps[i] + steps[j])
            matrix[i, j] = matrix[j, i] = above[i] + above[j] - value - corner
        eigenvalues, axes = np.linalg.eigh(matrix / _STEP**2)
        return (axes * np.maximum(np.abs(eigenvalues), _FLATTEST)) @ axes.T

    def mode(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode and the inverse of the curvature there."""
        start = self.space.unconstrain(self.space.start)
        box = Box(start - _REACH, start + _REACH)
        end = climb(self._with_gradient, self._curvature, start, box, tolerance=_NEAR)
        if end.remaining >= _NEAR:
            raise ArithmeticError("The search for the correlation's coefficients did not end.")
        covariance = np.linalg.inv(self._curvature(end.point, self._with_gradient(end.point)[1]))
        return self.recentred(end.point, covariance), covariance

    def likelihood_gradient(self, point: np.ndarray) -> np.ndarray:
        steps, prior = _STEP * np.eye(len(point)), _functions(self.family)[0]
        priors = [prior(point + sign * steps)[0] for sign in (1, -1)]
        above, below = self._neighbours(point) - priors
        return (above - below) / (2 * _STEP)

    def recentred(self, centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return the mode, from that of a nearby posterior with the same curvature."""
        above, below = self._neighbours(centre)
        return centre + covariance @ (above - below) / (2 * _STEP)

    def shift_from(self, other: SharedPosterior, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return how far this mode is from a nearby posterior's, and that in squared sds."""
        gradient = self._with_gradient(point)[1]
        change = gradient - other._with_gradient(point)[1]
        shift = np.linalg.solve(self._curvature(point, gradient), change)
        return shift, float(shift @ change)

    def departure(self, centre: np.ndarray, covariance: np.ndarray) -> float:
        """Return how far from a normal's the log density is, two standard deviations from the mode."""
        axes = np.linalg.cholesky(covariance).T
        at_mode = self(centre)
        return max(
            abs(self(centre + side * axis) - at_mode + 2) for axis in axes for side in (2, -2)
        )

    def weighted(
        self, centre: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return points from a wide t around the mode, and their importance weights."""
        proposal = stats.multivariate_t(centre, _WIDER**2 * covariance, _DEGREES, seed=rng)
        points = proposal.rvs(count).reshape(count, -1)
        return points, special.softmax([self(x) for x in points] - proposal.logpdf(points))


class Conditional(SharedPosterior):
    """Given `own`, the margins' parameters in one draw. Returns that span a gap are left out."""

    def __init__(self, family: CorrelationFamily, series: Arrays, own: Arrays) -> None:
        super().__init__(family, news_days(family, series["y"]))
        self.series, self.own = series, own
        self._by_shape: dict[float, Scored] = {}

    def scored(self, point: np.ndarray) -> Scored:
        family, values = self.family, self.values(point)
        # Only a copula's scores depend on the shared shape.
        shape = float(values.get("nu", 0)) if family.copula_margins else 0.0
        if shape not in self._by_shape:
            draws = {name: x[None] for name, x in (self.own | values).items()}
            names = ["score", "loglik", "day_scale"]
            paths = margins_of(family).paths(draws, self.series, self.series, names)
            scores, terms, scales = (paths[name][0] for name in names)
            scores, target = scores * self.seen, family.space.fixed.get("correlation")
            target = shrunk_target(scores, self.seen) if target is None else target
            count = family.factors
            factors = FactorPath(count, target, scores, scales, self.seen) if count else None
            self._by_shape = {shape: Scored(scores, terms[self.seen].sum(), target, factors)}
            self._whitened = {}
        return self._by_shape[shape]


class GivenScores(SharedPosterior):
    """Given simulated scores, of which only those that are `seen` count."""

    def __init__(self, family: CorrelationFamily, scores: np.ndarray, seen: np.ndarray) -> None:
        super().__init__(family, seen)
        self._scored = Scored(scores * seen, 0.0, shrunk_target(scores * seen, seen))

    def scored(self, point: np.ndarray) -> Scored:
        return self._scored
