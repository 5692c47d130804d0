"""Build a graph over time again for another number of periods.

A variable is *long* if an axis has about as many rows as the series. Only the long ones are built
again. Whatever sums up the sample, such as a first variance of ``e.var()``, keeps its fitted value.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import SymbolicOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor, IncSubtensor, Subtensor

from volzoo.native.interpreter import interpret
from volzoo.native.traced import LONG
from volzoo.recursions.from_scan import ScanFreeGraph

# An array may have this many rows before the series' first, as one of lags has.
_MOST_EARLIER_ROWS = 300
_ROUNDING = 1e-7
# What may fail where a graph cannot take other lengths.
SHAPE_ERRORS = (ValueError, TypeError, AssertionError, IndexError, NotImplementedError)

type Rebuild = Callable[[Apply, list[Variable]], Sequence[Variable]]


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two ways to the same array differ by no more than rounding."""
    size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).mean()
    return first.shape == second.shape and np.allclose(
        first, second, _ROUNDING, _ROUNDING * size, True
    )


def is_about(length: Any, periods: int) -> Any:
    """Tell whether a length is that of the series, give or take its lags."""
    return (3 * length >= 2 * periods) & (length <= periods + min(_MOST_EARLIER_ROWS, periods))


def with_other_lengths(value: Any, periods: int, change: int) -> np.ndarray:
    """Return whole numbers with those that count the periods changed."""
    value = np.asarray(value, dtype=np.int64)
    return value + change * np.sign(value) * is_about(np.abs(value), periods)


def places_of_starts(node: Apply) -> set[int]:
    """Return the inputs at which a slice starts. Such a position counts from the first period."""
    if not isinstance(node.op, Subtensor | IncSubtensor):
        return set()
    first = 1 if isinstance(node.op, Subtensor) else 2
    slices = [x for x in node.op.idx_list if isinstance(x, slice) and x.start is not None]
    return {first + x.start for x in slices}


def made_again(node: Apply, inputs: list[Variable]) -> Sequence[Variable]:
    """Apply the operation anew, so that it works out its static shapes."""
    if isinstance(node.op, SymbolicOp):
        # It holds a graph for the types of its inputs, and makes another when it is called.
        return node.op(*inputs, return_list=True)
    return node.op.make_node(*inputs).outputs


def picked(table: Any, index: Any, size: int) -> Variable:
    """Return ``table[index]`` as a choice between its rows, which compiles for any index."""
    index, found = pt.shape_padright(index, table.ndim - 1), pt.constant(np.nan)
    for i in range(size):
        found = pt.switch(pt.eq(index, i) | pt.eq(index, i - size), table[i], found)
    return found.astype(table.dtype)


class TimeGraph:
    """`outputs` without scans, whose shapes are known from their values at a `point`.

    An axis that has one of y's own `widths` runs over its series, however many those are.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        point: Mapping[Variable, np.ndarray],
        periods: int,
        widths: Sequence[int] = (),
    ) -> None:
        self._widths = [n for n in widths if n != periods]
        self._graph, self.point, self.periods = ScanFreeGraph(outputs, point), point, periods
        self.outputs = self._graph.outputs

    def value(self, x: Variable) -> np.ndarray:
        return interpret([x], self._graph.values)[0]

    def time_axis(self, x: Variable) -> int | None:
        sizes = enumerate(self.value(x).shape)
        axes = (i for i, n in sizes if is_about(n, self.periods) and n not in self._widths)
        return next(axes, None)

    def is_long(self, x: Variable) -> bool:
        return self.time_axis(x) is not None

    def moves(self, x: Variable) -> bool:
        """Tell whether a variable differs between draws."""
        return self._graph.depends_on_the_point(x)

    def long_nodes(self, outputs: Sequence[Variable]) -> list[Apply]:
        short = [x for x in ancestors(outputs) if not self.is_long(x)]
        return list(toposort(filter(self.is_long, outputs), blockers=short))

    def arrays_in(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return the long inputs whose coming rows these outputs need."""
        used = [*outputs, *(x for node in self.long_nodes(outputs) for x in node.inputs)]
        return list(dict.fromkeys(x for x in used if x.owner is None and self.is_long(x)))

    @cached_property
    def frozen(self) -> list[Variable]:
        """The short variables that the long ones take, and that differ between draws."""
        used = [*self.outputs, *(x for node in self.long_nodes(self.outputs) for x in node.inputs)]
        return list(dict.fromkeys(x for x in used if not self.is_long(x) and self.moves(x)))

    def constant(self, x: Variable, change: int = 0) -> Variable:
        value = self.value(x)
        if value.dtype == object:
            return x
        if value.dtype.kind in "iu" and change:
            changed = with_other_lengths(value, self.periods, change)
            value = np.where(np.isin(value, self._widths), value, changed)
        return pt.constant(value) if isinstance(x, pt.TensorVariable) else ps.constant(value[()])

    def _picks_from_a_table(self, node: Apply) -> bool:
        """Tell whether this is ``table[index]``, as in a parameter for each regime or season."""
        if not isinstance(node.op, AdvancedSubtensor) or tuple(node.op.idx_list) != (0,):
            return False
        table, index = node.inputs
        return "int" in index.dtype and not self.is_long(table) and len(self.value(table)) <= LONG

    def resized(
        self, change: int, given: Mapping[Variable, Variable], rebuild: Rebuild = made_again
    ) -> list[Variable]:
        """Return the outputs for `change` more periods, `given` the arrays and what is frozen."""
        new = dict(given)

        def replaced(x: Variable, is_a_number: bool) -> Variable:
            if x in new:
                return new[x] if isinstance(x, pt.TensorVariable) else ps.as_scalar(new[x])
            return self.constant(x, 0 if is_a_number else change)

        for node in self.long_nodes(self.outputs):
            # In arithmetic a whole number stands for itself, and elsewhere for a length.
            starts = {i for i in places_of_starts(node) if self.value(node.inputs[i]) > 0}
            is_arithmetic = isinstance(node.op, Elemwise)
            inputs = [replaced(x, is_arithmetic or i in starts) for i, x in enumerate(node.inputs)]
            made = (
                [picked(inputs[0], inputs[1], len(self.value(node.inputs[0])))]
                if self._picks_from_a_table(node)
                else rebuild(node, inputs)
            )
            results = zip(node.outputs, made, strict=True)
            new |= {old: x for old, x in results if self.is_long(old)}
        return [replaced(x, True) for x in self.outputs]
