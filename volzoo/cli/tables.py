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


def risk(
    paths: xr.Dataset, levels: Sequence[float] | None, cumulative: bool = False
) -> pd.DataFrame:
    """Return the mean, the volatility and the risk measures, by horizon and any asset."""
    y = paths["y"].cumsum("horizon") if cumulative else paths["y"]
    mean = paths["mean"].mean(["chain", "draw"])
    columns = {
        "mean": mean.cumsum("horizon") if cumulative else mean,
        "volatility": y.std(["chain", "draw"]) if cumulative else paths["expected_variance"] ** 0.5,
    }
    if note := paths["expected_variance"].attrs.get("note"):
        columns["volatility"] = columns["volatility"].where(
            np.isfinite(paths["expected_variance"]), np.inf
        )
        warn(note, vz.DataWarning)
    errors = {}
    for level in levels or LEVELS:
        for name, measure in (("var", vz.value_at_risk), ("es", vz.expected_shortfall)):
            figure, label = measure(paths, level, cumulative=cumulative), f"{name}_{100 * level:g}"
            columns[label] = figure.drop_vars("mcse")
            errors[f"{label}_mcse"] = figure.reset_coords()["mcse"]
    table = (
        xr.Dataset(columns | errors)
        .drop_vars("origin")
        .to_dataframe([x for x in ("horizon", "asset") if x in y.dims])
    )
    origin = time_label(paths["origin"].expand_dims("origin").to_index(), 0)
    return table.assign(origin=str(origin))[[*columns, "origin", *errors]]
