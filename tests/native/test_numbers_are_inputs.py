"""Models that differ only in a number share their machine code, and each keeps its own number."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import volzoo as vz
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient, posterior_lanes
from volzoo.native import machine
from volzoo.native.buffers import Buffers
from volzoo.native.compiler import compile_function, compile_gradient
from volzoo.native.from_numba import call_kernel
from volzoo.recursions import recur

Y = vz.datasets.sp500("2016", "2017").to_numpy()
PANEL = np.c_[Y, Y[::-1], np.roll(Y, 3)]

# Each takes a number between 0.6 and 0.9.
MODELS = {
    "fixed value": lambda x: vz.garch(Y, dist="t", priors={"nu": 8 * x}),
    "prior": lambda x: vz.garch(Y, priors={"beta": pm.Beta.dist(20 * x, 2 * x)}),
    "truncation": lambda x: vz.gjr_garch(
        Y, priors={"beta": pm.Truncated.dist(pm.Normal.dist(x, 0.1), x / 2, x + 0.05)}
    ),
    "shift and scale": lambda x: vz.garch(
        Y, dist="t", priors={"nu": 2 + x + 5 * x * pm.Exponential.dist(1)}
    ),
    "initial_variance": lambda x: vz.egarch(Y, initial_variance=x),
    "decay": lambda x: vz.igarch(Y, decay=x),
    "power": lambda x: vz.aparch(Y, priors={"delta": 2 * x}),
    "initial_trend": lambda x: vz.component_garch(Y, initial_trend=x),
    "backcast": lambda x: vz.figarch(Y, backcast=x),
    "regimes": lambda x: vz.ms_garch(Y, priors={"beta": [x, x / 2]}),
    "evolution": lambda x: vz.state_space(Y, evolution=[[x]]),
    "variance prior": lambda x: vz.lstar(
        Y, delay=1, priors={"sigma2": pm.InverseGamma.dist(4 * x, x)}
    ),
    "latent variance": lambda x: vz.sv(Y, priors={"phi": x}),
    "correlation": lambda x: vz.dcc(PANEL, priors={"dcc_beta": x}),
    "initial_covariance": lambda x: vz.bekk(PANEL, "scalar", initial_covariance=x * np.eye(3)),
}


def loaded_modules():
    return machine.load.cache_info().currsize


def log_posterior(model):
    """Return the value at the start, by the gradient's kernel and in lanes."""
    specification = specification_of(model)
    space, paths = specification.family.space, specification.family
    family, point = paths.given_latents(), space.unconstrain(space.start)
    inputs = [*specification.inputs, *(np.sin(Y) for _ in paths.latents())]
    value, _ = posterior_gradient(family)(point, *inputs)
    (in_lanes,) = posterior_lanes(family).bind(*inputs)(point[None])
    np.testing.assert_allclose(in_lanes, value, rtol=1e-10)
    return float(value)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", MODELS)
def test_a_new_number_loads_no_new_code(name):
    first = log_posterior(MODELS[name](0.67))
    before = loaded_modules()
    second = log_posterior(MODELS[name](0.81))
    assert loaded_modules() == before
    assert np.isfinite([first, second]).all()
    assert first != second


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed value", "prior"])
def test_fitting_sampling_and_forecasting_again_load_no_new_code(name):
    def study(x):
        model = MODELS[name](x)
        vz.fit_ml(model)
        vz.forecast(vz.sample(model, cores=1, random_seed=1, progressbar=False), horizon=3)

    study(0.69)
    before = loaded_modules()
    study(0.83)
    assert loaded_modules() == before


def garch_t_loglik(nu, first, mu=0.05, omega=0.06, alpha=0.1, beta=0.8):
    variances = [first]
    for residual in Y[:-1] - mu:
        variances.append(omega + alpha * residual**2 + beta * variances[-1])
    return stats.t.logpdf(Y, nu, mu, np.sqrt(np.array(variances) * (nu - 2) / nu))


