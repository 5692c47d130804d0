"""Operations on whole arrays, for work that is too large to unroll."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorType, TensorVariable

type Shape = tuple[Any, ...]


@dataclass(frozen=True)
class ArrayFunction(ABC):
    """A function of NumPy arrays with its gradient. Called on tensors, it joins their graph."""

    @abstractmethod
    def shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the results' shapes, given the arguments'."""

    @abstractmethod
    def forward(self, *arrays: np.ndarray) -> Sequence[Any]: ...

    @abstractmethod
    def backward(self, arrays: Sequence[np.ndarray], slopes: Sequence[np.ndarray]) -> Sequence[Any]:
        """Turn slopes along the results into slopes along all arguments but the last `data`."""

    @property
    def data(self) -> int:
        """How many of the last arguments are data, which need no gradient."""
        return 0

    def __call__(self, *tensors: Any) -> list[TensorVariable]:
        return (
            ArrayOp(self).make_node(*(pt.as_tensor(x).astype("float64") for x in tensors)).outputs
        )


class ArrayOp(Op):
    __props__ = ("function",)

    def __init__(self, function: ArrayFunction) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        shapes = self.function.shapes(*(x.type.shape for x in inputs))
        return Apply(self, inputs, [TensorType("float64", shape)() for shape in shapes])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Shape]:
        return self.function.shapes(*shapes)

    def results(self, node: Apply, *arrays: np.ndarray) -> Sequence[Any]:
        return self.function.forward(*arrays)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[Any]) -> None:
        with np.errstate(all="ignore"):
            for cell, result in zip(storage, self.results(node, *inputs), strict=True):
                cell[0] = np.array(result, dtype=float, order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        moving = len(node.inputs) - self.function.data
        return [[i < moving] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]
    ) -> list[Any]:
        slopes = [
            pt.zeros_like(output) if isinstance(x.type, DisconnectedType) else x
            for x, output in zip(cotangents, outputs, strict=True)
        ]
        found = _Backward(self.function, len(inputs)).make_node(*inputs, *slopes).outputs
        return [*found, *(DisconnectedType()() for _ in range(self.function.data))]

    def __str__(self) -> str:
        return type(self.function).__name__


class _Backward(ArrayOp):
    __props__: Any = ("function", "count")

    def __init__(self, function: ArrayFunction, count: int) -> None:
        self.function, self.count = function, count

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [x.type() for x in inputs[: self.count - self.function.data]])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Shape]:
        return list(shapes[: len(node.outputs)])

    def results(self, node: Apply, *arrays: np.ndarray) -> Sequence[Any]:
        return self.function.backward(arrays[: self.count], arrays[self.count :])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * len(node.outputs) for _ in node.inputs]

    def pullback(self, *_: Any) -> list[Any]:
        raise NotImplementedError(f"{self} has no second derivative.")


class TooLargeToUnroll(ViewOp):
    """Changes nothing, but has its graph run in stages."""


too_large_to_unroll = TooLargeToUnroll()
