"""The factor models under closed markets, against one normal vector of all the days."""

import numpy as np
import pytest
from scipy import stats

import volzoo as vz
from tests.families import closed
from tests.families.factor.test_density import LOADINGS, NOISE, SHARED, STATIC
from tests.helpers import assert_same_posterior, at, quiet_sample
from volzoo.core.specification import specification_of
from volzoo.extending import check
from volzoo.inference.density import posterior_gradient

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


def test_the_log_variances_learn_from_single_days():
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
