"""The studies and tables of Ishizawa (2008). EGARCH is shown in its S-Plus form."""

import numpy as np
import pandas as pd
from scipy import stats

import volzoo as vz
from examples.reproduction import Run, Tables, main, means
from models import ishizawa2008 as thesis

# Tables 2.1 to 2.3.
DESIGNS = {
    "arch 1": {"omega": 1.0, "alpha": 0.5},
    "arch 2": {"omega": 1.0, "alpha": 0.9},
    "garch 1": {"omega": 1.0, "alpha": 0.7, "beta": 0.2},
    "garch 2": {"omega": 1.0, "alpha": 0.2, "beta": 0.7},
    "egarch 1": {"omega": 0.1, "alpha": 0.8, "gamma": -0.2, "beta": 0.3},
    "egarch 2": {"omega": 0.1, "alpha": 0.3, "gamma": -0.2, "beta": 0.8},
}
BURN_IN, Z = 500, stats.norm.ppf(0.975)


def growing_samples(design: str, sizes: tuple[int, ...], seed: int) -> pd.DataFrame:
    """Fit ever longer stretches of one series, and build both kinds of interval."""
    equation, truth, tables = design.split()[0], DESIGNS[design], []
    params = thesis.from_s_plus(truth) if equation == "egarch" else truth
    y = vz.simulate(
        getattr(vz, equation), params, BURN_IN + sizes[-1], mean="zero", random_seed=seed
    )["y"].values[BURN_IN:]
    for size in sizes:
        result = vz.fit_ml(thesis.simulated(y[:size], equation), starts=1)
        estimates = np.array([result.params[name] for name in truth])
        estimates, jacobian = (
            thesis.to_s_plus(estimates) if equation == "egarch" else (estimates, np.eye(len(truth)))
        )
        covariance = jacobian @ result.covariance().to_numpy() @ jacobian.T
        error, full = estimates - list(truth.values()), np.sqrt(np.diag(covariance))
        # The thesis inverts each diagonal entry of the information matrix by itself.
        single = np.diag(np.linalg.pinv(np.nan_to_num(covariance))).clip(1e-300) ** -0.5
        columns = {
            "estimate": estimates,
            "error": error,
            "se": full,
            "full inverse": abs(error) < Z * full,
            "diagonal": abs(error) < Z * single,
        }
        tables.append(pd.DataFrame(columns, [f"{design}, {name}, n = {size}" for name in truth]))
    return pd.concat(tables)


def convergence(run: Run) -> Tables:
    sizes = tuple(range(500, 20_001, run.size(100, 6500)))
    results = run.replicate(growing_samples, [(design, sizes) for design in DESIGNS], 1)
    table = means(pd.concat(results.values()))
    yield (
        "convergence",
        table.loc[table.index.str.endswith(f"= {sizes[-1]}"), ["estimate", "error", "se"]],
    )
    with run.figure("convergence", 3, 2) as axes:
        for ax, (design, truth) in zip(axes.flat, DESIGNS.items(), strict=True):
            for i, name in enumerate(truth):
                own = table[table.index.str.startswith(f"{design}, {name},")]
                ax.plot(sizes, own["estimate"], f"C{i}", linewidth=1, label=name)
                ax.fill_between(
                    sizes,
                    own["estimate"] - Z * own["se"],
                    own["estimate"] + Z * own["se"],
                    color=f"C{i}",
                    alpha=0.2,
                    linewidth=0,
                )
                ax.axhline(truth[name], color=f"C{i}", linestyle=":", linewidth=1)
            ax.set(title=design, xlabel="observations", xmargin=0)
            ax.legend(frameon=False, ncols=4, fontsize="small")


def coverage(run: Run) -> Tables:
    sizes = run.size((500, 2000, 10_000), (500,))
    results = run.replicate(
        growing_samples, [(design, sizes) for design in DESIGNS], run.size(100, 3)
    )
    yield "coverage", means(pd.concat(results.values()))[["full inverse", "diagonal"]]


def application(run: Run) -> Tables:
    print(
        "STAND-IN: Itaú's prices before 2000 were not found, so this uses IBOVESPA on the same dates."
    )
    closes = run.prices("ibovespa.csv", stand_in="the S&P 500, 1999 to 2009")
    closes = (
        vz.datasets.sp500("1999", "2009", prices=True)
        if closes is None
        else closes["1996-01-02":"2006-09-29"]
    )
    y = vz.log_returns(closes, percent=False)
    models = {f"garch({p},{q})": thesis.arma_garch(y, p, q) for p, q in ((1, 1), (3, 2))}
    # An ARMA(1,7) has many local optima.
    fits, tested = (
        run.fit(models, starts=run.size(40, 3)),
        run.backtest(models, run.size(500, 100), refit_every=100, method="ml"),
    )
    table = tested.summary()[["hit_probability", "coverage", "squared_error"]]
    table["aic"] = [fit.aic for fit in fits.values()]
    yield (
        "4.1",
        table.assign(half_life=[vz.properties(fit)["half_life"].item() for fit in fits.values()]),
    )
    inside = [np.corrcoef(vz.volatility(fit), y.abs())[0, 1] ** 2 for fit in fits.values()]
    yield (
        "4.2",
        pd.DataFrame({"in sample": inside, "forecasts": tested.information_content()["r_squared"]}),
    )
    with run.figure("application", 2) as (top, bottom):
        vz.plots.volatility(fits["garch(1,1)"], ax=top)
        vz.plots.breaches(tested, 0.95, ax=bottom)


if __name__ == "__main__":
    main("ishizawa2008", {"convergence": convergence, "coverage": coverage, "4.1 4.2": application})
