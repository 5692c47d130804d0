"""Engle and Ng's tests, against a plain regression on the lagged raw residual."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from statsmodels.formula.api import ols

import volzoo as vz
from tests.helpers import at

ROWS = ["sign_bias", "negative_size_bias", "positive_size_bias", "joint_bias"]
GARCH = {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}


def assert_engle_and_ng(table, raw, z):
    last = pd.Series(np.asarray(raw)).shift()
    frame = pd.DataFrame({"square": np.asarray(z) ** 2, "last": last, "fall": 1.0 * (last < 0)})
    fitted = ols("square ~ fall + I(fall * last) + I((1 - fall) * last)", frame.dropna()).fit()
    joint = fitted.nobs * fitted.rsquared
    expected = [[*fitted.tvalues[1:], joint], [*fitted.pvalues[1:], stats.chi2.sf(joint, 3)]]
    np.testing.assert_allclose(table.loc[ROWS].T, expected, rtol=1e-6)


def test_garch_t_on_the_nasdaq_has_a_sign_bias():
    y = vz.datasets.nasdaq()
    fit = vz.fit_ml(vz.garch(y, dist="t"))
    table = vz.diagnose(fit)
    assert table.loc["sign_bias", "p_value"] == pytest.approx(0.0095, abs=5e-5)
    assert_engle_and_ng(table, y - fit.params["mu"].item(), vz.residuals(fit))


def test_the_residual_is_net_of_an_autoregressive_mean(returns):
    fit = at(vz.garch(returns, ar=1), GARCH | {"ar": 0.3})
    z = vz.residuals(fit)
    assert_engle_and_ng(vz.diagnose(fit), z * vz.volatility(fit), z)


def test_the_unit_does_not_matter(returns):
    tiny = GARCH | {"mu": 0.05e-15, "omega": 0.05e-30}
    table = vz.diagnose(at(vz.garch(returns * 1e-15), tiny))
    z = vz.residuals(at(vz.garch(returns), GARCH))
    assert_engle_and_ng(table, returns - 0.05, z)


def test_each_asset_is_tested_alone_and_no_pair_spans_a_gap(panel):
    y = panel.copy()
    y.iloc[10::7, 0] = np.nan
    y.iloc[100:120, 2] = np.nan
    margins = {name: np.full(3, x) for name, x in GARCH.items()}
    fit = at(vz.ccc(y, variance="garch", gaps="unseen"), margins | {"correlation": np.eye(3)})
    table, z = vz.diagnose(fit), vz.residuals(fit).to_pandas()
    for asset in y:
        assert_engle_and_ng(table.loc[asset], y[asset] - 0.05, z[asset])


@pytest.mark.slow
def test_a_latent_variance_is_tested_alike(returns):
    y = returns[:300]
    fit = at(vz.sv(y), {"mu": 0.05, "level": 0.0, "phi": 0.95, "sigma": 0.2})
    assert_engle_and_ng(vz.diagnose(fit), y - 0.05, vz.residuals(fit))


def test_a_users_own_model_is_tested_alike(returns):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        vz.distributions.GARCH("y", mu=mu, omega=0.05, alpha=0.1, beta=0.85, observed=returns)
    posterior = xr.Dataset(
        {"mu": (("chain", "draw"), [[0.0, 0.1]])}, {"chain": [0], "draw": [0, 1]}
    )
    fit = xr.DataTree.from_dict({"posterior": posterior})
    assert_engle_and_ng(
        vz.diagnose(fit, model=model), returns - 0.05, vz.residuals(fit, model=model)
    )
