"""Settings that no run could honour are refused before any work."""

from types import SimpleNamespace

import psutil
import pymc as pm
import pytest

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.base.errors import KeywordError
from volzoo.inference import driver

BRIEF = {"chains": 1, "tune": 20, "compute_convergence_checks": False}


@pytest.fixture
def build(returns, panel):
    def own(discrete=False):
        with pm.Model() as model:
            shift = pm.Bernoulli("shift", 0.5) if discrete else 0
            pm.Normal("y", pm.Normal("mu") + shift, 1, observed=returns.to_numpy()[:50])
        return model

    return {
        "garch": lambda: vz.garch(returns),
        "sv": lambda: vz.sv(returns),
        "lstar": lambda: vz.lstar(returns, 1, 1),
        "sw_garch": lambda: vz.sw_garch(returns),
        "dcc": lambda: vz.dcc(panel),
        "own": own,
        "discrete": lambda: own(discrete=True),
    }


@pytest.fixture
def no_sampling(monkeypatch):
    """Leave 4 GB free, and fail as soon as a sampler starts."""

    def started(*arguments, **keywords):
        pytest.fail("Sampling started.")

    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=4e9))
    monkeypatch.setattr(driver, "attempt", started)
    started.__wrapped__ = pm.sample
    monkeypatch.setattr(pm, "sample", started)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("garch", "auto"),
        ("garch", "independence"),
        ("garch", "hmc"),
        ("sv", "auto"),
        ("own", "auto"),
    ],
)
def test_a_billion_tuning_steps_are_refused(build, no_sampling, name, method):
    with pytest.raises(vz.InputError, match=r"tune=1000000000 .* Leave tune out"):
        vz.sample(build[name](), method=method, tune=10**9)


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("garch", {"tune": 10**7}),
        ("garch", {"tune": 10**7, "method": "independence"}),
        ("garch", {"tune": 10**6, "method": "tempering"}),
        ("garch", {"tune": 10**8, "method": "metropolis"}),
        ("garch", {"draws": 5 * 10**6, "log_likelihood": False}),
        ("garch", {"draws": 1, "chains": 10**7, "method": "hmc", "log_likelihood": False}),
        ("sv", {"tune": 10**5, "method": "nuts"}),
        ("sv", {"tune": 10**8}),
        ("sw_garch", {"tune": 10**6}),
        ("dcc", {"tune": 10**8, "method": "two_step"}),
        ("own", {"tune": 10**7}),
        ("discrete", {"tune": 10**7}),
        ("discrete", {"draws": 10**9}),
    ],
)
def test_a_run_that_would_not_fit_in_memory_is_refused(build, no_sampling, name, keywords):
    with pytest.raises(vz.InputError, match=r"Sampling with tune=.* GB of memory.* Lower one"):
        vz.sample(build[name](), **keywords)


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize(
    ("name", "keywords", "owner"),
    [
        ("dcc", {"margin_draws": 10}, 'method="two_step"'),
        ("garch", {"margin_draws": 10}, "two-step .* which this model lacks"),
        ("garch", {"leapfrog_steps": 5}, 'method="hmc"'),
        ("garch", {"mass": "identity", "method": "independence"}, 'method="hmc"'),
        ("garch", {"nuts": {}, "method": "hmc"}, 'method="nuts"'),
        ("garch", {"max_treedepth": 12}, 'nuts={"max_treedepth": 12}'),
        ("own", {"tunes": 5}, "Leave it out"),
        ("discrete", {"leapfrog_steps": 5}, 'method="hmc"'),
        ("sv", {"folder": "fits"}, "two-step"),
        ("lstar", {"executor": "serial"}, "two-step"),
        ("sw_garch", {"mass": "identity"}, "HMC sampler"),
    ],
)
def test_a_keyword_of_another_method_is_refused(build, no_sampling, name, keywords, owner):
    with pytest.raises(KeywordError, match=f"'{next(iter(keywords))}' does not apply.*{owner}"):
        vz.sample(build[name](), **keywords)


@pytest.mark.slow
def test_the_keywords_of_pymcs_step_methods_still_work(build):
    shallow = quiet_sample(build["own"](), 20, nuts_sampler="pymc", max_treedepth=1, **BRIEF)
    assert shallow.sample_stats["tree_depth"].max() == 1
    still = {"binary_gibbs_metropolis": {"transit_p": 0.0}}
    assert quiet_sample(build["discrete"](), 20, **still, **BRIEF).posterior["shift"].std() == 0
