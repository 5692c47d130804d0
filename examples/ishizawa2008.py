"""The studies and tables of Ishizawa (2008). EGARCH is shown in its S-Plus form."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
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


def at_sizes(table: pd.DataFrame, *sizes: int) -> pd.DataFrame:
    return table[table.index.str.endswith(tuple(f"= {size}" for size in sizes))]


def against_size(run: Run, figure: str, table: pd.DataFrame, draw: Callable[..., None]) -> None:
    """Make a panel for each design, and call `draw` on it with each parameter's rows and truth."""
    with run.figure(figure, 3, 2) as axes:
        for ax, (design, truth) in zip(axes.flat, DESIGNS.items(), strict=True):
            for i, (name, value) in enumerate(truth.items()):
                own = table[table.index.str.startswith(f"{design}, {name},")]
                draw(ax, own, value, f"C{i}", name)
            ax.set(title=design, xlabel="observations", xmargin=0)
            ax.legend(frameon=False, ncols=4, fontsize="small")


def convergence(run: Run) -> Tables:
    sizes = tuple(range(500, 20_001, run.size(100, 6500)))
    results = run.replicate(growing_samples, [(design, sizes) for design in DESIGNS], 1)
    table = means(pd.concat(results.values()))
    yield "convergence", at_sizes(table, sizes[-1])[["estimate", "error", "se"]]

    def draw(ax: Axes, own: pd.DataFrame, truth: float, colour: str, name: str) -> None:
        estimate, margin = own["estimate"], Z * own["se"]
        ax.plot(sizes, estimate, colour, linewidth=1, label=name)
        ax.fill_between(
            sizes, estimate - margin, estimate + margin, color=colour, alpha=0.2, linewidth=0
        )
        ax.axhline(truth, color=colour, linestyle=":", linewidth=1)

    against_size(run, "convergence", table, draw)


def coverage(run: Run) -> Tables:
    sizes = tuple(range(500, 10_001, run.size(100, 9500)))
    results = run.replicate(
        growing_samples, [(design, sizes) for design in DESIGNS], run.size(100, 3)
    )
    table = means(pd.concat(results.values()))[["full inverse", "diagonal"]]
    yield "coverage", at_sizes(table, 500, 2000, 10_000)

    def draw(ax: Axes, own: pd.DataFrame, truth: float, colour: str, name: str) -> None:
        ax.plot(sizes, own["full inverse"], colour, linewidth=1, label=name)
        ax.plot(sizes, own["diagonal"], colour, linewidth=1, linestyle="--")
        ax.axhline(0.95, color="black", linestyle=":", linewidth=1)
        ax.set(ylim=(-0.15, 1.02), ylabel="coverage (dashed: diagonal)")

    against_size(run, "coverage", table, draw)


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
