"""Backtests over holidays, resampled days, and one simulation for all portfolios."""

import gc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volzoo as vz
from tests.families import closed
from tests.families.correlation import plain
from tests.helpers import at, convergence_ignored
from volzoo.families.correlation.family import CorrelationFamily
from volzoo.forecasting import record

CONSTANT = {k: x for k, x in plain.design(3).items() if not k.startswith("dcc_")}
CONSTANT |= {"alpha": 0.0, "gamma": 0.0, "beta": 0.0}
DAILY = CONSTANT["correlation"] * np.sqrt(np.outer(CONSTANT["omega"], CONSTANT["omega"]))
WHOLE = np.random.default_rng(0).multivariate_normal(CONSTANT["mu"], DAILY, 160)
Y, WEIGHTS = closed.spanned(WHOLE, share=0.12), np.array([0.5, -0.3, 0.8])
QUIET = {
    "method": "ml",
    "executor": "serial",
    "progressbar": False,
    "levels": 0.99,
    "random_seed": 1,
}


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("gaps", ["closed", "unseen"])
def test_a_backtest_scores_what_the_open_markets_show(gaps, horizon):
    model, days = vz.ccc(Y, gaps=gaps, priors=CONSTANT), 30
    tested = vz.backtest(
        {"ccc": model, "past": vz.historical(Y, 100)},
        days,
        horizon=horizon,
        weights=WEIGHTS,
        **QUIET,
    )
    found = tested.forecasts.isel(level=0)
    outcomes = pd.Series(np.nan_to_num(Y) @ WEIGHTS).rolling(horizon).sum()[-days:]
    np.testing.assert_allclose(found["y"], outcomes)
    assert found["value_at_risk"].notnull().all()
    means, covariances = closed.predictions(Y, CONSTANT["mu"], DAILY)
    expected = []
    for start in range(len(Y) - days - horizon + 1, len(Y) - horizon + 1):
        shown = ~np.isnan(Y[start : start + horizon])
        first = CONSTANT["mu"], DAILY
        if gaps == "closed":
            shown = np.array([shown[k:].any(axis=0) for k in range(horizon)])
            first = means[start], covariances[start]
        pairs = list(
            zip(shown * WEIGHTS, [first, *[(CONSTANT["mu"], DAILY)] * horizon], strict=False)
        )
        mean, variance = sum(w @ x[0] for w, x in pairs), sum(w @ x[1] @ w for w, x in pairs)
        expected.append(-stats.norm.ppf(0.01, mean, np.sqrt(variance)))
    own = found.sel(model="ccc")
    assert (abs(own["value_at_risk"] - expected) < 4.5 * own["value_at_risk_mcse"] + 1e-8).all()


def test_a_day_on_which_no_holding_trades_is_left_out():
    tested = vz.backtest(vz.ccc(Y, priors=CONSTANT), 30, weights=[0, 1, 0], **QUIET)
    np.testing.assert_array_equal(tested.forecasts["y"], Y[-30:, 1])


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_day_on_which_the_main_holding_is_closed_is_kept(horizon):
    y = WHOLE.copy()
    y[-6:-4, 0] = np.nan
    model = vz.ccc(y, priors=CONSTANT)
    tested = vz.backtest(model, 10, weights=[1, 0.01, 0], horizon=horizon, **QUIET)
    variances = tested.forecasts["variance"].values.ravel()
    assert not np.isnan(variances).any()
    assert variances.min() == pytest.approx(horizon * 0.01**2 * DAILY[1, 1], rel=0.1)


@pytest.mark.parametrize("assets", [3, 12])
def test_resampled_days_of_constant_variance_are_historical_simulation(assets):
    y = np.random.default_rng(0).standard_t(3, (400, assets)) @ np.triu(np.ones((assets, assets)))
    each = {"mu": 0.1, "omega": 2.0, "alpha": 0.0, "gamma": 0.0, "beta": 0.0}
    params = {name: np.full(assets, x) for name, x in each.items()} | {
        "correlation": np.eye(assets)
    }
    weights = np.linspace(-1, 2, assets)
    paths = vz.forecast(
        at(vz.ccc(y), params), 2, paths=4000, innovations="bootstrap", random_seed=1
    )
    assert np.abs(paths["y"].values[0, :50, 1, None] - y).max(axis=2).min(axis=1).max() < 1e-9
    np.testing.assert_allclose(paths["next_covariance"], np.cov(y.T, ddof=0))
    risk, days = vz.value_at_risk(paths, 0.95, weights=weights, cumulative=True)[1], y @ weights
    assert abs(risk + np.quantile(days[:, None] + days, 0.05)) < 4 * risk["mcse"]
    tested = vz.backtest(
        vz.ccc(y, priors=params), 20, weights=weights, innovations="bootstrap", **QUIET
    )
    worst = np.quantile(days[:-20], 0.01, method="inverted_cdf")
    np.testing.assert_allclose(tested.forecasts["value_at_risk"], -worst, rtol=1e-6)


