"""Families whose likelihood comes from a filter: predict, observe, update."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.deletion import deletion_effects
from volzoo.families.family import Arrays, Family, Predictive, repeated
from volzoo.native.compiler import Function, compile_function, compile_named
from volzoo.recursions import Tensors, plain_scan

type StateShapes = tuple[tuple[str, tuple[int, ...]], ...]


@dataclass(frozen=True, kw_only=True)
class FilteredFamily(Family):
    """A family given by one period's equations, as graphs of small tensors.

    `values` are all the parameters, `state` sums up the past, and `row` holds the period's data.
    The likelihood, the paths and the simulation are all built from these few methods.
    """

    @abstractmethod
    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        """Return the state before the first observation."""

    @abstractmethod
    def long_run_state(self, values: Tensors, series: Tensors) -> Tensors:
        """Return the state in which a simulation starts, without using `y`."""

    @abstractmethod
    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        """Return what is known before `y` is seen, `mean` and `variance` among it."""

    @abstractmethod
    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        """Return the predictive log density at `y`."""

    @abstractmethod
    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        """Return the state after seeing `row["y"]`."""

    @abstractmethod
    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        """Return the next state when `y` is not seen, and gives way to its expectation."""

    @abstractmethod
    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each random input of `generate`, for one period."""

    @abstractmethod
    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        """Draw those inputs for `size` = (draws, periods). `values` broadcast against that."""

    @abstractmethod
    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        """Return the next state, and `y` with the latent values, from the shocks in `row`."""

    def step(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        """Return the next state, and the prediction with the observation's `loglik`."""
        missing = pt.isnan(row["y"])
        if self.allows_missing:
            row = row | {"y": pt.switch(missing, 0.0, row["y"])}
        prediction = self.predict(values, state, row)
        term = self.density(values, prediction, row["y"])
        following = self.update(values, state, prediction, row)
        if self.allows_missing:
            skipped, term = self.skip(values, state, prediction), pt.switch(missing, 0.0, term)
            following = {k: pt.switch(missing, skipped[k], x) for k, x in following.items()}
        return following, prediction | {"loglik": term}

    def filter(
        self, values: Tensors, series: Tensors, state: Tensors, names: Sequence[str]
    ) -> tuple[Tensors, Tensors]:
        """Return the final state and the named paths.

        These are parts of the prediction, `loglik`, `probe` (the log density at the series of that
        name), or ``next_`` and the name of an entry of the state after the period.
        """

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            following, paths = self.step(values, state, row)
            paths |= {f"next_{name}": x for name, x in following.items()}
            if "probe" in row:
                paths["probe"] = self.density(values, paths, row["probe"])
            return following, {name: paths[name] for name in names}

        return self.recur(step, series, state, values)

    def start(self, values: Tensors, series: Tensors) -> Tensors:
        with plain_scan(self.use_scan):
            return self.initial_state(values, series)

    def simulation_start(self, values: Tensors, series: Tensors, like_data: bool) -> Tensors:
        return self.start(values, series) if like_data else self.long_run_state(values, series)

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        return self.filter(values, series, self.start(values, series), ["loglik"])[1]["loglik"]

    def predictive_density(
        self, values: Tensors, series: Tensors, probe: TensorVariable
    ) -> TensorVariable:
        probed = series | {"probe": probe}
        return self.filter(values, probed, self.start(values, series), ["probe"])[1]["probe"]

    def paths(
        self,
        draws: Arrays,
        series: Arrays,
        names: Sequence[str],
        fitted: Arrays | None = None,
        rng: np.random.Generator | None = None,
    ) -> Arrays:
        return self.later_paths(draws, series, names, fitted, 0)

    def later_paths(
        self, draws: Arrays, series: Arrays, names: Sequence[str], fitted: Arrays | None, first: int
    ) -> Arrays:
        """Return the paths from period `first` on, without storing those before."""
        state = _start(self)(*self.arguments(draws, fitted or series))
        if first:
            early = {name: x[:first] for name, x in series.items()}
            state = _final_state(self)[1](*self.arguments(draws, early), *state)
        late = {name: x[first:] for name, x in series.items()}
        results = _paths(self, tuple(names))(*self.arguments(draws, late), *state)
        return dict(zip(names, results, strict=True))

    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        return deletion_effects(self, draws, series)

    def simulate(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator, *, like_data: bool
    ) -> Arrays:
        names, function = _simulation_start(self, like_data)
        state = dict(zip(names, function(*self.arguments(draws, series)), strict=True))
        return self.continued(draws, series, state, rng)

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        mean, covariance = (x[:, first:, None] for x in self.moments(draws, series, fitted))
        return Predictive(np.ones(mean.shape[:3]), mean, covariance)

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        state = _start(self)(*self.arguments(draws, fitted))
        names, function = _final_state(self)
        ends = function(*self.arguments(draws, series), *state)
        return repeated(dict(zip(names, ends, strict=True)), copies)

    def continued(
        self, draws: Arrays, series: Arrays, state: Arrays, rng: np.random.Generator
    ) -> Arrays:
        size = len(next(iter(state.values()))), len(series["y"])
        shocks = self.shocks(self.space.per_period(draws), size, rng)
        names, function = _simulation(self, tuple((k, x.shape[1:]) for k, x in state.items()))
        results = function(*self.arguments(draws, series), *shocks.values(), *state.values())
        return dict(zip(names, results, strict=True))


@lru_cache(maxsize=256)
def _start(family: FilteredFamily) -> Function:
    inputs, values, series = family.symbolic_inputs()
    return compile_function(inputs, list(family.start(values, series).values()))


@lru_cache(maxsize=256)
def _paths(family: FilteredFamily, names: tuple[str, ...]) -> Function:
    inputs, values, series = family.symbolic_inputs()
    state = {name: x.type() for name, x in family.start(values, series).items()}
    _, paths = family.filter(values, series, state, names)
    return compile_function([*inputs, *state.values()], list(paths.values()))


@lru_cache(maxsize=256)
def _simulation_start(family: FilteredFamily, like_data: bool) -> tuple[list[str], Function]:
    inputs, values, series = family.symbolic_inputs()
    return compile_named(inputs, family.simulation_start(values, series, like_data))


@lru_cache(maxsize=256)
def _final_state(family: FilteredFamily) -> tuple[list[str], Function]:
    inputs, values, series = family.symbolic_inputs()
    state = {name: x.type() for name, x in family.start(values, series).items()}
    return compile_named([*inputs, *state.values()], family.filter(values, series, state, [])[0])


@lru_cache(maxsize=256)
def _simulation(family: FilteredFamily, shapes: StateShapes) -> tuple[list[str], Function]:
    inputs, values, series = family.symbolic_inputs()
    shocks = {name: pt.tensor(shape=(None, *row)) for name, row in family.shock_columns().items()}
    state = {name: pt.tensor(shape=shape) for name, shape in shapes}
    _, paths = family.recur(
        lambda row, state, values: family.generate(values, state, row),
        series | shocks,
        state,
        values,
    )
    return compile_named([*inputs, *shocks.values(), *state.values()], paths)
