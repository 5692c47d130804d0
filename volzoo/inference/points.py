"""From a specification to unconstrained starting points, and from sampled points to a posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from volzoo.errors import InputError
from volzoo.families.specification import Specification
from volzoo.inference.density import posterior_gradient

_JITTER = 0.5


def start_sampler(specification: Specification) -> Callable[[Any], np.ndarray]:
    """Return a function from a seed to a chain's first point."""
    space = specification.family.space
    centre = space.unconstrain(space.start)
    if not np.isfinite(posterior_gradient(specification.family)(centre, *specification.inputs)[0]):
        raise InputError("The posterior density is not finite at the start. Check the priors.")

    def start(seed: Any) -> np.ndarray:
        return centre + space.spread * np.random.default_rng(seed).uniform(
            -_JITTER, _JITTER, space.size
        )

    return start


def posterior_from_points(specification: Specification, points: xr.DataArray) -> xr.Dataset:
    """Turn unconstrained points by chain and draw into labelled parameters."""
    space = specification.family.space
    in_box = space.constrain(points.values.reshape(-1, space.size))
    values = space.values_at(in_box, *specification.statistics.values())
    shaped = {
        k: x.reshape(*points.shape[:2], *x.shape[1:])
        for k, x in zip(space.values, values, strict=True)
    }
    posterior = specification.label_parameters(shaped, ("chain", "draw"))
    return posterior.assign_coords(chain=points["chain"], draw=points["draw"])
