"""A function from data to a PyMC model is backtested, with or without `vz.factory`."""

import importlib
import sys
import types

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import volzoo as vz
from tests.core.scan_idioms import CASES, RETURNS, model_of, scan, seasons, waves_and_curves
from tests.core.test_scan_models import terms_by_pymc
from tests.test_distributions import fixed_at
from volzoo.core.specification import Specification
from volzoo.core.user_models.reading import graph_before_sampling, specification_for_refits
from volzoo.core.user_models.refits import model_on
from volzoo.inference.model_posterior import ModelPosterior

Y = vz.datasets.sp500("2016", "2017")[:300]
X = vz.datasets.nasdaq("2016", "2017")[:300]
QUIET = {"executor": "serial", "random_seed": 1, "progressbar": False}


def regression(y, x):
    """The noise's sd is taken from the data, and the slopes' posterior is normal."""
    y, x = np.asarray(y), np.asarray(x)
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", a * y[:-1] + b * pm.Data("x", x[1:]), y.std(), observed=y[1:])
    return model


def window_of(model, rows):
    whole = specification_for_refits(model)
    return Specification(whole.family, whole.data.isel(time=rows)).build()


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("rows", [slice(0, 220), slice(40, 260)], ids=["expanding", "rolling"])
@pytest.mark.parametrize("fill", CASES, ids=lambda fill: fill.__name__)
def test_a_graph_cut_to_a_window_is_the_model_of_that_window_or_refuses(fill, rows):
    y = CASES[fill]
    model = model_of(fill, y)
    lags = len(y) - len(terms_by_pymc(model))
    refused = {"counter", "drawn_in_a_scan", "zero_inflated", "mixture", "wide_panel"}
    if fill.__name__ in refused or ("break" in fill.__name__ and rows.start):
        with pytest.raises(vz.InputError, match=r"@volzoo\.factory"):
            window_of(model, rows)
        model = vz.factory(lambda y: model_of(fill, y))(y)
    expected = terms_by_pymc(model_of(fill, y[rows.start : rows.stop + lags]))
    if fill in (seasons, waves_and_curves):
        # A cut keeps each period's season, which these functions count from their first row.
        expected = terms_by_pymc(model)[rows]
    np.testing.assert_allclose(terms_by_pymc(window_of(model, rows)), expected, rtol=1e-9)


def about_as_large_as_the_periods(y, a):
    level = pm.Normal("level", 0, 290) + pm.Truncated("cut", pm.Normal.dist(0, 100), -250, 310)
    path = pm.AR("x", [a], 280, init_dist=pm.Normal.dist(0, 270), shape=len(y))
    drift = scan(lambda last, days: last + 1 / days, [], [pt.zeros(())], [pt.constant(252)], len(y))
    pm.Normal("y", level + path + drift, 260, observed=y)


def test_a_whole_number_that_is_no_length_is_the_same_on_a_window():
    y = RETURNS[:300]
    whole = model_of(about_as_large_as_the_periods, y)
    window = model_on(graph_before_sampling(whole, "y"), pd.RangeIndex(220))
    expected = model_of(about_as_large_as_the_periods, y[:220])
    point = {name: x + 0.1 for name, x in expected.initial_point().items()}
    ours, theirs = (ModelPosterior(x) for x in (window, expected))
    vector = theirs.coordinates.join({x: point[x.name] for x in expected.value_vars})
    np.testing.assert_allclose(ours.gradient(vector)[0], theirs.gradient(vector)[0], rtol=1e-10)


def test_a_factorys_model_keeps_its_dates():
    model, idata = vz.factory(regression)(Y[:-10], X[:-10]), fixed_at(2, a=0.1, b=0.5)
    assert vz.volatility(idata, model=model).indexes["time"].equals(Y.index[1:-10])
    paths = vz.forecast(idata, 1, Y[:-1], future={"x": X}, model=model)
    assert paths["origin"] == Y.index[-2]
    np.testing.assert_allclose(paths["mean"], 0.1 * Y.iloc[-2] + 0.5 * X.iloc[-1])


