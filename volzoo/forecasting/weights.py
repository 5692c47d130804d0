"""The portfolio that a backtest holds: fixed, given by date, or chosen from each forecast."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from volzoo.base.errors import DataWarning, InputError, warn
from volzoo.base.labels import as_frame, as_pandas, by_time, label_order, rows_at
from volzoo.base.messages import in_python
from volzoo.base.time_labels import comparable, is_default, time_label
from volzoo.core.data import as_table
from volzoo.core.gaps import after_closed_days, closed_days, days_spanned
from volzoo.forecasting.digests import function_digest
from volzoo.forecasting.revaluation import Revaluation
from volzoo.forecasting.risk import position


def _answer(function: Callable[..., Any], covariance: np.ndarray, assets: pd.Index) -> np.ndarray:
    answer = function(pd.DataFrame(covariance, assets, assets, copy=True))
    if len(assets) == 1 and np.size(answer) == 1 and not isinstance(answer, dict):
        answer = np.asarray(answer).item()
    weights = position(answer, assets)
    if not np.isfinite(weights).all():
        raise InputError("The function in weights gave an infinite weight.")
    return weights


@dataclass(frozen=True, eq=False)
class Rule:
    """A user's function from a covariance matrix to weights. A folder knows it by its `digest`.

    `example` is a covariance matrix with the function's answer to it in the caller's process.
    """

    function: Callable[[pd.DataFrame], Any] = field(repr=False)
    assets: pd.Index = field(repr=False)
    example: tuple[np.ndarray, np.ndarray] = field(repr=False)
    digest: str

    def weights(self, covariances: np.ndarray) -> np.ndarray:
        """Return the weights by period and asset."""
        covariance, answer = self.example
        again = _answer(self.function, covariance, self.assets)
        if np.abs(again - answer).max() > 1e-6 * np.abs(answer).max():
            raise InputError(
                "The function in weights gave two answers for one covariance matrix.",
                "Let it depend on that matrix alone, and not on chance, on its earlier calls or on "
                "a module's variable that was changed after the import.",
            )
        if not np.isfinite(covariances).all():
            raise InputError("The filter ran away, so there is no covariance to choose weights by.")
        return np.array([_answer(self.function, x, self.assets) for x in covariances])


# An array has a weight for each asset, and a row for each forecast if the weights change.
type Weights = np.ndarray | Rule
# A book has a row of prices for each forecast.
type Holdings = Weights | Revaluation


def asset_labels(y: xr.DataArray, name: str) -> pd.Index:
    return y.indexes["asset"].rename(None) if "asset" in y.dims else pd.Index([name or "y"])


def _is_by_period(weights: Any, assets: pd.Index | None) -> bool:
    shape = np.shape(as_pandas("weights", weights))
    if assets is None:
        return bool(shape) and shape[0] > 1
    return len(shape) == 2 and shape[0] > 1 and shape != (len(assets), 1)


def _warn_if_it_ends_early(dates: pd.Index, time: pd.Index, carried: int) -> None:
    """The last row is held for `carried` periods. Far longer than any other, it may be stale."""
    if carried > 1 and comparable(time)[-1] - dates[-1] > 2 * (dates[1:] - dates[:-1]).max():
        warn(
            f"weights ends at {time_label(dates, len(dates) - 1)}, and its last row is held until "
            f"{time_label(time, len(time) - 1)}.",
            DataWarning,
            "If that is meant, repeat the row at the last date.",
        )


def _by_period(weights: Any, assets: pd.Index | None, time: pd.Index) -> np.ndarray:
    """Return for each period the table's last row that is not dated after it."""
    given = as_frame("weights", weights)
    if assets is not None:
        given = given.iloc[:, label_order("weights", given.columns, assets, "assets")]
    elif given.shape[1] != 1:
        raise InputError(f"weights has {given.shape[1]} columns, and the models have one series.")
    if (table := by_time("weights", given, time)) is None:
        raise InputError(
            "The rows of weights cannot be matched with the periods of the data.",
            "Label both in the same way, as by dates.",
        )
    if is_default(given.index):
        # Rows that are only counted may be meant for the last periods, so none is carried on.
        if len(table) <= time[-1]:
            raise InputError(
                f"weights has {len(table)} rows without labels, and the data have {time[-1] + 1}.",
                "Give a row for each period of the data, or label the rows.",
            )
        return as_table("weights", rows_at("weights", table, time)).to_numpy()
    if table.index.has_duplicates:
        twice = time_label(table.index, int(table.index.duplicated().argmax()))
        raise InputError(f"weights has more than one row for {twice}.", "Keep one.")
    rows = table.index.get_indexer(comparable(time), method="pad")
    if rows[0] < 0:
        raise InputError(
            f"weights starts at {time_label(table.index, 0)}, and the first forecast is for "
            f"{time_label(time, 0)}.",
            "Give the weights from that period on.",
            in_python("Or lower periods."),
        )
    _warn_if_it_ends_early(table.index, time, int((rows == len(table) - 1).sum()))
    used, places = np.unique(rows, return_inverse=True)
    return as_table("weights", table.iloc[used]).to_numpy()[places]


