"""No answer depends on the data's unit, or on an earlier call."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest

import volzoo as vz
from tests.helpers import at, quiet_sample
from tests.zoo import simulated, truth_on
from volzoo.core.fit import fit_of
from volzoo.equations import PowerVariance, lags
from volzoo.recursions import loop, scan_selected

SERIAL = {"method": "ml", "executor": "serial", "progressbar": False}


def test_aparchs_evalue_and_criteria_are_the_same_in_any_unit():
    y = vz.datasets.wti("2012", "2016")
    idata, results = quiet_sample(vz.aparch(y)), []
    for unit in (1, 0.01, 100):
        draws = idata.posterior.dataset
        converted = at(vz.aparch(unit * y), {k: x[0, 0].item() for k, x in draws.items()})
        converted["posterior"] = draws.assign(
            mu=unit * draws.mu, omega=draws.omega * unit**draws.delta
        )
        criteria = vz.criteria(converted) - 2 * len(y) * np.log(unit)
        results.append([*(vz.evalue(converted, {"delta": x}).item() for x in (1.5, 2)), *criteria])
    assert 0.01 < results[0][0] < 0.99
    np.testing.assert_allclose(results[1:], [results[0]] * 2, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["gjr_garch", "sv", "switching_variance"])
@pytest.mark.parametrize("built_on_scan", [False, True])
def test_a_model_keeps_its_form_whatever_is_selected_later(name, built_on_scan, monkeypatch):
    y, forms = simulated(name, 30), []
    with vz.plain_scan(built_on_scan):
        fit = fit_of(truth_on(name, y))

    def spy(op, inputs):
        forms.append(scan_selected())
        raise InterruptedError

    monkeypatch.setattr(loop, "_compiled", spy)
    monkeypatch.setattr(loop.Recursion, "as_scan", lambda op, *inputs: spy(op, inputs))
    # A family that no earlier test has met has nothing compiled yet.
    family = replace(fit.family, _revision=f"{name} {built_on_scan}")
    draws, series = fit.draws | {"log_variance": np.zeros((1, 30))}, fit.specification.series
    calls = [
        lambda: family.simulate(draws, series, np.random.default_rng(0), like_data=False),
        lambda: family.deletion_effects(draws, series),
    ]
    for call in calls:
        with vz.plain_scan(not built_on_scan), pytest.raises(InterruptedError):
            call()
    assert forms == [built_on_scan] * 2


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("name", "warns"),
    [("sv", False), ("gjr_garch", False), ("state_space", True), ("sw_garch", True)],
)
def test_influence_is_called_approximate_where_it_is(name, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vz.ApproximationWarning)
        idata = truth_on(name, simulated(name, 100))
        if name == "sv":
            path = ("chain", "draw", "time"), np.zeros((1, 1, 100))
            idata["posterior"] = idata.posterior.to_dataset().assign(log_variance=path)
        vz.influence(idata)
    assert any(x.category is vz.ApproximationWarning for x in caught) == warns


@pytest.mark.parametrize("volatility", ["constant", "arch", "switching"])
def test_only_kalmans_filter_is_exact(volatility, returns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        result = vz.fit_ml(vz.state_space(returns[:100], volatility=volatility), starts=1)
    assert result.approximate == (volatility != "constant")


SHARE = [0.0]


@dataclass(frozen=True)
class Downside(PowerVariance):
    def weights(self, values):
        return [(alpha, SHARE[0] * alpha) for alpha in lags(values["alpha"], self.p)]


def test_an_edited_equation_is_fitted_again(returns, tmp_path, monkeypatch):
    def run():
        models = {"own": lambda y: vz.custom_garch(y, Downside())}
        return vz.fit_many({"y": returns}, models, folder=tmp_path, **SERIAL)["y", "own"]

    before = run()
    assert run().loglik == before.loglik
    assert len(list(tmp_path.glob("*.nc"))) == 1
    monkeypatch.setitem(globals(), "SHARE", [1.0])
    assert run().loglik == pytest.approx(vz.fit_ml(vz.garch(returns)).loglik)
    assert abs(run().loglik - before.loglik) > 10


def test_a_fit_saved_before_an_edit_says_so(returns, tmp_path, monkeypatch):
    vz.save(vz.fit_ml(vz.custom_garch(returns, Downside(p=2))), tmp_path / "fit.nc")
    monkeypatch.setitem(globals(), "SHARE", [0.5])
    with pytest.warns(vz.DataWarning, match="'Downside' builds other equations"):
        vz.load(tmp_path / "fit.nc")
