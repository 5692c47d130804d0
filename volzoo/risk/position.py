"""The risk of one position under one fit: the figures that a report opens with."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import volzoo as vz
from volzoo.base.calendar import periods_a_year
from volzoo.base.errors import InputError, listed, warn
from volzoo.base.messages import message_of
from volzoo.base.subject import Subject
from volzoo.core.fit import Fit, fit_of
from volzoo.core.future import Future, NoFutureError
from volzoo.forecasting.record import record_of
from volzoo.forecasting.weights import held_over
from volzoo.risk.question import FEWEST_PATHS, Question

MEASURES = {"Value at risk": vz.value_at_risk, "Expected shortfall": vz.expected_shortfall}
RANGE = 0.9
# The figures are made again at so many draws of the parameters, each with this many starts of paths.
_DRAWS, _PATHS = 20, 250


@dataclass(frozen=True)
class Position:
    result: Any
    question: Question

    @cached_property
    def fit(self) -> Fit:
        return fit_of(self.result)

    @property
    def subject(self) -> Subject:
        own = self.fit.specification.subject
        return own._replace(unit=own.unit or self.question.unit or "")

    @property
    def time(self) -> pd.Index:
        return self.fit.specification.coords["time"]

    @property
    def assets(self) -> list[Any]:
        return list(self.fit.specification.coords.get("asset", []))

    @property
    def holdings(self) -> np.ndarray:
        return np.atleast_1d(1.0 if self.question.weights is None else self.question.weights)

    @property
    def returns(self) -> pd.Series:
        """The position's own returns."""
        y = self.fit.specification.series["y"]
        return pd.Series(held_over(y, self.holdings, 1)[:, 0], self.time)

    @property
    def closed(self) -> list[Any]:
        """The holdings whose next return will span a gap."""
        if not self.fit.family.data_rules.spans_gaps:
            return []
        is_closed = np.isnan(self.fit.specification.series["y"][-1]) & (self.holdings != 0)
        return [asset for asset, flag in zip(self.assets, is_closed, strict=True) if flag]

    @cached_property
    def paths(self) -> xr.Dataset:
        return self._forecast(self.result, max(len(self.fit), FEWEST_PATHS), self.question.seed)

    def _forecast(self, result: Any, paths: int, seed: Any) -> xr.Dataset:
        horizon, drift = self.question.horizon, self.question.drift
        return vz.forecast(
            result, horizon, paths=paths, future=self._future, drift=drift, random_seed=seed
        )

    @cached_property
    def _future(self) -> Mapping[str, Any] | None:
        """The regressors that this model takes. Others may be for models that were not chosen."""
        specification, given = self.fit.specification, self.question.future
        if given is None:
            return None
        coming = Future(given, self.time, None, 0, self.question.horizon)
        with warnings.catch_warnings(action="ignore"):  # The forecast gives them again.
            specification.family.future_series(specification.data, coming)
        if unused := coming.unused:
            warn(
                f"It does not take {listed(unused)}, so that part of future is not used.",
                UserWarning,
            )
        return {key: x for key, x in given.items() if key not in unused}

    @cached_property
    def has_forecast(self) -> bool:
        """False, with a warning, for a model whose regressors have been given no future."""
        try:
            return bool(self.paths.sizes)
        except NoFutureError as error:
            warn(message_of(error).after("The report has no risk figures. "), UserWarning)
            return False

    def table(self) -> pd.DataFrame:
        table = self.losses.rename_axis(["measure", "periods_together"]).assign(
            level=self.question.level
        )
        return (
            table.assign(money=table["loss"].map(self.in_money)) if self.question.value else table
        )

    def _losses(self, paths: xr.Dataset) -> pd.DataFrame:
        question, ends = self.question, paths.sel(horizon=sorted({1, self.question.horizon}))
        found = {
            name: measure(ends, question.level, cumulative=True, weights=question.weights)
            for name, measure in MEASURES.items()
        }
        return pd.concat(
            {
                k: pd.DataFrame({"loss": x, "mcse": x["mcse"]}, x["horizon"].values)
                for k, x in found.items()
            }
        )

    @cached_property
    def losses(self) -> pd.DataFrame:
        """By measure and horizon: the cumulative `loss`, its `mcse`, and its range."""
        table = self._losses(self.paths)
        if len(self.fit) < _DRAWS:
            return table.assign(lower=np.nan, upper=np.nan)
        draws, rng = self.fit.thinned(_DRAWS), np.random.default_rng(self.question.seed)
        each = pd.concat(
            self._losses(self._forecast(draws.select(np.array([i])), _PATHS, rng))
            for i in range(_DRAWS)
        ).groupby(level=[0, 1])
        spread = (each["loss"].var() - each["mcse"].apply(lambda x: (x**2).mean())).clip(lower=0)
        reach = special.ndtri((1 + RANGE) / 2) * np.sqrt(spread + table["mcse"] ** 2)
        return table.assign(lower=table["loss"] - reach, upper=table["loss"] + reach)

    @property
    def exact_in_money(self) -> bool:
        """Whether these are known to be one asset's log returns."""
        return bool(self.fit.specification.subject.unit) and not self.assets

    def in_money(self, loss: float) -> float:
        share, value = (
            loss / (100 if self.subject.unit == "percent" else 1),
            self.question.value or 0.0,
        )
        if not self.exact_in_money:
            return value * share
        (weight,) = self.holdings
        return float(-value * weight * np.expm1(-share / weight))

    def volatilities(self) -> dict[str, float]:
        """Return the next period's, the sample's and any long-run one, for a year if there are dates."""
        record = record_of(self.paths)
        assert record is not None
        found = {
            "now": record.mixture.held(self.holdings).moments()[1].item(),
            "sample": self.returns.var(),
        }
        if "unconditional_variance" in self._implied and not self.assets:
            draws = self._implied["unconditional_variance"].values * self.holdings[0] ** 2
            shares = [(1 - RANGE) / 2, 0.5, (1 + RANGE) / 2]
            ends = np.quantile(draws, shares, method="nearest")
            found |= dict(zip(("lower", "long run", "upper"), ends, strict=True))
        return {
            k: np.sqrt(x * (periods_a_year(self.time) or 1))
            for k, x in found.items()
            if np.isfinite(x)
        }

    @cached_property
    def _implied(self) -> xr.Dataset:
        try:
            return vz.properties(self.result)
        except InputError:
            return xr.Dataset()

    def half_lives(self) -> np.ndarray:
        """Return the median half-life of each asset or regime, if the model has any."""
        if "half_life" not in self._implied:
            return np.empty(0)
        lives = self._implied["half_life"]
        return lives.median([x for x in ("chain", "draw") if x in lives.dims]).values.ravel()
