import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import volzoo as vz
from tests.families.switching.enumeration import Enumeration
from tests.helpers import assert_recovered, at, quiet_sample
from volzoo.core.specification import specification_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*too few for", "ignore::volzoo.ApproximationWarning"
)

RNG = np.random.default_rng(0)
Y, X, Z = RNG.normal(size=40).cumsum(), RNG.normal(size=(40, 2)), RNG.normal(size=(40, 1))
GAPPED = np.where(np.isin(np.arange(40), [0, 7, 8, 39]), np.nan, Y)
NOISE, DRIFT = [[0.8, 0.2], [0.3, 0.7]], [[0.6, 0.4], [0.1, 0.9]]


def kalman(y, design, noise, shocks, first, evolution=None, drift=None, selection=None):
    """statsmodels' smoother. `noise` and `shocks` are standard deviations, constant or by period."""
    size, length = design.shape[1], len(y)
    evolution = np.eye(size) if evolution is None else np.array(evolution)
    drift = np.zeros(size) if drift is None else np.array(drift)
    selection = np.eye(size) if selection is None else np.array(selection)
    variances = np.broadcast_to(np.square(shocks), (length, selection.shape[1]))
    peer = KalmanSmoother(1, size, selection.shape[1], tolerance=0)
    peer.bind(y.copy())
    peer["design"], peer["obs_cov"] = (
        design.T[None],
        np.broadcast_to(np.square(noise), (1, 1, length)).copy(),
    )
    peer["transition"], peer["state_intercept"], peer["selection"] = evolution, drift, selection
    peer["state_cov"] = np.roll(variances, -1, axis=0).T * np.eye(selection.shape[1])[..., None]
    added = selection @ np.diag(variances[0]) @ selection.T
    peer.initialize_known(drift + evolution @ first[0], evolution @ first[1] @ evolution.T + added)
    return peer.smooth()


def assert_same_as_peer(model, params, peer):
    np.testing.assert_allclose(vz.loglik(model, params), peer.llf_obs, atol=1e-9)
    for kind in ("filtered", "smoothed"):
        states = vz.states(at(model, params), kind)
        np.testing.assert_allclose(states, getattr(peer, f"{kind}_state").T, atol=1e-6)
        np.testing.assert_allclose(
            states["sd"] ** 2, getattr(peer, f"{kind}_state_cov").diagonal(), atol=1e-6
        )


def test_local_level_with_gaps_equals_statsmodels():
    first = np.array([np.nanmean(GAPPED)]), np.array([[100 * np.nanvar(GAPPED)]])
    peer = kalman(GAPPED, np.ones((40, 1)), 0.7, [0.9], first)
    assert_same_as_peer(
        vz.state_space(GAPPED, volatility="constant"), {"sigma": 0.7, "state_sigma": [0.9]}, peer
    )


def test_time_varying_regression_equals_statsmodels():
    first, shocks = (np.array([1.0, 0, 0]), np.diag([4.0, 1, 2])), [0.9, 0.1, 0.2]
    peer = kalman(Y - 0.4 * Z[:, 0], np.column_stack([np.ones(40), X]), 0.7, shocks, first)
    model = vz.state_space(Y, X, "constant", fixed_exog=Z, initial_state=first)
    assert_same_as_peer(model, {"coef": [0.4], "sigma": 0.7, "state_sigma": shocks}, peer)


def test_given_system_matrices_equal_statsmodels():
    system = {"evolution": [[1, 1], [0, 0.8]], "drift": [0.1, -0.05], "selection": [[0.5], [1.0]]}
    first = np.zeros(2), np.array([[2, 0.5], [0.5, 1]])
    peer = kalman(GAPPED, np.tile([1, 0.3], (40, 1)), 0.7, [0.4], first, **system)
    model = vz.state_space(
        GAPPED, volatility="constant", design=[1, 0.3], initial_state=first, **system
    )
    assert_same_as_peer(model, {"sigma": 0.7, "state_sigma": [0.4]}, peer)


def test_arch_filter_equals_the_augmented_kalman_filter():
    # Harvey, Ruiz and Sentana append both disturbances to the state.
    params = {"sigma": 0.7, "state_sigma": [0.9], "alpha": 0.4, "state_alpha": [0.6]}
    base, shares = np.array([0.49, 0.81]), np.array([0.4, 0.6])
    mean, covariance, squares, terms = np.zeros(3), np.diag([4.0, 0, 0]), base, []
    keep, loadings, design = (
        np.diag([1.0, 0, 0]),
        np.array([[0, 1], [1, 0], [0, 1.0]]),
        np.array([1, 1, 0.0]),
    )
    for y in GAPPED:
        variances = (1 - shares) * base + shares * squares
        mean, covariance = (
            keep @ mean,
            keep @ covariance @ keep + loadings @ np.diag(variances) @ loadings.T,
        )
        spread = design @ covariance @ design
        terms.append(np.nan_to_num(stats.norm.logpdf(y, design @ mean, np.sqrt(spread))))
        if not np.isnan(y):
            gain = covariance @ design / spread
            mean, covariance = (
                mean + gain * (y - design @ mean),
                covariance - spread * np.outer(gain, gain),
            )
        squares = mean[1:] ** 2 + np.diag(covariance)[1:]
    model = vz.state_space(GAPPED, volatility="arch", initial_state=([0], [[4]]))
    np.testing.assert_allclose(vz.loglik(model, params), terms)


