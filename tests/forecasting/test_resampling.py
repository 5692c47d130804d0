"""Filtered historical simulation, and generalised Pareto tails."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from tests.helpers import as_returns, at
from tests.zoo import simulated, truth_on
from volzoo.forecasting.resampling import Resampled

Y = vz.datasets.sp500("2010")
PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.15, "beta": 0.82}
FIT = at(vz.garch(Y), PARAMS)
Z, SD = np.sort(vz.residuals(FIT)), vz.forecast(FIT)["variance"].item() ** 0.5


@pytest.mark.parametrize("side", [1, -1])
def test_the_bootstraps_first_step_is_the_residuals_own_quantile_and_tail_mean(side):
    paths, returns = vz.forecast(FIT, innovations="bootstrap"), np.sort(side * (0.05 + SD * Z))
    whole, part = divmod(0.01 * len(Z), 1)
    bound = returns[int(whole)]
    assert vz.value_at_risk(paths, weights=side).item() == pytest.approx(-bound)
    mean = (returns[: int(whole)].sum() + part * bound) / (whole + part)
    assert vz.expected_shortfall(paths, weights=side).item() == pytest.approx(-mean)


def test_later_steps_equal_a_plain_simulation():
    rng, variance, total = np.random.default_rng(0), SD**2, 0.0
    for _ in range(5):
        e = np.sqrt(variance) * rng.choice(Z, 2_000_000)
        total, variance = total + 0.05 + e, 0.03 + 0.15 * e**2 + 0.82 * variance
    paths = vz.forecast(FIT, 5, paths=4000, innovations="bootstrap", random_seed=1)
    found = vz.value_at_risk(paths, cumulative=True)[-1]
    assert abs(found + np.quantile(total, 0.01)) < 4 * 1.06 * found["mcse"]
    assert np.isin(((paths["y"][..., 0] - 0.05) / SD).round(8), Z.round(8)).all()
    assert paths["expected_variance"][0] == pytest.approx(SD**2 * Z.var())


def test_evt_has_mcneil_and_freys_formulas():
    k = len(Z) // 10
    shape, _, scale = stats.genpareto.fit(Z[k] - Z[:k], floc=0)
    quantile = -Z[k] + scale / shape * ((0.001 * len(Z) / k) ** -shape - 1)
    shortfall = (quantile + scale + shape * Z[k]) / (1 - shape)
    paths = vz.forecast(FIT, innovations="evt")
    found = [measure(paths, 0.999).item() for measure in (vz.value_at_risk, vz.expected_shortfall)]
    np.testing.assert_allclose(found, SD * np.array([quantile, shortfall]) - 0.05, rtol=1e-3)


def test_draws_follow_the_distribution_its_moments_and_its_depths():
    law = Resampled(np.linspace(-1, 1.2, 80), 10, np.array([[0.15, 0.7], [-0.3, 0.5]]))
    z, bounds = (
        law.random(np.random.default_rng(0), 1_000_000),
        np.array([-4, -1.3, 0.1, 1.5, 2.5, 9]),
    )
    mean, variance = law.two_moments({})
    samples = np.vstack(
        [z <= bounds[:, None], np.maximum(bounds[:, None] - z, 0), z, (z - mean) ** 2]
    )
    expected = np.r_[law.distribution(bounds, {}), law.depth(bounds), mean, variance]
    assert (abs(samples.mean(axis=1) - expected) <= 4 * samples.std(axis=1) / 1000 + 1e-9).all()


def test_a_saved_forecast_keeps_its_residuals(tmp_path):
    paths = vz.forecast(FIT, 3, paths=500, innovations="evt", random_seed=1)
    paths.drop_vars("explosive").to_netcdf(tmp_path / "paths.nc")
    np.testing.assert_array_equal(
        vz.value_at_risk(xr.load_dataset(tmp_path / "paths.nc")), vz.value_at_risk(paths)
    )


@pytest.mark.parametrize(
    "name", ["figarch", "realized_garch", "har", "garch_midas", "lstar", "tarch"]
)
def test_resampling_a_true_models_residuals_gives_about_its_own_risk(name):
    fit = truth_on(name, simulated(name, 5000))
    own, other = (
        vz.forecast(fit, 3, paths=500, innovations=x, random_seed=1) for x in ("model", "evt")
    )
    risks = [vz.value_at_risk(as_returns(x), 0.9, cumulative=True).values for x in (own, other)]
    assert (
        abs(risks[0] - risks[1]) < 0.1 * own["y"].cumsum("horizon").std(["chain", "draw"]).values
    ).all()


def test_a_backtest_uses_only_the_residuals_before_each_fit():
    models = {"plain": vz.garch(Y), "resampled": vz.garch(Y)}
    result = vz.backtest(
        models,
        30,
        innovations={"resampled": "bootstrap"},
        method="ml",
        executor="serial",
        progressbar=False,
    )
    fit, found = (
        vz.fit_ml(vz.garch(Y[:-30])),
        result.forecasts["value_at_risk"].sel(level=0.99)[:, 0],
    )
    expected = [
        vz.value_at_risk(vz.forecast(fit, innovations=x)).item() for x in ("model", "bootstrap")
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_power_tail_leaves_egarchs_variance_no_mean_and_the_bootstrap_does_not():
    y = vz.datasets.sp500("2003", "2008")
    fit = at(vz.egarch(y, dist="t"), PARAMS | {"omega": 0.0, "gamma": -0.1, "beta": 0.98, "nu": 6})
    finite = [
        np.isfinite(vz.forecast(fit, 2, innovations=x)["expected_variance"][1])
        for x in ("bootstrap", "evt")
    ]
    assert finite == [True, False]


@pytest.mark.parametrize("name", ["switching_variance", "sv", "factor_sv"])
def test_models_whose_residuals_are_not_their_innovations_refuse(name):
    with pytest.raises(vz.InputError, match='innovations="model"'):
        vz.forecast(truth_on(name, simulated(name, 300)), innovations="bootstrap")


def test_a_bekk_is_driven_by_whole_days_of_its_own_residuals():
    y = simulated("bekk", 300)
    fit = truth_on("bekk", y)
    paths = vz.forecast(fit, 3, paths=200, innovations="bootstrap", random_seed=1)
    residuals = vz.residuals(fit).values.reshape(300, -1)
    days = (residuals - residuals.mean(axis=0)) / residuals.std(axis=0)
    z = ((paths["y"] - paths["mean"]) / paths["variance"] ** 0.5).values.reshape(-1, days.shape[1])
    assert np.abs(z[:, None] - days).max(axis=2).min(axis=1).max() < 1e-8
    # The second day's variance is what the filter gives after the first day's return.
    after = vz.forecast(fit, new_data=paths["y"].values[0, 0, :1], random_seed=1)
    np.testing.assert_allclose(
        paths["variance"][0, 0, 1], after["variance"][0, 0, 0] * residuals.var(axis=0)
    )
    sd, mean = (paths[name].values[0, 0, 0] for name in ("variance", "mean"))
    scenarios = (mean + sd**0.5 * days).sum(axis=1)
    bound = vz.value_at_risk(paths, 0.955, weights=1)[0].item()
    assert bound == pytest.approx(-np.quantile(scenarios, 0.045, method="inverted_cdf"))


def test_too_few_residuals_and_unknown_names_are_refused():
    with pytest.raises(vz.InputError, match="at least 250"):
        vz.forecast(at(vz.garch(Y[:200]), PARAMS), innovations="evt")
    with pytest.raises(vz.InputError, match="key of innovations"):
        vz.backtest({"a": vz.garch(Y)}, 5, innovations={"b": "evt"})
