"""Find the price of each of a book's currencies in its base currency."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

import volzoo as vz
from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.labels import as_frame
from volzoo.base.messages import Remedy, Setting
from volzoo.base.time_labels import as_times, like_time
from volzoo.core.data import as_table

# In logarithms, a rate that is this far from one, where the known rate is that far on the other side.
_FAR_FROM_ONE, _KNOWN_FAR = 0.1, 0.2


def rate_table(fx: Any) -> pd.DataFrame:
    if fx is None:
        return pd.DataFrame()
    if isinstance(fx, Mapping):
        if not fx or not all(isinstance(x, pd.Series) for x in fx.values()):
            raise InputError(
                "fx needs each rate's history, since a rate's moves are part of the risk.",
                "Give a table by date, with a column for each currency.",
            )
        fx = pd.concat(fx, axis=1, sort=True)
    return as_frame("fx", fx).rename(columns=str)


def _letters(heading: str) -> str:
    """Return a heading such as EUR/USD as EURUSD. Yahoo's JPY=X is short for USDJPY."""
    letters = re.sub(r"=X$|[\W_]", "", heading.strip())
    return ("USD" * (heading.endswith("=X") and len(letters) == 3) + letters).upper()


def currencies_in(headings: Collection[str], base: str | None) -> set[str]:
    """Name the currencies that these headings quote against the base."""
    pairs = [(x[:3], x[3:]) for x in map(_letters, headings) if len(x) == 6]
    return {code for pair in pairs if base in pair for code in pair}


def _warn_if_upside_down(rate: pd.Series, currency: str, base: str) -> None:
    """Compare with the European Central Bank's rates, at the nearest dates that the library has."""
    known, times = (
        vz.datasets.euro_rates(prices=True).assign(EUR=1.0),
        as_times(rate.dropna().index),
    )
    if not ({currency, base} <= set(known) and isinstance(times, pd.DatetimeIndex) and len(times)):
        return
    usual = (known[base] / known[currency]).reindex(times.tz_localize(None), method="nearest")
    given, usual = np.log(rate.median()), np.log(usual.median())
    if given * usual < 0 and abs(given) > _FAR_FROM_ONE and abs(usual) > _KNOWN_FAR:
        warn(
            f"The rates say that one {currency} costs about {rate.dropna().iloc[-1]:.4g} {base}, "
            "which looks upside down.",
            DataWarning,
            f"A column {currency}{base} holds {base} for one {currency}, and {base}{currency} the "
            "inverse. Name it so.",
        )


def _rate_of(currency: str, base: str, table: pd.DataFrame) -> pd.Series | None:
    for heading in table:
        letters = _letters(heading)
        if heading == currency or letters in (currency, currency + base, base + currency):
            rate = as_table("fx", table[heading], allow_missing=True).iloc[:, 0]
            return 1 / rate if letters == base + currency else rate
    return None


def _last_in_each_period(rate: pd.Series, time: pd.Index) -> pd.Series:
    """Return the last rate since the period before, so that a month's end need not be a weekday."""
    labels = like_time("fx", rate.index, time)
    if isinstance(time, pd.DatetimeIndex) and time.is_normalized:
        labels = labels.normalize()
    periods = time.searchsorted(labels)
    return rate.groupby(periods).last().reindex(range(len(time))).set_axis(time)


def exchange_rates(
    currencies: list[str], base: str, fx: pd.DataFrame, prices: pd.DataFrame, time: pd.Index
) -> pd.DataFrame:
    """Return the rates for these periods. Those that `fx` lacks are sought among the prices."""
    rates = {}
    for currency in currencies:
        is_only = len(currencies) == fx.shape[1] == 1 and _letters(fx.columns[0]) in ("0", base)
        rate = _rate_of(currency, base, fx.set_axis([currency], axis=1) if is_only else fx)
        rate = _rate_of(currency, base, prices) if rate is None else rate
        if rate is None:
            others = f" Its columns are {listed(fx.columns[:12])}." * (not fx.empty)
            raise InputError(
                f"There is no rate from {currency!r} to {base!r} in fx.{others}",
                Remedy(
                    "Give ",
                    Setting("fx"),
                    f" a column {currency}{base} with the price of one {currency} in {base}, or a "
                    f"column {base}{currency} with its inverse.",
                ),
            )
        _warn_if_upside_down(rate, currency, base)
        if (rate := _last_in_each_period(rate, time)).count() < 2:
            raise InputError(
                f"The rate of {currency!r} shares fewer than two dates with the prices."
            )
        rates[currency] = rate
    return pd.DataFrame(rates, time)
