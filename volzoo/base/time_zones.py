"""Write a time zone as text, and read it back."""

import datetime
import re
from typing import Any

import pandas as pd

from volzoo.base.errors import DataWarning, warn


def zone_name(zone: datetime.tzinfo) -> str:
    offset = zone.utcoffset(None)
    if offset is None or re.fullmatch(r"UTC([+-]\d\d:\d\d)?", str(zone)):
        return str(zone)
    return f"tzoffset({zone.tzname(None)!r}, {int(offset.total_seconds())})"


def _zone(name: str) -> Any:
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        offset = datetime.timedelta(seconds=int(found[2]))
        return datetime.timezone(offset, found[1]) if found[1] else datetime.timezone(offset)
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/\\]*[/\\]+)?(.*)'\)", name):
        return found[1].replace("\\\\", "/")
    return "UTC" if name == "tzutc()" else name


def in_zone(utc: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
    instants = utc.tz_localize("UTC")
    try:
        if (local := instants.tz_convert(_zone(name))).tz is not None:
            return local
    except (LookupError, TypeError, ValueError, OSError):
        pass
    warn(
        f"The file's time zone, {name!r}, is not known here. Its times are the same instants, "
        "shown in UTC.",
        DataWarning,
    )
    return instants
