"""Run a PyMC step method on a model; on a zoo model, with its native density."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag, QuadPotentialFullAdapt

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


def needs_the_model(model: pm.Model, keywords: Mapping[str, Any]) -> bool:
    """Tell whether sampling must run on the model itself, rather than on a flat stand-in."""
    return not is_as_built(model) or bool(_NEED_THE_MODEL & set(keywords))


def dense_potential(size: int) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*experimental")
        return QuadPotentialFullAdapt(size, np.zeros(size), 0.01 * np.eye(size), 10)


class _Given:
    """The current value of a variable that another step method moves."""

    value = np.empty(0)
    changed = True

    def set_value(self, value: np.ndarray, borrow: bool = False) -> None:
        self.value, self.changed = value, True


class NativeDensity:
    """A zoo model's density and gradient, in the shape in which PyMC's step methods take them.

    The variables named in `held` complete the point, and those in `latent` are its latent paths.
    """

    dtype = "float64"
    _raveled_inputs = True

    def __init__(
        self, specification: Specification, held: Sequence[str] = (), latent: Sequence[str] = ()
    ) -> None:
        self.specification = specification
        self._extra_vars_shared = {name: _Given() for name in (*held, *latent)}
        self._held = [self._extra_vars_shared[name] for name in held]
        self._latent = [self._extra_vars_shared[name] for name in latent]
        self._bound: Any = None

    def _pytensor_function(self, point: np.ndarray) -> list[np.ndarray]:
        if self._bound is None or any(path.changed for path in self._latent):
            function = posterior_gradient(self.specification.family.given_latents())
            self._bound = function.bind(
                *self.specification.inputs, *(x.value for x in self._latent)
            )
            for path in self._latent:
                path.changed = False
        value, gradient = self._bound(np.concatenate([point, *(x.value for x in self._held)]))
        return [value, gradient[: len(point)]]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}


@contextmanager
def _without_log() -> Iterator[None]:
    """Silence PyMC's notes, which would name the stand-in's variables."""
    log = logging.getLogger("pymc")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def sample_stand_in(
    specification: Specification,
    draws: int,
    initvals: list[dict[str, np.ndarray]],
    make_steps: Callable[[pm.Model], Any],
    rng: np.random.Generator,
    keywords: Mapping[str, Any],
) -> xr.DataTree:
    """Run `pm.sample` on flat variables, which leaves it nothing to compile.

    The steps carry the density. Variables other than latent paths make up the unconstrained point.
    """
    latents = specification.family.latents()
    with pm.Model(model=None) as flat:
        for name, value in initvals[0].items():
            if value.dtype.kind == "f":
                pm.Flat(name, shape=value.shape)
            else:
                pm.DiscreteUniform(name, 0, 100, shape=value.shape, dtype=value.dtype.name)
    steps = make_steps(flat)
    for step in steps:
        # Compile once here, rather than in each chain's process.
        step.step(initvals[0])
    with _without_log():
        raw = pm.sample(
            draws,
            step=steps,
            model=flat,
            initvals=initvals,
            random_seed=rng,
            compile_kwargs={"mode": "FAST_COMPILE"},
            compute_convergence_checks=False,
            **keywords,
        )
    sampled = raw["posterior"].to_dataset()
    parts = [sampled[name].values for name in initvals[0] if name not in latents]
    posterior = posterior_from_points(specification, np.concatenate(parts, axis=-1))
    for name in latents:
        posterior[name] = specification.label(
            sampled[name].values, ("chain", "draw", "time", *specification.family.path_dims(name))
        )
    groups = {
        "posterior": posterior.assign_attrs(sampled.attrs),
        "sample_stats": raw["sample_stats"].dataset,
    }
    return xr.DataTree.from_dict(groups)


def _run(
    model: pm.Model, draws: int, make_step: Callable[..., Any], keywords: dict[str, Any]
) -> xr.DataTree:
    """Sample with the step that `make_step(size, variables, **step keywords)` returns."""
    if needs_the_model(model, keywords):
        variables, start = model.continuous_value_vars, model.initial_point()
        step = make_step(sum(start[x.name].size for x in variables), variables, model=model)
        return pm.sample(
            draws, step=step, model=model, compute_convergence_checks=False, **keywords
        )
    specification, rng = (
        specification_of(model),
        np.random.default_rng(keywords.pop("random_seed", None)),
    )
    size, starts = specification.family.space.size, start_sampler(specification)
    initvals = [{"point": starts(rng)} for _ in range(keywords["chains"])]
    settings = {"logp_dlogp_func": NativeDensity(specification), "initial_point": initvals[0]}

    def make_steps(flat: pm.Model) -> Any:
        return [make_step(size, flat.value_vars, model=flat, **settings)]

    return sample_stand_in(specification, draws, initvals, make_steps, rng, keywords)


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
