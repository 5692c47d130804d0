import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import signal, stats

import volzoo as vz
from tests.helpers import INTERPRETER, assert_same_posterior, quiet_sample


@pytest.fixture(scope="module")
def model(returns):
    return vz.garch(returns[:500])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "accept"),
    [
        ({"method": "hmc", "leapfrog_steps": 10}, 0.8),
        pytest.param(
            {"method": "hmc", "mass": "identity", "target_accept": 0.7, "draws": 2000, "cores": 2},
            0.7,
            marks=pytest.mark.slow,
        ),
        ({"method": "metropolis", "draws": 5000}, 0.25),
    ],
)
def test_same_posterior_as_nuts(model, keywords, accept):
    result, reference = quiet_sample(model, **keywords), quiet_sample(model)
    for name in reference.posterior:
        assert_same_posterior(result.posterior[name], reference.posterior[name])
    assert result.sample_stats["accept"].mean() == pytest.approx(accept, abs=0.12)
    if keywords["method"] == "hmc":
        assert (result.sample_stats["n_steps"] == keywords.get("leapfrog_steps", 20)).all()
    ours, theirs = vz.zero_variance(result), vz.zero_variance(reference)
    assert (
        abs(ours["zv_mean"] - theirs["zv_mean"]) < 4 * np.hypot(ours["zv_mcse"], theirs["zv_mcse"])
    ).all()


def test_pilot_run_learns_the_covariance_of_any_model():
    covariance = np.array([[100, 0.98], [0.98, 0.01]])
    with pm.Model() as model:
        pm.MvNormal("x", [5, 0], covariance)
    with pytensor.config.change_flags(mode=INTERPRETER):
        draws = quiet_sample(model, 2000, "metropolis", tune=1500, chains=2, cores=1).posterior["x"]
    exact = np.random.default_rng(0).multivariate_normal([5, 0], covariance, (2, 20_000))
    for i in range(2):
        assert_same_posterior(draws[..., i], exact[..., i])
    # A walk that ignored the correlation would give a few dozen.
    assert az.ess(draws.values[..., 0]) > 200


def test_gewekes_z_is_standard_normal_despite_autocorrelation_and_sees_a_drift():
    noise = np.random.default_rng(0).normal(size=(200, 5100))
    chains = signal.lfilter([1], [1, -0.8], noise)[:, 100:]
    drifting = chains + 8 * np.exp(-np.arange(5000) / 1000)
    z = vz.geweke(az.from_dict({"posterior": {"settled": chains, "drifting": drifting}}))
    assert stats.kstest(z.loc["settled"], "norm").pvalue > 1e-3
    assert z.loc["drifting"].median() > 5
