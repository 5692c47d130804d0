"""A set of holdings, and every question about their risk in money."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import (
    DataWarning,
    InputError,
    check_keywords,
    flag,
    listed,
    number_between,
    warn,
    whole_number,
)
from volzoo.base.labels import as_frame, as_pandas
from volzoo.base.quantity import Quantity
from volzoo.base.subject import stamp
from volzoo.base.time_labels import check_index, comparable, time_label
from volzoo.core.data import as_table
from volzoo.core.fit import Fit, fit_of
from volzoo.forecasting.forecast import check_horizon, forecast
from volzoo.forecasting.new_data import continuation
from volzoo.forecasting.revaluation import CAP, FIXED, Revaluation
from volzoo.forecasting.risk import check_level, warn_if_independent
from volzoo.io.returns import log_returns
from volzoo.risk import changes
from volzoo.risk.exchange_rates import currencies_in, exchange_rates, rate_table
from volzoo.risk.holdings import amounts, amounts_held, by_name, check_known, holdings_table, one_of
from volzoo.risk.matching import Match, matched
from volzoo.risk.profits import Sums, drawdowns, risk_at
from volzoo.risk.question import FEWEST_PATHS
from volzoo.risk.replay import History
from volzoo.risk.stress import Stress, risk_after, stressed_profit

# A price that is older than so many periods is more than a holiday.
_STALE_AFTER = 5
_FEWEST_PATHS = 2000
_SIMULATION = ("drift", "paths", "innovations", "future", "random_seed")


def stale_series(levels: Any) -> pd.Series:
    """Return, for each series that has stood still for longer than a holiday, for how many periods."""
    changed = pd.DataFrame(levels).ffill().diff().ne(0)
    ages = pd.Series(changed.to_numpy()[::-1].argmax(axis=0), changed.columns)
    return ages[ages > _STALE_AFTER]


class _Modelled(NamedTuple):
    """A book's holdings as a fit's series move them, and the data from the fit to the book's date."""

    fit: Fit
    holdings: Revaluation
    new_data: pd.DataFrame | None

    def sums(
        self, horizon: int, paths: int | None = None, drift: bool = False, **options: Any
    ) -> Sums:
        check_keywords("a book's simulation", options, _SIMULATION)
        fit, starts = self.fit, max(len(self.fit), FEWEST_PATHS)
        if paths is not None:
            starts = min(whole_number("paths", paths, _FEWEST_PATHS), starts)
        width = fit.specification.series["y"][0].size
        warn_if_independent(fit.family, self.holdings.columns_held(width))
        # A family for any series does not know that these are returns, and leaves the drift to us.
        keeps = flag("drift", drift) or fit.specification.quantity is not Quantity.RETURN
        found = forecast(fit, horizon, self.new_data, paths=starts, drift=keeps, **options)
        return Sums.of(found, drift, paths)


