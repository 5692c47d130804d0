"""Historical simulation, the benchmark that takes the last returns for the coming ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from volzoo.base.errors import DataWarning, InputError, warn, whole_number
from volzoo.base.labels import as_frame
from volzoo.base.quantity import Quantity, looks_like_a_level
from volzoo.base.subject import Subject
from volzoo.core.data import FEWEST_OBSERVATIONS, multivariate, univariate
from volzoo.forecasting.book_forecasts import realised_profits
from volzoo.forecasting.plan import Plan
from volzoo.forecasting.revaluation import Revaluation
from volzoo.forecasting.weights import Holdings, chosen, days_covered, held_over, is_fixed
from volzoo.inference.tasks import Task


def _figures(scenarios: np.ndarray, outcome: float, levels: list[float]) -> dict[str, Any]:
    """Describe the distribution in which the k-th of n ascending scenarios stands at k / (n + 1)."""
    count, tails = len(scenarios), 1 - np.array(levels)
    ranks = np.arange(1, count + 1)
    shares = np.clip(count * tails[:, None] - (ranks - 1), 0, 1)
    first, last = (np.searchsorted(scenarios, outcome, side) for side in ("left", "right"))
    # An outcome that equals some scenarios takes the middle of their ranks.
    rank = (
        (first + last + 1) / 2
        if last > first
        else np.interp(outcome, scenarios, ranks, 0.5, count + 0.5)
    )
    return {
        "mean": scenarios.mean(),
        "variance": scenarios.var(ddof=1),
        "pit": rank / (count + 1),
        "value_at_risk": -np.interp((count + 1) * tails, ranks, scenarios),
        "expected_shortfall": -(shares @ scenarios) / (count * tails),
    }


def _of_weights(
    y: np.ndarray, windows: list[np.ndarray], horizon: int, weights: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each forecast's scenarios and its outcome."""
    outcomes = held_over(y[len(windows[0]) :], weights, horizon).sum(axis=1)
    scaled = weights * np.sqrt(days_covered(y, horizon, len(windows[0])))
    scaled = np.where(scaled.any(axis=1, keepdims=True), scaled, np.sqrt(horizon) * weights)
    for past, own, outcome in zip(windows, scaled, outcomes, strict=True):
        returns = held_over(past, own, 1)[:, 0]
        yield returns[~np.isnan(returns)], outcome


def _of_a_book(
    y: np.ndarray, windows: list[np.ndarray], horizon: int, book: Revaluation, drift: bool
) -> Iterator[tuple[np.ndarray, float]]:
    outcomes = realised_profits(y[len(windows[0]) :], book, horizon).sum(axis=1)
    days, is_held = days_covered(y, horizon, len(windows[0])), book.columns_held(y.shape[1])
    days = np.where(days[:, is_held].any(axis=1, keepdims=True), days, horizon)
    for row, past in enumerate(windows):
        returns = np.nan_to_num(past[~np.isnan(past[:, is_held]).all(axis=1)])
        returns = returns if drift else returns - returns.mean(axis=0)
        yield book.on(row).profits(np.sqrt(days[row]) * returns).sum(axis=1), outcomes[row]


