"""Large DCC: the joint gradient, and two steps on 100 stocks and on 500 assets."""

import importlib.util
import time
from functools import partial
from typing import Any

import numpy as np

import volzoo as vz
from benchmarks import measure, peers
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

QUIET: dict[str, Any] = {"progressbar": False, "cores": 1, "random_seed": 1}
MARGINS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
SHARED = {"dcc_alpha": 0.02, "dcc_beta": 0.95, "nu": 8.0}


def simulated(assets: int, steps: int, seed: int = 1) -> tuple[dict[str, Any], np.ndarray]:
    loadings = np.linspace(0.45, 0.8, assets)
    truth = (
        MARGINS | SHARED | {"correlation": np.outer(loadings, loadings) + np.diag(1 - loadings**2)}
    )
    return truth, vz.simulate(vz.dcc, truth, steps, dist="t", random_seed=seed)["y"].values


def stock_returns() -> Any:
    prices = peers.reference("us100_prices.csv")
    return None if prices is None else 100 * np.log(prices).diff()[1:].reset_index(drop=True)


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
    rows = {f"{n} assets": measure.with_empty_caches(_gradient, n) for n in (3, 12, 30)}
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
    if (y := stock_returns()) is None:
        return
    fit = partial(
        vz.fit_many, y, partial(vz.gjr_garch, dist="t"), executor="serial", progressbar=False
    )
    margins = {"100 margins": measure.elapsed(partial(fit, "independence"))}
    measure.report(
        "100 stocks, in seconds", {"": margins | measure.with_peak_memory(_in_two_steps, y)}
    )


def multiarch() -> None:
    if (y := stock_returns()) is None or not importlib.util.find_spec("multiarch"):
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
        {"": measure.with_peak_memory(_in_two_steps, simulated(500, 1000)[1])},
    )


def main() -> None:
    gradients()
    stocks()
    multiarch()
    five_hundred()
