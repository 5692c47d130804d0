"""How well two-step DCC estimates. Nothing here is timed, so it uses every core."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

import volzoo as vz
from benchmarks import measure
from benchmarks.many_assets import QUIET, SHARED, simulated, stock_returns

REPLICATES = {8: 60, 50: 30}


def _beside_the_joint(y: Any) -> pd.DataFrame:
    model, rows = vz.dcc(y, dist="t"), {}
    joint, cut = (
        vz.summary(vz.sample(model, 500, x, log_likelihood=False, **QUIET))
        for x in ("nuts", "two_step")
    )
    for name, part in joint.groupby(joint.index.str.split("[").str[0], sort=False):
        theirs = cut.loc[part.index]
        distances = abs(theirs["mean"] - part["mean"]) / part["sd"]
        rows[name] = {
            "joint": part["mean"].mean(),
            "two steps": theirs["mean"].mean(),
            "mean distance, in joint sd": distances.mean(),
            "ratio of sd": (theirs["sd"] / part["sd"]).mean(),
        }
    return pd.DataFrame(rows).T


def hedges() -> pd.DataFrame:
    """Return the next day's 99% value at risk of one asset less another, under CCC-GARCH."""
    rates, rows = vz.datasets.euro_rates()[-1000:], {}
    pairs = [
        rates[list(x)] for x in (("USD", "HKD"), ("AUD", "NZD"), ("USD", "SGD"), ("NOK", "SEK"))
    ]
    pairs += [pd.concat([vz.datasets.sp500(), vz.datasets.nasdaq()], axis=1)[-1000:]]
    for y in pairs:
        fits = {x: vz.sample(vz.ccc(y, "garch"), method=x, **QUIET) for x in ("nuts", "two_step")}
        risks = {
            k: vz.value_at_risk(vz.forecast(x), weights=[1, -1]).item() for k, x in fits.items()
        }
        rows[" less ".join(y)] = {"correlation": y.corr().iloc[0, 1]} | risks
    return pd.DataFrame(rows).T


def _replicate(assets: int, seed: int) -> list[tuple[str, float, float]]:
    """Return each parameter's bias and the share of its intervals that cover, in percent."""
    truth, y = simulated(assets, 1000, seed)
    settings: dict[str, Any] = QUIET | {"random_seed": seed, "log_likelihood": False}
    draws, rows = vz.sample(vz.dcc(y, dist="t"), method="two_step", **settings).posterior, []
    for name in (*SHARED, "beta", "correlation"):
        x, true = np.concatenate(draws[name].values), truth[name]
        if name == "correlation":
            x, true = (v[..., *np.triu_indices(assets, 1)] for v in (x, true))
        lower, upper = np.quantile(x, [0.05, 0.95], axis=0)
        inside = np.mean((lower <= true) & (true <= upper))
        rows.append((name, 100 * np.mean(x.mean(axis=0) - true) / np.mean(true), 100 * inside))
    return rows


def coverage(assets: int, rows: Any) -> None:
    columns = ["parameter", "bias, %", "90% intervals that cover, %"]
    table = pd.DataFrame(chain(*rows), columns=columns).groupby("parameter", sort=False)
    print(f"\n{assets} assets, {REPLICATES[assets]} replicates")
    print(table.agg(["mean", "sem"]).round(1), flush=True)


def main() -> None:
    studies = {"Hedges": partial(hedges)}
    studies["Eight simulated assets"] = partial(_beside_the_joint, simulated(8, 2000)[1])
    if (y := stock_returns()) is not None:
        studies["Eight stocks"] = partial(_beside_the_joint, y.iloc[:, ::13])
    with measure.processes(None) as pool:
        tables = {title: pool.submit(study) for title, study in studies.items()}
        replicates = {n: pool.map(partial(_replicate, n), range(x)) for n, x in REPLICATES.items()}
        for title, future in tables.items():
            print(f"\n{title}\n{future.result().round(3).to_string()}", flush=True)
        for assets, rows in replicates.items():
            coverage(assets, rows)
