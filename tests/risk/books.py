"""A long and short book in two currencies in 2008, and models of it with known answers."""

import warnings

import numpy as np
import pandas as pd

import volzoo as vz

_LOADERS = vz.datasets.sp500, vz.datasets.nasdaq, vz.datasets.wti
PRICES = pd.concat([x("2007", "2008-11-20", prices=True) for x in _LOADERS], axis=1, sort=True)
# Dollars for a euro. The Nasdaq stands for an asset that is quoted in euros.
EURO = vz.datasets.euro_rates("2007", "2008-11-20", prices=True)["USD"].rename("EURUSD")
LEVELS = PRICES.join(EURO).dropna()
SHARES = {"sp500": 10_000, "nasdaq": -4_000, "wti": 30_000}
SD = np.array([4.0, 4.5, 5.0, 1.5])
CORRELATION = np.array(
    [[1, 0.8, 0.3, 0.2], [0.8, 1, 0.2, 0.1], [0.3, 0.2, 1, 0.4], [0.2, 0.1, 0.4, 1]]
)
COVARIANCE = CORRELATION * np.outer(SD, SD)


def book(shares=SHARES, levels=LEVELS, **keywords):
    return vz.Book(levels, shares, currency={"nasdaq": "EUR"}, base="USD", **keywords)


def constant(returns, sd=SD, correlation=CORRELATION, mu=0.0, dist="normal", **fixed):
    """Return a model whose days are independent, with every parameter fixed."""
    fixed = {
        "mu": mu,
        "omega": sd**2,
        "alpha": 0.0,
        "beta": 0.0,
        "correlation": correlation,
    } | fixed
    with warnings.catch_warnings(action="ignore", category=vz.DataWarning):
        return vz.ccc(returns, variance="garch", dist=dist, priors=fixed)


def worth(sums, shares=SHARES, levels=LEVELS.iloc[-1]):
    """Value each holding in dollars after percent log returns, in the plainest way."""
    sp500, nasdaq, wti, euro = np.moveaxis(levels.to_numpy() * np.exp(sums / 100), -1, 0)
    parts = shares["sp500"] * sp500, shares["nasdaq"] * nasdaq * euro, shares["wti"] * wti
    return np.stack(parts, axis=-1)


def profits(sums, **keywords):
    return worth(sums, **keywords) - worth(np.zeros(4), **keywords)


def normal_sums(days, covariance=COVARIANCE, count=2_000_000):
    return np.random.default_rng(5).multivariate_normal(np.zeros(4), days * covariance, count)


def tail_of(profit, level):
    bound = np.quantile(profit, 1 - level)
    return -bound, -profit[profit <= bound].mean()


def assert_near(found, name, wanted, reach=4.5):
    """The reference has about a third of the error that is reported."""
    gap = np.abs(found[name].values - wanted)
    assert (gap <= reach * found[f"{name}_mcse"].values + 1e-9 * np.abs(wanted)).all(), name
