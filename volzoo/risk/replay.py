"""What today's holdings would have made or lost on past moves of the prices."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from volzoo.base.calendar import periods_a_year
from volzoo.base.errors import DataWarning, InputError, listed, warn
from volzoo.base.time_labels import time_label
from volzoo.forecasting.revaluation import Revaluation
from volzoo.risk.profits import plain_figures

_PERIODS_WITHOUT_DATES = 250


class History:
    """Holdings, and the past log prices of the series that move them, in the series' unit."""

    def __init__(self, logs: pd.DataFrame, holdings: Revaluation, names: pd.Index) -> None:
        self.holdings, self.names = replace(holdings, cap=np.inf), names
        is_held = holdings.columns_held(logs.shape[1])
        self.logs = logs.ffill().where(np.broadcast_to(is_held, logs.shape), 0.0)

    def replay(self, start: Any, end: Any) -> xr.Dataset:
        time = self.logs.index
        span = f"The prices run from {time_label(time, 0)} to {time_label(time, -1)}."
        try:
            logs = self.logs.loc[start:end]
            is_early = start is not None and not len(self.logs.loc[:start])
            is_late = end is not None and not len(self.logs.loc[end:])
        except (TypeError, ValueError, KeyError):
            raise InputError(f"start={start!r} and end={end!r} must be dates. {span}") from None
        if isinstance(time, pd.DatetimeIndex) and start is not None and len(logs):
            # On a day without a row, the prices are the last ones before it.
            is_after = logs.index[0].tz_localize(None).normalize() > pd.Timestamp(
                start
            ).tz_localize(None)
            logs = self.logs.loc[time[max(time.get_loc(logs.index[0]) - is_after, 0)] : end]
        if len(logs) < 2:
            raise InputError(
                f"There are fewer than two prices from {start} to {end}. {span}",
                "For one day's move, start at the close before it.",
            )
        if len(unpriced := logs.columns[logs.iloc[0].isna()]):
            raise InputError(
                f"{listed(unpriced[:12])} had no price yet at {time_label(logs.index, 0)}.",
                "Start later.",
            )
        if is_early or is_late:
            warn(f"Only a part of that time is replayed. {span}", DataWarning)
        profits = self.holdings.profits((logs - logs.iloc[0]).to_numpy())
        path = profits.sum(axis=1)
        variables = {
            "profit": path[-1],
            "profit_by_asset": ("asset", profits[-1]),
            "path": ("time", path),
            "drawdown": (np.maximum.accumulate(path) - path).max(),
        }
        return xr.Dataset(
            variables, {"asset": self.names.to_numpy(), "time": logs.index.rename("time")}
        )

    def profits(self, horizon: int) -> pd.Series:
        """Return the profit over each past stretch of so many periods, by its last date."""
        moves = self.logs.diff(horizon).dropna()
        return pd.Series(self.holdings.profits(moves.to_numpy()).sum(axis=1), moves.index)

    def worst_year(self, level: float, horizon: int) -> xr.Dataset:
        profits = self.profits(horizon)
        length = round(periods_a_year(self.logs.index) or _PERIODS_WITHOUT_DATES)
        if len(profits) < length:
            raise InputError(
                f"A year has {length} periods, and all the holdings have prices for {len(profits)}.",
                "Give a longer history.",
            )
        if length * (1 - level) < 1 - 1e-9:
            warn(
                f"A year's {length} periods do not reach the level {level:g}, so both figures are "
                "its worst loss, which is too small.",
                DataWarning,
            )
        bounds, shortfalls = plain_figures(
            sliding_window_view(profits.to_numpy(), length), 1 - level
        )
        # Years that hold the same worst days differ only by rounding, and the first is taken.
        first = int(np.isclose(shortfalls, shortfalls.max(), rtol=1e-12, atol=0).argmax())
        variables = {"value_at_risk": bounds[first], "expected_shortfall": shortfalls[first]}
        ends = {"start": profits.index[first], "end": profits.index[first + length - 1]}
        return xr.Dataset(variables, ends | {"horizon": horizon}, {"level": level})
