"""Find the recursions in a serial loop that differ only in their inputs, such as a batch of series.

Each takes one vector lane, so that one instruction advances them all.
"""

from collections import defaultdict
from typing import Any

from volzoo.native.expression import Node
from volzoo.native.schedule import Pass
from volzoo.native.vector_math import LANES

# The nodes that stand at one place in each of the recursions.
type Column = tuple[Node, ...]

# With fewer recursions, filling and emptying the lanes costs more than it saves.
_FEWEST = 3


def _separate_recursions(loop: Pass) -> list[list[Node]]:
    """Group the states and all that waits for them, so that no group reads another."""
    group_of = {state: [state] for state in loop.states}
    for node in [*sorted(loop.body, key=lambda x: x.index), *loop.states]:
        for other in (group_of[x] for x in node.operands if x in group_of):
            group = group_of.setdefault(node, [node])
            if other is not group:
                small, large = sorted((group, other), key=len)
                large += small
                group_of |= dict.fromkeys(small, large)
    groups = {id(group): group for group in group_of.values()}
    return [sorted(group, key=lambda x: x.index) for group in groups.values()]


def _form(group: list[Node]) -> tuple[Any, ...]:
    place: dict[Any, int] = {node: i for i, node in enumerate(group)}
    return tuple((node.op, *map(place.get, node.args)) for node in group)


def bundles(loop: Pass) -> list[Column]:
    """Return the loop's nodes that run in lanes, each column after those that it reads."""
    alike = defaultdict(list)
    for group in _separate_recursions(loop):
        alike[_form(group)].append(group)
    parts = (x[i : i + LANES] for x in alike.values() for i in range(0, len(x), LANES))
    return [column for part in parts if len(part) >= _FEWEST for column in zip(*part, strict=True)]
