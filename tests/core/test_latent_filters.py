"""What follows from a latent family's three methods at given parameters, against other ways."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import volzoo as vz
from tests.helpers import as_returns, at
from tests.latent_families import (
    InMeanSv,
    JumpSv,
    LeverageSv,
    MovingAverageSv,
    NoisyAr,
    Sv,
    ThreeStates,
)
from volzoo.extending import build_model

SV = {"mu": 0.05, "level": -0.4, "phi": 0.9, "sigma": 0.3}
JUMPS = SV | {"chance": 0.05, "jump_mean": -2.0, "jump_sd": 3.0}
LINEAR = {"mu": 0.3, "phi": 0.8, "sigma": 0.5, "noise": 0.7}


def kalman(y, rows, transition, shocks, first, mu, noise):
    """Return the predictive distribution of each y, and the filtered states' means and sds."""
    mean, covariance, predicted, filtered = np.zeros(len(first)), first, [], []
    for value, row in zip(y, rows, strict=True):
        forecast, variance = mu + row @ mean, row @ covariance @ row + noise**2
        if not np.isnan(value):
            gain = covariance @ row / variance
            mean = mean + gain * (value - forecast)
            covariance = covariance - variance * np.outer(gain, gain)
        predicted.append([forecast, np.sqrt(variance)])
        filtered.append([mean, np.sqrt(covariance.diagonal())])
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + shocks
    return stats.norm(*np.transpose(predicted)), np.array(filtered)


def scalar_kalman(y, params, first_sd=1.0):
    matrices = (np.array([[x]]) for x in (params["phi"], params["sigma"] ** 2, first_sd**2))
    return kalman(y, np.ones((len(y), 1)), *matrices, params["mu"], params["noise"])


def noisy_ar(params, periods=150):
    rng, x, y = np.random.default_rng(0), 0.0, []
    for _ in range(periods):
        x = params["phi"] * x + params["sigma"] * rng.standard_normal()
        y.append(params["mu"] + x + params["noise"] * rng.standard_normal())
    return np.array(y)


def dense_filter(y, density, params, sd=None):
    """Return the log-likelihood's terms of an SV model, on one fine and wide grid."""
    level, phi, sigma = (params[k] for k in ("level", "phi", "sigma"))
    grid, terms = np.linspace(-7, 7, 1401), []
    mass = stats.norm.pdf(grid, level, sigma / np.sqrt(1 - phi**2))
    moves = stats.norm.pdf(grid[:, None], level + phi * (grid - level), sd(grid) if sd else sigma)
    for value in y:
        mass = mass / mass.sum() * density(value, np.exp(grid))
        terms.append(np.log(mass.sum()))
        mass = moves @ mass
    return np.array(terms)


def normal_density(y, variance):
    return stats.norm.pdf(y, SV["mu"], np.sqrt(variance))


def jump_density(y, variance):
    return 0.95 * normal_density(y, variance) + 0.05 * normal_density(y + 2, variance + 9)


