"""Moves each threshold on a count half way between two of its values.

`hits >= 47` is the same event as `hits > 46.5`. But a smoothed step is a half at its threshold,
which is right only where no value lies. Each decision stays exactly the one that was traced.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from lrv_lightning.graph.nodes import COMPARISONS, ON_SAMPLE, Node, Trace, rewritten
from lrv_lightning.graph.passes.wholes import FLAG, RANGES, Range, whole_range


@dataclass(frozen=True)
class _Count:
    """It is a value that is `at(n)` for a whole `n` within `ends`, and rises by `step` with it.

    Only `n` depends on the sample.
    """

    n: Node
    ends: Range
    step: Node
    at: Callable[[Node], Node]


def between_counts(trace: Trace) -> Trace:
    return rewritten(trace, _Counting().rewrite)


class _Counting:
    def __init__(self) -> None:
        self._wholes: dict[Node, Range] = {}
        self._multiples: dict[Node, _Count] = {}

    def rewrite(self, node: Node, *inputs: Node) -> Node:
        new = (self._decided(node, *inputs) if node.op in COMPARISONS else None) or node.on(*inputs)
        if ends := whole_range(node.op, [self._ends(x) for x in inputs]):
            self._wholes.setdefault(new, ends)
        elif new.depends & ON_SAMPLE and (count := self._multiple(node, *inputs)):
            self._multiples.setdefault(new, count)
        return new

    def _ends(self, x: Node) -> Range | None:
        if x.op == "constant" and x.value.is_integer():
            return x.value, x.value
        return self._wholes.get(x)

    def _count(self, x: Node) -> _Count | None:
        if x.depends & ON_SAMPLE and x in self._wholes:
            return _Count(x, self._wholes[x], x.graph.constant(1), lambda n: n)
        return self._multiples.get(x)

    def _multiple(self, node: Node, *inputs: Node) -> _Count | None:
        """Finds a multiple of a count, such as a share of dates or a sum of equal coupons."""
        counts = [self._count(x) for x in inputs if x.depends & ON_SAMPLE]
        if not counts or not (count := counts[0]) or not (other := counts[-1]):
            return None
        first = inputs[0]
        zero = first.graph.zero
        if len(counts) == 2 and node.op == "add" and count.step is other.step:
            start = count.at(zero) + other.at(zero)
            ends = RANGES["add"](count.ends, other.ends)
            step = count.step
            return _Count(
                count.n + other.n, ends, step, lambda n: (start + step * n).cast(node.bits)
            )
        if len(counts) > 1:
            return None

        def at(n: Node) -> Node:
            return node.on(*(count.at(n) if x.depends & ON_SAMPLE else x for x in inputs))

        leads = bool(first.depends & ON_SAMPLE)
        if node.op in ("add", "cast", "detach") or (node.op == "sub" and leads):
            return replace(count, at=at)
        if node.op in ("sub", "neg", "mul") or (node.op in ("div", "where") and leads):
            return replace(count, step=at(zero + 1) - at(zero), at=at)
        return None

    def _decided(self, node: Node, a: Node, b: Node) -> Node | None:
        if not (a.depends | b.depends) & ON_SAMPLE:
            return None
        if a.depends & b.depends & ON_SAMPLE:
            if a is b or a not in self._wholes or b not in self._wholes:
                return None
            ends = RANGES["sub"](self._wholes[a], self._wholes[b])
            a, b = a - b, a.graph.zero
            self._wholes[a] = ends
        leads = bool(a.depends & ON_SAMPLE)
        if not (count := self._count(a if leads else b)):
            return None
        level, graph = b if leads else a, a.graph

        def holds(n: Node, op: str = node.op, leads: bool = leads) -> Node:
            with graph.exactly(node.bits):
                return graph.apply(op, *((count.at(n), level) if leads else (level, count.at(n))))

        if count.ends == FLAG:
            return count.n.where(holds(graph.constant(1)), holds(graph.zero))
        if node.op != "equal":
            return _half_way(count, level, holds)
        below = _half_way(count, level, lambda n: holds(n, "less_equal", True))
        return below.where(_half_way(count, level, lambda n: holds(n, "less_equal", False)), 0)


def _half_way(count: _Count, level: Node, holds: Callable[[Node], Node]) -> Node:
    """Returns the decision, from what it is at and beside the nearest value to `level`."""
    (low, high), zero = count.ends, level.graph.zero

    def within(n: Node) -> Node:
        return n.apply("max", low).apply("min", high)

    steps = count.step.apply("equal", 0).where(0, (level - count.at(zero)) / count.step)
    nearest = within(steps.apply("round"))
    sense = holds(within(nearest + 1)) - holds(within(nearest - 1))
    there = holds(nearest)
    threshold = sense.apply("equal", 0).where(0.5 - there, sense * nearest + 0.5 - there)
    return threshold < sense * count.n
