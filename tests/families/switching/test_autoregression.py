"""Switching autoregressions and time-varying transitions, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import volzoo as vz
from tests.helpers import assert_compiled_equals_scan, at

pytestmark = pytest.mark.filterwarnings("ignore:.*too few for")

RNG = np.random.default_rng(0)
Y = vz.datasets.sp500("2017-06", "2018").reset_index(drop=True)[-160:].reset_index(drop=True)
X, Z = (pd.DataFrame(RNG.normal(size=(len(Y), 2)), columns=["a", "b"]) for _ in range(2))


def chain(regimes, varying):
    """Return our parameters of a chain, and statsmodels'."""
    rng = np.random.default_rng(regimes)
    odds = rng.normal(size=(regimes, regimes - 1, 3)) * [0.5, varying, varying] - [1.5, 0, 0]
    whole = np.array([np.insert(x, i, 0.0, axis=0) for i, x in enumerate(odds)])
    if varying:
        ours = {
            "transition_intercept": odds[..., 0].squeeze(),
            "transition_coef": odds[..., 1:].squeeze(),
        }
        return ours, (whole[:, :-1] - whole[:, -1:]).transpose(1, 2, 0).ravel()
    matrix = np.exp(whole[..., 0]) / np.exp(whole[..., 0]).sum(axis=1, keepdims=True)
    return {"transition": matrix}, matrix[:, :-1].T.ravel()


def assert_same_filter(model, params, peer, values):
    theirs, fit = peer.smooth(np.hstack(values)), at(model, params)
    np.testing.assert_allclose(vz.loglik(model, params), theirs.llf_obs, rtol=1e-9)
    for kind in ("filtered", "smoothed"):
        expected = getattr(theirs, f"{kind}_marginal_probabilities")
        np.testing.assert_allclose(vz.regime_probabilities(fit, kind), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("regimes", "order", "varying"), [(2, 1, False), (2, 3, True), (3, 2, True)]
)
def test_hamiltons_form_equals_statsmodels(regimes, order, varying):
    (ours, theirs), slopes = chain(regimes, varying), RNG.uniform(-0.3, 0.3, (regimes, order))
    mu, sigma, coef = (
        np.linspace(-1, 0.5, regimes),
        np.linspace(2, 0.7, regimes),
        RNG.normal(size=(regimes, 2)) / 5,
    )
    flags = dict.fromkeys(("switching_variance", "switching_ar"), True)
    model = vz.switching_ar(
        Y,
        order,
        regimes,
        exog=X,
        switching_coef=True,
        transition_exog=Z if varying else None,
        **flags,
    )
    peer = sm.tsa.MarkovAutoregression(
        Y.values,
        regimes,
        order,
        exog=X.values,
        exog_tvtp=sm.add_constant(Z.values) if varying else None,
        switching_exog=True,
        **flags,
    )
    params = ours | {
        "mu": mu,
        "sigma": sigma,
        "coef": coef,
        "ar": slopes if order > 1 else slopes[:, 0],
    }
    if order > 1:
        # With lags beyond the first, statsmodels gives a period the variance of an earlier regime.
        params["sigma"] = sigma = np.full(regimes, 1.2)
    assert_same_filter(
        model, params, peer, [theirs, mu, coef.T.ravel(), sigma**2, slopes.T.ravel()]
    )


def test_a_switching_variance_with_two_lags_equals_the_sum_over_all_paths():
    y, mu, sigma, ar = Y[:9].to_numpy(), np.array([-1, 0.5]), np.array([2, 0.7]), [0.3, -0.2]
    moves, paths = np.array([[0.9, 0.1], [0.3, 0.7]]), np.indices([2] * 9).reshape(9, -1)
    chances = np.array([0.75, 0.25])[paths[0]] * moves[paths[:-1], paths[1:]].prod(axis=0)
    gaps = y[:, None] - mu[paths]
    densities = stats.norm.pdf(gaps[2:], ar[0] * gaps[1:-1] + ar[1] * gaps[:-2], sigma[paths[2:]])
    with pytest.warns(vz.DataWarning, match="too few"):
        model = vz.switching_ar(y, 2, switching_variance=True)
    terms = vz.loglik(model, {"mu": mu, "sigma": sigma, "ar": ar, "transition": moves})
    assert terms.sum() == pytest.approx(np.log(chances @ densities.prod(axis=0)))


@pytest.mark.parametrize("order", [0, 2])
def test_the_intercept_form_equals_statsmodels_regression(order):
    (ours, theirs), slopes = chain(2, True), [0.2, -0.1][:order]
    params = (
        ours
        | {"mu": [-1, 0.3], "coef": [0.1, -0.2], "sigma": 1.1}
        | ({"ar": slopes} if order else {})
    )
    design = np.column_stack([X, *(Y.shift(i + 1) for i in range(order))])[order:]
    peer = sm.tsa.MarkovRegression(
        Y.values[order:],
        2,
        exog=design,
        exog_tvtp=sm.add_constant(Z.values)[order:],
        switching_exog=False,
    )
    model = vz.switching_ar(Y, order, form="intercept", exog=X, transition_exog=Z)
    assert_same_filter(model, params, peer, [theirs, -1, 0.3, 0.1, -0.2, slopes, 1.1**2])


