import numpy as np
import pytest

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.inference.samplers.base import UnsuitedError
from volzoo.inference.samplers.reweighting import Reweighting

QUIET = {"executor": "serial", "progressbar": False, "random_seed": 1}
CRASH = vz.datasets.sp500("2016-06", "2018-02-14")


def test_carried_draws_follow_a_crash_to_the_posterior_of_a_new_fit():
    carried = Reweighting(np.random.default_rng(0))
    for end in range(len(CRASH) - 15, len(CRASH) + 1):
        fit = carried.fit(specification_of(vz.gjr_garch(CRASH[:end])), 4000)
    new, old = (fit_of(quiet_sample(vz.gjr_garch(x))).draws for x in (CRASH, CRASH[:-15]))

    def distance(draws):
        # At least a quarter of the 1,500 points are effective, and about 1,000 draws of NUTS.
        errors = {k: x.std() * np.sqrt(1 / 375 + 1 / 1000) for k, x in new.items()}
        return max(abs(draws[k].mean() - x.mean()) / errors[k] for k, x in new.items())

    assert distance(fit.draws) < 4 < distance(old)


@pytest.mark.slow
@pytest.mark.parametrize(("window", "step"), [(None, 1), (300, 3)])
def test_a_carried_backtest_equals_full_refits(window, step):
    model, plan = vz.gjr_garch(CRASH), {"window": window, "refit_every": step, **QUIET}
    ours = vz.backtest(model, 10, method="independence", **plan).forecasts
    plan |= {"method": "nuts", "fit_options": {"target_accept": 0.99, "draws": 5000}}
    theirs = vz.backtest(model, 10, **plan).forecasts
    stale = vz.backtest(model, 10, **plan | {"refit_every": 10}).forecasts
    # The volatility's posterior sd is at most a fifth of itself, and each side has 200 draws.
    error = 0.2 * np.sqrt(2 / 200)
    gaps = [np.abs(np.log(x["variance"] / theirs["variance"]) / 2).max() for x in (ours, stale)]
    assert gaps[0] < 3 * error < gaps[1]


def test_uneven_weights_lead_to_a_full_fit(monkeypatch):
    def refuse(*_):
        raise UnsuitedError

    monkeypatch.setattr(Reweighting, "fit", refuse)
    result = vz.backtest(vz.garch(CRASH), 3, refit_every=1, method="independence", **QUIET)
    assert np.isfinite(result.forecasts["value_at_risk"]).all()


def test_many_fits_and_studies_take_the_method_by_name():
    fits = vz.fit_many({"y": CRASH}, {"garch": vz.garch}, "independence", **QUIET)
    assert fits["y", "garch"].posterior.attrs["sampler"] == "independence"
    params = {"mu": 0, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    assert not len(
        vz.simulation_study(vz.garch, params, 300, 2, method="independence", **QUIET).failures
    )
    with pytest.raises(vz.InputError, match="one of them"):
        vz.fit_many({"y": CRASH}, vz.garch, "independence", fit_options={"method": "hmc"})
