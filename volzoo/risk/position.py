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
from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.messages import message_of
from volzoo.base.quantity import looks_like_a_level
from volzoo.base.subject import Subject
from volzoo.core.fit import Fit, fit_of
from volzoo.core.future import Future, NoFutureError
from volzoo.forecasting.record import record_of
from volzoo.forecasting.revaluation import CAP
from volzoo.forecasting.risk import worst_if_lost
from volzoo.forecasting.weights import held_over
from volzoo.risk import tables
from volzoo.risk.book import Book
from volzoo.risk.matching import SCALES
from volzoo.risk.money import Money
from volzoo.risk.profits import MEASURES, Sums
from volzoo.risk.question import FEWEST_PATHS, Question
from volzoo.risk.stress import RANGE

# The figures are made again at so many draws of the parameters, each with this many starts of paths.
_DRAWS, _STARTS = 20, 250
# Those paths hold about this many numbers, within the two limits.
_NUMBERS, _PATHS = 1_000_000, (4000, 16_000)
_MANY, _DRAWS_OF_MANY, _MOST_ESTIMATES = 8, 20, 100


@dataclass(frozen=True)
class Position:
    result: Any
    question: Question

    @cached_property
    def fit(self) -> Fit:
        return fit_of(self.result)

    @cached_property
    def subject(self) -> Subject:
        own = self.fit.specification.subject
        unit = own.unit or self.question.unit or ""
        if (book := self.question.book) is not None:
            scale = book._match(self.fit.specification.data["y"], unit, quiet=True).scale
            unit = next(name for name, x in SCALES.items() if x == scale)
        return own._replace(unit=unit)

    @property
    def time(self) -> pd.Index:
        return self.fit.specification.coords["time"]

    @property
    def assets(self) -> list[Any]:
        return list(self.fit.specification.coords.get("asset", []))

    @cached_property
    def whole(self) -> float:
        """What percentages are of: the value, or a book's longs and shorts together."""
        if (book := self.question.book) is None:
            return self.question.value or 1.0
        return float(book.holdings["value"].abs().sum()) or np.nan

    @cached_property
    def holdings(self) -> np.ndarray:
        """The weights on the model's series. A book's are its exposures to small moves."""
        if (book := self.question.book) is None:
            return np.atleast_1d(1.0 if self.question.weights is None else self.question.weights)
        exposures = book._under(self.fit, quiet=True).holdings.exposures(len(self.assets) or 1)
        return exposures / np.nan_to_num(self.whole, nan=1.0)

    @property
    def weights(self) -> Any:
        """The holdings, as the keyword `weights` takes them."""
        if self.question.book is None:
            return self.question.weights
        return self.holdings.tolist() if self.assets else self.holdings.item()

    @cached_property
    def book(self) -> Book | None:
        """The user's book, or the one that weights on log returns of a known unit amount to."""
        y = self.fit.specification.series["y"]
        if self.question.book is not None or not self.subject.unit or looks_like_a_level(y):
            return self.question.book
        names = self.assets or [self.subject.name or "The series"]
        logs = pd.DataFrame(y.reshape(len(y), -1), self.time, names).cumsum()
        prices = np.exp(SCALES[self.subject.unit] * (logs - logs.ffill().iloc[-1]))
        # Whatever is odd about these prices has been said of the returns.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return Book(prices, values=self.whole * self.holdings)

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

    @cached_property
    def _sums(self) -> Sums:
        return Sums.of(self.paths, self.question.drift)

    @cached_property
    def money(self) -> Money | None:
        if self.book is None:
            return None
        holdings = self.book._under(self.fit).holdings
        return Money(
            self.book, self.fit, holdings, self._sums, self.question, self._future, self.whole
        )

    def _by_paths(self, sums: Sums) -> dict[str, np.ndarray]:
        """Return, by measure and horizon, the `loss` and any in `money`, each with its error."""
        returns = [sums.at(x) for x in self.question.horizons]
        profits = {"loss": [worst_if_lost(x @ self.holdings) for x in returns]}
        if self.money is not None:
            profits["money"] = [self.money.holdings.profits(x).sum(axis=1) for x in returns]
        tail = 1 - self.question.level
        return {
            k: np.hstack([sums.figures(x, tail) for x in own]).reshape(-1, 2)
            for k, own in profits.items()
        }

    def _log_losses(self) -> np.ndarray:
        question, ends = self.question, self.paths.sel(horizon=self.question.horizons)
        measures = vz.value_at_risk, vz.expected_shortfall
        found = [x(ends, question.level, cumulative=True, weights=self.weights) for x in measures]
        return np.vstack([np.column_stack([x, x["mcse"]]) for x in found])

    def _variances_between_draws(self) -> dict[str, np.ndarray]:
        """Return how much each figure varies with the parameters, beyond its simulation error."""
        draws, rng = self.fit.thinned(_DRAWS), np.random.default_rng(self.question.seed)
        paths = int(np.clip(_NUMBERS // self._sums.drift.size, *_PATHS))
        forecasts = (
            self._forecast(draws.select(np.array([i])), _STARTS, rng) for i in range(_DRAWS)
        )
        each = [self._by_paths(Sums.of(x, self.question.drift, paths)) for x in forecasts]
        found = {name: np.stack([x[name].T for x in each], axis=1) for name in each[0]}
        return {
            k: (x.var(0, ddof=1) - (error**2).mean(0)).clip(0) for k, (x, error) in found.items()
        }

    @cached_property
    def losses(self) -> pd.DataFrame:
        """By measure and horizon, the cumulative loss in each unit, with its error and its range."""
        question = self.question
        with np.errstate(all="ignore"):
            figures = self._by_paths(self._sums)
            spreads = self._variances_between_draws() if len(self.fit) >= _DRAWS else {}
        if question.book is not None:
            del figures["loss"]
        else:
            figures["loss"] = self._log_losses()
            if self.money is not None and not self.assets:
                # One asset's quantile is that of its log return, which is known more exactly.
                (weight,), rows = self.holdings, len(question.horizons)
                scale, (loss, error) = self.money.holdings.scale, figures["loss"][:rows].T
                growth = np.exp(np.minimum(-scale * loss / weight, np.log(CAP)))
                exact = np.column_stack([weight * (1 - growth), scale * growth * error])
                figures["money"][:rows] = self.whole * exact
        columns: dict[str, np.ndarray] = {}
        for name, (value, error) in ((k, x.T) for k, x in figures.items()):
            reach = special.ndtri((1 + RANGE) / 2) * np.sqrt(spreads.get(name, np.nan) + error**2)
            prefix = "" if name == "loss" else f"{name}_"
            ends = {"mcse": error, "lower": value - reach, "upper": value + reach}
            columns |= {name: value} | {prefix + k: x for k, x in ends.items()}
        labels = [list(MEASURES.values()), question.horizons]
        index = pd.MultiIndex.from_product(labels, names=["measure", "periods_together"])
        table = pd.DataFrame(columns, index).assign(level=question.level)
        table = table if self.money is None else self.money.with_percentages(table)
        first = [x for x in ("loss", "mcse", "lower", "upper", "level", "money") if x in table]
        return table[first + [x for x in table if x not in first]]

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """By kind of label, measure, horizon and label: the part of the risk, and its error."""
        if self.money is not None:
            return self.money.contributions
        question, names = self.question, ["measure", "periods_together", "name"]
        if self.assets:
            ends = self.paths.sel(horizon=question.horizons)
            found = vz.risk_contributions(ends, self.holdings, question.level, cumulative=True)
            parts = {
                title: pd.DataFrame(
                    {"loss": found[k].to_series(), "loss_mcse": found[f"{k}_mcse"].to_series()}
                )
                for k, title in MEASURES.items()
            }
            table = pd.concat(parts)
        else:
            table = self.losses[["loss", "mcse"]].rename(columns={"mcse": "loss_mcse"})
            table = table.assign(name=self.subject.name).set_index("name", append=True)
        return pd.concat({"asset": table.rename_axis(names)}, names=["by"])

    @cached_property
    def _next_covariance(self) -> pd.DataFrame:
        record = record_of(self.paths)
        assert record is not None
        names = pd.Index(self.assets or [self.subject.name], name="asset")
        return pd.DataFrame(record.mixture.moments()[1][0], names, names)

    @property
    def correlations(self) -> pd.DataFrame:
        sd = np.sqrt(np.diag(self._next_covariance))
        return self._next_covariance / np.outer(sd, sd)

    @property
    def largest_series(self) -> pd.Index:
        """The model's series that the position depends on, by their part in its variance."""
        parts = (self.holdings * (self._next_covariance @ self.holdings)).abs()
        return parts[self.holdings != 0].sort_values(ascending=False).index

    @cached_property
    def thinned(self) -> Any:
        """The result with fewer draws, where each takes long to filter and a picture needs few."""
        return self.fit.thinned(_DRAWS_OF_MANY) if len(self.assets) > _MANY else self.result

    @cached_property
    def estimates(self) -> tuple[pd.DataFrame, int]:
        """The rows that a report shows, and the number of all."""
        return tables.few_estimates(self.result, _MOST_ESTIMATES)

    @cached_property
    def residual_tests(self) -> pd.DataFrame:
        tests = vz.diagnose(self.thinned)
        return tests.rename_axis(["asset", "test"][-tests.index.nlevels :])

    def volatilities(self) -> dict[str, float]:
        """Return the next period's, the sample's and any long-run one, for a year if there are dates."""
        found = {
            "now": self.holdings @ self._next_covariance @ self.holdings,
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
