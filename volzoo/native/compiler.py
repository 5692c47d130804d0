"""Turn graphs into functions: native where possible, and by PyTensor's default back end otherwise."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_with_pymc
from pytensor.graph.basic import Variable

from volzoo.base.errors import InputError
from volzoo.native import derivatives
from volzoo.native.expression import Tape
from volzoo.native.kernel import Kernel
from volzoo.native.tracing import Traced, UnsupportedGraphError, trace


class Function(Protocol):
    """A compiled graph. Any argument may have a leading batch axis, which the results then share."""

    def __call__(self, *arrays: Any) -> list[np.ndarray]: ...

    def bind(self, *rest: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Fix all arguments but the first."""
        ...


class PyTensorFunction:
    """A `Function` compiled by PyTensor."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._ndims = [variable.type.ndim for variable in inputs]
        self._function = compile_with_pymc(
            list(inputs), list(outputs), on_unused_input="ignore", allow_input_downcast=True
        )

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        batched = [np.ndim(x) > ndim for x, ndim in zip(arrays, self._ndims, strict=True)]
        if not any(batched):
            return list(self._function(*arrays))
        rows = [
            self._function(*(x[i] if many else x for x, many in zip(arrays, batched, strict=True)))
            for i in range(len(arrays[batched.index(True)]))
        ]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    def bind(self, *rest: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        return lambda first: self(first, *rest)


def compile_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Compile the outputs as a function of the inputs."""
    try:
        return Kernel(inputs, lambda tape, given: trace(tape, inputs, outputs, given))
    except UnsupportedGraphError:
        return PyTensorFunction(inputs, outputs)


def compile_named(
    inputs: Sequence[Variable], outputs: Mapping[str, Any]
) -> tuple[list[str], Function]:
    """Return the outputs' names, and the function that gives them in that order."""
    tensors = [pt.as_tensor(x).astype("float64") for x in outputs.values()]
    return list(outputs), compile_function(inputs, tensors)


def compile_gradient(inputs: Sequence[Variable], cost: Variable, count: int = 1) -> Function:
    """Compile a scalar and its gradients with respect to the first `count` inputs."""

    def body(tape: Tape, given: list[Traced]) -> list[Traced]:
        (value,) = trace(tape, inputs, [cost], given)
        leaves = [leaf for x in given[:count] for leaf in x.values.flat]
        slopes = derivatives.pullback(tape, [(value.values.item(), 1.0, False)], leaves)
        slope_of = np.frompyfunc(dict(zip(leaves, slopes, strict=True)).get, 1, 1)
        return [value, *(Traced.of(slope_of(x.values), x.over_time) for x in given[:count])]

    try:
        return Kernel(inputs, body)
    except UnsupportedGraphError:
        return PyTensorFunction(inputs, [cost, *pt.grad(cost, inputs[:count])])


def native(function: Function, subject: str) -> Kernel:
    """Return the function, which compiled loops are to call, if it is machine code."""
    if not isinstance(function, Kernel):
        raise InputError(f"{subject} has no compiled form, which this model needs. Choose another.")
    return function


def compile_tangent(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Compile the outputs' derivatives along a direction of the first input, a vector.

    The direction comes first among the arguments. A batch of unit vectors gives the Jacobian.
    """
    direction = inputs[0].type()

    def body(tape: Tape, given: list[Traced]) -> list[Traced]:
        results = trace(tape, inputs, outputs, given[1:])
        moving = dict(zip(given[1].values, given[0].values, strict=True))
        flat = [value for result in results for value in result.values.flat]
        tangents = iter(derivatives.pushforward(tape, flat, moving))
        fill = np.frompyfunc(lambda _: next(tangents), 1, 1)
        return [Traced.of(fill(x.values.copy()), x.over_time) for x in results]

    try:
        return Kernel([direction, *inputs], body)
    except UnsupportedGraphError:
        tangents = pytensor.gradient.pushforward(
            list(outputs), [inputs[0]], [direction], disconnected_outputs="ignore"
        )
        return PyTensorFunction([direction, *inputs], tangents)


def evaluate(outputs: Sequence[Variable]) -> list[np.ndarray]:
    """Return the values of a small graph of constants, without compiling it."""
    return [result.values.astype(float) for result in trace(Tape(), [], outputs, [])]
