"""Each model that is written out with scan has its factory's maximum and its backtest."""

import numpy as np
import pytest

import volzoo as vz
from tests.test_written_out import CENTRE, FILTERED
from volzoo.core.specification import specification_of

# The state-space factories say that their filters are approximate, as the written-out ones are.
pytestmark = pytest.mark.filterwarnings("ignore::volzoo.ApproximationWarning")
QUIET = {"executor": "serial", "progressbar": False, "random_seed": 1}
SP500, NASDAQ = (x("2009", "2016").to_numpy() for x in (vz.datasets.sp500, vz.datasets.nasdaq))


def arma_series():
    params = {"mu": 0.1, "ar": 0.7, "ma": [0.4, 0, 0, 0, 0, 0, 0.2]}
    params |= {"omega": 0.1, "alpha": 0.2, "beta": 0.7}
    return (vz.simulate(vz.garch, params, 800, ar=1, ma=7, random_seed=1)["y"].values,)


def lstar_series():
    params = CENTRE | {"theta2": [0.5, -0.9, 0.1], "gamma": 3.0, "sigma": 0.5}
    return (vz.simulate(vz.lstar, params, 1500, order=2, delay=2, random_seed=1)["y"].values,)


# One year of returns gives these several tops, or its highest where the two regions differ.
BETTER_SERIES = {
    **dict.fromkeys(["egarch", "aparch normal", "aparch skew_normal"], lambda: (SP500,)),
    **dict.fromkeys(["arma 2 0", "arma 1 1", "arma 2 3", "arma egarch"], arma_series),
    "lstar": lstar_series,
    "kim": lambda: (NASDAQ[:750], SP500[:750]),
}


def models_of(case):
    written_out, factory, arguments = FILTERED[case]
    series = BETTER_SERIES.get(case, tuple)()
    arguments = (*series, *arguments[len(series) :])
    return written_out(*arguments), factory(*arguments)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("case", FILTERED)
@pytest.mark.filterwarnings("ignore:The data never clearly visit:volzoo.DataWarning")
def test_the_maximum_is_the_factorys(case):
    ours, theirs = map(vz.fit_ml, models_of(case))
    assert ours.converged
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    # The factory of the LSTAR counts the delay, which it chooses.
    if case != "lstar":
        assert ours.bic == pytest.approx(theirs.bic, abs=1e-5)
    for kind in ("hessian", "sandwich"):
        errors = ours.std_errors(kind)
        for name, expected in theirs.std_errors(kind).items():
            # One has no effect, as its disturbance is zero, and the other is an integer.
            if name not in ("state_alpha", "delay"):
                np.testing.assert_allclose(errors[name], expected, rtol=1e-3, atol=1e-9)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("case", FILTERED)
def test_the_backtest_is_the_factorys(case):
    models = dict(zip(("ours", "theirs"), models_of(case), strict=True))
    # Both must reach the highest top, which some of these have beside lesser ones.
    result = vz.backtest(models, 10, method="ml", fit_options={"starts": 20}, **QUIET)
    forecasts = result.forecasts
    assert result.failures.empty
    np.testing.assert_allclose(*forecasts["log_score"], atol=1e-4)
    for name in ("value_at_risk", "expected_shortfall"):
        ours, theirs = forecasts[name]
        assert (abs(ours - theirs) < 4 * np.hypot(*forecasts[f"{name}_mcse"]) + 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["egarch", "arma 2 0", "arma 1 1", "arma 2 3", "arma egarch", "lstar", "kim"]
)
def test_among_several_tops_it_is_at_one_of_the_factorys_likelihood(case):
    written_out, factory, arguments = FILTERED[case]
    ours, model = vz.fit_ml(written_out(*arguments)), factory(*arguments)
    known = {k: x.values for k, x in ours.params.items()} | {"delay": 2}
    values = {k: np.array(known[k]) for k in specification_of(model).family.space.names}
    if "ma" in values:
        # A top may have a root on the unit circle, which the factory's region leaves out.
        values["ma"] *= (1 - 1e-10) ** np.arange(1, 8)
    assert ours.converged
    assert vz.loglik(model, values).sum() == pytest.approx(ours.loglik, abs=1e-5)
    for name in values.keys() & {"mu", "ar", "omega", "gamma", "theta1", "threshold", "sigma"}:
        for factor in (0.999, 1.001):
            assert vz.loglik(model, values | {name: factor * values[name]}).sum() < ours.loglik


@pytest.mark.slow
@pytest.mark.parametrize("case", ["aparch normal", "aparch skew_normal"])
def test_a_maximum_at_a_cusp_is_not_called_converged(case):
    # On this year δ is below one, so the likelihood has cusps, which only the factory knows of.
    written_out, _, arguments = FILTERED[case]
    with pytest.warns(vz.ConvergenceWarning, match="did not converge"):
        assert not vz.fit_ml(written_out(*arguments)).converged
