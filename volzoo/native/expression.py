"""Scalar expressions over time, with shared subterms and folded constants."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

type Value = Node | float

_FOLD: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
}


class Node:
    """One number, or one number per period when `varies`.

    Besides arithmetic, `op` is one of: ``scalar`` and ``series`` (input number `slot`), ``length``,
    ``time``, ``total`` (a sum over time), ``log_total`` (one of logarithms), ``forward`` and
    ``backward`` (a state whose `args` are its first and its next value) and ``final`` (what a
    state's last step leaves behind).
    """

    __slots__ = ("args", "depth", "index", "op", "slot", "tape", "varies")

    def __init__(
        self, tape: Tape, op: str, args: tuple[Value, ...], varies: bool, slot: int = 0
    ) -> None:
        self.tape, self.op, self.args, self.varies, self.slot = tape, op, args, varies, slot
        self.index = next(tape.counter)
        # The newest state that this value waits for.
        self.depth: int = self.index if self.is_state else max(map(depth, args), default=0)

    @property
    def is_state(self) -> bool:
        return self.op in ("forward", "backward")

    @property
    def operands(self) -> list[Node]:
        return [arg for arg in self.args if isinstance(arg, Node)]

    def __add__(self, other: Value) -> Value:
        return apply("add", self, other)

    def __sub__(self, other: Value) -> Value:
        return apply("sub", self, other)

    def __rsub__(self, other: Value) -> Value:
        return apply("sub", other, self)

    def __mul__(self, other: Value) -> Value:
        return apply("mul", self, other)

    def __truediv__(self, other: Value) -> Value:
        return apply("div", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return apply("div", other, self)

    def __neg__(self) -> Value:
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__


class Tape:
    """The nodes of one function; equal expressions are one node."""

    def __init__(self) -> None:
        self.counter = itertools.count(1)
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.length = Node(self, "length", (), varies=False)
        self.time = Node(self, "time", (), varies=True)

    def node(self, op: str, args: tuple[Value, ...], varies: bool) -> Node:
        key = (op, *args)
        if key not in self._nodes:
            self._nodes[key] = Node(self, op, args, varies)
        return self._nodes[key]

    def state(self, direction: str) -> Node:
        """Return a state whose first and next value the caller sets in `args`."""
        return Node(self, direction, (), varies=True)

    def final(self, state: Node) -> Node:
        return self.node("final", (state,), varies=False)

    def total(self, value: Value) -> Value:
        """Return the sum over time. Logarithms are summed apart, as that of a running product."""
        rest, logs = _split_logarithms(value)
        plain = self.node("total", (rest,), varies=False) if varies(rest) else self.length * rest
        return add_all([plain, *(c * self.node("log_total", (x,), varies=False) for c, x in logs)])


def _split_logarithms(value: Value) -> tuple[Value, list[tuple[Value, Value]]]:
    """Write a value as a rest plus terms c log x, whose c do not vary, and list each (c, x)."""
    if not isinstance(value, Node) or not value.varies:
        return value, []
    weighted: list[tuple[Value, Value]] = []
    match value.op, value.args:
        case "log", (x,):
            return 0.0, [(1.0, x)]
        case "log1p", (x,):
            return 0.0, [(1.0, 1.0 + x)]
        case "neg", (x,):
            weighted = [(-1.0, x)]
        case (("add" | "sub"), (x, y)):
            weighted = [(1.0, x), (1.0 if value.op == "add" else -1.0, y)]
        case "mul", (x, y) if not (varies(x) and varies(y)):
            weighted = [(y, x) if varies(x) else (x, y)]
    parts = [(weight, *_split_logarithms(x)) for weight, x in weighted]
    logs = [(weight * c, x) for weight, _, found in parts for c, x in found]
    return (add_all(weight * rest for weight, rest, _ in parts) if logs else value), logs


def varies(value: Value) -> bool:
    return isinstance(value, Node) and value.varies


def depth(value: Value) -> int:
    return value.depth if isinstance(value, Node) else 0


def apply(op: str, *args: Value) -> Value:
    """Return ``op(*args)``, simplified."""
    if op == "select":
        condition, if_true, if_false = args
        if not isinstance(condition, Node):
            return if_true if condition else if_false
        if if_true == if_false:
            return if_true
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if not nodes:
        with np.errstate(all="ignore"):
            return float(_FOLD[op](*args))
    if op in ("add", "mul"):
        args = tuple(sorted(args, key=lambda arg: arg.index if isinstance(arg, Node) else 0))
    match op, args:
        case ("add", (0, other)) | ("mul", (1, other)) | ("sub", (other, 0)) | ("div", (other, 1)):
            return other
        case ("mul", (0, _)) | ("div", (0, _)):
            return 0.0
        case ("mul", (-1, other)) | ("sub", (0, other)):
            return -other
        case "neg", (Node(op="neg", args=(inner,)),):
            return inner
        case "log", (Node(op="exp", args=(inner,)),):
            return inner
        case "log", (Node(op="sqrt", args=(inner,)),):
            return 0.5 * apply("log", inner)
        case "div", (top, Node(op="exp", args=(inner,))):
            return top * apply("exp", -inner)
        case "div", (top, bottom) if varies(top) and not varies(bottom):
            return top * apply("div", 1.0, bottom)
    args = tuple(arg if isinstance(arg, Node) else float(arg) for arg in args)
    return nodes[0].tape.node(op, args, any(node.varies for node in nodes))


def add_all(terms: Iterable[Value]) -> Value:
    """Sum the terms with those that wait for a state last, which keeps serial loops short."""
    ordered = sorted(terms, key=lambda term: (varies(term), depth(term)))
    return reduce(operator.add, ordered, 0.0)


def reachable(outputs: Iterable[Value]) -> list[Node]:
    """Return the nodes that the outputs need, operands first (a state's come where they may)."""
    seen = {output for output in outputs if isinstance(output, Node)}
    pending = list(seen)
    while pending:
        fresh = set(pending.pop().operands) - seen
        seen |= fresh
        pending += fresh
    return sorted(seen, key=lambda node: node.index)
