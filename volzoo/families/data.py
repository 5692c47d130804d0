"""Check what the user passes as data, and label it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.errors import DataWarning, InputError, listed, warn

FEWEST_OBSERVATIONS, MOST_OBSERVATIONS = 8, 10_000_000
_PRICE_AUTOCORRELATION, _MANY_ZEROS, _SIZES = 0.8, 0.2, (1e-30, 1e30)


@dataclass(frozen=True)
class Unobserved:
    """Stands for the data of a model that is built only to be simulated at `params`."""

    steps: int
    params: Mapping[str, Any]


def time_label(index: pd.Index, row: int) -> Any:
    """Return a row's label, without a time of day if that is midnight."""
    label = index[row]
    return label.date() if isinstance(label, pd.Timestamp) and label == label.normalize() else label


def row_label(index: pd.Index, row: int) -> str:
    label = time_label(index, row)
    return (
        f"row {row}"
        if isinstance(index, pd.RangeIndex) and label == row
        else f"{label} (row {row})"
    )


def check_index(argument: str, index: pd.Index) -> None:
    if isinstance(index, pd.MultiIndex):
        raise InputError(f"{argument} has a MultiIndex. Keep one level, the dates.")
    if index.hasnans:
        raise InputError(f"{argument} has no label in row {index.isna().argmax()}. Drop that row.")
    if index.has_duplicates:
        where = row_label(index, int(index.duplicated().argmax()))
        raise InputError(f"The index of {argument} repeats {where}. Keep one row for each date.")
    if not index.is_monotonic_increasing:
        try:
            where = row_label(index, int(np.argmax(index[1:] < index[:-1])) + 1)
        except TypeError:
            raise InputError(f"The index of {argument} mixes labels of several types.") from None
        raise InputError(
            f"The index of {argument} is not sorted: it steps back at {where}. "
            "Put the oldest first, with .sort_index()."
        )


def cell_label(table: pd.DataFrame, flags: np.ndarray) -> str:
    """Name the first flagged cell."""
    row, column = np.argwhere(flags)[0]
    name = f" in column {table.columns[column]!r}" if table.shape[1] > 1 else ""
    return f"{row_label(table.index, row)}{name}"


def _as_frame(argument: str, values: Any) -> pd.DataFrame:
    if isinstance(values, xr.DataArray) and values.ndim in (1, 2):
        values = values.transpose("time", ..., missing_dims="ignore").to_pandas()
    if isinstance(values, pd.Series | pd.DataFrame):
        return pd.DataFrame(values)
    try:
        ndim = np.ndim(values)
    except ValueError:
        raise InputError(f"The rows of {argument} differ in length.") from None
    if ndim not in (1, 2):
        raise InputError(
            f"{argument} has shape {np.shape(values)}. Give a Series, a DataFrame, an array or a "
            "list with one row for each period."
        )
    return pd.DataFrame(values if len(values) else np.empty(0))


def as_table(argument: str, values: Any, *, allow_missing: bool = False) -> pd.DataFrame:
    """Return a table of finite doubles over a sorted index."""
    table = _as_frame(argument, values)
    if len(table) > MOST_OBSERVATIONS:
        raise InputError(
            f"{argument} has {len(table):,} rows, and the limit is {MOST_OBSERVATIONS:,}."
        )
    check_index(argument, table.index)
    if any(dtype.kind in "mMc" for dtype in table.dtypes):
        raise InputError(f"{argument} must hold real numbers. Make any column of dates the index.")
    if not all(dtype.kind in "fiub" for dtype in table.dtypes):
        numbers = table.apply(pd.to_numeric, errors="coerce")
        if (text := (numbers.isna() & table.notna()).to_numpy()).any():
            raise InputError(
                f"{argument} holds {table.to_numpy()[text][0]!r} at {cell_label(table, text)}, "
                "which is not a number."
            )
        table = numbers
    array = table.to_numpy(dtype=float, na_value=np.nan)
    if (bad := np.isinf(array) if allow_missing else ~np.isfinite(array)).any():
        found = "a missing value (NaN)" if np.isnan(array[bad][0]) else "an infinite value"
        raise InputError(
            f"{argument} has {found} at {cell_label(table, bad)}, and {bad.sum()} such in all. "
            "Drop or correct those rows."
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
                f"{subject} reaches {np.abs(values).max():g}, where powers overflow. Change its unit."
            )
        if returns and (zeros := np.mean(values == 0)) > _MANY_ZEROS:
            warn(
                f"{subject} is exactly zero in {zeros:.0%} of the periods, which no continuous model "
                "expects: tails and variances will be distorted. Drop the days without trading.",
                DataWarning,
            )
        centred = values - values.mean()
        persistent = centred[1:] @ centred[:-1] > _PRICE_AUTOCORRELATION * (centred @ centred)
        if returns and persistent and values.min() > 0:
            warn(
                f"{subject} looks like prices: it is positive and highly autocorrelated. "
                "volzoo.log_returns turns prices into returns.",
                DataWarning,
            )


