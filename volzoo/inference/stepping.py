"""Run a PyMC step method on a model; on a zoo model, with its native density."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from volzoo.errors import check_choice, number_between, whole_number
from volzoo.families.specification import Specification, is_as_built, specification_of
from volzoo.inference.density import posterior_gradient
from volzoo.inference.points import posterior_from_points, start_sampler
from volzoo.inference.steps import FixedLengthHMC, PilotedRandomWalk

# These keywords name the model's own variables, which the flat stand-in does not have.
_NEED_THE_MODEL = {
    "initvals",
    "var_names",
    "trace",
    "callback",
    "idata_kwargs",
    "discard_tuned_samples",
}


class NativeDensity:
    """A zoo model's density and gradient, in the shape in which PyMC's step methods take them."""

    dtype = "float64"
    _raveled_inputs = True
    _extra_vars_shared: ClassVar[dict[str, Any]] = {}

    def __init__(self, specification: Specification) -> None:
        self.specification = specification

    @cached_property
    def _bound(self) -> Callable[[np.ndarray], list[np.ndarray]]:
        return posterior_gradient(self.specification.family).bind(*self.specification.inputs)

    def _pytensor_function(self, point: np.ndarray) -> list[np.ndarray]:
        return self._bound(point)

    def __getstate__(self) -> dict[str, Any]:
        return {"specification": self.specification}


def _run(
    model: pm.Model, draws: int, make_step: Callable[..., Any], keywords: dict[str, Any]
) -> xr.DataTree:
    """Sample with the step that `make_step(size, variables, **step keywords)` returns."""
    keywords = keywords | {"compute_convergence_checks": False}
    if not is_as_built(model) or _NEED_THE_MODEL & set(keywords):
        variables, start = model.continuous_value_vars, model.initial_point()
        step = make_step(sum(start[x.name].size for x in variables), variables, model=model)
        return pm.sample(draws, step=step, model=model, **keywords)
    specification, rng = (
        specification_of(model),
        np.random.default_rng(keywords.pop("random_seed", None)),
    )
    size, starts = specification.family.space.size, start_sampler(specification)
    initvals = [{"point": starts(rng)} for _ in range(keywords["chains"])]
    with pm.Model(model=None) as flat:
        pm.Flat("point", shape=size)
    density = NativeDensity(specification)
    step = make_step(
        size, flat.value_vars, model=flat, logp_dlogp_func=density, initial_point=initvals[0]
    )
    raw = pm.sample(
        draws,
        step=step,
        model=flat,
        initvals=initvals,
        random_seed=rng,
        compile_kwargs={"mode": "FAST_COMPILE"},
        **keywords,
    )
    posterior = posterior_from_points(specification, raw["posterior"]["point"])
    return xr.DataTree.from_dict(
        {
            "posterior": posterior.assign_attrs(raw["posterior"].attrs),
            "sample_stats": raw["sample_stats"].to_dataset(),
        }
    )


def sample_hmc(
    model: pm.Model,
    draws: int,
    *,
    leapfrog_steps: int = 20,
    mass: str = "adapted",
    target_accept: float = 0.8,
    **keywords: Any,
) -> xr.DataTree:
    check_choice("mass", mass, ("adapted", "identity"))
    settings: dict[str, Any] = {
        "leapfrog_steps": whole_number("leapfrog_steps", leapfrog_steps, 1),
        "target_accept": number_between("target_accept", target_accept, 0, 1),
    }

    def make_step(size: int, variables: Any, **rest: Any) -> FixedLengthHMC:
        potential = QuadPotentialDiag(np.ones(size)) if mass == "identity" else None
        return FixedLengthHMC(variables, potential=potential, **settings, **rest)

    return _run(model, draws, make_step, keywords)


def sample_metropolis(
    model: pm.Model, draws: int, *, target_accept: float = 0.25, tune: int = 4000, **keywords: Any
) -> xr.DataTree:
    target_accept = number_between("target_accept", target_accept, 0, 1)

    def make_step(size: int, variables: Any, **rest: Any) -> PilotedRandomWalk:
        return PilotedRandomWalk(variables, target_accept=target_accept, **rest)

    return _run(model, draws, make_step, keywords | {"tune": tune})
