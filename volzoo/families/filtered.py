"""Families whose likelihood comes from a filter: predict, observe, update."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.deletion import deletion_effects
from volzoo.families.family import Arrays, Family
from volzoo.native.compiler import Function, compile_function
from volzoo.recursions import Tensors, plain_scan, recur

type StateTypes = tuple[tuple[str, pt.TensorType], ...]


@dataclass(frozen=True, kw_only=True)
class FilteredFamily(Family):
    """A family given by one period's equations, as graphs of small tensors.

    `values` are all the parameters, `state` sums up the past, and `row` holds the period's data.
    The likelihood, the paths and the simulation are all built from these few methods.
    """

    # Whether a NaN in `y` stands for a period that the filter skips.
    allows_missing: ClassVar[bool] = False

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

        with plain_scan(self.use_scan):
            return recur(step, series, state, values)

    def start(self, values: Tensors, series: Tensors) -> Tensors:
        with plain_scan(self.use_scan):
            return self.initial_state(values, series)

    def simulation_start(self, values: Tensors, series: Tensors, like_data: bool) -> Tensors:
        return self.start(values, series) if like_data else self.long_run_state(values, series)

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        return self.filter(values, series, self.start(values, series), ["loglik"])[1]["loglik"]

    def symbolic_inputs(self) -> tuple[list[TensorVariable], Tensors, Tensors]:
        """Return the inputs that `arguments` fills, all the parameters, and the series."""
        space, series = self.space, self.symbolic_series()
        return [*space.values.values(), *series.values()], space.known(space.values), series

    def arguments(self, draws: Arrays, series: Arrays) -> list[np.ndarray]:
        """Return the parameters and then the series, so that results have an axis of draws."""
        lifted = series if draws else series | {"y": series["y"][np.newaxis]}
        return [*self.space.ordered(draws), *lifted.values()]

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
        state = _start(self)(*self.arguments(draws, fitted or series))
        results = _paths(self, tuple(names))(*self.arguments(draws, series), *state)
        return dict(zip(names, results, strict=True))

    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        return deletion_effects(self, draws, series)

    def simulate(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator, *, like_data: bool
    ) -> Arrays:
        first = _simulation_start(self, like_data)
        return self._generated(
            draws, series, first[0], first[1](*self.arguments(draws, series)), rng
        )

    def forecast(
        self, draws: Arrays, series: Arrays, later: Arrays, rng: np.random.Generator
    ) -> Arrays:
        state, function = _final_state(self)
        return self._generated(draws, later, state, function(*self.arguments(draws, series)), rng)

    def _generated(
        self,
        draws: Arrays,
        series: Arrays,
        kinds: StateTypes,
        state: list[np.ndarray],
        rng: np.random.Generator,
    ) -> Arrays:
        shocks = self.shocks(self.space.per_period(draws), (len(state[0]), len(series["y"])), rng)
        names, function = _simulation(self, kinds)
        results = function(*self.arguments(draws, series), *shocks.values(), *state)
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
def _simulation_start(family: FilteredFamily, like_data: bool) -> tuple[StateTypes, Function]:
    inputs, values, series = family.symbolic_inputs()
    return _state_function(inputs, family.simulation_start(values, series, like_data))


@lru_cache(maxsize=256)
def _final_state(family: FilteredFamily) -> tuple[StateTypes, Function]:
    inputs, values, series = family.symbolic_inputs()
    return _state_function(
        inputs, family.filter(values, series, family.start(values, series), [])[0]
    )


def _state_function(inputs: list[TensorVariable], state: Tensors) -> tuple[StateTypes, Function]:
    tensors = {name: pt.as_tensor(x).astype("float64") for name, x in state.items()}
    return tuple((name, x.type) for name, x in tensors.items()), compile_function(
        inputs, list(tensors.values())
    )


@lru_cache(maxsize=256)
def _simulation(family: FilteredFamily, kinds: StateTypes) -> tuple[list[str], Function]:
    inputs, values, series = family.symbolic_inputs()
    shocks = {name: pt.tensor(shape=(None, *row)) for name, row in family.shock_columns().items()}
    state = {name: kind() for name, kind in kinds}
    with plain_scan(family.use_scan):
        _, paths = recur(
            lambda row, state, values: family.generate(values, state, row),
            series | shocks,
            state,
            values,
        )
    return list(paths), compile_function(
        [*inputs, *shocks.values(), *state.values()], list(paths.values())
    )
