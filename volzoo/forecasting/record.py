"""What a forecast knows beyond its paths, kept in its attributes and used only while they match.

A user may reorder, select, rename or change a forecast, and its attributes follow unseen. So each
horizon and asset has a fingerprint, by which the record finds its own paths again or stands aside.
"""

import json
import weakref
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.components import Component, from_json
from volzoo.base.errors import InputError
from volzoo.core.family import Predictive
from volzoo.forecasting.mixture import Mixture, Part
from volzoo.forecasting.resampling import Resampled, ResampledDays
from volzoo.forecasting.simulator import Simulator

_LAYOUT, _VALUES = "volzoo_layout", "volzoo_values"


@dataclass(frozen=True)
class Record:
    """The exact distribution at horizon 1, and the means to simulate the later ones.

    `columns` says which of the model's assets each of the forecast's is.
    """

    mixture: Mixture
    simulators: tuple[Simulator, ...]
    fingerprints: np.ndarray
    columns: tuple[int, ...]

    def holdings(self, weights: np.ndarray) -> np.ndarray:
        """Turn weights on the forecast's assets into weights on the model's."""
        return weights @ np.eye(self.fingerprints.shape[1])[list(self.columns)]


_CLASSES: dict[str, Any] = {
    x.__name__: x for x in (Record, Mixture, Part, Predictive, Resampled, ResampledDays, Simulator)
}


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a value as JSON, with its arrays moved to the list. netCDF can hold both."""
    if isinstance(value, Component):
        return ["component", value.to_json()]
    if isinstance(value, np.ndarray):
        arrays.append(value.ravel())
        return ["array", value.shape]
    if isinstance(value, dict):
        return ["dict", {k: _encoded(x, arrays) for k, x in value.items()}]
    if is_dataclass(value):
        return [
            type(value).__name__,
            [_encoded(getattr(value, x.name), arrays) for x in fields(value)],
        ]
    if isinstance(value, tuple):
        return [type(value).__name__, [_encoded(x, arrays) for x in value]]
    return ["plain", value]


def _decoded(layout: Any, rest: list[np.ndarray]) -> Any:
    match layout:
        case "component", text:
            return from_json(text)
        case "array", shape:
            array, rest[0] = np.split(rest[0], [int(np.prod(shape))])
            return array.reshape(shape)
        case "dict", entries:
            return {k: _decoded(x, rest) for k, x in entries.items()}
        case "plain", value:
            return value
    parts = [_decoded(x, rest) for x in layout[1]]
    return tuple(parts) if layout[0] == "tuple" else _CLASSES[layout[0]](*parts)


def returns_of(forecast: Any) -> xr.DataArray:
    """Return a forecast's `y` by chain, draw, horizon and asset, whichever of those it still has."""
    if (
        not isinstance(forecast, xr.Dataset)
        or "y" not in forecast
        or "horizon" not in forecast.dims
    ):
        raise InputError(
            "forecast must be what volzoo.forecast returns, with its dimension horizon, not "
            f"{type(forecast).__name__}.",
            "Select one horizon as a list: .sel(horizon=[10]).",
        )
    return forecast["y"].transpose(..., "horizon", "asset", missing_dims="ignore")


def _fingerprints(y: xr.DataArray) -> np.ndarray:
    """Return a number for each horizon and asset that only reordering the paths leaves unchanged."""
    dims = sorted(str(dim) for dim in y.dims if dim not in ("horizon", "asset"))
    values = y.transpose(*dims, ...).values.astype(float)
    mixed = pd.util.hash_array(values.ravel()).reshape(values.shape)
    for axis, dim in enumerate(dims):
        labels = pd.util.hash_array(y.get_index(dim).to_numpy()) * np.uint64(2 * axis + 1)
        mixed += np.expand_dims(labels, tuple(range(1, mixed.ndim - axis)))
    total = pd.util.hash_array(mixed.ravel()).reshape(
        -1, y.sizes["horizon"] * y.sizes.get("asset", 1)
    )
    return (total.sum(axis=0) % 2**52).astype(float).reshape(y.sizes["horizon"], -1)


def with_record(
    forecast: xr.Dataset, mixture: Mixture, simulators: tuple[Simulator, ...]
) -> xr.Dataset:
    fingerprints, arrays = _fingerprints(returns_of(forecast)), list[np.ndarray]()
    record = Record(mixture, simulators, fingerprints, tuple(range(fingerprints.shape[1])))
    layout = json.dumps(_encoded(record, arrays))
    return forecast.assign_attrs({_LAYOUT: layout, _VALUES: np.concatenate(arrays, dtype=float)})


# By the identity of a forecast's array of values. A simulator may keep its paths for the next figure.
_DECODED: dict[int, Record] = {}


def _record_in(attrs: Any) -> Record:
    values = np.asarray(attrs[_VALUES])
    if (record := _DECODED.get(id(values))) is None:
        # The record holds a copy, so that the array can go, and take the record with it.
        record = _DECODED[id(values)] = _decoded(json.loads(attrs[_LAYOUT]), [values.copy()])
        weakref.finalize(values, _DECODED.pop, id(values), None)
    return record


def record_of(forecast: Any) -> Record | None:
    """Return the record, unless the paths are no longer all those that it was made with."""
    y = returns_of(forecast)
    if _LAYOUT not in forecast.attrs or not y.size:
        return None
    record = _record_in(forecast.attrs)
    rows = pd.RangeIndex(1, len(record.fingerprints) + 1).get_indexer(y.get_index("horizon"))
    same = (_fingerprints(y)[:, :, None] == record.fingerprints[rows, None]).all(axis=0)
    if (rows < 0).any() or not same.any(axis=1).all():
        return None
    if record.mixture.parts[0].components.location.shape[-1] != record.fingerprints.shape[1]:
        raise InputError(
            "This forecast has several axes of series.", "Select one label of each but `asset`."
        )
    return replace(record, columns=tuple(same.argmax(axis=1).tolist()))
