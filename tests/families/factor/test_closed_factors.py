"""The factor models under closed markets, against one normal vector of all the days."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import volzoo as vz
from tests.families import closed
from tests.families.factor.test_density import LOADINGS, NOISE, SHARED, STATIC
from tests.helpers import assert_same_posterior, at, quiet_sample
from volzoo.core.specification import specification_of
from volzoo.extending import check
from volzoo.families.factor.spans import Spans
from volzoo.families.factor.structure import Structure
from volzoo.families.shared.latent_variances.guided_density import observation_slopes
from volzoo.inference.density import posterior_gradient
from volzoo.inference.points import values_at

DAILY = 1.5 * LOADINGS @ LOADINGS.T + np.diag(NOISE)
Y = closed.spanned(vz.simulate(vz.factor, STATIC, 80, random_seed=1)["y"].values)
STILL = SHARED | {"level": np.log([1.5]), "phi": [0.5], "sigma": [1e-5]}
# A factor whose variance hardly moves gives the static model.
MODELS = [(vz.factor, STATIC, 1e-8), (vz.factor_sv, STILL, 1e-3)]


@pytest.mark.parametrize(("factory", "params", "tolerance"), MODELS)
def test_the_predictions_are_those_of_one_normal_vector_of_all_days(factory, params, tolerance):
    means, covariances = closed.predictions(np.vstack([Y, np.ones(4)]), SHARED["mu"], DAILY)
    terms = [
        stats.multivariate_normal(mean[o], covariance[np.ix_(o, o)]).logpdf(row[o])
        if o.any()
        else 0
        for row, o, mean, covariance in zip(Y, ~np.isnan(Y), means, covariances, strict=False)
    ]
    fit, sd = at(model := factory(Y), params), np.sqrt(covariances.diagonal(0, 1, 2))
    np.testing.assert_allclose(vz.loglik(model, params), terms, atol=tolerance)
    np.testing.assert_allclose(vz.covariances(fit), covariances[:-1], atol=tolerance)
    pit = stats.norm.cdf(Y, means[:-1], sd[:-1])
    np.testing.assert_allclose(vz.residuals(fit, "pit"), pit, atol=tolerance)
    paths, weights = vz.forecast(fit, 2, paths=10_000, random_seed=1), np.array([1, -1, 0, 1])
    first = stats.norm(weights @ means[-1], np.sqrt(weights @ covariances[-1] @ weights))
    assert vz.value_at_risk(paths, weights=weights)[0] == pytest.approx(
        -first.ppf(0.01), abs=tolerance
    )
    np.testing.assert_allclose(paths["covariance"][0, 0, 0], covariances[-1], atol=tolerance)
    assert stats.kstest(paths["y"][0, :, 0].values @ weights, first.cdf).pvalue > 1e-3
    second = stats.norm(weights @ SHARED["mu"], np.sqrt(weights @ DAILY @ weights))
    assert stats.kstest(paths["y"][0, :, 1].values @ weights, second.cdf).pvalue > 1e-3


def test_the_static_models_gradient_is_that_of_its_likelihood():
    specification, rng = specification_of(vz.factor(Y)), np.random.default_rng(0)
    density = posterior_gradient(specification.family).bind(*specification.inputs)
    point = rng.normal(0, 0.3, specification.family.space.size)
    steps = 1e-6 * np.eye(len(point))
    changes = [(density(point + x)[0] - density(point - x)[0]) / 2e-6 for x in steps]
    np.testing.assert_allclose(density(point)[1], changes, rtol=1e-5, atol=1e-6)
    assert vz.fit_ml(vz.factor(Y, priors=STATIC)).loglik == pytest.approx(
        vz.loglik(vz.factor(Y), STATIC).sum()
    )


def _given_paths(assets, days=80):
    """Return a model with noise_sv, a draw of its parameters and paths, and each day's covariance."""
    rng = np.random.default_rng(assets)
    y = closed.spanned(rng.normal(size=(days, assets)), share=0.2)
    specification = specification_of(vz.factor_sv(y, 2, noise_sv=True))
    point = rng.normal(0, 0.3, specification.family.space.size)
    paths = [rng.normal(size=(days, 2)), rng.normal(size=(days, assets))]
    values = values_at(specification, point)
    loadings = values["loadings"]
    daily = loadings * np.exp(paths[0])[:, None] @ loadings.T
    daily += np.exp(paths[1])[:, None] * np.eye(assets)
    return specification, point, paths, closed.predictions(y, values["mu"], daily)


