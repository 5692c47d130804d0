"""Forecast the past, each period from what was known before it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from volzoo.base.errors import (
    ApproximationWarning,
    InputError,
    check_choice,
    listed,
    warn,
    whole_number,
)
from volzoo.base.memory import check_memory
from volzoo.base.messages import message_of
from volzoo.base.quantity import Quantity
from volzoo.base.subject import Subject
from volzoo.base.time_labels import time_label
from volzoo.core.data import FEWEST_OBSERVATIONS, check_informative
from volzoo.core.family import Family, fewest_periods
from volzoo.core.fit import fit_of
from volzoo.core.specification import Specification
from volzoo.core.user_models.reading import specification_for_refits
from volzoo.forecasting.book_forecasts import realised_profits
from volzoo.forecasting.drift import check_drift
from volzoo.forecasting.forecast import check_horizon
from volzoo.forecasting.historical import Historical
from volzoo.forecasting.out_of_sample import scored
from volzoo.forecasting.outcomes import Outcome, shared_outcome
from volzoo.forecasting.plan import Entry, Plan
from volzoo.forecasting.resampling import KINDS, check_kind
from volzoo.forecasting.revaluation import Revaluation, Revalued
from volzoo.forecasting.risk import check_level, warn_if_independent
from volzoo.forecasting.scores import Backtest
from volzoo.forecasting.weights import (
    Holdings,
    Rule,
    asset_labels,
    held_over,
    holdings_of,
    in_rows,
    is_fixed,
)
from volzoo.inference.many import fit_one, fit_settings, trusted
from volzoo.inference.samplers.base import UnsuitedError
from volzoo.inference.samplers.reweighting import Reweighting
from volzoo.inference.tasks import FAILURE, Task, messages_by_key, remarks, run_tasks

_DRAWS = 200
# Draws are carried through this many periods in one task.
_CARRIED = 50
# A simulated log score with this error rests on a handful of paths.
_DOUBTFUL_SCORE = 0.5


def _stretch(
    family: Family,
    data: xr.Dataset,
    first: int,
    settings: Mapping[str, Any],
    holdings: Holdings,
    levels: list[float],
    seed: int,
) -> xr.DataTree:
    """Fit the periods before `first`, and filter through the rest."""
    result = trusted(fit_one(family, data.isel(time=slice(first)), settings, seed))
    fit = fit_of(result).thinned(_DRAWS)
    return xr.DataTree(scored(fit, data, settings, holdings, levels, seed))


def _carried(
    family: Family,
    data: xr.Dataset,
    spans: list[tuple[int, int, int]],
    settings: Mapping[str, Any],
    holdings: Holdings,
    levels: list[float],
    seed: int,
) -> xr.DataTree:
    """Do several stretches, given by their start, first prediction and end, with one set of draws."""
    rng, parts, failures = np.random.default_rng(seed), list[tuple[int, xr.Dataset]](), list[str]()
    reweighting = Reweighting(rng)
    for start, first, stop in spans:
        own = data.isel(time=slice(start, stop + settings.get("horizon", 1) - 1))
        past = data.isel(time=slice(start, first))
        rows = slice(first - spans[0][1], stop - spans[0][1])
        try:
            if not parts or start:
                check_informative(pd.DataFrame(past["y"].to_pandas()), returns=False)
            try:
                fit = reweighting.fit(Specification(family, past), _DRAWS)
            except UnsuitedError:
                fit = fit_of(trusted(fit_one(family, past, settings, rng))).thinned(_DRAWS)
            part = scored(fit, own, settings, in_rows(holdings, rows), levels, seed + first)
        except InputError as error:
            failures.append(f"{time_label(data.indexes['time'], first)}: {error}")
            continue
        failures += [part.attrs[FAILURE]] if FAILURE in part.attrs else []
        parts.append((rows.start, part))
    if not parts:
        raise InputError(failures[0])
    whole = {}
    for name, like in parts[0][1].items():
        values = np.full((*like.shape[:-1], spans[-1][2] - spans[0][1]), np.nan)
        for offset, part in parts:
            values[..., offset : offset + part.sizes["time"]] = part.variables[name].values
        whole[name] = like.dims, values
    return xr.DataTree(xr.Dataset(whole, attrs={FAILURE: " ".join(failures)} if failures else {}))


@dataclass(frozen=True)
class _Refitted:
    """The entry for a model, which is fitted to windows of its data."""

    whole: Specification

    @property
    def data(self) -> xr.Dataset:
        return self.whole.data

    @property
    def subject(self) -> Subject:
        return self.whole.subject

    @property
    def fewest_periods(self) -> int:
        return max(FEWEST_OBSERVATIONS, fewest_periods(self.whole.family))

    def check(self, plan: Plan, quantity: Quantity) -> None:
        family, holdings = self.whole.family, plan.holdings
        if plan.window is not None:
            before = self.data.sizes["time"] - plan.periods - plan.horizon + 1
            whole_number("window", plan.window, self.fewest_periods, before)
        if plan.horizon > 1:
            check_memory(
                4 * plan.settings["paths"] * plan.horizon, "These paths", "Lower paths or horizon."
            )
        check_kind(plan.settings.get("innovations", "model"), family)
        width = self.whole.series["y"][0].size
        warn_if_independent(
            family, holdings if isinstance(holdings, np.ndarray) else np.ones(width)
        )

    def tasks(self, plan: Plan) -> Iterator[tuple[slice, Task]]:
        family, step, periods = self.whole.family, plan.refit_every, plan.periods
        # Each forecast is known here by the first period that it covers.
        end = self.data.sizes["time"] - plan.horizon + 1
        carried = (
            plan.settings["options"].get("method") == "independence"
            and family.space.size
            and family.samplers().get("independence", False) is None
            and step < _CARRIED
        )
        reach = step * (_CARRIED // step if carried else 1)
        for offset in range(0, periods, reach):
            firsts = range(end - periods + offset, min(end - periods + offset + reach, end), step)
            starts = [0 if plan.window is None else first - plan.window for first in firsts]
            data = self.data.isel(time=slice(starts[0], firsts[-1] + step + plan.horizon - 1))
            own = [
                (start - starts[0], first - starts[0], min(first + step, end) - starts[0])
                for start, first in zip(starts, firsts, strict=True)
            ]
            work, where = (_carried, own) if carried else (_stretch, own[0][1])
            rows = slice(offset, offset + reach)
            holdings = in_rows(plan.holdings, rows)
            yield rows, Task(work, (family, data, where, plan.settings, holdings, plan.levels))


def _entries(models: Any) -> dict[str, Entry]:
    models = {"model": models} if isinstance(models, pm.Model | Historical) else models
    if not isinstance(models, Mapping) or not models:
        raise InputError('backtest takes named models, such as {"garch": volzoo.garch(y)}.')
    return {
        name: x if isinstance(x, Historical) else _Refitted(specification_for_refits(x))
        for name, x in models.items()
    }


def _shocks(innovations: Any, names: list[str]) -> dict[str, dict[str, str]]:
    """Return for each model the setting that replaces its innovations, if any does."""
    kinds = innovations if isinstance(innovations, Mapping) else dict.fromkeys(names, innovations)
    for name, kind in kinds.items():
        check_choice("A key of innovations", name, names)
        check_choice("innovations", kind, KINDS)
    return {k: {} if kinds.get(k, "model") == "model" else {"innovations": kinds[k]} for k in names}


def _is_plain(holdings: Holdings) -> bool:
    """Tell whether one series is held as it stands."""
    return isinstance(holdings, np.ndarray) and holdings.shape == (1,) and holdings[0] == 1


def _check_measure(outcome: Outcome, holdings: Holdings, horizon: int) -> None:
    if outcome.measure is None:
        return
    if outcome.y.ndim == 1 and not _is_plain(holdings):
        raise InputError("A realized measure is of the series as it stands.", "Leave out weights.")
    if horizon > 1:
        raise InputError(
            "A model of a realized measure is backtested one period ahead only.",
            "Leave out horizon, or that model.",
        )


def _outcomes(dims: list[str], returns: np.ndarray) -> dict[str, Any]:
    """Sum over the periods of each horizon, which are in the last axis."""
    outcomes = {"y": (dims, returns.sum(axis=-1))}
    if returns.shape[-1] > 1:
        outcomes["realized_variance"] = dims, (returns**2).sum(axis=-1)
    return outcomes


def _held(weights: Any, book: Any, y: xr.DataArray, name: str, periods: pd.Index) -> Holdings:
    if book is None and isinstance(weights, Revalued):
        weights, book = None, weights
    if book is None:
        return holdings_of(weights, y, name, periods)
    if weights is not None or not isinstance(book, Revalued):
        raise InputError("book must be a volzoo.Book, and takes the place of weights.")
    return book._before(y, periods)


def _with_outcomes(
    forecasts: xr.Dataset, outcome: Outcome, holdings: Holdings, horizon: int
) -> xr.Dataset:
    """Add what each forecast's portfolio went on to return, and how its weights changed."""
    subject, y = outcome.subject, outcome.y.values
    if isinstance(holdings, Revaluation):
        profits = realised_profits(y, holdings, horizon)
        forecasts = forecasts.assign(_outcomes(["time"], profits))
        return forecasts.assign_attrs(Subject("the book").attrs, horizon=horizon)
    if not is_fixed(holdings):
        weights = forecasts["weights"].transpose("model", "time", "asset")
        changes = abs(weights - weights.shift(time=1))
        forecasts = forecasts.assign(weights=weights, turnover=changes.sum("asset", skipna=False))
    if isinstance(holdings, Rule):
        dims = ["model", "time"]
        returns = np.array([held_over(y, x, horizon) for x in forecasts["weights"].values])
    else:
        dims, returns = ["time"], held_over(y, holdings, horizon)
    # A period in which nothing is held has no risk to get right or wrong.
    positions = forecasts["weights"].values if isinstance(holdings, Rule) else holdings
    if (is_flat := (positions == 0).all(axis=-1)).any():
        returns, is_held = (
            np.where(is_flat[..., None], np.nan, returns),
            xr.DataArray(~is_flat, dims=dims),
        )
        figures = forecasts.drop_vars(["weights", "turnover"])
        forecasts = forecasts.assign(figures.where(is_held))
    if not _is_plain(holdings):
        subject = subject._replace(name="the portfolio" if y.ndim > 1 else "the position")
    return forecasts.assign(_outcomes(dims, returns)).assign_attrs(subject.attrs, horizon=horizon)


