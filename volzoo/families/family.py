"""The questions that every family of models answers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.errors import ApproximationWarning, InputError, warn
from volzoo.families.density import Arrays as Arrays
from volzoo.families.density import JointDensity
from volzoo.families.future import Future
from volzoo.innovations import Innovations, Normal
from volzoo.parameters import Fixed
from volzoo.random_variable import Law
from volzoo.recursions import Tensors

type Lift = Callable[[Arrays], Arrays]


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
    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        """Return the state from which `continued` goes on after the data, `copies` times a draw."""

    @abstractmethod
    def continued(
        self, draws: Arrays, later: Arrays, state: Arrays, rng: np.random.Generator
    ) -> Arrays:
        """Return what `simulate` does for the periods of `later`, from a state for each draw."""

    def approximation(self, purpose: str) -> str | None:
        """Say what stands in for the model's own likelihood for a purpose, if anything.

        The purposes are "posterior", for sampling and `paths`; "density", for whatever
        differentiates `log_likelihood`; "deletion"; and "decoding", for the likeliest regimes.
        """
        return None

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

    def future_series(self, data: xr.Dataset, future: Future) -> Arrays:
        """Return the series for the coming periods, with `y` as a stand-in."""
        (_, row), *regressors = self.columns().items()
        return {"y": np.zeros((future.periods, *row))} | {
            name: future.rows(name, data.indexes[data[name].dims[1]]) for name, _ in regressors
        }

    def with_observations(self, data: xr.Dataset, y: np.ndarray) -> xr.Dataset:
        """Return the data with another `y`."""
        return data.assign(y=data["y"].copy(data=y))

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        """Return those of a forecast's paths whose expectations have a closed form, by draw."""
        return {}

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        """Flag, by draw and any asset, an expected variance that is infinite beyond one step."""
        return np.zeros(1, dtype=bool)

    def flaws(self, draws: Arrays, series: Arrays) -> list[str | None]:
        """Say for each draw why its filter cannot be trusted on these data, or give None."""
        return [None] * len(next(iter(draws.values())))

    def safe_limits(self) -> dict[str, tuple[float, float]]:
        """Return coordinates between which a search should stay clear of `flaws`."""
        return {}

    def cusps(self, values: Arrays, series: Arrays) -> tuple[str, np.ndarray]:
        """Return a parameter, and its values near `values` at which the likelihood has a cusp."""
        return "", np.empty(0)

    def nested(self) -> list[tuple["Family", Lift]]:
        """Return smaller models that this one contains, each with a map from its values to ours."""
        return []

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


def warn_if_approximate(family: Family, purpose: str, caller: str) -> None:
    if approximation := family.approximation(purpose):
        message = f"For this model {caller} is approximate: it uses {approximation}."
        warn(message, ApproximationWarning)
