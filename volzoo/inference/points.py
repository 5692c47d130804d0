"""From a specification to unconstrained starting points, and from sampled points to a posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from volzoo.base.errors import InputError
from volzoo.core.collapse import collapsed_at
from volzoo.core.family import (
    Arrays,
    Family,
)
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_gradient
from volzoo.inference.mode_search import corner_offsets, distinct_modes, searched
from volzoo.inference.optimisers import Box, differenced_hessian
from volzoo.parameters import ParameterSpace

_JITTER, _OVERDISPERSION, _REACH = 0.5, 2.0, 30.0
# With more coordinates, Newton's method takes longer than a chain's own warm-up.
_MOST_FOR_A_MODE = 100
# How far a start's log density may lie below the mode's, for each coordinate. Under a normal
# posterior it is at most 2.
_DEEPEST_START, _HALVINGS = 20.0, 30


def bounded_coordinates(space: ParameterSpace) -> tuple[np.ndarray, np.ndarray]:
    """Flag the unconstrained coordinates that are logits, and those that are logarithms."""
    lower, upper = space.corners
    return upper == 1, (lower == 0) & (upper != 1)


def suggested_points(family: Family, specification: Specification) -> list[np.ndarray]:
    """Return the starts that the family finds in the data, as points in its box."""
    space, statistics = family.space, specification.statistics
    located = (
        space.point_of(*space.ordered(x), *statistics.values())
        for x in family.search.starts(specification.series, statistics)
    )
    return [point for point, *inside in located if np.all(inside)]


def point_at(specification: Specification, values: Arrays) -> np.ndarray:
    """Return the unconstrained point of these parameter values."""
    space, statistics = specification.family.space, specification.statistics
    return space.unconstrain(space.point_of(*space.ordered(values), *statistics.values())[0])


def values_at(specification: Specification, points: np.ndarray) -> Arrays:
    """Return the parameter values at these unconstrained points."""
    space, statistics = specification.family.space, specification.statistics
    found = space.values_at(space.constrain(points), *statistics.values())
    return dict(zip(space.values, found, strict=True))


def _rough_values(specification: Specification) -> Arrays:
    hints, data = specification.family.search, (specification.series, specification.statistics)
    return hints.rough_values(*data) if hints.rough_values else next(iter(hints.starts(*data)), {})


def first_point(specification: Specification) -> np.ndarray:
    """Return the declared start, unconstrained, with whatever values the data suggest."""
    space, statistics = specification.family.space, specification.statistics
    values = dict(
        zip(space.values, space.values_at(space.start, *statistics.values()), strict=True)
    )
    if suggested := _rough_values(specification):
        point, *inside = space.point_of(*space.ordered(values | suggested), *statistics.values())
        if np.all(inside):
            return space.unconstrain(point)
    return space.unconstrain(space.start)


def sound_modes(
    specification: Specification, *, wide: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes that have not collapsed, highest first, and a factor of each covariance."""
    family, space = specification.family, specification.family.space
    density = posterior_gradient(family).bind(*specification.inputs)
    box = Box(np.full(space.size, -_REACH), np.full(space.size, _REACH))
    curvature, centre = differenced_hessian(density, box), space.unconstrain(space.start)
    noise = np.random.default_rng(0).standard_normal((family.search.tries - 1, space.size))
    suggested = [space.unconstrain(x) for x in suggested_points(family, specification)]
    starts = suggested or [centre, *centre + space.spread * noise]
    corners = centre + corner_offsets(np.any(bounded_coordinates(space), axis=0)) if wide else ()
    modes = np.array([end.point for end in searched(density, curvature, box, starts, corners)])
    sound = ~collapsed_at(specification, values_at(specification, modes))
    return distinct_modes(modes[sound], density, curvature)


def _offset(factor: np.ndarray, seed: Any) -> np.ndarray:
    return factor @ np.random.default_rng(seed).uniform(-1, 1, len(factor))


def _starts_near(
    specification: Specification, mode: np.ndarray, factor: np.ndarray
) -> Callable[[Any], np.ndarray]:
    """Halve each offset that leads off a cliff, at whose foot a chain could stay for good."""
    gradient, inputs = posterior_gradient(specification.family), specification.inputs
    lowest = gradient(mode, *inputs)[0] - _DEEPEST_START * len(mode)

    def start(seed: Any) -> np.ndarray:
        offset = _offset(factor, seed)
        for _ in range(_HALVINGS):
            if gradient(mode + offset, *inputs)[0] >= lowest:
                break
            offset = offset / 2
        return mode + offset

    return start


def start_sampler(specification: Specification) -> Callable[[Any], np.ndarray]:
    """Return a function from a seed to a chain's first point."""
    family, space = specification.family, specification.family.space
    centre, factor = space.unconstrain(space.start), np.diag(_JITTER * space.spread)
    if not np.isfinite(posterior_gradient(family)(centre, *specification.inputs)[0]):
        raise InputError("The posterior density is not finite at the start.", "Check the priors.")
    if family.search.start_at_mode and space.size > _MOST_FOR_A_MODE:
        centre, factor = first_point(specification), factor / 5
    elif family.search.start_at_mode and len((modes := sound_modes(specification))[0]):
        return _starts_near(specification, modes[0][0], _OVERDISPERSION * modes[1][0])
    return lambda seed: centre + _offset(factor, seed)


def posterior_from_points(specification: Specification, points: np.ndarray) -> xr.Dataset:
    """Turn unconstrained points by chain and draw into labelled parameters."""
    values = values_at(specification, points.reshape(-1, specification.family.space.size))
    shaped = {k: x.reshape(*points.shape[:2], *x.shape[1:]) for k, x in values.items()}
    posterior = specification.label_parameters(shaped, ("chain", "draw"))
    return posterior.assign_coords(chain=np.arange(len(points)), draw=np.arange(points.shape[1]))
