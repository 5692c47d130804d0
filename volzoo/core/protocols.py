"""What only some families have. A family subclasses the protocols that apply to it.

General code calls `require` for a protocol that it cannot do without, and `ask` for one whose
methods have defaults. *Draws*, *series* and *paths* are as in `Family`.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.base.errors import ApproximationWarning, InputError, warn
from volzoo.core.family import Arrays, Family, JointDensity, Lift, Predictive, draw_count
from volzoo.core.future import Future
from volzoo.parameters.random_variable import Distribution
from volzoo.recursions import Tensors


class _Defaults:
    """A protocol's own methods, run on a family that does not subclass it."""

    def __init__(self, family: JointDensity, protocol: type) -> None:
        self._family, self._protocol = family, protocol

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._protocol, name)
        if self._family is None:
            raise TypeError(f"{self._protocol.__name__}.{name} was asked of no family.")
        return member.__get__(self._family) if hasattr(member, "__get__") else member


def ask[P](family: JointDensity, protocol: type[P]) -> P:
    return family if isinstance(family, protocol) else cast(P, _Defaults(family, protocol))


def lacking(protocol: Any) -> InputError:
    return InputError(f"This model has no {protocol.subject}. Try {protocol.examples}.")


def require[P](family: JointDensity, protocol: type[P]) -> P:
    if not isinstance(family, protocol):
        raise lacking(protocol)
    return family


class Regimes(JointDensity):
    subject, examples = "regimes", "switching_variance, sw_garch or ms_garch"

    @abstractmethod
    def regime_dims(self) -> list[str]:
        """Name the dimension of each chain of regimes."""

    @abstractmethod
    def regime_probabilities(self, draws: Arrays, series: Arrays, kind: str) -> Arrays:
        """Return "predicted", "filtered" or "smoothed" probabilities, by chain."""

    @abstractmethod
    def regime_paths(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator | None
    ) -> Arrays:
        """Return a sampled path for each draw, or without `rng` the most likely one, by chain."""


