"""Rewrites the decisions that could tie, since a smoothed step is a half at its threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lrv_lightning.compiler.graph import CHOICES, COMPARISONS, JUMPS, Node, Trace, rewritten
from lrv_lightning.compiler.passes.decisions import KINKS
from lrv_lightning.compiler.passes.wholes import FLAG, RANGES, Range, whole_range
from lrv_lightning.compiler.recursion import recursive


@dataclass(frozen=True)
class _Count:
    """A count is the value `at(n)` for a whole `n` within `ends`, and rises by `step` with `n`.

    Only `n` depends on the sample. A share of dates is one, and so is a sum of equal coupons.
    """

    n: Node
    ends: Range
    step: Node
    at: Callable[[Node], Node]


def between_counts(trace: Trace) -> Trace:
    """Moves each threshold on a count half way between two of its values.

    hits >= 47  =>  hits > 46.5
    """
    return rewritten(trace, _Counting().rewrite)


class _Counting:
    """The pass notes which of the new nodes are counts, and rewrites their comparisons."""

    def __init__(self) -> None:
        self._wholes: dict[Node, Range] = {}
        self._counts: dict[Node, _Count] = {}  # those that are not whole themselves

    def rewrite(self, node: Node, *inputs: Node) -> Node:
        decision = self._decision(node, *inputs) if node.op in COMPARISONS else None
        new = decision or node.on(*inputs)
        if ends := whole_range(node.op, [self._ends(x) for x in inputs]):
            self._wholes.setdefault(new, ends)
        elif new.varies and (count := self._count_made_by(node, inputs)):
            self._counts.setdefault(new, count)
        return new

    def _ends(self, x: Node) -> Range | None:
        if x.op == "constant" and x.value.is_integer():
            return Range(x.value, x.value)
        return self._wholes.get(x)

    def _as_count(self, x: Node) -> _Count | None:
        if x.varies and x in self._wholes:
            return _Count(x, self._wholes[x], x.graph.constant(1), lambda n: n)
        return self._counts.get(x)

    def _count_made_by(self, node: Node, inputs: tuple[Node, ...]) -> _Count | None:
        match [self._as_count(x) for x in inputs if x.varies]:
            case [_Count() as count]:
                return _shifted_or_scaled(node, inputs, count)
            case [_Count() as first, _Count() as second] if node.op == "add":
                return _sum_of_counts(node, first, second)
        return None

    def _decision(self, test: Node, a: Node, b: Node) -> Node | None:
        """Returns the comparison of `a` and `b` without a tie, if it is one of a count."""
        if a.varies and b.varies:  # hits < misses  =>  hits - misses < 0
            if a is b or a not in self._wholes or b not in self._wholes:
                return None
            ends = RANGES["sub"](self._wholes[a], self._wholes[b])
            a, b = a - b, a.graph.zero
            self._wholes[a] = ends
        count = self._as_count(a if a.varies else b)
        if count is None:
            return None
        level, graph = (b if a.varies else a), a.graph

        def holds(n: Node, op: str = test.op, count_is_left: bool = a.varies) -> Node:
            with graph.exactly(test.bits):
                value = count.at(n)
                return value.apply(op, level) if count_is_left else level.apply(op, value)

        if count.ends == FLAG:  # flag < level  =>  where(flag, 1 < level, 0 < level)
            return count.n.where(holds(graph.constant(1)), holds(graph.zero))
        if test.op != "equal":
            return _half_way(count, level, holds)
        # hits == 3  =>  hits < 3.5 and 2.5 < hits
        at_most = _half_way(count, level, partial(holds, op="less_equal", count_is_left=True))
        at_least = _half_way(count, level, partial(holds, op="less_equal", count_is_left=False))
        return at_most.where(at_least, 0)


def _sum_of_counts(node: Node, first: _Count, second: _Count) -> _Count | None:
    """Finds that `(a + step m) + (b + step n)` is `a + b + step (m + n)`."""
    if first.step is not second.step:
        return None
    zero, step = first.n.graph.zero, first.step
    start = first.at(zero) + second.at(zero)
    ends = RANGES["add"](first.ends, second.ends)
    return _Count(first.n + second.n, ends, step, lambda n: (start + step * n).cast(node.bits))


def _shifted_or_scaled(node: Node, inputs: tuple[Node, ...], count: _Count) -> _Count | None:
    """Finds that a linear operation on a count, and on levels, gives a count."""

    def at(n: Node) -> Node:
        return node.on(*(count.at(n) if x.varies else x for x in inputs))

    comes_first = inputs[0].varies
    if node.op in ("add", "cast", "detach") or (node.op == "sub" and comes_first):
        return replace(count, at=at)
    if node.op in ("sub", "neg", "mul") or (node.op in ("div", "where") and comes_first):
        zero = count.n.graph.zero
        return replace(count, step=at(zero + 1) - at(zero), at=at)
    return None


def _half_way(count: _Count, level: Node, holds: Callable[[Node], Node]) -> Node:
    """Returns the decision, from whether it `holds` at and beside the count nearest to `level`."""
    zero = level.graph.zero

    def within_ends(n: Node) -> Node:
        return n.apply("max", count.ends.low).apply("min", count.ends.high)

    steps = count.step.apply("equal", 0).where(0, (level - count.at(zero)) / count.step)
    nearest = within_ends(steps.apply("round"))
    # It is 1 if the decision holds for larger counts, -1 if for smaller, and 0 if it never changes.
    direction = holds(within_ends(nearest + 1)) - holds(within_ends(nearest - 1))
    holds_there = holds(nearest)
    never_changes = direction.apply("equal", 0)
    threshold = never_changes.where(0.5 - holds_there, direction * nearest + 0.5 - holds_there)
    return threshold < direction * count.n


def off_point_masses(trace: Trace) -> Trace:
    """Takes a decision apart where its operand rests on one value for a whole region.

        floor(max(x, 0) / 5)  =>  where(0 < x, floor(x / 5), floor(0 / 5))

    The first form sits right on a step wherever `x` is negative. The second has no tie.
    """
    return rewritten(trace, lambda node, *inputs: _apart(node.on(*inputs)))


@recursive
def _apart(decision: Node) -> Node:
    if decision.op not in JUMPS:
        return decision

    # Follow the one operand that varies down through smooth operations, to a choice.
    chain = [decision]
    operand = _only_varying_input(decision)
    while operand and operand.op not in (*JUMPS, *KINKS, "where"):
        chain.append(operand)
        operand = _only_varying_input(operand)
    if operand is None or operand.op not in CHOICES:
        return decision
    a, b = operand.arms
    if a.varies and b.varies:
        return decision
    if decision.op in COMPARISONS and len(chain) == 1:  # `conditions` has a better form for it
        return decision

    def decision_on(arm: Node) -> Node:
        value = arm
        for node in reversed(chain):
            value = node.on(*(value if x.varies else x for x in node.inputs))
        return _apart(value)

    with operand.graph.exactly(operand.bits):
        if operand.op == "where":
            takes_a = operand.inputs[0]
        else:
            takes_a = a < b if operand.op == "min" else b < a
        return _apart(takes_a).where(decision_on(a), decision_on(b))


def _only_varying_input(node: Node) -> Node | None:
    varying = [x for x in node.inputs if x.varies]
    return varying[0] if len(varying) == 1 else None
