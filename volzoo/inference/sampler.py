"""What a sampler is: an `init` and a `step`, or a density for nutpie. The driver runs both."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence

from volzoo.base.errors import InputError
from volzoo.core.family import Arrays
from volzoo.core.protocols import LatentPaths, OwnSamplers, ask
from volzoo.core.specification import Specification, specification_of
from volzoo.inference.points import start_sampler

type State = dict[str, Any]
type Statistics = dict[str, Any]

_MOST_BYTES = 2**31


class UnsuitedError(Exception):
    """A method gives a posterior up to its `fallback`. The message says why."""


class Method:
    """A way to sample a specification. Its options are the keyword-only arguments of `__init__`."""

    title: ClassVar[str] = "Gibbs"
    tune: ClassVar[int] = 1000
    # How many times the usual work each attempt does, where a default run has not converged.
    efforts: ClassVar[tuple[int, ...]] = (1, 4, 16)
    # The method that runs if this one is unsuited, or is given a keyword that only that one has.
    fallback: ClassVar["type[Method] | None"] = None
    effort = 1

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.family: Any = specification.family

    @classmethod
    def applies(cls, specification: Specification) -> bool:
        """Tell whether the method can run on the specification, without the PyMC model."""
        return True

    @classmethod
    def for_any_model(cls) -> "type[Method] | None":
        """Return the method's form that takes a `ModelPosterior` for a specification, if any."""
        return None

    @classmethod
    def when_stuck(cls, specification: Specification) -> "type[Method]":
        """Return the method for the attempts after the first."""
        return cls

    def affords(self, effort: int, size: int) -> bool:
        """Tell whether an attempt at this effort fits in memory, if its result takes `size` bytes."""
        return True

    @classmethod
    def draws_kept(cls, specification: Specification, draws: int, chains: int) -> int:
        """Return how many of a chain's draws the result holds."""
        return draws

    def compile(self) -> None:
        """Make any machine code now, so that the sampling time leaves it out."""

    @classmethod
    def option_names(cls) -> list[str]:
        return inspect.getfullargspec(cls.__init__).kwonlyargs

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords with which `pymc.sample` runs this method on the model itself."""
        assert cls.fallback is not None
        return cls.fallback.pymc_keywords(model, keywords)


class Sampler(Method, ABC):
    """A Markov chain. Its state holds the unconstrained `point`, any latent paths, and what it likes.

    Subclasses keep machine code in a cached property `_compiled`, which is not pickled.
    """

    # The type of each number that `step` reports.
    statistics: ClassVar[dict[str, type]] = {}

    @property
    def latents(self) -> list[str]:
        """The names of the paths that the state holds beside the point."""
        return list(ask(self.family, LatentPaths).latents())

    @cached_property
    def _starts(self) -> Callable[[Any], np.ndarray]:
        return start_sampler(self.specification)

    def init(self, rng: np.random.Generator) -> State:
        """Return a chain's first state."""
        return {"point": self._starts(rng)}

    def begin(self, state: State, rng: np.random.Generator, tune: int) -> State:
        """Add what a chain needs in order to adapt during its first `tune` steps."""
        return state

    @abstractmethod
    def step(self, state: State, rng: np.random.Generator) -> tuple[State, Statistics]:
        """Return the next state, and statistics of the step."""

    def values(self, state: State) -> Arrays:
        """Return the free parameters."""
        space, statistics = self.family.space, self.specification.statistics
        results = space.values_at(space.constrain(state["point"]), *statistics.values())
        return dict(zip(space.values, results, strict=True))

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        return {
            "tune": cls.tune,
            **keywords,
            "step": SamplerStep(model.free_RVs, model=model, kind=cls),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("_compiled", "_starts")}


