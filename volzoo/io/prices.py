"""Read a file of prices as it comes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import DataWarning, InputError, check_choice, flag, listed, warn
from volzoo.io.cells import read_cells
from volzoo.io.dates import read_dates
from volzoo.io.headings import PRICE_KINDS, kind_of, plain
from volzoo.io.layout import Table, find_table, is_numeric
from volzoo.io.numbers import decimal_mark, is_missing, read_numbers


def _only_table(path: Path, *form: Any) -> tuple[Table, dict[str, Any]]:
    sheets, found = read_cells(path, *form), []
    for cells, facts in sheets:
        try:
            found.append((find_table(cells), facts))
        except InputError:
            if len(sheets) == 1:
                raise
    found = [x for x in found if x[0].dates is not None] or found
    if len(found) != 1:
        names = listed([facts["sheet"] for _, facts in found or sheets])
        raise InputError(
            f"Of the sheets {names}, {'each' if found else 'none'} may hold prices. Give sheet."
        )
    return found[0]


def _heading(table: Table, column: int) -> str:
    return table.headings.get(column, f"column {column + 1}")


def _asked_for(table: Table, wanted: Sequence[str]) -> list[int]:
    chosen, names = list[int](), [_heading(table, c) for c in table.body]
    for name in wanted:
        matches = [c for c, x in zip(table.body, names, strict=True) if x == name] or [
            c for c, x in zip(table.body, names, strict=True) if plain(x) == plain(name)
        ]
        of_asset = [c for c, asset in table.assets.items() if asset == name]
        if not (matches or of_asset):
            raise InputError(
                f"There is no column {name!r}. Choose from {listed(dict.fromkeys(names))}."
            )
        chosen += matches or _preferred(table, of_asset)
    return chosen


def _is_counter(cells: pd.Series) -> bool:
    return [str(x) for x in cells] in (
        [str(i + first) for i in range(len(cells))] for first in (0, 1)
    )


def _preferred(table: Table, columns: list[int]) -> list[int]:
    """Return the adjusted closes, else the closes, else the prices, else the columns not ruled out."""
    kinds = {c: kind_of(table.headings.get(c, "")) for c in columns}
    names = [_heading(table, c) for c in columns]
    if len(columns) == 1:
        return columns
    if not table.headings:
        raise InputError(
            f"The file has no headings to tell its columns apart. Give column, from {listed(names)}."
        )
    others = {plain(table.headings[c]) for c in columns if kinds[c] == "other"}
    # A lone word such as LOW among unknown ones is a ticker.
    if len(others) == 1 < sum(kind is None for kind in kinds.values()) and all(
        x.isupper() for x in names
    ):
        return columns
    unknown = [c for c in columns if kinds[c] is None and c in table.headings]
    for kind in PRICE_KINDS:
        # Beside unknown headings alone, "price" or "value" may be part of an asset's name.
        if (chosen := [c for c in columns if kinds[c] == kind]) and (
            kind != "price" or others or not unknown
        ):
            return chosen
    if unknown and not others and "price" not in kinds.values():
        return unknown
    raise InputError(
        f"It is not clear which column holds the closing price. Give column, from {listed(names)}."
    )


def _warn_of_unread_assets(table: Table, chosen: list[int]) -> None:
    named = {c: x for c, x in table.headings.items() if c in table.body and c not in chosen}
    unread = [x for c, x in named.items() if kind_of(x) is None and not is_numeric(table.body[c])]
    if unread:
        warn(
            f"The column(s) {listed(unread)} hold few or no numbers, and are left out.", DataWarning
        )


def _by_date(
    prices: pd.DataFrame, dates: pd.DatetimeIndex, symbols: pd.Series | None
) -> pd.DataFrame:
    """Put the oldest first, and each symbol of a long table in its own column."""
    keys = pd.DataFrame({"date": dates, "symbol": "" if symbols is None else symbols}, prices.index)
    prices = prices.dropna(how="all")
    prices = prices[
        ~pd.concat([keys.loc[prices.index], prices], axis=1, ignore_index=True).duplicated()
    ]
    keys = keys.loc[prices.index]
    if (clash := keys.duplicated()).any():
        lines = keys.index[(keys == keys.loc[clash.idxmax()]).all(axis=1)]
        raise InputError(
            f"Lines {lines[0]} and {lines[1]} give different prices for "
            f"{keys['date'][lines[0]]:%Y-%m-%d}. "
            'Delete one, or give duplicates="first" or "last".'
        )
    if symbols is None:
        return prices.set_axis(pd.DatetimeIndex(keys["date"])).sort_index()
    return keys.assign(price=prices.iloc[:, 0]).pivot(
        index="date", columns="symbol", values="price"
    )


def _symbols(table: Table) -> pd.Series | None:
    named = [c for c in table.body if kind_of(table.headings.get(c, "")) == "symbol"]
    return next((table.body[c].astype(str) for c in named if table.body[c].nunique() > 1), None)


def read_prices(
    path: str | Path,
    column: str | Sequence[str] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read closing prices from a CSV, TSV, Excel or Parquet file, oldest first.

    The file's form is found from its content. Where it is ambiguous, the error names the option
    below that settles it. Days without any price are left out; a line that cannot be read is an error.

    Parameters
    ----------
    path : str or Path
    column : str or list of str, optional
        By default the adjusted close, else the close, else one column for each asset.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    decimal : {".", ","}, optional
    duplicates : {"first", "last"}, optional
        Which line to keep where a date has several prices.
    sheet, separator, encoding : str, optional

    Returns
    -------
    Series for one column of prices, else DataFrame
        ``.attrs["source"]`` says what was chosen, and which lines were not data.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "prices.csv"
    >>> _ = path.write_text("Datum;Erster;Schluss\\n14.03.2024;1.020,5;1.031,25\\n")
    >>> vz.read_prices(path).to_dict()
    {Timestamp('2024-03-14 00:00:00'): 1031.25}
    """
    for name, value, choices in (
        ("decimal", decimal, ".,"),
        ("duplicates", duplicates, ("first", "last")),
    ):
        if value is not None:
            check_choice(name, value, tuple(choices))
    table, facts = _only_table(Path(path).expanduser(), encoding, separator, sheet)
    if column is None:
        numeric = [
            c
            for c, x in table.body.items()
            if is_numeric(x)
            or (kind_of(table.headings.get(c)) in PRICE_KINDS and not x.map(is_missing).all())
        ]
        useful = [
            c
            for c in numeric
            if kind_of(table.headings.get(c)) != "date"
            and not (c == 0 and _is_counter(table.body[c]))
        ]
        chosen = _preferred(table, useful or numeric)
    else:
        chosen = _asked_for(table, [column] if isinstance(column, str) else column)
    if column is None and not any(kind_of(table.headings.get(c)) in PRICE_KINDS for c in chosen):
        _warn_of_unread_assets(table, chosen)
    names = [(table.assets if len(chosen) > 1 else {}).get(c, _heading(table, c)) for c in chosen]
    if len(set(names)) < len(names):
        raise InputError(
            f"Several columns are called {listed(set(names))}. Rename them in the file."
        )
    cells = [table.body[c].rename(name) for c, name in zip(chosen, names, strict=True)]
    marks = [
        decimal or decimal_mark(x, table.body.iloc[:200], facts.get("separator")) for x in cells
    ]
    prices = pd.DataFrame(
        {x.name: read_numbers(x, mark) for x, mark in zip(cells, marks, strict=True)}
    )
    empty = prices.index[prices.isna().all(axis=1)].tolist()
    if table.dates is None:
        if any(kind_of(x) == "date" for x in table.headings.values()):
            warn(
                "The column of dates cannot be read as dates. The lines are taken as oldest first.",
                DataWarning,
            )
        prices = prices.drop(empty).reset_index(drop=True)
    else:
        dates = read_dates(
            table.dates, dayfirst if dayfirst is None else flag("dayfirst", dayfirst)
        )
        symbols = _symbols(table)
        if symbols is not None and len(chosen) > 1:
            raise InputError(
                f"The file has rows for several symbols. Give one column, from {listed(names)}."
            )
        if duplicates:
            keys = pd.DataFrame({"date": dates, "symbol": symbols}, prices.index).drop(empty)
            prices.loc[keys.index[keys.duplicated(keep=duplicates)]] = np.nan
        prices = _by_date(prices, dates, symbols).rename_axis(index="date", columns=None)
    if prices.empty:
        raise InputError(f"Column {listed(names)} holds no prices.")
    result = prices.iloc[:, 0] if prices.shape[1] == 1 else prices
    used = [_heading(table, c) for c in chosen]
    result.attrs["source"] = facts | {
        "columns": used,
        "decimal": marks[0],
        "lines_without_price": empty,
        "other_lines": table.ignored,
    }
    return result
