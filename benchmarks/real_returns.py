"""Daily returns in two sets that share no asset and no year: one to learn from, and one to judge on.

All but three of the series are files under VOLZOO_DATA.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import volzoo as vz

LAST_DAY_LEARNED = "2009-12-31"
WINDOW, _SHORTEST = 1000, 900

type ByKind = dict[str, dict[str, pd.Series]]


def table(name: str) -> pd.DataFrame:
    if not (path := Path(os.environ.get("VOLZOO_DATA", ".")) / f"{name}.csv").exists():
        raise SystemExit(f"{path.name} is missing. Set VOLZOO_DATA to the folder that holds it.")
    rows = pd.read_csv(path, index_col=0)
    return rows.set_axis(pd.to_datetime(rows.index)) if rows.index.name == "date" else rows


def _returns(prices: pd.DataFrame) -> dict[str, pd.Series]:
    """Return percent log returns, without the days on which a closed market's price was repeated."""
    found = {str(k): 100 * np.log(x.dropna()).diff().iloc[1:] for k, x in prices.items()}
    return {name: x[x != 0] for name, x in found.items()}


def _learned_prices() -> dict[str, pd.DataFrame]:
    currencies = ["AUD", "CAD", "CHF", "CZK", "KRW", "MXN", "NOK", "SGD"]
    tables = {
        "older indices": table("franses_van_dijk")[["amsteoe", "hngkngi", "sngalls"]],
        "American indices": table("americas5")[["ipc", "merval", "ipsa"]],
        "stocks": table("us100_prices").iloc[:, ::5],
        "currencies": table("exrates")[currencies],
    }
    return {name: x.loc[:LAST_DAY_LEARNED] for name, x in tables.items()}


def to_learn_from() -> ByKind:
    prices = _learned_prices()
    indices = _returns(prices["older indices"]) | _returns(prices["American indices"])
    others = {name: table(name)["return_pct"] for name in ("dem_gbp", "gbp_usd_ksc")}
    return {
        "indices": indices | {"smi": table("smi")["return_pct"]},
        "stocks": _returns(prices["stocks"]),
        "currencies": _returns(prices["currencies"]) | others,
    }


def panels_to_learn_from() -> dict[str, pd.DataFrame]:
    """Return groups of two to ten of those assets."""
    prices, panels = _learned_prices(), {}
    for kind, closes in prices.items():
        returns = 100 * np.log(closes.dropna()).diff().iloc[1:]
        for size in (2, 3, 5, 8):
            for first in range(0, min(returns.shape[1] - size + 1, 2 * size), size):
                panels[f"{size} {kind} from {first}"] = returns.iloc[:, first : first + size]
    return panels


def windows[T: (pd.Series, pd.DataFrame)](returns: T) -> list[T]:
    """Cut returns into stretches of about four years."""
    parts = [returns.iloc[first : first + WINDOW] for first in range(0, len(returns), WINDOW)]
    return [x for x in parts if len(x) >= _SHORTEST]


def held_out_panels() -> dict[str, pd.DataFrame]:
    """Return groups of two to seven of the held-out assets, on the days that they share."""
    panels = {}
    for kind in ("indices", "stocks", "currencies"):
        returns = pd.DataFrame(held_out()[kind]).dropna()
        for first, size in ((0, 2), (2, 3), (0, 7)):
            panels[f"{size} {kind}"] = returns.iloc[:, first : first + size]
    return panels


def held_out() -> ByKind:
    """Return other assets. They are judged on their days after `LAST_DAY_LEARNED` alone."""
    own = {name: getattr(vz.datasets, name)() for name in ("sp500", "nasdaq", "wti")}
    oil, bitcoin = own.pop("wti"), _returns(table("bitcoin")[["close"]])["close"]
    return {
        "indices": own | _returns(table("world8")),
        "stocks": _returns(table("us100_prices").iloc[:, 2::15]),
        "currencies": _returns(table("exrates")[["USD", "JPY", "SEK", "PLN", "NZD"]]),
        "others": {"oil": oil, "bitcoin": bitcoin},
    }
