"""A year of daily updates, against fits of the whole data: their cost and their distance."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import volzoo as vz
from benchmarks import real_returns
from volzoo.core.fit import fit_of

DAYS, COMPARED_EVERY, HISTORY = 250, 50, 2000
_QUIET: dict[str, Any] = {"cores": 1, "progressbar": False}


def _distance(ours: Any, theirs: Any) -> float:
    """Return the root mean square gap between the medians, in posterior standard deviations."""
    first, second, gaps = fit_of(ours).draws, fit_of(theirs).draws, []
    for name in fit_of(theirs).family.space.names:
        sd = second[name].std(axis=0)
        gap = np.median(first[name], axis=0) - np.median(second[name], axis=0)
        gaps.append(np.mean(gap[sd > 1e-9] ** 2 / sd[sd > 1e-9] ** 2))
    return float(np.sqrt(np.mean(gaps)))


def _risk(fit: Any) -> float:
    return vz.value_at_risk(vz.forecast(fit, random_seed=0), weights=1).item()


def one_year(factory: Callable[..., Any], y: Any, method: str = "auto") -> dict[str, Any]:
    def fitted(days: int, seed: int) -> Any:
        return vz.sample(factory(y[:days]), method=method, random_seed=seed, **_QUIET)

    first, seconds, ways, rows = len(y) - DAYS, list[float](), Counter[str](), []
    today = fitted(first, 0)
    vz.update(today, y[: first + 1], progressbar=False)  # This compiles.
    for days in range(first + 1, len(y) + 1):
        started = time.process_time()
        today = vz.update(today, y[:days], fit_options=_QUIET, random_seed=days, progressbar=False)
        seconds.append(time.process_time() - started)
        ways[today.attrs["update"]] += 1
        if (days - first) % COMPARED_EVERY == 0:
            started = time.process_time()
            refit = fitted(days, 1)
            rows.append({"fit": time.process_time() - started, "gap": _distance(today, refit)})
            other = fitted(days, 2)
            rows[-1] |= {"gap of two fits": _distance(other, refit)}
            rows[-1] |= {"risk, %": 100 * abs(_risk(today) / _risk(refit) - 1)}
    table = pd.DataFrame(rows)
    cost = np.mean(seconds) / table.pop("fit").median()
    return {"cost of a day": cost, "refits": ways["refitted"], **table.max()}


def main() -> None:
    stocks = vz.log_returns(real_returns.table("us100_prices")).iloc[:, :30]
    series = {
        "S&P 500, 2008": vz.datasets.sp500(None, "2008"),
        "oil, 2014": vz.datasets.wti(None, "2014"),
        "EUR/JPY, 2011": vz.datasets.euro_rates(None, "2011")["JPY"],
    }
    cases: dict[tuple[str, str], Any] = {
        (model, name): (factory, y[-HISTORY - DAYS :])
        for model, factory in {"GJR-t": partial(vz.gjr_garch, dist="t"), "SV": vz.sv}.items()
        for name, y in series.items()
    }
    for name, y in {"30 stocks, 2011": stocks[:"2011"], "30 stocks, 2013": stocks[:"2013"]}.items():
        cases["DCC-t", name] = partial(vz.dcc, dist="t"), y, "two_step"
    for case, arguments in cases.items():
        with warnings.catch_warnings(action="ignore"):
            found = one_year(*arguments)
        print(*case, ", ".join(f"{k} {x:.3g}" for k, x in found.items()), sep="; ", flush=True)


if __name__ == "__main__":
    main()
