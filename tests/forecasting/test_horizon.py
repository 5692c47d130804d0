"""Backtests of the return over several periods."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.zoo import KINDS, MONTHLY, model_of, simulated, truth_on
from volzoo.core.fit import fit_at, fit_of
from volzoo.core.specification import specification_of
from volzoo.forecasting.cumulative import Recorded
from volzoo.forecasting.out_of_sample import scored
from volzoo.forecasting.weights import holdings_of

Y = vz.datasets.sp500("2016", "2018")
SERIAL = {"method": "ml", "executor": "serial", "progressbar": False, "random_seed": 1}
MEASURES = ("value_at_risk", "expected_shortfall")
H = 5


def run(model, periods, **keywords):
    return vz.backtest(model, periods, **SERIAL | {"horizon": H} | keywords).forecasts.isel(model=0)


def assert_same_risk(row, paths, weights=None):
    for name in MEASURES:
        last = paths.isel(horizon=[-1])
        theirs = getattr(vz, name)(last, 0.95, cumulative=True, weights=weights)
        ours = row.sel(level=0.95)
        error = np.hypot(ours[f"{name}_mcse"].item(), theirs["mcse"].item())
        assert error < 0.2 * paths["y"].sum("horizon").std()
        assert abs(ours[name].item() - theirs.item()) < 4 * error


def constant(y):
    return vz.garch(y, priors={"mu": 0.1, "omega": 4.0, "alpha": 0.0, "beta": 0.0})


# Few origins get plain paths, and many get stratified ones.
@pytest.mark.parametrize(("periods", "weight"), [(4, 1), (40, 1), (40, -2)])
def test_a_constant_variance_gives_the_normal_distribution(periods, weight):
    found = run(constant(Y), periods, weights=weight)
    exact = stats.norm(weight * 0.1 * H, abs(weight) * 2 * H**0.5)
    sums = (weight * Y).rolling(H).sum()[-periods:]
    assert found.attrs["horizon"] == H
    assert found.indexes["time"].equals(sums.index)
    np.testing.assert_allclose(found["y"], sums)
    squares = ((weight * Y) ** 2).rolling(H).sum()[-periods:]
    np.testing.assert_allclose(found["realized_variance"], squares)
    np.testing.assert_allclose(found["mean"], exact.mean())
    np.testing.assert_allclose(found["variance"], exact.var())
    np.testing.assert_allclose(found["expected_variance_sum"], exact.var())
    # The widest stratum holds 17% of the chance in 167 paths, which leaves an error of 0.007.
    np.testing.assert_allclose(found["pit"], exact.cdf(sums), atol=4 * 0.007)
    tail = 1 - found["level"]
    depth = exact.std() * stats.norm.pdf(stats.norm.ppf(tail)) / tail
    expected = {
        "value_at_risk": -(0 * tail + exact.ppf(tail)),
        "expected_shortfall": depth - exact.mean(),
        "log_score": xr.DataArray(exact.logpdf(sums), dims="time"),
    }
    for name, values in expected.items():
        assert (abs(found[name] - values) < 4.5 * found[f"{name}_mcse"]).all()
        assert (found[f"{name}_mcse"] < 0.06 * exact.std()).all()


@pytest.mark.parametrize(
    ("innovations", "weight", "periods"),
    [("model", 1, 12), ("model", -1, 12), ("model", 1, 3), ("bootstrap", 1, 12), ("evt", -1, 3)],
)
def test_an_origin_agrees_with_a_forecast_from_it(innovations, weight, periods):
    def build(y):
        return vz.gjr_garch(y, dist="skew_t")

    found = run(build(Y), periods, weights=weight, innovations=innovations).isel(time=-1)
    fit = vz.fit_ml(build(Y[: -periods - H + 1]))
    paths = vz.forecast(fit, H, Y[:-H], innovations=innovations, random_seed=2)
    assert_same_risk(found, paths, weight)
    expected = paths["expected_variance"].sum().item()
    assert found["expected_variance_sum"] == pytest.approx(expected, rel=0.04)
    assert np.isnan(found["log_score"]) == (innovations != "model")


def test_the_density_of_two_skewed_steps_is_that_of_quadrature():
    fixed = {"mu": 0.0, "omega": 1.0, "alpha": 0.0, "beta": 0.0}
    skewed, shape = vz.innovations.get("skew_t"), {"nu": 5.0, "skew": 0.6}
    found = run(vz.garch(Y, dist="skew_t", priors=fixed | shape), 10, horizon=2, weights=-1)
    z = np.linspace(-40, 40, 8001)
    both = skewed.logpdf(z, **shape) + skewed.logpdf(-found["y"].values[:, None] - z, **shape)
    exact = np.log(np.trapezoid(np.exp(both), z))
    assert (abs(found["log_score"] - exact) < 4 * found["log_score_mcse"]).all()
    assert found["log_score_mcse"].median() < 0.05


def test_an_autoregression_has_the_moments_of_its_sum():
    fixed = {"mu": 0.0, "ar": 0.5, "omega": 1.0, "alpha": 0.0, "beta": 0.0}
    found = run(vz.garch(Y, ar=1, priors=fixed), 10)
    responses = np.cumsum(0.5 ** np.arange(H))
    mean = 0.5 * responses[-1] * Y.shift(H)[-10:]
    np.testing.assert_allclose(found["mean"], mean, atol=0.1)
    np.testing.assert_allclose(found["variance"], responses @ responses, rtol=0.05)
    each = np.cumsum(0.25 ** np.arange(H))
    np.testing.assert_allclose(found["expected_variance_sum"], each.sum(), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [2, 8])
def test_the_errors_are_the_spread_between_seeds(periods):
    model = vz.gjr_garch(Y, dist="t")
    fit = fit_of(vz.fit_ml(vz.gjr_garch(Y[: -periods - 9], dist="t")))
    arguments = specification_of(model).data, {"horizon": 10, "paths": 16_000}, np.ones(1), [0.99]
    runs = xr.concat([scored(fit, *arguments, seed) for seed in range(60)], "seed")
    for name in (*MEASURES, "log_score"):
        ratio = runs[name].var("seed", ddof=1) / (runs[f"{name}_mcse"] ** 2).mean("seed")
        assert 0.7 < ratio.mean() ** 0.5 < 1.3
    assert (runs["value_at_risk_mcse"] / runs["value_at_risk"]).mean() < 0.033


def lagged_by_hand(y):
    with pm.Model(coords={"time": y.index}) as model:
        lag = pm.Data("lag", y.shift(1).fillna(0.0), dims="time")
        mu = pm.Normal("phi", 0.3, 0.01) * lag
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y, dims="time")
    return model


BUILDERS = {
    "gjr": lambda y: vz.gjr_garch(y, ar=2),
    "own": lagged_by_hand,
    "realized": lambda y: vz.realized_garch(y, realized=y**2 / 2 + y.shift().fillna(0) ** 2 + 0.1),
    "regimes": vz.switching_variance,
}


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore:.*beyond nearly all the paths")
@pytest.mark.parametrize("name", BUILDERS)
def test_later_data_change_nothing_earlier(name):
    changed = pd.concat([Y[:-8], -0.1 * Y[-8:]])
    before, after = (
        run(BUILDERS[name](y), 20, window=500, refit_every=10).drop_vars("level")
        for y in (Y, changed)
    )
    forecasts = ["mean", "variance", "expected_variance_sum", *MEASURES]
    # The last three forecasts are the first that have seen a changed return.
    xr.testing.assert_equal(*(x[forecasts].isel(time=slice(-3)) for x in (before, after)))
    assert (before["value_at_risk"] != after["value_at_risk"])[:, -1].all()


@pytest.mark.slow
def test_a_model_of_ones_own_feeds_its_simulated_returns_back():
    found = run(lagged_by_hand(Y), 10).isel(time=-1)
    fit = vz.fit_ml(lagged_by_hand(Y[: -10 - H + 1]))
    assert_same_risk(found, vz.forecast(fit, H, Y[:-H], random_seed=2))


def test_regressors_are_known_over_the_horizon():
    x = pd.Series(np.sin(np.arange(len(Y))), Y.index, name="x")
    result = vz.backtest(vz.garch(Y + x, exog=x), 10, horizon=H, **SERIAL)
    fit = vz.fit_ml(vz.garch((Y + x)[:-14], exog=x))
    paths = vz.forecast(fit, H, (Y + x)[:-H], future={"exog": x.to_numpy()[-14:]}, paths=10)
    expected = paths["mean"].sum("horizon").mean().item()
    assert result.forecasts["mean"][0, -1] == pytest.approx(expected, abs=1e-4)
    assert "exog is taken as known" in result.warnings.iloc[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*That state shifts the mean")
@pytest.mark.parametrize("name", [x for x in KINDS if x != "har"])
def test_every_kind_agrees_with_its_forecast(name):
    y, periods = simulated(name, 300), 8
    whole = specification_of(model_of(name, y))
    truth, known = truth_on(name, y[: -periods - H + 1]), y[:-H]
    weights = np.linspace(1, 2, y.shape[1]) if y.ndim > 1 else np.ones(1)
    settings = {"horizon": H, "paths": 16_000}
    found = scored(fit_of(truth), whole.data, settings, weights, [0.95]).assign_coords(level=[0.95])
    future = {}
    if "realized" in whole.data:
        future["realized"] = whole.data["realized"].to_series()
    if "next_x" in whole.data:
        future["x"] = MONTHLY
    paths = vz.forecast(truth, H, known, paths=2000, future=future, random_seed=2)
    paths.attrs["series_quantity"] = "return"
    assert_same_risk(found.isel(time=-1), paths, weights if y.ndim > 1 else None)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda x: vz.state_space(Y, exog=x), "design"),
        (lambda x: vz.state_space(Y, fixed_exog=x), "exog"),
        (lambda x: vz.lstar(Y, transition_variable=x["a"]), "transition_variable"),
    ],
)
def test_a_family_that_reshapes_its_regressors_gets_its_own_rows(build, name):
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(len(Y), 2)), Y.index, ["a", "b"])
    whole = specification_of(build(x))
    with pytest.warns(vz.DataWarning, match="taken as known"):
        later = whole.family.future_series(
            whole.data.isel(time=slice(100)), Recorded(whole.data, 100, H)
        )
    # A transition variable's last value comes too late to matter.
    np.testing.assert_array_equal(later[name][:-1], whole.series[name][100 : 99 + H])


@pytest.mark.slow
def test_many_assets_have_risk_figures_and_no_log_score():
    y = np.random.default_rng(1).normal(size=(300, 42))
    params = {"mu": 0.0, "omega": 0.1, "alpha": 0.05, "gamma": 0.0, "beta": 0.85}
    params |= {"dcc_alpha": 0.01, "dcc_beta": 0.9}
    fit = fit_at(specification_of(vz.dcc(y[:-6])), params | {"correlation": np.eye(42)})
    data, settings = specification_of(vz.dcc(y)).data, {"horizon": H, "paths": 4000}
    rule = holdings_of(lambda x: 1 / np.diag(x), data["y"], "", data.indexes["time"])
    found = scored(fit, data, settings, rule, [0.95])
    assert found["log_score"].isnull().all()
    exact = stats.norm.ppf(0.95) * found["variance"] ** 0.5 - found["mean"]
    np.testing.assert_allclose(found["value_at_risk"][0], exact, rtol=0.08)


@pytest.mark.slow
def test_carried_draws_serve_a_horizon_and_changing_weights():
    weights = pd.Series(np.arange(len(Y)) % 3 + 1.0, Y.index)
    keywords = {"refit_every": 2, "weights": weights}
    carried = run(vz.garch(Y), 7, method="independence", **keywords)
    np.testing.assert_array_equal(carried["weights"][:, 0], weights.shift(H - 1)[-7:])
    plain = run(vz.garch(Y), 7, **keywords)
    np.testing.assert_allclose(carried["value_at_risk"], plain["value_at_risk"], rtol=0.15)


def test_an_outcome_beyond_the_paths_gets_a_warning():
    crash = pd.concat([Y[:-1], Y[-1:] - 40])
    with pytest.warns(vz.ApproximationWarning, match="1 outcome.* beyond nearly all"):
        found = run(constant(crash), 3)
    assert 0 < found["pit"][-1] < 1e-4


def test_a_variance_without_a_mean_is_left_out():
    result = vz.backtest(vz.egarch(Y, dist="t"), 2, horizon=H, **SERIAL)
    assert result.forecasts["variance"].isnull().all()
    assert np.isfinite(result.forecasts["value_at_risk"]).all()
    assert "no finite mean" in result.warnings.iloc[0]


def test_a_folder_keeps_horizons_apart(tmp_path):
    for horizon, drift in ((2, True), (3, True), (3, False)):
        found = run(constant(Y), 3, horizon=horizon, drift=drift, folder=tmp_path)
        np.testing.assert_allclose(found["mean"], 0.1 * horizon * drift)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"horizon": 0}, "horizon"), ({"horizon": 900}, "horizon"), ({"horizon": 700}, "periods")],
)
def test_impossible_horizons_are_refused(keywords, words):
    with pytest.raises(vz.InputError, match=words):
        run(constant(Y), 100, **keywords)


def test_a_realized_measure_has_no_horizon():
    with pytest.raises(vz.InputError, match="one period ahead only"):
        run(vz.har(Y**2 + 0.1), 10)