def _warn_of_doubtful_scores(forecasts: xr.Dataset) -> None:
    if "log_score_mcse" not in forecasts:
        return
    counts = (forecasts["log_score_mcse"] > _DOUBTFUL_SCORE).sum("time").to_series()
    if counts.any():
        warn(
            f"{counts.sum()} outcome(s) lie beyond nearly all the paths of "
            f"{listed(counts.index[counts > 0])}, so their log scores are rough, and mostly too low.",
            ApproximationWarning,
            "Raise paths, or compare the models by their value at risk.",
        )


def _with_the_measure(
    forecasts: xr.Dataset, measure: np.ndarray, quantities: Mapping[str, Quantity]
) -> xr.Dataset:
    """Add the measure, and every model's forecast of it."""
    forecasts = forecasts.assign(realized=("time", measure))
    forecasts = forecasts.assign_coords(quantity=("model", [str(x) for x in quantities.values()]))
    of_returns = forecasts["quantity"] == Quantity.RETURN.value
    expected = forecasts.get("expected_realized", np.nan)
    forecasts["expected_realized"] = forecasts["variance"].where(of_returns, expected)
    if Quantity.VARIANCE in quantities.values():
        # The density of x is that of log x, divided by x.
        for name in (k for k, x in quantities.items() if x is Quantity.LOG_VARIANCE):
            forecasts["log_score"].loc[name] -= np.log(measure)
    if "smeared" in forecasts and (flags := (forecasts["smeared"] > 0).any("time")).any():
        warn(
            f"Under {listed(flags['model'].values[flags.values].tolist())} the realized variance has "
            "no finite mean, as the shocks' tails are too heavy for a model of its logarithm. It is "
            "forecast with the fit's own residuals for the shocks.",
            ApproximationWarning,
        )
    return forecasts.drop_vars("smeared", errors="ignore")


