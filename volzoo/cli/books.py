"""A book from its files, and the saved fit that a scheduled job carries from day to day."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import volzoo as vz
from volzoo.base.errors import InputError
from volzoo.base.files import write_atomically
from volzoo.base.messages import message_of
from volzoo.cli.inputs import Source
from volzoo.cli.output import note

# The attributes of a saved fit that name its model, and the holdings for which it was last used.
MODEL, _POSITIONS = "volzoo_model_name", "volzoo_positions"
_PANEL = "A book"
# A recorded price that has since changed by this factor was adjusted for a split.
_SPLIT = 1.2

Positions = Annotated[
    Path | None,
    Option(
        help="A file with the columns asset and shares or value, and perhaps currency and group.",
        rich_help_panel=_PANEL,
    ),
]
Rates = Annotated[
    str | None,
    Option(help="A file of exchange rates, with columns such as EURUSD.", rich_help_panel=_PANEL),
]
Base = Annotated[str | None, Option(help="The currency to count in.", rich_help_panel=_PANEL)]


@dataclass(frozen=True)
class Market:
    """The files of prices and of rates, at which holdings are valued."""

    source: Source
    fx: str | None
    base: str | None

    @cached_property
    def _keywords(self) -> dict[str, Any]:
        if self.source.returns or self.source.drop_zeros:
            raise InputError(
                "A book needs prices, on all their days.", "Leave out --returns and --drop-zeros."
            )
        rates = self.fx and Source(self.fx, dayfirst=self.source.dayfirst).whole
        return {"prices": self.source.prices(), "fx": rates, "gaps": self.source.gaps or "missing"}

    def book(self, positions: Path) -> Any:
        from volzoo.io.positions import read_positions

        try:
            rows = read_positions(positions, self.source.decimal, self.source.encoding)
        except InputError as error:
            raise InputError(message_of(error).after(f"{positions.name}: ")) from None
        book = vz.Book(
            shares=rows["shares"].dropna(),
            values=rows["value"].dropna(),
            currency=rows["currency"],
            groups=rows["group"],
            base=self.base and self.base.upper(),
            **self._keywords,
        )
        if rows["value"][book.holdings["currency"] != book.base].notna().any():
            note(f"Each value is taken to be in {book.base}, whatever its asset's currency.")
        note(f"{book}.")
        return book

    def recorded_book(self, fit: Any, *, at_its_date: bool) -> Any:
        """Return the book for which a saved fit was last used, if it records one."""
        if not has_a_book(fit):
            return None
        import pandas as pd

        record, keywords = json.loads(fit.attrs[_POSITIONS]), dict(self._keywords)
        prices, shares = pd.DataFrame(keywords.pop("prices")), pd.Series(record["shares"])
        then = pd.Series(record["prices"]).filter(list(prices))
        factors = then / prices.loc[: record["date"], then.index].ffill().iloc[-1]
        # Past prices that were adjusted for a split are those of more shares. Others were revised.
        is_split = ~factors.between(1 / _SPLIT, _SPLIT)
        shares[then.index] *= factors.where(is_split, 1.0)
        if at_its_date:
            prices = prices.loc[: last_date(fit)].copy()
            if str(last_date(fit)) == str(record["date"]):
                prices[then.index] *= factors.mask(is_split, 1.0)
        return vz.Book(prices, shares, currency=record["currency"], base=record["base"], **keywords)


def has_a_book(fit: Any) -> bool:
    return _POSITIONS in getattr(fit, "attrs", {})


def record(fit: Any, model: str, book: Any) -> None:
    """Note in a sampled fit its model's name, and the book for which it was used."""
    if not hasattr(fit, "attrs"):
        return
    fit.attrs[MODEL] = model
    if book is not None:
        held, (date,) = book.holdings, book.returns.index[-1:].tolist()
        fields = {k: held[k].to_dict() for k in ("shares", "currency")} | {"base": book.base}
        prices = held.loc[held["currency"] != held.index, "price"].to_dict()
        fit.attrs[_POSITIONS] = json.dumps(fields | {"prices": prices, "date": date}, default=str)


def carry_over(old: Any, new: Any) -> None:
    if hasattr(old, "attrs"):
        new.attrs |= {name: old.attrs[name] for name in (MODEL, _POSITIONS) if name in old.attrs}


def last_date(fit: Any) -> Any:
    from volzoo.core.fit import fit_of

    return fit_of(fit).specification.coords["time"][-1]


def previous_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}-previous{path.suffix}")


def replace_fit(path: Path, old: Any, new: Any) -> None:
    """Save a fit in another's place. The last fit of an earlier date is kept beside it."""
    if old is not None and last_date(old) < last_date(new):
        write_atomically(previous_file(path), path.read_bytes())
    vz.save(new, path)
    note(f"Saved {path}.")


def stale_data(report: Any, book: Any, today: str | None, max_age: int) -> list[str]:
    """Say what is out of date. A table's age is in weekdays, beyond one of its own periods."""
    import numpy as np
    import pandas as pd

    from volzoo.base.calendar import coming_dates
    from volzoo.core.fit import fit_of
    from volzoo.risk.book import stale_series

    specification = fit_of(report.fit).specification
    if (due := coming_dates(specification.coords["time"], 1)) is None:
        return ["The data have no dates, so their age is not known."]
    now = pd.Period(today).end_time if today else pd.Timestamp.now()
    found = []
    if np.busday_count(due[0].date(), now.date()) > max_age:
        found.append(f"The data end on {report.tables['report']['date'].iloc[0]}.")
    levels = specification.data["y"].to_pandas().cumsum() if book is None else book._levels
    return found + [
        f"{name} has had no new price for {x} periods." for name, x in stale_series(levels).items()
    ]
