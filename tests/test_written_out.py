"""Each model that is written out with scan has its factory's likelihood, and compiles."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import volzoo as vz
from models import gasparini2013, ishizawa2008, paixao2021, salazar2004, switching_monograph
from tests.helpers import at, short_sample
from tests.test_distributions import fixed_at
from volzoo.core.fit import fit_of
from volzoo.core.specification import specification_of
from volzoo.forecasting.out_of_sample import scored
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.native.interpreter import interpret
from volzoo.recursions.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::volzoo.ApproximationWarning")
Y = vz.datasets.sp500("2016", "2016").to_numpy()
PANEL = np.c_[Y, vz.datasets.nasdaq("2016", "2016"), np.roll(Y, 1)]
FIVE = np.c_[PANEL, np.roll(Y, 2), np.roll(Y, 3)]
CENTRE = {"theta1": [0.1, 0.5, 0.1], "theta2": [0.0, -0.3, 0.1], "threshold": 0.2}


def pair(module, name, *arguments):
    return getattr(module, f"{name}_scan"), getattr(module, name), arguments


FILTERED = {
    **{f"gjr {x}": pair(paixao2021, "gjr_garch", Y, x) for x in ("normal", "t", "ged")},
    **{f"dcc {x}": pair(paixao2021, "dcc_gjr_garch", PANEL, x) for x in ("normal", "t", "ged")},
    **{
        f"{equation} {dist}": pair(gasparini2013, "single_regime", Y, equation, dist)
        for equation, dist in zip(
            ["aparch", "aparch", "arch", "gjr_garch", "garch", "aparch"],
            gasparini2013.DISTRIBUTIONS,
            strict=True,
        )
    },
    **{x: pair(ishizawa2008, "simulated", Y, x) for x in ("arch", "garch", "egarch")},
    **{
        f"arma {p} {q}": pair(ishizawa2008, "arma_garch", Y, p, q)
        for p, q in ((2, 0), (1, 1), (2, 3))
    },
    "arma egarch": (
        lambda y: ishizawa2008.arma_garch_scan(y, 1, 1, "egarch"),
        lambda y: vz.egarch(y, ar=1, ma=7),
        (Y,),
    ),
    "lstar": pair(salazar2004, "lstar", Y, CENTRE),
    "factor": pair(salazar2004, "factor", FIVE, 2),
    "hamilton": pair(switching_monograph, "markov_switching", Y),
    "kim": pair(switching_monograph, "drifting_regression", Y, PANEL[:, 2], "switching"),
    "common shocks": pair(switching_monograph, "common_shocks", PANEL[:, 1:]),
    "arch disturbances": pair(switching_monograph, "drifting_regression", Y, PANEL[:, 1:], "arch"),
}


def at_random_points(model, count=3, reach=0.4):
    """Yield the model's variables, and its terms of the log posterior."""
    posterior, rng = ModelPosterior(model), np.random.default_rng(1)
    variables = model.replace_rvs_by_values(model.unobserved_RVs)
    names = [x.name for x in model.unobserved_RVs]
    outputs = dict(zip(names, variables, strict=True)) | {
        ("log", k): x for k, x in posterior.terms.items()
    }
    start = model.initial_point()
    for _ in range(count):
        point = {
            x: np.asarray(
                start[x.name] + rng.uniform(-reach, reach, start[x.name].shape)
                if x.dtype == "float64"
                else rng.integers(2, size=start[x.name].shape)
            )
            for x in model.value_vars
        }
        program = Program(outputs, point)
        yield (
            {k: program.value(k) for k in names},
            {k: program.value(("log", k)) for k in posterior.terms},
        )


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("case", FILTERED)
def test_the_likelihood_is_the_factorys_and_all_of_it_compiles(case):
    written_out, factory, arguments = FILTERED[case]
    ours, theirs = written_out(*arguments), factory(*arguments)
    names = specification_of(theirs).family.space.names
    for values, terms in at_random_points(ours):
        expected = vz.loglik(theirs, {k: (values | {"delay": 2})[k] for k in names})
        np.testing.assert_allclose(terms["y"], expected, rtol=1e-8, atol=1e-9)
    assert vz.explain(ours).compiled, vz.explain(ours)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("case", FILTERED)
