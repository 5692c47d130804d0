"""PyTensor's scalar operations, composed from the few that are emitted."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from volzoo.native import stable
from volzoo.native.expression import Node, Value, add_all, apply
from volzoo.native.stable import equal, less, select

floor = partial(apply, "floor")
reciprocal = partial(apply, "div", 1.0)

_LARGEST_UNROLLED_POWER = 8
# B(2k) / 2k, the coefficients of the digamma function's asymptotic series.
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)


def truth(x: Value) -> Value:
    return select(x, 1.0, 0.0)


def sign(x: Value) -> Value:
    return select(less(x, 0.0), -1.0, select(less(0.0, x), 1.0, apply("hold", x)))


def truncate(x: Value) -> Value:
    return select(less(x, 0.0), -floor(-x), floor(x))


def _round_half_away(x: Value) -> Value:
    whole = truncate(x)
    return select(less(apply("abs", x - whole), 0.5), whole, whole + sign(x))


def remainder(x: Value, y: Value) -> Value:
    """Return x modulo y, with the sign of y."""
    rest = apply("fmod", x, y)
    return select(less(sign(rest) * sign(y), 0.0), rest + y, rest)


def _floor_divide(x: Value, y: Value) -> Value:
    return apply("rint", apply("div", select(y, x - remainder(x, y), x), y))


def power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Node) or abs(exponent) > _LARGEST_UNROLLED_POWER:
        return apply("pow", base, exponent)
    if isinstance(base, Node) and base.op == "sqrt" and exponent and exponent % 2 == 0:
        return power(select(less(base.args[0], 0.0), math.nan, base.args[0]), exponent / 2)
    if abs(exponent) == 0.5:
        return apply("sqrt", base) if exponent > 0 else reciprocal(apply("sqrt", base))
    if exponent % 1:
        return apply("pow", base, exponent)
    product = reduce(operator.mul, [base] * int(abs(exponent)), 1.0)
    return reciprocal(product) if exponent < 0 else product


def digamma(x: Value) -> Value:
    negative = less(x, 0.0)
    positive = select(negative, 1.0 - x, x)
    inverse = reciprocal(positive + 10.0)
    series: Value = 0.0
    for coefficient in reversed(_DIGAMMA_SERIES):
        series = (series + coefficient) * (inverse * inverse)
    steps = add_all(reciprocal(positive + float(step)) for step in range(10))
    value = apply("log", positive + 10.0) - 0.5 * inverse - series - steps
    fraction = x - floor(x)
    reflection = select(fraction, math.pi * reciprocal(apply("tan", math.pi * fraction)), math.nan)
    return value - select(negative, reflection, 0.0)


def _minimum(*values: Value) -> Value:
    return reduce(lambda a, b: select(less(b, a), b, select(equal(b, b), a, b)), values)


def _clip(x: Value, low: Value, high: Value) -> Value:
    # As in PyTensor, a bound that is NaN lets x through without its slope.
    inside = select(equal(low, low) * equal(high, high), x, apply("hold", x))
    return select(less(x, low), low, select(less(high, x), high, inside))


def rounded_to(dtype: str, x: Value) -> Value:
    """Return what a result becomes when it is stored in a narrower type than a double."""
    if dtype == "float32":
        return apply("single", x)
    if dtype == "bool":
        return truth(x)
    if dtype in ("float64", "int64", "uint64"):
        return x
    limits = np.iinfo(dtype)
    span = float(limits.max - limits.min + 1)
    return x - span * floor((x - float(limits.min)) * (1 / span))


# These give a truth value or one of their arguments, which any type holds exactly.
EXACT = {"LT", "GT", "LE", "GE", "EQ", "NEQ", "IsNan", "IsInf", "AND", "OR", "XOR", "Invert"} | {
    "Maximum",
    "Minimum",
    "Clip",
    "Switch",
    "Identity",
    "Second",
}
# Keyed by the name of the scalar Op's class. Truth values are 0.0 and 1.0.
SCALAR_OPS: dict[str, Callable[..., Value]] = {
    **{
        name: partial(apply, name.lower().replace("arc", "a"))
        for name in (
            *("Sqrt", "Abs", "Expm1", "Erf", "Erfc", "Floor", "Sin", "Cos", "Tan", "Sinh", "Cosh"),
            *("Tanh", "ArcSin", "ArcCos", "ArcTan", "ArcTan2", "ArcSinh", "ArcCosh", "ArcTanh"),
        )
    },
    "Add": stable.add,
    "Mul": lambda *factors: reduce(stable.multiply, factors),
    "Sub": stable.subtract,
    "Neg": operator.neg,
    "TrueDiv": stable.divide,
    "Reciprocal": partial(stable.divide, 1.0),
    "IntDiv": _floor_divide,
    "Mod": remainder,
    "Sqr": lambda x: x * x,
    "Pow": power,
    "Sign": sign,
    "Ceil": lambda x: -floor(-x),
    "Trunc": truncate,
    "RoundHalfToEven": partial(apply, "rint"),
    "RoundHalfAwayFromZero": _round_half_away,
    "Exp": stable.exp,
    "Exp2": partial(apply, "pow", 2.0),
    "Log": stable.log,
    "Log2": lambda x: apply("log", x) / math.log(2),
    "Log10": lambda x: apply("log", x) / math.log(10),
    "Log1p": stable.log1p,
    "Log1mexp": stable.log1mexp,
    "Sigmoid": stable.sigmoid,
    "Softplus": stable.softplus,
    "Erfcx": stable.erfcx,
    "Gamma": partial(apply, "tgamma"),
    "GammaLn": partial(apply, "lgamma"),
    "Psi": digamma,
    "Maximum": stable.maximum,
    "Minimum": _minimum,
    "Clip": _clip,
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
    "XOR": lambda *flags: reduce(lambda a, b: 1.0 - equal(a, b), flags),
    "Invert": lambda flag: 1.0 - flag,
    "Identity": lambda x: x,
    "Second": lambda _, x: x,
}