def _forecasts(
    y: np.ndarray,
    window: int,
    horizon: int,
    drift: bool,
    holdings: Holdings,
    levels: list[float],
    seed: int,
) -> xr.DataTree:
    """Forecast all the periods of `y`, by period and asset, after its first `window`."""
    windows = [y[start : start + window] for start in range(len(y) - window - horizon + 1)]
    if min((~np.isnan(x).any(axis=1)).sum() for x in windows) < FEWEST_OBSERVATIONS:
        raise InputError(
            f"Some window has fewer than {FEWEST_OBSERVATIONS} periods without a missing value.",
            "Give historical a longer window.",
        )

    def covariances() -> np.ndarray:
        return np.array([np.atleast_2d(np.cov(x[~np.isnan(x).any(axis=1)].T)) for x in windows])

    if isinstance(holdings, Revaluation):
        cases = _of_a_book(y, windows, horizon, holdings, drift)
    else:
        weights = chosen(holdings, covariances, y[: len(y) - horizon + 1])
        cases = _of_weights(y, windows, horizon, weights)
        cases = ((x if drift else x - x.mean(), outcome) for x, outcome in cases)
    rows = [_figures(np.sort(scenarios), outcome, levels) for scenarios, outcome in cases]
    columns = {name: np.array([row[name] for row in rows]).T for name in rows[0]}
    columns["log_score"] = np.full(len(rows), np.nan)
    exact = np.zeros((len(levels), len(rows)))
    columns |= dict.fromkeys(("value_at_risk_mcse", "expected_shortfall_mcse"), exact)
    if horizon > 1:
        columns["expected_variance_sum"] = columns["variance"]
    forecasts = xr.Dataset({k: (("level", "time")[-x.ndim :], x) for k, x in columns.items()})
    if not is_fixed(holdings):
        forecasts["weights"] = ("asset", "time"), weights.T
    return xr.DataTree(forecasts)


@dataclass(frozen=True, eq=False)
class Historical:
    """What `historical` returns, for `backtest`."""

    data: xr.Dataset = field(repr=False)
    window: int

    @property
    def subject(self) -> Subject:
        quantity = Quantity.LEVEL if looks_like_a_level(self.data["y"].values) else Quantity.RETURN
        return Subject.in_attrs(self.data.attrs)._replace(quantity=quantity)

    @property
    def fewest_periods(self) -> int:
        return self.window

    def check(self, plan: Plan, quantity: Quantity) -> None:
        if quantity.is_measure:
            raise InputError("historical takes returns, and not a realized measure.")
        level = max(plan.levels)
        if (self.window + 1) * (1 - level) < 1 - 1e-9:
            warn(
                f"A window of {self.window} returns does not reach the level {level:g}, so "
                "historical simulation gives its worst return, which is too small a loss.",
                DataWarning,
                f"Give historical a window of at least {np.ceil(level / (1 - level) - 1e-6):.0f}.",
            )

    def tasks(self, plan: Plan) -> Iterator[tuple[slice, Task]]:
        y = self.data["y"].values[-(self.window + plan.periods + plan.horizon - 1) :]
        settings = self.window, plan.horizon, plan.settings.get("drift", True)
        arguments = y.reshape(len(y), -1), *settings, plan.holdings, plan.levels
        yield slice(0, plan.periods), Task(_forecasts, arguments)


def historical(y: Any, window: int = 250) -> Historical:
    """Return historical simulation, to stand among the models of a `backtest`.

    Each period's scenarios are the n = `window` returns before it, and for a portfolio those that
    its weights of that period would have given. At the level 1 - p, the value at risk is the loss
    of rank (n + 1) p, interpolated between its neighbours, which independent returns exceed with
    a probability close to p. The expected shortfall is the mean of the n p worst losses.

    Over h periods the scenarios are multiplied by √h. They have no density, and so no log score.

    Parameters
    ----------
    y : Series, DataFrame or array
        The whole series of returns, as the models have it, with a column for each asset.
    window : int
        How many periods give the scenarios. They move on in every period, whatever the `window`
        and the `refit_every` of the backtest.

    Examples
    --------
    >>> models = {"garch": vz.garch(returns), "historical": vz.historical(returns)}
    >>> result = vz.backtest(models, 100, method="ml", executor="serial", progressbar=False)
    >>> result.forecasts["value_at_risk"].sel(model="historical").shape
    (2, 100)
    """
    if (width := as_frame("y", y).shape[1]) > 1:
        data = multivariate(y, width, allow_missing=True)
    else:
        data = univariate(y, allow_missing=True)
    return Historical(
        data, whole_number("window", window, FEWEST_OBSERVATIONS, data.sizes["time"] - 1)
    )
