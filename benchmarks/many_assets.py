"""Large DCC: the joint gradient, two steps on 100 stocks and on 500 assets, and the cut's coverage.

Run ``python -m benchmarks.many_assets [name ...]`` for some parts only.
"""

import importlib.util
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import volzoo as vz
from benchmarks import measure, peers
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

QUIET: dict[str, Any] = {"progressbar": False, "cores": 1, "random_seed": 1}
MARGINS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
SHARED, HELD_OUT = {"dcc_alpha": 0.02, "dcc_beta": 0.95, "nu": 8.0}, 250


def _simulated(assets: int, steps: int, seed: int = 1) -> tuple[dict[str, Any], np.ndarray]:
    loadings = np.linspace(0.45, 0.8, assets)
    truth = (
        MARGINS | SHARED | {"correlation": np.outer(loadings, loadings) + np.diag(1 - loadings**2)}
    )
    return truth, vz.simulate(vz.dcc, truth, steps, dist="t", random_seed=seed)["y"].values


def _stocks() -> Any:
    prices = peers.reference("us100_prices.csv")
    return None if prices is None else 100 * np.log(prices).diff()[1:].reset_index(drop=True)


def _alone(function: Callable[..., dict[str, float]], *arguments: Any) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def _with_memory(function: Any, *arguments: Any) -> dict[str, float]:
    warnings.simplefilter("ignore", UserWarning)
    return function(*arguments) | {
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    }


def _gradient(assets: int) -> dict[str, float]:
    y, matrices = np.random.default_rng(0).standard_t(8, (2000, assets)), np.eye(assets) + 0.4
    model, stack = vz.dcc(y, dist="t"), np.tile(matrices, (len(y), 1, 1))
    own = specification_of(model)
    start = own.family.space.unconstrain(own.family.space.start)
    first = measure.elapsed(lambda: posterior_gradient(own.family)(start, *own.inputs))
    ours, bare = (
        measure.zoo_gradient_seconds(model),
        measure.seconds_per_call(lambda: np.linalg.cholesky(stack)),
    )
    return {"compiling, s": first, "µs/gradient": 1e6 * ours, "bare Cholesky factors": ours / bare}


def gradients() -> None:
    rows, before = {}, dict(os.environ)
    for assets in (3, 12, 30):
        with tempfile.TemporaryDirectory() as empty:
            os.environ.update(VOLZOO_CACHE=empty, NUMBA_CACHE_DIR=empty)
            rows[f"{assets} assets"] = _alone(_gradient, assets)
        os.environ.clear()
        os.environ.update(before)
    measure.report("Joint DCC-GJR-t, 2,000 days, with empty caches", rows)


def _in_two_steps(y: Any) -> dict[str, float]:
    kept: dict[str, Any] = {}
    steps: dict[str, Any] = {
        "fit": lambda: vz.sample(vz.dcc(y, dist="t"), **QUIET),
        "ten-day forecast": lambda: vz.forecast(kept["fit"], 10, random_seed=1),
        "its value at risk": lambda: vz.value_at_risk(
            kept["ten-day forecast"], weights=1 / y.shape[1], cumulative=True
        ),
        "portfolio": lambda: vz.optimal_portfolio(kept["ten-day forecast"]),
        "last 20 correlations": lambda: vz.correlations(kept["fit"], start=len(y) - 20),
    }
    seconds = {k: measure.elapsed(lambda k=k, x=x: kept.update({k: x()})) for k, x in steps.items()}  # type: ignore[misc]
    posterior, risk = kept["fit"].posterior, kept["its value at risk"][-1]
    print(
        {k: f"{posterior[k].mean():.5f} ± {posterior[k].std():.5f}" for k in SHARED},
        posterior.attrs,
    )
    print(f"Ten-day value at risk: {risk.item():.2f} ± {risk.mcse.item():.2f}", flush=True)
    return seconds


def stocks() -> None:
    if (y := _stocks()) is None:
        return
    fit = partial(
        vz.fit_many, y, partial(vz.gjr_garch, dist="t"), executor="serial", progressbar=False
    )
    margins = {"100 margins": measure.elapsed(partial(fit, "independence"))}
    measure.report("100 stocks, in seconds", {"": margins | _alone(_in_two_steps, y)})


def multiarch() -> None:
    if (y := _stocks()) is None or not importlib.util.find_spec("multiarch"):
        print("\nmultiarch or the stocks are missing.")
        return
    build = partial(importlib.import_module("multiarch").DCC, vol="gjr", dist="t")
    build(y.iloc[:300, :3]).fit(se=None)
    for table in (y.iloc[:, ::13], y):
        started = time.perf_counter()
        found = build(table).fit(se=None).params[-3:].to_numpy().round(4)
        seconds = time.perf_counter() - started
        print(f"multiarch, {table.shape[1]} stocks: {seconds:.1f} s, a, b and nu {found}")


