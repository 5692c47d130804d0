"""How well the last 500 days of 24 held-out series are forecast, after a short or a long history.

Run ``python -m benchmarks accuracy``, or ``python -m benchmarks.accuracy --folder F`` to resume.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arch import arch_model
from scipy import special, stats

import volzoo as vz
from benchmarks import real_returns
from volzoo.forecasting.scores import fz0_loss
from volzoo.inference.tasks import Task, run_tasks
from volzoo.risk.shortlist import shortlist

DAYS, HORIZONS, LEVELS, _PATHS = 500, (1, 10), [0.99], 4000
_SAMPLING = {"draws": 500, "chains": 2}


class History(NamedTuple):
    """Each fit has so many `days`, or as many as the series has, and serves for `refit_every` days."""

    days: int
    refit_every: int

    def window(self, y: pd.Series) -> int:
        return min(self.days, len(y) - DAYS - max(HORIZONS))

    def refits(self, y: pd.Series) -> range:
        return range(len(y) - DAYS, len(y), self.refit_every)


HISTORIES = {"short": History(250, 100), "long": History(2000, 250)}


def _backtest(model: Any, days: int, horizon: int, **settings: Any) -> xr.Dataset:
    quiet: dict[str, Any] = {"executor": "serial", "progressbar": False}
    settings |= {"method": "independence", "fit_options": _SAMPLING, "paths": _PATHS}
    result = vz.backtest({"": model}, days, horizon=horizon, levels=LEVELS, **quiet | settings)
    return result.forecasts.isel(model=0, drop=True)


def _by_volzoo(
    factory: Callable[..., Any], y: pd.Series, history: History, horizon: int, seed: int
) -> xr.Dataset:
    settings = {"window": history.window(y), "refit_every": history.refit_every}
    return _backtest(factory(y), DAYS, horizon, random_seed=seed, **settings)


def _by_the_report(y: pd.Series, history: History, horizon: int, seed: int) -> xr.Dataset:
    """At each refit, use the model of the report's shortlist that is best by leave-one-out."""
    factories, parts, window = shortlist(several=False), [], history.window(y)
    options: dict[str, Any] = _SAMPLING | {"cores": 1, "progressbar": False, "random_seed": seed}
    for first in history.refits(y):
        past = y.iloc[: first - horizon + 1].iloc[-window:]
        fits = {
            k: vz.sample(x(past), method="independence", **options) for k, x in factories.items()
        }
        best, days = factories[vz.compare(fits).index[0]], history.refit_every
        settings = {"window": window, "refit_every": days, "random_seed": seed}
        parts.append(_backtest(best(y.iloc[: first + days]), days, horizon, **settings))
    return xr.concat(parts, "time", data_vars="minimal")


def _arch_one_day(fit: Any, y: np.ndarray) -> dict[str, Any]:
    """Return the forecasts of `y`, which follows the fitted days, in closed form."""
    variance = fit.forecast(start=fit.nobs - 1).variance.to_numpy()[:-1, 0]
    mu, nu, tails = fit.params["mu"], fit.params["nu"], 1 - np.array(LEVELS)[:, None]
    scale, quantile = np.sqrt(variance * (nu - 2) / nu), stats.t.ppf(tails, nu)
    beyond = stats.t.pdf(quantile, nu) * (nu + quantile**2) / ((nu - 1) * tails)
    return {
        "y": y,
        "log_score": stats.t.logpdf(y, nu, mu, scale),
        "value_at_risk": -mu - scale * quantile,
        "expected_shortfall": -mu + scale * beyond,
    }


def _arch_several_days(fit: Any, y: np.ndarray, horizon: int) -> dict[str, Any]:
    paths = fit.forecast(
        horizon=horizon, start=fit.nobs - 1, method="simulation", simulations=_PATHS
    )
    sums = np.sort(paths.simulations.values[:-horizon].sum(axis=-1), axis=1)
    counts = [round((1 - level) * _PATHS) for level in LEVELS]
    return {
        "y": np.convolve(y, np.ones(horizon), "valid"),
        "value_at_risk": np.array([-sums[:, n - 1] for n in counts]),
        "expected_shortfall": np.array([-sums[:, :n].mean(axis=1) for n in counts]),
    }


def _by_arch(y: pd.Series, history: History, horizon: int, seed: int) -> xr.Dataset:
    parts, window, rng = [], history.window(y), np.random.default_rng(seed)
    for first in history.refits(y):
        known = first - horizon + 1
        values = y.to_numpy()[known - window : first + history.refit_every]
        model = arch_model(values, o=1, dist="t", rescale=False)
        model.distribution = type(model.distribution)(seed=rng)
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(last_obs=window, disp="off")
        later = values[window:]
        parts.append(
            _arch_several_days(fit, later, horizon) if horizon > 1 else _arch_one_day(fit, later)
        )
    joined = {name: np.concatenate([x[name] for x in parts], axis=-1) for name in parts[0]}
    variables = {name: (("level", "time")[-x.ndim :], x) for name, x in joined.items()}
    return xr.Dataset(variables, {"level": LEVELS, "time": y.index[-DAYS:].rename("time")})


