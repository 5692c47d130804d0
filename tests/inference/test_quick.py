"""method="quick" is the independence sampler where that does well, and else the default."""

import warnings

import numpy as np
import pymc as pm
import pytest

import volzoo as vz
from tests.helpers import quiet_sample, short_sample
from volzoo.inference.samplers.quick import IndependenceOrNuts
from volzoo.inference.samplers.student_mixture import StudentMixture

BRIEF = {"log_likelihood": False, "cores": 1}


def _sampler(idata):
    return idata.posterior.attrs["sampler"]


def test_it_gives_the_independence_samplers_draws(returns):
    model = vz.garch(returns)
    quick, named = (quiet_sample(model, method=x, **BRIEF) for x in ("quick", "independence"))
    np.testing.assert_array_equal(quick.posterior["beta"], named.posterior["beta"])


def test_what_that_does_not_suit_gets_its_default_without_a_warning(returns):
    y = returns[:300]
    with pm.Model() as own:
        pm.Normal("y", pm.Normal("mu"), 1, observed=y.to_numpy())
    cases = [
        (own, {}, "NUTS"),
        (vz.garch(y), {"target_accept": 0.9}, "NUTS"),
        (vz.garch(y, ar=9), {}, "NUTS"),
        (vz.sv(y), {}, "split HMC"),
    ]
    for model, keywords, wanted in cases:
        assert _sampler(short_sample(model, 50, "quick", **BRIEF, **keywords)) == wanted


def test_a_poor_proposal_gives_way_to_nuts(returns, monkeypatch):
    monkeypatch.setattr(StudentMixture, "fitted", lambda self, *_: self.widened(3))
    assert _sampler(quiet_sample(vz.garch(returns), method="quick", **BRIEF)) == "NUTS"


def test_chains_that_disagree_give_way_to_nuts(returns, monkeypatch):
    def apart(self, plan, run=IndependenceOrNuts.run):
        draws, statistics = run(self, plan)
        draws["point"][0] += 1.0
        return draws, statistics

    monkeypatch.setattr(IndependenceOrNuts, "run", apart)
    assert _sampler(quiet_sample(vz.garch(returns), method="quick", **BRIEF)) == "NUTS"


@pytest.mark.parametrize(
    ("keywords", "wanted"),
    [
        ({}, "independence"),
        ({"method": "auto"}, "NUTS"),
        ({"fit_options": {"method": "auto"}}, "NUTS"),
        ({"fit_options": {"target_accept": 0.9}}, "NUTS"),
    ],
)
def test_it_is_the_default_of_fit_many(returns, keywords, wanted):
    quiet = {"executor": "serial", "progressbar": False, "random_seed": 1}
    fits = vz.fit_many({"y": returns}, vz.garch, **quiet | keywords)
    assert _sampler(fits["y", "garch"]) == wanted
    assert fits.warnings.empty


def test_fit_many_names_the_series_of_a_warning_and_the_cause_of_a_failure(returns):
    data = {"levels": 1000 + returns.cumsum(), "short": returns[:3]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = vz.fit_many(data, vz.garch, "ml", executor="serial", progressbar=False)
    assert any(str(x.message).startswith("levels, garch: y looks like prices") for x in caught)
    with pytest.raises(KeyError, match=r"failed.*short"):
        fits["short", "garch"]
    assert ("short", "garch") not in fits
    with pytest.raises(vz.InputError, match="fit_options must be a dict"):
        vz.fit_many(data, vz.garch, fit_options="quick")
