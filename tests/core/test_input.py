import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import volzoo as vz
from volzoo.native import machine

DATES = pd.bdate_range("2020-01-01", periods=60)
Y = pd.Series(np.random.default_rng(0).normal(size=60), DATES)
PARAMS = {"mu": 0.0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}


def spoiled(value):
    return Y.astype(type(value) if isinstance(value, float) else object).mask(
        Y.index >= "2020-01-08", value
    )


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        (spoiled(np.nan), {}, r"missing value \(NaN\) at 2020-01-08"),
        (spoiled(np.inf), {}, "infinite value at 2020-01-08"),
        (spoiled("n/a"), {}, "'n/a' at 2020-01-08"),
        (Y * 0 + 2, {}, "constant"),
        (Y[:4], {}, "too short"),
        ([], {}, "too short"),
        (Y[:9], {"p": 5, "q": 5}, "12 parameters"),
        (np.ones((60, 2)), {}, r"shape \(60, 2\)"),
        (np.ones((60, 2, 2)), {}, r"shape \(60, 2, 2\)"),
        ("prices.csv", {}, "Give a Series"),
        (Y[::-1], {}, "not sorted"),
        (pd.concat([Y[:5], Y[4:]]), {}, "repeats 2020-01-07"),
        (Y, {"dist": "student"}, "'normal', 't', 'ged'"),
        (Y, {"mean": "ar"}, "'constant', 'zero'"),
        (Y, {"p": 0}, "p must be a whole number"),
        (Y, {"ar": 1.5}, "ar must be a whole number"),
        (Y, {"regimes": 2}, "'regimes' does not apply"),
        (Y, {"initial_variance": -1}, "initial_variance"),
        (Y, {"stationary": "no"}, "True or False"),
        (Y, {"priors": {"nu": 5}}, "unknown key 'nu'.*'mu', 'omega', 'alpha', 'beta'"),
        (Y, {"priors": {"alpha": -0.1}}, "alpha must be non-negative"),
        (Y, {"priors": {"beta": 1.2}}, "beta .*stationary=False"),
        (Y, {"priors": {"alpha": 0.3, "beta": pm.Uniform.dist(0.8, 1)}}, "persistence"),
        (Y, {"priors": {"alpha": [0.1, 0.2]}}, r"shape \(2,\)"),
        (Y, {"priors": {"alpha": pm.Poisson.dist(1)}}, "discrete"),
        (Y, {"priors": {"alpha": pm.HalfNormal.dist(pm.HalfNormal.dist())}}, "hierarchy"),
        (Y, {"priors": {"alpha": pm.Beta}}, "Give a number"),
        (Y, {"priors": "objective"}, "priors must map"),
        (Y, {"exog": Y[3:]}, "no row for 2020-01-01"),
        (Y, {"exog": np.ones(10)}, "10 rows and y has 60"),
        (Y, {"exog": pd.DataFrame({"a": Y, "b": 2 * Y})}, "'a', 'b' are collinear"),
        (Y, {"variance_exog": Y}, "negative at 2020-01-02"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(y, keywords, message):
    compiled = machine.load.cache_info()
    with pytest.raises(vz.InputError, match=message):
        vz.garch(y, **keywords)
    assert machine.load.cache_info() == compiled


def test_prices_get_a_warning():
    with pytest.warns(vz.DataWarning, match="log_returns") as caught:
        vz.garch(vz.datasets.sp500(prices=True))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "y",
    [
        Y.to_frame(),
        Y.to_numpy(),
        Y.tolist(),
        xr.DataArray(Y),
        Y.astype("Float64"),
        Y.to_period("D"),
    ],
)
def test_every_container_gives_the_same_likelihood(y):
    np.testing.assert_array_equal(vz.loglik(vz.garch(y), PARAMS), vz.loglik(vz.garch(Y), PARAMS))


def test_regressors_are_matched_by_date():
    longer = pd.DataFrame({"a": np.arange(70.0) % 7}, pd.bdate_range("2019-12-25", periods=70))
    by_date, by_position = (vz.garch(Y, exog=x) for x in (longer, longer.to_numpy()[5:65]))
    params = PARAMS | {"coef": 0.3}
    np.testing.assert_array_equal(vz.loglik(by_date, params), vz.loglik(by_position, params))
    assert by_date.coords["regressor"] == ("a",)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mu": 0.0}, "no value for 'omega', 'alpha', 'beta'"),
        (PARAMS | {"gamma": 0.1}, "unknown key 'gamma'"),
        (PARAMS | {"alpha": [0.1, 0.1]}, r"shape \(\)"),
        (PARAMS | {"omega": 0}, "omega = 0.0 .* positive"),
        (PARAMS | {"mu": np.nan}, "mu = nan"),
    ],
)
def test_bad_parameter_values_are_named(params, message):
    with pytest.raises(vz.InputError, match=message):
        vz.loglik(vz.garch(Y), params)


def test_one_lag_may_come_as_a_list_and_all_parameters_may_be_fixed():
    expected = vz.loglik(vz.garch(Y), PARAMS)
    assert vz.loglik(vz.garch(Y), PARAMS | {"alpha": [0.1]}).equals(expected)
    np.testing.assert_allclose(vz.loglik(vz.garch(Y, priors=PARAMS), {}), expected)


def test_replaced_data_are_used():
    model, params = vz.garch(Y), {"mu": 0.3, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    pm.set_data({"y_data": -Y.to_numpy()}, model=model)
    np.testing.assert_allclose(vz.loglik(model, params), vz.loglik(vz.garch(-Y), params))
