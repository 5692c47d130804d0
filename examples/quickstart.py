"""Fit GJR-GARCH with three innovation distributions to the S&P 500, and compare them."""

from pathlib import Path

from matplotlib.figure import Figure

import volzoo as vz

PLOT = Path("output/volatility.png")


def main() -> None:
    returns = vz.datasets.sp500("2009-10-06", "2017-06-02")
    fits = {}
    for dist in ("normal", "t", "ged"):
        print(f"\nGJR-GARCH(1,1) with {dist} innovations")
        fits[dist] = vz.sample(vz.gjr_garch(returns, dist=dist), random_seed=1)
        print(vz.summary(fits[dist]).round(4).round({"ess_bulk": 0, "ess_tail": 0}).to_string())

    comparison = vz.compare(fits)
    print(f"\nComparison, best first\n{comparison.round(2).to_string()}")

    best = comparison.index[0]
    figure = Figure(figsize=(10, 4), layout="constrained")
    ax = vz.plots.volatility(fits[best], ax=figure.add_subplot())
    ax.set(title=f"S&P 500: GJR-GARCH(1,1) with {best} innovations", ylabel="percent a day")
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=150)
    print(f"\nWrote {PLOT}")


if __name__ == "__main__":
    main()
