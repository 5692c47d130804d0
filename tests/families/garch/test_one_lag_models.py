"""IGARCH, component GARCH and Beta-t-EGARCH, against published values and plain loops."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import EWMAVariance, ZeroMean
from scipy import stats

import volzoo as vz
from tests.helpers import assert_compiled_equals_scan, at

Y = vz.datasets.sp500()
SERIAL = {"executor": "serial", "progressbar": False, "random_seed": 1}
NAMES = ["mu", "omega", "alpha", "beta", "rho", "phi"]
COMPONENT = dict(
    zip(NAMES, [0.053709, 0.005227, 0.075941, 0.870227, 0.995610, 0.035183], strict=True)
)
SCORES = {
    False: ({"omega": -0.134122, "phi": 0.987857, "kappa": 0.055320, "nu": 7.465136}, -6866.116),
    True: (
        {
            "omega": -0.232363,
            "phi": 0.979001,
            "kappa": 0.040228,
            "kappa_star": 0.048231,
            "nu": 6.947429,
        },
        -6752.077,
    ),
}


def test_component_garch_has_its_reference_value_and_maximum():
    model = vz.component_garch(Y)
    assert vz.loglik(model, COMPONENT).sum() == pytest.approx(-6930.8866, abs=1e-3)
    assert vz.fit_ml(model).loglik == pytest.approx(-6930.8866, abs=1e-3)


def test_component_garch_has_rugarchs_value_at_its_start():
    params = dict(
        zip(NAMES, [0.053707, 0.005398, 0.074807, 0.871407, 0.995887, 0.037834], strict=True)
    )
    trend = params["omega"] / (1 - params["rho"])
    first = trend + ((Y - params["mu"]) ** 2).mean()
    model = vz.component_garch(Y, initial_trend=trend, initial_variance=first)
    assert vz.loglik(model, params).sum() == pytest.approx(-6931.2345, abs=1e-3)
    assert -6931.2345 - 1e-3 < vz.fit_ml(model).loglik < -6931


def test_the_components_add_up_and_their_forecasts_fade_at_their_own_rates():
    fit, (_, omega, alpha, beta, rho, _) = at(vz.component_garch(Y), COMPONENT), COMPONENT.values()
    parts = vz.variance_components(fit)
    np.testing.assert_allclose(parts.sum("component"), vz.volatility(fit) ** 2)
    paths, level, steps = vz.forecast(fit, 50), omega / (1 - rho), np.arange(50)
    slow, quick = (paths[x].values[0, 0, 0] for x in ("long_run", "short_run"))
    expected = level + (slow - level) * rho**steps + quick * (alpha + beta) ** steps
    np.testing.assert_allclose(paths["expected_variance"], expected)
    assert vz.properties(fit)["unconditional_variance"].item() == pytest.approx(level)


@pytest.mark.parametrize("leverage", SCORES)
def test_beta_t_egarch_has_its_reference_value_and_maximum(leverage):
    model, (params, expected) = vz.beta_t_egarch(Y, leverage, mean="zero"), SCORES[leverage]
    assert vz.loglik(model, params).sum() == pytest.approx(expected, abs=1e-3)
    assert vz.fit_ml(model).loglik == pytest.approx(expected, abs=1e-3)


def test_under_the_ged_the_scale_follows_that_distributions_score():
    law, level, expected = stats.gennorm(1.3, scale=1 / stats.gennorm(1.3).std()), 0.1, []
    for y in Y[:60]:
        z = y * np.exp(-level)
        expected.append(law.logpdf(z) - level)
        level = 0.1 + 0.9 * (level - 0.1) + 0.05 * (1.3 * abs(z / law.kwds["scale"]) ** 1.3 - 1)
    model = vz.beta_t_egarch(Y[:60], mean="zero", dist="ged")
    found = vz.loglik(model, {"omega": 0.1, "phi": 0.9, "kappa": 0.05, "nu": 1.3})
    np.testing.assert_allclose(found, expected)


def test_a_skewed_score_driven_model_rests_at_the_mean_of_its_log_scale():
    params = {"omega": 0.0, "phi": 0.9, "kappa": 0.05, "kappa_star": 0.2, "nu": 6, "skew": 0.6}
    settings = {"leverage": True, "mean": "zero", "dist": "skew_t"}
    logs = np.log(
        vz.simulate(vz.beta_t_egarch, params, 400_000, random_seed=1, **settings)["variance"]
    ).values
    error = logs.reshape(400, -1).mean(axis=1).std() / 20
    assert abs(logs[0] - logs.mean()) < 4 * error < abs(logs[0] - np.log(6 / 4)) / 5


def test_igarch_is_garch_on_its_boundary_and_its_forecasts_grow_in_a_line():
    params = {"mu": 0.05, "omega": 0.02, "alpha": 0.1}
    np.testing.assert_allclose(
        vz.loglik(vz.igarch(Y), params),
        vz.loglik(vz.garch(Y, stationary=False), params | {"beta": 0.9}),
    )
    paths = vz.forecast(at(vz.igarch(Y), params), 5)
    np.testing.assert_allclose(np.diff(paths["expected_variance"]), 0.02)
    assert not paths["explosive"].any()


def test_riskmetrics_equals_archs_and_is_a_result_like_any_other(tmp_path):
    vz.save(vz.fit_ml(vz.igarch(Y, decay=0.94)), tmp_path / "fit.nc")
    fit, theirs = (
        vz.load(tmp_path / "fit.nc"),
        ZeroMean(Y, volatility=EWMAVariance(0.94)).fit(disp="off"),
    )
    np.testing.assert_allclose(vz.volatility(fit)[500:], theirs.conditional_volatility[500:])
    sd = np.sqrt(theirs.forecast().variance.iloc[-1, 0])
    assert vz.value_at_risk(vz.forecast(fit, 3))[0] == pytest.approx(sd * stats.norm.ppf(0.99))
    assert fit.summary().empty
    assert fit.aic == -2 * fit.loglik


@pytest.mark.parametrize("method", ["sample", "independence", "ml"])
def test_riskmetrics_joins_any_backtest(method):
    model = vz.igarch(Y[-600:], decay=0.94)
    result = vz.backtest({"riskmetrics": model}, 40, refit_every=20, method=method, **SERIAL)
    expected = (Y**2).ewm(alpha=0.06, adjust=False).mean().shift()[-40:]
    np.testing.assert_allclose(result.forecasts["variance"][0], expected)


@pytest.mark.parametrize("factory", [vz.garch, vz.gjr_garch, vz.egarch, vz.component_garch])
def test_the_unconditional_start_is_the_long_run_variance(factory):
    fit = vz.fit_ml(factory(Y[:800], initial_variance="unconditional"))
    assert vz.volatility(fit)[0] ** 2 == pytest.approx(
        vz.properties(fit)["unconditional_variance"].item()
    )


def test_each_margin_of_a_panel_starts_at_its_own_unconditional_variance(panel):
    params = {
        "mu": 0,
        "omega": [0.1, 0.2, 0.4],
        "alpha": 0.1,
        "beta": 0.7,
        "correlation": np.eye(3),
    }
    params = {k: x if k == "correlation" else np.add(x, np.zeros(3)) for k, x in params.items()}
    for y in (panel, panel.mask(pd.DataFrame(np.eye(len(panel), 3, -9, dtype=bool), *panel.axes))):
        fit = at(vz.ccc(y, "garch", initial_variance="unconditional"), params)
        np.testing.assert_allclose(vz.volatility(fit)[0] ** 2, [0.5, 1, 2])


@pytest.mark.parametrize("dist", ["generalised_t", "slash", "johnson_su"])
def test_the_further_innovations_fit_as_well_as_a_t(dist):
    ours, student = (
        vz.fit_ml(vz.gjr_garch(Y, dist=dist)),
        arch_model(Y, o=1, dist="t").fit(disp="off"),
    )
    assert ours.converged
    # The generalised t contains the t. The slash's centre is too round for these returns.
    assert ours.loglik > student.loglikelihood - (15 if dist == "slash" else 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("factory", [vz.igarch, vz.component_garch, vz.beta_t_egarch])
def test_compiled_equals_scan(factory):
    assert_compiled_equals_scan(lambda: factory(Y[:40], dist="t", ar=1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vz.igarch(Y, initial_variance="unconditional"), "needs a stationary model"),
        (lambda: vz.garch(Y, initial_variance="sample"), "unconditional"),
        (lambda: vz.igarch(Y, stationary=True), "never stationary"),
        (lambda: vz.igarch(Y, decay=0.9, priors={"alpha": 0.1}), "decay fixes"),
        (lambda: vz.igarch(Y, decay=94), "decay"),
        (lambda: vz.component_garch(Y, dist="unstandardised_laplace"), "unit variance"),
        (lambda: vz.component_garch(Y, p=2), "'p'"),
        (lambda: vz.variance_components(vz.fit_ml(vz.garch(Y))), "no components"),
    ],
)
def test_what_does_not_apply_is_refused(build, message):
    with pytest.raises(vz.InputError, match=message):
        build()
