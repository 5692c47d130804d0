import numpy as np
import pytensor.tensor as pt
import pytest

import volzoo as vz
from tests.zoo import ZOO, model_of, simulated
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient, posterior_lanes
from volzoo.native.buffers import Buffers
from volzoo.native.compiler import compile_function, compile_gradient
from volzoo.native.lanes import Lanes
from volzoo.native.vector_math import VECTOR
from volzoo.recursions import recur

pytestmark = pytest.mark.filterwarnings("ignore:.*too few for")

QUICK = ["garch", "egarch", "ms_garch", "lstar"]
FILTERED = [x for x in ZOO if x not in ("sv_lstar", "factor_sv")]


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in FILTERED]
)
def test_lanes_give_the_densities_of_the_gradients_kernel(name):
    specification = specification_of(model_of(name, simulated(name, 83)))
    family, space = specification.family, specification.family.space
    noise = np.random.default_rng(0).standard_normal((21, space.size))
    points, lanes = space.unconstrain(space.start) + noise * space.spread, posterior_lanes(family)
    expected = posterior_gradient(family)(points, *specification.inputs)[0]
    for count in (1, 8, 21):
        (found,) = lanes.bind(*specification.inputs)(points[:count])
        np.testing.assert_allclose(found, expected[:count], rtol=1e-10)
    assert lanes.code is not None or name not in QUICK


def test_missing_days_and_regressors_run_in_lanes():
    y = simulated("garch", 60)
    model = vz.switching_variance(y.where(y.index % 7 > 0), exog=np.cos(np.arange(60)))
    specification = specification_of(model)
    points = np.random.default_rng(0).standard_normal((9, specification.family.space.size))
    np.testing.assert_allclose(
        posterior_lanes(specification.family).bind(*specification.inputs)(points)[0],
        posterior_gradient(specification.family)(points, *specification.inputs)[0],
    )


def test_the_square_of_a_ratio_to_a_negative_root_stays_nan():
    point, y = pt.vector(shape=(1,)), pt.vector()
    lanes = Lanes(compile_function([point, y], [((y / pt.sqrt(point[0] + y)) ** 2).sum()]))
    (found,) = lanes.bind(np.array([1.0, 3.0]))(np.array([[1.0], [-2.0]]))
    assert lanes.code is not None
    np.testing.assert_allclose(found, [1 / 2 + 9 / 4, np.nan])


def test_a_result_over_time_is_declined_and_still_right():
    point, y = pt.vector(shape=(1,)), pt.vector()
    lanes = Lanes(compile_function([point, y], [point[0] * y]))
    assert lanes.code is None
    assert lanes.bind(np.arange(3.0))(np.array([[2.0], [3.0]]))[0].tolist() == [
        [0, 2, 4],
        [0, 3, 6],
    ]


@pytest.mark.parametrize("series", [2, 3, 8, 11])
@pytest.mark.parametrize("backward", [False, True])
def test_a_batch_of_recursions_shares_the_lanes_and_equals_each_alone(series, backward):
    def step(row, state, values):
        level = values["beta"] * state["level"] + row["y"] * pt.exp(-pt.abs(state["older"]))
        return {"level": level, "older": state["level"]}, {"level": level}

    def compiled(width):
        beta, y = pt.vector(shape=(width,)), pt.matrix(shape=(None, width))
        start = {"level": beta**2, "older": np.ones(width)}
        final, paths = recur(step, {"y": y}, start, {"beta": beta}, backward=backward)
        return compile_gradient([beta, y], (paths["level"] ** 2).sum() + final["older"].sum(), 2)

    rng = np.random.default_rng(series)
    beta, y = rng.uniform(size=series), rng.standard_normal((37, series))
    together, alone = compiled(series), compiled(1)
    costs, by_beta, by_y = zip(*(alone(beta[[i]], y[:, [i]]) for i in range(series)), strict=True)
    for found, expected in zip(
        together(beta, y), (sum(costs), np.concatenate(by_beta), np.hstack(by_y)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert (f"bitcast {VECTOR} %r" in together.source.partition("ret i64 0")[0]) == (series > 2)


@pytest.mark.parametrize("rows", [1, 4, 9])
def test_rows_that_run_abreast_equal_rows_that_run_alone(rows):
    def step(row, state, values):
        level = row["y"] + values["beta"] / (1 + state["level"] ** 2)
        return {"level": level}, {"level": level}

    beta, y = pt.vector(shape=(2,)), pt.vector()
    path = recur(step, {"y": y}, {"level": beta[1]}, {"beta": beta[0]})[1]["level"]
    kernel = compile_gradient([beta, y], (path**2).sum(), 2, keep_graph=True)
    rng = np.random.default_rng(0)
    buffers = Buffers(kernel, rows, 21)
    given = rng.standard_normal((rows, 2)), rng.standard_normal((rows, 21))
    buffers.inputs[0][...], buffers.inputs[1][...] = given
    buffers.run()
    for found, expected in zip(buffers.outputs, kernel(*given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
