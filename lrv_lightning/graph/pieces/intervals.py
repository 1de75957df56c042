"""Intervals of `u` whose ends are known only when the kernel runs."""

from typing import NamedTuple

from lrv_lightning.graph.nodes import Node

FAR = 1e12  # stands for an infinite end that is chosen at run time


class Interval(NamedTuple):
    """An end of None is infinite. It is empty wherever `low` is not below `high`."""

    low: Node | None = None
    high: Node | None = None


WHOLE_LINE = Interval()


class Ends:
    """This registry makes the ends of intersections, and remembers which of them are in order.

    Each end is a root, or a minimum or maximum of others. So it is known, before any number is,
    that `min(a, b) <= a`, and that the interval from `a` to `min(a, b)` is empty.
    """

    def __init__(self) -> None:
        # By "min" and "max": the roots and earlier extremes of which an end is that extreme.
        self._members: dict[str, dict[Node, frozenset[Node]]] = {"min": {}, "max": {}}
        self._opposites: dict[Interval, Interval] = {}

    def intersection(self, a: Interval, b: Interval) -> Interval | None:
        """Returns None for one that is sure to be empty."""
        if a == WHOLE_LINE:
            return b
        if b in (WHOLE_LINE, a):
            return a
        is_before = self._is_at_most(a.high, b.low)
        is_after = self._is_at_most(b.high, a.low)
        if is_before or is_after or self._opposites.get(a) == b:
            return None
        return Interval(self._extreme("max", a.low, b.low), self._extreme("min", a.high, b.high))

    def complement(self, interval: Interval) -> list[Interval]:
        """Returns the intervals that cover the rest of the line, without overlap."""
        low, high = interval
        if interval in self._opposites:
            return [self._opposites[interval]]
        if low is None or high is None:
            return [] if interval == WHOLE_LINE else [Interval(low=high, high=low)]
        return [Interval(None, low), Interval(self._extreme("max", low, high), None)]

    def half_line(self, root: Node, is_above: Node) -> Interval:
        """Returns the side of `root` that a flag chooses at run time."""
        side = Interval(is_above.where(root, -FAR), is_above.where(FAR, root))
        other = Interval(is_above.where(-FAR, root), is_above.where(root, FAR))
        self._opposites |= {side: other, other: side}
        return side

    def _is_at_most(self, a: Node | None, b: Node | None) -> bool:
        """Says whether two ends are finite, and `a` is known to be `b` or below."""
        if a is None or b is None:
            return False
        return not self._members_of("min", a).isdisjoint(self._members_of("max", b))

    def _members_of(self, op: str, end: Node) -> frozenset[Node]:
        return self._members[op].get(end) or frozenset([end])

    def _extreme(self, op: str, a: Node | None, b: Node | None) -> Node | None:
        if a is None or b is None:
            return a or b
        for lower, upper in ((a, b), (b, a)):
            if self._is_at_most(lower, upper):
                return lower if op == "min" else upper
        first, second = sorted((a, b), key=lambda x: x.index)
        end = first.apply(op, second)
        self._members[op][end] = self._members_of(op, a) | self._members_of(op, b) | {end}
        return end


def chosen(flag: Node, then: Interval, otherwise: Interval) -> Interval:
    """Returns one of two intervals, by a flag that does not depend on `u`."""

    def end(a: Node | None, b: Node | None, infinity: float) -> Node | None:
        return a if a is b else flag.where(a or infinity, b or infinity)

    return Interval(end(then.low, otherwise.low, -FAR), end(then.high, otherwise.high, FAR))
