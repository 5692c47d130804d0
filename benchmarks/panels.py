"""How well the covariance of many assets is forecast, and the ten-day risk of markets far apart.

Run ``python -m benchmarks panels``, or ``python -m benchmarks.panels --folder F`` to resume. The
combined iterated EWMA needs the package cvxcovariance.
"""

import argparse
import importlib
import importlib.util
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import volzoo as vz
from benchmarks import real_returns
from volzoo.core.fit import fit_of
from volzoo.families.correlation.target import shrunk
from volzoo.forecasting.out_of_sample import predicted_covariances
from volzoo.forecasting.path_samples import PlainPaths
from volzoo.forecasting.weights import exposures
from volzoo.inference.tasks import Task, run_tasks

DAYS, REFIT_EVERY, HORIZON, _HISTORY, _PATHS = 500, 250, 10, 1000, 1000
# Half-lives of the volatilities and of the correlations.
_EXPERTS = [(10, 21), (21, 63), (63, 125), (125, 250), (250, 500), (500, 1000)]
_FITTING: dict[str, Any] = {
    "method": "two_step",
    "cores": 1,
    "progressbar": False,
    "log_likelihood": False,
}
_BOOKS = {
    "long, all eight": {},
    **{
        f"Dow less {name}": {"dow_jones": 1, name: -1}
        for name in ("nikkei225", "sensex", "dax", "ibovespa")
    },
    "DAX less nikkei225": {"dax": 1, "nikkei225": -1},
}
_WALKERS: dict[str, dict[str, Any]] = {"dcc": {}, "vma=1": {"vma": 1}}


def panels() -> dict[str, pd.DataFrame]:
    stocks = vz.log_returns(real_returns.table("us100_prices"))
    currencies = vz.log_returns(real_returns.table("exrates").drop(columns=["DKK", "HKD"]))
    return {
        "100 stocks": stocks,
        "100 stocks, two years earlier": stocks[:-DAYS],
        "21 currencies": currencies[-2000:],
        "8 indices": vz.log_returns(real_returns.table("world8"), gaps="common")[-2000:],
    }


def _by_volzoo(y: pd.DataFrame, seed: int, **keywords: Any) -> np.ndarray:
    parts = []
    for first in range(len(y) - DAYS, len(y), REFIT_EVERY):
        idata = vz.sample(vz.dcc(y[:first], dist="t", **keywords), random_seed=seed, **_FITTING)
        series = {"y": y[: first + REFIT_EVERY].to_numpy()}
        parts.append(predicted_covariances(fit_of(idata).thinned_for_filtering(), series, None))
    return np.concatenate(parts)


def _by_ewma(y: pd.DataFrame, seed: int, half_life: int) -> np.ndarray:
    values, found = y.to_numpy(), []
    for day in range(len(y) - DAYS, len(y)):
        weights = 0.5 ** (np.arange(day)[::-1] / half_life)
        found.append(values[:day].T * weights @ values[:day] / weights.sum())
    return np.array(found)


def _by_ledoit_and_wolf(y: pd.DataFrame, seed: int, window: int) -> np.ndarray:
    windows = (y.to_numpy()[day - window : day] for day in range(len(y) - DAYS, len(y)))
    return np.array([shrunk(x.T @ x / window, window) for x in windows])


def _by_iterated_ewmas(y: pd.DataFrame, seed: int) -> np.ndarray:
    combination = importlib.import_module("cvx.covariance.combination")
    experts = combination.from_ewmas(
        y / 100, _EXPERTS, min_periods_vola=20, min_periods_cov=3 * y.shape[1]
    )
    found = experts.solve(window=10, times=y.index[-DAYS - 1 : -1], solver="SCS")
    return 1e4 * np.array([x.covariance.loc[y.columns, y.columns] for x in found])


FORECASTERS: dict[str, Callable[..., np.ndarray]] = {
    "dcc": _by_volzoo,
    "dcc, factors=1": partial(_by_volzoo, factors=1),
    **{f"EWMA, half-life {x}": partial(_by_ewma, half_life=x) for x in (63, 125, 250)},
    **{f"Ledoit-Wolf, {x} days": partial(_by_ledoit_and_wolf, window=x) for x in (250, 500)},
    "combined iterated EWMA": _by_iterated_ewmas,
}


def _scores(name: str, y: pd.DataFrame, seed: int) -> xr.DataTree:
    """Return each day's normal log score, and its portfolio of least variance."""
    with warnings.catch_warnings(action="ignore"):
        covariances, outcomes = FORECASTERS[name](y, seed), y.to_numpy()[-DAYS:]
    solved = np.linalg.solve(covariances, np.stack([outcomes, np.ones(outcomes.shape)], axis=-1))
    squares, precisions = (outcomes * solved[..., 0]).sum(axis=1), solved[..., 1].sum(axis=1)
    weights = solved[..., 1] / precisions[:, None]
    found = {
        "score": -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2,
        "promised": 1 / precisions,
        "return": (weights * outcomes).sum(axis=1),
        "turnover": np.append(np.nan, np.abs(np.diff(weights, axis=0)).sum(axis=1)),
    }
    return xr.DataTree(xr.Dataset({key: ("day", x) for key, x in found.items()}))


