"""The tables that the commands and the report share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import volzoo as vz
from volzoo.base.errors import warn
from volzoo.base.time_labels import time_label

LEVELS = (0.99, 0.95)


def estimates(result: Any) -> pd.DataFrame:
    table = result.summary() if isinstance(result, vz.MLResult) else vz.summary(result)
    return table.rename_axis("parameter")


def criteria(result: Any) -> pd.DataFrame:
    if isinstance(result, vz.MLResult):
        values = pd.Series({name: getattr(result, name) for name in ("loglik", "aic", "bic")})
    else:
        values = vz.criteria(result)
    return values.rename_axis("criterion").to_frame("value")


def held(values: xr.DataArray, weights: Any) -> xr.DataArray:
    """Return the portfolio's values, or without weights each asset's."""
    if weights is None:
        return values
    if "asset" not in values.dims:
        return weights * values
    own = np.flatnonzero(weights)
    return (values.isel(asset=own) * xr.DataArray(np.take(weights, own), dims="asset")).sum(
        "asset", skipna=False
    )


def risk(
    paths: xr.Dataset, levels: Sequence[float] | None, cumulative: bool = False, weights: Any = None
) -> pd.DataFrame:
    """Return the mean, the volatility and the risk measures, by horizon and any asset."""
    y, mean = (held(paths[name], weights) for name in ("y", "mean"))
    y, mean = y.cumsum("horizon") if cumulative else y, mean.mean(["chain", "draw"])
    simulated = cumulative or weights is not None
    columns = {
        "mean": mean.cumsum("horizon") if cumulative else mean,
        "volatility": y.std(["chain", "draw"]) if simulated else paths["expected_variance"] ** 0.5,
    }
    if note := paths["expected_variance"].attrs.get("note"):
        columns["volatility"] = columns["volatility"].where(
            np.isfinite(held(paths["expected_variance"], weights)), np.inf
        )
        warn(note, vz.DataWarning)
    errors = {}
    for level in levels or LEVELS:
        for name, measure in (("var", vz.value_at_risk), ("es", vz.expected_shortfall)):
            figure, label = (
                measure(paths, level, cumulative=cumulative, weights=weights),
                f"{name}_{100 * level:g}",
            )
            columns[label] = figure.drop_vars("mcse")
            errors[f"{label}_mcse"] = figure.reset_coords()["mcse"]
    table = (
        xr.Dataset(columns | errors)
        .drop_vars("origin")
        .to_dataframe([x for x in ("horizon", "asset") if x in y.dims])
    )
    origin = time_label(paths["origin"].expand_dims("origin").to_index(), 0)
    steps = table.index.get_level_values("horizon")
    covers = [f"periods 1 to {h}" if cumulative and h > 1 else f"period {h} alone" for h in steps]
    labels = {"origin": str(origin), "covers": covers}
    if "date" in table:
        labels["date"] = [str(time_label(pd.Index(table["date"]), i)) for i in range(len(table))]
    return table.assign(**labels)[[*columns, "origin", *errors, *list(labels)[1:]]]
