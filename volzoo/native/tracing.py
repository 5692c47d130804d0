"""Evaluate a PyTensor graph on arrays of scalar expressions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Cast, ScalarOp
from pytensor.tensor import basic, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.linalg import Cholesky, SolveTriangular
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from volzoo.native.expression import Node, Tape, Value, add_all, apply
from volzoo.native.functions import SCALAR_OPS, equal, select

_LARGEST_UNROLLED_TENSOR = 10_000


class UnsupportedGraphError(NotImplementedError):
    """The graph holds an operation that has no native form."""


@dataclass(frozen=True)
class Traced:
    """A tensor of expressions. With `over_time`, it has a further, leading axis of periods."""

    values: np.ndarray
    over_time: bool = False

    @classmethod
    def of(cls, values: Any, over_time: bool = False) -> "Traced":
        return cls(np.asarray(values, dtype=object), over_time)

    @property
    def is_constant(self) -> bool:
        return not self.over_time and not any(isinstance(x, Node) for x in self.values.flat)

    @property
    def full(self) -> np.ndarray:
        """The values with the time axis, if any, at length one."""
        return self.values[np.newaxis] if self.over_time else self.values


def _from_full(values: Any, over_time: bool) -> Traced:
    values = np.asarray(values, dtype=object)
    if over_time and values.shape[:1] != (1,):
        raise UnsupportedGraphError("time must stay the first axis")
    return Traced(values[0, ...] if over_time else values, over_time)


def _constant(data: Any) -> Traced:
    if np.size(data) > _LARGEST_UNROLLED_TENSOR:
        raise UnsupportedGraphError("a constant is too large to unroll")
    return Traced.of(np.asarray(data, dtype=float).astype(object))


def _whole_numbers(traced: Traced) -> Any:
    if not traced.is_constant:
        raise UnsupportedGraphError("an index or a shape is not constant")
    return traced.values.astype(np.int64)[()]


def _small(*tensors: Traced) -> list[np.ndarray]:
    if any(tensor.over_time for tensor in tensors):
        raise UnsupportedGraphError("the operation does not apply over time")
    return [tensor.values for tensor in tensors]


def _perform(node: Apply, inputs: Sequence[Traced]) -> list[Traced]:
    storage: dict[Any, list[Any]] = {output: [None] for output in node.outputs}
    for variable, traced in zip(node.inputs, inputs, strict=True):
        storage[variable] = [traced.values.astype(getattr(variable.type, "dtype", float))]
    computed = {variable: [False] for variable in storage}
    with np.errstate(all="ignore"):
        node.op.make_thunk(node, storage, computed, [], impl="py")()
    return [_constant(storage[output][0]) for output in node.outputs]


def trace(
    tape: Tape, inputs: Sequence[Variable], outputs: Sequence[Variable], given: Sequence[Traced]
) -> list[Traced]:
    """Return the outputs' expressions, when the inputs have the `given` ones."""
    known = dict(zip(inputs, given, strict=True))

    def look_up(variable: Variable) -> Traced:
        if variable not in known:
            if not isinstance(variable, Constant):
                raise UnsupportedGraphError(f"{variable} is not an input")
            known[variable] = _constant(variable.data)
        return known[variable]

    for node in toposort(outputs, blockers=inputs):
        arguments = [look_up(variable) for variable in node.inputs]
        try:
            results = trace_op(node.op, tape, *arguments)
        except UnsupportedGraphError:
            if not all(argument.is_constant for argument in arguments):
                raise
            results = _perform(node, arguments)
        results = [results] if isinstance(results, Traced) else results
        known.update(zip(node.outputs, results, strict=True))
    return [look_up(output) for output in outputs]


@singledispatch
def trace_op(op: Op, tape: Tape, *inputs: Traced) -> Traced | list[Traced]:
    """Apply one Op to traced inputs."""
    raise UnsupportedGraphError(f"{op} has no native form")


def _scalar_function(op: ScalarOp) -> Callable[..., Value]:
    if isinstance(op, Cast) and op.o_type.dtype.startswith("float"):
        return SCALAR_OPS["Identity"]
    if isinstance(op, Cast) and op.o_type.dtype == "bool":
        return lambda x: select(x, 1.0, 0.0)
    if type(op).__name__ not in SCALAR_OPS:
        raise UnsupportedGraphError(f"{op} has no native form")
    return SCALAR_OPS[type(op).__name__]


@trace_op.register
def _elemwise(op: Elemwise, tape: Tape, *inputs: Traced) -> Traced:
    function = np.frompyfunc(_scalar_function(op.scalar_op), len(inputs), 1)
    with np.errstate(all="ignore"):
        values = function(*(x.full for x in inputs))
    return _from_full(values, any(x.over_time for x in inputs))


