"""Check what the user knows beyond a fit's data: new observations and coming regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from volzoo.base.calendar import coming_dates
from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.labels import as_frame, as_pandas, label_order
from volzoo.base.later_periods import extra_rows, gaps_in_words, rows_after_a_gap
from volzoo.base.messages import Remedy, Setting, in_python, message_of
from volzoo.base.subject import Subject
from volzoo.base.time_labels import check_index, comparable, is_default, like_time, time_label
from volzoo.core.agreement import frozen_doubts, unit_doubt
from volzoo.core.data import as_table
from volzoo.core.family import (
    Arrays,
    joined,
)
from volzoo.core.future import Future
from volzoo.core.gaps import days_closed
from volzoo.core.specification import Specification
from volzoo.forecasting.refreshed import check_earlier_rows, rows_by_value

_LONGEST_CLOSURE, _MOST_NAMED = 20, 5


def in_model_order(specification: Specification, new_data: Any) -> pd.DataFrame:
    table = as_frame("new_data", new_data)
    assets = specification.data.indexes.get("asset", [0])
    if len(table) and table.shape[1] != len(assets):
        raise InputError(
            f"new_data has {table.shape[1]} column(s), and y has {len(assets)}.",
            "Give the fit's columns alone, with any dates as the index.",
            in_python("For one period, give a table of one row, as by table.iloc[[-1]]."),
        )
    if len(table) and len(assets) > 1:
        table = table.iloc[:, label_order("new_data", table.columns, assets, "assets")]
    return table


def _check_subject(ours: Subject, theirs: Subject, overlaps: bool) -> None:
    """Compare the units and names that both state. Earlier rows that agree outweigh a name."""
    if ours.unit and theirs.unit and ours.unit != theirs.unit:
        raise InputError(
            f"new_data holds {theirs.unit} returns, and the fit {ours.unit} returns.",
            f"{'Multiply' if ours.unit == 'percent' else 'Divide'} it by 100.",
        )
    shorter, longer = sorted((ours.name.lower(), theirs.name.lower()), key=len)
    if shorter not in longer and not overlaps:
        warn(
            f"new_data is called {theirs.name!r}, and the fitted series {ours.name!r}.",
            DataWarning,
            "If they are one series, give it the same name, or give the whole table.",
        )


def _check_calendar(time: pd.Index, labels: pd.Index, overlaps: bool) -> None:
    if len(rows := rows_after_a_gap(time, labels, one_table=overlaps)):
        late = "starts well after the fitted data end: it " if rows[0] == 0 and not overlaps else ""
        warn(
            f"new_data {late}has no rows {gaps_in_words(time, labels, rows)}, where the fitted "
            "data's calendar has some. Each row is taken to follow the last at once.",
            DataWarning,
            "Give the rows between.",
            "If the market was closed, the forecast is right, and a new fit ends this warning.",
        )
    if len(rows := extra_rows(time, labels)):
        warn(
            f"new_data has {len(rows)} row(s) where the fitted data's calendar has no period, the "
            f"first at {time_label(labels, rows[0])}. Each is taken as a whole period.",
            DataWarning,
            "Give one row for each of the fitted data's periods.",
        )


def _counted_on(time: pd.Index, count: int) -> pd.Index | None:
    """Return labels for rows that have none, which is possible after whole numbers."""
    if time.dtype.kind not in "iu":
        return None
    step = int(np.diff(time).min()) if len(time) > 1 else 1
    return time[-1] + step * pd.RangeIndex(1, count + 1)


def fitted_table(specification: Specification) -> pd.DataFrame:
    """Return y as the factory was given it."""
    time, y = comparable(specification.coords["time"]), specification.series["y"]
    return pd.DataFrame(specification.quantity.as_given(y).reshape(len(y), -1), time)


def later_observations(
    specification: Specification, new_data: Any
) -> tuple[pd.DataFrame, pd.Index | None]:
    """Return the rows after the fitted ones, and their labels in the data's kind if they have any.

    Earlier rows must agree with the fit.
    """
    table = in_model_order(specification, [] if new_data is None else new_data)
    if not len(table):
        return table, None
    time = (fitted := fitted_table(specification)).index
    check_index("new_data", table.index)
    labelled = not is_default(table.index)
    if labelled and is_default(time) and isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(
            "new_data is labelled by dates, and the fitted data have none.",
            "Label both in the same way.",
            in_python("A model of your own keeps its dates by dims= or by @volzoo.factory."),
            in_python("Or give plain values, by .to_numpy()."),
        )
    if labelled:
        table = table.set_axis(like_time("new_data", table.index, time))
    else:
        # Without labels, only the values can show which rows the fit has.
        table = as_table("new_data", table, allow_missing=True)
        fitted = fitted.set_axis(rows_by_value(fitted, table))
    is_later = table.index > fitted.index[-1]
    if overlaps := not is_later.all():
        check_earlier_rows(fitted, table[~is_later], bool(is_later.any()))
    allows_missing = specification.family.data_rules.allows_missing
    try:
        new = as_table("new_data", table[is_later], allow_missing=allows_missing)
    except InputError as error:
        if allows_missing or table.shape[1] == 1 or table[is_later].notna().all(axis=None):
            raise
        remedy = "Or, if a market was closed, give that row to volzoo.update, as dcc and ccc allow."
        raise InputError(message_of(error), remedy) from None
    if not len(new):
        return new, None
    stated = Subject.of_series(as_pandas("new_data", new_data), new.to_numpy())
    _check_subject(specification.subject, stated, overlaps)
    if labelled:
        _check_calendar(time, new.index, overlaps)
    return new, new.index if labelled else _counted_on(time, len(new))


def warn_of_long_closures(specification: Specification, y: np.ndarray) -> None:
    if not specification.family.data_rules.spans_gaps:
        return
    lengths = days_closed(~np.isnan(y))
    if (is_long := lengths > _LONGEST_CLOSURE).any():
        warn(
            f"The returns of {listed(specification.coords['asset'][is_long][:10])} end up to "
            f"{lengths.max()} periods early. The market is taken as closed since, so the next "
            "return spans them all.",
            DataWarning,
            "Check that the data are up to date, and drop an asset that no longer trades.",
            Remedy("If each return is of one period, fit with ", Setting("gaps", "unseen"), "."),
        )


def as_observed(specification: Specification, new: pd.DataFrame) -> np.ndarray:
    """Return new rows as the model's y, with a warning if they seem to be in another unit."""
    y = specification.series["y"]
    observed = specification.family.data_rules.as_observed("new_data", new.to_numpy())
    fitted = specification.quantity.as_given(y).reshape(len(y), -1)
    if len(new) and (doubt := unit_doubt(fitted, new)):
        unit = specification.subject.unit
        own = f", as {unit} log returns" if unit else ""
        warn(
            f"new_data {doubt}.",
            DataWarning,
            f"Give it in the fit's own unit{own}.",
            "If the values are real, the forecast is right.",
        )
    for doubt in frozen_doubts(fitted, new)[:_MOST_NAMED] if len(new) else []:
        warn(f"new_data {doubt}.", DataWarning, "Check that its source is still being updated.")
    return observed.reshape(len(new), *y.shape[1:])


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
    new, labels = later_observations(specification, new_data)
    origin = time[-1]
    if len(new):
        origin = len(time) - 1 + len(new) if labels is None else labels[-1]
    coming = Future(future, time, labels, len(new), horizon)
    later = specification.family.future_series(specification.data, coming)
    coming.check_all_used()
    later["y"][: len(new)] = as_observed(specification, new)
    known = joined(series, later, len(new)) if len(new) else series
    warn_of_long_closures(specification, known["y"])
    return (
        known,
        {name: x[len(new) :] for name, x in later.items()},
        horizon_labels(origin, coming.known_time, horizon),
    )
