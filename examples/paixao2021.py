"""The tables of Paixão (2021). GED shapes are shown as the thesis has them: half of `nu`."""

from itertools import product
from typing import Any

import pandas as pd

import volzoo as vz
from examples import figures
from examples.paixao2021_studies import (
    DISTS,
    NUTS,
    estimators,
    halved,
    multivariate_study,
    real_spread,
    univariate_study,
)
from examples.reproduction import Run, Tables, main
from models import paixao2021 as thesis

STATISTICS = [
    "min",
    "lower_quartile",
    "median",
    "mean",
    "upper_quartile",
    "max",
    "sd",
    "skewness",
    "kurtosis",
]


def posterior_table(idata: Any, dist: str, tested: tuple[str, ...] = ()) -> pd.DataFrame:
    table = halved(vz.summary(idata)[["mean", "sd", "lower", "upper"]], dist).assign(
        ess=vz.summary(idata)["ess_bulk"]
    )
    evalues = {name: float(vz.evalue(idata, {name: 0})) for name in tested if name in table.index}
    return table.assign(evalue=pd.Series(evalues)) if evalues else table


def sp500(run: Run) -> Tables:
    y = vz.datasets.sp500("2009-10-06", "2017-06-02")
    yield "14", vz.describe(y)[STATISTICS].to_frame("value")
    closes = vz.datasets.sp500("2009-10-06", "2017-06-02", prices=True)
    figures.overview(run, "sp500-series", "Figures 1 to 5. The S&P 500 and its returns.", closes, y)
    figures.against_normal(
        run, "sp500-shape", "Figures 6 and 7. The returns against the normal.", y
    )
    models = {
        (dist, alpha): thesis.gjr_garch(y, dist, alpha=alpha)
        for dist in DISTS
        for alpha in (True, False)
    }
    fits = run.fit(models, thesis.HMC | {"draws": 2500})
    for table, dist in zip((15, 17, 19), DISTS, strict=True):
        full, restricted = (
            posterior_table(fits[dist, x], dist, ("alpha", "mu")) for x in (True, False)
        )
        yield str(table), pd.concat([full, restricted.rename(index="{} | alpha = 0".format)])
        yield str(table + 1), estimators(fits[dist, False], dist)
    yield "21", pd.DataFrame({dist: vz.criteria(fits[dist, False]) for dist in DISTS}).T
    with run.figure("sp500", "Figure 8. Each day's influence on GJR-GARCH with the GED.") as ax:
        vz.plots.influence(fits["ged", False], ax=ax)
    chains(run, fits["ged", False].posterior, ("omega", "gamma", "beta", "mu", "nu"))


def chains(run: Run, posterior: Any, names: tuple[str, ...]) -> None:
    caption = "Figures 14 to 18. A chain, its autocorrelations and the posterior, under the GED."
    with run.figure("chains", caption, len(names), 3) as axes:
        for (trace, memory, density), name in zip(axes, names, strict=True):
            draws = posterior[name].values / (2 if name == "nu" else 1)
            trace.plot(draws[0], linewidth=0.3)
            trace.set(xlabel="draw", ylabel=name)
            vz.plots.autocorrelations(draws[0], ax=memory)
            density.hist(draws.ravel(), 40, density=True)
            density.set(xlabel=name, ylabel="density")


def indices(run: Run) -> Tables:
    closes = run.prices("world8.csv", stand_in="the S&P 500, the NASDAQ and WTI oil, 2010 to 2018")
    if closes is None:
        loaders = (vz.datasets.sp500, vz.datasets.nasdaq, vz.datasets.wti)
        closes = pd.concat(
            [load("2010", "2018", prices=True) for load in loaders], axis=1, sort=True
        )
    y = vz.log_returns(closes, gaps="carry")
    yield "22", vz.describe(y).loc[STATISTICS]
    figures.overview(
        run, "indices-series", "Figures 9 to 11. The indices and their returns.", closes, y
    )
    # NUTS, because the thesis's own settings leave some parameters with fewer than ten effective draws.
    used = run.size(y, y.iloc[-500:, :3])
    models = {dist: thesis.dcc_gjr_garch(used, dist) for dist in DISTS}
    fits = run.fit(models, NUTS | {"chains": 2, "draws": 2500})
    yield "23", pd.DataFrame({dist: vz.criteria(fit) for dist, fit in fits.items()}).T
    paths = vz.forecast(fits["t"], random_seed=1)
    yield "24", paths["mean"].mean(["chain", "draw", "horizon"]).to_pandas().to_frame("mean")
    yield "25", paths["covariance"].mean(["chain", "draw", "horizon"]).to_pandas()
    report = vz.portfolio_report(vz.optimal_portfolio(paths), paths)
    yield (
        "26",
        report.assign(
            variance=report.pop("volatility") ** 2, quantile=-report.pop("value_at_risk")
        ),
    )
    for first, dist in zip((27, 31, 35), DISTS, strict=True):
        posterior, controlled = posterior_table(fits[dist], dist), estimators(fits[dist], dist)
        pairs = posterior.index.str.startswith("correlation")
        # Tables 27 and 28 come in the opposite order to the others.
        parts = [posterior[~pairs], posterior[pairs]][:: -1 if dist == "normal" else 1]
        yield from zip(
            map(str, range(first, first + 4)),
            [*parts, controlled[~pairs], controlled[pairs]],
            strict=True,
        )
    yield "spread", real_spread(run, used)
    gains = vz.zero_variance(fits["ged"])["variance_ratio"]
    caption = "Figure 12. Zero variance in DCC with the GED, where it gains least and most."
    with run.figure("zero-variance", caption, 2, 2) as axes:
        for ax, case in zip(
            axes.flat, product((gains.idxmin(), gains.idxmax()), (1, 2)), strict=True
        ):
            vz.plots.zero_variance(fits["ged"], *case, ax=ax)
    caption = "Figure 13. Each day's influence on DCC with the t. Below it are the correlations."
    with run.figure("indices", caption, 2) as (top, bottom):
        vz.plots.influence(vz.influence(fits["t"], draws=100), ax=top)
        vz.plots.correlations(fits["t"].isel(draw=slice(None, None, 10)), ax=bottom)


def numbered(first: int, last: int) -> str:
    return " ".join(map(str, range(first, last + 1)))


if __name__ == "__main__":
    main(
        "paixao2021",
        "Paixão (2021)",
        {
            numbered(2, 4) + " nu": univariate_study,
            numbered(5, 13) + " beta": multivariate_study,
            numbered(14, 21): sp500,
            numbered(22, 38) + " spread": indices,
        },
    )
