"""`MarkovSwitching(components=...)` against every path of regimes, SciPy's densities and the factory."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import volzoo as vz
from tests.families.switching.enumeration import Enumeration
from tests.helpers import assert_near, at, finite_differences, quiet_sample
from tests.test_distributions import assert_same_risk, draw, fixed_at, logp
from volzoo.inference.model_posterior import ModelPosterior

Switching = vz.distributions.MarkovSwitching
MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
THREE = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.25, 0.25, 0.5]])
DATED = vz.datasets.sp500("2016", "2016")
RETURNS = DATED.to_numpy()
PAIR = np.column_stack([RETURNS, vz.datasets.nasdaq("2016", "2016")])
COUNTS = np.random.default_rng(0).poisson(np.exp(1.5 * np.abs(RETURNS).clip(max=2)))
SHARES = special.softmax(np.column_stack([PAIR, 0 * RETURNS]) / 2, axis=1)
COVARIANCE, A = np.array([[1.0, 0.7], [0.7, 1.2]]), 0.4
KINDS = ("predicted", "filtered", "smoothed")


class Case(NamedTuple):
    """Both functions take the last period's values and a parameter. The first value is only a lag."""

    y: np.ndarray
    components: Callable
    in_scipy: Callable
    transition: np.ndarray = MOVES


class ZeroInflated(NamedTuple):
    share: float
    rate: float

    def logpmf(self, y):
        return np.log((1 - self.share) * (y == 0) + self.share * stats.poisson.pmf(y, self.rate))


def laplace_logp(y, b):
    return -abs(y) / b - pt.log(2 * b)


CASES = {
    "two kinds, with a lag": Case(
        RETURNS,
        lambda last, a: [pm.Normal.dist(a * last, 0.5), pm.Laplace.dist(-a, 1)],
        lambda last, a: [stats.norm(a * last, 0.5), stats.laplace(-a, 1)],
    ),
    "counts along an axis": Case(
        COUNTS,
        lambda last, a: pm.Poisson.dist(np.array([1.0, 3, 8]) + a * last[:, None]),
        lambda last, a: [stats.poisson(x + a * last) for x in (1, 3, 8)],
        THREE,
    ),
    "vectors": Case(
        PAIR,
        lambda last, a: [
            pm.MvNormal.dist(a * last, a * COVARIANCE),
            pm.MvStudentT.dist(5, mu=np.zeros(2), scale=COVARIANCE),
        ],
        lambda last, a: [
            stats.multivariate_normal(a * last, a * COVARIANCE),
            stats.multivariate_t(np.zeros(2), COVARIANCE, 5),
        ],
    ),
    "vectors along an axis": Case(
        PAIR,
        lambda last, a: pm.MvNormal.dist(np.zeros(2), pt.stack([a * COVARIANCE, 2 * COVARIANCE])),
        lambda last, a: [stats.multivariate_normal(cov=x * COVARIANCE) for x in (a, 2)],
    ),
    "one nu": Case(
        RETURNS,
        lambda last, a: pm.StudentT.dist(4 + a, mu=a * last[:, None], sigma=[0.4, 1.2]),
        lambda last, a: [stats.t(4 + a, a * last, x) for x in (0.4, 1.2)],
    ),
    "a nu each": Case(
        RETURNS,
        lambda last, a: [
            pm.StudentT.dist(4 + a, sigma=0.4),
            vz.distributions.StudentT.dist(a, 1.2, nu=9),
        ],
        lambda last, a: [stats.t(4 + a, 0, 0.4), stats.t(9, a, 1.2 * (7 / 9) ** 0.5)],
    ),
    "two supports": Case(
        RETURNS,
        lambda last, a: [pm.Normal.dist(0, 1), pm.Gamma.dist(2, 1 / a)],
        lambda last, a: [stats.norm(), stats.gamma(2, scale=a)],
    ),
    "two kinds of counts": Case(
        COUNTS,
        lambda last, a: [pm.Poisson.dist(1 + a), pm.NegativeBinomial.dist(n=3, p=a)],
        lambda last, a: [stats.poisson(1 + a), stats.nbinom(3, a)],
    ),
    "a logp": Case(
        RETURNS,
        lambda last, a: [pm.CustomDist.dist(a, logp=laplace_logp), pm.Normal.dist(0, 1.5)],
        lambda last, a: [stats.laplace(0, a), stats.norm(0, 1.5)],
    ),
    "a logp along an axis": Case(
        RETURNS,
        lambda last, a: pm.CustomDist.dist(pt.stack([a, 1.0]), logp=laplace_logp),
        lambda last, a: [stats.laplace(0, a), stats.laplace(0, 1)],
    ),
    "a dist": Case(
        RETURNS,
        lambda last, a: [
            pm.CustomDist.dist(a, dist=lambda a, size: a * pm.Logistic.dist(size=size)),
            pm.Normal.dist(0, 1.5),
        ],
        lambda last, a: [stats.logistic(0, a), stats.norm(0, 1.5)],
    ),
    "no parameter": Case(
        COUNTS,
        lambda last, a: [pm.DiracDelta.dist(0), pm.Poisson.dist(3 + a)],
        lambda last, a: [stats.randint(0, 1), stats.poisson(3 + a)],
    ),
    "inflated zeros": Case(
        COUNTS,
        lambda last, a: pm.ZeroInflatedPoisson.dist(a, np.array([1.0, 4]) + a * last[:, None]),
        lambda last, a: [ZeroInflated(a, x + a * last) for x in (1, 4)],
    ),
    "shares": Case(
        SHARES,
        lambda last, a: [pm.Dirichlet.dist(20 + a * last), pm.Dirichlet.dist(np.full(3, 4.0))],
        lambda last, a: [stats.dirichlet(20 + a * last), stats.dirichlet(np.full(3, 4.0))],
    ),
}