@pytest.mark.parametrize(("evolution", "tolerance"), [(0.0, 1e-9), (1.0, 0.05)])
def test_kims_filter_and_smoother_against_enumeration(evolution, tolerance):
    # Collapsing loses nothing when the state forgets its past, and is an approximation otherwise.
    y, first = np.array([0.3, 2.5, np.nan, 0.1, -0.4, 0.9, 0.2, 1.0]), (np.zeros(1), np.eye(1))
    sigma, state_sigma, seen = np.array([0.6, 1.2]), np.array([0.4, 0.9]), 5
    runs = []

    def terms(path):
        runs.append(
            kalman(
                y[:seen],
                np.ones((seen, 1)),
                sigma[path // 2],
                state_sigma[path % 2, None],
                first,
                [[evolution]],
            )
        )
        return runs[-1].llf_obs

    exact = Enumeration(np.kron(NOISE, DRIFT), seen, terms)
    params = {
        "sigma": sigma,
        "state_sigma": [state_sigma],
        "transition": NOISE,
        "state_transition": DRIFT,
    }
    model = vz.state_space(np.r_[y, 0.5], evolution=[[evolution]], initial_state=first)
    np.testing.assert_allclose(vz.loglik(model, params)[:seen], exact.loglik, atol=tolerance)
    joint = exact.probabilities("filtered").reshape(seen, 2, 2)
    for of, expected in [("regime", joint.sum(axis=2)), ("state_regime", joint.sum(axis=1))]:
        ours = vz.regime_probabilities(at(model, params), "filtered", of=of)
        np.testing.assert_allclose(ours[:seen], expected, atol=tolerance)
    family = specification_of(model).family
    series = {"y": y[:seen], "design": np.ones((seen, 1))}
    draws = {name: np.array([value]) for name, value in params.items()}
    smoothed = exact.posterior @ np.array([run.smoothed_state[0] for run in runs])
    np.testing.assert_allclose(
        family.states(draws, series, "smoothed")[0][0, :, 0], smoothed, atol=2 * tolerance
    )


@pytest.mark.parametrize(
    ("keywords", "truth"),
    [
        (
            {"volatility": "arch"},
            {"sigma": 1.0, "state_sigma": [0.2], "alpha": 0.4, "state_alpha": [0.1]},
        ),
        (
            {"regimes": (2, 1)},
            {"sigma": [0.5, 2.0], "state_sigma": [0.3], "transition": [[0.97, 0.03], [0.05, 0.95]]},
        ),
        (
            {"regimes": (1, 2)},
            {
                "sigma": 0.3,
                "state_sigma": [[0.2, 1.5]],
                "state_transition": [[0.97, 0.03], [0.05, 0.95]],
            },
        ),
    ],
)
@pytest.mark.slow
def test_simulated_parameters_and_states_are_recovered(keywords, truth):
    data = vz.simulate(vz.state_space, truth, 800, random_seed=1, **keywords)
    result = quiet_sample(vz.state_space(data["y"], **keywords), 500)
    states = vz.states(result)
    assert_recovered(result, truth, reach=4, weak=["state_alpha"])
    assert (
        0.8
        < ((states["lower"] < data["states"]) & (data["states"] < states["upper"])).mean()
        < 0.97
    )
    assert vz.diagnose(result).loc["uniformity", "p_value"] > 1e-3


def test_any_unit_gives_the_same_density():
    def density(a, b):
        params = {"sigma": a * 0.7, "state_sigma": a * np.array([0.9, 0.1 / b, 0.2 / b])}
        return vz.loglik(vz.state_space(a * (Y + 50), b * (X + 5), "constant"), params) + np.log(a)

    np.testing.assert_allclose(density(1e4, 0.01), density(1, 1), atol=1e-7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"volatility": "garch"}, "'switching', 'arch', 'constant'"),
        ({"volatility": "arch", "regimes": 2}, "regimes does not apply"),
        ({"dist": "t"}, "'dist' does not apply"),
        ({"evolution": np.eye(2)}, r"evolution .* shape \(1, 1\)"),
        ({"exog": X, "design": [1, 0]}, "takes the place of exog"),
        ({"initial_state": ([0], [[-1]])}, "positive semidefinite"),
    ],
)
def test_misuse_is_named(keywords, message):
    with pytest.raises(vz.InputError, match=message):
        vz.state_space(Y, **keywords)