@trace_op.register
def _reduce(op: CAReduce, tape: Tape, x: Traced) -> Traced:
    values = x.full
    axes = tuple(range(values.ndim)) if op.axis is None else tuple(op.axis)
    over_periods = x.over_time and 0 in axes
    if over_periods and not isinstance(op, Sum):
        raise UnsupportedGraphError("only sums run over time")
    function = _scalar_function(op.scalar_op)
    values = np.moveaxis(values, axes, range(-len(axes), 0))
    result = np.empty(values.shape[: values.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        terms = list(np.ravel(values[index])) or [float(op.scalar_op.identity)]
        result[index] = tape.total(function(*terms)) if over_periods else function(*terms)
    return _from_full(result, x.over_time and not over_periods)


@trace_op.register
def _dimshuffle(op: DimShuffle, tape: Tape, x: Traced) -> Traced:
    if x.over_time and tuple(op.new_order[:1]) != (0,):
        raise UnsupportedGraphError("time must stay the first axis")
    values = x.full.transpose([*op.shuffle, *op.drop])
    values = np.expand_dims(values.reshape(values.shape[: len(op.shuffle)]), tuple(op.augment))
    return _from_full(values, x.over_time)


@trace_op.register(TypeCastingOp)
@trace_op.register(SpecifyShape)
@trace_op.register(CheckAndRaise)
@trace_op.register(basic.ScalarFromTensor)
@trace_op.register(basic.TensorFromScalar)
def _unchanged(op: Op, tape: Tape, x: Traced, *_: Traced) -> Traced:
    return x


@trace_op.register
def _checked_density(op: CheckParameterValue, tape: Tape, x: Traced, *valid: Traced) -> Traced:
    holds = SCALAR_OPS["AND"](*(flag.item() for flag in _small(*valid)))
    guard = np.frompyfunc(lambda value: select(holds, value, -math.inf), 1, 1)
    return Traced.of(guard(x.values), x.over_time)


@trace_op.register
def _inline(op: OpFromGraph, tape: Tape, *inputs: Traced) -> list[Traced]:
    return trace(tape, op.inner_inputs, op.inner_outputs, inputs)


@trace_op.register(Shape)
@trace_op.register(Shape_i)
def _shape(op: Shape | Shape_i, tape: Tape, x: Traced) -> Traced:
    lengths = [tape.length] * x.over_time + [float(length) for length in x.values.shape]
    return Traced.of(lengths[op.i] if isinstance(op, Shape_i) else lengths)


def _index(op: subtensor.BaseSubtensor, indices: Sequence[Traced]) -> tuple[Any, ...]:
    return subtensor.indices_from_subtensor([_whole_numbers(i) for i in indices], op.idx_list)


@trace_op.register(subtensor.Subtensor)
@trace_op.register(subtensor.AdvancedSubtensor)
def _subtensor(op: subtensor.BaseSubtensor, tape: Tape, x: Traced, *indices: Traced) -> Traced:
    index = _index(op, indices)
    if not x.over_time:
        return Traced.of(x.values[index])
    periods, values = index[0], x.values[index[1:]]
    if isinstance(periods, slice) and periods == slice(None):
        return Traced.of(values, over_time=True)
    if not isinstance(periods, np.integer):
        raise UnsupportedGraphError("a series cannot be sliced")
    wanted = equal(tape.time, float(periods) + (tape.length if periods < 0 else 0.0))
    return Traced.of(np.frompyfunc(lambda v: tape.total(select(wanted, v, 0.0)), 1, 1)(values))


@trace_op.register(subtensor.IncSubtensor)
@trace_op.register(subtensor.AdvancedIncSubtensor)
def _set_subtensor(op: Any, tape: Tape, x: Traced, change: Traced, *indices: Traced) -> Traced:
    values, update = (array.copy() for array in _small(x, change))
    if op.set_instead_of_inc:
        values[_index(op, indices)] = update[()]
    else:
        np.add.at(values, _index(op, indices), update[()])
    return Traced(values)


@trace_op.register
def _make_vector(op: basic.MakeVector, tape: Tape, *inputs: Traced) -> Traced:
    return Traced.of([x.item() for x in _small(*inputs)])


@trace_op.register
def _join(op: basic.Join, tape: Tape, *inputs: Traced) -> Traced:
    return Traced(np.concatenate(_small(*inputs), axis=op.axis))


@trace_op.register
def _reshape(op: Reshape, tape: Tape, x: Traced, shape: Traced) -> Traced:
    return Traced(_small(x)[0].reshape(_whole_numbers(shape)))


@trace_op.register
def _alloc(op: basic.Alloc, tape: Tape, x: Traced, *shape: Traced) -> Traced:
    return Traced(np.broadcast_to(_small(x)[0], [_whole_numbers(length) for length in shape]))


@trace_op.register
def _diagonal(op: basic.ExtractDiag, tape: Tape, x: Traced) -> Traced:
    return Traced(_small(x)[0].diagonal(op.offset, op.axis1, op.axis2))


@trace_op.register
def _unbatched(op: Blockwise, tape: Tape, *inputs: Traced) -> Traced | list[Traced]:
    if any(x.ndim != len(core) for x, core in zip(_small(*inputs), op.inputs_sig, strict=True)):
        raise UnsupportedGraphError(f"{op} has no batched native form")
    return trace_op(op.core_op, tape, *inputs)


@trace_op.register
def _dot(op: Dot, tape: Tape, left: Traced, right: Traced) -> Traced:
    rows, columns = left.full, _small(right)[0].T
    product = np.empty((len(rows), len(columns)), dtype=object)
    for i, j in np.ndindex(product.shape):
        product[i, j] = add_all(rows[i] * columns[j])
    return _from_full(product, left.over_time)


@trace_op.register
def _cholesky(op: Cholesky, tape: Tape, x: Traced) -> Traced:
    matrix = _small(x)[0] if op.lower else _small(x)[0].T
    factor = np.full(matrix.shape, 0.0, dtype=object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = matrix[i, j] - add_all(factor[i, :j] * factor[j, :j])
        factor[i, j] = apply("sqrt", rest) if i == j else rest * apply("div", 1.0, factor[j, j])
    return Traced(factor if op.lower else factor.T)


@trace_op.register
def _solve_triangular(op: SolveTriangular, tape: Tape, a: Traced, b: Traced) -> Traced:
    matrix, solution = (array.copy() for array in _small(a, b))
    order = range(len(matrix)) if op.lower else range(len(matrix) - 1, -1, -1)
    for solved, i in enumerate(order):
        for j in order[:solved]:
            solution[i] = solution[i] - solution[j] * matrix[i, j]
        if not op.unit_diagonal:
            solution[i] = solution[i] * apply("div", 1.0, matrix[i, i])
    return Traced(solution)
