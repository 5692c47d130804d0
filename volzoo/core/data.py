"""Check what the user passes as data, and label it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.labels import as_frame, as_pandas, by_time, has_labels, rows_at
from volzoo.base.messages import Remedy, Setting, in_python
from volzoo.base.quantity import PERSISTENT, autocorrelation
from volzoo.base.subject import Subject
from volzoo.base.time_labels import check_index, is_default, row_label

# Marks data that came without labels, so that their numbering means nothing.
_BARE = "bare"
FEWEST_OBSERVATIONS, MOST_OBSERVATIONS = 8, 10_000_000
_MANY_ZEROS, _SIZES = 0.025, (1e-30, 1e30)
WHENCE_ZEROS = Remedy(
    "Zeros come from days without trading, or from ", Setting("gaps", "carry"), "."
)
DROP_ZEROS = in_python("Drop those days, with y[y != 0].", "drop_zeros")
MASK_ZEROS = in_python(
    "Mark that asset as closed on those days, with y.where(y != 0).", "mask_zeros"
)


@dataclass(frozen=True)
class Unobserved:
    """Stands for the data of a model that is built only to be simulated at `params`."""

    steps: int
    params: Mapping[str, Any]


def cell_label(table: pd.DataFrame, flags: np.ndarray) -> str:
    """Name the first flagged cell."""
    row, column = np.argwhere(flags)[0]
    name = f" in column {table.columns[column]!r}" if table.shape[1] > 1 else ""
    return f"{row_label(table.index, row)}{name}"


def as_table(argument: str, values: Any, *, allow_missing: bool = False) -> pd.DataFrame:
    """Return a table of finite doubles over a sorted index."""
    table = as_frame(argument, values)
    if len(table) > MOST_OBSERVATIONS:
        raise InputError(
            f"{argument} has {len(table):,} rows, and the limit is {MOST_OBSERVATIONS:,}."
        )
    check_index(argument, table.index)
    if any(dtype.kind in "mMc" for dtype in table.dtypes):
        raise InputError(
            f"{argument} must hold real numbers.",
            in_python("Make any column of dates the index, with .set_index()."),
        )
    if not all(dtype.kind in "fiub" for dtype in table.dtypes):
        numbers = table.apply(pd.to_numeric, errors="coerce")
        if (text := (numbers.isna() & table.notna()).to_numpy()).any():
            raise InputError(
                f"{argument} holds {table.to_numpy()[text][0]!r} at {cell_label(table, text)}, "
                "which is not a number.",
                "Correct it; a column of dates must be the index, or in Polars and Arrow have a "
                "date type.",
            )
        table = numbers
    array = table.to_numpy(dtype=float, na_value=np.nan)
    if (bad := np.isinf(array) if allow_missing else ~np.isfinite(array)).any():
        found = "a missing value (NaN)" if np.isnan(array[bad][0]) else "an infinite value"
        raise InputError(
            f"{argument} has {found} at {cell_label(table, bad)}, and {bad.sum()} such in all.",
            "Drop or correct those rows.",
        )
    return pd.DataFrame(array, table.index, table.columns)


def check_informative(table: pd.DataFrame, *, returns: bool) -> None:
    """Refuse short or constant series. If they should be `returns`, warn of prices."""
    for name, column in zip(table.columns, table.to_numpy().T, strict=True):
        subject = "y" if table.shape[1] == 1 else f"Column {name!r} of y"
        values = column[~np.isnan(column)]
        if len(values) < FEWEST_OBSERVATIONS:
            raise InputError(
                f"{subject} is too short: it has {len(values)} observations, and a model needs at "
                f"least {FEWEST_OBSERVATIONS}."
            )
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise InputError(
                f"{subject} is constant at {values[0]:g}: it has no variance to model."
            )
        if not _SIZES[0] < np.abs(values).max() < _SIZES[1]:
            raise InputError(
                f"{subject} reaches {np.abs(values).max():g}, where powers overflow.",
                "Change its unit.",
            )
        if returns and (zeros := np.mean(values == 0)) > max(_MANY_ZEROS, 4 / len(values)):
            warn(
                f"{subject} is exactly zero in {zeros:.0%} of the periods, which no continuous model "
                "expects: tails and variances will be distorted.",
                DataWarning,
                WHENCE_ZEROS,
                DROP_ZEROS if table.shape[1] == 1 else MASK_ZEROS,
            )
        if returns and values.min() > 0 and autocorrelation(values) > PERSISTENT:
            warn(
                f"{subject} looks like prices: it is positive and highly autocorrelated.",
                DataWarning,
                in_python("volzoo.log_returns turns prices into returns.", "take_as_prices"),
            )


def _subject(y: Any, table: pd.DataFrame) -> dict[str, Any]:
    return (
        {}
        if isinstance(y, Unobserved)
        else Subject.of_series(as_pandas("y", y), table.to_numpy()).attrs
    )


def univariate(y: Any, *, returns: bool = True, allow_missing: bool = False) -> xr.Dataset:
    """Return a Dataset holding one checked series, `y`, over `time`."""
    if isinstance(y, Unobserved):
        table = pd.DataFrame(np.zeros(y.steps))
    else:
        table = as_table("y", y, allow_missing=allow_missing)
        if table.shape[1] != 1:
            raise InputError(
                f"y has shape {table.shape}, but this model takes one series.",
                f"Choose one of its columns: {listed(table.columns[:10])}.",
            )
        check_informative(table, returns=returns)
    coords = {"time": table.index.rename("time")}
    attrs = {_BARE: int(not has_labels("y", y))} | _subject(y, table)
    return xr.Dataset({"y": ("time", table.to_numpy()[:, 0])}, coords, attrs)


def multivariate(
    y: Any,
    most: int,
    simulated_names: Any = None,
    *,
    allow_missing: bool = False,
    returns: bool = True,
) -> xr.Dataset:
    """Return a Dataset holding several checked series, `y`, over `time` and `asset`."""
    if isinstance(y, Unobserved):
        table = pd.DataFrame(0.0, range(y.steps), np.asarray(simulated_names))
    else:
        table = as_table("y", y, allow_missing=allow_missing)
    names = table.columns.to_flat_index()
    if not 2 <= len(names) <= most:
        raise InputError(
            f"y has {len(names)} column(s), {listed(names[:10])}, and this model takes 2 to {most}.",
            "For one series, use a model such as gjr_garch.",
        )
    if names.has_duplicates:
        raise InputError(
            f"y has more than one column {listed(names[names.duplicated()])}.",
            "Rename or drop one.",
        )
    if not isinstance(y, Unobserved):
        check_informative(table, returns=returns)
        if related := _collinear(table.to_numpy()):
            raise InputError(
                f"The columns {listed(names[related])} of y are duplicates or collinear, so their "
                "covariance matrix is singular.",
                "Drop one.",
            )
    labels = names.to_numpy() if names.dtype.kind in "iu" else np.array(list(map(str, names)))
    coords = {"time": table.index.rename("time"), "asset": labels, "other_asset": labels}
    bare = {_BARE: int(not isinstance(y, Unobserved) and not has_labels("y", y))}
    return xr.Dataset(
        {"y": (("time", "asset"), table.to_numpy())}, coords, bare | _subject(y, table)
    )


def _collinear(y: np.ndarray) -> list[int]:
    """Return columns that are exactly related on the complete rows, or a pair that is on its own."""
    seen = ~np.isnan(y)
    if len(complete := y[seen.all(axis=1)]) > y.shape[1] and np.ptp(complete, axis=0).all():
        return dependent_columns(complete - complete.mean(axis=0))
    x, both = np.where(seen, y, 0.0), seen.T.astype(float) @ seen
    with np.errstate(all="ignore"):
        sums = x.T @ seen
        squares = (x**2).T @ seen - sums**2 / both
        fit = (x.T @ x - sums * sums.T / both) ** 2 / (squares * squares.T)
    pairs = np.argwhere(np.triu((fit > 1 - 1e-10) & (both >= FEWEST_OBSERVATIONS), 1))
    return pairs[0].tolist() if len(pairs) else []


def aligned(argument: str, values: Any, time: pd.Index, *, bare: bool = False) -> pd.DataFrame:
    """Return a table with exactly the rows of `time`. If that is `bare`, it only counts them."""
    table = as_frame(argument, values)
    positional = (
        bare
        or not has_labels(argument, values)
        or (is_default(table.index) and len(table) == len(time))
    )
    if not positional and (labelled := by_time(argument, table, time)) is not None:
        return rows_at(argument, labelled, time)
    check_index(argument, table.index)
    if len(table) != len(time):
        raise InputError(
            f"{argument} has {len(table)} rows and y has {len(time)}. They must match, unless both "
            "are labelled by date."
        )
    return table.set_axis(time)


def regressor_names(columns: pd.Index) -> list[str]:
    return [f"x{name}" if isinstance(name, int) else str(name) for name in columns]


def with_regressors(data: xr.Dataset, argument: str, values: Any, dim: str) -> xr.Dataset:
    """Add regressors, matched to `time` by label if both have labels, and else by position."""
    if values is None:
        return data
    rows = aligned(argument, values, data.indexes["time"], bare=data.attrs.get(_BARE, False))
    table = as_table(argument, rows)
    names = regressor_names(table.columns)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{argument} needs at least one column, and distinct column names.")
    return data.assign({argument: (("time", dim), table.to_numpy())}).assign_coords({dim: names})


def simulated_assets(y: Unobserved, priors: Any, matrix: str) -> Any:
    """Name the assets of a simulation, after the rows of its `matrix` or any other labelled value."""
    given = {**(priors if isinstance(priors, Mapping) else {}), **y.params}
    if np.ndim(given.get(matrix, 0)) < 2:
        raise InputError(f"params needs {matrix!r}, a matrix with a row for each asset.")
    count = np.shape(given[matrix])[-2]
    for value in (given[matrix], *given.values()):
        if isinstance(value, xr.DataArray) and "asset" in value.indexes:
            return value.indexes["asset"]
        if isinstance(value, Mapping) and len(value) == count:
            return list(value)
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == count:
            names = [x for x in value.axes if len(x) == count and not is_default(x)]
            if names:
                return names[0]
    return range(count)


def dependent_columns(matrix: np.ndarray, tolerance: float = 1e-10) -> list[int]:
    """Return the columns that take part in an exact linear relation, if there is one."""
    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(norms > 0, norms, 1)
    eigenvalues, vectors = np.linalg.eigh(unit.T @ unit)
    return (
        np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4).tolist() if eigenvalues[0] < tolerance else []
    )


def check_independent(regressors: xr.DataArray, *, intercept: bool) -> None:
    names, matrix = regressors[regressors.dims[1]].values.tolist(), regressors.values
    if intercept:
        names, matrix = [*names, "the constant"], np.column_stack([matrix, np.ones(len(matrix))])
    if related := dependent_columns(matrix):
        raise InputError(
            f"In {regressors.name}, {listed([names[i] for i in related])} are collinear or zero, so "
            "their coefficients cannot be told apart.",
            "Drop a column.",
        )
