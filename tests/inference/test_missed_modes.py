"""A run that misses a mode includes it or says so."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
from arch import arch_model
from scipy import special, stats

import volzoo as vz
from benchmarks.hard_series import broken_peg
from volzoo.inference.missed_modes import MISSED, missed_mass
from volzoo.inference.points import corner_offsets
from volzoo.inference.target import ModelTarget

QUIET = {"cores": 1, "progressbar": False, "log_likelihood": False}


def _peg():
    return vz.garch(broken_peg(), priors="wide")


def _two_bumps(weight):
    """The logit of x has narrow modes at 0 and at 4, with `weight` on the second."""
    with pm.Model() as model:
        x = pm.Uniform("x")
        parts = pm.Normal.dist([0.0, 4.0], 0.1)
        bumps = pm.logp(pm.Mixture.dist([1 - weight, weight], parts), pm.math.logit(x))
        pm.Potential("bumps", bumps - pm.math.log(x * (1 - x)))
    return model


@pytest.mark.parametrize(("weight", "wanted"), [(0.9, 9.0), (0.1, 1 / 9), (0.001, 0.0)])
def test_the_missed_mass_is_the_known_one(weight, wanted):
    target, rng = ModelTarget(_two_bumps(weight)), np.random.default_rng(1)
    first_alone = 0.1 * rng.standard_normal((4000, 1))
    assert missed_mass(target, first_alone) == pytest.approx(wanted, rel=0.05)
    assert missed_mass(target, first_alone + 4 * (rng.random((4000, 1)) < weight)) == 0


def test_a_mirror_image_counts_only_for_the_evidence():
    target, points = (
        ModelTarget(_two_bumps(0.5)),
        0.1 * stats.norm.rvs(size=(4000, 1), random_state=1),
    )
    assert missed_mass(target, points) == 0
    assert missed_mass(target, points, with_mirrors=True) == pytest.approx(1, rel=0.05)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("method", ["auto", "independence", "tempering"])
@pytest.mark.parametrize("seed", range(8))
def test_a_broken_pegs_main_mode_is_found(method, seed):
    # The lesser mode has a thousandth of the mass, and a chain that stays in it awhile may warn.
    with warnings.catch_warnings(action="default", category=vz.ConvergenceWarning):
        fit = vz.sample(_peg(), method=method, random_seed=seed, **QUIET)
    assert (fit["posterior"]["beta"] > 0.9).mean() > 0.95
    assert MISSED not in fit["posterior"].attrs


def test_chains_that_stay_in_the_lesser_mode_warn_and_the_evidence_covers_the_miss():
    with pytest.warns(vz.ConvergenceWarning) as caught:
        fit = vz.sample(_peg(), method="nuts", random_seed=0, **QUIET)
    assert fit["posterior"]["beta"].median() < 0.9
    assert any("missed a part" in str(x.message) for x in caught)
    with pytest.warns((vz.ConvergenceWarning, vz.DataWarning)) as caught:
        found = vz.marginal_likelihood(fit)
    assert any("added to the marginal likelihood" in str(x.message) for x in caught)
    with pytest.warns(vz.DataWarning, match="follow the data's scale"):
        whole = vz.marginal_likelihood(vz.sample(_peg(), random_seed=1, **QUIET))
    assert found["estimate"] == pytest.approx(whole["estimate"], abs=min(found["mcse"], 1))


def test_a_carried_backtest_and_an_update_follow_the_main_mode():
    y = np.append(broken_peg(), 0.1)
    model = vz.garch(y, priors="wide")
    wanted = vz.value_at_risk(vz.forecast(vz.sample(_peg(), random_seed=0, **QUIET)))
    with warnings.catch_warnings(action="ignore"):
        for seed in range(3):
            options = {"method": "independence", "executor": "serial", "progressbar": False}
            tested = vz.backtest(model, 10, refit_every=1, random_seed=seed, **options)
            assert tested.forecasts["value_at_risk"][0, 0, -1] == pytest.approx(
                wanted.item(), rel=0.05
            )
        fit = vz.sample(vz.garch(y[:541], priors="wide"), random_seed=0, **QUIET)
        for days in range(542, 549):
            fit = vz.update(
                fit, y[:days], fit_options={"cores": 1}, random_seed=days, progressbar=False
            )
    assert vz.value_at_risk(vz.forecast(fit)).item() == pytest.approx(wanted.item(), rel=0.05)


def test_the_independence_sampler_keeps_a_long_curved_tail():
    with pm.Model() as model:
        depth = pm.Normal("depth")
        pm.Normal("ridge", depth**2, 0.3)
    runs = [vz.sample(model, method="independence", random_seed=x, **QUIET) for x in range(10)]
    depths = np.abs([x["posterior"]["depth"] for x in runs])
    assert (depths > 2.5).mean() == pytest.approx(2 * special.ndtr(-2.5), rel=0.2)


@pytest.mark.parametrize(
    ("method", "message"),
    [("independence", "handed over.*thin ridge"), ("tempering", "thin, curved")],
)
def test_a_ridge_too_thin_to_follow_is_reported(method, message):
    with pm.Model() as model:
        pm.Normal("ridge", 2 * pm.Normal("depth") ** 2, 0.05)
    with warnings.catch_warnings(record=True, action="always") as caught:
        vz.sample(model, method=method, random_seed=1, **QUIET)
    assert any(re.search(message, str(x.message)) for x in caught)


def test_a_remote_mode_of_unbounded_parameters_is_found():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 5, shape=3)
        near, remote, prior = (
            pm.logp(pm.Normal.dist(*own), x).sum() for own in ((0, 1), ([6, -6, 3], 0.4), (0, 5))
        )
        pm.Potential("modes", pm.math.logaddexp(np.log(0.7) + near, np.log(0.3) + remote) - prior)
    draws = vz.sample(model, random_seed=1, **QUIET)["posterior"]["x"]
    assert (draws[..., 0] > 4).mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("stock", ["OKE", "PRGO", "INTC"])
def test_maximum_likelihood_finds_a_top_of_low_persistence(reference, stock):
    y = vz.log_returns(reference("us100_prices.csv", dated=True)[stock]["2012-12-31":"2013"])
    model, theirs = vz.garch(y), arch_model(y).fit(disp="off").params.to_numpy()
    inside = dict(zip(("mu", "omega", "alpha", "beta"), 0.999 * theirs, strict=True))
    assert vz.fit_ml(model).loglik > vz.loglik(model, inside).sum() - 0.01


@pytest.mark.parametrize("count", [0, 3, 9])
def test_corners_reach_both_edges_of_each_bounded_coordinate(count):
    offsets = corner_offsets(np.arange(count + 1) > 0)
    assert len(offsets) == {0: 0, 3: 8, 9: 16}[count]
    assert not offsets[:, 0].any()
    assert all({-4, 4} <= set(column) for column in offsets.T[1:])


def test_a_spike_at_repeated_values_is_no_mode_of_a_users_mixture():
    y = np.r_[np.random.default_rng(0).standard_t(4, 80), np.zeros(6)]
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), 0, sigma, observed=y)
    modes, _ = ModelTarget(model).modes()
    assert np.abs(modes).max() < 10
