"""Large DCC: the joint gradient, and two steps on 15 to 500 assets."""

import importlib.util
import time
from functools import partial
from typing import Any

import numpy as np

import volzoo as vz
from benchmarks import measure, peers, survey
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

QUIET: dict[str, Any] = {"progressbar": False, "cores": 1, "random_seed": 1}
MARGINS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
SHARED = {"dcc_alpha": 0.02, "dcc_beta": 0.95, "nu": 8.0}
_REPEATED = 30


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
    """Time each step in units of one GJR-t fit by NUTS on 2,000 days, once all code is compiled."""
    unit, assets = survey.unit_seconds(), y.shape[1]
    kept: dict[str, Any] = {}
    steps: dict[str, Any] = {
        "fit": lambda: vz.sample(vz.dcc(y, dist="t"), method="two_step", **QUIET),
        "ten-day forecast": lambda: vz.forecast(kept["fit"], 10, random_seed=1),
        "its value at risk": lambda: vz.value_at_risk(
            kept["ten-day forecast"], weights=1 / assets, cumulative=True
        ),
        "another portfolio's": lambda: vz.value_at_risk(
            kept["ten-day forecast"], weights=np.linspace(-1, 1, assets), cumulative=True
        ),
    }
    times = {}
    # A large fit takes too long to repeat, and its time includes the little that it compiles.
    for name in [*steps] * (1 + (assets <= _REPEATED)):
        started = time.perf_counter()
        kept[name] = steps[name]()
        times[name] = (time.perf_counter() - started) / unit
    print({k: f"{kept['fit'].posterior[k].mean():.4f}" for k in SHARED}, flush=True)
    return times | {"the unit, s": unit}


def two_steps() -> None:
    panels = {"500 simulated assets, 1,000 days": simulated(500, 1000)[1]}
    if (prices := peers.reference("us100_prices.csv")) is not None:
        prices = prices[-2001:].reset_index(drop=True)
        is_closed = np.random.default_rng(0).random(prices.shape) < 0.03
        y, holidays = (vz.log_returns(x, gaps="missing") for x in (prices, prices.mask(is_closed)))
        stocks = {"15 stocks, 3% closed": holidays.iloc[:, :15], "30 stocks": y.iloc[:, :30]}
        panels = stocks | {"100 stocks": y} | panels
    for name, y in panels.items():
        measure.report("In two steps, in units", {name: measure.with_peak_memory(_in_two_steps, y)})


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


def main() -> None:
    gradients()
    two_steps()
    multiarch()
