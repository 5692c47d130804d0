"""A user's observed variable as a process like any family's: y = mu + x, with x from the `noise`."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.base.errors import InputError, listed
from volzoo.base.messages import in_python
from volzoo.core.abilities import (
    Deletion,
    OwnShocks,
    Regimes,
    SampledPredictions,
    SeveralAssets,
    has,
    require,
)
from volzoo.core.family import Family, Predictive, draw_count, fewest_periods
from volzoo.core.future import Future, NoFutureError
from volzoo.core.hints import Arrays, DataRules, Dims, Layout
from volzoo.core.one_step import one_step_draws, transforms
from volzoo.core.series_distribution import SeriesDistribution
from volzoo.core.user_models.graph import standard_dims
from volzoo.core.user_models.heavy_tails import has_infinite_variance
from volzoo.core.user_models.kept import ModelGoneError, continuation_of, graph_with
from volzoo.core.user_models.later_data import ahead_of, over_time
from volzoo.core.user_models.noise import noise_series, paths_of_y
from volzoo.core.user_models.recipes import recipe_of
from volzoo.core.user_models.refits import model_on
from volzoo.core.user_models.simulation import State, coming_series, first_state, simulated
from volzoo.parameters import REAL, Parameter
from volzoo.recursions import Tensors

type Shapes = tuple[tuple[str, tuple[int, ...]], ...]


class Split(NamedTuple):
    """`mu` by draw, and the noise's parameters and series with a row for each draw and series."""

    mu: np.ndarray
    values: Arrays
    series: Arrays


def _each_row(values: Arrays, series: Arrays) -> Iterator[tuple[Arrays, Arrays]]:
    """Yield each draw of the parameters with its own series."""
    for i in range(len(series["y"])):
        yield {k: x[i, None] for k, x in values.items()}, {k: x[i] for k, x in series.items()}