DEFAULT, WIDE, PEER = "GJR-t", "GJR-t, wide priors", "GJR-t by arch"
COMPARED: dict[str, Callable[..., xr.Dataset]] = {
    DEFAULT: partial(_by_volzoo, partial(vz.gjr_garch, dist="t")),
    WIDE: partial(_by_volzoo, partial(vz.gjr_garch, dist="t", priors="wide")),
    PEER: _by_arch,
    "RiskMetrics": partial(_by_volzoo, partial(vz.igarch, decay=0.94)),
    "historical simulation": partial(_by_volzoo, vz.historical),
    "the report's choice": _by_the_report,
}
SHORTLIST = {name: partial(_by_volzoo, x) for name, x in shortlist(several=False).items()}


def _task(name: str, y: pd.Series, history: str, horizon: int, seed: int) -> xr.DataTree:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = (COMPARED | SHORTLIST)[name](y, HISTORIES[history], horizon, seed).sel(level=0.99)
    risk = found["y"], found["value_at_risk"], found["expected_shortfall"]
    scores = {
        "log score": found.get("log_score", np.nan * found["y"]),
        "fz0": fz0_loss(*risk, 0.01),
        "breaches, %": (100.0 * (risk[0] < -risk[1])).where(risk[1].notnull()),
    }
    return xr.DataTree(xr.Dataset(scores).drop_vars("level").drop_attrs())


def scores(name: str, history: str, horizon: int, **running: Any) -> pd.DataFrame:
    """Return a forecaster's scores by series and day."""
    series = {k: y for own in real_returns.held_out().values() for k, y in own.items()}
    tasks = {
        (k, name, history, horizon): Task(_task, (name, y, history, horizon))
        for k, y in series.items()
    }
    outcomes = run_tasks(tasks, random_seed=0, progressbar=False, **running)
    tables = {key[0]: x.to_dataset().to_dataframe() for key, x in outcomes.results.items()}
    return pd.concat(tables, names=["series"])


def with_its_error(values: pd.Series, horizon: int, digits: int) -> str:
    """Markets move together, so days are clustered by date, and overlapping sums by quarter."""
    if (values := values.dropna()).empty:
        return ""
    dates = pd.DatetimeIndex(values.index.get_level_values("time"))
    sums = (values - values.mean()).groupby(dates if horizon == 1 else dates.to_period("Q")).sum()
    error = np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(values)
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def table(found: dict[str, pd.DataFrame], horizon: int) -> pd.DataFrame:
    """Return how much better the default is than each other forecaster, and all their breaches."""
    rows = {}
    for name, own in found.items():
        gain = (found[DEFAULT] - own).assign(fz0=lambda x: -x["fz0"])
        by_series = gain.groupby("series").mean()
        is_other = name != DEFAULT
        rows[name] = {"days": own["breaches, %"].count()}
        for score, digits in (("log score", 4), ("fz0", 3)):
            rows[name][score] = with_its_error(gain[score], horizon, digits) * is_other
            ahead = f"{(by_series[score] > 0).sum()} of {by_series[score].count()}"
            rows[name][f"ahead in {score}"] = ahead * bool(rows[name][score])
        rows[name]["breaches, %"] = with_its_error(own["breaches, %"], horizon, 2)
    return pd.DataFrame(rows).T


def _pooled(found: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the log score of the models' mixture with equal weights."""
    terms = pd.concat([x["log score"] for x in found], axis=1)
    pooled = special.logsumexp(terms, axis=1, b=1 / len(found))
    return pd.DataFrame({"log score": pooled, "fz0": np.nan, "breaches, %": np.nan}, terms.index)


def main(**running: Any) -> None:
    running = {"executor": "serial", "folder": None} | running
    for horizon in HORIZONS:
        for history in HISTORIES:
            names = [*COMPARED, *SHORTLIST] if horizon == 1 else COMPARED
            found = {name: scores(name, history, horizon, **running) for name in names}
            if horizon == 1:
                found["the shortlist, pooled"] = _pooled([found[name] for name in SHORTLIST])
            print(f"\n{history} history, {horizon} day(s): the default's gain over each\n")
            print(table(found, horizon).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--folder", help="keeps each series' scores, so that a run can resume")
    main(folder=parser.parse_args().folder)