def model_of(case, periods=None):
    y = case.y[:periods]
    with pm.Model() as model:
        components = case.components(y[:-1], pm.Uniform("a", 0.1, 0.9))
        Switching("y", components=components, transition=case.transition, observed=y[1:])
    return model


@vz.factory
def built(y, name):
    return model_of(CASES[name]._replace(y=np.asarray(y)))


def refittable(name):
    """PyMC fixes the length inside a zero-inflated distribution, so its graph cannot be cut."""
    return built(CASES[name].y, name) if name == "inflated zeros" else model_of(CASES[name])


def log_densities(case, y, a=A):
    """Return SciPy's, by period and regime."""
    name = "logpmf" if y.dtype.kind == "i" else "logpdf"
    pairs = pairwise(y)
    return np.array(
        [[getattr(x, name)(now) for x in case.in_scipy(last, a)] for last, now in pairs]
    )


def forward(logs, matrices):
    """Return the log-likelihood's terms and the last filtered probabilities, by a plain loop."""
    matrices = np.broadcast_to(matrices, (len(logs), *np.shape(matrices)[-2:]))
    filtered, terms = np.linalg.matrix_power(matrices[0], 5000)[0], []
    for row, matrix in zip(logs, matrices, strict=True):
        joint = filtered @ matrix * np.exp(row)
        filtered, terms = joint / joint.sum(), [*terms, np.log(joint.sum())]
    return np.array(terms), filtered


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("name", CASES)
def test_the_density_and_the_regimes_are_those_of_every_path(name):
    case, periods = CASES[name], 9
    logs = log_densities(case, y := case.y[: periods + 1])
    exact = Enumeration(case.transition, periods, lambda path: logs[np.arange(periods), path])
    variable = Switching.dist(
        components=case.components(y[:-1], pt.constant(A, dtype="float64")),
        transition=case.transition,
        steps=periods,
    )
    np.testing.assert_allclose(logp(variable, y[1:]), exact.loglik, rtol=1e-7)
    given = {"idata": fixed_at(a=A), "model": model_of(case, periods + 1)}
    for kind in KINDS:
        found = vz.regime_probabilities(kind=kind, **given)
        np.testing.assert_allclose(found, exact.probabilities(kind), atol=1e-7)
    assert vz.most_likely_regimes(**given).values.tolist() == list(
        exact.paths[exact.posterior.argmax()]
    )
    paths = vz.regime_paths(fixed_at(4000, a=A), model=given["model"], random_seed=1)
    changes, theirs = (np.diff(x, axis=1) != 0 for x in (paths.values[0], exact.paths))
    chances = (exact.posterior @ theirs).clip(0, 1)
    assert (
        abs(changes.mean(axis=0) - chances)
        <= 4 * np.sqrt(chances * (1 - chances) / 4000) + 1 / 4000
    ).all()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_compiles_with_its_gradient(name):
    model, case = refittable(name), CASES[name]
    assert vz.explain(model).compiled, vz.explain(model)
    assert "can be forecast and backtested" in str(vz.explain(model))

    def expected(x):
        share = special.expit(x[0])
        logs = log_densities(case, case.y, 0.1 + 0.8 * share)
        return forward(logs, case.transition)[0].sum() + np.log(share * (1 - share))

    value, gradient = ModelPosterior(model).gradient(point := np.array([0.3]))
    np.testing.assert_allclose(value, expected(point), rtol=1e-7)
    np.testing.assert_allclose(gradient, finite_differences(expected, point, 1e-5), rtol=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", [k for k, x in CASES.items() if x.y is RETURNS])
def test_risk_and_residuals_after_new_data_are_those_of_the_predicted_mixture(name):
    case, fitted = CASES[name], 200
    given = {"idata": fixed_at(a=A), "model": model_of(case, fitted)}

    def below(x, t):
        weights = forward(log_densities(case, RETURNS[:t]), MOVES)[1] @ MOVES
        return weights @ [each.cdf(x) for each in case.in_scipy(RETURNS[t - 1], A)]

    pit = vz.residuals(kind="pit", **given)[-1]
    # A density that is put on a grid has about four digits.
    np.testing.assert_allclose(pit, below(RETURNS[fitted - 1], fitted - 1), atol=1e-3)
    paths = vz.forecast(new_data=RETURNS[fitted : fitted + 5], paths=1000, random_seed=1, **given)
    risk = vz.value_at_risk(paths, 0.95)
    expected = -optimize.brentq(lambda x: below(x, fitted + 5) - 0.05, -9, 9)
    assert abs(risk.item() - expected) < 4 * risk["mcse"].item() + 1e-7
    assert (risk["mcse"].item() == 0) == (name == "one nu")


@pytest.mark.slow
@pytest.mark.parametrize("name", [k for k in CASES if k not in ("a dist", "a logp along an axis")])
def test_each_keeps_the_contract(name):
    verdicts = vz.extending.check(refittable(name), {"a": A})["verdict"]
    assert (verdicts == "passed").sum() >= 4


def test_a_forecast_of_counts_keeps_the_chains_memory():
    rates = np.array([1.0, 6.0])
    with pm.Model() as model:
        components = pm.Poisson.dist(pm.HalfNormal("rate", 5, shape=2))
        Switching("y", components=components, transition=MOVES, observed=COUNTS)
    paths = vz.forecast(fixed_at(rate=rates), 3, paths=20_000, model=model, random_seed=1)
    first = forward(stats.poisson.logpmf(COUNTS[:, None], rates), MOVES)[1] @ MOVES
    y, probabilities = paths["y"].values[0], paths["predicted_probability"].values[0]
    pairs = [
        (y[:, 0] * y[:, 2], first * rates @ MOVES @ MOVES @ rates),
        (y[:, 1] == 0, first @ MOVES @ np.exp(-rates)),
        (probabilities[:, 2, 1], (first @ MOVES @ MOVES)[1]),
    ]
    for values, expected in pairs:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.filterwarnings("ignore:`variance` and `expected_variance` take")
def test_a_latent_path_goes_on_from_the_regime_that_its_last_value_shows():
    means = np.array([-2.0, 2.0])
    with pm.Model() as model:
        components = pm.Normal.dist(means, 0.2)
        path = Switching("path", components=components, transition=MOVES, steps=len(RETURNS))
        pm.Normal("y", path, observed=RETURNS)
    idata = fixed_at(path=np.full(len(RETURNS), 2.0))
    y = vz.forecast(idata, 2, paths=4000, model=model, random_seed=1)["y"].values[0]
    expected = [MOVES[1] @ means, MOVES[1] @ MOVES @ means]
    assert (abs(y.mean(axis=0) - expected) < 4 * stats.sem(y)).all()


def normal_regimes(y, transition=None):
    with pm.Model() as model:
        mu = pm.Normal("mu")
        sigma = pm.HalfNormal(
            "sigma", 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[0.5, 1.5]
        )
        if transition is None:
            transition = pm.Dirichlet("transition", 1 + 4 * np.eye(2))
        components = [pm.Normal.dist(mu, sigma[k]) for k in range(2)]
        Switching("y", components=components, transition=transition, observed=y, dims="time")
    return model


def test_normal_components_give_the_factorys_answers():
    params = {"mu": 0.05, "sigma": np.array([0.5, 1.3]), "transition": MOVES}
    ours = {"idata": fixed_at(**params), "model": normal_regimes(DATED)}
    theirs = {"idata": at(vz.switching_variance(DATED), params)}
    for answer in (vz.volatility, vz.residuals, vz.regime_probabilities, vz.most_likely_regimes):
        assert answer(**ours).indexes["time"].equals(DATED.index)
        np.testing.assert_allclose(answer(**ours), answer(**theirs), rtol=1e-8)
    for name, values in vz.properties(**ours).items():
        np.testing.assert_allclose(values, vz.properties(**theirs)[name])
    assert "expected_duration" in vz.properties(**ours)
    paths = [
        vz.forecast(horizon=4, new_data=[0.3, -2.0], paths=2000, random_seed=seed, **x)
        for seed, x in enumerate((ours, theirs))
    ]
    assert_same_risk(*(vz.value_at_risk(x, cumulative=True) for x in paths))


def test_regressors_move_the_emissions_and_the_transitions():
    x, coming = np.roll(RETURNS, 7), np.array([2.0, -1.0])

    def matrices(x, library):
        stay = 1 / (1 + library.exp(-x[:, None] - np.array([2.0, 1.0])))
        return stay[:, :, None] * (2 * np.eye(2) - 1) + 1 - np.eye(2)

    with pm.Model() as model:
        a, data = pm.Normal("a"), pm.Data("x", x)
        components = [pm.Normal.dist(a * data, 0.5), pm.Normal.dist(-a * data, 1.5)]
        Switching("y", components=components, transition=matrices(data, pt), observed=RETURNS)
    logs = stats.norm.logpdf(RETURNS[:, None], np.outer(x, [A, -A]), [0.5, 1.5])
    given, moves = {"idata": fixed_at(a=A), "model": model}, matrices(x, np)
    # The slope of the log-likelihood in a regime's log density is its smoothed probability.
    nudge = np.zeros_like(logs)
    nudge[100, 1] = 1e-5
    slope = (forward(logs + nudge, moves)[0] - forward(logs - nudge, moves)[0]).sum() / 2e-5
    np.testing.assert_allclose(vz.regime_probabilities(**given)[100, 1], slope, rtol=1e-6)
    paths = vz.forecast(horizon=2, future={"x": coming}, paths=4000, random_seed=1, **given)
    first, second = matrices(coming, np)
    weights = forward(logs, moves)[1] @ first
    means = paths["mean"].values[0]
    np.testing.assert_allclose(means[:, 0], weights @ [A, -A] * coming[0])
    assert abs(means[:, 1].mean() - weights @ second @ [A, -A] * coming[1]) < 4 * stats.sem(
        means[:, 1]
    )


@pytest.mark.parametrize("as_a_list", [True, False])
def test_draws_follow_the_chain_from_its_stationary_distribution(as_a_list):
    means = np.arange(3.0)
    components = (
        [pm.Normal.dist(x, 0.01) for x in means] if as_a_list else pm.Normal.dist(means, 0.01)
    )
    y = draw(Switching.dist(components=components, transition=THREE, steps=3), 2000)
    exact = Enumeration(THREE, 3, np.zeros_like)
    assert exact.chi_square(np.round(y)) > 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": None}, "needs transition"),
        ({"transition": MOVES.T}, "sum to 1"),
        ({"transition": THREE}, "3 regimes"),
        ({"transition": np.stack([MOVES] * 5)}, "each of the 30 periods"),
        ({"sigma": [1, 2]}, "sigma"),
        ({"components": lambda: [pm.Poisson.dist(1), pm.Normal.dist()]}, "all discrete"),
        ({"components": lambda: [pm.Normal("named"), pm.Normal.dist()]}, "unnamed"),
        ({"components": lambda: [1.0, pm.Normal.dist()]}, "unnamed"),
        ({"components": lambda: pm.Normal.dist(np.zeros(30))}, "regimes come after"),
        ({"components": lambda: [pm.Normal.dist(np.zeros(29))] * 2}, "a row for each period"),
        ({"components": lambda: pm.Poisson.dist([1, 2])}, "whole numbers"),
        ({"observed": PAIR[:30]}, "pm.MvNormal"),
        ({"observed": np.where(np.arange(30) == 3, np.nan, 1)}, "missing"),
    ],
)
def test_bad_input_is_refused(changes, message):
    given = {"components": lambda: pm.Normal.dist(0, [1, 2]), "transition": MOVES}
    given = given | {"observed": RETURNS[:30]} | changes
    with pm.Model(), pytest.raises(vz.InputError, match=message):
        Switching("y", **given | {"components": given["components"]()})


