import numpy as np
import pandas as pd
import pytest
from arch.univariate import GARCH, HARX

import volzoo as vz
from tests.helpers import at

BARS = vz.datasets.sp500_bars("2014")
X = vz.realized_variance(BARS)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("lags", [(1, 5, 22), (1,), (2, 66)])
def test_estimates_and_forecasts_equal_archs(lags, log):
    ours = vz.fit_ml(vz.har(X, lags, log=log))
    theirs = HARX(np.log(X) if log else X, lags=list(lags), rescale=False).fit(disp="off")
    assert ours.loglik == pytest.approx(theirs.loglikelihood, abs=1e-6)
    np.testing.assert_allclose(ours.summary()["estimate"], theirs.params, atol=1e-4)
    paths, expected = vz.forecast(ours, 10, random_seed=1), theirs.forecast(horizon=10)
    errors = np.sqrt(expected.variance.iloc[-1] / paths["y"][..., 0].size)
    assert (
        abs(paths["y"].mean(["chain", "draw"]).values - expected.mean.iloc[-1]) < 4 * errors
    ).all()
    np.testing.assert_allclose(paths["realized"], np.exp(paths["y"]) if log else paths["y"])


def test_garch_errors_and_regressors_equal_archs():
    falls = np.minimum(np.log(BARS["close"]).diff().shift().fillna(0), 0).rename("fall") * 100
    params = {
        "intercept": -0.2,
        "phi": [0.3, 0.3, 0.2],
        "coef": [-0.2],
        "omega": 0.1,
        "alpha": 0.05,
        "beta": 0.8,
    }
    theirs = HARX(np.log(X), falls.to_frame(), [1, 5, 22], volatility=GARCH()).fix(
        np.hstack(list(params.values()))
    )
    first = theirs.conditional_volatility.iloc[22] ** 2
    model = vz.har(X, log=True, variance="garch", exog=falls, initial_variance=first)
    assert vz.loglik(model, params).sum() == pytest.approx(theirs.loglikelihood)


def test_new_data_are_variances_even_in_a_model_of_logarithms():
    params = {"intercept": -0.2, "phi": [0.3, 0.3, 0.2], "omega": 0.6}
    whole, early = (at(vz.har(x, log=True), params) for x in (X, X[:-3]))
    assert vz.forecast(early, 1, X[-3:])["mean"].item() == pytest.approx(
        vz.forecast(whole)["mean"].item()
    )
    with pytest.raises(vz.InputError, match="new_data is negative"):
        vz.forecast(early, 1, np.log(X[-3:] / 100))


def test_a_backtest_in_levels_keeps_the_days_of_a_crisis():
    model = vz.har(vz.realized_variance(vz.datasets.sp500_bars("2004", "2008")))
    result = vz.backtest(
        model, 100, refit_every=100, method="ml", executor="serial", progressbar=False
    )
    assert result.forecasts["mean"].notnull().all()


def test_returns_and_odd_lags_are_refused():
    with pytest.raises(vz.InputError, match="realized is negative"):
        vz.har(vz.datasets.sp500())
    with pytest.raises(vz.InputError, match="ascending"):
        vz.har(X, (5, 1))


def brownian_prices(days=400, steps=390, zone=None):
    """Return prices whose variance is 2 a day, with jumps between the days."""
    rng = np.random.default_rng(0)
    moves = np.c_[rng.normal(0, 3, days), rng.normal(0, np.sqrt(2 / steps), (days, steps))]
    minutes = pd.timedelta_range("9:30:00", periods=steps + 1, freq="min").values
    times = pd.DatetimeIndex(
        np.add.outer(pd.bdate_range("2020", periods=days).values, minutes).ravel()
    )
    return pd.Series(100 * np.exp(moves.cumsum() / 100), times.tz_localize(zone)), moves


@pytest.mark.parametrize("zone", [None, "Australia/Sydney"])
def test_realized_variance_sums_the_squares_within_each_day(zone):
    prices, moves = brownian_prices(100, zone=zone)
    within = (moves[:, 1:] ** 2).sum(axis=1)
    np.testing.assert_allclose(vz.realized_variance(prices), within)
    np.testing.assert_allclose(
        vz.realized_variance(prices, overnight=True), (moves**2).sum(axis=1)[1:]
    )
    coarse = (moves[:, 1:].reshape(100, -1, 5).sum(axis=2) ** 2).sum(axis=1)
    np.testing.assert_allclose(vz.realized_variance(prices, every="5min"), coarse)
    both = vz.realized_variance(pd.DataFrame({"a": prices, "b": prices[391:] ** 2}))
    np.testing.assert_allclose(both, np.c_[within, np.r_[np.nan, 4 * within[1:]]])


@pytest.mark.parametrize("method", ["parkinson", "garman_klass"])
def test_the_range_measures_have_the_days_variance_as_their_mean(method):
    rng = np.random.default_rng(0)
    logs = np.c_[np.zeros(1000), rng.normal(0, np.sqrt(2 / 10_000), (1000, 10_000)).cumsum(axis=1)]
    bars = {
        "Close": logs[:, -1],
        "High": logs.max(axis=1),
        "Low": logs.min(axis=1),
        "Open": logs[:, 0],
    }
    found = vz.realized_variance(np.exp(pd.DataFrame(bars) / 100), method)
    # A path of 10,000 steps misses about 2% of the squared range.
    assert abs(found.mean() - 2) < 0.04 + 4 * found.sem() < 0.25


def test_bars_that_cannot_be_right_and_daily_closes_are_refused():
    with pytest.raises(vz.InputError, match="outside the low and the high"):
        vz.realized_variance(BARS.assign(close=BARS["close"] * 0.9))
    with pytest.raises(vz.InputError, match="no day with several prices"):
        vz.realized_variance(BARS["close"])
    prices, _ = brownian_prices(3)
    with pytest.warns(vz.DataWarning, match="1 days have too few prices"):
        assert len(vz.realized_variance(prices[390:])) == 2
