"""Call machine code with NumPy arrays."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from volzoo.native.emit import emit, padded
from volzoo.native.expression import Node, Tape
from volzoo.native.machine import Loaded, load
from volzoo.native.tracing import Traced, UnsupportedGraphError

# Calls a kernel `count` times; `blocks` holds four pointers and then their four strides in bytes.
_REPEAT = """
define i64 @repeat(ptr %kernel, i64 %length, i64 %count, ptr %blocks) {
entry:
  %starts = load <4 x i64>, ptr %blocks, align 8
  %second_half = getelementptr i64, ptr %blocks, i64 4
  %strides = load <4 x i64>, ptr %second_half, align 8
  br label %test
test:
  %done = phi i64 [0, %entry], [%next, %call]
  %addresses = phi <4 x i64> [%starts, %entry], [%moved, %call]
  %status = phi i64 [0, %entry], [%combined, %call]
  %more = icmp slt i64 %done, %count
  br i1 %more, label %call, label %end
call:
  %pointers = inttoptr <4 x i64> %addresses to <4 x ptr>
  %a = extractelement <4 x ptr> %pointers, i32 0
  %b = extractelement <4 x ptr> %pointers, i32 1
  %c = extractelement <4 x ptr> %pointers, i32 2
  %d = extractelement <4 x ptr> %pointers, i32 3
  %result = call i64 %kernel(i64 %length, ptr %a, ptr %b, ptr %c, ptr %d)
  %combined = or i64 %status, %result
  %moved = add <4 x i64> %addresses, %strides
  %next = add i64 %done, 1
  br label %test
end:
  ret i64 %status
}
"""
_INTEGER, _POINTER = ctypes.c_int64, ctypes.c_void_p


@cache
def _repeat() -> Any:
    signature = ctypes.CFUNCTYPE(_INTEGER, _POINTER, _INTEGER, _INTEGER, _POINTER)
    return signature(load(_REPEAT, "repeat").address)


class Slot(NamedTuple):
    """Where one tensor lies among a kernel's scalars or, if `over_time`, among its series."""

    over_time: bool
    start: int
    shape: tuple[int, ...]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def ndim(self) -> int:
        return len(self.shape) + self.over_time


class Layout:
    """The slots of a kernel's inputs, or of its outputs."""

    def __init__(self, tensors: Sequence[tuple[bool, tuple[int, ...]]]) -> None:
        self.slots: list[Slot] = []
        used = {False: 0, True: 0}
        for over_time, shape in tensors:
            self.slots.append(Slot(over_time, used[over_time], shape))
            used[over_time] += math.prod(shape)
        self.scalars, self.series = used[False], used[True]

    def pack(self, arrays: Sequence[Any]) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the series' length, the scalars and the series, with one row per batch entry."""
        pairs = [(slot, np.asarray(x)) for slot, x in zip(self.slots, arrays, strict=True)]
        rows = {slot.over_time: len(x) for slot, x in pairs if x.ndim > slot.ndim}
        length = next((x.shape[-slot.ndim] for slot, x in pairs if slot.over_time), 0)
        scalars = np.empty((rows.get(False, 1), self.scalars))
        series = np.empty((rows.get(True, 1), self.series, padded(length)))
        series[..., length:] = 0.0
        for slot, x in pairs:
            batch, size = len(x) if x.ndim > slot.ndim else 1, math.prod(slot.shape)
            if slot.over_time:
                series[:, slot.span, :length] = x.reshape(batch, length, size).swapaxes(1, 2)
            else:
                scalars[:, slot.span] = x.reshape(batch, size)
        return length, scalars, series

    def unpack(self, length: int, scalars: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
        return [
            series[:, slot.span, :length].swapaxes(1, 2).reshape(len(series), length, *slot.shape)
            if slot.over_time
            else scalars[:, slot.span].reshape(len(scalars), *slot.shape)
            for slot in self.slots
        ]


def _structure(variable: Variable) -> tuple[bool, tuple[int, ...]]:
    shape = variable.type.shape
    over_time = shape[:1] == (None,)
    if None in shape[over_time:]:
        raise UnsupportedGraphError(f"only the first axis of {variable} may have an unknown length")
    return over_time, tuple(shape[over_time:])


class Kernel:
    """A traced function. An input whose first axis has no static length is a series.

    Any argument may have one more, leading axis; the results then have it too.
    """

    def __init__(
        self, inputs: Sequence[Variable], body: Callable[[Tape, list[Traced]], list[Traced]]
    ) -> None:
        tape = Tape()
        self.inputs = Layout([_structure(variable) for variable in inputs])
        self._results = body(tape, [self._leaves(tape, slot) for slot in self.inputs.slots])
        self.outputs = Layout([(x.over_time, x.values.shape) for x in self._results])

    @staticmethod
    def _leaves(tape: Tape, slot: Slot) -> Traced:
        op = "series" if slot.over_time else "scalar"
        positions = range(slot.start, slot.span.stop)
        nodes = [Node(tape, op, (), slot.over_time, position) for position in positions]
        return Traced(np.array(nodes, dtype=object).reshape(slot.shape), slot.over_time)

    @cached_property
    def code(self) -> Loaded:
        scalars = [value for x in self._results if not x.over_time for value in x.values.flat]
        series = [value for x in self._results if x.over_time for value in x.values.flat]
        return load(emit(scalars, series))

    def load(self) -> None:
        """Compile now, rather than at the first call."""
        self.code  # noqa: B018

    def _run(self, length: int, scalars: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
        count = len(series) if len(scalars) == 1 else len(scalars)
        scalars_out = np.empty((count, self.outputs.scalars))
        series_out = np.empty((count, self.outputs.series, padded(length)))
        blocks = (scalars, series, scalars_out, series_out)
        strides = [block.strides[0] * (len(block) > 1) for block in blocks]
        table = (_INTEGER * 8)(*(block.ctypes.data for block in blocks), *strides)
        if _repeat()(self.code.address, length, count, table):
            raise MemoryError(f"there is no room to work on {length} periods")
        return self.outputs.unpack(length, scalars_out, series_out)

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        results = self._run(*self.inputs.pack(arrays))
        batched = any(np.ndim(x) > s.ndim for x, s in zip(arrays, self.inputs.slots, strict=True))
        return results if batched else [result[0] for result in results]

    def bind(self, *rest: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Fix all arguments but the first, a vector, for many quick calls from one thread."""
        first = self.inputs.slots[0]
        length, scalars, series = self.inputs.pack([np.zeros(first.shape), *rest])
        scalars_out = np.empty((1, self.outputs.scalars))
        series_out = np.empty((1, self.outputs.series, padded(length)))
        blocks = (scalars, series, scalars_out, series_out)
        pointers = [block.ctypes.data_as(_POINTER) for block in blocks]
        function = ctypes.CFUNCTYPE(_INTEGER, _INTEGER, *[_POINTER] * 4)(self.code.address)
        point = scalars[0, first.span]
        views = [x[0, ...] for x in self.outputs.unpack(length, scalars_out, series_out)]

        def call(vector: np.ndarray) -> list[np.ndarray]:
            if vector.ndim > 1:
                batch = scalars.repeat(len(vector), axis=0)
                batch[:, first.span] = vector
                return self._run(length, batch, series)
            point[:] = vector
            if function(length, *pointers):
                raise MemoryError(f"there is no room to work on {length} periods")
            return [view.copy() for view in views]

        return call
