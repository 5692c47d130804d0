"""Find the table among a file's cells: its dates, its rows and its headings."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from volzoo.base.errors import InputError
from volzoo.io.dates import from_serial, looks_like_date
from volzoo.io.headings import PRICE_KINDS, kind_of
from volzoo.io.numbers import is_missing, looks_like_number

_SAMPLE = 200


@dataclass(frozen=True)
class Table:
    """The data rows, by line number. Each column has a heading, and maybe a second one, its asset."""

    body: pd.DataFrame
    dates: pd.Series | None
    headings: dict[int, str]
    assets: dict[int, str]
    ignored: dict[int, str]


def _share(cells: pd.Series, test: Any) -> float:
    """Return the share of filled cells that pass the test, over a sample."""
    filled = [x for x in cells.iloc[:: len(cells) // _SAMPLE + 1] if not is_missing(x)]
    return sum(map(test, filled)) / max(len(filled), 1)


def is_numeric(cells: pd.Series) -> bool:
    return _share(cells, looks_like_number) > 0.5


def _date_column(grid: pd.DataFrame) -> int | None:
    """Find the dates. Plain numbers count as dates only in the first column, or under that heading."""
    for column, cells in grid.items():
        labelled = any(kind_of(x) == "date" for x in cells.iloc[:30] if isinstance(x, str))
        serial = _share(cells, lambda x: from_serial(x) is not x and not looks_like_date(x)) > 0.5
        if labelled and serial:
            grid[column] = cells = cells.map(from_serial)
        written = sum(map(looks_like_date, cells.iloc[:: len(cells) // _SAMPLE + 1]))
        plausible = (
            labelled
            or not is_numeric(cells)
            or (
                column == 0
                and len(grid.columns) > 1
                and _share(cells, lambda x: len(str(x)) == 8) > 0.5
            )
        )
        if (
            written > min(len(cells), _SAMPLE) / 10
            and _share(cells, looks_like_date) >= 0.3
            and plausible
        ):
            return int(column)
    return None


def _refuse_grid(grid: pd.DataFrame) -> None:
    for line, row in grid.iloc[:30].iterrows():
        if (
            sum(
                isinstance(x, str) and x[:1].isalpha() and looks_like_date(f"1 {x} 2000")
                for x in row
            )
            >= 6
        ):
            raise InputError(
                f"The file is a grid with a column for each month (line {line}). Save it with one "
                "row for each date instead."
            )


def _text(row: pd.Series) -> str:
    return " ".join(str(x) for x in row if not is_missing(x))


def _headings(
    above: pd.DataFrame, columns: list[int]
) -> tuple[dict[int, str], dict[int, str], list[int]]:
    """Return the headings, the assets of a second row of them, and the lines that hold either."""
    filled = above[columns].map(lambda x: not is_missing(x)).sum(axis=1)
    lines = list(filled.index[(filled > 0) & (filled >= 0.6 * filled.max())][-2:])
    rows = [
        {c: str(x) for c, x in above.loc[line, columns].items() if not is_missing(x)}
        for line in lines
    ]
    known = [sum(kind_of(x) not in (None, "date") for x in row.values()) for row in rows]
    if (
        len(rows) == 2
        and lines[1] - lines[0] == 1
        and len(columns) > 1
        and known[0] != known[1]
        and len(rows[0]) == len(rows[1])
    ):
        first, second = rows if known[0] > known[1] else rows[::-1]
        return first, second, lines
    return (rows[-1] if rows else {}), {}, lines[-1:]


def _data_lines(
    grid: pd.DataFrame, dated: int | None, numeric: list[int]
) -> tuple[pd.Index, dict[int, str]]:
    """Return the lines that hold data, and the text of other lines among and after them."""
    if dated is None:
        is_data = grid[numeric].map(looks_like_number).any(axis=1)
    else:
        is_data = grid[dated].map(looks_like_date).astype(bool)
    lines = grid.index[is_data]
    while len(lines) > 1 and not any(
        looks_like_number(x) or is_missing(x) for x in grid.loc[lines[0], numeric]
    ):
        lines = lines[1:]
    ignored, headings = {}, {_text(row) for _, row in grid.loc[: lines[0] - 1].iterrows()}
    for line, row in grid.drop(lines).iterrows():
        label = "" if dated is None or is_missing(row[dated]) else str(row[dated])
        has_price, inside = any(map(looks_like_number, row[numeric])), lines[0] < line < lines[-1]
        # A line that starts with a digit was meant as data, wherever it stands.
        beside = lines[0] - 1 <= line <= lines[-1] + 1 and label[:1].isdigit()
        if has_price and (inside or beside):
            raise InputError(
                f"Line {line} has a price, but {label!r} is not a date. Correct or delete that line."
            )
        if dated is None and inside and _text(row) not in headings and _text(row):
            lines = lines.union([line])
        elif line > lines[0] and _text(row):
            ignored[line] = _text(row)
    return lines, ignored


def _check_width(headings: pd.Series, body: pd.DataFrame) -> None:
    """Refuse numbers beyond the end of the headings' line."""
    if (extra := body.loc[:, headings.isna()].map(looks_like_number).any(axis=1)).any():
        raise InputError(
            f"Line {extra.idxmax()} has more fields than the heading, as when a number holds the "
            "separator. Put such numbers in quotation marks."
        )


def find_table(cells: pd.DataFrame) -> Table:
    grid = cells.map(lambda x: x.strip(" \t\xa0\u200b\u202f") if isinstance(x, str) else x).astype(
        object
    )
    grid.index = grid.index + 1
    grid = grid[
        grid.map(lambda x: (isinstance(x, str) and x != "") or not is_missing(x)).any(axis=1)
    ]
    if (dated := _date_column(grid)) is None:
        _refuse_grid(grid)
    rows = grid if dated is None else grid[grid[dated].map(looks_like_date).astype(bool)]
    numeric = [int(c) for c in grid if c != dated and is_numeric(rows[c])]
    if not numeric:
        raise InputError("The file has no column of numbers. If it has, give its separator.")
    lines, ignored = _data_lines(grid, dated, numeric)
    above = grid.loc[: lines[0] - 1]
    last = above.iloc[-1:]
    if (
        dated == 0
        and last.iloc[:, -1].isna().any()
        and kind_of(last.iloc[0, 0]) in (*PRICE_KINDS, "other")
    ):
        # R leaves out the heading of the row names.
        above = above.shift(1, axis=1, fill_value="")
    headings, assets, used = _headings(above, numeric)
    body = grid.loc[lines].drop(columns=[] if dated is None else [dated])
    if used:
        _check_width(above.loc[used[0], body.columns], body)
        named = above.loc[used[0]].items()
        headings = {c: str(x) for c, x in named if not is_missing(x)} | headings
    titles = {line: _text(row) for line, row in above.drop(used).iterrows()}
    dates = None if dated is None else grid.loc[lines, dated]
    return Table(body, dates, headings, assets, titles | ignored)
