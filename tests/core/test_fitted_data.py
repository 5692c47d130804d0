"""A fit answers for the data that it was fitted to, whatever happens to its model afterwards."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.helpers import short_sample

Y, LONGER = vz.datasets.sp500("2016", "2017"), vz.datasets.sp500("2016", "2018")
X = np.random.default_rng(0).normal(size=80)
Z = 0.5 * X + np.random.default_rng(1).normal(size=80)
JUDGES = {
    "evidence": vz.marginal_likelihood,
    "criteria": vz.criteria,
    "compare": lambda idata, model: vz.compare({"a": idata}, model={"a": model}),
    "evalue": lambda idata, model: vz.evalue(idata, {"mu": 0}, model=model),
    "zero variance": lambda idata, model: vz.zero_variance(
        idata.drop_nodes("sample_stats", errors="ignore"), model=model
    ),
    "lfo_cv": vz.lfo_cv,
}


def regression():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu") * pm.Data("x", X), 1, observed=pm.Data("z", Z))
    return model


def as_from_pymc():
    """Return exact draws of the regression, in the groups of a result of `pm.sample`."""
    draws = np.random.default_rng(2).normal(X @ Z / (1 + X @ X), (1 + X @ X) ** -0.5, (4, 500))
    groups = {
        "posterior": xr.Dataset(
            {"mu": (("chain", "draw"), draws)}, {"chain": range(4), "draw": range(500)}
        ),
        "observed_data": xr.Dataset({"y": ("y_dim_0", Z)}),
        "constant_data": xr.Dataset({"x": ("x_dim_0", X)}),
    }
    return xr.DataTree.from_dict(groups)


@pytest.fixture(scope="module")
def fitted():
    return short_sample(vz.garch(Y), 300, cores=1)


@pytest.mark.parametrize("judge", JUDGES)
@pytest.mark.parametrize(("data", "named"), [({"z": 3 * Z}, "'y'"), ({"x": -X}, "'x'")])
def test_a_users_model_with_other_data_is_refused(judge, data, named):
    pm.set_data(data, model := regression())
    with pytest.raises(vz.InputError, match=f"{named} changed after it was sampled"):
        JUDGES[judge](as_from_pymc(), model=model)


@pytest.mark.parametrize("judge", JUDGES)
@pytest.mark.parametrize("data", [{"y_data": 3 * Y.to_numpy()}, {"y_sd": 5.0}])
def test_a_factorys_model_with_other_data_is_refused(judge, data, fitted):
    pm.set_data(data, model := vz.garch(Y))
    with pytest.raises(vz.InputError, match="changed after it was sampled"):
        JUDGES[judge](fitted, model=model)


def test_the_fitted_data_set_again_give_the_closed_form():
    pm.set_data({"z": 3 * Z}, model := regression())
    pm.set_data({"z": Z}, model)
    found = vz.marginal_likelihood(as_from_pymc(), model=model)
    exact = stats.multivariate_normal.logpdf(Z, cov=np.eye(len(X)) + np.outer(X, X))
    assert abs(found["estimate"] - exact) < 4 * found["mcse"]


def test_a_change_that_no_group_of_the_result_shows_is_refused():
    with pm.Model() as model:
        z = pm.Data("z", Z)
        pm.Normal("y", pm.Normal("mu") * z[:-1], 1, observed=z[1:])
    idata = short_sample(model, 50, tune=50, cores=1)
    pm.set_data({"z": np.r_[30.0, Z[1:]]}, model)
    with pytest.raises(vz.InputError, match="'z' changed"):
        vz.criteria(idata, model=model)


def test_other_data_are_not_saved_as_the_fitted_ones(fitted, tmp_path):
    with pytest.raises(vz.InputError, match=r"'y'.* changed"):
        vz.save(fitted, tmp_path / "fit.nc", model=vz.garch(-Y))


@pytest.mark.filterwarnings("ignore:new_data has no rows between 2018-12-24")
def test_a_forecast_after_set_data_goes_on_from_them_and_points_to_new_data(fitted):
    pm.set_data({"y_data": LONGER.to_numpy()}, model := vz.garch(Y), coords={"time": LONGER.index})
    with pytest.warns(vz.DataWarning, match="new_data="):
        paths = vz.forecast(fitted, model=model, random_seed=1)
    advised = vz.forecast(fitted, new_data=LONGER, random_seed=1)
    np.testing.assert_allclose(paths["variance"], advised["variance"], rtol=1e-9)


def test_the_same_data_in_another_order_or_through_observe_are_no_change(fitted):
    backwards = fitted.isel(time=slice(None, None, -1))
    assert vz.volatility(backwards, model=vz.garch(Y)).equals(vz.volatility(fitted))
    observed = pm.observe(vz.garch(Y), {"y": -Y.to_numpy()})
    idata = short_sample(observed, 20, cores=1)
    assert vz.volatility(idata, model=observed).equals(vz.volatility(idata))
