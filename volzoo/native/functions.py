"""PyTensor's scalar operations, composed from the few that are emitted."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

from volzoo.native.expression import Node, Value, add_all, apply

select = partial(apply, "select")
less = partial(apply, "less")
equal = partial(apply, "equal")
exp = partial(apply, "exp")
log = partial(apply, "log")

_LARGEST_UNROLLED_POWER = 8
# B(2k) / 2k, the coefficients of the digamma function's asymptotic series.
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


def sign(x: Value) -> Value:
    return select(less(x, 0.0), -1.0, less(0.0, x))


def power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Node) or abs(exponent) > _LARGEST_UNROLLED_POWER or 2 * exponent % 1:
        return exp(exponent * log(base))
    if exponent < 0:
        return apply("div", 1.0, power(base, -exponent))
    root = apply("sqrt", base) if exponent % 1 else 1.0
    return reduce(operator.mul, [base] * int(exponent), root)


def _decay(x: Value) -> Value:
    # exp(-|x|), written so that its derivative at zero is that of one side.
    return exp(select(less(x, 0.0), x, -x))


def sigmoid(x: Value) -> Value:
    return select(less(x, 0.0), _decay(x), 1.0) / (1.0 + _decay(x))


def softplus(x: Value) -> Value:
    return select(less(x, 0.0), 0.0, x) + apply("log1p", _decay(x))


def digamma(x: Value) -> Value:
    """Return the digamma function of a positive number."""
    shifted = x + 10.0
    series: Value = 0.0
    for coefficient in reversed(_DIGAMMA_SERIES):
        series = (series + coefficient) / (shifted * shifted)
    steps = add_all(apply("div", 1.0, x + float(step)) for step in range(10))
    return log(shifted) - 0.5 / shifted - series - steps


def maximum(*values: Value) -> Value:
    return reduce(lambda a, b: select(less(a, b), b, a), values)


def minimum(*values: Value) -> Value:
    return reduce(lambda a, b: select(less(b, a), b, a), values)


# Keyed by the name of the scalar Op's class. Truth values are 0.0 and 1.0.
SCALAR_OPS: dict[str, Callable[..., Value]] = {
    "Add": lambda *terms: add_all(terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": partial(apply, "div"),
    "Reciprocal": partial(apply, "div", 1.0),
    "Sqr": lambda x: x * x,
    "Sqrt": partial(apply, "sqrt"),
    "Pow": power,
    "Abs": partial(apply, "abs"),
    "Sign": sign,
    "Exp": exp,
    "Expm1": partial(apply, "expm1"),
    "Log": log,
    "Log1p": partial(apply, "log1p"),
    "Log1mexp": lambda x: log(-apply("expm1", x)),
    "Sigmoid": sigmoid,
    "Softplus": softplus,
    "Tanh": lambda x: 2.0 * sigmoid(2.0 * x) - 1.0,
    "Erf": partial(apply, "erf"),
    "Erfc": partial(apply, "erfc"),
    "GammaLn": partial(apply, "lgamma"),
    "Maximum": maximum,
    "Minimum": minimum,
    "Clip": lambda x, low, high: minimum(maximum(x, low), high),
    "Switch": select,
    "LT": less,
    "GT": lambda a, b: less(b, a),
    "LE": partial(apply, "less_equal"),
    "GE": lambda a, b: apply("less_equal", b, a),
    "EQ": equal,
    "NEQ": lambda a, b: 1.0 - equal(a, b),
    "IsNan": lambda x: 1.0 - equal(x, x),
    "IsInf": lambda x: equal(apply("abs", x), math.inf),
    "AND": lambda *flags: reduce(lambda a, b: select(a, b, 0.0), flags),
    "OR": lambda *flags: reduce(lambda a, b: select(a, 1.0, b), flags),
    "Invert": lambda flag: 1.0 - flag,
    "Identity": lambda x: x,
    "Second": lambda _, x: x,
}
