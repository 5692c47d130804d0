"""The default priors that were learned from real returns, and the wide ones beside them."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import volzoo as vz
from scripts import learn_priors
from tests.helpers import quiet_sample
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.native.compiler import compile_function
from volzoo.parameters import learned
from volzoo.parameters.prior_draws import kept_mass

YEAR = vz.datasets.sp500("2016", "2016")
TABLE = learned.table(learned.NEWEST)
GJR = {"mu": 0.02, "omega": 0.03, "alpha": 0.04, "gamma": 0.1, "beta": 0.88, "nu": 6.0}


def log_prior(model, values):
    specification = specification_of(model)
    space = specification.family.space
    inputs = [*space.values.values(), *space.statistics.values()]
    function = compile_function(inputs, [space.log_prior(space.values)])
    return function(*space.ordered(values), *specification.statistics.values())[0]


def frozen(key, form):
    location, scale = TABLE[key]
    return stats.fisk(1 / scale, 0, location) if form == "positive" else stats.t(4, location, scale)


def test_gjrs_prior_is_of_its_persistence_and_its_long_run_variance():
    s, gap = YEAR.std(ddof=0), 1 - 0.04 - 0.05 - 0.88
    unit = s**2 * (gap + 0.002)
    expected = [
        stats.norm.logpdf(0.02, YEAR.mean(), s),
        frozen("gjr.alpha", "real").logpdf(0.04),
        frozen("gjr.gamma", "real").logpdf(0.1),
        frozen("gjr.gap", "positive").logpdf(gap),
        frozen("gjr.level", "positive").logpdf(0.03 / unit) - np.log(unit),
        frozen("t.nu", "positive").logpdf(6 - 2),
    ]
    assert log_prior(vz.gjr_garch(YEAR, dist="t"), GJR) == pytest.approx(sum(expected))


@pytest.mark.parametrize("priors", ["wide", {"default": "wide"}])
def test_the_wide_priors_know_only_the_scale(priors):
    s = YEAR.std(ddof=0)
    expected = [
        stats.norm.logpdf([0.02, 0.1], [YEAR.mean(), 0], [s, 1]).sum(),
        stats.halfnorm.logpdf([0.03, 0.04, 0.88], 0, [s**2, 1, 1]).sum(),
        stats.gamma.logpdf(6, 2, scale=10),
    ]
    model = vz.gjr_garch(YEAR, dist="t", priors=priors)
    assert log_prior(model, GJR) == pytest.approx(sum(expected))


def test_a_users_prior_replaces_one_of_either_set():
    own = {"nu": pm.Uniform.dist(2, 12)}
    for default, replaced in (
        ({}, frozen("t.nu", "positive").logpdf(4)),
        ({"default": "wide"}, stats.gamma.logpdf(6, 2, scale=10)),
    ):
        models = (vz.gjr_garch(YEAR, dist="t", priors=default | x) for x in (own, {}))
        assert np.subtract(*(log_prior(x, GJR) for x in models)) == pytest.approx(
            -np.log(10) - replaced
        )


@pytest.mark.parametrize("priors", ["narrow", {"default": "narrow"}, {"default": pm.Normal.dist()}])
def test_other_words_are_refused(priors):
    with pytest.raises(vz.InputError, match="wide"):
        vz.garch(YEAR, priors=priors)


def test_a_persistence_that_is_held_at_one_leaves_omega_its_wide_prior():
    model = vz.garch(YEAR, mean="zero", priors={"alpha": 0.06, "beta": 0.94})
    expected = stats.halfnorm.logpdf(0.03, 0, YEAR.var(ddof=0))
    assert log_prior(model, {"omega": 0.03}) == pytest.approx(expected)


def test_an_estimate_outside_its_prior_gets_a_warning():
    with pytest.warns(vz.DataWarning, match="'beta' lies outside its prior's range"):
        vz.fit_ml(vz.garch(YEAR, priors={"beta": pm.Uniform.dist(0.95, 1)}))


def test_the_mass_in_the_region_and_the_draws_are_those_of_quadrature():
    alpha, gap = frozen("garch.alpha", "positive"), frozen("garch.gap", "positive")
    mass = integrate.quad(lambda a: alpha.pdf(a) * gap.cdf(1 - a), 0, 1)[0]
    specification = specification_of(model := vz.garch(YEAR))
    found, error = kept_mass(
        specification.family.space, specification.statistics, np.random.default_rng(0)
    )
    assert abs(found - np.log(mass)) < 4 * error
    draws = pm.sample_prior_predictive(
        400, model, var_names=["omega", "alpha", "beta"], random_seed=1
    ).prior
    reversion = 1.002 - draws["alpha"] - draws["beta"]
    level = (draws["omega"] / reversion / YEAR.var(ddof=0)).values.ravel()
    assert stats.kstest(level, frozen("garch.level", "positive").cdf).pvalue > 1e-3


def test_every_prior_that_a_model_asks_for_was_learned_and_is_used():
    asked = set()
    panel = pd.concat([YEAR, vz.datasets.nasdaq("2016", "2016")], axis=1)
    for source in learn_priors.SOURCES.values():
        space = specification_of(
            source.factory(panel if source.several_series else YEAR)
        ).family.space
        asked |= {p.learned.key for p in space.free if p.learned}
    assert asked == set(TABLE)


def test_an_editions_numbers_never_change():
    # Saved fits name their edition. Learn new numbers under a new name.
    digest = hashlib.sha256(json.dumps(learned.table("1"), sort_keys=True).encode()).hexdigest()
    assert digest[:16] == "d10e65f331ed9015"


def test_the_scripts_fit_finds_a_known_distribution():
    x, weights = (np.arange(2000) + 0.5) / 2000, np.ones(2000)
    found = learn_priors._fitted("positive", stats.fisk.ppf(x, 1 / 0.5, 0, 0.02), weights)
    np.testing.assert_allclose(found, [0.02, 0.5], rtol=0.01)
    found = learn_priors._fitted("real", stats.t.ppf(x, 4, -0.1, 0.03), weights)
    np.testing.assert_allclose(found, [-0.1, 0.03], rtol=0.01)


@pytest.mark.filterwarnings("ignore:The default priors of:volzoo.DataWarning")
def test_a_fit_from_before_the_learned_priors_keeps_its_evidence():
    fit = vz.load(Path(__file__).parents[1] / "io" / "evidence" / "gjr_t_0.2.0.nc")
    # As the release that saved it found.
    estimate, error = -173.526, 0.012
    found = vz.marginal_likelihood(fit)
    assert abs(found["estimate"] - estimate) < 4 * np.hypot(found["mcse"], error)


def test_a_saved_fit_keeps_its_learned_priors(tmp_path):
    for priors in (None, "wide"):
        model = vz.garch(YEAR, priors=priors)
        vz.save(vz.fit_ml(model), tmp_path / "fit.nc")
        loaded = fit_of(vz.load(tmp_path / "fit.nc")).specification
        assert loaded.family == specification_of(model).family


def test_a_year_of_returns_leaves_the_usual_persistence():
    means = [
        quiet_sample(vz.gjr_garch(y, dist="t"), 500, "independence", random_seed=1)
        .posterior["beta"]
        .mean()
        for y in (vz.datasets.wti("2013", "2013"), vz.datasets.nasdaq("2014", "2014"))
    ]
    assert min(means) > 0.75


def unlike_daily_returns(kind):
    daily, rng = vz.datasets.sp500(), np.random.default_rng(1)
    if kind == "white noise":
        return rng.standard_normal(2000)
    if kind in ("W", "ME"):
        return daily.resample(kind).sum()
    params = {"omega": 0.5, "alpha": 0.5, "beta": 0.0}
    if kind == "five minutes":
        # The hours at each end of a trading day are the busiest.
        params, hours = {"omega": 0.001, "alpha": 0.03, "beta": 0.969}, np.linspace(-1, 1, 78)
        y = vz.simulate(vz.garch, params, 78 * 40, mean="zero", random_seed=rng)["y"].values
        return y * np.tile(0.05 + 0.08 * hours**2, 40)
    return vz.simulate(vz.garch, params, 2000, mean="zero", random_seed=rng)["y"].values


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white noise", "ARCH", "W", "ME", "five minutes"])
@pytest.mark.parametrize("factory", [vz.garch, vz.gjr_garch], ids=lambda x: x.__name__)
def test_data_that_are_unlike_daily_returns_are_predicted_as_well_as_under_wide_priors(
    factory, kind
):
    y = unlike_daily_returns(kind)
    fits = {
        str(x): quiet_sample(factory(y, dist="t", priors=x), random_seed=1) for x in (None, "wide")
    }
    table = vz.compare(fits)
    assert table.loc["None", "looic_diff"] < 2 * table["looic_diff_se"].max() + 1
    if kind == "ARCH":
        assert fits["None"].posterior["alpha"].mean() == pytest.approx(0.5, abs=0.12)
        assert fits["None"].posterior["beta"].mean() < 0.1