def test_resampled_days_take_todays_volatility():
    truth = plain.design(3)
    y = vz.simulate(vz.dcc, truth, 300, random_seed=1)["y"].values
    fit = at(vz.dcc(y), truth)
    paths = vz.forecast(fit, 3, paths=100, innovations="bootstrap", random_seed=1).isel(chain=0)
    z = ((paths["y"] - paths["mean"]) / np.sqrt(paths["variance"])).values.reshape(-1, 1, 3)
    days = vz.residuals(fit).values
    standardised = (days - days.mean(axis=0)) / days.std(axis=0)
    assert np.abs(z - standardised).max(axis=2).min(axis=1).max() < 1e-9
    e, h = (paths["y"] - truth["mu"])[:, 0], paths["variance"][:, 0] / days.var(axis=0)
    following = (
        truth["omega"] + (truth["alpha"] + truth["gamma"] * (e < 0)) * e**2 + truth["beta"] * h
    )
    np.testing.assert_allclose(paths["variance"][:, 1] / days.var(axis=0), following)
    with pytest.raises(vz.InputError, match='evt" is for one series'):
        vz.forecast(fit, innovations="evt")


@pytest.mark.parametrize("factory", [vz.ccc, vz.bekk, vz.factor])
def test_resampled_days_report_their_own_drift_and_can_leave_it_out(factory):
    rng = np.random.default_rng(0)
    y = 0.3 + rng.normal(size=(300, 1)) + rng.normal(size=(300, 3))
    with convergence_ignored():
        fit = vz.fit_ml(factory(y, mean="zero"))
    for drift, expected in ((True, y.mean()), (False, 0.0)):
        paths = vz.forecast(fit, 5, paths=4000, innovations="bootstrap", drift=drift, random_seed=1)
        assert paths["y"].mean() == pytest.approx(expected, abs=0.04)
        assert paths["mean"].mean() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("factory", [vz.ccc, vz.factor])
def test_a_holding_that_is_priced_once_a_week_is_backtested(factory):
    rng = np.random.default_rng(0)
    prices = (rng.normal(size=(400, 1)) + rng.normal(size=(400, 3))).cumsum(axis=0)
    y = np.diff(prices, axis=0)
    y[:, 2], y[4::5, 2] = np.nan, np.diff(prices[::5, 2])
    y[4, 2] = rng.normal()
    fixed = {"alpha": 0.0, "gamma": 0.0, "beta": 0.0} if factory is vz.ccc else {}
    tested = vz.backtest(factory(y, priors=fixed), 20, weights=1 / 3, **QUIET)
    assert np.isfinite(tested.forecasts["value_at_risk"]).all()


def test_all_portfolios_share_one_simulation(monkeypatch):
    truth = plain.design(12)
    fit = at(vz.dcc(vz.simulate(vz.dcc, truth, 200, random_seed=1)["y"].values), truth)
    paths = vz.forecast(fit, 3, paths=500, random_seed=1)
    first, kept = vz.value_at_risk(paths, weights=1 / 12, cumulative=True), len(record._DECODED)
    monkeypatch.setattr(CorrelationFamily, "branches", None)
    vz.expected_shortfall(paths, weights=np.arange(12), cumulative=True)
    parts = vz.risk_contributions(paths, 1 / 12, cumulative=True)["value_at_risk"]
    np.testing.assert_allclose(parts.sum("asset"), first)
    del paths
    gc.collect()
    assert len(record._DECODED) < kept


