"""Every Pareto k is held against ArviZ's limit for its own number of draws."""

import warnings

import arviz as az
import numpy as np
import pytest

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.assessment import bridge
from volzoo.core.specification import specification_of
from volzoo.inference.diagnostics import pareto
from volzoo.inference.samplers import independence, reweighting
from volzoo.inference.samplers.base import UnsuitedError


@pytest.mark.parametrize("draws", [25, 250, 1000])
def test_the_limit_is_arvizs(draws):
    terms = np.random.default_rng(1).normal(0, 0.01, (4, draws, 2))
    tree = az.from_dict({"posterior": {"x": terms[..., 0]}, "log_likelihood": {"y": terms}})
    with warnings.catch_warnings(action="ignore"):
        assert pareto.pareto_k_limit(4 * draws) == pytest.approx(az.loo(tree).good_k)


def test_criteria_doubt_the_observations_that_arviz_doubts(idata):
    few = idata.isel(draw=slice(30))
    with pytest.warns(UserWarning, match="Pareto"):
        loo = az.loo(few, pointwise=True)
    doubtful = int((loo.pareto_k > loo.good_k).sum())
    assert doubtful > (loo.pareto_k > 0.7).sum()
    with pytest.warns(vz.ConvergenceWarning, match=f"at {doubtful} obs.*above {loo.good_k:.2f}"):
        vz.criteria(few)


def test_importance_sampling_goes_on_until_it_has_enough_draws_for_its_k(monkeypatch):
    counts = []
    monkeypatch.setattr(bridge, "pareto_k", lambda logs: counts.append(len(logs)) or 0.68)
    rng = np.random.default_rng(1)

    def with_one_large_weight(x):
        return -(x[:, 0] ** 2) / 2 + np.log(6) * (np.arange(len(x)) == 0)

    found = bridge.by_importance(with_one_large_weight, rng.normal(size=(2, 500, 1)), rng)
    assert found.reliable
    assert counts == [500, 1000, 1500]


def test_weights_that_are_nearly_equal_are_trusted_whatever_their_k(monkeypatch):
    monkeypatch.setattr(bridge, "pareto_k", lambda logs: 3.0)
    rng = np.random.default_rng(1)
    found = bridge.by_importance(lambda x: -(x[:, 0] ** 2) / 2, rng.normal(size=(2, 500, 1)), rng)
    assert found.reliable
    assert found.value == pytest.approx(np.log(2 * np.pi) / 2, abs=4 * found.error)


def test_the_independence_sampler_counts_its_proposals(returns, monkeypatch):
    monkeypatch.setattr(independence, "pareto_k", lambda weights: 0.68)
    model, brief = vz.garch(returns[:300]), {"chains": 1, "compute_convergence_checks": False}
    with pytest.warns(UserWarning, match="handed over to NUTS.*Pareto k 0.68"):
        quiet_sample(model, 100, "independence", **brief)
    longer = quiet_sample(model, 1000, "independence", **brief)
    assert longer.posterior.attrs["sampler"] == "independence"


def test_reweighting_counts_its_points(returns, monkeypatch):
    specification = specification_of(vz.garch(returns[:300]))
    monkeypatch.setattr(reweighting, "pareto_k", lambda weights: 0.68)
    assert len(reweighting.Reweighting(np.random.default_rng(1)).fit(specification, 10)) == 10
    monkeypatch.setattr(reweighting, "pareto_k", lambda weights: 0.69)
    with pytest.raises(UnsuitedError):
        reweighting.Reweighting(np.random.default_rng(1)).fit(specification, 10)


def test_lfo_counts_the_draws_of_a_refit(idata):
    brief = {"draws": 200, "chains": 2, "compute_convergence_checks": False}
    found = vz.lfo_cv(idata, min_observations=1920, random_seed=1, **brief)
    assert found.good_k == pytest.approx(1 - 1 / np.log10(400))
