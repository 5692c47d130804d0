"""What a sampler is: something that is made for a `Target`, and has one `run`."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.threads import one_thread
from volzoo.core.family import Arrays
from volzoo.core.fit import Fit
from volzoo.core.specification import Specification
from volzoo.inference.progress import progress_bar
from volzoo.inference.shifting import Shift, shifted_fit
from volzoo.inference.target import Target

# `point` and any latent paths, by chain and draw; and the statistics, whose attributes describe the run.
type Draws = tuple[Arrays, xr.Dataset]

# The keywords of `pymc.sample` that make a `Plan`, and those that need the model's own variables.
PLAN_KEYWORDS = {"tune", "chains", "cores", "random_seed", "progressbar", "quiet"}
_NEED_THE_MODEL = {
    "initvals",
    "var_names",
    "trace",
    "callback",
    "idata_kwargs",
    "discard_tuned_samples",
}


class UnsuitedError(Exception):
    """A method gives a posterior up to its `fallback`. The message says why."""


class Plan(NamedTuple):
    """What one run is asked for. `given` names the keywords that are not left to a default."""

    draws: int
    tune: int
    chains: int
    cores: int
    progressbar: bool
    rng: np.random.Generator
    given: Collection[str] = ()


class Method(ABC):
    """A way to sample a target. Its options are the keyword-only arguments of `__init__`."""

    title: ClassVar[str] = "Gibbs"
    tune: ClassVar[int] = 1000
    # How many times the usual work each attempt does, where a default run has not converged.
    efforts: ClassVar[tuple[int, ...]] = (1, 4, 16)
    # The method that runs if this one is unsuited, or is given a keyword that only that one has.
    fallback: ClassVar["type[Method] | None"] = None
    effort = 1

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def run(self, plan: Plan) -> Draws:
        """Return the draws, or raise `UnsuitedError`."""

    @cached_property
    def specification(self) -> Specification:
        assert self.target.specification is not None
        return self.target.specification

    @cached_property
    def family(self) -> Any:
        return self.specification.family

    @classmethod
    def objection(cls, target: Target) -> str | None:
        """Say why the method cannot sample the target, if it cannot. By default it needs a family."""
        return None if target.specification else "it takes a model only as its factory made it"

    @classmethod
    def option_names(cls) -> list[str]:
        return inspect.getfullargspec(cls.__init__).kwonlyargs

    @classmethod
    def honours(cls, keywords: Collection[str]) -> bool:
        """Tell whether `run` does all that `pymc.sample` would with these further keywords."""
        return not _NEED_THE_MODEL & set(keywords)

    @classmethod
    def for_target(cls, target: Target, options: Mapping[str, Any]) -> "Method":
        return cls(target, **options)

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords with which `pymc.sample` runs this method on the model itself."""
        assert cls.fallback is not None
        return cls.fallback.pymc_keywords(model, keywords)

    @classmethod
    def draws_kept(cls, specification: Specification, draws: int, chains: int) -> int:
        """Return how many of a chain's draws the result holds."""
        return draws

    @classmethod
    def shifted(cls, fit: Fit, new: Specification) -> Shift:
        """Move draws that this method made to slightly changed data."""
        return shifted_fit(fit, new)

    def numbers_held(self, plan: Plan) -> int:
        """Return about how many numbers a run holds at once."""
        return plan.chains * (plan.tune + plan.draws) * self.target.size

    def compile(self) -> None:  # noqa: B027
        """Make any machine code now, so that the sampling time leaves it out."""

    def successor(self) -> "type[Method] | None":
        """Return another method to turn to, if a default run has not converged."""
        return None

    def worth_repeating(self, effort: int, last: xr.DataTree) -> bool:
        """Tell whether to try again at this effort, after a result that has not converged."""
        return True


class Substitute(NamedTuple):
    """What a family's `samplers` gives for a general method that would be wrong on it."""

    sampler: type[Method]
    reason: str


@contextmanager
def side_by_side(plan: Plan) -> Iterator[Callable[[float], None]]:
    """Set up for chains that advance together on one core, and yield what shows the share done."""
    total = plan.chains * plan.draws
    with progress_bar("Sampling", total, plan.progressbar) as show, one_thread():
        with np.errstate(all="ignore"):
            yield lambda share: show(int(share * total))
        show(total)


def labelled_statistics(statistics: Arrays, chains: int, draws: int) -> xr.Dataset:
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset({k: (("chain", "draw"), x) for k, x in statistics.items()}, coords)
