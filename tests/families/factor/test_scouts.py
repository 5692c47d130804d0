"""Several factors with stochastic variances have several modes."""

import warnings

import numpy as np
import pytest
import xarray as xr

import volzoo as vz
from tests.helpers import quiet_sample
from volzoo.core.specification import specification_of
from volzoo.families.factor.scouts import Scout, Scouts
from volzoo.inference.diagnostics.convergence import converged
from volzoo.inference.missed_modes import UNVISITED

Y = np.random.default_rng(0).normal(size=(60, 5))


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ([(0, 0), (0, -1), (0, -30)], None),
        ([(0, 0), (0, -1), (9, -30)], None),
        ([(0, 0), (0, -1), (9, -3)], "another mode, whose log density differs from theirs by -3"),
        ([(9, 20), (0, 0), (0, -1)], "by +20"),
        ([(0, 0), (9, -30), (9, -31)], "only one of them found it"),
    ],
)
def test_a_rival_mode_or_a_lone_find_is_noted(ends, expected):
    specification = specification_of(vz.factor_sv(Y, 2))
    size = specification.family.space.size
    scouts = Scouts(specification, [Scout({}, np.full(size, x), height) for x, height in ends], 6.0)
    draws = {"point": np.random.default_rng(0).normal(size=(2, 100, size))}
    note = scouts.checked((draws, xr.Dataset()))[1].attrs.get(UNVISITED)
    assert note is None if expected is None else expected in note


def test_such_a_note_is_a_warning_and_the_fit_has_not_converged(monkeypatch):
    monkeypatch.setattr(Scouts, "_doubt", lambda *_: "There is another mode.")
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = quiet_sample(vz.factor_sv(Y, 2), 20, chains=2, cores=1, log_likelihood=False)
    assert any("There is another mode. Try fewer factors" in str(x.message) for x in caught)
    assert not converged(idata, ["mu"])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seeds"), [("auto", 6), ("nuts", 2)])
def test_every_chain_is_in_the_main_mode_of_five_american_indices(reference, method, seeds):
    closes = reference("americas5.csv").set_index("date")[:"2001-02-14"]
    y = vz.log_returns(closes.dropna().reset_index(drop=True))
    model = vz.factor_sv((y - y.mean()) / y.std(), 2, mean="zero")
    for seed in range(seeds):
        options = {"random_seed": seed, "keep_paths": False, "compute_convergence_checks": False}
        idata = quiet_sample(model, 300, method, log_likelihood=False, **options)
        # In the lesser mode, which is 23 lower in log-likelihood, this loading is 0.5.
        loadings = idata.posterior["loadings"].sel(asset="ipc").isel(factor=0).mean("draw")
        np.testing.assert_allclose(loadings, 1.34, atol=0.1)
