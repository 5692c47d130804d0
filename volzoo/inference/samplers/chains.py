"""A sampler that is written as one step of one Markov chain."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from volzoo.core.family import Arrays
from volzoo.inference.points import values_at
from volzoo.inference.samplers.base import Draws, Method, Plan
from volzoo.inference.samplers.pymc_step import SamplerStep
from volzoo.inference.samplers.stretches import run_chains
from volzoo.inference.target import Gradient

type State = dict[str, Any]
type Statistics = dict[str, Any]

# Roughly, in doubles, a chain's state and generator.
_NUMBERS_PER_CHAIN = 200


class ChainSampler(Method):
    """A Markov chain, of which a subclass writes one `step`.

    The state is a dict. It holds the unconstrained `point`, any latent paths, and whatever else the
    chain needs. Chains may go to other processes, so keep machine code in a cached property
    `_compiled`, which is not pickled.

    Examples
    --------
    >>> class Walk(vz.extending.ChainSampler):
    ...     def step(self, state, rng):
    ...         old = state["point"]
    ...         new = old + 0.1 * rng.standard_normal(len(old))
    ...         accepted = np.log(rng.random()) < self.log_density(new) - self.log_density(old)
    ...         return {"point": new if accepted else old}, {"accepted": accepted}
    """

    # The type of each number that `step` reports.
    statistics: ClassVar[dict[str, type]] = {}

    def init(self, rng: np.random.Generator) -> State:
        """Return a chain's first state."""
        return {"point": self.target.start(rng)}

    def begin(self, state: State, rng: np.random.Generator, tune: int) -> State:
        """Add what a chain needs in order to adapt during its first `tune` steps."""
        return state

    @abstractmethod
    def step(self, state: State, rng: np.random.Generator) -> tuple[State, Statistics]:
        """Return the next state, and statistics of the step."""

    def run(self, plan: Plan) -> Draws:
        return run_chains(self, plan)

    @property
    def latents(self) -> list[str]:
        """The names of the paths that the state holds beside the point."""
        return list(self.target.latents)

    @cached_property
    def _gradient(self) -> Gradient:
        return self.target.bind()

    def log_density(self, point: np.ndarray) -> float:
        """Return the log posterior of an unconstrained point, up to a constant."""
        return float(self._gradient(point)[0])

    def values(self, state: State) -> Arrays:
        """Return the family's free parameters."""
        return values_at(self.specification, state["point"])

    def numbers_held(self, plan: Plan) -> int:
        return plan.chains * (plan.draws * self.target.size + _NUMBERS_PER_CHAIN)

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        step = SamplerStep(model.free_RVs, model=model, kind=cls)
        return {"tune": cls.tune, **keywords, "step": step}

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("_compiled", "_gradient")}
