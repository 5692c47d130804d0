"""A fit's data, brought up to date: with any revisions of the past, and with the new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.errors import DataWarning, InputError, warn
from volzoo.base.labels import as_frame, has_labels
from volzoo.base.messages import in_python
from volzoo.base.time_labels import check_index, comparable, is_dated, is_default, like_time
from volzoo.core.abilities import SeveralAssets, has
from volzoo.core.data import aligned, as_table
from volzoo.core.future import Future
from volzoo.core.specification import Specification
from volzoo.core.user_models.recipes import Recipe
from volzoo.forecasting.new_data import (
    as_observed,
    fitted_table,
    in_model_order,
    later_observations,
    warn_of_long_closures,
)
from volzoo.forecasting.refreshed import revised_past


class Changes(NamedTuple):
    """How many rows are new, and how many earlier ones were changed, added or removed."""

    added: int
    revised: int


class _Observed(Future):
    """The new rows alone. A model keeps every row of a regressor, even one that it reads later."""

    def rows(
        self,
        key: str,
        names: Sequence[Any] | None,
        count: int | None = None,
        fitted: np.ndarray | None = None,
    ) -> np.ndarray:
        return super().rows(key, names, self.periods, fitted)


def _own_columns(specification: Specification, data: Any) -> Any:
    """Return the data without any further assets, and labelled as the fit's periods are."""
    table, assets = as_frame("data", data), specification.data.indexes.get("asset")
    assets = pd.Index([specification.subject.name]) if assets is None else assets
    if assets.astype(str).isin(table.columns.astype(str)).all():
        table = table.loc[:, table.columns.astype(str).isin(assets.astype(str))]
    table, time = in_model_order(specification, table), specification.coords["time"]
    if is_default(table.index) or (is_dated(table.index) and is_default(time)):
        return table
    check_index("data", table.index)
    return table.set_axis(like_time("data", table.index, comparable(time)))


def _with_closed_markets(specification: Specification) -> Specification:
    family = specification.family
    if family.data_rules.allows_missing or not has(family, SeveralAssets):
        return specification
    if (closed := family.with_closed_markets()) is None:
        return specification
    warn(
        "These are the fit's first missing values. From now on, each is taken as a closed market, "
        "whose next return spans the gap.",
        DataWarning,
        in_python('If each return is of one period, fit again with gaps="unseen".'),
    )
    return replace(specification, family=closed)


def _with_past(specification: Specification, past: pd.DataFrame) -> Specification:
    """Return the specification with these values in place of its y."""
    family, rules = specification.family, specification.family.data_rules
    past = as_table("data", past, allow_missing=rules.allows_missing)
    time = comparable(specification.coords["time"])
    others = [k for k in specification.series if k != "y" and k not in rules.lagged_y]
    varying = [k for k in others if np.ptp(specification.series[k], axis=0).any()]
    if varying and not past.index.isin(time).all():
        raise InputError(
            f"data has an earlier row that the fit lacks, and for which it has no {varying[0]}.",
            "Fit the model again, on this table.",
        )
    data = specification.data.isel(time=time.get_indexer(past.index, method="pad"))
    data = data.assign_coords(time=past.index.rename("time"))
    y = rules.as_observed("data", past.to_numpy()).reshape(data["y"].shape)
    return replace(specification, data=family.with_observations(data, y))


def _continued(
    specification: Specification, new: pd.DataFrame, labels: pd.Index, future: Any
) -> Specification:
    family, data, time = specification.family, specification.data, specification.coords["time"]
    coming = _Observed(future, time, labels, len(new), 0)
    later = family.future_series(data, coming) | {"y": as_observed(specification, new)}
    coming.check_all_used()
    series = {
        name: (data[name].dims, np.concatenate([x, later[name][: len(new)]]))
        for name, x in specification.series.items()
    }
    whole_time = comparable(time).append(labels).rename("time")
    longer = xr.Dataset(series, {**data.indexes, "time": whole_time}, data.attrs)
    warn_of_long_closures(specification, longer["y"].values)
    return replace(specification, data=family.with_observations(longer, longer["y"].values))