def test_a_factorys_backtest_is_the_closed_form_and_knows_nothing_later():
    result = vz.backtest(vz.factory(regression)(Y, X), 20, window=100, refit_every=20, **QUIET)
    y, design = Y.to_numpy(), np.column_stack([Y.shift(), X])
    past, sd = slice(-120, -20), y[-121:-20].std()
    covariance = np.linalg.inv(np.eye(2) + design[past].T @ design[past] / sd**2)
    means = design[-20:] @ covariance @ design[past].T @ y[past] / sd**2
    spreads = np.einsum("ti,ij,tj->t", design[-20:], covariance, design[-20:])
    found = result.forecasts.isel(model=0)
    assert found.indexes["time"].equals(Y.index[-20:].rename("time"))
    # A prediction uses 200 draws.
    assert (abs(found["mean"] - means) < 4 * np.sqrt(spreads / 200)).all()
    assert (abs(found["variance"] - sd**2 - spreads) < 4 * np.sqrt(2 / 200) * spreads).all()
    expected = stats.norm.logpdf(y[-20:], means, np.sqrt(sd**2 + spreads))
    assert found["log_score"].mean() == pytest.approx(expected.mean(), abs=0.02)


def test_without_the_decorator_a_number_from_the_whole_series_gets_a_warning():
    with pytest.warns(vz.DataWarning, match="whole series' standard deviation"):
        specification_for_refits(regression(Y, X))


def test_a_changed_model_is_no_longer_its_factorys():
    model = vz.factory(regression)(Y, X)
    pm.set_data({"x": -X.to_numpy()[1:]}, model)
    with pytest.warns(vz.DataWarning, match="whole series"):
        window = window_of(model, slice(100))
    np.testing.assert_array_equal(window["x"].get_value(), -X.to_numpy()[1:101])


def test_a_function_that_builds_another_model_by_now_is_not_refitted():
    helpers = {"transform": np.abs}

    @vz.factory
    def rectified(y):
        with pm.Model() as model:
            pm.Normal("y", helpers["transform"](pm.Normal("a")), observed=y)
        return model

    model = rectified(Y)
    helpers["transform"] = np.exp
    with pytest.raises(vz.InputError, match="builds another model now"):
        vz.backtest(model, 20, **QUIET)


MODULE = """
import numpy as np, pymc as pm, volzoo as vz

def mean(a):
    return {}

@vz.factory
def constant(y):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("a")), observed=y)
    return model
"""


@pytest.mark.slow
def test_workers_follow_an_edit_of_a_factorys_module_or_decline(tmp_path, monkeypatch):
    def forecast_of(module):
        result = vz.backtest(module.constant(Y), 5, method="ml", refit_every=3, progressbar=False)
        assert result.failures.empty
        return result.forecasts["mean"].values.ravel()[0]

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    (file := tmp_path / "edited_factory.py").write_text(MODULE.format("a"), encoding="utf-8")
    module = importlib.import_module("edited_factory")
    assert forecast_of(module) == pytest.approx(Y[:-5].mean(), abs=1e-4)
    file.write_text(MODULE.format("2 * a + 1"), encoding="utf-8")
    assert forecast_of(importlib.reload(module)) == pytest.approx(Y[:-5].mean(), abs=1e-4)

    monkeypatch.setitem(sys.modules, "no_file", module := types.ModuleType("no_file"))
    exec(MODULE.format("a"), vars(module))
    with pytest.warns(UserWarning, match="cannot use your code.*run in this process"):
        assert forecast_of(module) == pytest.approx(Y[:-5].mean(), abs=1e-4)


def test_a_factory_is_told_what_it_must_take_and_return():
    with pytest.raises(vz.InputError, match="return model"):
        vz.factory(lambda y: None)(Y)
    with pytest.raises(vz.InputError, match="first argument"):
        vz.factory(lambda order, y: None)(2, Y)
    with pytest.raises(vz.InputError, match="not sorted"):
        vz.factory(regression)(pd.concat([Y[150:], Y[:150]]), X)


def test_a_saved_fit_loads_by_itself_until_its_factory_changes(tmp_path):
    zoned = [x.tz_localize("America/New_York") for x in (Y, X)]
    fit = vz.fit_ml(vz.factory(regression)(*zoned))
    vz.save(fit, path := tmp_path / "fit.nc")
    xr.testing.assert_identical(vz.residuals(vz.load(path)), vz.residuals(fit))

    def edited(y, x):
        return regression(y, -x)

    edited.__qualname__ = regression.__qualname__
    vz.factory(edited)
    with pytest.warns(vz.DataWarning, match="builds another model now"):
        loaded = vz.load(path)
    with pytest.raises(vz.InputError, match="model="):
        vz.residuals(loaded)


