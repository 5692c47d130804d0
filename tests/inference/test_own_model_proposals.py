"""The independence and tempering samplers on a model that no factory made."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import volzoo as vz
from models import paixao2021
from tests.helpers import assert_same_posterior, quiet_sample, short_sample
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.target import ModelTarget

Y = vz.datasets.sp500("2015", "2016").to_numpy()
METHODS = ["independence", "tempering"]


def normal_model(y, unit=1.0):
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2 * unit**2)
        pm.Normal("y", pm.Normal("mu", 0, 10 * variance**0.5), variance**0.5, observed=y * unit)
    return model


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) < 4 * az.mcse(draws.values)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("method", METHODS)
def test_a_conjugate_posterior_in_any_unit(method, unit):
    y = Y[:12] + 1
    idata = quiet_sample(normal_model(y, unit), method=method)
    weight, shape = len(y) + 0.01, 3 + len(y) / 2
    rate = 2 + (y @ y - y.sum() ** 2 / weight) / 2
    posterior, attrs = idata.posterior, idata.posterior.attrs
    assert attrs["sampler"] == method
    assert attrs["acceptance"] > 0.5
    assert attrs["pareto_k"] < 0.7
    assert_mean(posterior["variance"] / unit**2, rate / (shape - 1))
    assert_mean((posterior["mu"] / unit - y.sum() / weight) ** 2, rate / (shape - 1) / weight)
    terms = stats.norm.logpdf(y * unit, posterior["mu"][0, 0], posterior["variance"][0, 0] ** 0.5)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], terms)


def test_tempering_weighs_two_modes_that_no_chain_could_walk_between():
    # The data tell only the size of mu, and the prior prefers one sign.
    y = 8 + 0.2 * Y[:50]
    with pm.Model() as model:
        mu = pm.Normal("mu", 4, 8)
        pm.NormalMixture("y", [0.5, 0.5], [mu, -mu], pm.HalfNormal("sigma"), observed=y)
    idata = quiet_sample(model, method="tempering")
    up, down = stats.norm.pdf([y.mean(), -y.mean()], 4, 8)
    assert idata.posterior.attrs["sampler"] == "tempering"
    assert_mean(1.0 * (idata.posterior["mu"] > 0), up / (up + down))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_scan_model_has_the_posterior_that_nuts_finds(method):
    model = paixao2021.gjr_garch_scan(Y, "t")
    ours = quiet_sample(model, method=method)
    theirs = quiet_sample(model, 2000, "nuts", target_accept=0.95, cores=1)
    assert ours.posterior.attrs["sampler"] == method
    for name in theirs.posterior:
        assert_same_posterior(ours.posterior[name], theirs.posterior[name])


def test_the_bounds_are_read_off_the_transforms():
    with pm.Model() as model:
        pm.Uniform("both", 0, 1 - pm.Beta("share", 2, 2))
        pm.TruncatedNormal("one_side", 0, 1, upper=3)
        pm.Normal("rising", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    logits, logarithms = ModelTarget(model).bounds()
    assert logits.tolist() == [True, True, False, False, False]
    assert logarithms.tolist() == [False, False, True, False, True]


def test_var_names_is_followed_and_a_poor_proposal_hands_over(monkeypatch):
    model = normal_model(Y)
    idata = short_sample(model, 100, "independence", var_names=["mu"])
    assert (idata.posterior.attrs["sampler"], list(idata.posterior)) == ("independence", ["mu"])
    monkeypatch.setattr(StudentMixture, "fitted", lambda self, *_: self.widened(3))
    with pytest.warns(UserWarning, match="handed over to NUTS: its proposal is poor"):
        assert (
            short_sample(model, 100, "independence", cores=1).posterior.attrs["sampler"] == "NUTS"
        )


@pytest.mark.slow
def test_a_model_that_does_not_compile_hands_over_with_a_warning():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("switch", 0.5) + pm.Normal("mu"), observed=Y[:20])
    with pytest.warns(UserWarning, match="handed over to NUTS: its density has no compiled form"):
        short_sample(model, 20, "tempering", tune=20, chains=1, cores=1)