class Ensemble(Method, ABC):
    """Chains that advance side by side in one process, and share what they learn in tuning."""

    # Figures about the last run, for the result's attributes.
    attrs: Mapping[str, Any] = {}

    @abstractmethod
    def run(
        self,
        rng: np.random.Generator,
        draws: int,
        tune: int,
        chains: int,
        show: Callable[[float], None],
    ) -> tuple[Arrays, Arrays]:
        """Return `point` with any latent paths, and the statistics, each by chain and draw.

        `show` takes the share of the work that is done.
        """


class Direct(Method, ABC):
    """Draws that come from other fits rather than from chains of the method's own."""

    efforts: ClassVar[tuple[int, ...]] = (1,)

    @abstractmethod
    def posterior(
        self, rng: np.random.Generator, draws: int, keywords: dict[str, Any]
    ) -> tuple[Arrays, Arrays, dict[str, Any]]:
        """Return the parameters and the statistics by chain and draw, and the attributes."""

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        raise InputError(
            f"The {cls.title} takes a model only as its factory made it, and none of the keywords "
            "of pymc.sample that name variables. Change the model through priors=."
        )


class DensitySampler(Method, ABC):
    """NUTS, on a compiled density."""

    @abstractmethod
    def density(self, rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        """Return the model for nutpie, and the sampler's settings."""

    def affords(self, effort: int, size: int) -> bool:
        # nutpie holds all its draws, twice over, before they are thinned.
        return 2 * effort * size < _MOST_BYTES

    def finish(self, rows: np.ndarray, rng: np.random.Generator) -> Arrays:
        """Turn the sampled vectors, by chain and draw, into `point` and any latent paths."""
        return {"point": rows}


class SamplerStep(BlockedStep):
    """Runs a `Sampler` as a PyMC step method, on some or all variables of the zoo model itself."""

    name = "volzoo"

    def __init__(
        self, vars: Sequence[Any], *, model: Any = None, kind: Any = None, rng: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        specification = specification_of(model)
        space, self.latents = (
            specification.family.space,
            list(ask(specification.family, LatentPaths).latents()),
        )
        if model.potentials or len(model.basic_RVs) != len(space.values) + len(self.latents) + 1:
            raise InputError(
                "The model has terms added after its factory, which its sampler would ignore. "
                "Change it through priors= instead."
            )
        self.sampler = (kind or ask(specification.family, OwnSamplers).pymc_sampler()[0])(
            specification
        )
        self.slices = {model.rvs_to_values[model[k]].name: x for k, x in space.slices.items()}
        self.vars, self.rng = (
            pm.util.get_value_vars_from_user_vars(vars, model),
            np.random.default_rng(rng),
        )
        # The variables of other steps, by the names of their values.
        others = [x for x in model.value_vars if x not in self.vars]
        self._held = {x.name: model.values_to_rvs[x].name for x in others}
        self.default_tune_steps, self.stats_dtypes = self.sampler.tune, [self.sampler.statistics]
        self.stats_dtypes_shapes: Any = {
            name: (x, []) for name, x in self.sampler.statistics.items()
        }

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[Arrays, list[Statistics]]:
        vector = np.concatenate([np.ravel(point[name]) for name in self.slices] + [[]])
        state = {"point": vector, "held": list(self._held.values())}
        state, statistics = self.sampler.step(state | {k: point[k] for k in self.latents}, self.rng)
        state |= {name: state["point"][span] for name, span in self.slices.items()}
        for value_name, name in self._held.items():
            if not np.array_equal(np.ravel(state[value_name]), np.ravel(point[value_name])):
                raise InputError(
                    f"This model's sampler also moves {name!r}. Give it no other step."
                )
        moved = {
            x.name: state[x.name].reshape(np.shape(point[x.name])).astype(x.dtype)
            for x in self.vars
        }
        return {**point, **moved}, [statistics]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        family: Any = getattr(getattr(var.owner.op, "distribution", None), "family", None)
        moved = family is not None and var.name in ask(family, OwnSamplers).pymc_sampler()[1]
        return Competence.IDEAL if moved else Competence.INCOMPATIBLE


# First, so that it wins a tie with NUTS.
pm.step_methods.STEP_METHODS.insert(0, SamplerStep)
