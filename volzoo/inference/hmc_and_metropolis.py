"""Samplers that run a PyMC step method on a zoo model's compiled density."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from volzoo.base.errors import check_choice, warn, whole_number
from volzoo.core.protocols import LatentPaths, ask
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_gradient
from volzoo.inference.sampler import Method, Sampler, State, Statistics
from volzoo.inference.step_methods import FixedLengthHMC, PilotedRandomWalk
from volzoo.native.machine import compiled_once

# PyMC's names for some statistics, and ArviZ's.
_RENAMED = {
    "model_logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


class _Given:
    """The current value of a variable that another sampler moves."""

    value = np.empty(0)

    def set_value(self, value: np.ndarray, borrow: bool = False) -> None:
        self.value = value


class _NativeDensity:
    """The density of the first `size` coordinates, in the form that PyMC's step methods take."""

    dtype, _raveled_inputs = "float64", True

    def __init__(self, sampler: "StepMethodSampler", held: bool) -> None:
        self._sampler, self._latents = sampler, sampler.latents
        self._extra_vars_shared = {name: _Given() for name in (*["held"] * held, *self._latents)}
        self._bound: Any = None
        self._paths: list[np.ndarray] = []

    def _pytensor_function(self, point: np.ndarray) -> list[np.ndarray]:
        given = {name: x.value for name, x in self._extra_vars_shared.items()}
        paths = [given.pop(name) for name in self._latents]
        if self._bound is None or any(x is not y for x, y in zip(paths, self._paths, strict=True)):
            self._bound, self._paths = self._sampler.density_given(paths), paths
        value, gradient = self._bound(np.concatenate([point, *given.values()]))
        return [value, gradient[: len(point)]]

    __call__ = _pytensor_function

    def set_extra_values(self, values: Any) -> None:
        pass

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}


class StepMethodSampler(Sampler):
    """Moves the first `size` coordinates by the PyMC step method that `method` makes."""

    def __init__(self, specification: Specification, **options: Any) -> None:
        super().__init__(specification)
        self.options, self.size = options, specification.family.space.size

    @staticmethod
    @abstractmethod
    def method(size: int, variables: Any, settings: dict[str, Any]) -> Any:
        """Return the step method. Its further, keyword-only arguments are the sampler's options."""

    @classmethod
    def option_names(cls) -> list[str]:
        return inspect.getfullargspec(cls.method).kwonlyargs

    @classmethod
    def applies(cls, specification: Any) -> bool:
        return _step_methods_take_our_density()

    def density_given(self, paths: list[np.ndarray]) -> Callable[[np.ndarray], list[np.ndarray]]:
        function = posterior_gradient(ask(self.family, LatentPaths).given_latents())
        return function.bind(*self.specification.inputs, *paths)

    def begin(self, state: State, rng: np.random.Generator, tune: int) -> State:
        with pm.Model(model=None) as flat:
            pm.Flat("point", shape=self.size)
        density = _NativeDensity(self, self.size < len(state["point"]))
        first = {"point": state["point"][: self.size]}
        settings = {"model": flat, "logp_dlogp_func": density, "initial_point": first}
        method = self.method(self.size, flat.value_vars, settings, **self.options)
        method.setup_chain(rng, tune, 0)
        return state | {"method": method, "tuning_left": tune}

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, Statistics]:
        if state["tuning_left"] == 0:
            state["method"].stop_tuning()
        point, held = np.split(state["point"], [self.size])
        given = {name: state.get(name, held) for name in state["method"].shared}
        moved, (statistics,) = state["method"].step(given | {"point": point})
        change = {
            "point": np.concatenate([moved["point"], held]),
            "tuning_left": state["tuning_left"] - 1,
        }
        kept = {
            _RENAMED.get(k, k): x for k, x in statistics.items() if k not in ("tune", "warning")
        }
        return state | change, kept

    @classmethod
    def pymc_step(cls, model: pm.Model, variables: Any, keywords: dict[str, Any]) -> Any:
        """Return the step method for the model's own variables, taking its options out of `keywords`."""
        options, start = (
            {k: keywords.pop(k) for k in cls.option_names() if k in keywords},
            model.initial_point(),
        )
        return cls.method(
            sum(start[x.name].size for x in variables), variables, {"model": model}, **options
        )

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        step = cls.pymc_step(model, model.continuous_value_vars, keywords)
        return {"tune": cls.tune, **keywords, "step": step}


class Hmc(StepMethodSampler):
    title: ClassVar[str] = "HMC"

    @classmethod
    def for_any_model(cls) -> type[Method]:
        return _ModelHmc

    @staticmethod
    def method(
        size: int,
        variables: Any,
        settings: dict[str, Any],
        *,
        leapfrog_steps: int = 20,
        mass: str = "adapted",
        target_accept: float = 0.8,
    ) -> Any:
        check_choice("mass", mass, ("adapted", "identity"))
        potential = QuadPotentialDiag(np.ones(size)) if mass == "identity" else None
        steps = whole_number("leapfrog_steps", leapfrog_steps, 1)
        return FixedLengthHMC(
            variables,
            potential=potential,
            leapfrog_steps=steps,
            target_accept=target_accept,
            **settings,
        )


class Metropolis(StepMethodSampler):
    title: ClassVar[str] = "Metropolis"
    tune: ClassVar[int] = 4000

    @classmethod
    def for_any_model(cls) -> type[Method]:
        return _ModelMetropolis

    @staticmethod
    def method(
        size: int, variables: Any, settings: dict[str, Any], *, target_accept: float = 0.25
    ) -> Any:
        return PilotedRandomWalk(variables, target_accept=target_accept, **settings)


class _OnModel(StepMethodSampler):
    """Runs on any model's posterior, of which it keeps only what another process needs."""

    def __init__(self, posterior: Any, **options: Any) -> None:
        self.options, self.size = options, posterior.coordinates.size
        self._gradient, self._starts = posterior.gradient, posterior.start

    @property
    def latents(self) -> list[str]:
        return []

    def density_given(self, paths: list[np.ndarray]) -> Callable[[np.ndarray], list[np.ndarray]]:
        return self._gradient.bind()


class _ModelHmc(_OnModel, Hmc):
    pass


class _ModelMetropolis(_OnModel, Metropolis):
    pass


@compiled_once
def _step_methods_take_our_density() -> bool:
    """Take one step on a parabola: `_NativeDensity` stands in for a class that PyMC may change."""
    parabola = SimpleNamespace(bind=lambda: lambda x: [-(x @ x), -2 * x])
    posterior = SimpleNamespace(coordinates=SimpleNamespace(size=1), gradient=parabola, start=None)
    sampler, rng = _ModelHmc(posterior), np.random.default_rng(0)
    try:
        state, statistics = sampler.step(sampler.begin({"point": np.ones(1)}, rng, 1), rng)
        np.testing.assert_allclose(statistics["lp"], -(state["point"][0] ** 2), atol=1e-12)
    except Exception as error:
        warn(
            f"The step methods of PyMC {pm.__version__} do not take volzoo's density ({error!r}), so "
            "pymc.sample runs them, which is slower. Upgrading volzoo may mend that.",
            UserWarning,
        )
        return False
    return True
