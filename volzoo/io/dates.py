"""Read dates as people write them."""

import datetime
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.errors import InputError
from volzoo.io.headings import plain

_LANGUAGES = (
    "en",
    "pt",
    "es",
    "de",
    "de_AT",
    "fr",
    "it",
    "nl",
    "pl",
    "sv",
    "da",
    "nb",
    "ro",
    "hu",
    "ru",
    "tr",
)
_CLOCK = re.compile(
    r"[T,\s]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|GMT|[A-Z]{3,4}|([-+])(\d\d):?(\d\d)?)?$",
    re.I,
)
_COMPACT, _QUARTER = (
    re.compile(r"(1[6-9]\d\d|20\d\d)([01]\d)([0-3]\d)?"),
    re.compile(r"(\d{4})[-\s]?Q([1-4])", re.I),
)
_NUMERIC = re.compile(r"\d{1,4}([-/.\s])\s?\d{1,2}\1\s?\d{1,4}\.?|\d{4}[-/M]\d{1,2}|\d{1,2}/\d{4}")
_FILLERS = {"de", "of", "st", "nd", "rd", "th", "er", "r", "г"}
_EXCEL_EPOCH, _EXCEL_DAYS = pd.Timestamp("1899-12-30"), (3000, 80_000)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


@cache
def _words() -> dict[str, int]:
    """Return the number of each month's names, and 0 for words that may be passed over."""
    from babel import dates

    words = dict.fromkeys(_FILLERS, 0) | {"sept": 9, "mrz": 3, "feira": 0}
    for names, weight in ((dates.get_day_names, 0), (dates.get_month_names, 1)):
        for language in reversed(_LANGUAGES):
            for form in (("wide", "format"), ("wide", "stand-alone"), ("abbreviated", "format")):
                words |= {
                    plain(x).rstrip("."): weight * i for i, x in names(*form, language).items()
                }
    return words


def _fields(text: str) -> list[str] | None:
    """Return three numbers. Where their order is certain, the year comes first with four digits."""
    if match := _COMPACT.fullmatch(text):
        return [match[1], match[2], match[3] or "1"]
    if match := _QUARTER.fullmatch(text):
        return [match[1], str(3 * int(match[2]) - 2), "1"]
    digits = re.findall(r"\d+", text)
    if _NUMERIC.fullmatch(text):
        return digits if len(digits) == 3 else [*sorted(digits, key=len, reverse=True), "1"]
    names = [_words().get(x) for x in re.findall(r"[^\W\d_]+", plain(text))] if digits else []
    if None in names or not any(names) or len(digits) > 2:
        return None
    year, *day = digits if len(digits[0]) == 4 else digits[::-1]
    month = [x for x in names if x][-1]
    return [str(_full_year(year)), str(month), *(day or ["1"])] if len(year) in (2, 4) else None


def _full_year(text: str) -> int:
    """Place a year of two digits in the hundred that end next year."""
    latest = datetime.date.today().year + 1
    return int(text) if len(text) > 2 else latest - (latest - int(text)) % 100


def _parts(cell: Any) -> tuple[list[str], float, float] | None:
    """Return the date's fields, the time of day and the zone's offset, both in seconds."""
    if isinstance(cell, datetime.date | np.datetime64 | pd.Period):
        cell = (
            cell.to_timestamp() if isinstance(cell, pd.Period) else pd.Timestamp(cell)
        ).isoformat()
    text, seconds, offset = str(cell).removeprefix("'"), 0.0, 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        seconds, text = (
            3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0),
            text[: clock.start()],
        )
        offset = float(f"{clock[5] or ''}1") * (3600 * int(clock[6] or 0) + 60 * int(clock[7] or 0))
    fields = _fields(text)
    return (fields and (fields, seconds, offset)) or None


def _date(fields: list[str], order: str) -> datetime.date | None:
    year, month, day = (fields[i] for i in _ORDERS["ymd" if len(fields[0]) == 4 else order])
    try:
        return (
            datetime.date(_full_year(year), int(month), int(day)) if len(year) in (2, 4) else None
        )
    except ValueError:
        return None


def looks_like_date(cell: Any) -> bool:
    """Tell whether the cell is written as a date. Digits alone must also be a real one."""
    parts = _parts(cell)
    return parts is not None and (not str(cell).isdigit() or _date(parts[0], "ymd") is not None)


def _days(
    fields: dict[int, list[str]], cells: pd.Series, dayfirst: bool | None
) -> pd.DatetimeIndex:
    orders = {None: ["dmy", "mdy"], True: ["dmy"], False: ["mdy"]}[dayfirst]
    readings = {order: [_date(x, order) for x in fields.values()] for order in orders}
    valid = [days for days in readings.values() if None not in days]
    if not valid:
        line = list(fields)[min(readings.values(), key=lambda days: days.count(None)).index(None)]
        raise InputError(
            f"Line {line} has {cells[line]!r}, which is no date in the order of the others. Correct it."
        )
    if valid[0] != valid[-1]:
        raise InputError(
            f"Every date, such as {cells.iloc[0]!r}, can be read day first or month first. "
            "Give dayfirst=True or dayfirst=False."
        )
    days, short = pd.DatetimeIndex(valid[0]), [x for x in fields.values() if max(map(len, x)) == 2]
    if (
        dayfirst is None
        and len(short) == len(fields) > 1
        and None not in (other := [_date(x, "ymd") for x in short])
    ):
        # Two digits may be a year at either end; the right reading has the shorter gaps.
        return min(days, pd.DatetimeIndex(other), key=lambda x: x.max() - x.min())
    return days


def read_dates(cells: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Return the dates, in local time. Several times a day under changing offsets are given in UTC."""
    parts: Any = {line: _parts(cell) for line, cell in cells.items()}
    days = _days({line: x[0] for line, x in parts.items()}, cells, dayfirst)
    seconds, offsets = np.array([x[1:] for x in parts.values()]).T
    in_utc = np.ptp(offsets) > 0 and seconds.any() and days.has_duplicates
    moments = days + pd.to_timedelta(seconds - in_utc * offsets, "s")
    return moments.tz_localize("UTC") if in_utc else moments


def from_serial(cell: Any) -> Any:
    """Turn a year, a spreadsheet's day number, or (milli)seconds since 1970 into a time."""
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return cell
    if number in range(1700, 2200):
        return pd.Timestamp(int(number), 1, 1)
    if _EXCEL_DAYS[0] < number < _EXCEL_DAYS[1]:
        return (_EXCEL_EPOCH + pd.Timedelta(days=number)).round("s")
    return (
        pd.Timestamp(number, unit="s" if number < 1e11 else "ms") if 1e8 < number < 1e13 else cell
    )
