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
from tests.helpers import at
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
    assert np.abs(z - vz.residuals(fit).values).max(axis=2).min(axis=1).max() < 1e-9
    e, h = (paths["y"] - truth["mu"])[:, 0], paths["variance"][:, 0]
    following = (
        truth["omega"] + (truth["alpha"] + truth["gamma"] * (e < 0)) * e**2 + truth["beta"] * h
    )
    np.testing.assert_allclose(paths["variance"][:, 1], following)
    with pytest.raises(vz.InputError, match='evt" is for one series'):
        vz.forecast(fit, innovations="evt")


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
