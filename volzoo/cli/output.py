"""Print tables for people, or as JSON or CSV for programs."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from volzoo.base.text import printable

if TYPE_CHECKING:
    import pandas as pd


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from taking a text for a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        else value
    )


def _for_people(title: str, frame: pd.DataFrame) -> Table:
    table = Table(
        title=Text(title),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for name, column in frame.items():
        table.add_column(
            Text(printable(name)),
            justify="right" if column.dtype.kind in "fiu" else "left",
            max_width=90,
        )
    for row in frame.itertuples(index=False):
        table.add_row(*(Text(printable(x)) for x in row))
    return table


class Report(dict[str, Any]):
    """Tables of which people are shown only the risk, as they have the others on a page."""


def show(tables: Mapping[str, pd.DataFrame], as_json: bool, as_csv: bool) -> None:
    """Print the tables by name. CSV has room for the first only."""
    if isinstance(tables, Report) and not as_json:
        tables = {name: table for name, table in tables.items() if name == "risk"}
        if not as_csv and "percent" in tables.get("risk", ()):
            tables = {"risk": tables["risk"].filter(regex="^(level|money|money_mcse|percent.*)$")}
    flat = {name: table.reset_index() for name, table in tables.items()}
    if as_json:
        records = {
            k: json.loads(x.to_json(orient="records", date_format="iso", double_precision=15))
            for k, x in flat.items()
        }
        print(json.dumps(records, indent=1))
    elif as_csv and flat:
        next(iter(flat.values())).map(_inert).rename(columns=_inert).to_csv(
            sys.stdout, index=False, lineterminator="\n"
        )
    else:
        for name, frame in flat.items():
            # A table wider than the terminal wraps, rather than losing digits.
            Console(width=10_000).print(_for_people(name.replace("_", " ").capitalize(), frame))


def note(message: str) -> None:
    """Write one line for the user, apart from the results."""
    print(printable(" ".join(message.split())), file=sys.stderr)