def test_a_chain_with_impossible_moves_has_a_density_and_a_gradient():
    with pm.Model() as model:
        stay = pm.Uniform("stay")
        moves = pt.stack([[0.9, 0.1, 0.0], [0.0, stay, 1 - stay], [0.2, 0.0, 0.8]])
        Switching(
            "y", components=pm.Normal.dist(0, [0.5, 1, 2]), transition=moves, observed=RETURNS
        )

    def expected(x):
        stay, logs = special.expit(x[0]), stats.norm.logpdf(RETURNS[:, None], 0, [0.5, 1, 2])
        moves = np.array([[0.9, 0.1, 0.0], [0.0, stay, 1 - stay], [0.2, 0.0, 0.8]])
        return forward(logs, moves)[0].sum() + np.log(stay * (1 - stay))

    value, gradient = ModelPosterior(model).gradient(point := np.array([0.3]))
    np.testing.assert_allclose(value, expected(point), rtol=1e-7)
    np.testing.assert_allclose(gradient, finite_differences(expected, point, 1e-5), rtol=1e-5)


def test_an_impossible_value_or_matrix_has_no_density():
    def terms(transition, y):
        components = pm.Exponential.dist([1.0, 2.0])
        return logp(Switching.dist(components=components, transition=transition, steps=3), y)

    assert np.isfinite(terms(MOVES, [1, -1, 1])).tolist() == [True, False, True]
    assert terms(MOVES, [1, -1, 1])[1] == -np.inf
    assert terms(pt.as_tensor(MOVES.T), [1, 1, 1]).sum() == -np.inf


