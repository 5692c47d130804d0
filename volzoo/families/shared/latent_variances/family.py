"""What the families with latent log-variances share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import ndimage, special

from volzoo.base.errors import InputError
from volzoo.core.abilities import Deletion, SmoothTransitions
from volzoo.core.family import (
    Arrays,
    Family,
    JointDensity,
    draw_count,
    repeated,
)
from volzoo.core.graphs import run_recursion
from volzoo.core.hints import Layout
from volzoo.equations.mean import MeanEquation
from volzoo.families.shared.latent_variances import marginalise, simulation
from volzoo.families.shared.latent_variances.given_variances import (
    GivenVariances,
    LogVarianceDistribution,
)
from volzoo.families.shared.latent_variances.guided_nuts import GuidedNuts
from volzoo.families.shared.latent_variances.processes import Process, SmoothTransition
from volzoo.families.shared.latent_variances.state_by_state import StateByState
from volzoo.innovations import Normal
from volzoo.parameters.random_variable import Distribution
from volzoo.recursions import Tensors

type Choice = Callable[[TensorVariable, TensorVariable, Tensors], TensorVariable]

_SMOOTHING_PERIODS, _LEAST_SWING = 8, 0.25
_MANY_ZEROS, _BARELY, _ASTRAY, _TRIAL_PERIODS = 0.05, 0.02, 25.0, 500


def rough_log_variance(residuals: np.ndarray) -> np.ndarray:
    """Return the logarithm of a local mean of squares, for each column."""
    squares = residuals**2
    typical = np.nanmean(squares, axis=0)
    typical = np.where(typical > 0, typical, 1.0)
    filled = np.where(np.isnan(squares), typical, squares)
    return np.log(ndimage.gaussian_filter1d(filled, _SMOOTHING_PERIODS, axis=0) + typical / 100)


@dataclass(frozen=True, kw_only=True)
class LatentVariances(Family, Deletion, SmoothTransitions):
    """Given this period's log-variances, `logs`, y is independent of the past.

    A process's *state* is the mean and the standard deviation of its next value, and its lags.
    """

    likelihood_draws: ClassVar[int | None] = 500

    mean: MeanEquation
    process: Process

    def processes(self) -> Sequence[Process]:
        return [self.process]

    @abstractmethod
    def rough_paths(self, series: Mapping[str, np.ndarray]) -> Arrays:
        """Return a quick estimate of each process's path."""

    @abstractmethod
    def density(self, values: Tensors, row: Tensors, logs: Tensors) -> TensorVariable:
        """Return log p(yₜ | logs)."""

    @abstractmethod
    def emit(self, values: Tensors, row: Tensors, logs: Tensors) -> Tensors:
        """Return `y` and its moments, from the shock in `row`."""

    @abstractmethod
    def shock(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Draw that shock for `size` = (draws, periods)."""

    def shock_given_paths(self, draws: Arrays, series: Arrays, rng: np.random.Generator) -> Any:
        """Draw it given the whole of the paths in `series`."""
        return self.shock(self.space.per_period(draws), (1, len(series["y"])), rng)

    @abstractmethod
    def moments_at(self, draws: Arrays, series: Arrays, variances: Arrays) -> Arrays:
        """Return y's moments, given each process's expected variances by draw and time."""

    def next_moments(
        self, process: Process, values: Tensors, history: Any, row: Tensors
    ) -> tuple[Any, Any]:
        """Return the next log-variance's mean and sd, given the lags and this period's data."""
        own = process.own(values)
        return process.mean(own, history), own["sigma"]

    def grid_scales(self, values: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return by draw a step that resolves `next_moments`, and the largest sd that it gives."""
        sd = self.process.own(values)["sigma"]
        return self.process.grid_step * sd, sd

    def _state(self, process: Process, mean: Any, sd: Any, history: Any) -> Tensors:
        zeros = np.zeros(process.shape)
        lags = history + np.zeros((process.memory, *process.shape))
        return {"mean": mean + zeros, "sd": sd + zeros, "history": lags}

    def opening(self, process: Process, values: Tensors, *, like_data: bool = True) -> Tensors:
        mean, sd = (process.first if like_data else process.resting)(process.own(values))
        return self._state(process, mean, pt.as_tensor(sd), mean)

    def state_after(self, process: Process, values: Tensors, history: Any, row: Tensors) -> Tensors:
        return self._state(process, *self.next_moments(process, values, history, row), history)

    def moved(
        self, process: Process, values: Tensors, state: Tensors, log: Any, row: Tensors
    ) -> Tensors:
        history = pt.concatenate([log[None], state["history"]])[:-1]
        return self.state_after(process, values, history, row)

    def walk(self, process: Process, values: Tensors, series: Tensors, choose: Choice) -> Tensors:
        """Follow a process, whose value is ``choose(mean, sd, row)`` in each period.

        Returns the `path`, its `sd`, its standardised `shock` and their log `density`.
        """

        def step(row: Tensors, state: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            log, sd = choose(state["mean"], state["sd"], row), state["sd"]
            shock = (log - state["mean"]) * (1 / sd)
            density = Normal().log_density(shock, {}) - pt.log(sd)
            outputs = {"path": log, "sd": sd, "shock": shock, "density": density}
            return self.moved(process, values, state, log, row), outputs

        return run_recursion(self, step, series, self.opening(process, values), values)[1]

    def along(self, process: Process, values: Tensors, series: Tensors) -> Tensors:
        """Return what `walk` does, for the path that `series` holds."""
        return self.walk(process, values, series, lambda mean, sd, row: row[process.path])

    def densities(self, values: Tensors, series: Tensors) -> TensorVariable:
        """Return log p(yₜ | logs) for each period, given the paths in `series`."""

        def step(row: Tensors, _: Tensors, values: Tensors) -> tuple[Tensors, Tensors]:
            return {}, {"density": self.density(values, row, row)}

        return run_recursion(self, step, series, {}, values)[1]["density"]

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        raise InputError(
            "This model's likelihood comes from a filter that has no gradient, so it cannot be "
            "maximised.",
            "Use sample.",
        )

    def samplers(self) -> dict[str, Any]:
        return {"auto": GuidedNuts, "nuts": GuidedNuts, "gibbs": StateByState}

    def latents(self) -> dict[str, Distribution]:
        return {
            process.path: LogVarianceDistribution(self, process) for process in self.processes()
        }

    def given_latents(self) -> JointDensity:
        return self._given

    @cached_property
    def _given(self) -> GivenVariances:
        return GivenVariances(whole=self, priors=self.priors, use_scan=self.use_scan)

    def _statistic_owners(self) -> dict[str, Process]:
        return {x.prefix + name: x for x in self.processes() for name in ("anchor", "swing")}

    def _statistic_shapes(self) -> dict[str, tuple[int, ...]]:
        return super()._statistic_shapes() | {
            k: x.shape for k, x in self._statistic_owners().items()
        }

    @property
    def layout(self) -> Layout:
        layout, orders = super().layout, self.orders_and_delays()
        owners = {x.path: x for x in self.processes()} | {"transition": self.process}
        return replace(
            layout,
            coords={"term": range(orders["order"].stop)} if orders else {},
            path_dims={**layout.path_dims, **{k: tuple(x.dims) for k, x in owners.items()}},
            statistic_dims={k: tuple(x.dims) for k, x in self._statistic_owners().items()},
        )

    @property
    def lacks(self) -> set[type]:
        return super().lacks | (set() if self.orders_and_delays() else {SmoothTransitions})

    def statistics(self, series: Mapping[str, np.ndarray]) -> Arrays:
        statistics = super().statistics({name: series[name] for name in self.columns()})
        for process, path in zip(self.processes(), self.rough_paths(series).values(), strict=True):
            statistics[f"{process.prefix}anchor"] = np.asarray(path.mean(axis=0))
            statistics[f"{process.prefix}swing"] = np.asarray(
                np.maximum(path.std(axis=0), _LEAST_SWING)
            )
        return statistics

    def filtered(
        self, draws: Arrays, series: Arrays, fitted: Arrays | None, rng: Any = None, **options: Any
    ) -> marginalise.Filtered:
        """Integrate the log-variances out. The options are those of `marginalise.run`."""
        return marginalise.run(self, draws, series, fitted, rng, **options)

    def paths(
        self,
        draws: Arrays,
        series: Arrays,
        names: Sequence[str],
        fitted: Arrays | None = None,
        rng: np.random.Generator | None = None,
    ) -> Arrays:
        if list(names) == ["transition"]:
            return {"transition": self._transition(draws)}
        filtered = self.filtered(draws, series, fitted, rng)
        results = {"loglik": filtered.loglik}
        if list(names) != ["loglik"]:
            results |= self.moments_at(draws, series, filtered.variances)
        return {name: results[name] for name in names}

    def loglik_error(self, draws: Arrays, series: Arrays) -> float:
        return marginalise.loglik_error(self, draws, series)

    def deletion_effects(self, draws: Arrays, series: Arrays) -> np.ndarray:
        paths = {x.path: self.stored(draws, x.path) for x in self.processes()}
        return self._given.deletion_effects(draws, series | paths, self.statistics(series))

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        state = simulation.opening(self, draws, series, like_data) if state is None else state
        return simulation.generate(self, draws, series, state, rng)

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        ends = self.filtered(draws, series, fitted, rng, copies=copies).ends
        return simulation.after(self, repeated(draws, copies), series, ends)

    def stored(self, draws: Arrays, path: str) -> np.ndarray:
        if path not in draws:
            raise InputError(
                f"This needs the draws of {path}.", "Use sample, with keep_paths=True."
            )
        return draws[path]

    def _transitions(self) -> list[SmoothTransition]:
        return [self.process] if isinstance(self.process, SmoothTransition) else []

    def _transition(self, draws: Arrays) -> np.ndarray:
        """Return the second regime's weight. Lags before the first period repeat that period."""
        (process,), values = self._transitions(), self.space.per_period(draws)
        path = self.stored(draws, process.path)
        periods = np.arange(path.shape[1]).reshape(-1, *[1] * len(process.shape))
        lagged = np.maximum(periods - values.get("delay", process.delay), 0).astype(int)
        driver = np.take_along_axis(path, np.broadcast_to(lagged, path.shape), axis=1)
        return special.expit(values["gamma"] * (driver - values["threshold"]))

    def orders_and_delays(self) -> dict[str, range]:
        for process in self._transitions():
            return {"order": range(process.order, process.order + 1), "delay": process.delays}
        return {}

    def cautions(self, draws: Arrays, series: Arrays) -> list[str]:
        messages, zeros = [], (series["y"] == 0).mean(axis=0).max()
        if zeros > _MANY_ZEROS:
            messages.append(
                f"{zeros:.0%} of the returns are exactly zero. The model reads each as a day of "
                "very low variance, which distorts the posterior. Drop days without trading."
            )
        if self._transitions() and self.process.path in draws:
            second = (self._transition(draws) > 0.5).mean(axis=(0, 1))
            messages += [
                f"The log-variance hardly ever reaches the {regime} regime, so theta2, gamma and "
                "threshold only repeat their priors. An AR(1) log-variance will do."
                for regime, share in (("first", 1 - second), ("second", second))
                if share.min() < _BARELY
            ]
        return messages

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        count = draw_count(draws)
        fixed = {k: np.broadcast_to(x, (count, *x.shape)) for k, x in self.space.fixed.items()}
        return {
            process.prefix + name: values
            for process in self.processes()
            for name, values in process.properties(process.own(fixed | draws)).items()
        }

    def property_dims(self, name: str) -> tuple[str, ...]:
        return tuple(next(x for x in reversed(self.processes()) if name.startswith(x.prefix)).dims)

    def explosive(self, draws: Arrays, series: Arrays) -> np.ndarray:
        if not self._transitions():
            return super().explosive(draws, series)
        # One regime may have explosive roots in a stable model, so each draw is tried out instead.
        trial = {name: np.resize(x, (_TRIAL_PERIODS, *x.shape[1:])) for name, x in series.items()}
        path = self.simulate(draws, trial, np.random.default_rng(0), like_data=True)["log_variance"]
        near = np.abs(path - self.statistics(trial)["anchor"]) < _ASTRAY
        return ~near.reshape(len(path), -1).all(axis=1)