def five_hundred() -> None:
    measure.report(
        "500 simulated assets, 1,000 days, in seconds",
        {"": _alone(_in_two_steps, _simulated(500, 1000)[1])},
    )


def scores() -> None:
    if (y := _stocks()) is None:
        return
    builds: dict[str, Any] = {
        "dcc, t": (partial(vz.dcc, dist="t"), {"draws": 250, "margin_draws": 10}),
        "ccc, t": (partial(vz.ccc, dist="t"), {"draws": 250, "margin_draws": 10}),
        "factor_sv": (
            partial(vz.factor_sv, factors=3, noise_sv=True),
            {"draws": 100, "chains": 1, "keep_paths": False},
        ),
    }
    terms = {}
    for name, (build, options) in builds.items():
        fit = fit_of(
            vz.sample(build(y[:-HELD_OUT]), log_likelihood=False, **QUIET | options)
        ).thinned(20)
        paths = fit.family.paths(
            fit.draws, {"y": y.to_numpy()}, ["loglik"], fit.specification.series
        )
        terms[name] = special.logsumexp(paths["loglik"][:, -HELD_OUT:], 0, 1 / len(fit))
    table = pd.DataFrame(terms)
    behind = table.rsub(table.iloc[:, 0], axis=0)
    print("\nLog score a day, on the last 250 days of 100 stocks")
    print(
        pd.DataFrame({"score": table.mean(), "behind": behind.mean(), "error": behind.sem()}).round(
            2
        ),
        flush=True,
    )


def eight() -> None:
    _beside_the_joint("Eight simulated assets", _simulated(8, 2000)[1])
    if (y := _stocks()) is not None:
        _beside_the_joint("Eight stocks", y.iloc[:, ::13])


def _beside_the_joint(title: str, y: Any) -> None:
    model, rows = vz.dcc(y, dist="t"), {}
    joint, cut = (
        vz.summary(vz.sample(model, 500, x, log_likelihood=False, **QUIET))
        for x in ("nuts", "two_step")
    )
    for name, part in joint.groupby(joint.index.str.split("[").str[0], sort=False):
        theirs = cut.loc[part.index]
        rows[name] = {
            "joint": part["mean"].mean(),
            "two steps": theirs["mean"].mean(),
            "mean distance, in joint sd": ((theirs["mean"] - part["mean"]) / part["sd"])
            .abs()
            .mean(),
            "ratio of sd": (theirs["sd"] / part["sd"]).mean(),
        }
    print(f"\n{title}\n", pd.DataFrame(rows).T.round(3), flush=True)


def coverage(cases: Any = ((8, 60), (50, 15))) -> None:
    for assets, replicates in cases:
        rows = []
        for seed in range(replicates):
            truth, y = _simulated(assets, 1000, seed)
            quick: dict[str, Any] = QUIET | {
                "random_seed": seed,
                "chains": 1,
                "margin_draws": 10,
                "log_likelihood": False,
            }
            draws = vz.sample(vz.dcc(y, dist="t"), 200, "two_step", **quick).posterior
            for name in (*SHARED, "beta", "correlation"):
                x, true = draws[name].values[0], truth[name]
                if name == "correlation":
                    x, true = (v[..., *np.triu_indices(assets, 1)] for v in (x, true))
                lower, upper = np.quantile(x, [0.05, 0.95], axis=0)
                inside = np.mean((lower <= true) & (true <= upper))
                rows.append(
                    (name, 100 * np.mean(x.mean(axis=0) - true) / np.mean(true), 100 * inside)
                )
        table = pd.DataFrame(rows, columns=["parameter", "bias, %", "90% intervals that cover, %"])
        print(f"\n{assets} assets, {replicates} replicates")
        print(table.groupby("parameter", sort=False).agg(["mean", "sem"]).round(1), flush=True)


def main(
    names: Any = (
        "gradients",
        "stocks",
        "multiarch",
        "five_hundred",
        "scores",
        "eight",
        "coverage",
    ),
) -> None:
    for name in names:
        globals()[name]()


if __name__ == "__main__":
    # Workers import the module by its name.
    from benchmarks import many_assets

    warnings.simplefilter("ignore", UserWarning)
    many_assets.main(*[sys.argv[1:]] * bool(sys.argv[1:]))
