"""Split expressions into passes, so that only true recurrences run one period at a time.

Work proceeds in rounds of four slots: numbers that do not vary, one vectorised loop, loops forward
in time, loops backward. Each node takes the first slot of its kind at which its operands are ready.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from volzoo.native.expression import COMPARISONS, MOVES, Node, Value, reachable

_KINDS = ("scalar", "vector", "forward", "backward")
_ROUND = len(_KINDS)
_CHEAP_OPS = {"add", "sub", "mul", "neg", "abs", "select", "repeat", "hold", *COMPARISONS}
# Up to this many cheap operations are repeated, rather than stored and loaded.
_REPEAT_IN_VECTOR_LOOP, _REPEAT_IN_SERIAL_LOOP = 3, 1
# More independent states than this in one loop no longer fit the registers.
_STATES_PER_LOOP = 8


@dataclass
class Pass:
    """A block of straight code, or the body of one loop over time."""

    kind: str
    states: list[Node] = field(default_factory=list)
    loads: set[Node] = field(default_factory=set)
    body: set[Node] = field(default_factory=set)
    stores: set[Node] = field(default_factory=set)
    totals: list[Node] = field(default_factory=list)
    outputs: list[tuple[int, Value]] = field(default_factory=list)
    # Series that a later move reads whole, and the moves that follow a block of straight code.
    whole: list[Node] = field(default_factory=list)
    moves: list[Node] = field(default_factory=list)


def recurrences(nodes: list[Node]) -> list[list[Node]]:
    """Group the nodes that depend on one another, and order the groups by need."""
    number = {node: i for i, node in enumerate(nodes)}
    edges = [(number[node], number[operand]) for node in nodes for operand in node.operands]
    users, used = [edge[0] for edge in edges], [edge[1] for edge in edges]
    graph = coo_array(([1] * len(edges), (users, used)), shape=(len(nodes), len(nodes)))
    labels = connected_components(graph, connection="strong")[1].tolist() if nodes else []
    groups, needs = defaultdict(list), defaultdict[int, set[int]](set)
    for node, label in zip(nodes, labels, strict=True):
        groups[label].append(node)
        needs[label] |= {labels[number[operand]] for operand in node.operands} - {label}
    return [groups[label] for label in TopologicalSorter(needs).static_order()]


def _has_a_row(node: Node) -> bool:
    return node.op == "series" or node.op in MOVES


def _first_slot(kind: str, earliest: int) -> int:
    return earliest + (_KINDS.index(kind) - earliest) % _ROUND


class _Planner:
    def __init__(self, groups: list[list[Node]]) -> None:
        self.slot: dict[Node, int] = {}
        self.passes: dict[int, list[Pass]] = defaultdict(list)
        # The pass that first computes a series, and that stores it if others need it.
        self._home: dict[Node, Pass] = {}
        for group in groups:
            self._place(group)

    def single(self, slot: int) -> Pass:
        """Return the only pass of a scalar or vector slot."""
        if not self.passes[slot]:
            self.passes[slot].append(Pass(_KINDS[slot % _ROUND]))
        return self.passes[slot][0]

    def _place(self, group: list[Node]) -> None:
        node = group[0]
        states = [member for member in group if member.is_state]
        ready = max((self.slot.get(x, 0) for member in group for x in member.operands), default=0)
        if states:
            slot = _first_slot(states[0].op, ready)
            loops = self.passes[slot]
            if (
                not loops
                or len(loops[-1].states) + len(states) > _STATES_PER_LOOP
                or loops[-1].states[0].extent != states[0].extent
            ):
                loops.append(Pass(states[0].op))
            loops[-1].states += states
            self._home |= dict.fromkeys(states, loops[-1])
        elif node.op in MOVES:
            for series in node.operands:
                if series.is_state:
                    self._home[series].stores.add(series)
                elif not _has_a_row(series):
                    ready = max(ready, stored_at := _first_slot("vector", self.slot[series]))
                    self.single(stored_at).whole.append(series)
            slot = _first_slot("scalar", ready)
            self.single(slot).moves.append(node)
            self.single(slot).stores.add(node)
        elif node.varies:
            slot = _first_slot("vector", ready)
        elif node.op in ("total", "log_total"):
            summed_at = _first_slot("vector", ready)
            self.single(summed_at).totals.append(node)
            slot = _first_slot("scalar", summed_at)
        else:
            slot = _first_slot("scalar", ready)
            self.single(slot).body.add(node)
        self.slot |= dict.fromkeys(group, slot)

    def _is_cheap(self, node: Node, budget: int) -> bool:
        pending = [node]
        while pending:
            node = pending.pop()
            stored = node in self._home and node in self._home[node].stores
            if stored or node.is_state or _has_a_row(node) or not (node.varies and node.args):
                continue
            budget -= 1
            if budget < 0 or node.op not in _CHEAP_OPS:
                return False
            pending += node.operands
        return True

    def _source(self, node: Node, loop: Pass, slot: int) -> Pass:
        """Return the pass that computes `node` on behalf of `loop`."""
        if node.is_state:
            return self._home[node]
        if loop.kind == "vector":
            home = self._home.setdefault(node, loop)
            return loop if self._is_repeated(node, home, _REPEAT_IN_VECTOR_LOOP) else home
        before = slot - slot % _ROUND + _KINDS.index("vector")
        if self.slot[node] > before or self._is_repeated(node, loop, _REPEAT_IN_SERIAL_LOOP):
            return loop
        if node not in self._home:
            self.gather(self.single(before), before, [node])
        return self._home[node]

    def _is_repeated(self, node: Node, home: Pass, budget: int) -> bool:
        return node not in self._home.get(node, home).stores and self._is_cheap(node, budget)

    def gather(self, loop: Pass, slot: int, roots: Iterable[Value]) -> None:
        """Make the `roots` available in the loop, by computing or by loading."""
        pending = [root for root in roots if isinstance(root, Node)]
        while pending:
            node = pending.pop()
            if not node.varies or node in loop.body or node in loop.loads:
                continue
            if _has_a_row(node):
                loop.loads.add(node)
            elif node.op == "time":
                loop.body.add(node)
            elif (source := self._source(node, loop, slot)) is not loop:
                source.stores.add(node)
                loop.loads.add(node)
            elif not node.is_state:
                loop.body.add(node)
                pending += node.operands


def schedule(scalars: Sequence[Value], series: Sequence[Value]) -> list[Pass]:
    """Return the passes that compute the scalar and the series outputs, in order."""
    planner = _Planner(recurrences(reachable([*scalars, *series])))
    for row, value in enumerate(series):
        ready = planner.slot[value] if isinstance(value, Node) else 0
        planner.single(_first_slot("vector", ready)).outputs.append((row, value))
    for slot in sorted(planner.passes):
        for loop in planner.passes[slot]:
            following = [state.args[1] for state in loop.states]
            summed = [total.args[0] for total in loop.totals]
            outputs = [value for _, value in loop.outputs]
            planner.gather(loop, slot, [*following, *summed, *outputs, *loop.whole])
            loop.stores |= loop.body.intersection(loop.whole)
    return [loop for slot in sorted(planner.passes) for loop in planner.passes[slot]]
