"""The GARCH family's answers to the family interface."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.families.family import Arrays, Family, Lift, Predictive
from volzoo.families.filtered import FilteredFamily
from volzoo.families.garch.equation import VarianceEquation, next_order_down
from volzoo.families.garch.expectations import expected_variances, infinite_variance
from volzoo.families.garch.mean import MeanEquation
from volzoo.families.garch.properties import implied_properties
from volzoo.parameters import Parameter
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class GarchFamily(FilteredFamily):
    """yₜ = meanₜ + √hₜ zₜ, where the past determines both meanₜ and hₜ."""

    mean: MeanEquation
    variance: VarianceEquation
    variance_regressors: int = 0
    initial_variance: float | None = None

    @property
    def batch(self) -> dict[str, int]:
        """The axes over which the equations run side by side."""
        return {}

    def parameters(self) -> Sequence[Parameter]:
        count = self.variance_regressors
        return [
            *self.mean.parameters(self.batch),
            self.variance.intercept(self.innovations, self.batch),
            *self.variance.coefficients(self.innovations, self.batch),
            *([self.variance.regression(count)] if count else []),
            *self.innovations.parameters(),
        ]

    def columns(self) -> dict[str, tuple[int, ...]]:
        counts = {"exog": self.mean.regressors, "variance_exog": self.variance_regressors}
        return {"y": ()} | {name: (count,) for name, count in counts.items() if count}

    def intercept(self, values: Tensors, row: Tensors) -> TensorVariable:
        """Return the part of the level that does not come from the past."""
        if not self.variance_regressors:
            return values["omega"]
        return values["omega"] + (row["variance_exog"] * values["variance_coef"]).sum(axis=-1)

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        if self.initial_variance is not None:
            first = self.intercept(values, {name: x[0] for name, x in series.items()})
            level = self.variance.level(np.float64(self.initial_variance), values)
            state = state | {"level_0": level - first}
        return state | self.mean.initial_state(values, series["y"][0])

    def initial_state(self, values: Tensors, series: Tensors) -> Tensors:
        residuals = self.mean.residuals(values, series)
        state = self.variance.presample_state(residuals, values, self.innovations)
        return self._started(state, values, series)

    def long_run_state(self, values: Tensors, series: Tensors) -> Tensors:
        intercept = self.intercept(values, {name: x[0] for name, x in series.items()})
        state = self.variance.resting_state(intercept, values, self.innovations)
        return self._started(state, values, series)

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        level = self.intercept(values, row) + state["level_0"]
        scale = self.variance.scale(level, values)
        location = self.mean.regression(values, row, scale**2) + self.mean.forecast_deviation(state)
        scale = scale * self.mean.widening(state)
        z_mean, z_variance = self.innovations.mean_and_variance(values)
        return {
            "level": level,
            "location": location,
            "scale": scale,
            "mean": location + scale * z_mean,
            "variance": scale**2 * z_variance,
        }

    def density(self, values: Tensors, prediction: Tensors, y: TensorVariable) -> TensorVariable:
        z = (y - prediction["location"]) / prediction["scale"]
        return self.innovations.log_density(z, values) - pt.log(prediction["scale"])

    def _advance(
        self, values: Tensors, state: Tensors, level: Any, residual: Any, news: Any
    ) -> Tensors:
        following = self.variance.advance(state, level, news, values)
        return following | self.mean.advance(values, state, residual)

    def update(self, values: Tensors, state: Tensors, prediction: Tensors, row: Tensors) -> Tensors:
        level, residual = prediction["level"], row["y"] - prediction["location"]
        shock = residual / self.mean.widening(state)
        news = self.variance.news(shock, level, values, self.innovations)
        return self._advance(values, state, level, residual, news)

    def skip(self, values: Tensors, state: Tensors, prediction: Tensors) -> Tensors:
        level, residual = prediction["level"], prediction["mean"] - prediction["location"]
        news = self.variance.expected_news(level, values, self.innovations)
        return self._advance(values, state, level, residual, news)

    def predictive(
        self, draws: Arrays, series: Arrays, fitted: Arrays, first: int, rng: np.random.Generator
    ) -> Predictive:
        if self.batch:
            return super().predictive(draws, series, fitted, first, rng)
        paths = self.later_paths(draws, series, ["location", "scale"], fitted, first)
        return Predictive.of_one_series(1.0, *(x[..., None] for x in paths.values()))

    def shock_columns(self) -> dict[str, tuple[int, ...]]:
        return {"shock": ()}

    def shocks(self, values: Arrays, size: tuple[int, int], rng: np.random.Generator) -> Arrays:
        return {"shock": self.innovations.random(rng, size, values)}

    def generate(self, values: Tensors, state: Tensors, row: Tensors) -> tuple[Tensors, Tensors]:
        prediction = self.predict(values, state, row)
        y = prediction["location"] + prediction["scale"] * row["shock"]
        paths = {"y": y, "mean": prediction["mean"], "variance": prediction["variance"]}
        return self.update(values, state, prediction, row | {"y": y}), paths

    def expectations(self, draws: Arrays, series: Arrays, later: Arrays, fitted: Arrays) -> Arrays:
        return expected_variances(self, draws, series, later, fitted)

    def infinite_variance(self, draws: Arrays) -> np.ndarray:
        return infinite_variance(self, draws)

    def flaws(self, draws: Arrays, series: Arrays) -> list[str | None]:
        if not self.variance.safe_limits:
            return super().flaws(draws, series)
        paths = self.paths(draws, series, ["location", "scale"])
        with np.errstate(all="ignore"):
            residuals = (series["y"] - paths["location"]) / paths["scale"]
        found = []
        for i, z in enumerate(residuals):
            values = self.space.fixed | {name: x[i] for name, x in draws.items()}
            margins = (
                self.variance.flaw(
                    {k: x[j] for k, x in values.items() if x.ndim >= len(j)}, z[:, *j]
                )
                for j in np.ndindex(z.shape[1:])
            )
            found.append(next(filter(None, margins), None))
        return found

    def safe_limits(self) -> dict[str, tuple[float, float]]:
        return self.variance.safe_limits

    def cusps(self, values: Arrays, series: Arrays) -> tuple[str, np.ndarray]:
        if self.batch or "mu" not in values or (self.space.fixed | values).get("delta", 2) > 1:
            return super().cusps(values, series)
        # A residual is zero where mu has moved by that residual over the location's slope.
        mu, step = values["mu"], 1e-3 * series["y"].std()
        draws = {k: np.stack([x, x]) for k, x in values.items()} | {"mu": mu + np.array([0, step])}
        here, moved = self.paths(draws, series, ["location"])["location"]
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = (series["y"] - here) * step / (moved - here)
        nearest = shifts[np.argsort(np.abs(shifts))[: 6 * int(np.sqrt(len(shifts)))]]
        ordered = np.unique(nearest[np.isfinite(nearest)])
        return "mu", mu + np.concatenate([ordered, (ordered[1:] + ordered[:-1]) / 2])

    def nested(self) -> list[tuple[Family, Lift]]:
        if self.batch:
            return []
        smaller: list[Any] = [({"variance": x}, lift) for x, lift in self.variance.nested()]
        if max(self.variance.p, self.variance.q) == 1:
            orders: dict[Any, Any] = {name: getattr(self.mean, name) for name in ("ar", "ma")}
            smaller += [
                ({"mean": replace(self.mean, **orders | {name: next_order_down(order)})}, dict)
                for name, order in orders.items()
                if order and sum(orders.values()) > 1
            ]
        return [(replace(self, **change), lift) for change, lift in smaller]

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        return implied_properties(self, draws, statistics)
