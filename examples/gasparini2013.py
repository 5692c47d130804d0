"""The tables of Gasparini (2013), in its own parameters and on plain log returns."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import volzoo as vz
from examples import figures
from examples.reproduction import Run, Tables, main
from models import gasparini2013 as thesis

SPAN = slice("2002-03-12", "2012-03-12")
SHARED = {"skew": 1 / 0.7, "transition": [[0.994, 0.006], [0.008, 0.992]]}
DESIGNS: dict[str, dict[str, Any]] = {
    "garch": SHARED | {"omega": [0.05, 0.15], "alpha": 0.08, "beta": 0.2},
    "aparch": SHARED
    | {"omega": [0.05, 0.25], "alpha": 0.1, "gamma": 0.3, "beta": 0.06, "delta": 2.0},
}
# The zoo's default sampler. It has the posterior of `thesis.GIBBS`, and mixes far better.
SAMPLER = {"chains": 2, "draws": 1000, "tune": 500}


def as_published(values: Any) -> dict[str, np.ndarray]:
    omega, transition = np.asarray(values["omega"]), np.asarray(values["transition"])
    plain = {
        name: np.asarray(values[name])
        for name in ("alpha", "beta", "gamma", "delta")
        if name in values
    }
    rest = {
        "lambda": 1 / np.asarray(values["skew"]),
        "p00": transition[..., 0, 0],
        "p11": transition[..., 1, 1],
    }
    return {"alpha00": omega[..., 0], "alpha01": omega[..., 1] - omega[..., 0]} | plain | rest


def estimates(idata: Any) -> pd.DataFrame:
    variables = {name: (("chain", "draw"), x) for name, x in as_published(idata.posterior).items()}
    table = vz.summary(xr.DataTree.from_dict({"posterior": xr.Dataset(variables)}))
    return table[["mean", "sd", "lower", "upper", "r_hat"]]


def prices(run: Run) -> dict[str, pd.Series]:
    index = run.prices("ibovespa.csv", stand_in="the S&P 500")
    index = (vz.datasets.sp500(prices=True) if index is None else index)[SPAN]
    share = run.prices("itub3.csv", "close", stand_in="the NASDAQ")
    share = vz.datasets.nasdaq(prices=True) if share is None else share
    share = share[share.index.isin(index.index)]
    # A quarter of these prices are stale, and zero returns would make the likelihood unbounded.
    return {"itub3": share[share.diff() != 0], "ibovespa": index}


def series(run: Run) -> dict[str, pd.Series]:
    return {name: vz.log_returns(x.rename(name), percent=False) for name, x in prices(run).items()}


def statistics(run: Run) -> Tables:
    caption = "Figures 2.1, 7.1 and 7.2. The prices, the returns and their autocorrelations."
    figures.overview(run, "series", caption, prices(run), series(run))
    caption = "The rest of Figure 2.1. The returns of IBOVESPA against the normal."
    figures.against_normal(run, "shape", caption, series(run)["ibovespa"])
    with run.figure("beta", "Figure 5.1. Beta densities, from which the thesis proposes.") as ax:
        grid = np.linspace(0, 1, 200)
        for a, b in ((2, 8), (2, 2), (8, 8), (8, 2)):
            ax.plot(grid, stats.beta.pdf(grid, a, b), label=f"a = {a}, b = {b}")
        ax.set(ylabel="density", xmargin=0)
        ax.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    table = vz.describe(series(run)["ibovespa"])
    table["excess_kurtosis"] = table["kurtosis"] - 3
    yield (
        "2.1",
        table[
            [
                "mean",
                "median",
                "sd",
                "skewness",
                "excess_kurtosis",
                "lower_quartile",
                "upper_quartile",
            ]
        ].to_frame("value"),
    )


def simulations(run: Run) -> Tables:
    form: dict[str, Any] = {"dist": "unstandardised_laplace", "mean": "zero", "random_seed": 1}
    data = {
        k: vz.simulate(getattr(vz, f"sw_{k}"), x, run.size(2500, 500), **form)
        for k, x in DESIGNS.items()
    }
    fits = run.fit(
        {k: thesis.switching(x["y"], k, informed=False) for k, x in data.items()}, SAMPLER
    )
    for first, (name, fit) in zip((1, 3), fits.items(), strict=True):
        truth = pd.Series(as_published(DESIGNS[name]), dtype=float)
        yield f"6.{first}", truth.to_frame("true")
        yield f"6.{first + 1}", estimates(fit).assign(true=truth)
    caption = "Figures 6.1 and 6.2. The simulated series, with their true and estimated regimes."
    with run.figure("simulated-regimes", caption, 2) as axes:
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            ax.fill_between(
                data[name]["time"], data[name]["regime"], color="0.9", label="true regime 1"
            )
            vz.plots.regime_probabilities(fit, ax=ax).set_title(f"SW-{name.upper()}", loc="right")


def grids(run: Run) -> Tables:
    equations = run.size(("arch", "garch", "aparch", "gjr_garch"), ("arch", "garch", "gjr_garch"))
    for table, y in zip(("7.1", "7.2"), series(run).values(), strict=True):
        fits = run.fit(
            {(e, d): thesis.single_regime(y, e, d) for e in equations for d in thesis.DISTRIBUTIONS}
        )
        cells = {
            (f"{e} {name}", d): getattr(fit, name) / len(y)
            for (e, d), fit in fits.items()
            for name in ("aic", "bic")
        }
        yield table, pd.Series(cells).unstack(sort=False)


def applications(run: Run) -> Tables:
    data = {name: run.size(y, y[-500:]) for name, y in series(run).items()}
    fits = run.fit(
        {(e, name): thesis.switching(y, e) for e in DESIGNS for name, y in data.items()}, SAMPLER
    )
    for first, equation in zip((3, 6), DESIGNS, strict=True):
        for offset, name in enumerate(data):
            yield f"7.{first + offset}", estimates(fits[equation, name])
        criteria = {
            name: vz.criteria(fits[equation, name])[["eaic", "ebic"]] / len(y)
            for name, y in data.items()
        }
        yield f"7.{first + 2}", pd.DataFrame(criteria).T.set_axis(["aic", "bic"], axis=1)
    with run.figure("regimes", "Figures 7.3 to 7.6. The returns and the regimes.", 4) as axes:
        for ax, ((equation, name), fit) in zip(axes, fits.items(), strict=True):
            vz.plots.regime_probabilities(fit, ax=ax).set_title(
                f"{name}, SW-{equation.upper()}", loc="right"
            )


if __name__ == "__main__":
    main(
        "gasparini2013",
        "Gasparini (2013)",
        {
            "2.1": statistics,
            "6.1 6.2 6.3 6.4": simulations,
            "7.1 7.2": grids,
            "7.3 7.4 7.5 7.6 7.7 7.8": applications,
        },
    )
