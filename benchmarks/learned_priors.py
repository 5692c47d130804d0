"""What each model's learned priors gain over its wide ones, on held-out series with 250 days.

Run ``python -m benchmarks learned_priors``, or ``python -m benchmarks.learned_priors [name ...]
--folder F`` to resume.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import pymc as pm
import xarray as xr

import volzoo as vz
from benchmarks import real_returns
from benchmarks.accuracy import DAYS, HISTORIES, with_its_error
from volzoo.inference.tasks import Task, run_tasks


def _single_series(step: int = 1) -> dict[str, pd.Series]:
    series = [x for own in real_returns.held_out().values() for x in own.items()]
    return dict(series[::step])


class Case(NamedTuple):
    factory: Callable[..., pm.Model]
    method: str = "independence"
    data: Callable[[], dict[str, Any]] = _single_series
    wide: Callable[[], Any] = lambda: "wide"


def _with_t(factory: Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    return partial(factory, dist="t")


def _uniform_weights() -> dict[str, Any]:
    return {"dcc_alpha": pm.Uniform.dist(0, 1), "dcc_beta": pm.Uniform.dist(0, 1)}


_EQUATIONS = ("garch", "egarch", "aparch", "igarch", "log_garch", "component_garch", "figarch")
CASES = {
    **{name: Case(_with_t(getattr(vz, name))) for name in _EQUATIONS},
    "beta_t_egarch": Case(partial(vz.beta_t_egarch, leverage=True)),
    "ms_garch": Case(_with_t(vz.ms_garch), "auto", partial(_single_series, 2)),
    "sw_garch": Case(_with_t(vz.sw_garch), "auto", partial(_single_series, 2)),
    "dcc": Case(_with_t(vz.dcc), "two_step", real_returns.held_out_panels),
    "dcc, its two weights alone": Case(
        _with_t(vz.dcc), "two_step", real_returns.held_out_panels, _uniform_weights
    ),
}


def _log_scores(name: str, y: Any, is_wide: bool, seed: int) -> xr.DataTree:
    case, history = CASES[name], HISTORIES["short"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = vz.backtest(
            case.factory(y, priors=case.wide() if is_wide else None),
            DAYS,
            window=history.days,
            refit_every=history.refit_every,
            method="sample",
            levels=0.99,
            fit_options={"draws": 500, "chains": 2, "method": case.method},
            executor="serial",
            random_seed=seed,
            progressbar=False,
        )
    return xr.DataTree(result.forecasts[["log_score"]].isel(model=0, drop=True).drop_attrs())


def gain(name: str, **running: Any) -> dict[str, Any]:
    """Compare the two on the days that both forecast. A fit that fails leaves its days out."""
    series, scores = CASES[name].data(), {}
    for is_wide in (False, True):
        tasks = {
            (k, name, is_wide): Task(_log_scores, (name, y, is_wide)) for k, y in series.items()
        }
        results = run_tasks(tasks, random_seed=0, progressbar=False, **running).results
        by_series = {key[0]: x["log_score"].to_series() for key, x in results.items()}
        scores[is_wide] = pd.concat(by_series, names=["series"])
    gains = (scores[False] - scores[True]).dropna()
    means = gains.groupby("series").mean()
    return {
        "gain in log score": with_its_error(gains, 1, 4),
        "ahead": f"{(means > 0).sum()} of {len(means)}",
        "days without a forecast, learned and wide": [
            int(DAYS * len(series) - x.count()) for x in scores.values()
        ],
    }


def main(names: Iterable[str] = (), folder: str | None = None) -> None:
    for name in names or CASES:
        print(name, gain(name, executor="serial", folder=folder), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.learned_priors", description=__doc__
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--folder", help="keeps each series' scores, so that a run can resume")
    options = parser.parse_args()
    main(options.names, options.folder)