class ContinuousStates(JointDensity):
    subject, examples = "continuous states", "state_space, sv or factor"

    @abstractmethod
    def states(self, draws: Arrays, series: Arrays, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Return "filtered" or "smoothed" means and variances, with the axes of the path ``states``."""


class Factors(ContinuousStates):
    """The continuous states are common factors."""

    subject, examples = "factors", "factor or factor_sv"


class SeveralAssets(JointDensity):
    """`y` has a column for each asset, and there are paths ``covariance`` and ``correlation``."""

    subject, examples = "correlations, as it is of one series", "dcc or factor_sv"

    def margins(self, draws: Arrays, series: Arrays) -> np.ndarray | None:
        """Return each asset's P(Y ≤ yₜ | past), if there is a quicker way than by `predictive`."""
        return None

    @property
    def elliptical(self) -> bool:
        """Whether every portfolio's return has the family's `innovations`, given the past."""
        return True


class OwnPredictions(SeveralAssets):
    """Several assets that are too many, or too skewed, for `predictive` to serve every purpose."""

    @property
    @abstractmethod
    def wide(self) -> bool:
        """Whether the assets are too many for a simulated path to carry matrices."""

    @abstractmethod
    def matrices(
        self, draws: Arrays, series: Arrays, name: str, first: int
    ) -> Iterator[np.ndarray]:
        """Yield the path ``correlation`` or ``covariance`` from period `first` on, in stretches."""

    @abstractmethod
    def portfolio(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, holdings: np.ndarray
    ) -> Predictive:
        """Return `predictive` for one portfolio of an elliptical family."""

    @abstractmethod
    def one_step_draws(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, count: int, rng: Any
    ) -> Iterator[np.ndarray]:
        """Yield for each draw `count` values of yₜ given the past, by period, value and asset."""

    @abstractmethod
    def branches(
        self, draws: Arrays, series: Arrays, state: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        """Return what `simulate` does for `copies` of each draw and state, without copying those."""


class Spillovers(SeveralAssets):
    subject, examples = "spillovers of variance between assets", "bekk"

    @abstractmethod
    def responses(self, draws: Arrays, change: np.ndarray, horizon: int) -> np.ndarray:
        """Return how the next expected variances move with a `change` in today's e e'.

        `change` is by draw, shock and two assets. The result is by draw, horizon, shock and asset.
        """


class SmoothTransitions(JointDensity):
    """There is a path ``transition``, the second regime's weight."""

    subject, examples = "smooth transition", "lstar"

    @abstractmethod
    def orders_and_delays(self) -> dict[str, range]:
        """Return the possible values of `order` and of `delay`."""


class Deletion(JointDensity):
    subject, examples = (
        "case-deletion influence",
        "a model that can skip an observation, such as garch",
    )

    @abstractmethod
    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        """Return log p(y without yₗ) - log p(y), by draw and l."""


class PredictiveDensity(JointDensity):
    subject, examples = "expected information", "the Hessian"

    @abstractmethod
    def predictive_density(
        self, values: Tensors, series: Tensors, probe: TensorVariable
    ) -> TensorVariable:
        """Return the graph of log p(probeₜ | the past of y)."""


class OwnSamplers(JointDensity):
    def samplers(self) -> dict[str, Any]:
        """Return the classes that sample the family, by method. None stands for the general one."""
        return dict.fromkeys(("auto", "nuts", "independence", "tempering", "hmc", "metropolis"))

    def pymc_sampler(self) -> tuple[Any, list[str]]:
        """Return a sampler that plain `pymc.sample` should use, and the variables that it moves."""
        return None, []


class LatentPaths(JointDensity):
    def latents(self) -> dict[str, Distribution]:
        """Return the paths sampled with the parameters, each given the statistics, series and those."""
        return {}

    def given_latents(self) -> JointDensity:
        """Return the family that takes those paths as further series."""
        return self


class GivenPaths(JointDensity):
    def latent_log_prior(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the log density of the paths that this form of a family takes as given."""
        return pt.constant(0.0)


class DiscreteOrders(JointDensity):
    def in_use(self, draws: Arrays) -> Arrays:
        """Flag, for parameters that some draws leave out, the elements that each draw uses."""
        return {}

    def alternatives(self) -> list[tuple[dict[str, int], Any]]:
        """Return each value of the discrete parameters, with the family that has them built in."""
        return [({}, self)]


class Layout(JointDensity):
    """The axes of results, beyond draws and time."""

    @property
    def title(self) -> str:
        """What a printed model calls the distribution of `y`."""
        return type(self).__name__

    def coordinates(self) -> dict[str, Sequence[Any]]:
        """Label the dimensions that the data do not. Those left out count from 1."""
        return {}

    def path_dims(self, name: str) -> tuple[str, ...]:
        """Name a path's axes after time."""
        assets = 2 if name in ("correlation", "covariance") else 1
        return ("asset", "other_asset")[:assets] if self.columns()["y"] else ()

    @property
    def width(self) -> int:
        """About how many numbers describe one period."""
        return int(np.prod(self.columns()["y"])) ** 2


class OwnData(JointDensity):
    """Data other than complete observations with plain regressors."""

    # The series that hold y's own lags, and follow from their first row and `y`.
    lagged_y: ClassVar[tuple[str, ...]] = ()

    @property
    def allows_missing(self) -> bool:
        """Whether a NaN in `y` stands for a value that was not observed."""
        return False

    def fewest_periods(self) -> int:
        """Return the length of the shortest series that a refit may be given."""
        return self.space.size + 1

    def stand_ins(self) -> int:
        """Return how many first periods of a simulation depend on made-up earlier values."""
        return 0

    def statistic_dims(self, name: str) -> tuple[str, ...] | None:
        """Name a statistic's axes, unless they are those of the series that it describes."""
        return None

    def statistics(self, series: Mapping[str, np.ndarray]) -> Arrays:
        """Return each series' mean and standard deviation, which scale the default priors."""
        statistics = {}
        for name, values in series.items():
            mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
            statistics[f"{name}_mean"] = np.asarray(mean)
            statistics[f"{name}_sd"] = np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1.0))
        return statistics

    def future_series(self, data: xr.Dataset, future: Future) -> Arrays:
        """Return the series for the coming periods, with `y` as a stand-in."""
        (_, row), *regressors = self.columns().items()
        return {"y": np.zeros((future.periods, *row))} | {
            name: future.rows(name, data.indexes[data[name].dims[1]]) for name, _ in regressors
        }

    def as_observed(self, argument: str, values: np.ndarray) -> np.ndarray:
        """Return as `y` further values of the series that the factory was given."""
        return values

    def with_observations(self, data: xr.Dataset, y: np.ndarray) -> xr.Dataset:
        """Return the data with another `y`."""
        return data.assign(y=data["y"].copy(data=y))


class FurtherObservations(JointDensity):
    """The model explains some series besides `y`, and simulates them under their own names.

    `log_likelihood` is then that of them all, and the path ``loglik`` that of `y` alone.
    """

    companions: ClassVar[tuple[str, ...]] = ()

    def terms_of_y(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return the graph of the path ``loglik``."""
        return self.log_likelihood(values, series)

    def driven_by_y(self) -> Any:
        """Return the family in which the companions give way to their expectations, given `y`."""
        return self


def companion_term(family: JointDensity, values: Tensors, series: Tensors) -> TensorVariable:
    """Return what the companions add to the log-likelihood."""
    of_y = ask(family, FurtherObservations).terms_of_y(values, series)
    return (family.log_likelihood(values, series) - of_y).sum()


def with_simulated(family: JointDensity, data: xr.Dataset, paths: Arrays) -> xr.Dataset:
    """Return the data with all that is observed taken from the first simulated path."""
    for name in ask(family, FurtherObservations).companions:
        data = data.assign({name: data[name].copy(data=paths[name][0])})
    return ask(family, OwnData).with_observations(data, paths["y"][0])


class LongMemory(JointDensity):
    def state_for(self, state: Arrays, periods: int) -> Arrays:
        """Return as much of a state as a simulation of so many periods needs."""
        return state


class OwnShocks(JointDensity):
    """One series with y = location + scale z, where the past gives the location and the scale."""

    subject = "standardised residuals that are its innovations"
    examples = 'innovations="model", or a model of the GARCH family'

    @abstractmethod
    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        """Draw the random inputs of a simulation, by draw and period."""

    @abstractmethod
    def driven(self, draws: Arrays, series: Arrays, state: Arrays, shocks: Arrays) -> Arrays:
        """Return what `simulate` does, with these shocks. That named ``shock`` is z."""

    @property
    def exponential_in_shocks(self) -> bool:
        """Whether a large z raises the next variance so fast that a power tail leaves it no mean."""
        return False


class CostlyLikelihood(JointDensity):
    @property
    def likelihood_draws(self) -> int | None:
        """The number of draws that criteria and summaries use, if not all."""
        return None

    def likelihood_estimates(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator
    ) -> np.ndarray:
        """Return for each draw the log of an unbiased estimate of the whole likelihood."""
        return cast(Family, self).paths(draws, series, ["loglik"], rng=rng)["loglik"].sum(axis=1)

    def loglik_error(self, draws: Arrays, series: Arrays) -> float:
        """Return the Monte Carlo standard deviation of one draw's whole log-likelihood."""
        return 0.0


class Search(JointDensity):
    """Help in finding the top of the likelihood."""

    # How many starts are tried, and whether chains start around the best mode that they find.
    searches: ClassVar[int] = 3
    starts_at_mode: ClassVar[bool] = False

    def starts(self, series: Arrays, statistics: Arrays) -> list[Arrays]:
        """Return parameter values from which to search, if the data suggest any."""
        return []

    def rough_values(self, series: Arrays, statistics: Arrays) -> Arrays:
        """Return values of some parameters, from which a chain can start without a search."""
        return next(iter(ask(self, Search).starts(series, statistics)), {})

    def search_limits(self, statistics: Arrays) -> dict[str, tuple[float, float]]:
        """Return the coordinates between which maximum likelihood keeps some parameters."""
        return {}

    def safe_limits(self) -> dict[str, tuple[float, float]]:
        """Return coordinates between which a search should stay clear of `Caveats.flaws`."""
        return {}

    def cusps(self, values: Arrays, series: Arrays) -> tuple[str, np.ndarray]:
        """Return a parameter, and its values near `values` at which the likelihood has a cusp."""
        return "", np.empty(0)

    def nested(self) -> list[tuple[Family, Lift]]:
        """Return smaller models that this one contains, each with a map from its values to ours."""
        return []


class Implications(JointDensity):
    """What the parameters imply for the process."""

    subject, examples = "implied properties, such as a persistence", "garch or sv"

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        return {}

    def property_dims(self, name: str) -> tuple[str, ...]:
        return ()

    @property
    def components(self) -> tuple[str, ...]:
        """Name the paths that make up the variance."""
        return ()

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        """Return those of a forecast's paths whose expectations have a closed form, by draw."""
        return {}

    def explosive(self, draws: Arrays, series: Arrays) -> np.ndarray:
        """Flag the draws whose process is unstable."""
        count, statistics = draw_count(draws), ask(self, OwnData).statistics(series)
        implied = ask(self, Implications).properties(draws, statistics)
        return (np.abs(implied.get("persistence", np.zeros(count))).reshape(count, -1) >= 1).any(
            axis=1
        )


class Caveats(JointDensity):
    """Reasons not to take a result at face value."""

    def approximation(self, purpose: str) -> str | None:
        """Say what stands in for the model's own likelihood for a purpose, if anything.

        The purposes are "posterior", for sampling and `paths`; "density", for whatever
        differentiates `log_likelihood`; "deletion"; "decoding", for the likeliest regimes; and
        "covariance" and "spillovers", where it is these that are approximate.
        """
        return None

    def cautions(self, draws: Arrays, series: Arrays) -> list[str]:
        """Return warnings about what a fit cannot tell."""
        return []

    def flaws(self, draws: Arrays, series: Arrays) -> list[str | None]:
        """Say for each draw why its filter cannot be trusted on these data, or give None."""
        return [None] * draw_count(draws)

    @property
    def can_run_away(self) -> bool:
        """Whether a variance far from the size of recent changes is a sign of a failed filter."""
        return True

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        """Flag, by draw and any asset, an expected variance that is infinite beyond one step."""
        return np.zeros(1, dtype=bool)


def warn_if_approximate(family: Family, purpose: str, caller: str) -> None:
    if approximation := ask(family, Caveats).approximation(purpose):
        warn(
            f"For this model {caller} is approximate: it uses {approximation}.",
            ApproximationWarning,
        )