@pytest.mark.parametrize(
    ("change", "first_sd", "shift"),
    [
        pytest.param({}, 1.0, 0, id="plain"),
        pytest.param({"noise": 0.02}, 1.0, 0, id="sharp observations"),
        pytest.param({"sigma": 0.003, "phi": 1.0}, 1.0, 0, id="narrow transition"),
        pytest.param({"mu": 1e6, "phi": 1.0}, 1.0, 0, id="far from zero"),
        pytest.param({}, 30.0, 0, id="wide start"),
        pytest.param({}, 1.0, 25, id="outlier"),
        pytest.param({"sigma": 0.02, "phi": 1.0}, 1.0, 3, id="break"),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:`variance` and `expected_variance` take", "ignore:No grid resolves the state"
)
def test_grids_equal_the_kalman_filter(change, first_sd, shift):
    params = LINEAR | change
    y = noisy_ar(params)
    y[100 : 101 if shift > 10 else None] += shift
    y[[7, 8, 60]] = np.nan
    model, seen = build_model(NoisyAr(first_sd=first_sd), y), ~np.isnan(y)
    exact, filtered = scalar_kalman(np.append(y, np.nan), params, first_sd)
    padded, terms, fit = np.append(y, 0), vz.loglik(model, params), at(model, params)
    assert terms.attrs["mc_error"] == 0
    np.testing.assert_allclose(terms[seen], exact.logpdf(padded)[:-1][seen], atol=1e-4)
    assert np.abs(terms[~seen]).max() < 1e-12
    np.testing.assert_allclose(vz.volatility(fit), exact.std()[:-1], rtol=1e-4)
    np.testing.assert_allclose(
        vz.residuals(fit), (y - exact.mean()[:-1]) / exact.std()[:-1], atol=1e-3
    )
    np.testing.assert_allclose(
        vz.residuals(fit, "pit")[seen], exact.cdf(padded)[:-1][seen], atol=1e-4
    )
    states = vz.states(fit, "filtered")
    np.testing.assert_allclose(states, filtered[:-1, 0, 0], atol=1e-4)
    np.testing.assert_allclose(states["sd"], filtered[:-1, 1, 0], rtol=1e-3)
    risk = vz.value_at_risk(as_returns(vz.forecast(fit, paths=10)), 0.99).item()
    assert -risk == pytest.approx(exact.ppf(0.01)[-1], abs=1e-3 * exact.std()[-1])


@pytest.mark.parametrize(("noise", "outlier"), [(1e-4, 0), (0.7, 200)])
def test_what_no_grid_resolves_comes_with_warnings_and_an_error(noise, outlier):
    params = LINEAR | {"noise": noise}
    y = noisy_ar(params, 30)
    y[20] += outlier
    with (
        pytest.warns(vz.ApproximationWarning, match="No grid"),
        pytest.warns(vz.ApproximationWarning, match="collapsed"),
    ):
        terms = vz.loglik(build_model(NoisyAr(), y), params)
    assert terms.attrs["mc_error"] > 0
    if outlier:
        exact = scalar_kalman(y, params)[0].logpdf(y)
        np.testing.assert_allclose(terms[:20], exact[:20], atol=1e-4)


def test_a_nearly_flat_start_has_its_likelihood_and_warns_of_its_rough_quantiles():
    y = noisy_ar(LINEAR, 30)
    model, exact = build_model(NoisyAr(first_sd=1000.0), y), scalar_kalman(y, LINEAR, 1000.0)[0]
    np.testing.assert_allclose(vz.loglik(model, LINEAR), exact.logpdf(y), atol=1e-4)
    with pytest.warns(vz.ApproximationWarning, match="small steps"):
        transforms = vz.residuals(at(model, LINEAR), "pit")
    np.testing.assert_allclose(transforms[1:], exact.cdf(y)[1:], atol=1e-4)


def test_a_later_outlier_changes_nothing_before_it():
    y = noisy_ar(LINEAR | {"noise": 0.1}, 40)
    fits = [at(build_model(NoisyAr(), np.append(y, x)), LINEAR) for x in (0.0, 25.0)]
    np.testing.assert_array_equal(*(vz.residuals(x, "pit")[:-1] for x in fits))


@pytest.mark.filterwarnings("ignore:`variance` and `expected_variance` take")
def test_particles_equal_the_kalman_filter_with_a_lag_and_a_regressor():
    y, x = noisy_ar(LINEAR, 61), np.cos(np.arange(61.0))
    model = build_model(ThreeStates(), y[:-1], exog=x[:-1])
    rows = np.column_stack([np.ones(61), np.zeros(61), x])
    moves = np.array([[0.8, -0.3, 0], [1, 0, 0], [0, 0, 1]])
    exact, filtered = kalman(y, rows, moves, np.diag([0.25, 0, 0.01]), np.diag([1, 0, 1]), 0.3, 0.7)
    terms, fit = vz.loglik(model, LINEAR), at(model, LINEAR)
    assert 0 < terms.attrs["mc_error"] < 0.1
    assert abs(terms.sum() - exact.logpdf(y)[:-1].sum()) < 4 * terms.attrs["mc_error"]
    # 16,384 particles are worth at least 2,500 here, and no state's sd is above one.
    states = vz.states(fit, "filtered").sel(state=["x", "slope"])
    np.testing.assert_allclose(states, filtered[:-1, 0, ::2], atol=4 / 50)
    paths = vz.forecast(fit, future={"exog": x[-1:]}, paths=10_000, random_seed=1)
    z = (paths["y"].values.ravel() - exact.mean()[-1]) / exact.std()[-1]
    assert stats.kstest(z, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("family", "keywords", "extra"),
    [
        (Sv(), {}, {}),
        (
            LeverageSv(innovations=vz.innovations.StudentT()),
            {"leverage": True, "dist": "t"},
            {"rho": -0.7, "nu": 6},
        ),
    ],
)
def test_plain_sv_equals_the_factorys(returns, family, keywords, extra):
    models, params = (build_model(family, returns), vz.sv(returns, **keywords)), SV | extra
    np.testing.assert_allclose(*(vz.loglik(x, params) for x in models), atol=1e-4)
    fits = [at(x, params) for x in models]
    np.testing.assert_allclose(*map(vz.volatility, fits), rtol=1e-4)
    risks = [vz.value_at_risk(vz.forecast(x, 5, random_seed=1), cumulative=True) for x in fits]
    errors = np.hypot(*(x["mcse"] for x in risks))
    assert (abs(risks[0] - risks[1].values) < 4 * errors + 1e-3).all()


def test_jumps_equal_a_plain_filter_and_a_plain_simulation(returns):
    y = returns.to_numpy()[:120]
    model = build_model(JumpSv(), y)
    np.testing.assert_allclose(
        vz.loglik(model, JUMPS), dense_filter(y, jump_density, SV), atol=1e-6
    )
    # So far ahead the state is stationary. A normal last step would miss the jumps' tail.
    rng, count = np.random.default_rng(0), 1_000_000
    sd = np.exp(rng.normal(-0.4, 0.3 / np.sqrt(0.19), count) / 2)
    draws = rng.normal(0.05, sd) + (rng.random(count) < 0.05) * rng.normal(-2, 3, count)
    paths = vz.forecast(at(model, JUMPS), 60, paths=1000, random_seed=1)
    risk = vz.value_at_risk(paths.sel(horizon=[60]), 0.99)
    assert abs(risk + np.quantile(draws, 0.01)) < 4 * risk["mcse"] < 0.5


def test_a_moving_average_is_filtered_exactly_and_forecast_from_its_last_error(returns):
    y, errors = returns.to_numpy()[:120], [0.0]
    for value in y:
        errors.append(value - 0.05 - 0.4 * errors[-1])
    model, params = build_model(MovingAverageSv(), y), SV | {"psi": 0.4}
    terms, exact = (
        vz.loglik(model, params),
        dense_filter(np.add(errors[1:], 0.05), normal_density, SV),
    )
    assert terms.attrs["mc_error"] == 0
    np.testing.assert_allclose(terms, exact, atol=1e-6)
    np.testing.assert_allclose(
        vz.forecast(at(model, params), paths=5)["mean"], 0.05 + 0.4 * errors[-1]
    )


@dataclass(frozen=True, kw_only=True)
class Restless(Sv):
    """The transition's sd runs from a tenth of sigma to four times it."""

    def transition(self, values, state, row):
        sd = values["sigma"] * (0.1 + 4 * pt.sigmoid(2 * state["log_variance"] - 2))
        return {"log_variance": pm.Normal.dist(self.expected(values, state), sd)}


def test_a_transition_whose_sd_follows_the_state(returns):
    y = returns.to_numpy()[:120]
    exact = dense_filter(y, normal_density, SV, sd=lambda x: 0.03 + 1.2 / (1 + np.exp(2 - 2 * x)))
    np.testing.assert_allclose(vz.loglik(build_model(Restless(), y), SV), exact, atol=1e-3)


@dataclass(frozen=True, kw_only=True)
class Counts(Sv):
    @property
    def data_rules(self):
        return replace(super().data_rules, quantity="level")

    def observation(self, values, state, row):
        return pm.Poisson.dist(pt.exp(values["mu"] + state["log_variance"]))


def test_any_distribution_has_a_likelihood_and_refuses_what_needs_the_innovations():
    y = np.random.default_rng(0).poisson(2.0, 60).astype(float)
    model = build_model(Counts(), y)
    exact = dense_filter(y, lambda y, rate: stats.poisson.pmf(y, rate * np.exp(0.05)), SV)
    np.testing.assert_allclose(vz.loglik(model, SV), exact, atol=1e-6)
    for function in (vz.volatility, vz.forecast, lambda x: vz.residuals(x, "pit")):
        with pytest.raises(vz.InputError, match="no mixture of its innovations"):
            function(at(model, SV))


def test_a_shape_that_is_not_the_parameter_itself_is_not_forecast(returns):
    @dataclass(frozen=True, kw_only=True)
    class Doubled(Sv):
        def observation(self, values, state, row):
            return self.innovations.dist(0, pt.exp(state["log_variance"]), nu=2 * values["nu"])

    model = build_model(Doubled(innovations=vz.innovations.StudentT()), returns)
    with pytest.raises(vz.InputError, match="no mixture of its innovations"):
        vz.forecast(at(model, SV | {"nu": 3.0}))


def test_a_state_at_which_y_has_no_distribution_gets_a_warning(returns):
    @dataclass(frozen=True, kw_only=True)
    class Unlogged(Sv):
        def observation(self, values, state, row):
            return pm.Normal.dist(0, pt.sqrt(state["log_variance"]))

    model, params = build_model(Unlogged(), returns.to_numpy()[:120]), SV | {"phi": 0.5}
    assert np.isfinite(vz.volatility(at(model, params | {"level": 2.5}))).all()
    with pytest.warns(vz.ApproximationWarning) as caught:
        vz.loglik(model, params | {"level": 0.7})
    assert any("no distribution" in str(x.message) for x in caught)


@pytest.mark.quick_cases(2)
@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [JumpSv(), LeverageSv(), Sv(), InMeanSv(), MovingAverageSv(), NoisyAr(), ThreeStates()],
)
def test_the_contract_holds(returns, family):
    regressors = {"exog": np.cos(np.arange(len(returns)))} if "exog" in family.columns() else {}
    verdicts = vz.extending.check(build_model(family, returns, **regressors))["verdict"]
    assert set(verdicts.drop("closed forms, paths")) == {"passed"}


