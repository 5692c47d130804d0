"""The tables of Salazar-Gonzales (2004)."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arch.data import crude, frenchdata
from statsmodels.datasets import macrodata

import volzoo as vz
from examples.reproduction import Run, Tables, main
from models import salazar2004 as thesis

# Equation (2.17), and the designs of sections 4.5.1 and 5.5.
LSTAR = {
    "theta1": [0, 1.8, -1.06],
    "theta2": [0.02, -0.9, 0.795],
    "gamma": 100,
    "threshold": 0.02,
    "sigma": 0.02,
}
SV_LSTAR = {
    "theta1": [-0.551507, 0.539, 0.441],
    "theta2": [-0.551507, 0.99, 0],
    "gamma": 20,
    "threshold": 0.02,
    "sigma": 0.2,
}
FACTORS: dict[int, dict[str, Any]] = {
    1: {
        "loadings": np.array([[1, 0.975, 0.949, 0.922, 0.894, 0.866, 0.837]]).T,
        "noise_variance": [0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3],
        "factor_variance": [0.995**2],
    },
    3: {
        "loadings": np.vstack([np.eye(3), np.diag([0.722, 0.794, 0.766]), [0.722, 0, 0]]),
        "noise_variance": [0.368, 0.399, 0.439, 0.479, 0.370, 0.413, 0.479],
        "factor_variance": np.square([0.795, 0.775, 0.749]),
    },
}
# The zoo's default sampler. It has the posterior of `thesis.STATE_BY_STATE`, and mixes far better.
NUTS = {"chains": 2, "draws": 750}


def estimates(idata: Any, given: dict[str, int] | None = None) -> pd.DataFrame:
    """Summarise the posterior, with `sigma` squared as the thesis has it."""
    idata = idata.copy()
    if "sigma" in idata.posterior:
        idata["posterior/sigma2"] = idata.posterior["sigma"] ** 2
    table = vz.summary(idata, given=given)[["mean", "sd", "r_hat"]]
    return table[~table.index.str.fullmatch(r"sigma(\[.*\])?")]


def orders(idata: Any) -> pd.DataFrame:
    table = vz.order_probabilities(idata)
    table = table.add_prefix("delay ").assign(all=table.sum(axis=1))
    return pd.concat([table, table.sum().to_frame("all").T])


def simulated_lstar(run: Run) -> Tables:
    y = vz.simulate(vz.lstar, LSTAR, 1000, delay=2, random_seed=1)["y"]
    yield (
        "2.1",
        estimates(run.fit({"": thesis.lstar(y, LSTAR)}, thesis.LSTAR_GIBBS)[""], {"delay": 2}),
    )
    sizes = run.size((1, 2, 3), (1, 2))
    grid = {f"order {k}, delay {d}": vz.lstar(y, k, d, presample=3) for k in sizes for d in sizes}
    maxima, samples = (
        run.fit(grid),
        run.fit(grid, thesis.LSTAR_GIBBS | {"draws": 1000, "tune": 500}),
    )
    rows = {name: [x.aic, x.bic, vz.criteria(samples[name])["dic"]] for name, x in maxima.items()}
    yield "2.2", pd.DataFrame(rows, ["aic", "bic", "dic"]).T
    jumps = run.fit(
        {"": thesis.lstar_of_any_order(y, 4, 3)}, thesis.REVERSIBLE_JUMP | {"draws": 2000}
    )[""]
    yield "3.1", estimates(jumps, {"order": 2, "delay": 2})
    yield "3.2", orders(jumps)


def lynx(run: Run) -> Tables:
    fit = run.fit(
        {"": thesis.lstar_of_any_order(np.log10(vz.datasets.lynx()), 13, 4)}, thesis.REVERSIBLE_JUMP
    )[""]
    yield "3.3", orders(fit)
    with run.figure("lynx", 2) as (top, bottom):
        vz.plots.order_probabilities(fit, ax=top)
        vz.plots.transition_function(fit, ax=bottom)


def production(run: Run) -> Tables:
    monthly = run.prices("us_industrial_production.csv", "ipb50001n", stand_in="US real GDP")
    if monthly is None:
        gdp = macrodata.load_pandas().data["realgdp"]
        monthly = gdp.set_axis(pd.date_range("1959", periods=len(gdp), freq="QS"))
    y = np.log(monthly["1960":"2004-06"]).resample("QS").mean().diff(4).dropna()
    fit = run.fit({"": thesis.lstar_of_any_order(y[:"2001"], 10, 4)}, thesis.REVERSIBLE_JUMP)[""]
    yield "3.4", orders(fit)
    order, delay = vz.order_probabilities(fit).stack().idxmax()
    table = y["2002":].rename(index=lambda x: str(x.to_period("Q"))).to_frame("actual")
    with run.figure("production-forecast", 2) as axes:
        for ax, name, given in zip(
            axes, ("averaged", "likeliest"), (None, {"order": order, "delay": delay}), strict=True
        ):
            paths = vz.forecast(fit, len(table), given=given, random_seed=1)
            table[name] = paths["y"].median(["chain", "draw"]).values
            ax.plot(paths["horizon"], table["actual"], "k.", label="actual", zorder=3)
            vz.plots.forecast(paths, ax=ax).set_title(name, loc="right")
    errors = table.sub(table["actual"], axis=0).pow(2).mean() ** 0.5
    yield "forecast", pd.concat([table, errors.to_frame("rmse").T])


def volatility(run: Run) -> Tables:
    simulated = vz.simulate(vz.sv_lstar, SV_LSTAR, 1000, delay=2, mean="zero", random_seed=1)["y"]
    brazil = run.prices("ibovespa.csv", stand_in="the NASDAQ, 1999 to 2005")
    us = run.prices("franses_van_dijk.csv", "spcomp", stand_in="the S&P 500, 2006 to 2018")
    closes = {
        "4.2": vz.datasets.nasdaq("1999", "2005", prices=True)
        if brazil is None
        else brazil["1995-01-02":"2001-10-11"],
        "4.3": vz.datasets.sp500("2006", prices=True) if us is None else us,
    }
    models = {
        k: thesis.sv_lstar(vz.log_returns(run.size(x, x[-500:]), percent=False))
        for k, x in closes.items()
    }
    fits = run.fit({"4.1": thesis.sv_lstar(simulated, SV_LSTAR)} | models, NUTS)
    yield from ((table, estimates(fit)) for table, fit in fits.items())
    with run.figure("sv-lstar", 2) as axes:
        for ax, table in zip(axes, closes, strict=True):
            vz.plots.transition_function(fits[table], ax=ax).set_title(
                f"Table {table}", loc="right"
            )


def static_factors(run: Run) -> Tables:
    data = {
        k: vz.simulate(vz.factor, x, 500, factors=k, mean="zero", random_seed=1)["y"]
        for k, x in FACTORS.items()
    }
    models = {k: thesis.factor(y.assign_coords(asset=range(1, 8)), k) for k, y in data.items()}
    one, three = map(estimates, run.fit(models, thesis.FACTOR_GIBBS | {"chains": 2}).values())
    loadings = three.index.str.startswith("loadings")
    yield from (("5.1", one), ("5.2", three[loadings]), ("5.3", three[~loadings]))


def americas(run: Run) -> Tables:
    closes = run.prices(
        "americas5.csv",
        stand_in="monthly returns of Fama and French's factors and of two crude oils",
    )
    if closes is None:
        oil = vz.log_returns(crude.load().to_period("M"))
        y = pd.concat(
            [oil["WTI"], frenchdata.load().iloc[:, :3].to_period("M"), oil["Brent"]], axis=1
        ).dropna()
    else:
        y = vz.log_returns(closes[:"2001-02-14"], gaps="common")
    y = run.size(y, y[-300:])
    fit = run.fit({"": thesis.fsv_lstar((y - y.mean()) / y.std())}, NUTS)[""]
    for table, factor in (("6.1", 1), ("6.2", 2)):
        own = fit.posterior.dataset[
            ["theta1", "theta2", "gamma", "threshold", "delay", "sigma"]
        ].sel(factor=factor)
        yield table, estimates(xr.DataTree.from_dict({"posterior": own}))
    yield "6.3", estimates(fit).filter(regex="loadings|noise", axis=0)
    with run.figure("fsv-lstar") as ax:
        vz.plots.transition_function(fit, ax=ax)


if __name__ == "__main__":
    main(
        "salazar2004",
        {
            "2.1 2.2 3.1 3.2": simulated_lstar,
            "3.3": lynx,
            "3.4 forecast": production,
            "4.1 4.2 4.3": volatility,
            "5.1 5.2 5.3": static_factors,
            "6.1 6.2 6.3": americas,
        },
    )