@pytest.mark.slow
def test_the_maximum_and_the_backtest_are_the_factorys():
    y = vz.datasets.sp500("2015", "2016")
    models = {"ours": normal_regimes(y), "theirs": vz.switching_variance(y)}
    ours, theirs = (vz.fit_ml(x) for x in models.values())
    np.testing.assert_allclose(ours.loglik, theirs.loglik, atol=1e-4)
    tested = vz.backtest(models, 40, refit_every=20, method="ml", progressbar=False).forecasts
    for name in ("log_score", "value_at_risk", "pit"):
        np.testing.assert_allclose(*tested[name].transpose("model", ...), atol=2e-3)


@pytest.mark.slow
def test_counts_are_recovered_by_both_samplers_and_drawn_by_pymc():
    truth = {"rate": np.array([2.0, 9.0]), "transition": MOVES}
    y = draw(Switching.dist(components=pm.Poisson.dist(truth["rate"]), transition=MOVES, steps=400))
    with pm.Model() as model:
        rate = pm.Gamma(
            "rate", mu=np.array([2.0, 8.0]), sigma=2, transform=pm.distributions.transforms.ordered
        )
        transition = pm.Dirichlet("transition", 1 + 2 * np.eye(2))
        components = [pm.Poisson.dist(rate[0]), pm.Poisson.dist(rate[1])]
        Switching("y", components=components, transition=transition, observed=y)
        plain = pm.sample(500, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
        prior = pm.sample_prior_predictive(20, random_seed=1)
        again = pm.sample_posterior_predictive(plain, random_seed=1, progressbar=False)
    with pm.Model() as one_regime:
        pm.Poisson("y", pm.HalfNormal("rate", 10), observed=y)
    ours = quiet_sample(model, cores=1)
    for idata in (ours, plain):
        assert_near(idata, truth, 0.6)
    assert prior.prior_predictive["y"].shape == (1, 20, 400)
    replicas = again.posterior_predictive["y"].values.reshape(-1, 400)
    lagged = [np.corrcoef(x[1:], x[:-1])[0, 1] for x in (y, *replicas)]
    assert abs(lagged[0] - np.mean(lagged[1:])) < 3 * np.std(lagged[1:]) < lagged[0]
    assert az.loo(ours).n_data_points == 400
    assert vz.compare({"one": quiet_sample(one_regime, cores=1), "two": ours}).index[0] == "two"