def shared_distribution(*_):
    return dict.fromkeys("ab", pm.Normal.dist(0, 1))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"observation": lambda s, v, x, row: pm.Normal.dist(row["y"], 1)}, "own y"),
        ({"observation": lambda s, v, x, row: x["x"]}, "distribution of one number"),
        ({"observation": lambda s, v, x, row: x["x"] + pm.Normal.dist()}, "computed from another"),
        ({"observation": lambda s, v, x, row: pm.Normal.dist(pm.Normal.dist())}, "from another"),
        ({"transition": lambda s, v, x, row: pm.Normal.dist()}, "must return a dict"),
        ({"transition": lambda s, v, x, row: {"x": pm.StudentT.dist(4)}}, "plain normal"),
        ({"transition": lambda s, v, x, row: {"x": x["x"] + pm.Normal.dist()}}, "plain normal"),
        ({"transition": lambda s, v, x, row: {"x": pm.Normal.dist([0, 0])}}, "single number"),
        ({"transition": lambda s, v, x, row: {"x": x["x"]}}, "differ in the entry 'x'"),
        ({"initial_state": lambda s, v: {"x": 0.0}}, "nothing is latent"),
        ({"initial_state": shared_distribution}, "same distribution"),
        (
            {
                "initial_state": lambda s, v: {"x": pm.Normal.dist(), "mu": 0.0},
                "transition": lambda s, v, x, row: {"x": pm.Normal.dist(), "mu": 0.0},
            },
            "name 'mu'",
        ),
    ],
)
def test_what_the_filters_would_get_wrong_is_refused(returns, methods, message):
    with pytest.raises(vz.InputError, match=message):
        build_model(type("Faulty", (NoisyAr,), methods)(), returns)


def test_a_transition_that_reads_y_takes_no_missing_values(returns):
    with pytest.raises(vz.InputError, match="missing"):
        build_model(LeverageSv(), returns.where(np.arange(len(returns)) != 5))
