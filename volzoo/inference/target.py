"""What a sampler draws from: a log density of one vector, a start, and labels for the draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.core.collapse import collapsed_at, repeated_periods
from volzoo.core.family import Arrays
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_gradient, posterior_lanes
from volzoo.inference.model_points import ModelPoints
from volzoo.inference.model_posterior import TOTAL, ModelPosterior
from volzoo.inference.model_report import ModelReport
from volzoo.inference.points import (
    bounded_coordinates,
    posterior_from_points,
    sound_modes,
    start_sampler,
    suggested_points,
    values_at,
)
from volzoo.native.compiler import Function
from volzoo.native.kernel import Kernel
from volzoo.native.lanes import Lanes
from volzoo.native.stages import Staged
from volzoo.recursions.program import VectorKernel

# With more coordinates, neither a search for modes nor a proposal that ignores the chain is of use.
MOST_COORDINATES = 40

type Gradient = Callable[[np.ndarray], list[np.ndarray]]


class Target(ABC):
    """A posterior over one unconstrained vector, the point. Its density includes the Jacobian."""

    # The family and its data, for a sampler that needs more than the density.
    specification: Specification | None = None
    # The paths that a sampler keeps beside the point.
    latents: tuple[str, ...] = ()

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of a point."""

    @property
    def holds_paths(self) -> bool:
        """Whether the point itself has a coordinate for each period."""
        return False

    @property
    @abstractmethod
    def is_compiled(self) -> bool:
        """Whether machine code computes the density, or at least its loops."""

    def compile(self) -> None:  # noqa: B027
        """Make now any machine code that would otherwise wait for its first call."""

    @abstractmethod
    def function(self) -> tuple[Function, list[np.ndarray]]:
        """Return the code of the density and its gradient, with its arguments at a point of zeros."""

    @abstractmethod
    def bind(self) -> Gradient:
        """Return a map from a point to the log density and its gradient, for use in one thread."""

    @abstractmethod
    def start(self, seed: Any) -> np.ndarray:
        """Return a chain's first point."""

    @abstractmethod
    def bind_batch(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return a map from many points to their log densities, in vector lanes if it can."""

    @abstractmethod
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Flag the coordinates that are logits, and those that are logarithms."""

    @abstractmethod
    def wide_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the points around which to look for the posterior, and each coordinate's spread."""

    @abstractmethod
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes that a search finds, highest first, and a factor of each covariance."""

    @property
    @abstractmethod
    def can_be_searched(self) -> bool:
        """Whether the search for `modes` works, and costs little beside a run."""

    def has_collapsed(self, points: np.ndarray) -> bool:
        """Tell whether any of these is known to lie in a spike at repeated values of y."""
        return False

    @abstractmethod
    def judged_for_extension(self) -> Sequence[str]:
        """Name the variables that must converge, or the run is extended. With none it never is."""

    @abstractmethod
    def label(self, draws: Arrays, statistics: xr.Dataset) -> xr.DataTree:
        """Return the result for draws of `point` and of any latent paths, by chain and draw."""


class FamilyTarget(Target):
    """The posterior of a factory's model, on code that all data of the family share."""

    specification: Specification

    def __init__(self, specification: Specification) -> None:
        self.specification, self.family = specification, specification.family
        self.latents = tuple(self.family.latents())

    @property
    def size(self) -> int:
        return self.family.space.size

    @property
    def is_compiled(self) -> bool:
        return isinstance(posterior_gradient(self.family), Kernel | Staged)

    def compile(self) -> None:
        function, arguments = self.function()
        function(*arguments)

    def function(self) -> tuple[Function, list[np.ndarray]]:
        return posterior_gradient(self.family), [np.zeros(self.size), *self.specification.inputs]

    def bind(self) -> Gradient:
        return posterior_gradient(self.family).bind(*self.specification.inputs)

    @cached_property
    def _starts(self) -> Callable[[Any], np.ndarray]:
        return start_sampler(self.specification)

    def start(self, seed: Any) -> np.ndarray:
        return self._starts(seed)

    def bind_batch(self) -> Callable[[np.ndarray], np.ndarray]:
        function = posterior_lanes(self.family).bind(*self.specification.inputs)
        return lambda points: function(points)[0]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return bounded_coordinates(self.family.space)

    def wide_start(self) -> tuple[np.ndarray, np.ndarray]:
        space = self.family.space
        points = np.array([space.start, *suggested_points(self.family, self.specification)])
        return np.nan_to_num(space.unconstrain(points), posinf=5.0, neginf=-5.0), space.spread

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return sound_modes(self.specification, wide=True)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        return self._modes

    @property
    def can_be_searched(self) -> bool:
        has_a_density = self.family.samplers().get("independence", False) is None
        return has_a_density and self.size <= MOST_COORDINATES and not self.family.use_scan

    def has_collapsed(self, points: np.ndarray) -> bool:
        specification = self.specification
        if not repeated_periods(specification.series["y"]).any():
            return False
        return bool(collapsed_at(specification, values_at(specification, points)).any())

    def judged_for_extension(self) -> Sequence[str]:
        return self.family.space.names

    def label(self, draws: Arrays, statistics: xr.Dataset) -> xr.DataTree:
        """Without a `point`, the draws are the parameters' own values."""
        specification, paths = self.specification, dict(draws)
        if "point" in draws:
            posterior = posterior_from_points(specification, paths.pop("point"))
        else:
            posterior, paths = specification.label_parameters(draws, ("chain", "draw")), {}
            posterior = posterior.assign_coords({k: statistics[k] for k in ("chain", "draw")})
        for name, path in paths.items():
            dims = ("chain", "draw", "time", *self.family.layout.dims_of(name))
            posterior[name] = specification.label(path, dims)
        return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_starts"}


class ModelTarget(Target):
    """The posterior of any PyMC model, traced from its graph. Nothing is compiled until it is used."""

    def __init__(
        self,
        model: pm.Model,
        initvals: Mapping[Any, Any] | None = None,
        var_names: Iterable[str] | None = None,
        log_likelihood: bool = False,
    ) -> None:
        self.posterior = ModelPosterior(model, initvals)
        self._var_names, self._log_likelihood = var_names, log_likelihood

    @property
    def size(self) -> int:
        return self.posterior.coordinates.size

    @property
    def holds_paths(self) -> bool:
        return bool(self.posterior.coordinates.time_axes)

    @property
    def is_compiled(self) -> bool:
        return self.posterior.route.is_ours

    def function(self) -> tuple[Function, list[np.ndarray]]:
        function, point = self.posterior.gradient, np.zeros(self.size)
        if isinstance(function, VectorKernel):
            return function.kernel, function.arguments(point)
        return function, [point]

    def bind(self) -> Gradient:
        return self.posterior.gradient.bind()

    def start(self, seed: Any) -> np.ndarray:
        return self.posterior.start(seed)

    def bind_batch(self) -> Callable[[np.ndarray], np.ndarray]:
        route, gradient = self.posterior.route, self.posterior.gradient
        if route.program is not None and route.kernel is not None and not self.holds_paths:
            lanes = Lanes(route.program.native([TOTAL]).kernel).bind()
            return lambda points: lanes(points)[0]
        return lambda points: gradient(points)[0]

    @cached_property
    def points(self) -> ModelPoints:
        return ModelPoints(self.posterior)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points.bounds

    def wide_start(self) -> tuple[np.ndarray, np.ndarray]:
        # The data may lie far outside the priors' widths, so the highest mode is a centre too.
        return np.vstack([self.points.centre, self.modes()[0][:1]]), self.points.spread

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points.modes

    @property
    def can_be_searched(self) -> bool:
        is_quick = isinstance(self.posterior.gradient, VectorKernel)
        return is_quick and self.size <= MOST_COORDINATES and not self.holds_paths

    @cached_property
    def report(self) -> ModelReport:
        return ModelReport(self.posterior, self._var_names, self._log_likelihood)

    def judged_for_extension(self) -> Sequence[str]:
        # Further runs would take many minutes on a latent path, or on a density left to PyTensor.
        if self.holds_paths or not isinstance(self.posterior.gradient, VectorKernel):
            return []
        names = [x.name for x in self.posterior.model.free_RVs]
        return [name for name in names if self._var_names is None or name in self._var_names]

    def label(self, draws: Arrays, statistics: xr.Dataset) -> xr.DataTree:
        return self.report.result(draws["point"], statistics)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("report", "points")}


def latent_numbers(specification: Specification) -> int:
    """Return how many numbers the latent paths of one draw have."""
    family = specification.family
    widths = (math.prod(family.given_latents().columns()[name]) for name in family.latents())
    return len(specification.series["y"]) * sum(widths)