@pytest.mark.filterwarnings("ignore:.*are explosive:volzoo.DataWarning")
def test_the_forecast_and_its_risk_are_the_factorys(case):
    written_out, factory, arguments = FILTERED[case]
    ours, theirs = written_out(*arguments), factory(*arguments)
    values, _ = next(at_random_points(ours))
    names = specification_of(theirs).family.space.names
    mine, zoo = fixed_at(2, **values), at(theirs, {k: (values | {"delay": 2})[k] for k in names}, 2)
    series = specification_of(theirs).series
    new = np.roll(series["y"], 40, axis=0)[:4]
    future = {"exog": arguments[1][:7]} if "exog" in ours.named_vars else None
    a, b = (
        vz.forecast(x, 3, new, paths=2000, future=future, random_seed=seed, **k)
        for seed, x, k in ((1, mine, {"model": ours}), (2, zoo, {}))
    )
    np.testing.assert_allclose(vz.volatility(mine, model=ours), vz.volatility(zoo), rtol=1e-3)
    a, b = (vz.value_at_risk(x, 0.95, cumulative=True) for x in (a, b))
    errors = np.hypot(a["mcse"].values, b["mcse"].values)
    assert (abs(a.values - b.values) < 4 * errors + 1e-7).all()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("case", FILTERED)
def test_each_keeps_the_contract(case):
    written_out, _, arguments = FILTERED[case]
    model = written_out(*arguments)
    values, _ = next(at_random_points(model))
    assert (vz.extending.check(model, values)["verdict"] == "passed").sum() >= 6


def factory_terms(model, values, names):
    """Return the log density of some of a factory's variables, given values for all."""
    point = {x: np.asarray(values[x.name], x.dtype) for x in model.free_RVs}
    graphs = [pm.logp(model[k], point.get(model[k], model["y_data"])) for k in names]
    known = point | {x: x.get_value() for x in model.data_vars}
    return [x.sum() for x in interpret(graphs, known)]


@pytest.mark.parametrize("equation", ["garch", "aparch"])
def test_switching_models_have_the_factorys_joint_density(equation):
    theirs = gasparini2013.switching(Y, equation)
    for values, terms in at_random_points(gasparini2013.switching_scan(Y, equation)):
        expected = factory_terms(theirs, values, ["y", "regime_path"])
        np.testing.assert_allclose(
            [terms["y"].sum(), terms["regime_path"].sum()], expected, rtol=1e-9
        )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("delay", [1, 2])
@pytest.mark.parametrize("name", ["sv_lstar", "fsv_lstar"])
def test_latent_models_have_the_factorys_joint_density(name, delay):
    y = Y if name == "sv_lstar" else FIVE
    theirs = getattr(salazar2004, name)(y)
    level = specification_of(theirs).statistics["anchor"]
    ours = getattr(salazar2004, f"{name}_scan")(y, delay=delay, level=level)
    for values, terms in at_random_points(ours):
        values["delay"] = np.full(np.shape(level), delay)
        expected = factory_terms(theirs, values, ["y", "log_variance"])
        np.testing.assert_allclose(
            [terms["y"].sum(), terms["log_variance"].sum()], expected, rtol=1e-9
        )
    assert vz.explain(ours).compiled, vz.explain(ours)


def test_an_installed_volzoo_offers_the_same_files():
    from volzoo.models import paixao2021 as installed

    assert installed.gjr_garch_scan.__code__.co_code == paixao2021.gjr_garch_scan.__code__.co_code
    assert vz.models.gasparini2013.switching_scan


