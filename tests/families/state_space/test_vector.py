import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import volzoo as vz
from tests.helpers import assert_compiled_equals_scan, assert_recovered, at, quiet_sample
from tests.zoo import ZOO, simulated

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*too few for", "ignore::volzoo.ApproximationWarning"
)

RNG = np.random.default_rng(0)
Y, H, Z = RNG.normal(size=(40, 3)).cumsum(0), RNG.normal(size=(40, 3, 2)), RNG.normal(size=(40, 1))
F, FIRST = np.array([[0.9, 0.2], [0, 0.5]]), (np.array([1.0, 0]), np.array([[2, 0.5], [0.5, 1]]))
CORRELATION = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
SIGMA, STATE_SIGMA = np.array([0.7, 0.5, 1.1]), np.array([0.4, 0.9])
CONSTANT = {"sigma": SIGMA, "state_sigma": STATE_SIGMA, "noise_correlation": CORRELATION}
COMMON = {
    "sigma": SIGMA,
    "state_sigma": STATE_SIGMA,
    "loadings": np.array([[1.0], [-0.6], [1.5]]),
    "state_loadings": np.array([[1.0], [0.7]]),
    "common_sigma": 0.8,
    "state_common_sigma": 0.6,
    "alpha": 0.4,
    "state_alpha": 0.7,
}


def test_constant_variances_equal_statsmodels():
    coef, drift = np.array([[0.4], [-0.2], [0.1]]), np.array([0.1, -0.05])
    peer = KalmanSmoother(3, 2, 2, tolerance=0)
    peer.bind(Y - Z @ coef.T)
    peer["design"], peer["obs_cov"] = H.transpose(1, 2, 0), CORRELATION * np.outer(SIGMA, SIGMA)
    peer["transition"], peer["state_intercept"], peer["selection"] = F, drift, np.eye(2)
    peer["state_cov"] = added = np.diag(STATE_SIGMA**2)
    peer.initialize_known(drift + F @ FIRST[0], F @ FIRST[1] @ F.T + added)
    peer, params = peer.smooth(), CONSTANT | {"coef": coef}
    model = vz.vector_state_space(
        Y, "constant", design=H, evolution=F, drift=drift, fixed_exog=Z, initial_state=FIRST
    )
    np.testing.assert_allclose(vz.loglik(model, params), peer.llf_obs, atol=1e-9)
    fit = at(model, params)
    np.testing.assert_allclose(vz.covariances(fit), peer.forecasts_error_cov.T, rtol=1e-9)
    for kind in ("filtered", "smoothed"):
        states = vz.states(fit, kind)
        np.testing.assert_allclose(states, getattr(peer, f"{kind}_state").T, atol=1e-6)
        np.testing.assert_allclose(
            states["sd"] ** 2, getattr(peer, f"{kind}_state_cov").diagonal(), atol=1e-6
        )


def test_common_arch_shocks_equal_the_augmented_kalman_filter():
    # Harvey, Ruiz and Sentana append the two common shocks to the state.
    levels, shares = np.array([0.8, 0.6]) ** 2, np.array([0.4, 0.7])
    keep, selection = linalg.block_diag(F, np.zeros((2, 2))), np.eye(4)
    selection[:2, 3] = COMMON["state_loadings"][:, 0]
    mean, covariance = np.r_[FIRST[0], 0, 0], linalg.block_diag(FIRST[1], np.zeros((2, 2)))
    squares, terms = levels, []
    for y, h in zip(Y, H, strict=True):
        design = np.c_[h, COMMON["loadings"], np.zeros(3)]
        variances = np.r_[STATE_SIGMA**2, (1 - shares) * levels + shares * squares]
        mean = keep @ mean
        covariance = keep @ covariance @ keep.T + selection * variances @ selection.T
        spread = design @ covariance @ design.T + np.diag(SIGMA**2)
        terms.append(stats.multivariate_normal.logpdf(y, design @ mean, spread))
        gain = covariance @ design.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ (y - design @ mean), covariance - gain @ spread @ gain.T
        squares = mean[2:] ** 2 + covariance.diagonal()[2:]
    model = vz.vector_state_space(Y, design=H, evolution=F, initial_state=FIRST)
    np.testing.assert_allclose(vz.loglik(model, COMMON), terms, rtol=1e-9)