def test_a_switching_variance_with_varying_transitions_equals_statsmodels():
    ours, theirs = chain(3, True)
    peer = sm.tsa.MarkovRegression(
        Y.values,
        3,
        exog_tvtp=sm.add_constant(Z.values),
        switching_trend=False,
        switching_variance=True,
    )
    params = ours | {"mu": 0.05, "sigma": [0.5, 1, 2]}
    assert_same_filter(
        vz.switching_variance(Y, 3, transition_exog=Z), params, peer, [theirs, 0.05, 0.25, 1, 4]
    )
    without_news = ours | {"mu": 0.05, "omega": [0.25, 1, 4], "alpha": 0.0, "beta": 0.0}
    model = vz.ms_garch(Y, 3, transition_exog=Z)
    np.testing.assert_allclose(
        vz.loglik(model, without_news), peer.loglikeobs(np.r_[theirs, 0.05, 0.25, 1, 4])
    )


def test_filardos_value_and_maximum(reference):
    table = reference("filardo.csv", dated=True)
    model = vz.switching_ar(table["dlip"][1:], 4, transition_exog=table["dmdlleading"].shift())
    # Regimes ascend here, so Filardo's regime 0 is our 1.
    params = {
        "mu": [-0.865888, 0.517298],
        "ar": [0.189474, 0.079344, 0.110944, 0.122251],
        "sigma": 0.484355**0.5,
        "transition_intercept": [-1.649394, -4.359417],
        "transition_coef": [[0.994567], [-1.770212]],
    }
    assert vz.loglik(model, params).sum() == pytest.approx(-586.5718, abs=1e-3)
    fit = vz.fit_ml(model)
    assert fit.loglik == pytest.approx(-586.5718, abs=1e-3)
    np.testing.assert_allclose(
        vz.regime_probabilities(fit)[:, 1], table["smoothed_0"].dropna(), atol=1e-3
    )


def test_msgarchs_value_and_maximum_from_the_unconditional_start(reference):
    model = vz.ms_garch(
        reference("smi.csv", dated=True), mean="zero", initial_variance="unconditional"
    )
    params = {
        "omega": [0.021631876185, 0.020659831566],
        "alpha": [0.087024443479, 0.005396009353],
        "beta": [0.881493722371, 0.994040728662],
        "transition": [[x, 1 - x] for x in (0.978348086740, 0.998703301894)],
    }
    terms = vz.loglik(model, params)
    assert terms[1:].sum() == pytest.approx(-3389.296243, abs=1e-3)
    assert vz.fit_ml(model).loglik >= terms.sum()


def test_sw_garch_starts_each_regime_at_its_own_long_run_variance():
    params = {
        "mu": 0.0,
        "omega": [0.1, 0.6],
        "alpha": 0.1,
        "beta": 0.7,
        "transition": [[0.9, 0.1], [0.3, 0.7]],
    }
    terms = vz.loglik(vz.sw_garch(Y, initial_variance="unconditional"), params)
    first, (y1, y2) = np.array([0.5, 3.0]), Y[:2]
    joint = np.array([0.75, 0.25]) * stats.norm.pdf(y1, 0, first**0.5)
    second = np.add(params["omega"], 0.1 * y1**2 + 0.7 * first[:, None])
    both = (joint[:, None] * params["transition"] * stats.norm.pdf(y2, 0, second**0.5)).sum()
    np.testing.assert_allclose(terms[:2].cumsum(), np.log([joint.sum(), both]))


def test_paths_of_regimes_and_forecasts_follow_the_varying_chain():
    params = chain(2, True)[0] | {"mu": [-1, 0.5], "ar": [0.2, 0.1], "sigma": 0.8}
    fit = at(vz.switching_ar(Y[:-5], 2, transition_exog=Z), params, 4000)
    smoothed = vz.regime_probabilities(fit)[:, 1]
    assert (
        abs(vz.regime_paths(fit, random_seed=1).mean(["chain", "draw"]) - smoothed).max()
        < 4.5 * 0.5 / 4000**0.5
    )
    assert (vz.most_likely_regimes(fit) == smoothed.round())[abs(smoothed - 0.5) > 0.45].all()
    paths = vz.forecast(fit, 5, future={"transition_exog": Z}, random_seed=1)
    exact = paths["regime_probability"][:, 1]
    assert (
        abs(paths["regime"].mean(["chain", "draw"]) - exact).max()
        < 4 * 0.5 / 4000**0.5
        < np.ptp(exact.values)
    )
    with pytest.raises(vz.InputError, match="transition_exog"):
        vz.forecast(fit, 5)


@pytest.mark.slow
def test_compiled_equals_scan():
    assert_compiled_equals_scan(lambda: vz.switching_ar(Y[:90], 2, exog=X, transition_exog=Z))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vz.switching_ar(Y, 9), 'form="intercept"'),
        (lambda: vz.switching_ar(Y, mean="zero"), "use switching_variance"),
        (lambda: vz.switching_ar(Y, switching_coef=True), "needs exog"),
        (lambda: vz.switching_variance(Y, transition_exog=sm.add_constant(Z)), "the constant"),
        (lambda: vz.sw_garch(Y, transition_exog=Z), "transition_exog"),
    ],
)
def test_what_does_not_apply_is_refused(build, message):
    with pytest.raises(vz.InputError, match=message):
        build()
