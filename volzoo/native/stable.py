"""Exponentials and logarithms, in the forms that PyTensor's rewrites give them against overflow."""

import math
from collections.abc import Sequence
from functools import partial, reduce

from volzoo.native.expression import Node, Value, add_all, apply, meaning, standing_for

select = partial(apply, "select")
less = partial(apply, "less")
equal = partial(apply, "equal")

# Beyond this, erfc underflows and the asymptotic series is exact to rounding.
_ERFC_TAIL, _ERFC_TERMS = 25.0, 8
_MOST_TERMS = 64


def maximum(*values: Value) -> Value:
    """Return the largest value, or NaN if there is one. A tie goes to the first."""

    def of_two(a: Value, b: Value) -> Value:
        return select(less(a, b), b, select(equal(b, b), a, b))

    return reduce(of_two, values)


def _decay(x: Value) -> Value:
    # exp(-|x|), written so that its derivative at zero is that of one side.
    return apply("exp", select(less(x, 0.0), x, -x))


def sigmoid(x: Value) -> Value:
    value = select(less(x, 0.0), _decay(x), 1.0) / (1.0 + _decay(x))
    return standing_for(value, "sigmoid", x)


def softplus(x: Value) -> Value:
    return select(less(x, 0.0), 0.0, x) + apply("log1p", _decay(x))


def log1mexp(x: Value) -> Value:
    far, near = apply("log1p", -apply("exp", x)), apply("log", -apply("expm1", x))
    return select(less(x, -math.log(2)), far, near)


def _erfcx_tail(x: Value) -> Value:
    series: Value = 1.0
    for k in range(_ERFC_TERMS, 0, -1):
        series = 1.0 - series * apply("div", k - 0.5, x * x)
    return apply("div", series, math.sqrt(math.pi) * x)


def erfcx(x: Value) -> Value:
    return select(less(x, _ERFC_TAIL), apply("exp", x * x) * apply("erfc", x), _erfcx_tail(x))


def exp(x: Value) -> Value:
    match meaning(x):
        case "log", inner:
            return select(less(inner, 0.0), math.nan, inner)
    return apply("exp", x)


def _exponents(x: Value) -> list[Value] | None:
    """Return each z if x is a sum of terms exp z and positive numbers."""
    found, pending = list[Value](), [x]
    while pending and len(found) < _MOST_TERMS:
        match meaning(pending.pop()):
            case "add", first, second:
                pending += [first, second]
            case "exp", inner:
                found.append(inner)
            case "number", number if number > 0:
                found.append(math.log(number))
            case _:
                return None
    return None if pending else found


def _shift_for(largest: Value) -> Value:
    return apply("hold", select(less(apply("abs", largest), math.inf), largest, 0.0))


def _is_shifted(exponents: Sequence[Value]) -> bool:
    """Tell whether one choice, such as their maximum, has been subtracted from them all."""
    forms = [meaning(x) for x in exponents]
    return all(x[0] == "sub" and x[2] is forms[0][2] for x in forms) and (
        meaning(forms[0][2])[0] == "select"
    )


def _log_sum_exp(exponents: Sequence[Value]) -> Value:
    shift = 0.0 if _is_shifted(exponents) else _shift_for(maximum(*exponents))
    return apply("log", add_all(apply("exp", x - shift) for x in exponents)) + shift


def _log_total_exp(exponents: Sequence[Value], series: Node) -> Value:
    tape = series.tape
    largest = tape.state("forward", series.extent)
    largest.args = (-math.inf, maximum(largest, *exponents))
    shift = _shift_for(tape.final(largest))
    terms = add_all(apply("exp", x - shift) for x in exponents)
    return apply("log", tape.total(terms, series.extent)) + shift


def log(x: Value) -> Value:
    match meaning(x):
        case "sigmoid", inner:
            return -softplus(-inner)
        case "erfc", inner:
            tail = apply("log", _erfcx_tail(inner)) - inner * inner
            return select(less(inner, _ERFC_TAIL), apply("log", x), tail)
        case "neg", Node(op="expm1", args=(inner,)):
            return log1mexp(inner)
        case "add", 1, inner:
            return log1p(inner)
        case "sub", 1, inner:
            return log1p(-inner)
        case "add", _, _ if exponents := _exponents(x):
            return _log_sum_exp(exponents)
        case "total", series if exponents := _exponents(series):
            return _log_total_exp(exponents, series)
        case "div", Node(op="exp", args=(inner,)), bottom:
            return inner - log(bottom)
    return apply("log", x)


def log1p(x: Value) -> Value:
    match meaning(x):
        case "exp", inner:
            return softplus(inner)
        case "expm1", inner:
            return inner
        case "neg", Node(op="exp", args=(inner,)):
            return log1mexp(inner)
        case "neg", negated if meaning(negated)[0] == "sigmoid":
            return -softplus(meaning(negated)[1])
    return apply("log1p", x)


def subtract(x: Value, y: Value) -> Value:
    match meaning(x), meaning(y):
        case ("number", 1), ("sigmoid", inner):
            return sigmoid(-inner)
        case ("number", 1), ("erf", inner):
            return apply("erfc", inner)
        case ("number", 1), ("exp", inner):
            return -apply("expm1", inner)
        case ("exp", inner), ("number", 1):
            return apply("expm1", inner)
    return x - y


def add(*terms: Value) -> Value:
    match meaning(total := add_all(terms)):
        case "add", 1, Node(op="erf", args=(inner,)):
            return apply("erfc", -inner)
        case "add", 1, Node(op="neg", args=(inner,)):
            return subtract(1.0, inner)
        case "add", -1, Node(op="exp", args=(inner,)):
            return apply("expm1", inner)
    return total


def multiply(x: Value, y: Value) -> Value:
    match x, y:
        case Node(op="exp", args=(first,)), Node(op="exp", args=(second,)) if x.varies == y.varies:
            return apply("exp", first + second)
    return x * y


def divide(x: Value, y: Value) -> Value:
    match meaning(y):
        case "add", 1, Node(op="exp", args=(inner,)) as growing:
            return sigmoid(inner) if x is growing else x * sigmoid(-inner)
        case "exp", inner:
            return multiply(x, apply("exp", -inner))
    return apply("div", x, y)