def test_switching_equals_enumeration_where_the_state_forgets():
    y, design = Y[:8] / 3, H[0]
    noise, drift = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([[0.6, 0.4], [0.1, 0.9]])
    sigma, state_sigma = np.outer(SIGMA, [1, 2]), np.outer(STATE_SIGMA, [1, 3])
    spreads = [
        CORRELATION * np.outer(s, s) + design * v**2 @ design.T
        for s, v in itertools.product(sigma.T, state_sigma.T)
    ]
    logs = np.array([stats.multivariate_normal.logpdf(y[:5], cov=x) for x in spreads])
    paths = np.array(list(itertools.product(range(4), repeat=5)))
    moves = np.log(np.kron(noise, drift))[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    first = np.log(np.kron([0.6, 0.4], [0.2, 0.8]))[paths[:, 0]]
    exact = special.logsumexp(first + moves + logs[paths, range(5)].sum(axis=1))
    model = vz.vector_state_space(y, "switching", design=design, evolution=np.zeros((2, 2)))
    params = {
        "sigma": sigma,
        "state_sigma": state_sigma,
        "transition": noise,
        "state_transition": drift,
    }
    assert vz.loglik(model, CONSTANT | params)[:5].sum().item() == pytest.approx(exact)


@pytest.mark.parametrize(("volatility", "params"), [("constant", CONSTANT), ("arch", COMMON)])
def test_a_simulation_has_the_covariance_of_the_equations(volatility, params):
    params = params | ({"alpha": 0.2, "state_alpha": 0.2} if volatility == "arch" else {})
    form = {"volatility": volatility, "design": H[0], "evolution": np.zeros((2, 2))}
    y = vz.simulate(vz.vector_state_space, params, 40_000, random_seed=1, **form)["y"].values
    noise, drift = np.diag(SIGMA**2), np.diag(STATE_SIGMA**2)
    if volatility == "arch":
        noise = noise + 0.64 * params["loadings"] * params["loadings"].T
        drift = drift + 0.36 * params["state_loadings"] * params["state_loadings"].T
    else:
        noise = CORRELATION * np.outer(SIGMA, SIGMA)
    batches = (y[:, :, None] * y[:, None, :]).reshape(100, -1, 3, 3).mean(axis=1)
    assert (abs(batches.mean(0) - noise - H[0] @ drift @ H[0].T) < 4 * stats.sem(batches)).all()


def test_a_design_is_matched_by_label_and_continues_in_a_forecast():
    days = pd.bdate_range("2020", periods=42)
    y = pd.DataFrame(Y, days[:40], list("abc"))
    cells = np.concatenate([H, H[:2]])
    design = xr.DataArray(cells, {"time": days, "asset": list("abc"), "state": ["u", "w"]})
    shuffled = design.isel(asset=[2, 0, 1]).transpose("state", "asset", "time")
    models = [vz.vector_state_space(y, "constant", design=x) for x in (H, shuffled)]
    np.testing.assert_allclose(*(vz.loglik(model, CONSTANT) for model in models))
    fit = at(models[1], CONSTANT, 4000)
    with pytest.raises(vz.InputError, match="design"):
        vz.forecast(fit, 2)
    rows = pd.DataFrame(cells.reshape(42, 6), days, [f"{a}: {s}" for a in "abc" for s in "uw"])
    first = vz.forecast(fit, 2, future={"design": rows.iloc[:, ::-1]}, random_seed=1)["y"][0, :, 0]
    expected = H[0] @ vz.states(fit, "filtered").values[-1]
    assert (abs(first.mean("draw") - expected) < 4 * stats.sem(first)).all()
    for wrong in (H[0, :2], [1, 1, 1], pd.DataFrame(H[0], list("abd"))):
        with pytest.raises(vz.InputError, match="design"):
            vz.vector_state_space(y, design=wrong)


@pytest.mark.slow
@pytest.mark.parametrize("volatility", ["constant", "arch", "switching"])
def test_the_compiled_filter_equals_scan(volatility):
    assert_compiled_equals_scan(lambda: vz.vector_state_space(Y[:12, :2], volatility))


@pytest.mark.slow
def test_common_shocks_are_recovered():
    idata = quiet_sample(vz.vector_state_space(simulated("vector_state_space", 1500)))
    truth = {k: np.array(x) for k, x in ZOO["vector_state_space"][1].items()}
    assert_recovered(idata, truth, weak=("state_alpha",))