def covariance_table(title: str, y: pd.DataFrame, **running: Any) -> pd.DataFrame:
    names = list(FORECASTERS)[: None if importlib.util.find_spec("cvx") else -1]
    tasks = {(title, name): Task(_scores, (name, y)) for name in names}
    results, rows = run_tasks(tasks, random_seed=0, progressbar=False, **running).results, {}
    for (_, name), tree in results.items():
        own = tree.to_dataset().to_dataframe()
        gain = own["score"] - results[title, "dcc"]["score"].values
        promised, realised = (
            np.sqrt(252 * own["promised"].mean()),
            np.sqrt(252) * own["return"].std(),
        )
        rows[name] = {"gain over dcc": gain.mean(), "its error": gain.sem(), "promised": promised}
        rows[name] |= {"realised": realised, "ratio": realised / promised}
        rows[name]["turnover, %"] = 100 * own["turnover"].mean()
    return pd.DataFrame(rows).T


def _one_year(y: pd.DataFrame, keywords: dict[str, Any], seed: int) -> xr.DataTree:
    """Fit the first days, and give each book's ten-day error and predicted sd from every later day."""
    books = np.array([[x.get(name, 0 if x else 1 / 8) for name in y] for x in _BOOKS.values()])
    with warnings.catch_warnings(action="ignore"):
        model = vz.dcc(y[:_HISTORY], dist="t", **keywords)
        fit = fit_of(vz.sample(model, margin_draws=20, random_seed=seed, **_FITTING))
    sampler, rows = PlainPaths(fit, _PATHS, None, np.random.default_rng(seed)), []
    returns, later = y.to_numpy(), {"y": np.zeros((HORIZON, 8))}
    origins = range(_HISTORY, len(y) - HORIZON + 1)
    for origin in origins:
        paths = sampler.of_assets({"y": returns[:origin]}, later)[0]
        known = returns[: origin + HORIZON]
        shown = exposures(known, np.ones(8), HORIZON, origin, spans_gaps=True)[0]
        sums = (paths * shown).sum(axis=1) @ books.T
        outcome = np.nansum(known[origin:], axis=0) @ books.T
        rows.append([outcome - sums.mean(axis=0), sums.std(axis=0)])
    found = {"found": (("origin", "figure", "book"), rows)}
    return xr.DataTree(xr.Dataset(found, {"origin": y.index[list(origins)].to_numpy()}))


def walk_forward(**running: Any) -> pd.DataFrame:
    """Return the ten-day returns' realised over predicted standard deviation, with its error."""
    y = vz.log_returns(real_returns.table("world8"), gaps="missing")
    columns: dict[tuple[str, str], pd.Series] = {}
    for name, keywords in _WALKERS.items():
        stretch = _HISTORY + REFIT_EVERY + HORIZON - 1
        tasks = {
            (name, first): Task(_one_year, (y[first : first + stretch], keywords))
            for first in range(0, len(y) - _HISTORY - HORIZON, REFIT_EVERY)
        }
        results = run_tasks(tasks, random_seed=0, progressbar=False, **running).results
        found = xr.concat([x.dataset["found"] for x in results.values()], "origin")
        errors, sds = (found.assign_coords(book=list(_BOOKS))[:, i].to_pandas() for i in range(2))
        squares = pd.DataFrame((errors / sds) ** 2)
        ratios = np.sqrt(squares.mean())
        # The ten-day returns overlap, so the errors are clustered by quarter.
        quarters = (squares - squares.mean()).resample("QE").sum()
        columns[name, "ratio"] = ratios
        columns[name, "error"] = np.sqrt((quarters**2).sum()) / len(squares) / (2 * ratios)
        columns[name, "pooled"] = np.sqrt((errors**2).mean() / (sds**2).mean())
        columns[name, "log score"] = (-squares / 2 - np.log(sds)).mean()
    return pd.DataFrame(columns)


def main(**running: Any) -> None:
    running = {"executor": "serial", "folder": None} | running
    print(
        f"\nTen days on eight indices\n{walk_forward(**running).round(2).to_string()}", flush=True
    )
    for title, y in panels().items():
        print(
            f"\n{title}\n{covariance_table(title, y, **running).round(2).to_string()}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.panels", description=__doc__)
    parser.add_argument("--folder", help="keeps each forecaster's scores, so that a run can resume")
    main(folder=parser.parse_args().folder)
