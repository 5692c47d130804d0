"""Read a file of positions: each asset, with its shares or its value."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import DataWarning, InputError, warn
from volzoo.io.cells import read_cells
from volzoo.io.numbers import decimal_mark, is_missing, is_percentage, read_numbers

# The headings of each column, with the likeliest first.
_HEADINGS = {
    "asset": ("asset", "assets", "ticker", "symbol", "instrument", "security", "name"),
    "shares": ("shares", "quantity", "qty", "units"),
    "value": ("value", "values", "marketvalue"),
    "currency": ("currency", "ccy"),
    "group": ("group", "sector"),
    "side": ("side", "direction", "longshort", "ls", "buysell"),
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


def _rows(cells: pd.DataFrame) -> pd.DataFrame | None:
    """Return the known columns by line number, without empty lines and repeated headings."""
    for position, (_, row) in enumerate(cells.iterrows()):
        if columns := _columns(row):
            below = cells.iloc[position + 1 :].map(lambda x: x.strip() if isinstance(x, str) else x)
            # An unquoted 1,000 becomes two cells, and pushes the rest of its line aside.
            beyond = below.iloc[:, np.flatnonzero(row.map(_text) != "")[-1] + 1 :].map(_text)
            if (is_long := beyond.map(str.isdigit).any(axis=1)).any():
                raise InputError(
                    f"Line {is_long.idxmax() + 1} has more cells than there are headings.",
                    "Write its numbers without a thousands separator.",
                )
            table = below[list(columns.values())].set_axis(list(columns), axis=1)
            texts = table.map(_text)
            is_heading = (texts == row[list(columns.values())].map(_text).to_numpy()).all(axis=1)
            table = table[(texts != "").any(axis=1) & ~is_heading]
            return table.set_axis(table.index + 1).reindex(columns=list(_HEADINGS))
    return None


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


def _is_no_holding(assets: pd.Series, amounts: pd.DataFrame) -> pd.Series:
    """Flag a last line that adds up the others, and any notes below the table."""
    has_amount = amounts.notna().any(axis=1)
    last = has_amount[::-1].idxmax()
    # A company may be called Total, so its figures must also be the sums.
    is_sum = np.isclose(amounts.loc[last], amounts.drop(last).sum(), rtol=1e-4).any()
    is_total = is_sum and re.fullmatch(r"((grand )?totals?|sum)?:?", assets[last].casefold())
    is_note = (assets.index > last) & assets.str.contains(r"\s.*\s|[:#]")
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
    tables = ((_rows(cells), form) for cells, form in read_cells(path, encoding, None, None))
    rows, form = next((x for x in tables if x[0] is not None), (None, {}))
    if rows is None:
        raise InputError(
            "No line holds the headings of a table of positions.",
            "Head one column asset, and another shares or value.",
        )
    amounts, assets = _amounts(rows, decimal, form.get("separator")), rows["asset"].map(_text)
    if amounts.isna().all(axis=None):
        raise InputError("There is no position below the headings.")
    labels = rows[["currency", "group"]].map(lambda x: None if is_missing(x) else _text(x))
    # GBp are pence, so only a code in small letters throughout is a plain one.
    labels["currency"] = [
        x.upper() if isinstance(x, str) and x.islower() else x for x in labels["currency"]
    ]
    table = pd.concat([amounts, labels], axis=1)[~_is_no_holding(assets, amounts)]
    for line, row in table.iterrows():
        if not assets[line] or row[_AMOUNTS].isna().all():
            lacking = "shares and no value" if assets[line] else "asset"
            raise InputError(f"Line {line} has no {lacking}.", "Complete it, or delete it.")
    # Shares stay right when prices move, so they count where a line has both.
    table["value"] = table["value"].where(table["shares"].isna())
    _warn_of_marked_values(rows.loc[table.index[table["value"].notna()]])
    lots = table.groupby(assets, sort=False)
    return pd.DataFrame({asset: _added_up(str(asset), own) for asset, own in lots}).T
