"""A model's log-likelihood over its box of coordinates, with its information matrices."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from volzoo.base.errors import InputError
from volzoo.core.family import Arrays, Family
from volzoo.core.graphs import moments, symbolic_series, without_priors
from volzoo.core.protocols import PredictiveDensity, Search, ask, require
from volzoo.core.specification import Specification
from volzoo.inference.optimisers import Box
from volzoo.native.compiler import Function, compile_function, compile_gradient, compile_tangent
from volzoo.native.machine import compiled_once
from volzoo.parameters import ParameterSpace

# Open bounds such as omega > 0 are approached this closely.
_MARGIN = 1e-10


def search_box(space: ParameterSpace) -> Box:
    lower, upper = space.corners
    ceilings = space.per_coordinate({p.name: p.ceiling for p in space.free})
    return Box(lower + _MARGIN, np.minimum(upper - _MARGIN, ceilings))


def _graph(family: Family) -> tuple[list[Any], Any, Any]:
    space, series = family.space, symbolic_series(family)
    values = space.known(space.place(unconstrained=False)[0])
    return [space.point, *space.statistics.values(), *series.values()], values, series


@compiled_once
def _gradient(family: Family) -> Function:
    inputs, values, series = _graph(family)
    return compile_gradient(inputs, family.log_likelihood(values, series).sum())


@compiled_once
def _scores(family: Family) -> Function:
    inputs, values, series = _graph(family)
    return compile_tangent(inputs, [family.log_likelihood(values, series)])


@compiled_once
def _probes(family: Family) -> tuple[Function, Function]:
    inputs, values, series = _graph(family)
    probe = series["y"].type()
    arguments = (
        [*inputs, probe],
        [require(family, PredictiveDensity).predictive_density(values, series, probe)],
    )
    return compile_function(*arguments), compile_tangent(*arguments)


def _nodes(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return integration nodes for a standardised vector, and the logs of their volumes."""
    if dimension == 1:
        grid = np.linspace(-3.5, 3.5, 36)
        return np.sinh(grid)[:, None], np.log(np.cosh(grid))
    distribution = stats.t(10, scale=0.9)
    half = distribution.ppf(stats.qmc.Sobol(dimension, seed=0).random(64))
    nodes = np.concatenate([half, -half])
    return nodes, -distribution.logpdf(nodes).sum(axis=1)


class Likelihood:
    """Functions of a point in the box. Priors play no part, but fixed values do."""

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.family = without_priors(specification.family)
        self.space = self.family.space
        self.box = self.within(
            search_box(self.space), ask(self.family, Search).search_limits(specification.statistics)
        )

    def within(self, box: Box, limits: Mapping[str, tuple[Any, Any]]) -> Box:
        """Return the box with some parameters' coordinates between other ends."""
        box = Box(box.lower.copy(), box.upper.copy())
        for name, ends in limits.items():
            for side, end in zip(box, ends, strict=True):
                side[self.space.slices.get(name, slice(0))] = end
        return box

    @cached_property
    def evaluate(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Maps one point, or several, to the log-likelihood and its gradient."""
        return _gradient(self.family).bind(*self.specification.inputs)

    def values(self, point: np.ndarray) -> Arrays:
        results = self.space.values_at(point, *self.specification.statistics.values())
        return dict(zip(self.space.values, results, strict=True))

    def outer_product(self, point: np.ndarray) -> np.ndarray:
        """Return Σₜ sₜ sₜ', where sₜ is the gradient of one period's term."""
        (scores,) = _scores(self.family)(np.eye(len(point)), point, *self.specification.inputs)
        with np.errstate(invalid="ignore", over="ignore"):
            return scores @ scores.T

    def expected_information(self, point: np.ndarray) -> np.ndarray:
        """Return Σₜ E[sₜ sₜ' | past], by quadrature over each predictive distribution."""
        series, inputs = self.specification.series, self.specification.inputs
        if np.isnan(series["y"][self.specification.observed]).any():
            raise InputError(
                'The expected information needs periods that are seen whole. Use "hessian" or "opg" for '
                'standard errors, and the method "auto" or "bhhh".'
            )
        mean, covariance = (x[0] for x in moments(self.family, self.values(point[None]), series))
        nodes, log_volumes = _nodes(mean.shape[-1])
        spread = np.einsum("tij,nj->nti", np.linalg.cholesky(covariance), nodes)
        probes = (mean + spread).reshape(len(nodes), *series["y"].shape)
        density, tangent = _probes(self.family)
        log_weights = density(point, *inputs, probes)[0] + log_volumes[:, None]
        weights = np.exp(log_weights - log_weights.max(axis=0))
        weights *= self.specification.observed / weights.sum(axis=0)
        information = np.zeros((len(point), len(point)))
        for probe, weight in zip(probes, weights, strict=True):
            (scores,) = tangent(np.eye(len(point)), point, *inputs, probe)
            information += (scores * weight) @ scores.T
        return information

    def units(self, point: np.ndarray) -> np.ndarray:
        """Return each coordinate's standard error, were the others known."""
        with np.errstate(all="ignore"):
            units = 1 / np.sqrt(np.diag(self.outer_product(point)))
        return np.where(units > 0, np.minimum(units, np.abs(point) + 1), 1e-3)

    def observed_information(self, point: np.ndarray) -> np.ndarray:
        """Return minus the Hessian, by central differences of the exact gradient.

        Terms such as |y - mu| bend only at the observations. Where a narrow difference misses
        that, one that spans half a standard error takes its place.
        """

        def differences(steps: np.ndarray) -> np.ndarray:
            above, below = (self.box.clip(point + sign * np.diag(steps)) for sign in (1, -1))
            change = self.evaluate(below)[1] - self.evaluate(above)[1]
            return change / np.diag(above - below)[:, None]

        units = self.units(point)
        narrow, wide, widest = (differences(share * units) for share in (1e-4, 0.25, 0.5))
        kinked = ~np.isclose(np.diag(narrow), (4 * np.diag(wide) - np.diag(widest)) / 3, rtol=0.02)
        kinked &= (self.box.lower < point - units) & (point + units < self.box.upper)
        matrix = narrow.copy()
        matrix[kinked], matrix[:, kinked] = widest[kinked], widest[kinked].T
        return (matrix + matrix.T) / 2