def test_a_joint_fit_of_nine_assets_mentions_two_steps_before_it_starts():
    model = vz.dcc(np.random.default_rng(0).normal(size=(200, 9)))
    with (
        pytest.raises(UserWarning, match='method="two_step"'),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        vz.sample(model)


FIXED = {name: np.broadcast_to(x, np.shape(x) or 3) for name, x in CONSTANT.items()}
NEXT_MEAN, NEXT_COVARIANCE = (
    x[-1] for x in closed.predictions(np.vstack([Y, WEIGHTS]), CONSTANT["mu"], DAILY)
)
NEXT_SPANS = np.array([len(closed.span(Y, len(Y), i)) for i in range(3)])


@pytest.mark.parametrize("horizon", [1, 3])
def test_what_a_closed_market_has_yet_to_show_is_no_drift(horizon):
    paths = vz.forecast(at(vz.ccc(Y), FIXED), horizon, paths=4000, drift=False, random_seed=1)
    mean = NEXT_MEAN - NEXT_SPANS * CONSTANT["mu"]
    sd = np.sqrt((NEXT_COVARIANCE + (horizon - 1) * DAILY).diagonal())
    risk = vz.value_at_risk(paths, cumulative=True)[-1]
    assert (abs(mean) > 8 * risk["mcse"]).any()
    assert (abs(risk + stats.norm.ppf(0.01, mean, sd)) < 4 * risk["mcse"] + 1e-8).all()
    settings = QUIET | {"horizon": horizon, "weights": WEIGHTS, "drift": False}
    tested = vz.backtest(vz.ccc(Y, priors=CONSTANT), 30, **settings).forecasts.isel(model=0)
    means, starts = (
        closed.predictions(Y, CONSTANT["mu"], DAILY)[0],
        range(131 - horizon, 161 - horizon),
    )
    spans = np.array([[len(closed.span(Y, t, i)) for i in range(3)] for t in starts])
    shown = np.array([~np.isnan(Y[t : t + horizon]).all(axis=0) for t in starts])
    np.testing.assert_allclose(
        tested["mean"], (shown * (means[starts] - spans * CONSTANT["mu"])) @ WEIGHTS, atol=1e-9
    )


def test_an_optimiser_is_told_that_it_cannot_earn_what_is_pending():
    with pytest.warns(vz.DataWarning, match="cannot earn it"):
        vz.optimal_portfolio(at(vz.ccc(Y), FIXED))


def test_resampled_days_leave_the_carry_to_the_model():
    y = closed.spanned(
        np.random.default_rng(0).multivariate_normal(CONSTANT["mu"], DAILY, 400), share=0.02
    )
    fit = at(vz.ccc(y), FIXED)
    model, drawn = (
        vz.forecast(fit, 1, paths=20_000, innovations=x, random_seed=1)
        for x in ("model", "bootstrap")
    )
    is_whole = ~np.isnan(y).any(axis=1)
    days = y[is_whole & np.append(True, is_whole[:-1])]
    expected = model["covariance"].values[0, 0, 0] - DAILY + np.cov(days.T, ddof=0)
    np.testing.assert_allclose(drawn["next_covariance"], expected, atol=1e-9)
    np.testing.assert_allclose(
        np.cov(drawn["y"].values[0, :, 0].T), expected, atol=0.04 * expected.max()
    )


def test_historical_simulation_scales_a_holding_by_the_days_that_its_outcome_spans():
    y = WHOLE.copy()
    y[150:154, 0] = y[100, 1] = np.nan
    tested = vz.backtest(vz.historical(y, 99), 10, horizon=3, weights=[1, 0, 0], **QUIET).forecasts
    for last, days in ((150, 2), (154, 5), (156, 7), (157, 3)):
        worst = np.sort(y[last - 101 : last - 2, 0])[:2]
        ratio = tested["value_at_risk"].sel(time=last).item() / np.sqrt(days)
        assert -worst[1] < ratio <= -worst[0] + 1e-9


@pytest.mark.parametrize("as_a_rule", [False, True])
def test_a_closed_holding_cannot_be_sold(as_a_rule):
    y = pd.DataFrame(WHOLE, pd.bdate_range("2020", periods=160))
    y.iloc[152:155, 0] = np.nan
    table = pd.DataFrame([[1.0, 0, 1], [0, 0, 1]], y.index[[0, 154]]).reindex(y.index).ffill()
    weights = (
        (lambda covariance: [float(covariance[0][0] < 1.2 * DAILY[0, 0]), 0, 1])
        if as_a_rule
        else table
    )
    tested = vz.backtest(vz.ccc(y, priors=CONSTANT), 10, weights=weights, **QUIET).forecasts
    assert tested["y"].values.ravel()[5] == pytest.approx(y.iloc[155, 0] + y.iloc[155, 2])


def test_a_holiday_at_the_start_of_a_horizon_is_no_runaway():
    model = vz.ccc(Y[:-3], gaps="unseen", priors=CONSTANT)
    tested = vz.backtest(model, 40, horizon=4, weights=[1, 0, 0], paths=2000, **QUIET)
    assert np.isnan(Y[-40:-6, 0]).any()
    assert tested.forecasts["value_at_risk"].notnull().all()


def test_every_column_that_stands_still_is_named():
    y = WHOLE.copy()
    y[50, 1] = y[130:135, 0] = y[130:, 2] = np.nan
    with pytest.warns(vz.DataWarning) as caught:
        vz.forecast(at(vz.ccc(y[:120]), FIXED), new_data=y)
    texts = " ".join(str(x.message) for x in caught)
    assert all(x in texts for x in ("column 0 for 5", "column 2 for 30", "30 periods early"))


def test_a_report_says_that_a_holding_is_closed():
    report = vz.risk_report(
        at(vz.ccc(Y), FIXED, draws=2), weights=[0, 1, 0], periods=0, progressbar=False
    )
    assert "no last price for 1" in report._repr_html_()
    assert "Volatility is now" not in report._repr_html_()
