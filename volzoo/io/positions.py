"""Read a file of positions: each asset, with its shares or its value."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from babel.numbers import list_currencies

from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.io.cells import read_cells
from volzoo.io.dates import looks_like_date
from volzoo.io.numbers import decimal_mark, is_missing, is_percentage, read_numbers

# The headings of each column, with the likeliest first.
_HEADINGS = {
    "asset": ("asset", "assets", "ticker", "symbol", "instrument", "security", "name"),
    "shares": ("shares", "quantity", "qty", "units"),
    "value": ("value", "values", "marketvalue"),
    "currency": ("currency", "ccy", "crncy", "localcurrency"),
    "group": ("group", "sector"),
    "side": ("side", "direction", "longshort", "ls", "buysell", "bs"),
}
_SIGNS = dict.fromkeys(("long", "l", "buy", "b"), 1) | dict.fromkeys(("short", "s", "sell"), -1)
_AMOUNTS = ["shares", "value"]


def _text(cell: Any) -> str:
    # A spreadsheet keeps a ticker such as 7203 as a number.
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell).strip()


def _columns(row: pd.Series) -> dict[str, Any]:
    """Return where each known column stands, if this row holds the headings."""
    words = row.map(lambda cell: re.sub(r"[\W_]", "", _text(cell).casefold()))
    found = {}
    for name, headings in _HEADINGS.items():
        if heading := next((x for x in headings if x in set(words)), None):
            if (words == heading).sum() > 1:
                raise InputError(f"There is more than one column {heading!r}.", "Keep one.")
            found[name] = words.index[words == heading][0]
    return found if "asset" in found and found.keys() & _AMOUNTS else {}


def _check_passed_over(
    cells: pd.Series, heading: str, known: dict[str, Any], assets: pd.Series
) -> None:
    """Look at a column that is not read, for whatever would change the positions."""
    texts = cells.map(_text)
    if not len(filled := texts[texts != ""]):
        return
    if not heading:
        # An unquoted 1,000 becomes two cells, and pushes the rest of its line aside.
        if cells.name > max(known.values()) and (assets[filled.index] != "").any():
            raise InputError(
                f"Line {filled.index[0] + 1} has more cells than there are headings.",
                "Write its numbers without a thousands separator, or head that column.",
            )
        return
    kinds = {
        "side": filled.str.casefold().isin(list(_SIGNS)),
        "currency": filled.isin(list_currencies()),
    }
    for kind, matches in kinds.items():
        if kind not in known and matches.all():
            raise InputError(
                f"The column {heading!r} seems to give each holding's {kind}.",
                f"Head it {kind}, or delete it.",
            )
    if filled.map(looks_like_date).all() and (filled.groupby(assets).nunique() > 1).any():
        warn(
            f"An asset has lines with several dates in the column {heading!r}, and they are added up.",
            DataWarning,
            "If those are the positions of several days, keep only the last day's.",
        )


def _warn_of_split_thousands(amounts: pd.Series, following: pd.Series, heading: str) -> None:
    """Notice an unquoted 1,000 whose second half has fallen into the next column."""
    texts = following.map(_text)
    is_split = amounts.map(_text).str.fullmatch(r"-?\d{1,3}") & texts.str.fullmatch(
        r"\d{3}(\.\d+)?"
    )
    # In a column of numbers, such as prices, only a leading zero gives it away.
    if texts.str.contains(r"^[^a-zA-Z]*\d[^a-zA-Z]*$").all():
        is_split &= texts.str.startswith("0")
    if heading and is_split.any():
        line = is_split.idxmax()
        warn(
            f"Line {line + 1} is read as {_text(amounts[line])}, with {texts[line]!r} in the column "
            f"{heading!r}.",
            DataWarning,
            "If those are one number, write it without a thousands separator.",
        )


def _rows(cells: pd.DataFrame, separator: str | None) -> pd.DataFrame | None:
    """Return the known columns by line number, without empty lines and repeated headings."""
    for position, (_, row) in enumerate(cells.iterrows()):
        if columns := _columns(row):
            places, headings = list(columns.values()), row.map(_text)
            below = cells.iloc[position + 1 :].map(lambda x: x.strip() if isinstance(x, str) else x)
            texts = below[places].map(_text)
            below = below[(texts != "").any(axis=1) & (texts != headings[places]).any(axis=1)]
            for place in cells.columns.difference(places):
                assets = below[columns["asset"]].map(_text)
                _check_passed_over(below[place], headings[place], columns, assets)
            amounts = [columns[name] for name in _AMOUNTS if name in columns]
            for place, following in itertools.pairwise(cells.columns):
                if separator == "," and place in amounts and following not in amounts:
                    _warn_of_split_thousands(below[place], below[following], headings[following])
            table = below[places].set_axis(list(columns), axis=1)
            return table.set_axis(table.index + 1).reindex(columns=list(_HEADINGS))
    return None


def _table_in(path: Path, encoding: str | None) -> tuple[pd.DataFrame, str | None]:
    """Return the rows and their separator, which is the one that splits the headings."""
    for separator in (None, ",", ";", "\t"):
        tables = [
            (_rows(cells, form.get("separator")), form)
            for cells, form in read_cells(path, encoding, separator, None)
        ]
        found = [(rows, form) for rows, form in tables if rows is not None]
        if len(found) > 1:
            sheets = listed([form["sheet"] for _, form in found])
            raise InputError(f"The sheets {sheets} all hold positions.", "Keep one.")
        if found:
            return found[0][0], found[0][1].get("separator")
    raise InputError(
        "No line holds the headings of a table of positions.",
        "Head one column asset, and another shares or value.",
    )


def _amounts(rows: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    if (is_share := rows[_AMOUNTS].map(is_percentage).any(axis=1)).any():
        raise InputError(f"Line {is_share.idxmax()} has a percentage.", "Give shares or money.")
    marks = {k: decimal or decimal_mark(rows[k], rows[_AMOUNTS], separator) for k in _AMOUNTS}
    amounts = pd.DataFrame({k: read_numbers(rows[k], mark) for k, mark in marks.items()})
    for line, side in rows["side"].map(_text).items():
        if side and side.casefold() not in _SIGNS:
            raise InputError(f"Line {line} has the side {side!r}.", "Write long or short.")
        if _SIGNS.get(side.casefold()) == -1:
            amounts.loc[line] = -amounts.loc[line].abs()
    return amounts


def _is_no_holding(rows: pd.DataFrame, amounts: pd.DataFrame) -> pd.Series:
    """Flag a last line that adds up the others, and any notes below the table."""
    assets, is_alone = rows["asset"].map(_text), (rows.map(_text) != "").sum(axis=1) == 1
    has_amount = amounts.notna().any(axis=1)
    last = has_amount[::-1].idxmax()
    # A company may be called Total, so its figures must also be the sums.
    is_sum = np.isclose(amounts.loc[last], amounts.drop(last).sum(), rtol=1e-4).any()
    is_total = is_sum and re.fullmatch(r"((grand )?totals?|sum)?:?", assets[last].casefold())
    is_note = (assets.index > last) & is_alone & assets.str.contains(r"^#|: |(?:\s+\S+){3}")
    for line, text in assets[is_note].items():
        warn(f"Line {line}, {text!r}, is taken for a note, and not for a holding.", DataWarning)
    return pd.Series(is_note | ((assets.index == last) & bool(is_total)), assets.index)


def _added_up(asset: str, lots: pd.DataFrame) -> pd.Series:
    whole = lots[_AMOUNTS].sum(min_count=1)
    if whole.notna().all():
        raise InputError(
            f"{asset!r} has lines in shares and in value.", "Give them all in one way."
        )
    for name in ("currency", "group"):
        if len(labels := lots[name].dropna().unique()) > 1:
            raise InputError(
                f"{asset!r} has the {name} {labels[0]!r} and {labels[1]!r}.", "Keep one."
            )
    return pd.concat([whole, lots[["currency", "group"]].bfill().iloc[0]])


def _warn_of_marked_values(rows: pd.DataFrame) -> None:
    marks = {re.sub(r"[\d\s.,'’()+−-]", "", _text(x)) for x in rows["value"] if isinstance(x, str)}
    if len(marks - {""}) > 1:
        warn(
            "The values carry the signs of several currencies, and are all taken in the base currency.",
            DataWarning,
            "Convert them, or give shares.",
        )


def read_positions(path: Path, decimal: str | None, encoding: str | None) -> pd.DataFrame:
    """Return `shares` or `value`, and any `currency` and `group`, by asset. Its lines are added up."""
    rows, separator = _table_in(path, encoding)
    amounts, assets = _amounts(rows, decimal, separator), rows["asset"].map(_text)
    if amounts.isna().all(axis=None):
        raise InputError("There is no position below the headings.")
    labels = rows[["currency", "group"]].map(lambda x: None if is_missing(x) else _text(x))
    # GBp are pence, so only a code in small letters throughout is a plain one.
    labels["currency"] = [
        x.upper() if isinstance(x, str) and x.islower() else x for x in labels["currency"]
    ]
    table = pd.concat([amounts, labels], axis=1)[~_is_no_holding(rows, amounts)]
    for line, row in table.iterrows():
        if not assets[line] or row[_AMOUNTS].isna().all():
            lacking = "shares and no value" if assets[line] else "asset"
            raise InputError(f"Line {line} has no {lacking}.", "Complete it, or delete it.")
    # Shares stay right when prices move, so they count where a line has both.
    table["value"] = table["value"].where(table["shares"].isna())
    _warn_of_marked_values(rows.loc[table.index[table["value"].notna()]])
    lots = table.groupby(assets, sort=False)
    return pd.DataFrame({asset: _added_up(str(asset), own) for asset, own in lots}).T
