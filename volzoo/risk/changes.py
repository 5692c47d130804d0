"""Differences in risk: those that trades would make, and those since an earlier day."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.forecasting.revaluation import FIXED, Revaluation
from volzoo.risk.profits import SECTIONS, Sums, plain_figures, section_error, with_errors

STEPS = ("previous", "positions", "prices", "volatilities", "correlations", "now")
_NUMBERS_PER_BATCH = 10_000_000


def trade_effects(
    sums: Sums, holdings: Revaluation, trades: pd.DataFrame, level: float, horizon: int
) -> xr.Dataset:
    """Return the risk after each of the `trades`, which are in shares, and its change."""
    of_a_share, tail = holdings.unit_profits(sums.at(horizon)), 1 - level
    books = np.vstack([holdings.shares, holdings.shares + trades.to_numpy()])
    batches = np.array_split(books, -(-len(books) * len(of_a_share) // _NUMBERS_PER_BATCH))

    def figures(profits: np.ndarray) -> np.ndarray:
        return np.hstack([plain_figures(x @ profits.T, tail) for x in batches])

    whole = figures(of_a_share)
    sections = np.array([figures(x) for x in np.array_split(of_a_share, SECTIONS)])
    variables = with_errors("trade", whole[:, 1:], section_error(sections[..., 1:]))
    changes = whole[:, 1:] - whole[:, :1], section_error(sections[..., 1:] - sections[..., :1])
    variables |= with_errors("trade", *changes, "_change")
    return xr.Dataset(
        variables, {"trade": trades.index.to_numpy(), "horizon": horizon}, {"level": level}
    )


class Day(NamedTuple):
    """One day's holdings with their names, and their simulated returns by path and series."""

    names: pd.Index
    holdings: Revaluation
    returns: np.ndarray

    def figures(self, tail: float) -> np.ndarray:
        return plain_figures(self.holdings.profits(self.returns).sum(axis=1), tail)

    def holding(self, shares: pd.Series) -> "Day":
        own = shares.reindex(self.names, fill_value=0.0).to_numpy()
        return self._replace(holdings=replace(self.holdings, shares=own))


def _ranked_like(order: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the quantiles of `values`, arranged as the numbers in `order` are."""
    ranks = np.empty(len(order))
    ranks[np.argsort(order)] = np.arange(len(order)) + 0.5
    return np.sort(values)[(ranks * len(values) / len(order)).astype(int)]


def _waterfall(before: Day, now: Day, tail: float) -> np.ndarray:
    """Return each of the `STEPS`, by measure."""
    both = before.names.intersection(now.names)
    kept = pd.Series(before.holdings.shares, before.names)[both]
    # Today's series get yesterday's paths, and then today's margins with yesterday's ranks.
    old_paths, new_margins = np.zeros((2, len(before.returns), now.returns.shape[1]))
    for kind in ("price_columns", "rate_columns"):
        old, new = (getattr(x.holdings, kind)[x.names.get_indexer(both)] for x in (before, now))
        for i, j in {x for x in zip(old, new, strict=True) if FIXED not in x}:
            old_paths[:, j] = before.returns[:, i] * before.holdings.scale / now.holdings.scale
            new_margins[:, j] = _ranked_like(before.returns[:, i], now.returns[:, j])
    unchanged = now.holding(kept)
    repriced, revalued = (unchanged._replace(returns=x) for x in (old_paths, new_margins))
    days = before, before.holding(kept), repriced, revalued, unchanged, now
    figures = np.array([x.figures(tail) for x in days])
    dropped, prices, volatilities, correlations, traded = np.diff(figures, axis=0)
    return np.transpose(
        [figures[0], dropped + traded, prices, volatilities, correlations, figures[-1]]
    )


def risk_change(before: Day, now: Day, level: float, horizon: int) -> xr.Dataset:
    sections = zip(*(np.array_split(x.returns, SECTIONS) for x in (before, now)), strict=True)
    errors = section_error(
        [
            _waterfall(before._replace(returns=old), now._replace(returns=new), 1 - level)
            for old, new in sections
        ]
    )
    variables = with_errors("step", _waterfall(before, now, 1 - level), errors)
    return xr.Dataset(variables, {"step": list(STEPS), "horizon": horizon}, {"level": level})
