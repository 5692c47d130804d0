"""The options that commands share, and the data that they name."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import volzoo
from volzoo.base.errors import InputError, check_choice
from volzoo.cli.output import note

_DATASETS, _DATA = ("sp500", "nasdaq", "wti", "euro_rates", "lynx"), "Reading the file"

File = Annotated[
    str, Argument(help=f"A CSV, Excel or Parquet file of prices, or {', '.join(_DATASETS)}.")
]
Saved = Annotated[Path, Argument(help="A result that `volzoo fit --out` saved.")]
Models = Annotated[
    list[str], Option("--model", "-m", help="As for fit. Give it once for each model.")
]
Dist = Annotated[str | None, Option(help="The innovations, such as normal, t, ged or skew-t.")]
Draws = Annotated[int, Option(min=1, help="Draws kept from each chain.")]
Chains = Annotated[int, Option(min=1)]
Seed = Annotated[int | None, Option(min=0, help="Makes the result repeatable.")]
Levels = Annotated[
    list[float] | None, Option("--level", help="Of the value at risk: 0.99 and 0.95 by default.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print the first table as CSV.")]


def _reading(*names: str, help: str) -> Any:
    return Option(*names, help=help, rich_help_panel=_DATA)


@dataclass(frozen=True)
class Source:
    """A file, and how to read it. Each field is an argument or an option of the commands that read."""

    file: File
    column: Annotated[
        list[str] | None, _reading(help="A column to use. Repeat it for several.")
    ] = None
    returns: Annotated[bool, _reading("--returns", help="The file holds returns, not prices.")] = (
        False
    )
    start: Annotated[str | None, _reading(help="The first date to use.")] = None
    end: Annotated[str | None, _reading(help="The last date to use.")] = None
    gaps: Annotated[
        str | None, _reading(help="Where an asset lacks a price: common, carry or missing.")
    ] = None
    dayfirst: Annotated[
        bool | None, _reading("--dayfirst/--monthfirst", help="The order in 01/02/2024.")
    ] = None
    decimal: Annotated[str | None, _reading(help="The decimal mark.")] = None
    duplicates: Annotated[
        str | None, _reading(help="Of a date's prices, keep the first or last.")
    ] = None
    sheet: Annotated[str | None, _reading(help="The sheet of a workbook.")] = None
    separator: Annotated[str | None, _reading(help="The character between columns.")] = None
    encoding: Annotated[str | None, _reading(help="Such as cp1250.")] = None

    def _values(self) -> Any:
        if self.file in _DATASETS and not Path(self.file).exists():
            if self.file == "lynx":
                return volzoo.datasets.lynx().transform("log10")
            values = getattr(volzoo.datasets, self.file)(prices=not self.returns)
            if values.ndim == 1 or not self.column:
                return values
            for name in self.column:
                check_choice("column", name, list(values))
            return values[self.column].squeeze("columns")
        names = ("dayfirst", "decimal", "duplicates", "sheet", "separator", "encoding")
        values = volzoo.read_prices(
            self.file, self.column or None, **{x: getattr(self, x) for x in names}
        )
        source = values.attrs["source"]
        left_out = len(source["lines_without_price"])
        note(
            f"Read {len(values):,} rows of {', '.join(source['columns'])}"
            + (f"; {left_out} had no value." if left_out else ".")
        )
        return values

    def named_series(self, text: str) -> Any:
        """Return, as they stand, the values of a column of this file, of FILE, or of FILE#COLUMN."""
        file, _, column = text.partition("#")
        if not Path(file).is_file():
            return replace(self, column=[text])._values()
        own = {name: getattr(self, name) for name in ("dayfirst", "duplicates")}
        return Source(file, [column] if column else None, **own)._values()

    def variances(self, model: str) -> Any:
        if not self.returns:
            raise InputError(
                f"{model} takes realized variances. For a file of those, give --returns."
            )
        return self.series()

    def series(self) -> Any:
        """Return percent log returns, or the values themselves if they are not prices."""
        values = self._values()
        try:
            values = values.loc[self.start : self.end]
        except (TypeError, ValueError, KeyError):
            raise InputError(
                "--start and --end need dates such as 2020-01-31, and a dated file."
            ) from None
        return (
            values
            if self.returns or self.file == "lynx"
            else volzoo.log_returns(values, gaps=self.gaps)
        )


def as_options(message: str) -> str:
    """Reword the library's advice for the command line."""
    message = message.replace("dayfirst=True or dayfirst=False", "--dayfirst or --monthfirst")
    message = re.sub(r"\b(decimal|duplicates|gaps)=", r"--\1 ", message)
    message = re.sub(
        r"([Gg]ive) (?:its |one )?(column|sheet|separator|encoding)\b", r"\1 --\2", message
    )
    return message.replace("use them as they are", "give --returns")
