"""The questions that every family of models answers. The rest are in `protocols`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from pytensor.tensor import TensorVariable

from volzoo.base.components import Component, added
from volzoo.innovations import Innovations, Normal
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter, ParameterSpace, Priors
from volzoo.recursions import Tensors, scan_selected

type Arrays = dict[str, np.ndarray]
type Lift = Callable[[Arrays], Arrays]


def draw_count(draws: Mapping[str, np.ndarray]) -> int:
    """A model whose parameters are all fixed has no draws, and counts as one."""
    return len(next(iter(draws.values()), [0]))


class Predictive(NamedTuple):
    """A mixture of the family's innovations, by draw, time and component.

    `location` has a further axis of assets and `spread`, the squared scale, has two, even where
    there is one series.
    """

    weight: np.ndarray
    location: np.ndarray
    spread: np.ndarray

    @classmethod
    def of_one_series(cls, weight: Any, location: np.ndarray, scale: np.ndarray) -> Self:
        weight, location, scale = np.broadcast_arrays(weight, location, scale)
        return cls(weight, location[..., None], scale[..., None, None] ** 2)

    def cdf(self, y: np.ndarray, distribution: Innovations, shape: Arrays) -> np.ndarray:
        """Return each margin's distribution function at `y`, which has an axis of assets."""
        z = (y[:, None] - self.location) / np.sqrt(self.spread.diagonal(0, -2, -1))
        return (self.weight[..., None] * distribution.distribution(z, shape)).sum(axis=2)


@dataclass(frozen=True, kw_only=True)
class JointDensity(Component, ABC):
    """What PyMC needs of a family: its parameters, its data, its density and its draws."""

    priors: Priors = ()
    use_scan: bool = field(default_factory=scan_selected)
    # A digest of any equations written outside the library, so that an edit makes another family.
    _revision: str = added("")

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Declare the parameters. They may use `y_mean`, `y_sd` and the like, for each series."""

    def columns(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of one row of each series, `y` first."""
        return {"y": ()}

    @abstractmethod
    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the graph of the log-likelihood's terms, one for each period."""

    @abstractmethod
    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        """Return `y` and the latent paths, for the periods and regressors of `series`.

        The process goes on from a `state` for each draw. Without one it starts as the likelihood
        does if `like_data`, and otherwise in its long-run state.
        """

    @property
    def space(self) -> ParameterSpace:
        """The parameters' joint region and prior."""
        return _space(self)

    def _statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return {f"{name}_{x}": row for name, row in self.columns().items() for x in ("mean", "sd")}


@compiled_once
def _space(family: JointDensity) -> ParameterSpace:
    return ParameterSpace(family.parameters(), family.priors, family._statistic_shapes())


@dataclass(frozen=True, kw_only=True)
class Family(JointDensity):
    """A model without its data. Equal specifications share compiled code, whatever the data.

    *Draws* are the free parameters by name, each with a leading axis of draws. *Series* are the
    data's variables by name, with time first. *Paths* are per-period results with axes (draw,
    time, ...). Every family has the paths ``loglik``, log p(yₜ | past) with latent states
    integrated out, and ``mean`` and ``variance``, the moments of that predictive distribution.
    """

    innovations: Innovations = field(default_factory=Normal)

    @abstractmethod
    def paths(
        self,
        draws: Arrays,
        series: Arrays,
        names: Sequence[str],
        fitted: Arrays | None = None,
        rng: np.random.Generator | None = None,
    ) -> Arrays:
        """Return the named paths.

        If the draws come from only the first part of the series, `fitted`, then any pre-sample
        values come from that part too, so that the future changes nothing before it. A family
        that integrates by simulation uses `rng`, or else a fixed seed.
        """

    @abstractmethod
    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        """Return the distribution of yₜ given the past, from period `first` on."""

    @abstractmethod
    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        """Return the state from which `simulate` goes on after the data, `copies` times a draw."""


def joined(series: Arrays, later: Arrays, periods: int) -> Arrays:
    """Return the series followed by the first `periods` of `later`."""
    return {name: np.concatenate([x, later[name][:periods]]) for name, x in series.items()}


def repeated(arrays: Arrays, copies: int) -> Arrays:
    """Repeat each draw, the copies standing side by side."""
    return {name: x.repeat(copies, axis=0) for name, x in arrays.items()}
