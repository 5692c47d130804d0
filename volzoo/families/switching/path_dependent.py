"""SW-GARCH and SW-APARCH, whose variance depends on the whole path of regimes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.core.family import (
    Arrays,
    JointDensity,
    repeated,
)
from volzoo.core.graphs import run_recursion
from volzoo.core.variables import PathDistribution
from volzoo.families.shared import decoding
from volzoo.families.shared.conditional_variance import ConditionalVariance
from volzoo.families.shared.markov_chain import ascending_start
from volzoo.families.shared.regime_mixture import COLLAPSED, TINY
from volzoo.families.switching import merging_filter, particle_filter
from volzoo.families.switching.garch_with_regimes import GarchWithRegimes
from volzoo.families.switching.levels import PATH
from volzoo.families.switching.marginal_sampler import MarginalSampler
from volzoo.families.switching.samplers import (
    BlockSampler,
    RegimeBlocks,
    SingleMoveSampler,
    concentration,
)
from volzoo.parameters import Ascending, Known, Parameter, ParameterSpace
from volzoo.parameters.random_variable import Distribution
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class PathDependentGarch(GarchWithRegimes, stored_as="SwitchingGarch"):
    """One variance path, whose intercept ω(sₜ) switches (Gasparini, 2013, chapter 4).

    As a filter this class is Klaassen's (2002) approximation, which gives each regime the expected
    past. That serves maximum likelihood and proposals. The model is `given_latents`, and paths
    come from a particle filter, both exact.
    """

    likelihood_draws: ClassVar[int | None] = 1000

    def approximation(self, purpose: str) -> str | None:
        return None if purpose == "posterior" else COLLAPSED

    def variance_parameters(self) -> list[Parameter]:
        omega = self.variance.intercept(self.innovations, self.by_regime)

        def unit(known: Known) -> Any:
            # The data pin down the level's floor, ω / (1 - Σβ), far better than ω itself.
            room = 1 - sum(self.variance.betas(known)) if self.variance.stationary else 1.0
            return omega.unit(known) * room

        ordered = replace(
            omega,
            support=Ascending(),
            prior=pm.LogNormal.dist(-1, 1.5),
            rule="positive and ascending",
            start=ascending_start(0.3, self.regimes),
            unit=unit,
        )
        coefficients = [
            replace(p, start=np.multiply(p.start, 0.8), spread=2.0) if p.name == "beta" else p
            for p in self.variance.coefficients(self.innovations, {})
        ]
        return [ordered, *self._with_learned_priors(coefficients, "switching")]

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        # A first variance that is given does not depend on earlier regimes, so nothing is mixed.
        first = {} if self.initial_variance is None else {"first": pt.constant(1.0)}
        return super()._started(state, values, series) | first

    def inherited(self, values: Tensors, state: Tensors, predicted: Any) -> Tensors:
        origins = state["filtered"][:, None] * self.transition(values) / (predicted + TINY)
        own = super().inherited(values, state, predicted)
        # Written around the first regime's value, so that an unreachable regime keeps a valid one.
        mixed = {
            name: x[0] + (origins[1:] * (x[1:] - x[0])[:, None]).sum(axis=0)
            for name, x in own.items()
        }
        if self.initial_variance is not None:
            mixed["level_0"] = pt.switch(state["first"], own["level_0"], mixed["level_0"])
        return mixed

    def carry(self, values: Tensors, state: Tensors, prediction: Tensors, y: Any | None) -> Tensors:
        first = {"first": pt.constant(0.0)} if "first" in state else {}
        return super().carry(values, state, prediction, y) | first

    def samplers(self) -> dict[str, Any]:
        return {
            "auto": MarginalSampler,
            "tempering": MarginalSampler,
            "blocks": BlockSampler,
            "gibbs": SingleMoveSampler,
        }

    def pymc_sampler(self) -> tuple[Any, list[str]]:
        return RegimeBlocks, [PATH, *[self.chain.name] * (concentration(self) is not None)]

    def latents(self) -> dict[str, Distribution]:
        return {PATH: RegimePathDistribution(self)}

    def given_latents(self) -> JointDensity:
        return self._given_path

    @cached_property
    def _given_path(self) -> "GivenPath":
        return GivenPath(
            whole=self,
            mean=self.mean,
            variance=self.variance,
            innovations=self.innovations,
            initial_variance=self.initial_variance,
            priors=self.priors,
            use_scan=self.use_scan,
        )

    def paths(
        self,
        draws: Arrays,
        series: Arrays,
        names: Sequence[str],
        fitted: Arrays | None = None,
        rng: np.random.Generator | None = None,
    ) -> Arrays:
        results = particle_filter.filter_paths(self, draws, series, fitted or series, rng)
        return {name: results[name] for name in names}

    def draws_final_state(self, draws: Arrays, series: Arrays) -> bool:
        return PATH not in draws or draws[PATH].shape[1] != len(series["y"])

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        # The collapsed filter's state is not the model's, so a whole path of regimes gives it.
        if self.draws_final_state(draws, series):
            paths = particle_filter.sampled_paths(self, draws, series, fitted, copies, rng)
        else:
            paths = draws[PATH].repeat(copies, axis=0)
        given, early = series | {PATH: paths}, fitted | {PATH: paths[:, : len(fitted["y"])]}
        state = self._given_path.final_state(repeated(draws, copies), given, early, 1, rng)
        ones = np.ones(self.regimes)
        spread = {k: x[:, None] * ones for k, x in state.items() if k.startswith("level_")}
        first = {} if self.initial_variance is None else {"first": np.zeros(len(paths))}
        return state | spread | first | {"filtered": np.eye(self.regimes)[paths[:, -1]]}

    def likelihood_estimates(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator
    ) -> np.ndarray:
        return merging_filter.estimates(self, draws, series, merging_filter.TOLERANCES[-3], rng)[0]

    def loglik_error(self, draws: Arrays, series: Arrays) -> float:
        return particle_filter.loglik_error(self, draws, series)

    def regime_probabilities(self, draws: Arrays, series: Arrays, kind: str) -> Arrays:
        if kind != "smoothed":
            return {self.chain.dim: self.paths(draws, series, [kind])[kind]}
        if PATH not in draws:
            return super().regime_probabilities(draws, series, kind)
        return {self.chain.dim: (draws[PATH][..., None] == np.arange(self.regimes)).astype(float)}

    def regime_paths(
        self, draws: Arrays, series: Arrays, rng: np.random.Generator | None
    ) -> Arrays:
        if rng is None or PATH not in draws:
            return super().regime_paths(draws, series, rng)
        return {self.chain.dim: draws[PATH].astype(np.int64)}


def _indicators(path: TensorVariable, regimes: int) -> TensorVariable:
    return pt.eq(path[..., None], np.arange(regimes)).astype("float64")


@dataclass(frozen=True, kw_only=True)
class GivenPath(ConditionalVariance):
    """The same model with the regimes as a known series."""

    whole: PathDependentGarch

    def parameters(self) -> Sequence[Parameter]:
        return self.whole.parameters()

    @property
    def space(self) -> ParameterSpace:
        return self.whole.space

    def columns(self) -> dict[str, tuple[int, ...]]:
        return self.whole.columns() | {PATH: ()}

    def intercept(self, values: Tensors, row: Tensors) -> TensorVariable:
        return (_indicators(row[PATH], self.whole.regimes) * values["omega"]).sum(axis=-1)

    def latent_log_prior(self, values: Tensors, series: Tensors) -> TensorVariable:
        chain = self.whole.chain

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            here = _indicators(row[PATH], chain.size)
            onward = (here[:, None] * pt.log(values[chain.name] + TINY)).sum(axis=0)
            return {"log_chances": onward}, {"term": (here * state["log_chances"]).sum()}

        first = {"log_chances": pt.log(chain.stationary(values))}
        _, paths = run_recursion(
            self, step, {PATH: series[PATH]}, first, {chain.name: values[chain.name]}
        )
        return paths["term"].sum()


@dataclass(frozen=True)
class RegimePathDistribution(PathDistribution):
    """The regimes of all periods."""

    family: PathDependentGarch

    @property
    def dtype(self) -> str:
        return "int8"

    def shape(self, *inputs: TensorVariable) -> Sequence[Any]:
        return (self.split(inputs)[1]["y"].shape[0],)

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        values = self.family.space.known(self.family.space.shaped(self.split(inputs)[2]))
        density = self.family._given_path.latent_log_prior(values, {PATH: value})
        return pt.switch(pt.all((value >= 0) & (value < self.family.regimes)), density, -np.inf)

    def support_point(self, *inputs: TensorVariable) -> TensorVariable:
        return pt.zeros(self.shape(*inputs), dtype=self.dtype)

    def draw(self, rng: np.random.Generator, size: Any, *inputs: np.ndarray) -> np.ndarray:
        chain, length = self.family.chain, len(self.split(inputs)[1]["y"])
        matrix = np.array(chain.matrix(self.family.space.fixed | self.split(inputs)[2]))[None]
        stationary = chain.properties(matrix)["stationary_probability"]
        # With nothing observed, the filter stays at the stationary distribution.
        return decoding.sample_backward(
            np.tile(stationary, (1, length, 1)), matrix, rng.random((1, length))
        )[0]