class Book:
    """Holdings in any currencies, whose risk is found by valuing each again on every path.

    A holding is worth shares × payoff(price) × rate in the base currency. After the log returns r of
    its price and f of its rate, it is worth shares × payoff(price eʳ) × rate eᶠ.

    Parameters
    ----------
    prices : DataFrame or Series
        By date, with a column for each asset in its own currency. A NaN is a closed market. Columns
        that the book does not name are left out.
    shares, values : dict or Series
        By asset, either the number held or its worth in the base currency at the last
        prices. A short is negative. An asset with 0 is modelled, so that it can be traded or
        shocked. A holding that is named as a currency is cash.
    currency : dict, Series or str, optional
        Of each asset's prices. An asset that is left out is in the base currency.
    fx : DataFrame, optional
        By date, the price of one unit of each currency in the base currency. A column is named as
        the currency or as the pair: "EUR" and "EURUSD" are dollars for a euro if the base is "USD",
        and "USDEUR" is the inverse. The rates may also stand among the prices.
    base : str, optional
        The currency of every answer.
    groups : dict or Series, optional
        A label for each asset, such as its sector, by which contributions are added up.
    payoffs : dict, optional
        By holding, a pair of an asset and a function from an array of its prices to one share's
        worth, as for an option. A function alone is of the holding's own price.
    gaps : {"missing", "common", "carry"}
        As for `log_returns`.
    cap : float
        No simulated price or rate rises to more than this multiple of its last value. Without a
        limit, a short's expected shortfall is infinite.

    Attributes
    ----------
    returns : DataFrame or Series
        What to model: percent log returns of the assets in their own currencies, and of the rates.
    holdings : DataFrame
        By asset: `shares`, `price`, the date on which it was `priced`, `currency`, `rate`, `value`
        and `group`.
    value : float
        The sum of the holdings' values.
    base : str

    Examples
    --------
    >>> prices = vz.datasets.sp500("2017", "2018", prices=True)
    >>> round(vz.Book(prices, shares={"sp500": 100}).value)
    250685
    """

    def __init__(
        self,
        prices: Any,
        shares: Any = None,
        values: Any = None,
        *,
        currency: Any = None,
        fx: Any = None,
        base: str | None = None,
        groups: Any = None,
        payoffs: Mapping[Any, Any] | None = None,
        gaps: str = "missing",
        cap: float = CAP,
    ) -> None:
        rates = rate_table(fx)
        table = as_frame("prices", prices).rename(columns=str)
        check_index("prices", table.index)
        if table.columns.has_duplicates:
            twice = listed(table.columns[table.columns.duplicated()])
            raise InputError(f"prices has more than one column {twice}.", "Rename or drop one.")
        table = table.set_axis(comparable(table.index))
        held = amounts_held(shares, values, table.columns)
        currencies = {
            *rates.columns.difference(table.columns),
            *currencies_in([*rates, *table], base),
        }
        self._rows, self.base = holdings_table(
            held.index, table.columns, currencies, currency, base, groups, payoffs
        )
        self._cap = number_between("cap", cap, 1, 1e100)
        self._set_levels(self._levels_in(table, rates), gaps)
        self._rows["shares"] = held["shares"]
        self._rows["shares"] += self._shares_worth(held["values"].to_numpy())
        self._warn_of_stale_prices()

    def _levels_in(self, prices: pd.DataFrame, fx: pd.DataFrame) -> pd.DataFrame:
        """Return the prices and the rates that the holdings need, on the days of the prices."""
        assets = prices.loc[:, prices.columns.isin(self._rows["underlying"])]
        assets = as_table("prices", assets, allow_missing=True)
        foreign = [x for x in self._rows["currency"].unique() if x != self.base]
        if not (foreign or assets.shape[1]):
            raise InputError("The book holds only cash in its base currency, so it has no risk.")
        if len(unpriced := assets.columns[assets.count() < 2]):
            raise InputError(f"{listed(unpriced[:12])} has fewer than two prices.", "Leave it out.")
        if both := [x for x in foreign if x in assets]:
            raise InputError(f"{listed(both)} names an asset and a currency.", "Rename the asset.")
        if not (foreign or fx.empty):
            warn(
                "No rate in fx is used, since every holding is taken to be in the base currency.",
                DataWarning,
                "Give each foreign asset its currency.",
            )
        assets = assets.dropna(how="all") if assets.shape[1] else assets
        return assets.join(exchange_rates(foreign, self.base, fx, prices, assets.index))

    def _set_levels(self, levels: pd.DataFrame, gaps: str) -> None:
        self.returns = log_returns(levels.squeeze("columns"), gaps=gaps)
        levels = levels.loc[: self.returns.index[-1]]
        self._levels = levels.dropna(how="any" if gaps == "common" else "all")

    def _warn_of_stale_prices(self) -> None:
        if len(stale := stale_series(self._levels)):
            warn(
                f"The last price of {listed(stale.index[:8])} is up to {stale.max()} periods older "
                f"than the book's date, {time_label(self._levels.index, -1)}.",
                DataWarning,
                "Check that its source is still being updated.",
            )

    def _shares_worth(self, values: np.ndarray) -> np.ndarray:
        of_one = self._revaluation().unit_values
        if len(worthless := self._rows.index[(of_one == 0) & np.atleast_2d(values).any(axis=0)]):
            raise InputError(f"{listed(worthless)} is worth nothing now.", "Give it in shares.")
        return values / np.where(of_one == 0, 1.0, of_one)

    def _revaluation(self, match: Match | None = None, levels: Any = None) -> Revaluation:
        """Return the holdings at some `levels`, by default the last, as a model's series move them."""
        levels = self._levels.ffill().to_numpy()[-1] if levels is None else levels
        levels = np.concatenate([levels, np.ones((*levels.shape[:-1], 1))], axis=-1)
        series = self._levels.columns
        prices, rates = (series.get_indexer(self._rows[k]) for k in ("underlying", "currency"))
        columns = np.append(np.arange(len(series)) if match is None else match.columns, FIXED)
        payoffs = tuple(x if callable(x) else None for x in self._rows["payoff"])
        return Revaluation(
            self._rows["shares"].to_numpy(),
            levels[..., prices],
            levels[..., rates],
            columns[prices],
            columns[rates],
            payoffs,
            0.01 if match is None else match.scale,
            self._cap,
        )

    @property
    def holdings(self) -> pd.DataFrame:
        now, dates = self._revaluation(), self._levels.apply(pd.Series.last_valid_index)
        columns = {
            "shares": now.shares,
            "price": now.unit_values / now.rates,
            "priced": [dates.get(x, self._levels.index[-1]) for x in self._rows["underlying"]],
            "currency": self._rows["currency"],
            "rate": now.rates,
            "value": now.values,
            "group": self._rows["group"],
        }
        return pd.DataFrame(columns, self._rows.index)

    @property
    def value(self) -> float:
        return float(self._revaluation().values.sum())

    def __repr__(self) -> str:
        worth, date = f"{self.value:,.2f} {self.base}".strip(), time_label(self._levels.index, -1)
        return f"A book of {len(self._rows)} holding(s), worth {worth} at {date}"

    def as_of(self, date: Any) -> Self:
        """Return the same shares at the prices of an earlier date.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2017", "2018", prices=True), shares=100)
        >>> round(book.as_of("2018-06-29").value)
        271837
        """
        earlier = copy.copy(self)
        try:
            earlier._levels, earlier.returns = (
                self._levels.loc[:date],
                self.returns.loc[:date].copy(),
            )
        except (TypeError, ValueError, KeyError):
            raise InputError(f"date must be a label of the prices' rows, not {date!r}.") from None
        if len(unpriced := self._levels.columns[earlier._levels.count() < 2]):
            raise InputError(f"{listed(unpriced[:12])} has fewer than two prices up to {date}.")
        stamp(earlier.returns, "percent")
        return earlier

    # The book under a model.

    def _match(self, y: xr.DataArray, unit: str = "", *, quiet: bool = False) -> Match:
        returns = pd.DataFrame(self.returns).set_axis(self._levels.columns, axis=1)
        return matched(returns, y, unit, quiet=quiet)

    def _under(self, result: Any, *, quiet: bool = False) -> _Modelled:
        fit = fit_of(result)
        match = self._match(
            fit.specification.data["y"], fit.specification.subject.unit, quiet=quiet
        )
        return _Modelled(fit, self._revaluation(match), match.new_data())

    def _before(self, y: xr.DataArray, periods: pd.Index) -> Revaluation:
        match = self._match(y)
        match.require_no_later_returns()
        # The book's levels end with its returns' rows, and so do the match's rows with y's.
        earlier = self._levels.ffill().shift().iloc[-len(match.returns) :]
        time = match.y.index.to_series().set_axis(y.indexes["time"][-len(match.y) :])
        levels = earlier.set_axis(match.returns.index).reindex(
            time.reindex(periods), method="bfill"
        )
        starts_late = periods[0] not in time.index or time[periods[0]] < match.returns.index[0]
        if starts_late or levels.isna().any(axis=None):
            raise InputError(
                f"The book lacks some prices before the backtest's start, {time_label(periods, 0)}.",
                "Give earlier prices, or test fewer periods.",
            )
        return self._revaluation(match, levels.to_numpy())

    @property
    def _labels(self) -> dict[str, pd.Index]:
        kinds = {name: pd.Index(self._rows[name]) for name in ("group", "currency")}
        return {"asset": self._rows.index} | kinds

    def _described(self, answer: xr.Dataset) -> xr.Dataset:
        return answer.assign_coords(origin=self._levels.index[-1]).assign_attrs(base=self.base)

    def risk(
        self,
        fit: Any,
        level: float = 0.99,
        horizon: int | Sequence[int] = 1,
        *,
        drift: bool = False,
        paths: int | None = None,
        innovations: str = "model",
        future: Mapping[str, Any] | None = None,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Return the value at risk v, with P(profit ≤ -v) = 1 - `level`, and the mean loss beyond it.

        Parameters
        ----------
        fit : DataTree or a result of `fit_ml`
            Of any model of `returns`, which may have further series. If it ends before the prices
            do, its draws are filtered through the later ones.
        level : float
            The confidence: 0.99 for the worst 1% of outcomes.
        horizon : int or list of int
            For how many periods the shares are held. A list becomes a dimension.
        drift : bool
            Whether the estimated mean of the log returns counts.
        paths : int, optional
            About how many to simulate: by default from 64,000 to 256,000, and fewer for hundreds
            of assets.
        innovations, future, random_seed
            As for `forecast`.

        Returns
        -------
        Dataset
            `value_at_risk` and `expected_shortfall` in the base currency, and the contributions that
            sum to each, such as `value_at_risk_by_asset`, `_by_group` and `_by_currency`. Every
            figure has an `_mcse`. `capped_share` is the part of the shortfall on paths that reach
            the cap.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2009-10-06", "2017-06-02", prices=True), values=1e6)
        >>> bool(10_000 < book.risk(idata, random_seed=1)["value_at_risk"] < 20_000)
        True
        """
        level, modelled = check_level("level", level), self._under(fit)
        horizons = [check_horizon(x) for x in np.atleast_1d(horizon).tolist()]
        options = {"innovations": innovations, "future": future}
        sums = modelled.sums(
            max(horizons, default=0), paths, drift, random_seed=random_seed, **options
        )
        parts = [risk_at(sums, modelled.holdings, self._labels, level, x) for x in horizons]
        return self._described(xr.concat(parts, "horizon") if np.ndim(horizon) else parts[0])

    def _trades(self, shares: Any, values: Any) -> pd.DataFrame:
        """Return the trades in shares, with a column for each holding."""
        argument, given = one_of(shares, values)
        if isinstance(given := as_pandas(argument, given), pd.DataFrame):
            given = {name: row.dropna() for name, row in given.iterrows()}
        rows, names = {}, self._rows.index
        for name, trade in by_name(argument, given).items():
            # A number alone is a trade in the asset that names it.
            trade = amounts(argument, {name: trade} if np.isscalar(trade) else trade, names)
            check_known(argument, trade.index, names, "Add it to the book, with 0 shares.")
            rows[name] = trade.reindex(names, fill_value=0.0)
        if not rows:
            raise InputError(f"{argument} holds no trade.")
        table = pd.DataFrame(rows).T
        if argument == "values":
            table[:] = self._shares_worth(table.to_numpy())
        return table

    def trade_effects(
        self,
        fit: Any,
        shares: Any = None,
        values: Any = None,
        *,
        level: float = 0.99,
        horizon: int = 1,
        **simulation: Any,
    ) -> xr.Dataset:
        """Return the risk after each candidate trade, made alone at the last prices.

        All are valued on the same paths, so the error of a change is far below that of the risk.

        Parameters
        ----------
        fit, level, horizon, **simulation
            As for `risk`.
        shares, values : dict or DataFrame
            Give one of them: by the trade's name, what is bought of each asset. A table has a row
            for each trade. ``{"A": 10}`` is one trade, of 10 in A.

        Returns
        -------
        Dataset
            By `trade`: `value_at_risk` and `expected_shortfall`, the `_change` in each, and errors.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2009-10-06", "2017-06-02", prices=True), shares=100)
        >>> halved = book.trade_effects(idata, {"sell half": {"sp500": -50}}, random_seed=1)
        >>> (halved["value_at_risk_change"] / halved["value_at_risk"]).round(6).item()
        -1.0
        """
        trades, level = self._trades(shares, values), check_level("level", level)
        modelled = self._under(fit)
        sums = modelled.sums(check_horizon(horizon), **simulation)
        return self._described(
            changes.trade_effects(sums, modelled.holdings, trades, level, horizon)
        )

    def _day_before(self, previous_fit: Any, previous: "Book | None") -> tuple[pd.Index, _Modelled]:
        """Return the holdings' names, and the earlier book under the earlier fit."""
        if previous is None:
            y = fit_of(previous_fit).specification.data["y"]
            previous = self.as_of(self._match(y, quiet=True).y.index[-1])
        if previous._levels.index[-1] > self._levels.index[-1]:
            raise InputError("previous_book is of a later date than this book.", "Exchange them.")
        if previous.base != self.base:
            raise InputError(f"The books count in {previous.base!r} and in {self.base!r}.")
        # Prices may have been revised since, and the earlier fit rightly has the earlier ones.
        return previous._rows.index, previous._under(previous_fit, quiet=True)

    def risk_change(
        self,
        fit: Any,
        previous_fit: Any,
        previous_book: "Book | None" = None,
        *,
        level: float = 0.99,
        horizon: int = 1,
        random_seed: Any = None,
        **simulation: Any,
    ) -> xr.Dataset:
        """Split the change in risk since an earlier day by its causes, which sum to it.

        The earlier shares get today's `prices`, and then today's `volatilities`, which are each
        series' whole distribution, and then today's `correlations`, which are all the dependence
        between them. Last come today's `positions`. Another order would give somewhat other parts.

        Parameters
        ----------
        fit, previous_fit : DataTree or a result of `fit_ml`
        previous_book : Book, optional
            By default these shares, at the prices of the earlier fit's last date.
        level, horizon, random_seed, **simulation
            As for `risk`.

        Returns
        -------
        Dataset
            `value_at_risk` and `expected_shortfall` with their errors, by `step`: "previous", the
            four causes, and "now".

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2009-10-06", "2017-06-09", prices=True), shares=100)
        >>> steps = book.risk_change(idata, idata, random_seed=1)["value_at_risk"]
        >>> bool(np.isclose(steps[:-1].sum(), steps.sel(step="now")))
        True
        """
        level, horizon = check_level("level", level), check_horizon(horizon)
        today, before = (fit_of(x).specification.coords["time"] for x in (fit, previous_fit))
        if today.dtype == before.dtype and before[-1] > today[-1]:
            raise InputError("previous_fit ends later than fit.", "Give today's fit first.")
        if not isinstance(random_seed, int):
            # Both days use the same random numbers, so that much of their error cancels.
            random_seed = int(np.random.default_rng(random_seed).integers(2**53))
        options = {"random_seed": random_seed} | simulation
        days = self._day_before(previous_fit, previous_book), (self._rows.index, self._under(fit))
        before, now = (
            changes.Day(names, x.holdings, x.sums(horizon, **options).at(horizon))
            for names, x in days
        )
        return self._described(changes.risk_change(before, now, level, horizon))

    def drawdown(self, fit: Any, horizon: int = 10, **simulation: Any) -> xr.Dataset:
        """Return the distribution of the largest fall in the book's worth from an earlier peak.

        That is the maximum of Vₛ - Vₜ over 0 ≤ s ≤ t ≤ `horizon`, at the periods' closes.

        Parameters
        ----------
        fit, horizon, **simulation
            As for `risk`.

        Returns
        -------
        Dataset
            The `drawdown` of each path, its `quantiles` by `probability`, and its `expected` value.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2009-10-06", "2017-06-02", prices=True), values=1e6)
        >>> book.drawdown(idata, random_seed=1)["quantiles"].dims
        ('probability',)
        """
        modelled = self._under(fit)
        sums = modelled.sums(check_horizon(horizon), **simulation)
        return self._described(drawdowns(sums, modelled.holdings))

    def _shocks(self, shocks: Any, modelled: _Modelled) -> dict[int, float]:
        """Return the shocks by the model's column, as its log returns."""
        y = modelled.fit.specification.data["y"]
        columns = {str(name): i for i, name in enumerate(y.indexes.get("asset", []))}
        columns |= dict(
            zip(self._levels.columns, self._match(y, "percent", quiet=True).columns, strict=True)
        )
        moves = amounts("shocks", by_name("shocks", shocks), pd.Index([]))
        for name in moves.index.difference(list(columns)):
            if name == self.base or currencies_in([name], self.base):
                raise InputError(
                    f"shocks has {name!r}, and the book counts in {self.base}.",
                    f"Name another currency by its code, with the move of its price in {self.base}.",
                )
        remedy = "Add it to the book with 0 shares, and fit again."
        check_known("shocks", moves.index, columns, remedy)
        if moves.empty or not moves.between(-100, 100 * (self._cap - 1), "neither").all():
            raise InputError(
                "shocks must give some asset's move in percent, between -100 and "
                f"{100 * (self._cap - 1):g}."
            )
        logs = np.log1p(moves / 100) / modelled.holdings.scale
        return {int(columns[name]): x for name, x in logs.items()}

    def stress(
        self,
        fit: Any,
        shocks: Any,
        level: float = 0.99,
        horizon: int = 1,
        *,
        drift: bool = False,
        future: Mapping[str, Any] | None = None,
        random_seed: Any = None,
    ) -> xr.Dataset:
        """Return the next period's profit given some moves, and the risk once they have happened.

        Given the shocked log returns s, the others have the mean m₁ + Σ₁₂ Σ₂₂⁻¹ (s - m₂), where m and
        Σ are the model's next mean and covariance. Under a t, their spread grows with the shock.

        Parameters
        ----------
        fit : DataTree or a result of `fit_ml`
        shocks : dict
            By asset or currency, the change in its price in percent: -10 is a fall by a tenth.
        level, horizon
            Of the risk after the shock.
        drift, future, random_seed
            As for `risk`. `future` covers the shock's period too.

        Returns
        -------
        Dataset
            The mean `profit`, where a loss is negative, the `lower` and `upper` ends of its 90%
            range, and `profit_by_asset`. `value_at_risk_after` and `expected_shortfall_after` are of
            further losses, from the shocked prices and volatilities. Each has an `_mcse`.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500("2009-10-06", "2017-06-02", prices=True), values=1e6)
        >>> round(book.stress(idata, {"sp500": -10}, random_seed=1)["profit"].item())
        -100000
        """
        level, modelled = check_level("level", level), self._under(fit)
        shocks, rng = self._shocks(shocks, modelled), np.random.default_rng(random_seed)
        periods = check_horizon(horizon) + 1
        drifts = modelled.sums(periods, FEWEST_PATHS, drift, future=future, random_seed=rng).drift
        series, later, _ = continuation(
            modelled.fit.specification, periods, modelled.new_data, future
        )
        stress = Stress(modelled.fit, series, later, drifts, rng)
        scenarios = stress.scenarios(shocks)
        after = risk_after(stress, scenarios, modelled.holdings, level)
        profit = stressed_profit(scenarios, modelled.holdings, self._rows.index)
        return self._described(profit.merge(after).assign_attrs(after.attrs))

    # The book in the past.

    @property
    def _history(self) -> History:
        return History(
            np.log(self._levels), replace(self._revaluation(), scale=1.0), self._rows.index
        )

    def replay(self, start: Any = None, end: Any = None) -> xr.Dataset:
        """Return what today's holdings would make if each price moved as it did from `start` to `end`.

        Parameters
        ----------
        start, end : str or date, optional
            The first and the last close. A market that was closed has its price from before.

        Returns
        -------
        Dataset
            The `profit`, `profit_by_asset`, the profit's `path` by `time`, and its largest `drawdown`.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500(prices=True), values=1e6)
        >>> round(book.replay("2008-09-12", "2008-10-10")["profit"].item(), -3)
        -282000.0
        """
        return self._described(self._history.replay(start, end))

    def worst_year(self, level: float = 0.99, horizon: int = 1) -> xr.Dataset:
        """Return the risk of today's holdings in the past year in which their shortfall was largest.

        Each of that year's moves over `horizon` periods is one scenario, and no model is used.

        Parameters
        ----------
        level, horizon
            As for `risk`.

        Returns
        -------
        Dataset
            `value_at_risk` and `expected_shortfall`, with the year's `start` and `end`.

        Examples
        --------
        >>> book = vz.Book(vz.datasets.sp500(prices=True), values=1e6)
        >>> book.worst_year(0.975)["end"].dt.year.item()
        2008
        """
        level, horizon = check_level("level", level), check_horizon(horizon)
        return self._described(self._history.worst_year(level, horizon))