def holdings_of(weights: Any, y: xr.DataArray, name: str, time: pd.Index) -> Weights:
    """Read the argument `weights`, for forecasts of `y` whose first periods are `time`."""
    assets = y.indexes.get("asset")
    if callable(weights):
        # A trial on the sample's covariance shows a fault before any model is fitted.
        labels = asset_labels(y, name)
        covariance = pd.DataFrame(y.values).cov().to_numpy()
        answer = _answer(weights, covariance, labels)
        return Rule(weights, labels, (covariance, answer), function_digest(weights, answer))
    if _is_by_period(weights, assets):
        last = y.indexes["time"].get_loc(time[-1])
        return untraded_while_closed(_by_period(weights, assets, time), y.values[: last + 1])
    return position(1 / y.sizes.get("asset", 1) if weights is None else weights, assets)


def is_fixed(holdings: Holdings) -> bool:
    return isinstance(holdings, Revaluation) or (
        isinstance(holdings, np.ndarray) and holdings.ndim == 1
    )


def in_rows(holdings: Holdings, rows: slice) -> Holdings:
    """Return the holdings of some of the forecasts."""
    if isinstance(holdings, Revaluation):
        return holdings.on(rows)
    return holdings if isinstance(holdings, Rule) or is_fixed(holdings) else holdings[rows]


def untraded_while_closed(weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return weights for the last periods of y, in which an asset keeps its own until it has opened."""
    if y[0].size == 1:
        return weights
    weights, is_stuck = weights.copy(), after_closed_days(~np.isnan(y))[len(y) - len(weights) :]
    for row in np.flatnonzero(is_stuck[1:].any(axis=1)) + 1:
        weights[row, is_stuck[row]] = weights[row - 1, is_stuck[row]]
    return weights


def chosen(holdings: Weights, covariances: Callable[[], np.ndarray], y: np.ndarray) -> np.ndarray:
    """Return the weights for the last periods of y. Only a rule needs their covariance matrices."""
    if isinstance(holdings, Rule):
        return untraded_while_closed(holdings.weights(covariances()), y)
    return holdings


def held(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the portfolio's returns, which are missing where that of an asset in it is."""
    return (np.where(weights != 0, y.reshape(len(y), -1), 0.0) * weights).sum(axis=-1)


def _windows(flags: np.ndarray, horizon: int, first: int) -> np.ndarray:
    """Arrange an array of periods and assets by forecast, period of its horizon and asset."""
    return sliding_window_view(flags[first:], horizon, axis=0).swapaxes(1, 2)


def exposures(
    y: np.ndarray, weights: np.ndarray, horizon: int, first: int = 0, spans_gaps: bool = False
) -> np.ndarray:
    """Return the weight on each simulated return, by forecast, period of its horizon and asset.

    The forecasts start at period `first`. A weight is zero where the outcome will not hold that
    period's return. It will if the return is seen, or if a later one in the horizon `spans_gaps`.
    """
    seen = ~np.isnan(y.reshape(len(y), -1))
    counts = _windows(seen, horizon, first)
    if spans_gaps:
        opens_later = np.logical_or.accumulate(counts[:, ::-1], axis=1)[:, ::-1]
        counts = counts | (_windows(closed_days(seen), horizon, first) & opens_later)
    whole = np.broadcast_to(np.atleast_2d(weights)[:, None], counts.shape)
    # A single series with a gap has no outcome, and nor has a portfolio of which nothing is seen.
    has_outcome = (whole * counts).any(axis=(1, 2), keepdims=True) & (seen.shape[1] > 1)
    return np.where(has_outcome, whole * counts, whole)


def days_covered(y: np.ndarray, horizon: int, first: int) -> np.ndarray:
    """Count, by forecast and asset, the days that the returns within its horizon span."""
    seen = ~np.isnan(y)
    days = _windows(seen * days_spanned(seen), horizon, first).sum(axis=1)
    return days if y.shape[1] > 1 else np.full(days.shape, horizon)


def held_over(y: np.ndarray, weights: np.ndarray, horizon: int) -> np.ndarray:
    """Return the returns of each forecast's portfolio, by forecast and period of its horizon.

    Of several assets, one without a return adds nothing. If none that is held has any, or if a
    single series lacks one, the returns are missing.
    """
    windows = sliding_window_view(y.reshape(len(y), -1), horizon, axis=0)
    shown = exposures(y, weights, horizon)
    return np.stack([held(windows[..., k], shown[:, k]) for k in range(horizon)], axis=-1)