@dataclass(frozen=True, kw_only=True)
class UserProcess(Family, Regimes, Deletion, OwnShocks, SampledPredictions):
    """Its draws are the noise's parameters, and the model's own `variables` that mu depends on.

    The series of the `batch` are independent. With `random_inputs`, a period's distribution depends
    on other values that are drawn in it, such as a latent variance. A process that was read from
    JSON has no `graph`, and finds it by its `token` if a simulation needs it.
    """

    noise: Family
    batch: tuple[int, ...]
    regressors: Shapes
    variables: Shapes
    random_inputs: bool
    allows_missing: bool
    token: str
    graph: Any = field(default=None, compare=False, repr=False, metadata={"unstored": True})
    # The same model with its latent paths as they were sampled, if the noise integrates them out.
    sampled: Any = field(default=None, compare=False, repr=False, metadata={"unstored": True})

    # What it is.

    @property
    def rows(self) -> SeriesDistribution:
        """Turns arrays by draw into the noise's rows, one for each draw and series, and back."""
        return SeriesDistribution(self.noise, self.batch)  # type: ignore[arg-type]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": self.rows.row} | dict(self.regressors)

    def _dims(self, of_the_noise: Sequence[str]) -> Dims:
        """Put the batch's axes before the noise's own, whose assets are the last axis of y."""
        row = standard_dims(1 + len(self.rows.row))[1:]
        return (*row[: len(self.batch)], *(row[-1] if x == "asset" else x for x in of_the_noise))

    def parameters(self) -> Sequence[Parameter]:
        # The model has the supports and the priors. Only the names and the axes matter here.
        dims = {
            p.name: dict(zip(self._dims(list(p.dims)), (*self.batch, *p.shape), strict=True))
            for p in self.noise.space.free
        }
        for name, shape in self.variables:
            dims[name] = {f"{name}_{i}": size for i, size in enumerate(shape)}
        return [Parameter(name, REAL, pm.Flat.dist(), dims=x) for name, x in dims.items()]

    @property
    def layout(self) -> Layout:
        own, (_, *further) = self.noise.layout, self.noise.columns().values()
        paths = {name: self._dims(dims) for name, dims in own.path_dims.items()}
        return replace(
            own,
            row_dims=self._dims(own.row_dims),
            width=math.prod(self.batch) * (own.width + sum(map(math.prod, further))),
            path_dims={**super().layout.path_dims, **paths},
        )

    @property
    def data_rules(self) -> DataRules:
        own = self.noise.data_rules
        return DataRules(
            quantity=own.quantity,
            allows_missing=self.allows_missing,
            as_observed=self._as_observed,
            can_run_away=own.can_run_away,
            fewest_periods=fewest_periods(self.noise) + own.burn_in_periods,
        )

    def _as_observed(self, argument: str, values: np.ndarray) -> np.ndarray:
        recipe = recipe_of(self.graph.model)
        if len(values) and recipe is not None and not recipe.ends_with(self.graph.y):
            raise InputError(
                f"{recipe.function.__name__} observes something made from its series, so {argument} "
                "could mean further values of either.",
                "Transform the series before you pass it, so that the function observes it as it is.",
            )
        return values

    @property
    def lacks(self) -> set[type]:
        lacking = {
            x for x in (Regimes, Deletion, OwnShocks, SampledPredictions) if not has(self.noise, x)
        }
        if self.sampled is not None:
            lacking.discard(Deletion)
        return lacking | ({OwnShocks} if self.batch or self.random_inputs else set())

    @property
    def elliptical(self) -> bool:
        return self.noise.elliptical and not (self.batch or self.random_inputs)

    @property
    def simulates_innovations(self) -> bool:
        return self.noise.simulates_innovations

    @property
    def likelihood_draws(self) -> int | None:
        return self.noise.likelihood_draws

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        raise InputError("This needs a model from a factory, such as volzoo.garch(y).")

    def samplers(self) -> dict[str, Any]:
        # A backtest can carry from refit to refit only the draws of a family's own density.
        return dict.fromkeys(("auto", "nuts", "hmc", "metropolis"))

    def own_model(self, data: xr.Dataset) -> pm.Model:
        return model_on(self.graph, data.indexes["time"])

    def from_sampled_state(self) -> Family:
        if self.sampled is None:
            return self
        try:
            continuation_of(self.sampled.graph)
        except InputError:
            # The filter may get further, and says what it lacks if not.
            return self
        return self.sampled

    def driven_by_y(self) -> Family:
        return replace(self, noise=self.noise.driven_by_y())

    def future_series(self, data: xr.Dataset, future: Future) -> Arrays:
        later = {name: np.full((future.periods, *row), np.nan) for name, row in self.regressors}
        loop = continuation_of(self.graph) if self.graph.varies_in_time else None
        needed = [x for x in loop.needed_futures if x not in self.graph.companions] if loop else []
        if len(missing := [name for name in needed if name not in future]) > 1:
            raise NoFutureError(
                f"future needs {future.periods} rows of each of {listed(missing)}, since the model "
                "takes them as given in each coming period.",
                in_python(f"Pass them as future={{{missing[0]!r}: rows, {missing[1]!r}: ...}}."),
            )
        for name, row in self.regressors:
            need = loop and loop.needs(name)
            if name in self.graph.companions:
                # The noise simulates it, and takes any positive stand-in.
                need, later[name][:] = "observed", 1.0
            if need is None or (need == "optionally" and name not in future):
                continue
            if len(row) > 1:
                raise InputError(f"future cannot give {name}, which has more than two axes.")
            count = future.observed if need == "observed" else future.periods
            later[name][:count] = future.continuing(name, data[name], count).reshape(count, *row)
        return {"y": np.zeros((future.periods, *self.rows.row))} | later

    # Between y and the noise.

    def _values(self, draws: Arrays) -> Arrays:
        return self.rows.by_series({name: draws[name] for name in self.noise.space.values})

    def split(self, draws: Arrays, series: Arrays, rng: np.random.Generator | None = None) -> Split:
        """`rng` draws whatever else is unknown in one period after the fitted ones."""
        given = over_time(self.graph, draws, series, rng)
        mu = given["mu"]
        x = noise_series(self.rows, {"y": series["y"] - mu} | given, len(mu), len(series["y"]))
        return Split(mu, self._values(draws), x)

    def split_with_start(
        self,
        draws: Arrays,
        series: Arrays,
        fitted: Arrays | None,
        rng: np.random.Generator | None = None,
    ) -> tuple[Split, Arrays]:
        """Also return the noise's series over the fitted periods, from which any filter starts."""
        whole = self.split(draws, series, rng)
        same = fitted is None or fitted is series or not self.graph.parts.has_state
        return whole, whole.series if same or fitted is None else self.split(draws, fitted).series

    def _of_y(self, mu: np.ndarray, paths: Arrays) -> Arrays:
        return paths_of_y(self.rows, mu, paths)

    def _by_draw(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, *self.batch, *rows.shape[1:])

    def _by_copy(self, rows: np.ndarray, copies: int) -> np.ndarray:
        """Turn rows by draw, series and copy into an array by draw and copy, then series."""
        by_series = rows.reshape(-1, *self.batch, copies, *rows.shape[1:])
        return self._by_draw(np.moveaxis(by_series, 1 + len(self.batch), 1).reshape(rows.shape))

    # The filter.

    def paths(
        self,
        draws: Arrays,
        series: Arrays,
        names: Sequence[str],
        fitted: Arrays | None = None,
        rng: np.random.Generator | None = None,
    ) -> Arrays:
        (mu, values, x), early = self.split_with_start(draws, series, fitted)
        return self._of_y(mu, self.noise.paths(values, x, names, early, rng))

    def loglik_error(self, draws: Arrays, series: Arrays) -> float:
        _, values, x = self.split({name: x[:2] for name, x in draws.items()}, series)
        return self.noise.loglik_error(values, x)

    def noise_predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> tuple[Split, Predictive]:
        """Return the split, with mu from period `first` on, and the noise's predictions."""
        (mu, values, x), early = self.split_with_start(draws, series, fitted, rng)
        late = mu[:, first:] if mu.shape[1] > 1 else mu
        return Split(late, values, x), self.noise.predictive(values, x, early, first, rng)

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        (mu, *_), mixture = self.noise_predictive(draws, series, fitted, first, rng)
        return mixture._replace(location=mixture.location + mu.reshape(*mu.shape[:2], 1, -1))

    def margins(self, draws: Arrays, series: Arrays) -> np.ndarray:
        _, values, x = self.split(draws, series)
        # An ability's own way need not take series that differ by draw.
        by_row = self.graph.parts.has_state and has(self.noise, SeveralAssets)
        parts = _each_row(values, x) if by_row else [(values, x)]
        rows = np.concatenate([transforms(self.noise, *part) for part in parts])
        return self.rows.unflatten_batch(rows)

    def one_step_draws(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, count: int, rng: Any
    ) -> Iterator[np.ndarray]:
        (mu, values, x), early = self.split_with_start(draws, series, fitted)
        rows = one_step_draws(self.noise, values, x, early, first, count, rng)
        noise = np.moveaxis(self.rows.unflatten_batch(rows), 2 + len(self.batch), 2)
        late = mu[:, first:] if mu.shape[1] > 1 else mu
        return iter(noise + late[:, :, None])

    def regime_dims(self) -> list[str]:
        return require(self.noise, Regimes).regime_dims()

    def regime_probabilities(self, draws: Arrays, series: Arrays, kind: str) -> Arrays:
        mu, values, x = self.split(draws, series)
        return self._of_y(mu, require(self.noise, Regimes).regime_probabilities(values, x, kind))

    def regime_paths(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator | None
    ) -> Arrays:
        mu, values, x = self.split(draws, series)
        return self._of_y(mu, require(self.noise, Regimes).regime_paths(values, x, rng))

    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        if self.sampled is not None:
            return self.sampled.deletion_effects(draws, series)
        if self.graph.varies_in_time and continuation_of(self.graph).reads_y:
            raise InputError(
                "The model's own graph reads past observations, and cannot do without one.",
                "Use arviz.loo's Pareto k, or put the recursion in one of volzoo.distributions.",
            )
        mu, values, x = self.split(draws, series)
        effects = require(self.noise, Deletion).deletion_effects(values, x)
        return self._of_y(mu, {"loglik": effects})["loglik"]

    # The simulator.

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        raise InputError("A model of your own goes on only into periods that `future` describes.")

    def draws_final_state(self, draws: Arrays, series: Arrays) -> bool:
        if self.sampled is not None or self.random_inputs:
            return True
        return self.graph.varies_in_time and bool(continuation_of(self.graph).paths_with_state)

    def forecast_start(
        self,
        draws: Arrays,
        series: Arrays,
        later: Arrays,
        fitted: Arrays,
        copies: int,
        rng: np.random.Generator,
    ) -> Arrays:
        of_the_noise = {}
        if self.graph.parts.has_state:
            (_, values, x), early = self.split_with_start(draws, series, fitted)
            stand_in = {"y": np.zeros(len(later["y"]))}
            rows = self.noise.forecast_start(values, x, stand_in, early, copies, rng)
            of_the_noise = {name: self._by_copy(x, copies) for name, x in rows.items()}
        return first_state(self.graph, of_the_noise, draws, series, later, copies, rng).flat()

    def _able_to_go_on(self, state: State) -> Self:
        """Return the process with its graph, if it was read from JSON and needs that."""
        needs_model = getattr(self.noise, "needs_model", False)
        if self.graph is not None or not (state.graph or needs_model):
            return self
        graph = graph_with(self.token)
        # The slow way is for a forecast's own paths, and would take minutes over many more.
        if state.graph and not continuation_of(graph).is_quick:
            raise ModelGoneError(self.token)
        return replace(self, graph=graph, noise=graph.parts.noise.family)

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        if state is None:
            raise InputError("Simulate a model of your own with pymc.sample_prior_predictive.")
        own, values = self._able_to_go_on(parts := State.of(state)), self._values(draws)

        def run(x: Arrays, start: Arrays, _: slice) -> Arrays:
            return own.noise.simulate(values, x, rng, state=start)

        return simulated(own.graph, own.rows, parts, series, run, rng)

    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        return require(self.noise, OwnShocks).shocks(values, size, rng)

    def driven(self, draws: Arrays, series: Arrays, state: Arrays, shocks: Arrays) -> Arrays:
        own, values = self._able_to_go_on(parts := State.of(state)), self._values(draws)

        def run(x: Arrays, start: Arrays, periods: slice) -> Arrays:
            some = {name: z[:, periods] for name, z in shocks.items()}
            return require(own.noise, OwnShocks).driven(values, x, start, some)

        # The shocks are all that is random here, so they seed any other series that is drawn.
        rng = np.random.default_rng(zlib.crc32(shocks["shock"].tobytes()))
        return simulated(own.graph, own.rows, parts, series, run, rng)

    @property
    def exponential_in_shocks(self) -> bool:
        return require(self.noise, OwnShocks).exponential_in_shocks

    # Closed forms.

    def _unit_series(self) -> Arrays:
        """Stand in for the data where the noise's parameters alone give the answer."""
        return {name: np.ones((2, *row)) for name, row in self.noise.columns().items()}

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        units = self.noise.statistics(self._unit_series())
        found = self.noise.properties(self._values(draws), units)
        return {name: self._by_draw(x) for name, x in found.items()}

    def property_dims(self, name: str) -> Dims:
        return self._dims(self.noise.property_dims(name))

    def explosive(self, draws: Arrays, series: Arrays) -> np.ndarray:
        flags = self.noise.explosive(self._values(draws), self._unit_series())
        rows = np.broadcast_to(flags, draw_count(draws) * math.prod(self.batch))
        return rows.reshape(draw_count(draws), -1).any(axis=1)

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        if self.sampled is not None:
            own = self.from_sampled_state()
            return np.zeros(1, dtype=bool) if own is self else own.infinite_variance(draws)
        if has_infinite_variance(self.graph, draws):
            return np.ones(1, dtype=bool)
        flags = self.noise.infinite_variance(self._values(draws))
        return flags.reshape(-1, *self.rows.row) if flags.size > 1 else flags

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        if not self.graph.parts.has_state:
            return {}
        (_, values, x), early = self.split_with_start(draws, series, fitted)
        coming = coming_series(
            self.rows, ahead_of(self.graph, draws, series, later), len(later["y"])
        )
        return self._of_y(np.zeros(()), self.noise.expectations(values, x, coming, early))

    def approximation(self, purpose: str) -> str | None:
        return self.noise.approximation(purpose)
