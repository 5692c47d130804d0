"""The questions that every family of models answers."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.errors import ApproximationWarning, InputError, listed, warn
from volzoo.families.data import as_table
from volzoo.families.density import Arrays as Arrays
from volzoo.families.density import JointDensity
from volzoo.innovations import Innovations, Normal
from volzoo.parameters import Fixed
from volzoo.random_variable import Law
from volzoo.recursions import Tensors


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

    def cdf(self, y: np.ndarray, law: Innovations, shape: Arrays) -> np.ndarray:
        """Return each margin's distribution function at `y`, which has an axis of assets."""
        z = (y[:, None] - self.location) / np.sqrt(self.spread.diagonal(0, -2, -1))
        return (self.weight[..., None] * law.distribution(z, shape)).sum(axis=2)


@dataclass(frozen=True, kw_only=True)
class Family(JointDensity):
    """A model without its data. Equal specifications share compiled code, whatever the data.

    *Draws* are the free parameters by name, each with a leading axis of draws. *Series* are the
    data's variables by name, with time first. *Paths* are per-period results with axes (draw,
    time, ...). Every family has the paths ``loglik``, log p(yₜ | past) with latent states
    integrated out, and ``mean`` and ``variance``, the moments of that predictive distribution.
    """

    # How many starts maximum likelihood tries by default.
    searches: ClassVar[int] = 3
    # Whether chains start around the best mode that as many searches find.
    starts_at_mode: ClassVar[bool] = False
    # What `log_likelihood` stands on, if it is not the model's own.
    approximation: ClassVar[str | None] = None
    # Whether a NaN in `y` stands for a period that was not observed.
    allows_missing: ClassVar[bool] = False
    # Where paths are costly, the number of draws that criteria and summaries use.
    likelihood_draws: ClassVar[int | None] = None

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
    def forecast(
        self,
        draws: Arrays,
        series: Arrays,
        later: Arrays,
        rng: np.random.Generator,
        fitted: Arrays | None = None,
        copies: int = 1,
    ) -> Arrays:
        """Return what `simulate` does for the periods of `later`, `copies` times for each draw."""

    def cdf(self, draws: Arrays, series: Arrays) -> np.ndarray:
        """Return P(Y ≤ yₜ | past), shaped like `y` after the axis of draws."""
        y, shape = series["y"], self.shape_values(draws, 4)
        mixture = self.predictive(draws, series, series, 0, np.random.default_rng(0))
        margins = mixture.cdf(y.reshape(len(y), -1), self.innovations, shape)
        return margins.reshape(-1, *y.shape)

    def moments(
        self, draws: Arrays, series: Arrays, fitted: Arrays | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean vectors and covariance matrices, of size one for one series."""
        if self.columns()["y"]:
            paths = self.paths(draws, series, ["mean", "covariance"], fitted)
            return paths["mean"], paths["covariance"]
        paths = self.paths(draws, series, ["mean", "variance"], fitted)
        return paths["mean"][..., None], paths["variance"][..., None, None]

    def predictive_density(
        self, values: Tensors, series: Tensors, probe: TensorVariable
    ) -> TensorVariable:
        """Return the graph of log p(probeₜ | the past of y)."""
        raise InputError(f"A {type(self).__name__} model has no expected information.")

    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        """Return log p(y without yₗ) - log p(y), by draw and l."""
        raise InputError(f"A {type(self).__name__} model has no case-deletion influence.")

    def latents(self) -> dict[str, Law]:
        """Return the paths sampled with the parameters, each given the statistics, series and those."""
        return {}

    def given_latents(self) -> JointDensity:
        """Return the family that takes those paths as further series."""
        return self

    def loglik_error(self, draws: Arrays, series: Arrays) -> float:
        """Return the Monte Carlo standard deviation of one draw's whole log-likelihood."""
        return 0.0

    def cautions(self, draws: Arrays, series: Arrays) -> list[str]:
        """Return warnings about what a fit cannot tell."""
        return []

    def regime_dims(self) -> list[str]:
        """Name the dimension of each chain of regimes."""
        return []

    def regime_probabilities(self, draws: Arrays, series: Arrays, kind: str) -> Arrays:
        """Return "predicted", "filtered" or "smoothed" probabilities, by chain."""
        return {}

    def regime_paths(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator | None
    ) -> Arrays:
        """Return a sampled path for each draw, or without `rng` the most likely one, by chain."""
        return {}

    def states(self, draws: Arrays, series: Arrays, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the "filtered" or "smoothed" means and variances of continuous states.

        Their axes after time are those of the path ``states``.
        """
        raise InputError("This model has no continuous states. Try state_space, sv or factor.")

    def future_series(self, series: Arrays, periods: int, future: Mapping[str, Any]) -> Arrays:
        """Return the series for the coming periods, from the user's `future`, with `y` as a stand-in."""
        (_, row), *regressors = self.columns().items()
        return {"y": np.zeros((periods, *row))} | future_rows(future, dict(regressors), periods)

    def with_observations(self, data: xr.Dataset, y: np.ndarray) -> xr.Dataset:
        """Return the data with another `y`."""
        return data.assign(y=data["y"].copy(data=y))

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        """Return those of a forecast's paths whose expectations have a closed form, by draw."""
        return {}

    def explosive(self, draws: Arrays, series: Arrays) -> np.ndarray:
        """Flag the draws whose process is unstable."""
        count = len(next(iter(draws.values())))
        persistence = self.properties(draws, self.statistics(series)).get(
            "persistence", np.zeros(count)
        )
        return (np.abs(persistence).reshape(count, -1) >= 1).any(axis=1)

    def in_use(self, draws: Arrays) -> Arrays:
        """Flag, for parameters that some draws leave out, the elements that each draw uses."""
        return {}

    def parameter_count(self, draws: Arrays) -> float:
        """Return the mean number of continuous parameters in use."""
        return float(self.space.continuous.sum())

    def orders_and_delays(self) -> dict[str, range]:
        """Return the possible values of `order` and of `delay`, if the model has a smooth transition."""
        return {}

    def alternatives(self) -> list[tuple[dict[str, int], "Family"]]:
        """Return each value of the discrete parameters, with the family that has them built in."""
        return [({}, self)]

    def starts(self, series: Arrays, statistics: Arrays) -> list[Arrays]:
        """Return parameter values from which to search, if the data suggest any."""
        return []

    def search_limits(self, statistics: Arrays) -> dict[str, tuple[float, float]]:
        """Return the coordinates between which maximum likelihood keeps some parameters."""
        return {}

    def coordinates(self) -> dict[str, Sequence[Any]]:
        """Label the dimensions that the data do not. Those left out count from 1."""
        return {}

    def path_dims(self, name: str) -> tuple[str, ...]:
        """Name a path's axes after time."""
        return ()

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        """Return what the parameters imply, such as persistence, for each draw."""
        return {}

    def property_dims(self, name: str) -> tuple[str, ...]:
        """Name a property's axes."""
        return ()

    @property
    def width(self) -> int:
        """About how many numbers describe one period."""
        return 1

    def shape_values(self, draws: Arrays, ndim: int) -> Arrays:
        """Return the innovations' parameters, to broadcast against `ndim` axes, draws first."""
        values = self.space.fixed | draws
        return {
            p.name: values[p.name].reshape(-1, *[1] * (ndim - 1))
            for p in self.innovations.parameters()
        }

    def without_priors(self) -> Self:
        """Return the family with its fixed values but none of the user's distributions."""
        return replace(self, priors=tuple(x for x in self.priors if isinstance(x[1], Fixed)))


def joined(series: Arrays, later: Arrays, periods: int) -> Arrays:
    """Return the series followed by the first `periods` of `later`."""
    return {name: np.concatenate([x, later[name][:periods]]) for name, x in series.items()}


def repeated(arrays: Arrays, copies: int) -> Arrays:
    """Repeat each draw, the copies standing side by side."""
    return {name: x.repeat(copies, axis=0) for name, x in arrays.items()}


def warn_if_approximate(family: Family, caller: str) -> None:
    if family.approximation:
        message = f"For this model {caller} is approximate: it uses {family.approximation}."
        warn(message, ApproximationWarning)


def future_rows(
    future: Mapping[str, Any], rows: Mapping[str, tuple[int, ...]], periods: int
) -> Arrays:
    """Return the first `periods` rows of each series that a forecast needs."""
    if unknown := [name for name in future if name not in rows]:
        raise InputError(
            f"future has the unknown key {listed(unknown)}. This model takes [{listed(rows)}]."
        )
    arrays = {}
    for name, row in rows.items():
        table = (
            as_table(f"future[{name!r}]", future[name])
            if name in future
            else np.empty((0, math.prod(row)))
        )
        if len(table) < periods or table.shape[1] != math.prod(row):
            raise InputError(
                f"future[{name!r}] needs {periods} rows and {math.prod(row)} column(s)."
            )
        arrays[name] = np.asarray(table)[:periods].reshape(periods, *row)
    return arrays
