"""A shock's profit and the risk after it, against the conditional formulas."""

import numpy as np
import pytest
from scipy import stats

import volzoo as vz
from tests.risk import books
from tests.risk.books import COVARIANCE, assert_near, constant, profits, tail_of, worth

BOOK = books.book()


def _conditional(shown, values):
    hidden = [i for i in range(4) if i not in shown]
    inner, cross = COVARIANCE[np.ix_(shown, shown)], COVARIANCE[np.ix_(hidden, shown)]
    slopes = cross @ np.linalg.inv(inner)
    mean, covariance = np.zeros(4), np.zeros((4, 4))
    mean[shown], mean[hidden] = values, slopes @ values
    covariance[np.ix_(hidden, hidden)] = COVARIANCE[np.ix_(hidden, hidden)] - slopes @ cross.T
    return mean, covariance


@pytest.mark.parametrize("shocks", [{"sp500": -10}, {"EUR": 5, "wti": -20}])
def test_the_mean_profit_is_the_lognormal_mean_of_the_conditional_normal(shocks):
    shown = [list(BOOK.returns).index(name) for name in shocks]
    mean, covariance = _conditional(shown, 100 * np.log1p(np.array(list(shocks.values())) / 100))
    loadings = np.array([[1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 0]]) / 100
    growth = np.expm1(loadings @ mean + np.diag(loadings @ covariance @ loadings.T) / 2)
    found = BOOK.stress(vz.fit_ml(constant(BOOK.returns, mu=0.5)), shocks, random_seed=1)
    assert_near(found, "profit_by_asset", worth(np.zeros(4)) * growth)
    drawn = np.random.default_rng(1).multivariate_normal(mean, covariance, 500_000)
    assert_near(found, "lower", np.quantile(profits(drawn).sum(axis=1), 0.05))


def test_under_a_t_the_range_is_that_of_joint_draws_near_the_shock():
    joint = stats.multivariate_t(shape=COVARIANCE * 3 / 5, df=5, seed=1).rvs(6_000_000)
    shock = 100 * np.log(0.9)
    near = joint[np.abs(joint[:, 0] - shock) < 0.5]
    near[:, 0] = shock
    fit = vz.fit_ml(constant(BOOK.returns, dist="t", nu=5.0))
    found = BOOK.stress(fit, {"sp500": -10}, random_seed=1)
    ends = np.quantile(profits(near).sum(axis=1), [0.05, 0.95])
    for name, wanted in zip(("lower", "upper"), ends, strict=True):
        assert_near(found, name, wanted, 6)


def test_the_risk_after_has_the_variances_and_the_prices_that_the_shock_leaves():
    alpha, rng = 0.4, np.random.default_rng(1)
    fit = vz.fit_ml(constant(BOOK.returns, alpha=alpha))
    found = BOOK.stress(fit, {"sp500": -20}, 0.975, random_seed=1)
    sd = np.sqrt(books.SD**2 + alpha * BOOK.returns.iloc[-1].to_numpy() ** 2)
    covariance, root = books.CORRELATION * np.outer(sd, sd), np.linalg.cholesky(books.CORRELATION)
    day = rng.standard_normal((1_000_000, 4)) @ root.T * sd
    day += np.outer(100 * np.log(0.8) - day[:, 0], covariance[0] / covariance[0, 0])
    next_day = rng.standard_normal(day.shape) @ root.T * np.sqrt(books.SD**2 + alpha * day**2)
    wanted = tail_of((worth(day + next_day) - worth(day)).sum(axis=1), 0.975)
    assert_near(found, "value_at_risk_after", wanted[0])
    assert_near(found, "expected_shortfall_after", wanted[1])


def test_a_distribution_without_a_formula_warns():
    fit = vz.fit_ml(constant(BOOK.returns, dist="ged", nu=1.5))
    with pytest.warns(vz.ApproximationWarning, match="as if the returns were jointly normal"):
        BOOK.stress(fit, {"sp500": -10}, random_seed=1)


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({"sp50": -1}, "Did you mean"),
        ({"wti": -100}, "between -100"),
        ({}, "some asset"),
        ({"USD": 1}, "counts in USD"),
        ({"EURUSD": 1}, "by its code"),
        (-10, "name"),
    ],
)
def test_a_wrong_shock_is_refused(shocks, message):
    with pytest.raises(vz.InputError, match=message):
        BOOK.stress(vz.fit_ml(constant(BOOK.returns)), shocks)