def test_models_in_threads_keep_their_own_numbers():
    # Among these are the few numbers that stay in the source, and two that happen to be equal.
    pairs = [(5.3, 0.7), (6.1, 1.9), (7.7, 7.7), (4.0, 1.0)]
    models = [vz.garch(Y, dist="t", priors={"nu": nu}, initial_variance=h) for nu, h in pairs]
    params = {"mu": 0.05, "omega": 0.06, "alpha": 0.1, "beta": 0.8}
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda model: vz.loglik(model, params), models * 10))
    for ours, pair in zip(found, pairs * 10, strict=True):
        np.testing.assert_allclose(ours, garch_t_loglik(*pair), rtol=1e-10)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["nuts", "independence"])
def test_samplers_see_each_models_own_prior(method):
    # With the variance fixed at 1, the mean has a normal posterior.
    for centre, sd in [(0.3, 0.03), (-0.4, 0.07)]:
        priors = {"mu": pm.Normal.dist(centre, sd), "omega": 1.0, "alpha": 0.0}
        model = vz.arch(Y, priors=priors)
        idata = vz.sample(model, method=method, cores=1, random_seed=1, progressbar=False)
        precision = len(Y) + sd**-2
        mean = (Y.sum() + centre / sd**2) / precision
        # A converged run has 400 effective draws or more.
        assert abs(idata["posterior"]["mu"].mean() - mean) < 4 / np.sqrt(400 * precision)


def smoothed(y, weight):
    """Return the graph of a recursion that holds its number, rather than taking it."""

    def step(row, state, _):
        level = np.float64(weight) * state["level"] + row["y"]
        return {"level": level}, {"level": level}

    return recur(step, {"y": y}, {"level": 0.0}, {})[1]["level"]


def smoothed_by_numpy(y, weight):
    return np.convolve(y, weight ** np.arange(len(y)))[: len(y)]


@pytest.mark.slow
def test_pytensors_numba_back_end_keeps_the_numbers_apart():
    y = pt.vector()
    weights = [0.3, 0.8, 1.0]
    functions = [pytensor.function([y], smoothed(y, x), mode="NUMBA") for x in weights]
    for function, weight in zip(functions, weights, strict=True):
        np.testing.assert_allclose(function(Y), smoothed_by_numpy(Y, weight), atol=1e-10)


def test_rows_abreast_and_pickled_kernels_keep_their_numbers():
    y = pt.vector()
    for weight in (0.3, 0.8):
        kernel = compile_function([y], [smoothed(y, weight)], keep_graph=True)
        buffers = Buffers(kernel, 5, len(Y))
        buffers.inputs[0][...] = Y
        buffers.run()
        for found in (*buffers.outputs[0], *pickle.loads(pickle.dumps(kernel))(Y)):
            np.testing.assert_allclose(found, smoothed_by_numpy(Y, weight), atol=1e-10)


def test_numba_loops_pass_a_kernel_its_numbers():
    @numba.njit
    def call(code, given):
        out = np.empty(1)
        call_kernel(code, 0, given, out, out, out)
        return out[0]

    x = pt.scalar()
    first, second = (compile_function([x], [pt.sigmoid(a * x)]) for a in np.array([0.3, 1.7]))
    assert first.code.address == second.code.address
    found = [call(kernel.code, np.array([0.9])) for kernel in (first, second)]
    np.testing.assert_allclose(found, special.expit([0.3 * 0.9, 1.7 * 0.9]), rtol=1e-14)


def test_a_kernel_lets_its_graph_go():
    x = pt.vector(shape=(2,))
    cost = (x**2).sum()
    kernel, graph = compile_gradient([x], cost), weakref.ref(cost)
    del cost
    gc.collect()
    assert graph() is None
    np.testing.assert_allclose(kernel(np.array([1.0, 3.0]))[1], [2, 6])


@pytest.mark.slow
def test_only_the_latest_models_are_kept():
    families = []
    for nu in np.linspace(4.1, 9.1, 80):
        model = vz.garch(Y, dist="t", priors={"nu": nu})
        vz.loglik(model, {"mu": 0.05, "omega": 0.06, "alpha": 0.1, "beta": 0.8})
        families.append(weakref.ref(specification_of(model).family))
    gc.collect()
    assert sum(family() is not None for family in families) <= 64
