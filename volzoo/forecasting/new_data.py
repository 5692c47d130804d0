"""Check what the user knows beyond a fit's data: new observations and coming regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.calendar import coming_dates
from volzoo.base.errors import DataWarning, InputError, warn
from volzoo.base.labels import as_frame, label_order
from volzoo.base.time_labels import comparable, is_default, like_time, row_label, time_label
from volzoo.core.data import as_table
from volzoo.core.family import Arrays, joined
from volzoo.core.future import Future, skipped_after
from volzoo.core.protocols import OwnData, ask
from volzoo.core.specification import Specification


def _observations(specification: Specification, new_data: Any) -> pd.DataFrame:
    table, assets = as_frame("new_data", new_data), specification.data.indexes.get("asset", [0])
    if len(table) and table.shape[1] != len(assets):
        raise InputError(f"new_data has {table.shape[1]} column(s), and y has {len(assets)}.")
    if len(table) and len(assets) > 1:
        table = table.iloc[:, label_order("new_data", table.columns, assets, "assets")]
    return as_table(
        "new_data", table, allow_missing=ask(specification.family, OwnData).allows_missing
    )


def _labels(specification: Specification, new: pd.DataFrame) -> pd.Index | None:
    """Return the new observations' labels in the data's kind, or None if they have none."""
    time, y = comparable(specification.coords["time"]), specification.series["y"]
    if is_default(new.index):
        rows = time if time.dtype.kind in "iu" and time[0] >= 0 else pd.RangeIndex(len(y))
        if rows[-1] < len(new) and np.array_equal(
            new.to_numpy()[rows].ravel(), y.ravel(), equal_nan=True
        ):
            raise InputError("new_data repeats the fitted data. Give only the later rows.")
        if time.dtype.kind not in "iu":
            return None
        step = int(np.diff(time).min()) if len(time) > 1 else 1
        return time[-1] + step * pd.RangeIndex(1, len(new) + 1)
    labels = like_time("new_data", new.index, time)
    if not labels[0] > time[-1]:
        raise InputError(
            f"new_data starts at {row_label(new.index, 0)}, but the fitted data run to "
            f"{row_label(time, len(time) - 1)}. Give only the later rows."
        )
    if skipped_after(time, labels[:1]) is not None:
        warn(
            f"new_data starts at {time_label(labels, 0)}, well after the fitted data end at "
            f"{time_label(time, -1)}, and is taken to follow them at once. Give the rows between.",
            DataWarning,
        )
    return labels


def horizon_labels(origin: Any, time: pd.Index | None, horizon: int) -> dict[str, Any]:
    """Return a forecast's coordinates. It has target dates if all the observations have dates."""
    try:
        dates = None if time is None else coming_dates(time, horizon)
    except (OverflowError, ValueError):
        dates = None  # They lie beyond the last date that pandas can hold.
    labels = {"horizon": np.arange(1, horizon + 1), "origin": origin}
    return labels if dates is None else labels | {"date": ("horizon", dates)}


def continuation(
    specification: Specification, horizon: int, new_data: Any, future: Mapping[str, Any] | None
) -> tuple[Arrays, Arrays, dict[str, Any]]:
    """Return the series up to the forecast's origin, those after it, and the forecast's labels."""
    series, time = specification.series, specification.coords["time"]
    new = _observations(specification, [] if new_data is None else new_data)
    labels, origin = _labels(specification, new) if len(new) else None, time[-1]
    if len(new):
        origin = len(time) - 1 + len(new) if labels is None else labels[-1]
    coming = Future(future, time, labels, len(new), horizon)
    later = ask(specification.family, OwnData).future_series(specification.data, coming)
    coming.check_all_used()
    observed = ask(specification.family, OwnData).as_observed("new_data", new.to_numpy())
    later["y"][: len(new)] = observed.reshape(len(new), *series["y"].shape[1:])
    known = joined(series, later, len(new)) if len(new) else series
    return (
        known,
        {name: x[len(new) :] for name, x in later.items()},
        horizon_labels(origin, coming.known_time, horizon),
    )
