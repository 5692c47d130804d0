"""Families whose likelihood comes from a filter: predict, observe, update."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.family import Arrays, Family
from volzoo.native.compiler import Function, compile_function
from volzoo.recursions import Tensors, plain_scan, recur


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
    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each random input of `generate`, for one period."""

    @abstractmethod
    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        """Draw those inputs for `size` = (draws, periods). `values` broadcast against that."""

    @abstractmethod
    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        """Return the next state, and `y` with the latent values, from the shocks in `row`."""

    def filter(
        self, values: Tensors, series: Tensors, state: Tensors, names: Sequence[str]
    ) -> tuple[Tensors, Tensors]:
        """Return the final state and the named paths: `loglik`, or parts of the prediction."""

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            prediction = self.predict(values, state, row)
            paths = prediction | {"loglik": self.density(values, prediction, row["y"])}
            return self.update(values, state, prediction, row), {k: paths[k] for k in names}

        with plain_scan(self.use_scan):
            return recur(step, series, state, values)

    def start(self, values: Tensors, series: Tensors) -> Tensors:
        with plain_scan(self.use_scan):
            return self.initial_state(values, series)

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        return self.filter(values, series, self.start(values, series), ["loglik"])[1]["loglik"]

    def arguments(self, draws: Arrays, series: Arrays) -> list[np.ndarray]:
        """Return the parameters and then the series, so that results have an axis of draws."""
        lifted = series if draws else series | {"y": series["y"][np.newaxis]}
        return [*self.space.ordered(draws), *lifted.values()]

    def paths(self, draws: Arrays, series: Arrays, names: Sequence[str]) -> Arrays:
        function = _paths(self, tuple(names))
        results = function(*self.arguments(draws, series))
        return dict(zip(names, results, strict=True))

    def simulate(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator, *, like_data: bool
    ) -> Arrays:
        count = len(next(iter(draws.values()))) if draws else 1
        shocks = self.shocks(self.space.per_period(draws), (count, len(series["y"])), rng)
        names, function = _simulation(self, like_data)
        results = function(*self.arguments(draws, series), *shocks.values())
        return dict(zip(names, results, strict=True))


@lru_cache(maxsize=256)
def _paths(family: FilteredFamily, names: tuple[str, ...]) -> Function:
    space, series = family.space, family.symbolic_series()
    values = space.known(space.values)
    _, paths = family.filter(values, series, family.start(values, series), names)
    return compile_function([*space.values.values(), *series.values()], list(paths.values()))


@lru_cache(maxsize=256)
def _simulation(family: FilteredFamily, like_data: bool) -> tuple[list[str], Function]:
    space, series = family.space, family.symbolic_series()
    values = space.known(space.values)
    shocks = {name: pt.tensor(shape=(None, *row)) for name, row in family.shock_columns().items()}
    state = family.start(values, series) if like_data else family.long_run_state(values, series)
    with plain_scan(family.use_scan):
        _, paths = recur(
            lambda row, state, values: family.generate(values, state, row),
            series | shocks,
            state,
            values,
        )
    inputs = [*space.values.values(), *series.values(), *shocks.values()]
    return list(paths), compile_function(inputs, list(paths.values()))
