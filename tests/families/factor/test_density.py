import numpy as np
import pytest
from scipy import special, stats

import volzoo as vz
from tests.families.correlation.plain import with_holes
from tests.helpers import assert_same_posterior, at, quiet_sample

LOADINGS, NOISE = np.array([[1.0], [0.7], [-0.5], [1.2]]), np.array([0.5, 0.3, 0.8, 0.4])
SHARED = {"mu": np.array([0.1, 0, -0.1, 0.2]), "loadings": LOADINGS, "noise_variance": NOISE}
STATIC = SHARED | {"factor_variance": np.array([1.5])}
Y = with_holes(vz.simulate(vz.factor, STATIC, 120, random_seed=1)["y"].values)


def density(row, variance):
    seen = ~np.isnan(row)
    covariance = (variance * LOADINGS @ LOADINGS.T + np.diag(NOISE))[np.ix_(seen, seen)]
    return (
        stats.multivariate_normal(SHARED["mu"][seen], covariance).logpdf(row[seen])
        if seen.any()
        else 0
    )


def test_the_static_density_is_that_of_the_returns_seen():
    model = vz.factor(Y, gaps="unseen")
    np.testing.assert_allclose(vz.loglik(model, STATIC), [density(x, 1.5) for x in Y], atol=1e-10)
    scores, seen = vz.factor_scores(at(model, STATIC)), ~np.isnan(Y[0])
    gains = np.linalg.solve(
        1.5 * LOADINGS[seen] @ LOADINGS[seen].T + np.diag(NOISE[seen]), 1.5 * LOADINGS[seen]
    )
    assert scores[0].item() == pytest.approx((Y[0] - SHARED["mu"])[seen] @ gains[:, 0])


def test_the_filter_equals_a_plain_one_on_a_grid():
    params, logs = SHARED | {"level": 0.2, "phi": 0.8, "sigma": 0.5}, np.linspace(-5, 5.4, 81)
    moves = special.softmax(stats.norm(0.2 + 0.8 * (logs[:, None] - 0.2), 0.5).logpdf(logs), axis=1)
    chances, terms = special.softmax(stats.norm(0.2, 0.5 / 0.6).logpdf(logs)), []
    for row in Y[:25]:
        joint = chances * np.exp([density(row, np.exp(x)) for x in logs])
        terms.append(np.log(joint.sum()))
        chances = joint / joint.sum() @ moves
    np.testing.assert_allclose(
        vz.loglik(vz.factor_sv(Y, gaps="unseen"), params)[:25], terms, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda y: vz.factor(y, gaps="unseen"), "gibbs"),
        pytest.param(
            lambda y: vz.factor_sv(y, noise_sv=True, gaps="unseen"), "auto", marks=pytest.mark.slow
        ),
    ],
)
def test_gibbs_agrees_with_nuts(build, method):
    ours, nuts = (
        quiet_sample(build(Y), 4000 if method == "auto" else 1500, x, cores=1)
        for x in (method, "nuts")
    )
    for name in ours.posterior.keys() & {"mu", "loadings", "noise_variance", "noise_level"}:
        assert_same_posterior(*(x.posterior[name].isel(asset=1).squeeze() for x in (ours, nuts)))
    assert np.isfinite(vz.value_at_risk(vz.forecast(ours, 2, -Y[-3:], paths=200), 0.9)).all()
    np.testing.assert_array_equal(np.isnan(vz.residuals(ours, "pit")), np.isnan(Y))


@pytest.mark.parametrize("noise", [1e-12, 1e-18, 1e-200])
def test_an_asset_without_noise_never_gets_a_density_that_is_too_high(noise):
    y = np.nan_to_num(Y) + 0.01 * np.random.default_rng(0).normal(size=Y.shape)
    variances = NOISE * [1, noise, 1, 1]
    exact = stats.multivariate_normal(
        SHARED["mu"], 1.5 * LOADINGS @ LOADINGS.T + np.diag(variances)
    ).logpdf(y)
    found = vz.loglik(vz.factor(y), STATIC | {"noise_variance": variances})
    assert (found < exact + 1e-8).all()
    assert noise < 1e-20 or np.allclose(found, exact)
