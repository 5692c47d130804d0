"""A report's tables in money and in true percentages, all from one simulation of a book."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.calendar import period_name
from volzoo.base.errors import InputError
from volzoo.base.time_labels import time_label
from volzoo.core.fit import Fit
from volzoo.forecasting.new_data import continuation
from volzoo.forecasting.revaluation import Revaluation
from volzoo.risk import changes
from volzoo.risk.book import Book
from volzoo.risk.profits import MEASURES, Sums, risk_at
from volzoo.risk.question import Question
from volzoo.risk.stress import Stress, stressed_profit

_ASSET_SHOCK, _CURRENCY_SHOCK = 10, 5


@dataclass(frozen=True)
class Money:
    """Percentages are of the amount `whole`. `future` holds the regressors that the fit takes."""

    book: Book
    fit: Fit
    holdings: Revaluation
    sums: Sums
    question: Question
    future: Any
    whole: float

    def with_percentages(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add percentages beside each column of money, and leave that out if none was given."""
        amounts = [name for name in table if name.startswith("money")]
        percents = {k.replace("money", "percent"): 100 * table[k] / self.whole for k in amounts}
        table = table.assign(**percents)
        return table if self.question.has_money else table.drop(columns=amounts)

    @cached_property
    def risk(self) -> xr.Dataset:
        level, labels = self.question.level, self.book._labels
        parts = [
            risk_at(self.sums, self.holdings, labels, level, x) for x in self.question.horizons
        ]
        return xr.concat(parts, "horizon")

    def _long(self, figures: xr.Dataset, suffix: str, dim: str) -> pd.DataFrame:
        """Return a row for each measure, horizon and label."""
        parts = {
            title: pd.DataFrame(
                {
                    "money": figures[name + suffix].to_series(),
                    "money_mcse": figures[f"{name}{suffix}_mcse"].to_series(),
                }
            )
            for name, title in MEASURES.items()
        }
        return self.with_percentages(
            pd.concat(parts).rename_axis(["measure", "periods_together", dim])
        )

    @cached_property
    def contributions(self) -> pd.DataFrame:
        kinds = [k for k, x in self.book._labels.items() if k == "asset" or x.nunique() > 1]
        return pd.concat(
            {k: self._long(self.risk, f"_by_{k}", "name") for k in kinds}, names=["by"]
        )

    @cached_property
    def change(self) -> pd.DataFrame | None:
        question = self.question
        if question.previous_fit is None:
            return None
        names, earlier = self.book._day_before(question.previous_fit, question.previous_book)
        options = {"drift": question.drift, "future": self.future, "random_seed": question.seed}
        sums = earlier.sums(question.horizon, **options)
        parts = [
            changes.risk_change(
                changes.Day(names, earlier.holdings, sums.at(horizon)),
                changes.Day(self.book._rows.index, self.holdings, self.sums.at(horizon)),
                question.level,
                horizon,
            )
            for horizon in question.horizons
        ]
        time = (
            earlier.fit.specification.coords["time"]
            if earlier.new_data is None
            else earlier.new_data.index
        )
        return self._long(xr.concat(parts, "horizon"), "", "step").assign(
            since=str(time_label(time, -1))
        )

    def _shocks(self) -> Iterator[tuple[str, pd.Series]]:
        """Yield the standard shocks in percent, each in the direction that hurts."""
        book = self.book
        series, rows = book._levels.columns, book._rows
        exposures = pd.Series(book._revaluation().exposures(len(series)), series)
        assets = exposures[series.isin(rows["underlying"]) & (exposures != 0)]
        currencies = exposures[~series.isin(rows["underlying"]) & (exposures != 0)]
        if len(assets) > 1:
            for sign, verb in ((-1, "falls"), (1, "rises")):
                if (sign * assets < 0).any():
                    yield f"Every asset {verb} {_ASSET_SHOCK}%", 0 * assets + sign * _ASSET_SHOCK
        for own, size in ((assets, _ASSET_SHOCK), (currencies, _CURRENCY_SHOCK)):
            if len(own):
                sign = np.sign(own[name := own.abs().idxmax()])
                yield (
                    f"{name} {'falls' if sign > 0 else 'rises'} {size}%",
                    pd.Series({name: -sign * size}),
                )

    def _past(self) -> Iterator[tuple[str, float]]:
        history, period = self.book._history, period_name(self.book._levels.index)
        spans = {x: f"{x} {period}s" for x in self.question.horizons} | {1: period}
        for horizon in self.question.horizons:
            if len(profits := history.profits(horizon)):
                end = time_label(profits.index, int(profits.argmin()))
                yield f"The worst past {spans[horizon]}, to {end}", -profits.min()
        # A short history has no worst year.
        with suppress(InputError):
            year = history.worst_year(self.question.level, self.question.horizon)
            end = time_label(year["end"].expand_dims("end").to_index(), 0)
            title = f"The worst year's shortfall per {spans[self.question.horizon]}, to {end}"
            yield title, year["expected_shortfall"].item()

    @cached_property
    def stresses(self) -> pd.DataFrame:
        """The loss in each standard scenario."""
        question, rows = self.question, {}
        series, later, _ = continuation(self.fit.specification, question.horizon, None, self.future)
        stress = Stress(
            self.fit, series, later, self.sums.drift, np.random.default_rng(question.seed)
        )
        modelled = self.book._under(self.fit, quiet=True)
        for title, shocks in self._shocks():
            scenarios = stress.scenarios(self.book._shocks(shocks, modelled))
            found = stressed_profit(scenarios, self.holdings, self.book._rows.index)
            ends = -found["upper"].item(), -found["lower"].item()
            rows[title] = [-found["profit"].item(), found["profit_mcse"].item(), *ends]
        rows |= {title: [loss, 0.0, np.nan, np.nan] for title, loss in self._past()}
        columns = ["money", "money_mcse", "money_lower", "money_upper"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return self.with_percentages(table.rename_axis("scenario"))

    def profit_paths(self, y: np.ndarray) -> np.ndarray:
        """Return the profit in percent of each period, from log returns by period and series."""
        profits = self.holdings.profits(np.nancumsum(y, axis=-2)).sum(axis=-1)
        return np.diff(100 * profits / self.whole, prepend=0.0)

    def past_profits(self, y: np.ndarray) -> np.ndarray:
        """Return the same for the periods that led up to today's prices."""
        sums = np.nancumsum(np.vstack([0 * y[-1:], y]), axis=0)
        return np.diff(100 * self.holdings.profits(sums - sums[-1]).sum(axis=-1) / self.whole)
