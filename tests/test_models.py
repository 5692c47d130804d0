"""The theses' own sampler settings, which the reproduction programs replace by faster ones."""

import numpy as np
import pytest

import volzoo as vz
from models import gasparini2013, paixao2021, salazar2004, switching_monograph
from tests.helpers import quiet_sample
from tests.zoo import simulated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factory", "data", "settings"),
    [
        (gasparini2013.switching, "sw_garch", gasparini2013.GIBBS),
        (paixao2021.dcc_gjr_garch, "dcc", paixao2021.EIGHT_INDICES_HMC),
        (salazar2004.sv_lstar, "sv_lstar", salazar2004.STATE_BY_STATE),
    ],
)
def test_published_settings_move_the_chain(factory, data, settings):
    short = settings | {"draws": 100, "tune": 200, "chains": 1}
    idata = quiet_sample(factory(simulated(data, 200)), **short)
    assert (vz.summary(idata)["sd"] > 0).all()


@pytest.mark.slow
def test_a_drifting_regression_finds_a_steady_coefficient():
    x, noise = np.random.default_rng(1).standard_normal((2, 300))
    fit = vz.fit_ml(switching_monograph.drifting_regression(2 * x + noise, x, "arch"))
    assert vz.states(fit).isel(time=150).values[-1] == pytest.approx(2, abs=0.3)
