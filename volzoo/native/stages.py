"""Run a graph in stages: its small parts as machine code, and its large ones on whole arrays."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.basic import scalar_from_tensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, SpecifyShape

from volzoo.native import derivatives
from volzoo.native.array_ops import ArrayFunction, ArrayOp, TooLargeToUnroll
from volzoo.native.interpreter import perform
from volzoo.native.kernel import Kernel, Slot
from volzoo.native.traced import LONG, Traced, UnsupportedGraphError, Workspace
from volzoo.native.tracing import trace

# Shorter stretches of small operations cost less in NumPy than a call of machine code does.
_FEWEST_FUSED = 8
_LARGEST_RESULT = 5000
# PyTensor's own Python code for these goes element by element.
_QUICKER: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Second": lambda like, x: np.full(np.broadcast(like, x).shape, x),
    "Softplus": partial(np.logaddexp, 0.0),
    "Switch": np.where,
    "Cast": np.asarray,
    "Identity": np.asarray,
}


def needs_stages(outputs: Sequence[Variable]) -> bool:
    marked = any(isinstance(x.op, ArrayOp | TooLargeToUnroll) for x in toposort(outputs))
    return marked or any(_LARGEST_RESULT < _size(x) < math.inf for x in outputs)


def has_array_functions(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(x.op, ArrayOp) for x in toposort(outputs))


def _size(x: Variable) -> float:
    shape = getattr(x.type, "shape", ())
    return math.inf if None in shape else math.prod(shape)


def _folded(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the graph with all that is known, static shapes included, as constants."""
    shared = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    new: dict[Variable, Variable] = {x: x.type.make_constant(x.get_value()) for x in shared}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if isinstance(node.op, Shape) and None not in inputs[0].type.shape:
            results = [pt.constant(np.array(inputs[0].type.shape, dtype="int64"))]
        elif all(isinstance(x, Constant) for x in inputs):
            values = perform(node, [np.asarray(x.data) for x in inputs])
            results = [
                x.type.make_constant(v if isinstance(x.type, TensorType) else v[()])
                for x, v in zip(node.outputs, values, strict=True)
            ]
        else:
            results = node.clone_with_new_inputs(inputs).outputs
        new.update(zip(node.outputs, results, strict=True))
    return [new.get(x, x) for x in outputs]


def _parts(vector: np.ndarray, like: Sequence[Variable]) -> list[np.ndarray]:
    parts, end = [], 0
    for x in like:
        parts.append(vector[end : (end := end + math.prod(x.type.shape))].reshape(x.type.shape))
    return parts


@dataclass(frozen=True)
class _Fused(ArrayFunction):
    """A graph of small tensors. Its kernels take and give one vector each."""

    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]

    def _traced(self, space: Workspace, cells: np.ndarray) -> np.ndarray:
        given = [Traced(x) for x in _parts(cells, self.inputs)]
        results = trace(space, self.inputs, self.outputs, given)
        return np.concatenate([x.cells.ravel() for x in results])

    @cached_property
    def value(self) -> Kernel:
        vector = Slot((int(sum(map(_size, self.inputs))),))
        return Kernel([vector], lambda space, x: [Traced(self._traced(space, x[0].cells))])

    @cached_property
    def gradient(self) -> Kernel:
        count = int(sum(map(_size, self.inputs)))

        def body(space: Workspace, given: list[Traced]) -> list[Traced]:
            leaves, slopes = np.split(given[0].cells, [count])
            seeds: Any = [(*x, None) for x in zip(self._traced(space, leaves), slopes, strict=True)]
            return [Traced.of(derivatives.pullback(space.tape, seeds, list(leaves)))]

        return Kernel([Slot((count + int(sum(map(_size, self.outputs))),))], body)

    def shapes(self, *shapes: Any) -> list[Any]:
        return [x.type.shape for x in self.outputs]

    def forward(self, *arrays: np.ndarray) -> Sequence[Any]:
        return _parts(self.value(np.concatenate(arrays, axis=None))[0], self.outputs)

    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        return _parts(self.gradient(np.concatenate([*arrays, *slopes], axis=None))[0], self.inputs)


def _by_stage(nodes: list[Apply]) -> dict[int, list[Apply]]:
    """Give small operations even stages and large ones odd stages, each as early as it can be."""
    stage_of, stages = dict[Variable, int](), defaultdict(list)
    for node in nodes:
        given = [x for x in node.inputs if not isinstance(x, Constant)]
        large = isinstance(node.op, ArrayOp) or max(map(_size, node.inputs + node.outputs)) > LONG
        # Lengths and indices that come from large arrays stay with them.
        large |= any(stage_of.get(x, 0) % 2 == 1 and x.type.dtype != "float64" for x in given)
        stage = max((stage_of.get(x, 0) for x in given), default=0)
        stages[stage := stage + (stage % 2 != large)].append(node)
        stage_of.update(dict.fromkeys(node.outputs, stage))
    return dict(sorted(stages.items()))


