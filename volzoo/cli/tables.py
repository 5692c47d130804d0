"""The tables that the commands and the report share."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

import volzoo as vz
from volzoo.families.data import time_label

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
    for level in levels or LEVELS:
        columns[f"var_{100 * level:g}"] = vz.value_at_risk(paths, level, cumulative=cumulative)
        columns[f"es_{100 * level:g}"] = vz.expected_shortfall(paths, level, cumulative=cumulative)
    table = (
        xr.Dataset(columns)
        .drop_vars("origin")
        .to_dataframe([x for x in ("horizon", "asset") if x in y.dims])
    )
    origin = time_label(paths["origin"].expand_dims("origin").to_index(), 0)
    return table.assign(origin=str(origin))
