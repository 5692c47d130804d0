import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import interpreted
from volzoo.native.compiler import (
    PyTensorFunction,
    compile_function,
    compile_gradient,
    compile_tangent,
)
from volzoo.native.kernel import Kernel

X = pt.vector("x")
EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, 710, -745.2]


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_vectorised_functions_are_within_a_few_roundings_of_numpy(name):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-300, 300, 20_000)
    x = np.concatenate(
        [EDGES, sizes, -sizes, rng.uniform(-700, 700, 20_000), rng.normal(size=20_000)]
    )
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    (result,) = compile_function([X], [getattr(pt, name)(X)])(x)
    np.testing.assert_allclose(result, expected, rtol=1e-15, atol=1e-322)


@pytest.mark.parametrize("edge", EDGES)
def test_sums_of_logarithms_bear_any_size_and_any_edge(edge):
    x = np.insert(10 ** np.random.default_rng(0).uniform(-300, 300, 5000), 17, edge)
    with np.errstate(all="ignore"):
        expected = [np.log(x).sum(), (3 - 2 * np.log1p(x)).sum()]
    function = compile_function([X], [pt.log(X).sum(), (3 - 2 * pt.log1p(X)).sum()])
    np.testing.assert_allclose(function(x), expected, rtol=1e-13)


OPERATIONS = {
    "arithmetic": lambda a, b: (a - b) * a / (2 + b) - (-a),
    "powers": lambda a, b: a**b + a**-1.5 + a**3 + pt.sqrt(a) + pt.sqr(b) + pt.reciprocal(a),
    "logarithms": lambda a, b: pt.log1p(a * b) + pt.log1mexp(-a) + pt.expm1(b) + pt.log(pt.exp(a)),
    "logistic": lambda a, b: pt.sigmoid(a - b) + pt.softplus(b - a) + pt.tanh(a * b),
    "special": lambda a, b: pt.gammaln(a * b) + pt.erf(a) * pt.erfc(b) + pt.erf(b),
    "choices": lambda a, b: (
        pt.maximum(a, b) * pt.minimum(a, 1) + pt.clip(a, 0.5, b + 1) + abs(a - b)
    ),
    "logic": lambda a, b: pt.switch((a > b) & ~(a >= 2) | pt.isnan(a), a, b) * pt.sign(a - 1),
    "log-sum-exp": lambda a, b: pt.logaddexp(a, b),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_values_and_both_derivatives_equal_pytensors(name):
    point = pt.vector(shape=(2,))
    operation = OPERATIONS[name]
    cost = operation(point[0] * X, point[1]).sum() + operation(point[0], point[1])
    arguments = np.array([0.8, 1.3]), np.random.default_rng(1).uniform(0.1, 3, 21)
    value, gradient = interpreted([point, X], [cost, pt.grad(cost, point)])(*arguments)
    native = compile_gradient([point, X], cost)
    assert isinstance(native, Kernel)
    np.testing.assert_allclose(native(*arguments)[0], value, rtol=1e-13)
    np.testing.assert_allclose(native(*arguments)[1], gradient, rtol=1e-11)
    tangents = compile_tangent([point, X], [cost])(np.eye(2), *arguments)[0]
    np.testing.assert_allclose(tangents, gradient, rtol=1e-11)


def test_small_linear_algebra_equals_pytensors():
    point = pt.vector(shape=(9,))
    square = point.reshape((3, 3))
    factor = pt.linalg.cholesky(square @ square.T + pt.eye(3))
    solved = pt.linalg.solve_triangular(factor, square[:, 0], lower=True)
    back = pt.linalg.solve_triangular(factor.T, square, lower=False)
    edited = pt.concatenate([solved, point[[4, 1]]])[1].set(2.0)[2:].inc(point[0])
    cost = (
        pt.log(pt.diag(factor)).sum()
        + edited @ edited
        + back.prod()
        + pt.outer(solved, solved).max()
    )
    x = np.random.default_rng(2).normal(size=9)
    native = compile_gradient([point], cost)
    assert isinstance(native, Kernel)
    expected = interpreted([point], [cost, pt.grad(cost, point)])(x)
    for result, wanted in zip(native(x), expected, strict=True):
        np.testing.assert_allclose(result, wanted, rtol=1e-11)


SUMS = compile_function([X], [pt.log(X).sum(), X.sum() / X.shape[0], X[0], X[-1], 2 * X])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=40))
def test_padding_never_reaches_a_result(values):
    x = np.array(values)
    expected = [np.log(x).sum(), x.mean(), x[0], x[-1], 2 * x]
    for result, wanted in zip(SUMS(x), expected, strict=True):
        np.testing.assert_allclose(result, wanted, rtol=1e-12, atol=1e-13)


def test_batches_and_bound_calls_equal_single_calls():
    point, table = pt.vector(shape=(2,)), pt.matrix(shape=(None, 2))
    function = compile_function([point, table], [table * point, (table @ point).sum()])
    rng = np.random.default_rng(3)
    points, tables = rng.normal(size=(5, 2)), rng.normal(size=(5, 11, 2))
    np.testing.assert_allclose(function(points, tables)[0], tables * points[:, None])
    np.testing.assert_allclose(function(points[0], tables)[1], (tables @ points[0]).sum(axis=1))
    bound = function.bind(tables[0])
    np.testing.assert_allclose(bound(points)[1], (points @ tables[0].T).sum(axis=1))
    first, second = bound(points[0])[0], bound(points[1])[0]
    np.testing.assert_allclose([first, second], tables[0] * points[:2, None])


def test_other_graphs_go_to_pytensor():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = compile_function([X], [pt.sort(X)])
    assert isinstance(function, PyTensorFunction)
    np.testing.assert_allclose(function(np.array([[3, 1, 2], [2, 3, 1]]))[0], [[1, 2, 3]] * 2)