@pytest.mark.parametrize("assets", [5, 11], ids=["unrolled", "on arrays"])
def test_given_its_variances_factor_sv_has_the_density_of_every_return(assets):
    specification, point, paths, (means, covariances) = _given_paths(assets)
    y, function = specification.series["y"], observation_slopes(specification.family)
    expected = sum(
        stats.multivariate_normal(mean[o], covariance[np.ix_(o, o)]).logpdf(row[o])
        for row, o, mean, covariance in zip(y, ~np.isnan(y), means, covariances, strict=True)
        if o.any()
    )
    density, *slopes = function(*paths, point, *specification.inputs)
    assert density == pytest.approx(expected)
    steps = [1e-6 * np.random.default_rng(0).normal(size=x.shape) for x in paths]
    moved = function(*map(np.add, paths, steps), point, *specification.inputs)[0]
    assert moved - density == pytest.approx(sum(map(np.vdot, slopes, steps)), rel=1e-4)


def test_a_spanning_return_is_divided_as_the_days_variances_say():
    y = np.array([[np.nan, 1, np.nan, np.nan, 6, np.nan], [1, 1, 1, 1, 1, 1]]).T
    spans, rng = Spans(Structure(2, 1, gaps=True, closed=True), y), np.random.default_rng(0)
    np.testing.assert_array_equal(spans.evenly()[:, 0], [np.nan, 1, 2, 2, 2, np.nan])
    factors, noise = np.arange(6.0)[:, None], np.arange(1.0, 7.0)[:, None]
    days = np.array(
        [spans.given_factors(0.5, np.ones((2, 1)), factors, noise, rng) for _ in range(4000)]
    )[:, 2:5, 0]
    variances = np.array([3.0, 4.0, 5.0])
    np.testing.assert_allclose(days.sum(axis=1), 6)
    expected = np.array([2.5, 3.5, 4.5]) + variances / 12 * (6 - 10.5)
    np.testing.assert_allclose(days.mean(axis=0), expected, atol=0.1)
    spread = np.diag(variances) - np.outer(variances, variances) / 12
    np.testing.assert_allclose(np.cov(days.T), spread, atol=0.25)


def test_factor_sv_learns_the_loading_of_an_asset_that_is_priced_every_other_day():
    truth = STILL | {"sigma": [0.2]}
    y = vz.simulate(vz.factor_sv, truth, 400, random_seed=1)["y"].values
    y[1::2, 1], y[2::2, 1] = np.nan, y[1:-1:2, 1] + y[2::2, 1]
    idata = quiet_sample(vz.factor_sv(y), cores=1, log_likelihood=False)
    loading = idata.posterior["loadings"].isel(asset=1, factor=0)
    assert loading.std() < 0.08
    assert abs(loading.mean() - LOADINGS[1, 0]) < 3 * loading.std()


def test_a_crash_on_the_day_after_a_holiday_raises_the_next_variance():
    params = SHARED | {"mu": np.zeros(4), "level": [0.0], "phi": [0.95], "sigma": [0.3]}
    calm = vz.simulate(vz.factor_sv, params, 60, random_seed=1)["y"].values
    crash, logs = -6 * LOADINGS[:, 0], np.linspace(-6, 8, 141)
    moves = special.softmax(stats.norm(0.95 * logs[:, None], 0.3).logpdf(logs), axis=1)

    def density(y, factor, days):
        return stats.multivariate_normal(
            cov=factor * LOADINGS @ LOADINGS.T + days * np.diag(NOISE)
        ).pdf(y)

    chances = stats.norm(0, 0.3 / np.sqrt(1 - 0.95**2)).pdf(logs)
    for row in calm:
        chances = chances * [density(row, x, 1) for x in np.exp(logs)] @ moves
        chances /= chances.sum()
    # The crash spans two days, and depends on the sum of their variances.
    sums = np.logaddexp.outer(logs, logs)
    joint = (
        chances[:, None]
        * moves
        * np.interp(sums, logs, [density(crash, x, 2) for x in np.exp(logs)])
    )
    variance = joint.sum(axis=0) @ moves @ np.exp(logs) / joint.sum()

    model = vz.factor_sv(np.vstack([calm, np.full(4, np.nan), crash, np.zeros(4)]))
    found = vz.covariances(at(model, params)).values[-1, 0, 0]
    assert found == pytest.approx(variance + NOISE[0], rel=0.1)
    assert vz.loglik(model, params)[-2] == pytest.approx(np.log(joint.sum()), abs=0.3)


