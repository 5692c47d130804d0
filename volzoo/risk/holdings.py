"""Read the arguments of a book into one table, with a row for each holding."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import InputError, likely_match, listed
from volzoo.base.labels import as_pandas, by_asset
from volzoo.base.messages import Remedy, Setting

UNGROUPED = "other"


def by_name(argument: str, given: Any) -> dict[str, Any]:
    """Return a labelled input as a dict with text for keys."""
    given = as_pandas(argument, given)
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f'{argument} must name its assets, as in {{"A": ..., "B": ...}}.')
    names = pd.Index([str(name) for name, _ in given.items()])
    if names.has_duplicates:
        twice = listed(names[names.duplicated()].unique())
        raise InputError(f"{argument} names {twice} more than once.", "Give one entry for each.")
    return {str(name): x for name, x in given.items()}


def check_known(argument: str, names: Collection[str], known: Collection[str], remedy: str) -> None:
    if unknown := [name for name in names if name not in known]:
        hint = likely_match(unknown[0], known)
        raise InputError(f"{argument} has the unknown asset {listed(unknown[:12])}.", hint + remedy)


def amounts(argument: str, given: Any, assets: pd.Index) -> pd.Series:
    """Return a number for each asset that is named. Without names, there is one for every asset."""
    if isinstance(as_pandas(argument, given), Mapping | pd.Series):
        given = by_name(argument, given)
        assets = pd.Index(list(given))
    numbers = by_asset(argument, given, assets) if len(assets) else np.empty(0)
    if not np.isfinite(numbers).all():
        raise InputError(f"{argument} must be finite.")
    return pd.Series(numbers, assets)


def amounts_held(shares: Any, values: Any, assets: pd.Index) -> pd.DataFrame:
    """Return `shares` and `values` by holding, of which one is zero."""
    given = {"shares": shares, "values": values}
    given = {name: amounts(name, x, assets) for name, x in given.items() if x is not None}
    if not any(map(len, given.values())):
        raise InputError("The book holds nothing.", "Give either shares or values.")
    table = pd.concat(given, axis=1, sort=False).reindex(columns=["shares", "values"])
    if len(both := table.index[table.notna().all(axis=1)]):
        raise InputError(
            f"{listed(both[:12])} has shares and a value.", "Give either shares or values."
        )
    return table.astype(float).fillna(0.0)


def one_of(shares: Any, values: Any) -> tuple[str, Any]:
    if (shares is None) == (values is None):
        raise InputError("Give either shares or values.")
    return ("shares", shares) if values is None else ("values", values)


def _labels(argument: str, given: Any, known: Collection[str]) -> dict[str, str]:
    if given is None or isinstance(given, str):
        return {} if given is None else dict.fromkeys(known, given)
    labels = by_name(argument, given)
    check_known(argument, labels, known, "Name the holdings as shares or values does.")
    return {name: str(x) for name, x in labels.items() if not pd.isna(x)}


def _payoffs(given: Any, names: pd.Index) -> dict[str, tuple[str, Any]]:
    """Return each holding's underlying asset, and its function."""
    found = {}
    for name, x in by_name("payoffs", given or {}).items():
        underlying, function = x if isinstance(x, tuple | list) and len(x) == 2 else (name, x)
        if not callable(function):
            raise InputError(
                f"payoffs[{name!r}] must be a function of the price, or a pair of an asset and one."
            )
        found[name] = str(underlying), function
    check_known("payoffs", found, names, "Give it shares too.")
    return found


def holdings_table(
    names: pd.Index,
    priced: pd.Index,
    currencies: Collection[str],
    currency: Any,
    base: str | None,
    groups: Any,
    payoffs: Any,
) -> tuple[pd.DataFrame, str]:
    """Return each holding's `underlying`, `payoff`, `currency` and `group`, and the base currency.

    A holding that is named as one of the `currencies` is cash, and has no underlying asset.
    """
    known, options = priced.union(names, sort=False), _payoffs(payoffs, names)
    quoted, grouped = _labels("currency", currency, known), _labels("groups", groups, known)
    underlying = {name: options.get(name, (name, None))[0] for name in names}
    quoted = {name: quoted.get(name, quoted.get(x, "")) for name, x in underlying.items()}
    if base is None:
        if len(set(quoted.values())) > 1:
            raise InputError(
                "The holdings are in several currencies, so the book needs one to count in.",
                Remedy("Name it as ", Setting("base"), "."),
            )
        base = next(iter(quoted.values()))
    cash = {base, *quoted.values(), *currencies}
    # A ticker may spell a currency, as COP does. Its own prices are then in another one.
    is_cash = {
        name: x in cash and (x not in priced or quoted[name] in ("", x))
        for name, x in underlying.items()
    }
    assets = [x for name, x in underlying.items() if not is_cash[name]]
    check_known("The book", assets, priced, "Each holding needs a column of prices.")
    rows = {
        name: {
            "underlying": "" if is_cash[name] else x,
            "payoff": options.get(name, (x, None))[1],
            "currency": x if is_cash[name] else quoted[name] or base,
            "group": grouped.get(name, UNGROUPED),
        }
        for name, x in underlying.items()
    }
    if on_cash := [name for name in options if is_cash[name]]:
        raise InputError(
            f"The payoff of {listed(on_cash)} is on a currency.",
            "Give that rate a column of prices under a name of its own.",
        )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("asset"), base
