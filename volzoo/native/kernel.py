"""Call machine code with NumPy arrays."""

import ctypes
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from volzoo.native.emit import Module, emit, padded
from volzoo.native.expression import Node, Tape
from volzoo.native.machine import compiled_once, load, processor
from volzoo.native.traced import Traced, UnsupportedGraphError, Workspace

# Calls a kernel `count` times; `blocks` holds four pointers and then their four strides in bytes.
_REPEAT = """
define i64 @repeat(ptr %kernel, ptr %constants, i64 %length, i64 %count, ptr %blocks) {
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
  %result = call i64 %kernel(i64 %length, ptr %a, ptr %b, ptr %c, ptr %d, ptr %constants)
  %combined = or i64 %status, %result
  %moved = add <4 x i64> %addresses, %strides
  %next = add i64 %done, 1
  br label %test
end:
  ret i64 %status
}
"""
ABREAST = 4
_INTEGER, _POINTER = ctypes.c_int64, ctypes.c_void_p


class Code(NamedTuple):
    """Machine code, which many kernels may share, and the constants of one of them."""

    address: int
    constants: np.ndarray


def code_of(module: Module) -> Code:
    return Code(load(module.source).address, module.constants)


@compiled_once
def _repeat() -> Any:
    signature = ctypes.CFUNCTYPE(_INTEGER, _POINTER, _POINTER, _INTEGER, _INTEGER, _POINTER)
    return signature(load(_REPEAT, "repeat").address)


def repeat(code: Code, length: int, count: int, blocks: Sequence[np.ndarray]) -> None:
    """Call a kernel on each row of its four blocks. A block of one row serves every call."""
    strides = [block.strides[0] * (len(block) > 1) for block in blocks]
    table = (_INTEGER * 8)(*(block.ctypes.data for block in blocks), *strides)
    if _repeat()(code.address, code.constants.ctypes.data, length, count, table):
        raise MemoryError(f"there is no room to work on {length} periods")


class Slot(NamedTuple):
    """Where one tensor lies among a kernel's scalars or, if it has a time `axis`, among its series.

    `shape` leaves that axis out. Its length is the kernel's plus `extent`.
    """

    shape: tuple[int, ...]
    axis: int | None = None
    extent: int = 0
    start: int = 0

    @property
    def over_time(self) -> bool:
        return self.axis is not None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    @property
    def ndim(self) -> int:
        return len(self.shape) + self.over_time


