"""Stochastic volatility of one series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from scipy import special

from volzoo.core.abilities import ContinuousStates
from volzoo.core.family import (
    Arrays,
    Predictive,
)
from volzoo.core.graphs import kernel_arguments, run_recursion, symbolic_inputs
from volzoo.core.hints import DataRules, SearchHints
from volzoo.families.shared.latent_variances import marginalise
from volzoo.families.shared.latent_variances.family import LatentVariances, rough_log_variance
from volzoo.families.shared.latent_variances.processes import Process
from volzoo.families.shared.latent_variances.split_hmc import NonlinearSplitHmc, SplitHmc
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter, between
from volzoo.recursions import Tensors

_NODES = 15


@dataclass(frozen=True, kw_only=True)
class StochasticVolatility(LatentVariances, ContinuousStates):
    """yₜ = meanₜ + exp(λₜ / 2) zₜ. With `leverage`, ηₜ₊₁ = ρ zₜ + √(1 - ρ²) ξₜ₊₁."""

    leverage: bool = False

    @property
    def data_rules(self) -> DataRules:
        return replace(super().data_rules, allows_missing=True)

    def parameters(self) -> Sequence[Parameter]:
        rho = Parameter(
            "rho",
            between(-1.0, 1.0),
            pm.Beta.dist(2, 2),
            "between -1 and 1",
            0.4,
            centre=lambda known: -1.0,
            unit=lambda known: 2.0,
        )
        own = [*self.process.parameters(), *[rho] * self.leverage]
        return [*self.mean.parameters({}), *own, *self.innovations.parameters()]

    def samplers(self) -> dict[str, Any]:
        return super().samplers() | {"auto": NonlinearSplitHmc}

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"y": ()} | ({"exog": (self.mean.regressors,)} if self.mean.regressors else {})

    def _least_squares(self, series: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        y, seen = series["y"], ~np.isnan(series["y"])
        constant = np.ones((len(y), int(self.mean.constant)))
        design = np.hstack([constant, series.get("exog", constant[:, :0])])
        coefficients = np.linalg.lstsq(design[seen], y[seen])[0]
        return coefficients, y - design @ coefficients

    def rough_paths(self, series: Mapping[str, np.ndarray]) -> Arrays:
        return {self.process.path: rough_log_variance(self._least_squares(series)[1])}

    @property
    def search(self) -> SearchHints:
        return SearchHints(rough_values=self._rough_values)

    def _rough_values(self, series: Arrays, statistics: Arrays) -> Arrays:
        mu, coef = np.split(self._least_squares(series)[0], [int(self.mean.constant)])
        return {
            "mu": mu.sum(),
            "coef": coef,
            "level": self.rough_paths(series)[self.process.path].mean(),
        }

    def _standardised(self, values: Tensors, row: Tensors, log: Any) -> TensorVariable:
        """Return z, or zero where y is missing."""
        y, location = row["y"], self.mean.regression(values, row, None)
        return pt.switch(pt.isnan(y), 0.0, y - location) * pt.exp(-0.5 * log)

    def density(self, values: Tensors, row: Tensors, logs: Tensors) -> TensorVariable:
        log = logs[self.process.path]
        density = self.innovations.log_density(self._standardised(values, row, log), values)
        return pt.switch(pt.isnan(row["y"]), 0.0, density - 0.5 * log)

    def next_moments(
        self, process: Process, values: Tensors, history: Any, row: Tensors
    ) -> tuple[Any, Any]:
        mean, sd = super().next_moments(process, values, history, row)
        if not self.leverage:
            return mean, sd
        rho, z = values["rho"], self._standardised(values, row, history[0])
        return mean + rho * sd * z, sd * pt.switch(pt.isnan(row["y"]), 1.0, pt.sqrt(1 - rho**2))

    def grid_scales(self, values: Arrays) -> tuple[np.ndarray, np.ndarray]:
        step, sd = super().grid_scales(values)
        return step * np.sqrt(1 - values["rho"] ** 2) if self.leverage else step, sd

    def emit(self, values: Tensors, row: Tensors, logs: Tensors) -> Tensors:
        mean, variance = self.mean.regression(values, row, None), pt.exp(logs[self.process.path])
        return {"y": mean + pt.sqrt(variance) * row["shock"], "mean": mean, "variance": variance}

    def shock(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        return self.innovations.random(rng, size, values)

    def shock_given_paths(self, draws: Arrays, series: Arrays, rng: np.random.Generator) -> Any:
        z = super().shock_given_paths(draws, series, rng)
        if not self.leverage:
            return z
        # Each zₜ but the last is drawn given ηₜ₊₁, by rejection.
        values, statistics = self.space.per_period(draws), self.statistics(series).values()
        eta = _shocks_of_path(self)(*kernel_arguments(self, draws, series), *statistics)[0][0, 1:]
        rho, waiting, tries = values["rho"].item(), np.arange(len(eta)), 4
        while len(waiting):
            trials = self.shock(values, (len(waiting), tries), rng)
            misfit = (eta[waiting, None] - rho * trials) ** 2 / (2 * (1 - rho**2))
            accepted = rng.standard_exponential(trials.shape) > misfit
            z[0, waiting] = trials[np.arange(len(waiting)), accepted.argmax(axis=1)]
            waiting = waiting[~accepted.any(axis=1)]
            tries = min(4 * tries, 2**20 // max(len(waiting), 1) + 1)
        return z

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        if not self.leverage:
            return super().infinite_variance(draws)
        return np.atleast_1d(_outgrown(self)(*self.space.ordered(draws))[0]) > 0

    def _location(self, draws: Arrays, series: Arrays) -> np.ndarray:
        return _location(self)(*kernel_arguments(self, draws, series))[0]

    def moments_at(self, draws: Arrays, series: Arrays, variances: Arrays) -> Arrays:
        return {"mean": self._location(draws, series), "variance": variances[self.process.path]}

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        filtered = marginalise.run(self, draws, series, fitted, rng, first=first)
        location = self._location(draws, series)[:, first:, None]
        scale = np.exp(filtered.nodes[self.process.path] / 2)
        return Predictive.of_one_series(filtered.weights, location, scale)

    def states(self, draws: Arrays, series: Arrays, kind: str) -> tuple[np.ndarray, np.ndarray]:
        if kind == "smoothed":
            path = self.stored(draws, self.process.path)
            return path, np.zeros_like(path)
        moments = marginalise.run(self, draws, series, states=True).filtered[:, :, 0]
        return moments[..., 0], moments[..., 1]


@dataclass(frozen=True, kw_only=True)
class AutoregressiveVolatility(StochasticVolatility):
    """With an AR(1) log-variance, a normal approximation to the filter serves maximum likelihood."""

    def samplers(self) -> dict[str, Any]:
        return super().samplers() | {"auto": SplitHmc}

    def approximation(self, purpose: str) -> str | None:
        rough = "a filter that keeps the log-variance normal at each step"
        return rough if purpose == "density" else None

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        nodes, weights = special.roots_hermitenorm(_NODES)

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            logs = state["mean"] + state["sd"] * nodes
            densities = self.density(values, row, {self.process.path: logs})
            largest = disconnected_grad(densities.max())
            joint = weights / weights.sum() * pt.exp(densities - largest)
            means, sd = self.next_moments(self.process, values, [logs], row)
            shares = joint * (1 / joint.sum())
            mean = (shares * means).sum()
            following = {"mean": mean, "sd": pt.sqrt((shares * (means - mean) ** 2).sum() + sd**2)}
            return following, {"loglik": pt.log(joint.sum()) + largest}

        first = dict(zip(("mean", "sd"), self.process.first(values), strict=True))
        return run_recursion(self, step, series, first, values)[1]["loglik"]


@compiled_once
def _location(family: StochasticVolatility) -> Function:
    inputs, values, series = symbolic_inputs(family)
    everywhere = pt.switch(pt.isnan(series["y"]), 0.0, 0.0)
    return compile_function(inputs, [family.mean.regression(values, series, None) + everywhere])


@compiled_once
def _shocks_of_path(family: StochasticVolatility) -> Function:
    """Map the parameters, the series with the path, and the statistics to η."""
    inputs, values, series = symbolic_inputs(family.given_latents())
    statistics = family.space.statistics
    walk = family.along(family.process, statistics | values | {"rho": pt.constant(0.0)}, series)
    return compile_function([*inputs, *statistics.values()], [walk["shock"]])


@compiled_once
def _outgrown(family: StochasticVolatility) -> Function:
    """Map the parameters to whether E exp(ρ σ z) is infinite."""
    values = family.space.known(family.space.values)
    flag = family.innovations.tail_outgrown(lambda z: values["rho"] * values["sigma"] * z, values)
    return compile_function(list(family.space.values.values()), [flag])