def backtest(
    models: Mapping[str, pm.Model | Historical] | pm.Model | Historical,
    periods: int = 250,
    *,
    horizon: int = 1,
    window: int | None = None,
    refit_every: int = 50,
    method: str = "sample",
    levels: float | Sequence[float] = (0.99, 0.95),
    weights: Any = None,
    book: Any = None,
    innovations: str | Mapping[str, str] = "model",
    drift: bool = True,
    paths: int = 16_000,
    fit_options: Mapping[str, Any] | None = None,
    executor: Any = None,
    folder: str | Path | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Backtest:
    """Predict each of the last `periods` by p(yₜ | y₁, ..., yₜ₋₁), and keep the scores.

    With a `horizon` h, the row of period t is for the sum yₜ₋ₕ₊₁ + ... + yₜ, given y₁, ..., yₜ₋ₕ.

    Between refits, new observations are filtered with 200 draws of the last fit. Nothing in a
    prediction, not even a default prior's scale, depends on its own period or a later one.
    Regressors are the one exception: they are taken as known over the horizon.

    A fit that fails or does not converge, or whose filter runs away, leaves its periods missing.
    It is listed in the result's `failures`, and one warning counts them.

    Parameters
    ----------
    models : dict or pymc.Model
        By name, models built on the whole series. Models of a realized measure, in levels or in
        logarithms, may stand beside models of the returns. All are then scored on that measure.
        So may the benchmark `historical`.
    periods : int
        How many of the last periods to predict.
    horizon : int
        How many periods each forecast sums. Beyond 1 the forecasts overlap and are simulated, and
        the log score is that of the portfolio's sum.
    window : int, optional
        How many observations each fit uses. By default all earlier ones.
    refit_every : int
        Under ``method="independence"`` a refit reweights the last one's draws, and moves them when
        their weights grow uneven, so that even 1 is cheap.
    levels : float or list of float
        Of the value at risk and the expected shortfall.
    weights : Series, dict, array, number, DataFrame or function, optional
        The portfolio that is tested; equal weights by default. For one series, -1 is a short
        position. In a table by date, a row is held from its own period until the next row, so it
        must be known before that period. A function takes each model's forecast of the next
        covariance matrix, as a DataFrame, and returns the weights. A forecast keeps its first
        period's weights over its horizon. At horizon 1 the log score stays that of the data.
    book : Book, optional
        In place of `weights`. Its shares are held throughout, at each period's own prices, and the
        outcomes and the forecasts are in money. They are simulated at every horizon.
    innovations : {"model", "bootstrap", "evt"} or dict
        As for `forecast`, for all models or for some by name. The residuals are those of each fit's
        own window. The log score stays that of the model's density, and is missing beyond horizon 1.
    drift : bool
        As for `forecast`. At horizon 1 the log score stays that of the model's density.
    paths : int
        Each simulated forecast is about as accurate in its tails as so many paths make it.
    method, fit_options, executor, folder, random_seed, progressbar
        As for `fit_many`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> models = {"garch": vz.garch(returns), "gjr-t": vz.gjr_garch(returns, dist="t")}
    >>> result = vz.backtest(models, 250, method="ml", executor="serial", progressbar=False)
    >>> result.summary()["log_score"].idxmax()
    'gjr-t'
    """
    entries, horizon = _entries(models), check_horizon(horizon)
    room = min(x.data.sizes["time"] - x.fewest_periods for x in entries.values())
    periods = whole_number(
        "periods", periods, 1, room - whole_number("horizon", horizon, 1, max(room, 1)) + 1
    )
    step, paths = whole_number("refit_every", refit_every, 1), whole_number("paths", paths, 1000)
    levels = list(dict.fromkeys(check_level("levels", x) for x in np.atleast_1d(levels).tolist()))
    outcome = shared_outcome(entries, periods + horizon - 1)
    y, shocks = outcome.y, _shocks(innovations, list(entries))
    time = y.indexes["time"][horizon - 1 :]
    whole = next(x.data["y"] for x in entries.values() if x.data["y"].shape[1:] == y.shape[1:])
    holdings = _held(weights, book, whole, outcome.subject.name, y.indexes["time"][:periods])
    _check_measure(outcome, holdings, horizon)
    settings, tasks, spans = fit_settings(method, fit_options), {}, {}
    # A folder knows a task by its settings, so those at their defaults are left out.
    settings |= {"horizon": horizon, "paths": paths} if horizon > 1 else {}
    settings |= {"paths": paths} if isinstance(holdings, Revaluation) else {}
    for row, (name, entry) in enumerate(entries.items()):
        quantity, own_settings, own_holdings = (
            outcome.quantities[name],
            settings | shocks[name],
            holdings,
        )
        if not check_drift(drift, quantity):
            own_settings["drift"] = False
        if quantity.is_measure:
            own_settings["measure"], own_holdings = quantity, np.ones(1)
        plan = Plan(periods, window, step, levels, own_holdings, own_settings)
        entry.check(plan, quantity)
        for rows, task in entry.tasks(plan):
            key = name, time[rows.start]
            tasks[key], spans[key] = task, {"model": row, "time": rows}
    outcomes = run_tasks(
        tasks, executor=executor, folder=folder, random_seed=random_seed, progressbar=progressbar
    )
    if not outcomes.results:
        raise InputError(
            message_of(next(iter(outcomes.failures.values()))).after("Every fit failed. ")
        )
    coords: dict[str, Any] = {"model": list(entries), "level": levels, "time": time}
    if not is_fixed(holdings):
        coords["asset"] = asset_labels(y, outcome.subject.name).to_numpy()
    forecasts = xr.Dataset(coords=coords)
    for key, tree in outcomes.results.items():
        for variable, values in tree.to_dataset().items():
            if variable not in forecasts:
                dims = ("model", *values.dims)
                forecasts[variable] = dims, np.full([forecasts.sizes[dim] for dim in dims], np.nan)
            forecasts[variable][spans[key]] = values.values
    forecasts = _with_outcomes(forecasts, outcome, holdings, horizon)
    if outcome.measure is not None:
        forecasts = _with_the_measure(forecasts, outcome.measure, outcome.quantities)
    _warn_of_doubtful_scores(forecasts)
    texts = remarks(outcomes, ["model", "time"])
    return Backtest(forecasts, texts["failures"], texts["warnings"], messages_by_key(outcomes))
