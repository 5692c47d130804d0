"""DCC on whole arrays: for many assets, missing days, skewed laws, copulas and vector means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.errors import InputError
from volzoo.core.family import Arrays, Predictive, repeated
from volzoo.core.graphs import symbolic_series
from volzoo.core.protocols import CostlyLikelihood, OwnData, OwnPredictions
from volzoo.families.correlation import simulation
from volzoo.families.correlation.family import CorrelationFamily
from volzoo.families.correlation.laws import ByAsset, SkewedVector
from volzoo.families.correlation.margins import Margins
from volzoo.families.correlation.two_step import TwoStep
from volzoo.families.correlation.vector_mean import lag_coefficients
from volzoo.families.correlation.whitening import Days, Whitening, weights_of
from volzoo.native.compiler import Function, compile_function
from volzoo.native.machine import compiled_once
from volzoo.parameters import Parameter
from volzoo.parameters.correlation import MOST_UNROLLED
from volzoo.recursions import Tensors

MOST_JOINTLY = 40
_NUMBERS_PER_STRETCH, _WORK_FOR_MARGINS, _MOST_SIMULATED = 1_500_000, 2e8, 4000
# A probability closer than this to one cannot be told from it.
_LEAST_TAIL = 1e-16


@dataclass(frozen=True, kw_only=True)
class PanelCorrelation(CorrelationFamily, OwnPredictions, OwnData, CostlyLikelihood):
    """The margins run side by side and Q runs in loops, so no code grows with the assets."""

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self)

    @property
    def allows_missing(self) -> bool:
        return self.gaps

    @property
    def elliptical(self) -> bool:
        return not (self.copula_margins or isinstance(self.innovations, SkewedVector))

    @property
    def wide(self) -> bool:
        return self.assets > MOST_JOINTLY

    @property
    def width(self) -> int:
        return 4 * self.assets if self.wide else super().width

    @property
    def likelihood_draws(self) -> int | None:
        return int(np.clip(1e6 // self.assets**2, 25, 200)) if self.wide else None

    @property
    def _has_a_step(self) -> bool:
        """Whether the equations of one period, as the parent has them, are the whole model."""
        return not (self.copula_margins or self.var or self.gaps or self.wide)

    def fewest_periods(self) -> int:
        return self._margins.margin.space.size + (self.var + 1) * min(self.assets, MOST_JOINTLY) + 1

    def samplers(self) -> dict[str, Any]:
        return dict.fromkeys(("auto", "two_step"), TwoStep) if self.wide else super().samplers()

    @property
    def margin_law(self) -> Any:
        return (
            ByAsset(self.copula_margins, self.assets) if self.copula_margins else self.innovations
        )

    def parameters(self) -> Sequence[Parameter]:
        own = self.margin_law.parameters() if self.copula_margins else ()
        lags = [lag_coefficients(self.assets, self.var)] if self.var else []
        return [*lags, *own, *super().parameters()]

    def starts(self, series: Arrays, statistics: Arrays) -> list[Arrays]:
        z = np.nan_to_num((series["y"] - statistics["y_mean"]) / statistics["y_sd"])
        scales = np.sqrt((moments := z.T @ z + np.eye(self.assets)).diagonal())
        declared = self.space.values_at(self.space.start, *statistics.values())
        values = dict(zip(self.space.values, declared, strict=True))
        return [values | {"correlation": moments / np.outer(scales, scales)}]

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        if not self._has_a_step:
            raise InputError(
                "This needs a DCC of at most 40 assets without margins=, var= or missing values."
            )
        return super().predict(values, state, row)

    def score_density(self, values: Tensors, scores: Any, y: TensorVariable) -> TensorVariable:
        """Return the log density of each period's scores, of which y shows the missing."""
        seen = 1.0 - pt.isnan(y).astype("float64")
        weights = pt.stack([pt.as_tensor(x).astype("float64") for x in weights_of(values, pt)])
        z, log_volume = Whitening()(scores, values["correlation"], weights, seen)
        if self.gaps:
            return self.innovations.log_partial(z, seen.sum(axis=1), values) - log_volume
        return self.innovations.log_vector(z, values) - log_volume

    def log_likelihood(self, values: Tensors, series: Tensors) -> TensorVariable:
        if self._has_a_step and (self.assets <= MOST_UNROLLED or self.use_scan):
            return super().log_likelihood(values, series)
        scores, own = self._margins.graphs(values, series)
        return own.sum(axis=1) + self.score_density(values, scores, series["y"])

    def _each(self, draws: Arrays, series: Arrays, fitted: Arrays) -> Iterator[tuple[Any, ...]]:
        """Yield for each draw its values, its margins' paths and its `Days`."""
        paths = self._margins.paths(draws, series, fitted, ["score", "location", "scale"])
        seen = np.broadcast_to(~np.isnan(series["y"]), paths["score"].shape)
        for i, scores in enumerate(paths["score"]):
            values = self.space.fixed | {name: x[i] for name, x in draws.items()}
            days = Days(scores, values["correlation"], weights_of(values), seen[i])
            yield values, {name: x[i] for name, x in paths.items()}, days

    def _stretches(self, each: Any, name: str, first: int) -> Iterator[np.ndarray]:
        length = max(_NUMBERS_PER_STRETCH // (len(each := list(each)) * self.assets**2), 1)
        sources = zip(*(days.correlations(first, length) for *_, days in each), strict=True)
        scales = np.array([paths["scale"][first:] for _, paths, _ in each])[..., None]
        for k, matrices in enumerate(map(np.array, sources)):
            own = scales[:, k * length : (k + 1) * length]
            yield matrices * own * own.mT if name == "covariance" else matrices

    def matrices(
        self, draws: Arrays, series: Arrays, name: str, first: int
    ) -> Iterator[np.ndarray]:
        return self._stretches(self._each(draws, series, series), name, first)

    def later_paths(
        self, draws: Arrays, series: Arrays, names: Sequence[str], fitted: Arrays | None, first: int
    ) -> Arrays:
        fitted, found = fitted or series, {}
        if own := [name for name in names if name not in ("correlation", "covariance")]:
            paths = self._margins.paths(draws, series, fitted, own + ["score"] * ("loglik" in own))
            if "loglik" in own:
                given = *self.space.ordered(draws), paths["score"], series["y"]
                paths["loglik"] = paths["loglik"].sum(axis=2) + _score_density(self)(*given)[0]
            found = {name: x[:, first:] for name, x in paths.items()}
        for name in set(names) - set(own):
            stretches = self._stretches(self._each(draws, series, fitted), name, first)
            found[name] = np.concatenate(list(stretches), axis=1)
        return {name: found[name] for name in names}

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        paths = self.later_paths(draws, series, ["mean", "covariance"], fitted, first)
        mean, covariance = (x[:, :, None] for x in paths.values())
        return Predictive(np.ones(mean.shape[:3]), mean, covariance)

    def portfolio(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, holdings: np.ndarray
    ) -> Predictive:
        each = list(self._each(draws, series, fitted))
        variances = [x @ holdings @ holdings for x in self._stretches(each, "covariance", first)]
        means = np.array([paths["location"][first:] @ holdings for _, paths, _ in each])
        return Predictive.of_one_series(
            1.0, means[..., None], np.hstack(variances)[..., None] ** 0.5
        )

    def _residuals(self, scores: np.ndarray, values: Arrays) -> np.ndarray:
        """Return the standardised residuals that have these scores."""
        if not self.copula_margins:
            return scores
        shape = {p.name: values[p.name][..., None] for p in self.innovations.parameters()}
        below = self.innovations.distribution(scores, shape).clip(1e-300, 1 - _LEAST_TAIL)
        return self.margin_law.inverse_distribution(below, values)

    def one_step_draws(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, count: int, rng: Any
    ) -> Iterator[np.ndarray]:
        for values, paths, days in self._each(draws, series, fitted):
            scores = [
                self.innovations.random_vectors(rng, (len(x), count), values)
                @ np.linalg.cholesky(x).mT
                for x in days.correlations(first)
            ]
            location, scale = (paths[name][first:, None] for name in ("location", "scale"))
            yield location + scale * self._residuals(np.concatenate(scores), values)

    def margins(self, draws: Arrays, series: Arrays) -> np.ndarray:
        if self.elliptical or self.copula_margins:
            paths = self._margins.paths(draws, series, series, ["location", "scale"])
            values, z = (
                self.space.per_period(draws),
                (series["y"] - paths["location"]) / paths["scale"],
            )
            shape = {k: np.atleast_3d(x) for k, x in values.items() if x.ndim < 4}
            return self.margin_law.distribution(z, shape)
        # A skewed vector's margins have no closed form. Every day shares one draw's shocks.
        rng, found, work = np.random.default_rng(0), [], series["y"].size * self.assets
        count = int(
            np.clip(
                _WORK_FOR_MARGINS // (work * len(draws["skew"]) if "skew" in draws else work),
                64,
                _MOST_SIMULATED,
            )
        )
        for values, _, days in self._each(draws, series, series):
            shocks, below = self.innovations.random_vectors(rng, (count,), values), []
            for stretch, x in zip(days.stretches(0, 16), days.correlations(0, 16), strict=True):
                below.append(
                    (np.linalg.cholesky(x) @ shocks.T < days.x[stretch, :, None]).mean(axis=2)
                )
            found.append(np.concatenate(below))
        return np.clip(found, 0.5 / _MOST_SIMULATED, 1 - 0.5 / _MOST_SIMULATED)

    def _state(self, own: Arrays, q: Any, before: np.ndarray) -> Arrays:
        """Join the margins' states, Q and the last rows of y."""
        state = {name: self._margins.by_asset(x) for name, x in own.items()}
        count, lags = len(state["level_0"]), before[len(before) - self.var :]
        state["q"] = np.broadcast_to(q, (count, self.assets, self.assets))
        return state | ({"lags": np.broadcast_to(lags, (count, *lags.shape))} if self.var else {})

    def final_state(
        self, draws: Arrays, series: Arrays, fitted: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        margins = self._margins
        late, early = (margins.series(draws, x, fitted)[0] for x in (series, fitted))
        own = margins.margin.final_state(margins.rows(draws), late, early, 1, rng)
        q = [days.whole(days.before(len(days.x))) for *_, days in self._each(draws, series, fitted)]
        return repeated(self._state(own, q, series["y"]), copies)

    def _emitted(self, draws: Arrays, series: Arrays, state: Arrays, scores: np.ndarray) -> Arrays:
        """Run the margins on from a state. `draws` need not hold the correlation."""
        margins, values = self._margins, self.space.per_period(draws)
        own = {k: x.reshape(-1, *x.shape[2:]) for k, x in state.items() if k not in ("q", "lags")}
        shocks = {"shock": margins.apart(self._residuals(scores, values), len(scores))}
        rows = {
            k: np.resize(x, (len(shocks["shock"]), *x.shape[1:]))
            for k, x in margins.rows(draws).items()
        }
        later = series | {"y": np.zeros(len(series["y"]))}
        paths = margins.margin.driven(rows, later, own, shocks)
        paths = {name: margins.together(x).copy() for name, x in paths.items()}
        lags, matrices = (
            list(state["lags"].swapaxes(0, 1)) if self.var else [],
            margins.lag_matrices(values),
        )
        for t in range(scores.shape[1] if self.var else 0):
            pairs = zip(matrices, reversed(lags), strict=False)
            lagged = sum((x[:, 0] @ y[..., None])[..., 0] for x, y in pairs)
            paths["y"][:, t] += lagged
            paths["mean"][:, t] += lagged
            lags.append(paths["y"][:, t])
        return paths

    def branches(
        self, draws: Arrays, series: Arrays, state: Arrays, copies: int, rng: np.random.Generator
    ) -> Arrays:
        parts, size = [], (copies, len(series["y"]))
        for i, q in enumerate(state["q"]):
            one = {name: x[i : i + 1] for name, x in draws.items()}
            values = self.space.fixed | {name: x[0] for name, x in one.items()}
            scores = simulation.without_matrices(self.innovations, values, q, size, rng)
            own = repeated({k: x[i : i + 1] for k, x in state.items() if k != "q"}, copies)
            parts.append(self._emitted(one, series, own, scores))
        return {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}

    def simulate(
        self,
        draws: Arrays,
        series: Arrays,
        rng: np.random.Generator,
        *,
        like_data: bool = True,
        state: Arrays | None = None,
    ) -> Arrays:
        margins, values = self._margins, self.space.per_period(draws)
        if state is None:
            own = margins.series(draws, series, series)[0]
            own = margins.margin.first_state(margins.rows(draws), own, like_data)
            before = series["y"].mean(axis=0)[None].repeat(self.var, axis=0)
            state = self._state(own, values["correlation"][:, 0], before)
        if self.wide:
            return self.branches(draws, series, state, 1, rng)
        drawn = simulation.with_matrices(
            self.innovations, values, state["q"], len(series["y"]), rng
        )
        paths = self._emitted(draws, series, state, drawn.pop("score"))
        scales = np.sqrt(paths["variance"])[..., None]
        return paths | drawn | {"covariance": drawn["correlation"] * scales * scales.mT}

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        margins = self._margins
        if self.variance.linear_in != "variance" or isinstance(self.innovations, SkewedVector):
            return {}
        late, early = (margins.series(draws, x, fitted)[0] for x in (series, fitted))
        ahead = later | {"y": np.zeros(len(later["y"]))}
        found = margins.margin.expectations(margins.rows(draws), late, ahead, early)
        return {name: margins.together(x) for name, x in found.items()}

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        margins = self._margins
        return margins.by_asset(margins.margin.infinite_variance(margins.rows(draws)))

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        margins = self._margins
        units = {k: np.ones(x.type.shape) for k, x in margins.margin.space.statistics.items()}
        found = margins.margin.properties(margins.rows(draws), units)
        own = {name: margins.by_asset(x) for name, x in found.items() if name != "kurtosis"}
        return self._with_dynamics(own, draws)

    def approximation(self, purpose: str) -> str | None:
        if purpose == "covariance" and self.copula_margins:
            return "the copula's correlation, which is a little further from zero than the returns'"
        return None


@compiled_once
def _score_density(family: PanelCorrelation) -> Function:
    space, y = family.space, symbolic_series(family)["y"]
    density = family.score_density(space.known(space.values), scores := y.type(), y)
    return compile_function([*space.values.values(), scores, y], [density])