@pytest.mark.slow
def test_pymcs_own_gibbs_and_metropolis_find_the_regimes():
    regimes = np.repeat([0, 1, 0], 40)
    y = stats.laplace.rvs(size=120, random_state=1) * np.where(regimes, 3.0, 0.3)
    model = gasparini2013.switching_scan(y)
    for keywords in ({"step": gasparini2013.gibbs_and_metropolis(model)}, {}):
        # The regimes are so far apart that each short chain must find them by itself.
        idata = short_sample(model, 300, tune=500, chains=2, cores=1, **keywords)
        found = idata.posterior["regime_path"].mean("draw").values > 0.5
        assert ((found == regimes).mean(axis=1) > 0.9).all()


def anchored(name, y):
    theirs = getattr(salazar2004, name)(y)
    level = specification_of(theirs).statistics["anchor"]
    return getattr(salazar2004, f"{name}_scan")(y, delay=1, level=level), theirs


LATENT = {
    "sv_lstar": lambda: anchored("sv_lstar", Y),
    "fsv_lstar": lambda: anchored("fsv_lstar", FIVE),
    "switching": lambda: (gasparini2013.switching_scan(Y), gasparini2013.switching(Y)),
}


def calm_values(model):
    """Return the variables at the initial point, where a latent path is not explosive."""
    values, _ = next(at_random_points(model, reach=0.0))
    return values | {"delay": np.ones(np.shape(values.get("threshold", 0)), int)}


@pytest.mark.slow
@pytest.mark.parametrize("case", LATENT)
def test_a_latent_model_has_its_factorys_likelihood_and_risk(case):
    ours, theirs = LATENT[case]()
    values, names = calm_values(ours), specification_of(theirs).family.space.names
    mine, zoo = fixed_at(1, **values), at(theirs, {k: values[k] for k in names})
    a, b = fit_of(mine, ours), fit_of(zoo)
    errors = [x.family.loglik_error(x.draws, x.specification.series) for x in (a, b)]
    assert abs(a.path("loglik").sum() - b.path("loglik").sum()) < 4 * np.hypot(*errors)
    new = np.roll(specification_of(theirs).series["y"], 40, axis=0)[:4]
    a, b = (
        vz.value_at_risk(
            vz.forecast(x, 3, new, paths=2000, random_seed=seed, **k), 0.95, cumulative=True
        )
        for seed, x, k in ((1, mine, {"model": ours}), (2, zoo, {}))
    )
    assert (
        abs(a.values - b.values) < 4 * np.hypot(a["mcse"].values, b["mcse"].values) + 1e-7
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", LATENT)
def test_a_latent_model_keeps_the_contract(case):
    model, _ = LATENT[case]()
    assert (vz.extending.check(model, calm_values(model))["verdict"] == "passed").sum() >= 6


@pytest.mark.slow
@pytest.mark.parametrize("case", LATENT)
def test_a_latent_model_scores_later_periods_as_its_factory_does(case):
    """At the same parameters, since the priors differ and these have no maximum likelihood."""
    ours, theirs = LATENT[case]()
    values, names = calm_values(ours), specification_of(theirs).family.space.names
    mine, zoo = fixed_at(8, **values), at(theirs, {k: values[k] for k in names}, 8)
    y = specification_of(theirs).series["y"]
    y, weights = np.concatenate([y, np.roll(y, 40, axis=0)[:10]]), np.ones(y[0].size)
    data = xr.Dataset({"y": (("time", "asset")[: y.ndim], y)}, {"time": range(len(y))})
    a, b = (scored(fit, data, {}, weights, [0.95]) for fit in (fit_of(mine, ours), fit_of(zoo)))
    np.testing.assert_allclose(a["log_score"], b["log_score"], atol=0.05)
    errors = np.hypot(a["value_at_risk_mcse"], b["value_at_risk_mcse"])
    assert (abs(a["value_at_risk"] - b["value_at_risk"]) < 4 * errors + 1e-7).all()
