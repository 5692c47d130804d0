"""Two steps give the margins their dependence, the target its error, and the coefficients no bias."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volzoo as vz
from tests.families.correlation import plain
from tests.families.correlation.test_two_step import QUICK, simulated
from tests.helpers import quiet_sample, short_sample
from volzoo.base.labels import by_asset
from volzoo.core.fit import NARROW
from volzoo.families.correlation import bias, coupling, single_assets, target, two_step
from volzoo.families.correlation.coupling import TransportMap

RATES = vz.datasets.euro_rates("2009", "2011")


def two_steps(model, **more):
    return quiet_sample(model, method="two_step", log_likelihood=False, cores=1, **more)


def map_errors(made):
    """A triangular map that rises in each coordinate is unique, so it is the one that made these."""
    rng = np.random.default_rng(0)
    transport, z = TransportMap(made(rng.normal(size=(20_000, 2)))), rng.normal(size=(2000, 2))
    return abs(transport(z) - made(z)).mean(axis=0) / made(z).std(axis=0)


def test_the_transport_map_is_exact_for_a_normal_copula():
    errors = map_errors(lambda z: np.column_stack([np.exp(z[:, 0]), np.tanh(z @ [0.8, 0.6])]))
    assert (errors < 4 / np.sqrt(20_000)).all()


def test_quadratic_terms_bring_the_transport_map_nearer_to_a_bend(monkeypatch):
    def banana(z):
        return np.column_stack([z[:, 0], z[:, 0] ** 2 / 3 + z[:, 0] + z[:, 1] / 2])

    quadratic = map_errors(banana)[1]
    monkeypatch.setattr(coupling, "_DRAWS_PER_TERM", np.inf)
    assert quadratic < map_errors(banana)[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hedge_of_twins_has_the_risk_of_what_sets_them_apart(sign):
    y = vz.datasets.sp500("2015", "2017")
    apart = 0.05 * np.random.default_rng(0).normal(size=len(y))
    volatility = vz.volatility(fit := vz.fit_ml(vz.garch(y))).values
    twins = pd.DataFrame({"a": y, "b": sign * (y + volatility * apart)})
    with pytest.warns(vz.ApproximationWarning, match="nearly one asset"):
        paths = vz.forecast(two_steps(vz.ccc(twins, "garch")))
    truth = stats.norm.ppf(0.99) * 0.05 * vz.forecast(fit)["variance"].mean().item() ** 0.5
    assert vz.value_at_risk(paths, weights=[1, -sign]).item() == pytest.approx(truth, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "y", [RATES, vz.datasets.euro_rates()[-1000:]], ids=["three years", "last"]
)
def test_a_pegged_currency_hedges_nearly_as_in_the_joint_fit(y):
    """Independent draws of the margins triple this risk. What is left comes of fitting each alone."""
    model = vz.ccc(y[["USD", "HKD"]], "garch")
    with pytest.warns(vz.ApproximationWarning, match="'USD', 'HKD' are nearly one asset"):
        cut = two_steps(model)
    ours, joint = (
        vz.value_at_risk(vz.forecast(x), weights=[1, -1]).item()
        for x in (cut, short_sample(model, 1000))
    )
    assert joint < ours < 1.25 * joint


def test_the_means_of_two_assets_are_as_dependent_as_their_returns():
    truth, y = simulated(2, 1500, dcc_alpha=0.0, dcc_beta=0.0)
    draws = two_steps(vz.ccc(y, priors={"alpha": 0.0, "gamma": 0.0, "beta": 0.0})).posterior
    mu, rho = draws["mu"].values.reshape(-1, 2), y.corr().iloc[0, 1]
    assert np.corrcoef(mu.T)[0, 1] == pytest.approx(rho, abs=4 / np.sqrt(len(mu)))
    # Fisher's standard error, which 100 targets measure to 7%.
    assert draws["correlation"][..., 0, 1].std() == pytest.approx(
        (1 - truth["correlation"][0, 1] ** 2) / np.sqrt(len(y)), rel=0.3
    )


def test_the_inflation_of_the_targets_error_is_that_of_simulated_panels():
    truth = plain.design(2) | {"dcc_alpha": 0.04, "dcc_beta": 0.93, "correlation": np.eye(2)}
    truth |= {"alpha": 0.0, "gamma": 0.0, "beta": 0.0}
    y = vz.simulate(vz.dcc, truth, 200_000, random_seed=1)["y"].values.reshape(400, 500, 2)
    spread = np.std([np.corrcoef(x.T)[0, 1] for x in y]) * np.sqrt(500)
    assert target.error_inflation(0.04, 0.97, 500) == pytest.approx(spread, rel=0.15)
    assert target.error_inflation(0.0, 0.0, 500) == 1


@pytest.mark.slow
def test_the_coefficients_of_many_assets_have_no_bias_from_their_target(monkeypatch):
    truth, y = simulated(50, 1000, dcc_alpha=0.02, dcc_beta=0.95)
    margins = {k: x for k, x in truth.items() if k != "correlation" and not k.startswith("dcc_")}

    def error():
        draws = two_steps(vz.dcc(y, priors=margins), margin_draws=4).posterior["dcc_beta"]
        return float((draws.mean() - 0.95) / draws.std())

    assert abs(error()) < 3
    monkeypatch.setattr(bias, "panels_needed", lambda *_: 0)
    assert error() < -3


def test_intervals_that_are_too_narrow_warn_when_they_are_shown():
    y = simulated(3, 300)[1]
    whole = short_sample(vz.ccc(y), 100, method="two_step", **QUICK)
    with warnings.catch_warnings(action="error", category=vz.ApproximationWarning):
        vz.summary(whole)
    late = y.mask(np.outer(np.arange(300) < 150, [0, 1, 0]) > 0)
    idata = short_sample(vz.ccc(late), 100, method="two_step", margin_draws=4, **QUICK)
    for show in (vz.summary, vz.correlations):
        with pytest.warns(vz.ApproximationWarning, match="share only 50% of the days"):
            show(idata)
    del whole["posterior"].attrs[NARROW]
    with pytest.warns(vz.ApproximationWarning, match="earlier release"):
        vz.summary(whole)


def test_two_assets_that_share_no_day_warn():
    y = simulated(3, 400)[1]
    y.iloc[:200, 0] = y.iloc[200:, 2] = np.nan
    with pytest.warns(vz.DataWarning, match="'s0', 's2' share no day"):
        vz.dcc(y, gaps="unseen")


@pytest.mark.filterwarnings("ignore:The result keeps")
def test_a_folder_keeps_the_margins_when_an_asset_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(two_step, "_MOST_NUMBERS", 2 * 9 * 20)
    y, settings = simulated(3, 300)[1], {"method": "two_step", "folder": tmp_path} | QUICK
    short_sample(vz.ccc(y), 100, **settings)
    monkeypatch.setattr(single_assets, "fit_one", None)
    assert short_sample(vz.ccc(y.iloc[:, 1:]), 100, **settings).posterior.sizes["draw"] == 45


def test_a_misspelt_weight_is_named_with_its_likely_match():
    weights = {"USDD" if name == "USD" else name: 1.0 for name in RATES}
    with pytest.raises(vz.InputError, match=r"names 'USDD', .*Did you mean 'USD' for 'USDD'"):
        by_asset("weights", weights, RATES.columns)
