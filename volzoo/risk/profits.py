"""Simulated log returns, and the distribution of the profit that holdings make on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import ApproximationWarning, InputError, warn
from volzoo.base.memory import check_memory
from volzoo.base.messages import in_python
from volzoo.forecasting.contributions import split_by_paths
from volzoo.forecasting.record import record_of
from volzoo.forecasting.revaluation import Revaluation
from volzoo.forecasting.tails import Stratum, tail_figure

MEASURES = {"value_at_risk": "Value at risk", "expected_shortfall": "Expected shortfall"}
# A difference's error comes from its spread over so many sections of the paths.
SECTIONS = 20
_LARGEST_CAPPED_SHARE = 0.1
_PROBABILITIES = (0.5, 0.75, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class Sums:
    """Log returns summed up to each horizon, by start, copy, horizon and series.

    With `shared_starts`, a start's copies vary together by chance. `drift` is what was taken out,
    by horizon and series.
    """

    values: np.ndarray
    shared_starts: bool
    drift: np.ndarray

    @classmethod
    def of(cls, forecast: xr.Dataset, keeps_drift: bool, paths: int | None = None) -> Self:
        record = record_of(forecast)
        assert record is not None
        (simulator,) = record.simulators
        check_memory((paths or 0) * simulator.later["y"].size, "These paths", "Lower paths.")
        returns, drift = simulator.of_assets(paths and -(-paths // len(simulator)))
        drift = drift * (not keeps_drift)
        with np.errstate(all="ignore"):
            sums = returns.cumsum(axis=2)
            sums -= drift.cumsum(axis=0)
        return cls(sums, simulator.random_starts, drift)

    def at(self, horizon: int) -> np.ndarray:
        """Return the sums by path and series."""
        return self.values[:, :, horizon - 1].reshape(-1, self.values.shape[-1])

    def figures(self, profits: np.ndarray, tail: float) -> np.ndarray:
        """Return, by measure, the loss and its error."""
        stratum = Stratum(profits.reshape(len(self.values), -1), shared_starts=self.shared_starts)
        found = [tail_figure([stratum], tail, shortfall) for shortfall in (False, True)]
        return np.array(found) * [-1, 1] + 0.0


def plain_figures(profits: np.ndarray, tail: float) -> np.ndarray:
    """Return both measures of the profits in the last axis, without their errors."""
    count = profits.shape[-1]
    rank = max(int(np.ceil(tail * count - 1e-9)) - 1, 0)
    worst = np.partition(profits, rank, axis=-1)[..., : rank + 1]
    quantile = worst[..., rank]
    depth = (quantile[..., None] - worst).sum(axis=-1) / (tail * count)
    return np.array([-quantile, depth - quantile])


def section_error(by_section: Any) -> np.ndarray:
    return np.std(by_section, axis=0, ddof=1) / np.sqrt(len(by_section))


def with_errors(dims: Any, values: Any, errors: Any, suffix: str = "") -> dict[str, Any]:
    """Name arrays whose first axis is of the measures."""
    variables: dict[str, Any] = {}
    for name, value, error in zip(MEASURES, values, errors, strict=True):
        variables |= {name + suffix: (dims, value), f"{name}{suffix}_mcse": (dims, error)}
    return variables


def convention(holdings: Revaluation) -> str:
    return f"No price or rate rises to more than {holdings.cap:g} times its last value."


def _capped_share(
    holdings: Revaluation, returns: np.ndarray, profits: np.ndarray, bound: float
) -> float:
    """Return the share of the tail's losses that falls on paths which reach the cap."""
    in_tail = profits <= -bound
    losses = np.abs(profits[in_tail])
    return float(losses @ holdings.is_capped(returns[in_tail]) / (losses.sum() or 1.0))


def risk_at(
    sums: Sums,
    holdings: Revaluation,
    labels: Mapping[str, pd.Index],
    level: float,
    horizon: int,
) -> xr.Dataset:
    """Return the figures, and their contributions by each kind of the holdings' `labels`."""
    if not holdings.shares.any():
        raise InputError("The book holds nothing, so it has no risk.")
    returns, tail = sums.at(horizon), 1 - level
    profits = holdings.profits(returns)
    totals, errors = sums.figures(whole := profits.sum(axis=1), tail).T
    variables, coords = with_errors((), totals, errors), {"horizon": horizon}
    # The regressions behind the contributions need numbers near one.
    unit, chances = np.abs(totals).max() or 1.0, np.full(len(whole), 1 / len(whole))
    for dim, own in labels.items():
        places, coords[dim] = pd.factorize(own.to_numpy())
        parts = profits @ (np.eye(len(own))[places, : places.max() + 1] / unit)
        split = unit * split_by_paths(parts, chances, -totals / unit, errors / unit, tail)
        variables |= with_errors(dim, 0.0 - split[0], split[1], f"_by_{dim}")
    share = _capped_share(holdings, returns, whole, totals[0])
    if share > _LARGEST_CAPPED_SHARE:
        warn(
            f"Over {horizon} period(s), {share:.0%} of the expected shortfall falls on paths on which "
            f"a price would rise to over {holdings.cap:g} times its last value, and is held there. So "
            "the figure rests on that convention, without which it has no limit.",
            ApproximationWarning,
            in_python("Give the book another cap, to see how much that matters."),
        )
    attrs = {"level": level, "paths": len(whole), "convention": convention(holdings)}
    return xr.Dataset(variables | {"capped_share": share}, coords, attrs)


def drawdowns(sums: Sums, holdings: Revaluation) -> xr.Dataset:
    """Return the largest fall from an earlier peak on each path, with its quantiles and its mean."""
    peak = deepest = np.zeros(())
    for horizon in range(1, sums.values.shape[2] + 1):
        profit = holdings.profits(sums.at(horizon)).sum(axis=1)
        peak = np.maximum(peak, profit)
        deepest = np.maximum(deepest, peak - profit)
    quantiles, errors = np.transpose([sums.figures(-deepest, 1 - x)[0] for x in _PROBABILITIES])
    means = [x.mean() for x in np.array_split(deepest, SECTIONS)]
    variables = {
        "drawdown": ("path", deepest),
        "quantiles": ("probability", quantiles),
        "quantiles_mcse": ("probability", errors),
        "expected": deepest.mean(),
        "expected_mcse": section_error(means),
    }
    coords = {"probability": list(_PROBABILITIES), "horizon": sums.values.shape[2]}
    return xr.Dataset(variables, coords, {"convention": convention(holdings)})