class Layout:
    """The slots of a kernel's inputs, or of its outputs."""

    def __init__(self, slots: Iterable[Slot]) -> None:
        self.slots: list[Slot] = []
        used = {False: 0, True: 0}
        for slot in slots:
            self.slots.append(slot._replace(start=used[slot.over_time]))
            used[slot.over_time] += math.prod(slot.shape)
        self.scalars, self.series = used[False], used[True]
        # Worked out once, since a small kernel's call is mostly packing.
        self._plan = [(x, x.span, x.ndim, x.axis not in (None, len(x.shape))) for x in self.slots]

    def pack(self, arrays: Sequence[Any], length: int | None) -> tuple[int, np.ndarray, np.ndarray]:
        """Return the series' length, the scalars and the series, with one row per batch entry."""
        pairs, rows = list(zip(self._plan, map(np.asarray, arrays), strict=True)), {}
        for (slot, _, ndim, _), x in pairs:
            if x.ndim > ndim:
                rows[slot.over_time] = len(x)
            if length is None and slot.axis is not None:
                length = x.shape[-ndim]
        length = length or 0
        scalars = np.empty((rows.get(False, 1), self.scalars))
        series = np.empty((rows.get(True, 1), self.series, padded(length)))
        for (slot, span, ndim, turned), x in pairs:
            batch, size = len(x) if x.ndim > ndim else 1, span.stop - span.start
            if slot.axis is None:
                scalars[:, span] = x.reshape(batch, size)
                continue
            end, x = length + slot.extent, np.moveaxis(x, slot.axis - ndim, -1) if turned else x
            series[:, span, :end] = x.reshape(batch, size, end)
            series[:, span, end:] = 0.0
        return length, scalars, series

    def unpack(self, length: int, scalars: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
        def tensor(slot: Slot, span: slice, _: int, turned: bool) -> np.ndarray:
            if slot.axis is None:
                return scalars[:, span].reshape(len(scalars), *slot.shape)
            rows = series[:, span].reshape(len(series), *slot.shape, series.shape[-1])
            rows = rows[..., : length + slot.extent]
            return np.moveaxis(rows, -1, 1 + slot.axis) if turned else rows

        return [tensor(*place) for place in self._plan]


def _slot_of(variable: Variable) -> Slot:
    shape = variable.type.shape
    over_time = shape[:1] == (None,)
    if None in shape[over_time:]:
        raise UnsupportedGraphError(f"only the first axis of {variable} may have an unknown length")
    return Slot(tuple(shape[over_time:]), 0 if over_time else None)


class Kernel:
    """A traced function. An input whose first axis has no static length is a series.

    With a fixed number of `periods`, the graph may hold data, which the kernel keeps as further
    inputs. Any argument may have one more, leading axis; the results then have it too.

    The `body` holds the graph, which takes far more memory than its trace. Only `abreast` needs it
    again, so it is let go unless `keep_graph` is set.
    """

    def __init__(
        self,
        inputs: Sequence[Variable | Slot],
        body: Callable[[Workspace, list[Traced]], list[Traced]],
        periods: int | None = None,
        *,
        keep_graph: bool = False,
    ) -> None:
        if processor() is None:
            raise UnsupportedGraphError("machine code failed its check on this computer")
        given = Layout(x if isinstance(x, Slot) else _slot_of(x) for x in inputs)
        self.periods, space = periods, Workspace(periods, (given.scalars, given.series))
        self._results = body(space, [self._leaves(space.tape, slot) for slot in given.slots])
        self._data = [np.array(list(space.scalars)), *map(np.frombuffer, space.series)]
        series = [Slot((), 0, node.extent) for node in space.series.values()]
        self.inputs = Layout([*given.slots, Slot((len(space.scalars),)), *series])
        self.outputs = Layout(Slot(x.values.shape, x.axis, x.extent) for x in self._results)
        self.arguments = given.slots
        self._body = body if keep_graph else None

    @staticmethod
    def _leaves(tape: Tape, slot: Slot) -> Traced:
        op, extent = ("series", slot.extent) if slot.over_time else ("scalar", None)
        nodes = [Node(tape, op, (), extent, i) for i in range(slot.start, slot.span.stop)]
        cells = np.array(nodes, dtype=object).reshape(slot.shape)
        return Traced(
            cells if slot.axis is None else np.expand_dims(cells, slot.axis), slot.axis, slot.extent
        )

    @cached_property
    def abreast(self) -> "Kernel":
        """The kernel that does `ABREAST` rows in one call, so that their recursions share lanes."""
        size, one_row = len(self.arguments), self._body
        assert one_row is not None, "the kernel was made without keep_graph"

        def body(space: Workspace, given: list[Traced]) -> list[Traced]:
            rows = (given[i : i + size] for i in range(0, len(given), size))
            return [result for row in rows for result in one_row(space, row)]

        return Kernel(self.arguments * ABREAST, body)

    def pack(self, arrays: Sequence[Any]) -> tuple[int, np.ndarray, np.ndarray]:
        return self.inputs.pack([*arrays, *self._data], self.periods)

    def __getstate__(self) -> dict[str, Any]:
        """Send the source to another process, which loads it again."""
        return {k: x for k, x in vars(self).items() if k not in ("_results", "code", "_body")} | {
            "module": self.module
        }

    @property
    def scalar_results(self) -> list[Any]:
        return [value for x in self._results if not x.over_time for value in x.values.flat]

    @cached_property
    def module(self) -> Module:
        series = [value for x in self._results if x.over_time for value in x.values.flat]
        return emit(self.scalar_results, series)

    @property
    def source(self) -> str:
        return self.module.source

    @cached_property
    def code(self) -> Code:
        return code_of(self.module)

    def load(self) -> None:
        """Compile now, rather than at the first call."""
        self.code  # noqa: B018

    def _run(self, length: int, scalars: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
        count = len(series) if len(scalars) == 1 else len(scalars)
        scalars_out = np.empty((count, self.outputs.scalars))
        series_out = np.empty((count, self.outputs.series, padded(length)))
        repeat(self.code, length, count, (scalars, series, scalars_out, series_out))
        return self.outputs.unpack(length, scalars_out, series_out)

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        results = self._run(*self.pack(arrays))
        batched = any(np.ndim(x) > s.ndim for x, s in zip(arrays, self.arguments, strict=True))
        return results if batched else [result[0] for result in results]

    def bind(self, *rest: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Fix all arguments but the first, a vector, for many quick calls from one thread."""
        first = self.inputs.slots[0]
        length, scalars, series = self.pack([np.zeros(first.shape), *rest])
        scalars_out = np.empty((1, self.outputs.scalars))
        series_out = np.empty((1, self.outputs.series, padded(length)))
        blocks = (scalars, series, scalars_out, series_out, self.code.constants)
        pointers = [block.ctypes.data_as(_POINTER) for block in blocks]
        function = ctypes.CFUNCTYPE(_INTEGER, _INTEGER, *[_POINTER] * 5)(self.code.address)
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
