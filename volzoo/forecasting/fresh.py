"""Check what the user knows beyond a fit's data: new observations and coming regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from volzoo.errors import InputError, listed
from volzoo.families.data import as_table, row_label
from volzoo.families.family import Arrays, joined
from volzoo.families.specification import Specification


def _in_model_order(argument: str, values: Any, specification: Specification) -> Any:
    """Put named columns in the order that the model has them in."""
    if not isinstance(values, pd.DataFrame) or isinstance(values.columns, pd.RangeIndex):
        return values
    data, named = specification.data, values.rename(columns=str)
    choices = [list(map(str, data.indexes[x.dims[1]])) for x in data.values() if x.ndim > 1]
    for labels in choices:
        if set(named.columns) <= set(labels):
            return named[[label for label in labels if label in named]]
    if values.shape[1] == 1:
        return values
    raise InputError(
        f"{argument} has the columns {listed(values.columns)}, and the model has "
        f"{' and '.join(map(listed, choices)) or 'one series'}. Use the same names."
    )


def _origin(time: pd.Index, index: pd.Index) -> Any:
    """Return the label of the last new observation: its own, or else its position."""
    if isinstance(index, pd.RangeIndex) and index.start == 0:
        return (time[-1] if time.dtype.kind in "iu" else len(time) - 1) + len(index)
    try:
        follows = index[0] > time[-1]
    except TypeError:
        raise InputError(
            f"new_data is labelled by {index.dtype}, and the data by {time.dtype}."
        ) from None
    if not follows:
        raise InputError(
            f"new_data starts at {row_label(index, 0)}, but the fitted data run to "
            f"{row_label(time, len(time) - 1)}. Give only the later rows."
        )
    return index[-1]


def continuation(
    specification: Specification, horizon: int, new_data: Any, future: Mapping[str, Any] | None
) -> tuple[Arrays, Arrays, Any]:
    """Return the series up to the forecast's origin, those after it, and the origin's label."""
    family, series, time = specification.family, specification.series, specification.coords["time"]
    row, origin = series["y"].shape[1:], time[-1]
    new = np.empty((0, *row))
    if new_data is not None:
        ordered = _in_model_order("new_data", new_data, specification)
        table = as_table("new_data", ordered, allow_missing=family.allows_missing)
        if len(table):
            if table.shape[1] != np.prod(row):
                raise InputError(
                    f"new_data has {table.shape[1]} column(s), and y has {int(np.prod(row))}."
                )
            new, origin = table.to_numpy().reshape(-1, *row), _origin(time, table.index)
    if not isinstance(future, Mapping | None):
        raise InputError('future must name its series, as in {"exog": rows}.')
    rows = {
        k: _in_model_order(f"future[{k!r}]", x, specification) for k, x in (future or {}).items()
    }
    for name, values in rows.items():
        if (
            isinstance(getattr(values, "index", None), pd.DatetimeIndex)
            and values.index.dtype == time.dtype
        ):
            rows[name] = values[values.index > time[-1]]
    later = family.future_series(series, len(new) + horizon, rows)
    later["y"][: len(new)] = new
    known = joined(series, later, len(new)) if len(new) else series
    return known, {name: x[len(new) :] for name, x in later.items()}, origin
