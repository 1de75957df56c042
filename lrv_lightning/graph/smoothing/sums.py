"""Sums as collections of terms, to find those that cancel for a whole region of samples.

`paid + min(coupon, target - paid)` is the target whenever the cap binds.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from lrv_lightning.graph.nodes import Node

Sum = frozenset[tuple[Node, int]]  # each term with its multiple
Arms = Callable[[Node], Sequence[Node]]  # the two values between which a node chooses, or none

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "cast": (1,)}
_MOST_TRIED = 4000
_SLACK = 1e-3  # that a payoff may allow for rounding, as in `paid >= target - 1e-6`


class Cases(NamedTuple):
    """A sum has this `multiple` of a `choice`, and so is one of two `sums`, one for each arm."""

    choice: Node
    multiple: int
    sums: list[Sum]


def expanded(*terms: tuple[Node, int]) -> Sum:
    """Returns the sum of these multiples of nodes, with all inner sums opened.

    (a + b) - (a - c)  =>  {(b, 1), (c, 1)}
    """
    multiples = Counter[Node]()
    pending: list[tuple[int, Node]] = []  # the latest node comes first, so each is opened once

    def add(node: Node, multiple: int) -> None:
        if node.op in _SIGNS and node not in multiples:
            heappush(pending, (-node.index, node))
        multiples[node] += multiple

    for term in terms:
        add(*term)
    while pending:
        _, node = heappop(pending)
        multiple = multiples.pop(node)
        for x, sign in zip(node.inputs, _SIGNS[node.op], strict=True):
            add(x, sign * multiple)
    return frozenset((x, n) for x, n in multiples.items() if n and not x.equals(0))


def sides(total: Sum, zero: Node) -> tuple[Node, Node]:
    """Returns `a` and `b` for which `total` is `a - b`. At most one depends on the sample."""
    terms = sorted(total, key=lambda term: term[0].index)
    multiples = [n for x, n in terms if x.varies]
    sign = -1 if multiples and multiples[0] < 0 else 1
    moving = sum((x * (sign * n) for x, n in terms if x.varies), zero)
    level = sum((x * (-sign * n) for x, n in terms if not x.varies), zero)
    return (moving, level) if sign == 1 else (level, moving)


class Ties:
    """This search finds the sums that some arms of their choices make vanish."""

    def __init__(self, arms: Arms) -> None:
        self._arms = arms
        self._never_zero: set[Sum] = set()

    def cases(self, total: Sum) -> Cases | None:
        """Splits a sum at one of its choices, if every term that varies is a choice."""
        varying = [(x, n) for x, n in total if x.varies]
        if not varying or not all(self._arms(x) for x, _ in varying):
            return None
        choice, multiple = max(varying, key=lambda term: self._urgency(term[0]))
        rest = total - {(choice, multiple)}
        sums = [expanded(*rest, (arm, multiple)) for arm in self._arms(choice)]
        return Cases(choice, multiple, sums)

    def can_vanish(self, total: Sum) -> bool:
        """Says whether some arms of its choices leave no term."""
        tried: set[Sum] = set()
        pending = [total]
        while pending and len(tried) < _MOST_TRIED:
            total = pending.pop()
            if all(x.op == "constant" and abs(x.value) <= _SLACK for x, _ in total):
                return True
            if total in tried or total in self._never_zero:
                continue
            tried.add(total)
            if cases := self.cases(total):
                pending += cases.sums
        self._never_zero |= tried
        return False

    def _urgency(self, choice: Node) -> tuple[bool, int]:
        """A choice with an arm that ends the search goes first, or it would double the cases."""
        terms = (x for arm in self._arms(choice) for x, _ in expanded((arm, 1)))
        ends_the_search = any(x.varies and not self._arms(x) for x in terms)
        return ends_the_search, choice.index
