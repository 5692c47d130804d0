"""Write and read trees of labelled arrays, atomically and with their time labels intact."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.files import write_atomically

_ZONE, _PERIOD, _DATES = "volzoo_time_zone", "volzoo_period", "volzoo_dates"


def _plain_attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    plain = isinstance(value, str | int | float | np.number | np.ndarray)
    return value if plain else json.dumps(value, default=str)


def _plain_index(index: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """Return labels that netCDF can hold, and the attributes from which to restore them."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy(), {_PERIOD: index.freqstr}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy(), {_ZONE: str(index.tz)}
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index).to_numpy(), {_DATES: 1}
    labels = index.to_numpy()
    return (
        labels if labels.dtype.kind in "iufbmM" else np.array(list(map(str, index)), object)
    ), {}


def _encoded(group: xr.Dataset) -> xr.Dataset:
    labels = {name: (name, *_plain_index(index)) for name, index in group.indexes.items()}
    group = group.assign_coords(labels).drop_encoding()
    group.attrs = {name: _plain_attribute(x) for name, x in group.attrs.items()}
    return group


def _decoded(group: xr.Dataset) -> xr.Dataset:
    for name, index in group.indexes.items():
        attrs = group[name].attrs
        if _PERIOD in attrs:
            index = index.to_period(attrs[_PERIOD])
        elif _ZONE in attrs:
            index = index.tz_localize("UTC").tz_convert(attrs[_ZONE])
        elif _DATES in attrs:
            index = pd.Index(index.date)
        group = group.assign_coords({name: index.rename(name)})
    return group.drop_encoding()


def write_tree(tree: xr.DataTree, path: Path) -> None:
    # Encoding in memory leaves only a plain write to fail, which HDF5 would not survive.
    write_atomically(path, tree.map_over_datasets(_encoded).to_netcdf(engine="h5netcdf"))


def read_tree(path: Path) -> xr.DataTree:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return tree.load().map_over_datasets(_decoded)
