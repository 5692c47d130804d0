import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode, get_mode
from pytensor.scan.op import Scan

from tests.helpers import finite_differences, interpreted
from volzoo.recursions import plain_scan, recur
from volzoo.recursions.ops import LoopOp

POINT, TABLE = pt.vector(shape=(3,)), pt.matrix(shape=(None, 2))
ARGUMENTS = np.array([0.6, -0.4, 0.3]), np.random.default_rng(0).normal(size=(13, 2))


def step(row, state, parameters):
    # A nonlinear vector state, a pure lag, and a linear state that the first one feeds.
    vector = pt.tanh(parameters["a"] * state["vector"][::-1] + row["u"] * state["lag"])
    total = parameters["b"] * state["total"] + pt.exp(vector).sum()
    following = {"vector": vector, "lag": row["u"][0], "total": total}
    return following, {"vector": vector, "level": pt.log1p(total**2)}


def cost():
    initial = {"vector": POINT[:2] * 2, "lag": POINT[2], "total": TABLE.sum()}
    final, paths = recur(step, {"u": TABLE * POINT[2]}, initial, {"a": POINT[0], "b": POINT[1]})
    return (paths["vector"] ** 2).sum() + paths["level"][4] + final["total"] * final["vector"][1]


@pytest.fixture(scope="module")
def by_scan():
    with plain_scan():
        value = cost()
    return interpreted([POINT, TABLE], [value, *pt.grad(value, [POINT, TABLE])])(*ARGUMENTS)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_compiled_form_equals_scan(by_scan, mode):
    value = cost()
    function = pytensor.function(
        [POINT, TABLE], [value, *pt.grad(value, [POINT, TABLE])], mode=mode
    )
    assert not any(isinstance(node.op, Scan) for node in function.maker.fgraph.apply_nodes)
    for result, expected in zip(function(*ARGUMENTS), by_scan, strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-11, atol=1e-13)


def test_first_and_second_derivatives_equal_finite_differences():
    value = cost()
    gradient = pt.grad(value, POINT)
    function = interpreted([POINT, TABLE], [value, gradient, pt.grad(gradient[0], POINT)])
    point, table = ARGUMENTS
    _, first, second = function(point, table)
    np.testing.assert_allclose(
        first, finite_differences(lambda x: function(x, table)[0], point), 1e-6
    )
    np.testing.assert_allclose(
        second, finite_differences(lambda x: function(x, table)[1][0], point), 1e-6
    )


def test_other_back_ends_get_scan(by_scan):
    value = cost()
    rewrites = get_mode("FAST_COMPILE").including("volzoo_recursion_to_scan").optimizer
    function = pytensor.function([POINT, TABLE], pt.grad(value, POINT), mode=Mode("py", rewrites))
    assert not any(isinstance(node.op, LoopOp) for node in function.maker.fgraph.apply_nodes)
    np.testing.assert_allclose(function(*ARGUMENTS), by_scan[1], rtol=1e-11)


def test_graph_survives_pickling(by_scan):
    point, table, value = pickle.loads(pickle.dumps((POINT, TABLE, cost())))
    np.testing.assert_allclose(interpreted([point, table], value)(*ARGUMENTS), by_scan[0])


def test_step_without_native_form_runs_on_scan_and_says_so():
    def turning(row, state, parameters):
        return {"x": pt.i0(state["x"] + row["u"])}, {}

    with pytest.warns(UserWarning, match="plain scan"):
        final, _ = recur(turning, {"u": np.ones(2)}, {"x": 0.0}, {})
    assert final["x"].eval(mode="FAST_COMPILE") == pytest.approx(np.i0(np.i0(1) + 1))


@pytest.mark.parametrize("use_scan", [False, True])
def test_a_state_that_is_reset_to_a_constant(use_scan):
    def once(row, state, parameters):
        x = parameters["a"] * state["x"] + state["first"] * row["u"][0]
        return {"x": x, "first": 0.0}, {"x": x}

    with plain_scan(use_scan):
        _, paths = recur(once, {"u": TABLE}, {"x": POINT[1], "first": 1.0}, {"a": POINT[0]})
    function = interpreted([POINT, TABLE], [paths["x"].sum(), pt.grad(paths["x"].sum(), POINT)])
    expected = finite_differences(lambda x: function(x, ARGUMENTS[1])[0], ARGUMENTS[0])
    np.testing.assert_allclose(function(*ARGUMENTS)[1], expected, rtol=1e-6)


def test_a_backward_recursion_equals_scan_in_value_and_gradient():
    u, rho = pt.vector(), pt.scalar()

    def step(row, state, parameters):
        x = pt.tanh(parameters["rho"] * state["x"] + row["u"])
        return {"x": x}, {"x": x}

    results = []
    for on_scan in (False, True):
        with plain_scan(on_scan):
            final, paths = recur(step, {"u": u}, {"x": 0.5}, {"rho": rho}, backward=True)
        cost = (paths["x"] * u).sum() + final["x"]
        results.append(
            interpreted([u, rho], [paths["x"], *pt.grad(cost, [u, rho])])([0.1, -0.4, 0.9], 0.7)
        )
    assert results[0][0][-1] == pytest.approx(np.tanh(0.35 + 0.9))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs)
