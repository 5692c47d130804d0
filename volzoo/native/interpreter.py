"""Evaluate PyTensor's operations one at a time by their own Python code, compiling nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import AllocEmpty

from volzoo.native.traced import UnsupportedGraphError


def perform(node: Apply, arguments: Sequence[Any]) -> list[np.ndarray]:
    """Return the values of a node's outputs. A parameter out of range gives -inf, as in PyMC."""
    op = node.op
    if isinstance(op, OpFromGraph):
        return interpret(op.inner_outputs, dict(zip(op.inner_inputs, arguments, strict=True)))
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        x, *valid = arguments
        return [np.asarray(x) if all(valid) else np.full_like(x, -np.inf)]
    if isinstance(op, AllocEmpty):
        return [np.zeros([int(length) for length in arguments], op.dtype)]
    storage: dict[Any, list[Any]] = {output: [None] for output in node.outputs}
    for variable, value in zip(node.inputs, arguments, strict=True):
        storage[variable] = [value if hasattr(variable.type, "broadcastable") else value[()]]
    computed = {variable: [variable not in node.outputs] for variable in storage}
    with np.errstate(all="ignore"):
        op.make_thunk(node, storage, computed, [], impl="py")()
    return [np.asarray(storage[output][0]) for output in node.outputs]


def interpret(outputs: Sequence[Variable], values: dict[Variable, Any]) -> list[np.ndarray]:
    """Return the outputs' values, and add all that is computed on the way to `values`."""

    def value_of(variable: Variable) -> np.ndarray:
        if variable in values:
            return values[variable]
        if not isinstance(variable, Constant):
            raise UnsupportedGraphError(f"{variable} is not a constant")
        return np.asarray(variable.data)

    for node in toposort(outputs, blockers=values):
        results = perform(node, [value_of(variable) for variable in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    return [value_of(output) for output in outputs]