def univariate(y: Any, *, returns: bool = True, allow_missing: bool = False) -> xr.Dataset:
    """Return a Dataset holding one checked series, `y`, over `time`."""
    if isinstance(y, Unobserved):
        table = pd.DataFrame(np.zeros(y.steps))
    else:
        table = as_table("y", y, allow_missing=allow_missing)
        if table.shape[1] != 1:
            raise InputError(
                f"y has shape {table.shape}, but this model takes one series. Choose one of its "
                f"columns: {listed(table.columns[:10])}."
            )
        check_informative(table, returns=returns)
    return xr.Dataset({"y": ("time", table.to_numpy()[:, 0])}, {"time": table.index.rename("time")})


def multivariate(y: Any, most: int, simulated_assets: Any = None) -> xr.Dataset:
    """Return a Dataset holding several checked series, `y`, over `time` and `asset`."""
    if isinstance(y, Unobserved):
        table = pd.DataFrame(0.0, range(y.steps), np.asarray(simulated_assets))
    else:
        table = as_table("y", y)
    names = table.columns.to_flat_index()
    if not 2 <= len(names) <= most:
        raise InputError(
            f"y has {len(names)} column(s), {listed(names[:10])}, and this model takes 2 to {most}. "
            "For one series, use a model such as gjr_garch."
        )
    if names.has_duplicates:
        raise InputError(
            f"y has more than one column {listed(names[names.duplicated()])}. Rename or drop one."
        )
    if not isinstance(y, Unobserved):
        check_informative(table, returns=True)
        if len(table) > len(names) and (
            related := dependent_columns(table.to_numpy() - table.to_numpy().mean(axis=0))
        ):
            raise InputError(
                f"The columns {listed(names[related])} of y are duplicates or collinear, so their "
                "covariance matrix is singular. Drop one."
            )
    labels = names.to_numpy() if names.dtype.kind in "iu" else np.array(list(map(str, names)))
    coords = {"time": table.index.rename("time"), "asset": labels, "other_asset": labels}
    return xr.Dataset({"y": (("time", "asset"), table.to_numpy())}, coords)


def _aligned(argument: str, values: Any, time: pd.Index, by_label: bool) -> pd.DataFrame:
    table = _as_frame(argument, values)
    if by_label and not isinstance(table.index, pd.RangeIndex):
        check_index(argument, table.index)
        if (absent := ~time.isin(table.index)).any():
            raise InputError(
                f"{argument} has no row for {row_label(time, int(absent.argmax()))}. "
                "Give it a row for every date of y."
            )
        return table.loc[time]
    if len(table) != len(time):
        raise InputError(
            f"{argument} has {len(table)} rows and y has {len(time)}. They must match."
        )
    return table.set_axis(time)


def with_regressors(data: xr.Dataset, argument: str, values: Any, dim: str) -> xr.Dataset:
    """Add regressors, matched to `time` by label if both have labels, and else by position."""
    if values is None:
        return data
    time = data.indexes["time"]
    table = as_table(
        argument, _aligned(argument, values, time, not isinstance(time, pd.RangeIndex))
    )
    names = [f"x{name}" if isinstance(name, int) else str(name) for name in table.columns]
    if not names or len(set(names)) < len(names):
        raise InputError(f"{argument} needs at least one column, and distinct column names.")
    return data.assign({argument: (("time", dim), table.to_numpy())}).assign_coords({dim: names})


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
            "their coefficients cannot be told apart. Drop a column."
        )