@pytest.mark.parametrize("executor", ["serial", pytest.param(None, marks=pytest.mark.slow)])
def test_many_fits_know_their_models(executor):
    mine = vz.factory(lambda y: regression(y, X))
    fits = vz.fit_many(
        {"up": Y, "down": -Y}, {"mine": mine}, "ml", executor=executor, progressbar=False
    )
    design = np.column_stack([Y.shift(), X])[1:]
    errors = Y[1:] - design @ np.linalg.lstsq(design, Y[1:])[0]
    for name, sign in (("up", 1), ("down", -1)):
        found = vz.residuals(fits[name, "mine"]).to_series()
        np.testing.assert_allclose(found, sign * errors / Y.std(ddof=0), atol=1e-4)
        assert found.index.equals(Y.index[1:])


def test_a_function_that_standardises_is_not_scored_in_another_unit():
    model = vz.factory(lambda y: regression((y - y.mean()) / y.std(), X[y.index]))(Y)
    with pytest.raises(vz.InputError, match="as standardising does"):
        vz.backtest(model, 20, **QUIET)
    with pytest.raises(vz.InputError, match="made from its series"):
        vz.forecast(fixed_at(2, a=0.1, b=0.5), 1, [0.3], future={"x": [0, 0]}, model=model)


def with_a_first_value(y):
    y = np.asarray(y)
    with pm.Model() as model:
        phi, sigma = pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma")
        pm.Normal("first", 0, sigma / pt.sqrt(1 - phi**2), observed=y[0])
        pm.Normal("later", phi * y[:-1], sigma, observed=y[1:])
    return model


def test_a_first_value_that_is_observed_apart_moves_with_the_window():
    plain = with_a_first_value(Y)
    risk = vz.value_at_risk(vz.forecast(fixed_at(phi=0.3, sigma=2.0), model=plain))
    assert risk.item() == pytest.approx(-stats.norm.ppf(0.01, 0.3 * Y.iloc[-1], 2))
    with pytest.raises(vz.InputError, match=r"first values.*@volzoo\.factory"):
        vz.backtest(plain, 5)
    model = vz.factory(with_a_first_value)(Y)
    result = vz.backtest(model, 5, window=100, method="ml", **QUIET)
    exact = ARIMA(Y.to_numpy()[-106:-5], order=(1, 0, 0), trend="n").fit()
    phi, variance = exact.params
    expected = stats.norm.logpdf(Y[-5:], phi * Y[-6:-1], variance**0.5)
    np.testing.assert_allclose(result.forecasts["log_score"][0], expected, atol=2e-4)


def test_a_short_variable_of_other_data_is_not_taken_for_first_values():
    @vz.factory
    def with_later_news(y):
        with with_a_first_value(y) as model:
            pm.Normal("news", model["phi"], observed=X.to_numpy()[-3:])
        return model

    with pytest.raises(vz.InputError, match="also has 'news'"):
        vz.backtest(with_later_news(Y), 5)


def test_a_simulated_one_step_risk_has_its_error_in_a_backtest():
    def model(observe):
        with pm.Model() as model:
            observe(pm.Normal("phi") * Y.to_numpy()[:-1], pm.HalfNormal("sigma"), Y.to_numpy()[1:])
        return model

    def density(y, mu, sigma):
        return pm.logp(pm.Normal.dist(mu, sigma), y)

    models = {
        "exact": model(lambda *x: pm.Normal("y", *x[:2], observed=x[2])),
        "simulated": model(lambda *x: pm.CustomDist("y", *x[:2], logp=density, observed=x[2])),
    }
    forecasts = vz.backtest(models, 100, refit_every=100, method="ml", **QUIET).forecasts
    for name in ("value_at_risk", "expected_shortfall"):
        (exact, simulated), (none, errors) = forecasts[name], forecasts[f"{name}_mcse"]
        assert (none == 0).all()
        # The sd of 100 standard scores has an error of 0.07.
        np.testing.assert_allclose(((simulated - exact) / errors).std("time"), 1, atol=0.25)
