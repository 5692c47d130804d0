import arviz as az
import numpy as np
import pytest
from scipy import special

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.assessment.leave_one_out import leave_one_out

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


@pytest.fixture(scope="module")
def model(returns):
    return vz.garch(returns[:400])


@pytest.fixture(scope="module")
def fitted(model):
    return quiet_sample(model)


def test_criteria_follow_their_definitions(model, fitted):
    terms = fitted.log_likelihood["y"].values.reshape(4000, 400)
    deviance = -2 * terms.sum(axis=1).mean()
    at_mean = -2 * vz.loglik(model, fitted.posterior.dataset.mean()).sum().item()
    density = (special.logsumexp(terms, axis=0) - np.log(4000)).sum()
    assert vz.criteria(fitted).to_dict() == pytest.approx(
        {
            "dic": deviance + (deviance - at_mean),
            "waic": -2 * (density - terms.var(axis=0, ddof=1).sum()),
            "looic": -2 * az.loo(fitted).elpd,
            "eaic": deviance + 2 * 4,
            "ebic": deviance + 4 * np.log(400),
        },
        rel=1e-9,
    )


def test_criteria_need_no_stored_likelihood(model, fitted):
    assert vz.criteria(quiet_sample(model, log_likelihood=False)).equals(vz.criteria(fitted))


def test_compare_agrees_with_arviz(returns, fitted):
    fits = {"garch": fitted, "gjr": quiet_sample(vz.gjr_garch(returns[:400], dist="t"))}
    ours, theirs = vz.compare(fits), az.compare(fits, round_to="none")
    assert list(ours.index) == list(theirs.index) == ["gjr", "garch"]
    np.testing.assert_allclose(ours["looic_diff"], 2 * theirs["elpd_diff"].abs())
    np.testing.assert_allclose(ours["looic_diff_se"], 2 * theirs["dse"])
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=1e-6)


def test_compare_takes_the_same_values_without_dates(returns, fitted):
    undated = quiet_sample(vz.garch(returns[:400].to_numpy()))
    assert vz.compare({"dated": fitted, "undated": undated})["looic_diff"].max() == 0


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda r: r[:399], "shapes"),
        (lambda r: r[1:401], "2009-10-07"),
        (lambda r: r[:400] / 100, "unit"),
    ],
)
def test_compare_refuses_different_observations(returns, fitted, other, reason):
    with pytest.raises(ValueError, match=f"different observations.*{reason}"):
        vz.compare({"a": fitted, "b": quiet_sample(vz.garch(other(returns)))})


def test_leave_one_out_equals_arvizs_even_at_outliers():
    rng = np.random.default_rng(0)
    mu, y = rng.normal(size=(1, 1000, 1)), np.array([0.0, 0.5, 2.0, 5.0, 30.0])
    terms = -((y - mu / 3) ** 2) / 2
    theirs = az.loo(
        az.from_dict({"posterior": {"mu": mu}, "log_likelihood": {"y": terms}}),
        pointwise=True,
        reff=0.7,
    )
    ours = leave_one_out(terms[0], 0.7)
    np.testing.assert_allclose(ours.elpd, theirs.elpd_i, rtol=1e-7)
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, rtol=1e-6)
    assert leave_one_out(np.full((100, 1), -1.5), 1.0).elpd == pytest.approx(-1.5)