def _unlabelled_error() -> InputError:
    return InputError("The new rows have no labels, and the fitted ones have.", "Give their dates.")


def updated_specification(
    specification: Specification, data: Any, future: Mapping[str, Any] | None
) -> tuple[Specification, Changes]:
    table, fitted, revised = _own_columns(specification, data), fitted_table(specification), 0
    is_labelled = len(table) and not is_default(table.index) and not is_default(fitted.index)
    if is_labelled and table.index[0] <= fitted.index[-1]:
        past, revised = revised_past(fitted.set_axis(table.columns, axis=1), table)
        table = pd.concat([past, table[table.index > past.index[-1]]])
        if past.isna().any(axis=None):
            specification = _with_closed_markets(specification)
        if not np.array_equal(past, fitted, equal_nan=True):
            specification = _with_past(specification, past)
    if table.isna().any(axis=None):
        specification = _with_closed_markets(specification)
    new, labels = later_observations(specification, table)
    if len(new):
        if labels is None:
            raise _unlabelled_error()
        specification = _continued(specification, new, labels, future)
    return specification, Changes(len(new), revised)


def _like(old: Any, table: pd.DataFrame) -> Any:
    """Return a table as the kind of argument that it replaces."""
    if not has_labels("data", old):
        return table.to_numpy().reshape(-1, *np.shape(old)[1:])
    return table.iloc[:, 0].rename(old.name) if np.ndim(old) == 1 else table


def _longer_argument(name: str, old: Any, given: Any, index: pd.Index) -> Any:
    ours, theirs = as_frame(name, old), as_frame(name, given)
    if is_default(ours.index) or is_default(theirs.index):
        rows = theirs.to_numpy()
        rows = rows if len(rows) == len(index) else np.vstack([ours, rows])
        return _like(old, aligned(name, rows, index).set_axis(ours.columns, axis=1))
    theirs = theirs[ours.columns] if ours.shape[1] > 1 else theirs.set_axis(ours.columns, axis=1)
    return _like(old, aligned(name, theirs.combine_first(ours)[ours.columns], index))


def updated_model(
    recipe: Recipe, specification: Specification, data: Any, future: Mapping[str, Any] | None
) -> tuple[pm.Model, Changes]:
    """Call a user's factory again, on its series brought up to date."""
    table, past, revised = _own_columns(specification, data), as_frame("y", recipe.series), 0
    table = table if len(table) else past[:0]
    if table.shape[1] != past.shape[1]:
        raise InputError(
            f"{recipe.function.__name__} observes only part of its first argument.",
            "Call it on the refreshed table, and sample again.",
        )
    table, length = table.set_axis(past.columns, axis=1), len(past)
    if len(table) and not is_default(table.index) and not is_default(past.index):
        past = past.set_axis(comparable(past.index))
        if table.index[0] <= past.index[-1]:
            past, revised = revised_past(past, table)
            table = table[table.index > past.index[-1]]
    new, labels = later_observations(specification, table)
    as_observed(specification, new)
    if len(new) and labels is None:
        raise _unlabelled_error()
    new = new if labels is None else new.set_axis(labels)
    whole = pd.concat([past, new], ignore_index=is_default(past.index)) if len(new) else past
    (first, series), *others = recipe.arguments.items()
    arguments, future = {first: _like(series, whole)}, dict(future or {})
    for name, x in others:
        if np.shape(x)[:1] == (length,) and len(new):
            if name not in future:
                raise InputError(
                    f"{name} has a row for each period, so it needs the new ones too.",
                    in_python(f"Pass them as future={{{name!r}: rows}}."),
                )
            x = _longer_argument(name, x, future[name], whole.index)
        arguments[name] = x
    return Recipe(recipe.function, arguments).build(), Changes(len(new), revised)
