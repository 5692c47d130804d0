"""Reverse and forward differentiation of scalar expressions, through their states."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby

from volzoo.native.expression import Node, Tape, Value, add_all, depth, reachable
from volzoo.native.functions import digamma, exp, select, sign

_REVERSED = {"forward": "backward", "backward": "forward"}


def _chain(node: Node, position: int, change: Value) -> Value:
    """Multiply `change` by the derivative of `node` with respect to one of its arguments."""
    x, last = node.args[0], node.args[-1]
    match node.op:
        case "add":
            return change
        case "sub":
            return -change if position else change
        case "neg":
            return -change
        case "mul":
            return change * node.args[1 - position]
        case "div":
            return change * (-node * (1.0 / last) if position else 1.0 / last)
        case "abs":
            return change * sign(x)
        case "sqrt":
            return change * (0.5 * (1.0 / node))
        case "exp":
            return change * node
        case "expm1":
            return change * (node + 1.0)
        case "log" | "log_total":
            return change * (1.0 / x)
        case "log1p":
            return change * (1.0 / (1.0 + x))
        case "erf":
            return change * (2 / math.sqrt(math.pi) * exp(-x * x))
        case "erfc":
            return change * (-2 / math.sqrt(math.pi) * exp(-x * x))
        case "lgamma":
            return change * digamma(x)
        case "select":
            return (0.0, select(x, change, 0.0), select(x, 0.0, change))[position]
        case "less" | "less_equal" | "equal":
            return 0.0
    raise NotImplementedError(f"no derivative of {node.op}")


class _Cotangents:
    """What has flowed back to each node so far."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._once: dict[Value, list[Value]] = defaultdict(list)
        self._each_period: dict[Value, list[Value]] = defaultdict(list)

    def add(self, target: Value, change: Value, each_period: bool) -> None:
        if isinstance(target, Node) and change != 0:
            (self._each_period if each_period else self._once)[target].append(change)

    def of(self, node: Node) -> Value:
        if node.varies:
            return add_all(self._each_period[node])
        # Terms that wait for the same state are ready in the same loop, and share one sum.
        groups = groupby(sorted(self._each_period[node], key=depth), key=depth)
        totals = [self._tape.total(add_all(terms)) for _, terms in groups]
        return add_all([*self._once[node], *totals])


def pullback(
    tape: Tape, seeds: Sequence[tuple[Value, Value, bool]], inputs: Sequence[Node]
) -> list[Value]:
    """Return the gradient of a weighted sum of outputs with respect to `inputs`.

    Each seed is an output, its weight, and whether the product counts in every period. The adjoint
    of a state is a state that runs the other way in time.
    """
    nodes = reachable(output for output, _, _ in seeds)
    cotangents = _Cotangents(tape)
    for seed in seeds:
        cotangents.add(*seed)
    adjoints = {node: tape.state(_REVERSED[node.op]) for node in nodes if node.is_state}
    for state, adjoint in adjoints.items():
        cotangents.add(state.args[1], adjoint, each_period=True)
    starts: dict[Value, Value] = {}
    for node in reversed(nodes):
        change = cotangents.of(node)
        if node.is_state:
            adjoints[node].args = (starts.get(node, 0.0), change)
            cotangents.add(node.args[0], tape.final(adjoints[node]), each_period=False)
        elif node.op == "final":
            starts[node.args[0]] = change
        elif node.op == "total":
            cotangents.add(node.args[0], change, each_period=True)
        elif node.op == "log_total":
            cotangents.add(node.args[0], _chain(node, 0, change), each_period=True)
        elif change != 0:
            for position, arg in enumerate(node.args):
                if isinstance(arg, Node):
                    cotangents.add(arg, _chain(node, position, change), node.varies)
    return [cotangents.of(node) for node in inputs]


def pushforward(
    tape: Tape, outputs: Sequence[Value], direction: Mapping[Node, Value]
) -> list[Value]:
    """Return the derivative of each output as the inputs move along `direction`."""
    nodes = reachable(outputs)
    tangents: dict[Value, Value] = defaultdict(float, direction.items())
    states = {node: tape.state(node.op) for node in nodes if node.is_state}
    for node in nodes:
        if node.is_state:
            tangents[node] = states[node]
        elif node.op == "final":
            tangents[node] = tape.final(states[node.operands[0]])
        elif node.op == "total":
            tangents[node] = tape.total(tangents[node.args[0]])
        elif node.op == "log_total":
            tangents[node] = tape.total(_chain(node, 0, tangents[node.args[0]]))
        elif node.args:
            moving = [(i, tangents[arg]) for i, arg in enumerate(node.args) if tangents[arg] != 0]
            tangents[node] = add_all(_chain(node, i, tangent) for i, tangent in moving)
    for state, tangent in states.items():
        tangent.args = tuple(tangents[arg] for arg in state.args)
    return [tangents[output] for output in outputs]