def test_the_filters_error_is_the_scatter_of_its_results():
    noise = {
        "noise_level": np.log(NOISE),
        "noise_phi": np.full(4, 0.9),
        "noise_sigma": np.full(4, 0.3),
    }
    params = {k: x for k, x in (STILL | noise).items() if k != "noise_variance"}
    y = closed.spanned(vz.simulate(vz.factor, STATIC, 40, random_seed=1)["y"].values, share=0.3)
    specification, rng = specification_of(vz.factor_sv(y, noise_sv=True)), np.random.default_rng(0)
    family, draws = specification.family, {k: np.array([x] * 30) for k, x in params.items()}
    scatter = (
        family.paths(draws, specification.series, ["loglik"], rng=rng)["loglik"].sum(axis=1).std()
    )
    assert 0.5 < family.loglik_error(draws, specification.series) / scatter < 2


def test_deletion_is_of_the_single_days():
    single = Y.copy()
    for t, i in np.ndindex(Y.shape):
        single[t, i] = Y[t, i] if len(closed.span(Y, t, i)) == 1 else np.nan
    logs, params = np.random.default_rng(0).normal(size=(len(Y), 1)), STILL | {"sigma": [0.3]}
    terms = []
    for model in (vz.factor_sv(Y), vz.factor_sv(single, gaps="unseen")):
        specification = specification_of(model)
        draws = {name: np.array([x]) for name, x in params.items()} | {"log_variance": logs[None]}
        terms.append(specification.family.deletion_effects(draws, specification.series))
    np.testing.assert_allclose(*terms)


def test_the_static_model_resamples_whole_days_and_adds_what_is_carried():
    y = closed.spanned(vz.simulate(vz.factor, STATIC, 300, random_seed=1)["y"].values, share=0.02)
    is_whole, weights = ~np.isnan(y).any(axis=1), np.array([1, -1, 0, 1])
    days = y[is_whole & np.append(True, is_whole[:-1])]
    means, covariances = closed.predictions(np.vstack([y[-40:], np.ones(4)]), SHARED["mu"], DAILY)
    fit = at(vz.factor(y), STATIC)
    paths = vz.forecast(fit, 2, paths=20_000, innovations="bootstrap", random_seed=1)
    assert np.abs(paths["y"].values[0, :50, 1, None] - days).max(axis=2).min(axis=1).max() < 1e-9
    carried = stats.norm(
        weights @ (means[-1] - SHARED["mu"]), np.sqrt(weights @ (covariances[-1] - DAILY) @ weights)
    )
    exact = optimize.brentq(lambda x: carried.cdf(-x - days @ weights).mean() - 0.05, -50, 50)
    risk = vz.value_at_risk(paths, 0.95, weights=weights)[0]
    assert abs(risk - exact) < 4 * risk["mcse"] + 1e-6
    assert (paths["y"].values[0, :, 0] @ weights < -exact).mean() == pytest.approx(0.05, abs=0.005)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factory", [vz.factor, vz.factor_sv])
def test_they_keep_the_contract(factory):
    y = closed.spanned(vz.simulate(vz.factor, STATIC, 120, random_seed=1)["y"].values)
    assert (check(factory(y))["verdict"] == "passed").sum() >= 6


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_where_most_returns_span_a_gap():
    y = closed.spanned(vz.simulate(vz.factor, STATIC, 150, random_seed=1)["y"].values, share=0.4)
    ours, nuts = (
        quiet_sample(vz.factor(y), 1000, x, cores=1, log_likelihood=False)
        for x in ("gibbs", "nuts")
    )
    for name in ("mu", "loadings", "noise_variance"):
        assert_same_posterior(*(x.posterior[name].isel(asset=1).squeeze() for x in (ours, nuts)))


@pytest.mark.slow
@pytest.mark.parametrize("assets", [4, 11])
def test_factor_svs_default_agrees_with_nuts_where_most_returns_span_a_gap(assets):
    rng = np.random.default_rng(1)
    daily = rng.normal(size=(60, 1)) + rng.normal(size=(60, assets))
    model = vz.factor_sv(closed.spanned(daily, share=0.4))
    ours, nuts = (
        quiet_sample(model, 1000, x, cores=1, log_likelihood=False) for x in ("auto", "nuts")
    )
    for name in ("mu", "loadings", "noise_variance"):
        assert_same_posterior(*(x.posterior[name].isel(asset=1).squeeze() for x in (ours, nuts)))
    assert_same_posterior(*(x.posterior["log_variance"][:, :, 20, 0] for x in (ours, nuts)))


@pytest.mark.slow
def test_factor_sv_converges_on_near_twins(reference):
    closes = reference("world8.csv", dated=True)[["sensex", "nifty50", "nikkei225", "dax"]]
    y = vz.log_returns(closes["2017":"2019"], gaps="missing")
    assert vz.summary(quiet_sample(vz.factor_sv(y), log_likelihood=False))["r_hat"].max() <= 1.01
