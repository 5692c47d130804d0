"""Turn log returns into money, by valuing every holding again at the prices that they give."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from volzoo.base.errors import InputError
from volzoo.forecasting.digests import function_digest

type Payoff = Callable[[np.ndarray], np.ndarray]

# No simulated price or rate rises to more than this multiple. Without a limit, a short position's
# shortfall is infinite under heavy tails, and a simulated figure would grow with the paths.
CAP = 10.0
# The column of a price or a rate that does not move.
FIXED = -1


def paid(payoff: Payoff, prices: np.ndarray) -> np.ndarray:
    """Return a payoff function's values, in the shape of the prices."""
    try:
        values = np.asarray(payoff(prices.ravel()), dtype=float).reshape(prices.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A payoff must take an array of prices, and return a value for each: {error}",
            "Write it with np.maximum in place of max, or wrap it in np.vectorize.",
        ) from error
    if not (is_finite := np.isfinite(values) | np.isnan(prices)).all():
        raise InputError(f"A payoff is not finite at the price {prices[~is_finite][0]:.6g}.")
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Revaluation:
    """A holding is worth shares × payoff(price) × rate, in the base currency.

    The last axis of every array is the holdings'. `prices` and `rates` may have further axes, which
    broadcast against the returns'. The columns say which of a model's series moves each, and
    `scale` turns those series into plain logarithms.
    """

    shares: np.ndarray
    prices: np.ndarray
    rates: np.ndarray
    price_columns: np.ndarray
    rate_columns: np.ndarray
    payoffs: tuple[Payoff | None, ...]
    scale: float = 0.01
    cap: float = CAP

    @classmethod
    def of_values(cls, values: np.ndarray, scale: float) -> Self:
        """Hold so much money in each of the model's series."""
        ones, columns = np.ones(len(values)), np.arange(len(values))
        fixed = np.full(len(values), FIXED)
        return cls(values, ones, ones, columns, fixed, (None,) * len(values), scale)

    @property
    def unit_values(self) -> np.ndarray:
        """The worth of one share."""
        values = np.array(self.prices)
        for i, payoff in enumerate(self.payoffs):
            if payoff is not None:
                values[..., i] = paid(payoff, self.prices[..., i])
        return values * self.rates

    @property
    def values(self) -> np.ndarray:
        return self.shares * self.unit_values

    def columns_held(self, width: int) -> np.ndarray:
        """Flag the series on which the holdings depend."""
        columns = np.array([self.price_columns, self.rate_columns])[:, self.shares != 0]
        return np.isin(np.arange(width), columns)

    def exposures(self, width: int) -> np.ndarray:
        """Return the profit for a small rise in each series' logarithm, per unit of that rise."""
        step = 1e-4
        return self.profits(step / self.scale * np.eye(width)).sum(axis=-1) / step

    def after(self, returns: np.ndarray) -> Self:
        """Return the holdings after these log returns, whose last axis is the model's series."""
        logs = np.minimum(self.scale * returns.astype(float), np.log(self.cap))
        growth = np.concatenate([np.exp(logs), np.ones((*logs.shape[:-1], 1))], axis=-1)
        prices = self.prices * growth[..., self.price_columns]
        return replace(self, prices=prices, rates=self.rates * growth[..., self.rate_columns])

    def unit_profits(self, returns: np.ndarray) -> np.ndarray:
        if (is_lost := np.isnan(returns)).any():
            # A path that has overflowed goes the way that hurts.
            owned = np.zeros(returns.shape[-1] + 1)
            np.add.at(owned, self.price_columns, self.shares)
            returns = np.where(is_lost, np.where(owned[:-1] < 0, np.inf, -np.inf), returns)
        return self.after(returns).unit_values - self.unit_values

    def profits(self, returns: np.ndarray) -> np.ndarray:
        """Return each holding's profit."""
        return self.shares * self.unit_profits(returns)

    def is_capped(self, returns: np.ndarray) -> np.ndarray:
        held = returns[..., self.columns_held(returns.shape[-1])]
        return ~(self.scale * held < np.log(self.cap)).all(axis=-1)

    def on(self, rows: int | slice) -> Self:
        """Return the holdings on some of the dates that their prices have."""
        return replace(self, prices=self.prices[rows], rates=self.rates[rows])

    def __repr__(self) -> str:
        # A folder knows a task by this text.
        arrays = self.shares, self.prices, self.rates, self.price_columns, self.rate_columns
        digest = hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()
        payoffs = [x and function_digest(x, self.unit_values) for x in self.payoffs]
        return f"Revaluation({digest}, {payoffs}, {self.scale}, {self.cap})"


@runtime_checkable
class Revalued(Protocol):
    """What a backtest needs of a book."""

    def _before(self, y: xr.DataArray, periods: pd.Index) -> Revaluation:
        """Return the holdings, moved by the series of y, at the last prices before each period."""