def _fused(nodes: list[Apply], wanted: set[Variable], new: dict[Variable, Any]) -> dict[Any, Any]:
    """Return, for the nodes' results that are wanted, those of one kernel that does their work."""
    made = [x for node in nodes for x in node.outputs]
    outputs, own = [x for x in made if x in wanted], set(made)
    used = (x for node in nodes for x in node.inputs if not (x in own or isinstance(x, Constant)))
    stand_ins = {x: pt.tensor(shape=getattr(x.type, "shape", ())) for x in dict.fromkeys(used)}

    def like(x: Any, old: Variable) -> Any:
        x = x.astype(old.type.dtype)
        return x if isinstance(old.type, TensorType) else scalar_from_tensor(x)

    inner = clone_replace(
        [pt.as_tensor(x).astype("float64") for x in outputs],
        {old: like(x, old) for old, x in stand_ins.items()},
    )
    function = _Fused(tuple(stand_ins.values()), tuple(inner))
    function.value.load()
    results = function(*(new.get(x, x) for x in stand_ins))
    return {old: like(x, old) for old, x in zip(outputs, results, strict=True)}


def with_small_parts_fused(outputs: Sequence[Variable]) -> list[Variable]:
    outputs, new = _folded(outputs), dict[Variable, Any]()
    stages = _by_stage(list(toposort(outputs)))
    for stage, nodes in stages.items():
        if stage % 2 == 0 and len(nodes) >= _FEWEST_FUSED:
            later = (node for k, others in stages.items() if k > stage for node in others)
            try:
                new |= _fused(nodes, {*outputs, *(x for node in later for x in node.inputs)}, new)
                continue
            except UnsupportedGraphError:
                pass
        for node in nodes:
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(x, x) for x in outputs]


def _operation(node: Apply) -> Callable[..., Sequence[Any]]:
    """Return a function from a node's arguments to its results, which any thread may call."""
    op = node.op
    if isinstance(op, ArrayOp):
        return partial(op.results, node)
    if isinstance(op, ViewOp | SpecifyShape):
        return lambda x, *_: [x]
    if isinstance(op, OpFromGraph | CheckParameterValue):
        return lambda *arrays: perform(node, [np.asarray(x) for x in arrays])
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        return _operation(op.core_op.make_node(*node.inputs))
    if isinstance(op, Sum) and node.inputs[0].type.dtype == node.outputs[0].type.dtype == "float64":
        return lambda x: [np.asarray(np.add.reduce(x, op.axis))]
    if isinstance(op, DimShuffle) and not op.input_ndim:
        return lambda x: [np.asarray(x).reshape((1,) * len(op.new_order))]
    op.prepare_node(node, None, None, "py")
    if isinstance(op, Elemwise) and (
        function := _QUICKER.get(type(op.scalar_op).__name__, getattr(op, "nfunc", None))
    ):
        dtype = node.outputs[0].type.dtype
        return lambda *arrays: [np.asarray(function(*arrays), dtype)]

    def performed(*arrays: Any) -> list[Any]:
        storage: list[Any] = [[None] for _ in node.outputs]
        op.perform(node, list(arrays), storage)
        return [cell[0] for cell in storage]

    return performed


def row_by_row(
    function: Callable[..., list[np.ndarray]], ndims: Sequence[int], arrays: Sequence[Any]
) -> list[np.ndarray]:
    """Call a function once, or for each row of the arguments that have one axis more."""
    batched = [np.ndim(x) > ndim for x, ndim in zip(arrays, ndims, strict=True)]
    if not any(batched):
        return list(function(*arrays))
    count = max(len(x) for x, many in zip(arrays, batched, strict=True) if many)
    rows = [
        function(*(x[i % len(x)] if many else x for x, many in zip(arrays, batched, strict=True)))
        for i in range(count)
    ]
    return [np.stack(column) for column in zip(*rows, strict=True)]


class Staged:
    """A `Function` that steps through a graph whose small parts are fused."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        outputs, self._ndims = _folded(outputs), [x.type.ndim for x in inputs]
        nodes = list(toposort(outputs))
        variables = [*inputs, *outputs, *(x for node in nodes for x in node.inputs + node.outputs)]
        place = {x: i for i, x in enumerate(dict.fromkeys(variables))}
        self._cells = [x.data if isinstance(x, Constant) else None for x in place]
        self._outputs = [place[x] for x in outputs]
        self._steps = [
            (_operation(node), [place[x] for x in node.inputs], [place[x] for x in node.outputs])
            for node in nodes
        ]

    def _once(self, *arrays: Any) -> list[np.ndarray]:
        cells = [np.asarray(x, dtype=float) for x in arrays] + self._cells[len(arrays) :]
        for operation, inputs, outputs in self._steps:
            for i, result in zip(outputs, operation(*[cells[i] for i in inputs]), strict=True):
                cells[i] = result
        return [np.array(cells[i], dtype=float) for i in self._outputs]

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return row_by_row(self._once, self._ndims, arrays)

    def bind(self, *rest: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        return lambda first: self(first, *rest)


class Differenced(Staged):
    """The outputs' derivatives along a direction of the first input, by central differences."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        super().__init__(inputs, outputs)
        self._ndims.insert(0, 1)

    def _once(self, *arrays: Any) -> list[np.ndarray]:
        (direction, point, *rest), value = arrays, super()._once
        step = 1e-5 * (np.abs(point) @ np.abs(direction) + 0.01)
        above, here, below = (
            partial(value, point + sign * step * direction, *rest) for sign in (1, 0, -1)
        )
        slopes = [(x - y) / (2 * step) for x, y in zip(above(), below(), strict=True)]
        if all(np.isfinite(x).all() for x in slopes):
            return slopes
        # On the edge of the region, only one side is there.
        return [
            np.where(np.isfinite(x), x - y, y - z) / step
            for x, y, z in zip(above(), here(), below(), strict=True)
        ]
