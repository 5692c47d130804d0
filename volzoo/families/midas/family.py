"""GARCH-MIDAS (Engle, Ghysels and Sohn, 2013): the variance is a quick part g times a slow part τ.

gₜ = 1 - α - γ/2 - β + (α + γ [eₜ₋₁ < 0]) e²ₜ₋₁ / τₜ₋₁ + β gₜ₋₁
log τ = m + θ Σₖ wₖ X(period - k), with wₖ ∝ (1 - k / (K + 1))^(w₂ - 1), summed over the series X
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from volzoo.base.errors import InputError
from volzoo.core.agreement import other_series
from volzoo.core.family import (
    Arrays,
)
from volzoo.core.future import Future, warn_of_other_series
from volzoo.core.hints import Layout, SearchHints
from volzoo.families.midas.drivers import dates_of, known_lags, later_lags, model_drivers, next_days
from volzoo.families.shared.conditional_variance import OneVariance
from volzoo.parameters import REAL, Known, Parameter, between, lags
from volzoo.recursions import Tensors


@dataclass(frozen=True, kw_only=True)
class GarchMidas(OneVariance):
    """A row of `x` has each driver's lags in turn. That of `next_x` has the next day's."""

    drivers: tuple[str, ...]
    lags: tuple[int, ...]

    @property
    def _firsts(self) -> list[int]:
        return list(accumulate(self.lags[:-1], initial=0))

    def log_long_run(self, values: Tensors, row: Tensors) -> TensorVariable:
        """Return log τ, for one row or for all."""
        count, weights = len(self.lags), []
        for size, theta, w2 in zip(
            self.lags, lags(values["theta"], count), lags(values["w2"], count), strict=True
        ):
            shape = pt.exp((w2 - 1) * np.log(1 - np.arange(size) / size))
            weights.append(shape * (theta / shape.sum()))
        return values["m"] + (row["x"] * pt.concatenate(weights)).sum(axis=-1)

    def parameters(self) -> Sequence[Parameter]:
        dims, normal = {"driver": len(self.lags)} if self.lags[1:] else {}, pm.Normal.dist(0, 1)

        def of_drivers(known: Known, statistic: str) -> Any:
            return known[f"x_{statistic}"][np.array(self._firsts) if dims else 0]

        def neutral(known: Known) -> Any:
            return 2 * pt.log(known["y_sd"]) - (known["theta"] * of_drivers(known, "mean")).sum()

        slow = [
            Parameter("m", REAL, normal, stage=1, centre=neutral, spread=0.3),
            Parameter(
                "theta", REAL, normal, dims=dims, spread=0.4, unit=lambda x: 1 / of_drivers(x, "sd")
            ),
            Parameter(
                "w2",
                between(1.0, None, closed=True),
                pm.LogNormal.dist(1, 1),
                "at least 1",
                3.0,
                dims,
                centre=lambda known: 1.0,
                ceiling=300.0,
            ),
        ]
        quick = self.variance.coefficients(self.innovations, {})
        return [*self.mean.parameters({}), *quick, *slow, *self.innovations.parameters()]

    def columns(self) -> dict[str, tuple[int, ...]]:
        return super().columns() | dict.fromkeys(("x", "next_x"), (sum(self.lags),))

    @property
    def layout(self) -> Layout:
        return replace(
            super().layout,
            title="GARCHMIDAS",
            coords={"driver": self.drivers} if self.lags[1:] else {},
            variance_components=("long_run", "short_run"),
        )

    @property
    def search(self) -> SearchHints:
        return replace(super().search, tries=6)

    def intercept(self, values: Tensors, row: Tensors) -> TensorVariable:
        return 1 - self.variance.persistence(values, self.innovations)

    def _started(self, state: Tensors, values: Tensors, series: Tensors) -> Tensors:
        state = super()._started(state, values, series)
        if not isinstance(self.initial_variance, float):
            return state
        first = self.initial_variance * pt.exp(-self.log_long_run(values, {"x": series["x"][0]}))
        return self.variance.started_at(state, first, self.intercept(values, {}), values)

    def shocks_of(self, values: Tensors, series: Tensors) -> TensorVariable:
        return super().shocks_of(values, series) * pt.exp(-self.log_long_run(values, series) / 2)

    def predict(self, values: Tensors, state: Tensors, row: Tensors) -> Tensors:
        quick, root = (
            super().predict(values, state, row),
            pt.exp(self.log_long_run(values, row) / 2),
        )
        parts = {
            "level": quick["level"],
            "short_run": quick["level"],
            "long_run": root**2,
            "root": root,
        }
        return parts | self.prediction(values, quick["location"], quick["scale"] * root)

    def shock_in(self, state: Tensors, prediction: Tensors, residual: Any) -> Any:
        return super().shock_in(state, prediction, residual) / prediction["root"]

    def _compare_with_the_fit(self, given: Any, data: xr.Dataset, days: Any) -> None:
        counts = dict(zip(self.drivers, self.lags, strict=True))
        again = known_lags(model_drivers(given, list(self.drivers)), counts, days)
        if doubt := other_series(data["x"].values, again):
            warn_of_other_series("future['x']", doubt)

    def future_series(self, data: xr.Dataset, future: Future) -> Arrays:
        """Hold τ at its value for the day after the last observation."""
        given, table = future.as_given("x"), data["next_x"].values[-1:]
        if future.observed and (given is None or future.known_time is None):
            raise InputError(
                'With new_data, label it by dates and give future={"x": x}, brought up to date.'
            )
        if given is not None:
            days = dates_of("y", future.known_time)
            self._compare_with_the_fit(given, data, days[: data.sizes["time"]])
            days = next_days(days)[len(days) - future.observed - 1 :]
            found = later_lags(given, list(self.drivers), self.lags, days)
            last = np.where(np.isnan(found[-1]), np.vstack([table, found])[-2], found[-1])
            table = np.vstack([found[:-1], last])
        rows = table[np.minimum(np.arange(future.periods + 1), len(table) - 1)]
        later = {"y": np.zeros(future.periods)}
        if self.mean.regressors:
            later["exog"] = future.continuing("exog", data["exog"])
        return later | {"x": rows[:-1], "next_x": rows[1:]}

    def properties(self, draws: Arrays, statistics: Arrays) -> Arrays:
        short_run = super().properties(draws, statistics)
        return {name: short_run[name] for name in ("persistence", "half_life")}
