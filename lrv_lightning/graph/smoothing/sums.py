"""Sums as collections of terms, to find those that cancel for a whole region of samples.

`paid + min(coupon, target - paid)` is the target whenever the cap binds.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from heapq import heappop, heappush

from lrv_lightning.graph.nodes import ON_SAMPLE, Node

Sum = frozenset[tuple[Node, int]]  # each term with its multiple
Arms = Callable[[Node], Sequence[Node]]  # the two values between which a node chooses, or none

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "cast": (1,)}
_MOST_TRIED = 4000
_SLACK = 1e-3  # that a payoff may allow for rounding, as in `paid >= target - 1e-6`


def expanded(*terms: tuple[Node, int]) -> Sum:
    multiples, pending = Counter[Node](), list[tuple[int, Node]]()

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
    """Returns `a` and `b` for which it is `a - b`. At most one depends on the sample."""
    terms = sorted(total, key=lambda term: term[0].index)
    varying = [(x, n) for x, n in terms if x.depends & ON_SAMPLE]
    sign = -1 if varying and varying[0][1] < 0 else 1
    moving = sum((x * (sign * n) for x, n in varying), zero)
    level = sum((x * (-sign * n) for x, n in terms if not x.depends & ON_SAMPLE), zero)
    return (moving, level) if sign == 1 else (level, moving)


class Ties:
    def __init__(self, arms: Arms) -> None:
        self._arms, self._never = arms, set[Sum]()

    def cases(self, total: Sum) -> tuple[Node, int, list[Sum]] | None:
        """Returns a choice in it with its multiple, and the sum for each arm.

        All terms must be choices.
        """
        varying = [term for term in total if term[0].depends & ON_SAMPLE]
        if not varying or not all(self._arms(x) for x, _ in varying):
            return None
        choice, multiple = last = max(varying, key=lambda term: self._urgency(term[0]))
        sums = [expanded(*total - {last}, (arm, multiple)) for arm in self._arms(choice)]
        return choice, multiple, sums

    def can_vanish(self, total: Sum) -> bool:
        """Says whether some arms of its choices leave no term."""
        tried, pending = set[Sum](), [total]
        while pending and len(tried) < _MOST_TRIED:
            total = pending.pop()
            if all(x.op == "constant" and abs(x.value) <= _SLACK for x, _ in total):
                return True
            if total not in tried and total not in self._never:
                tried.add(total)
                pending += cases[2] if (cases := self.cases(total)) else []
        self._never |= tried
        return False

    def _urgency(self, choice: Node) -> tuple[bool, int]:
        """One with an arm that ends the search goes first, or it would double the cases."""
        terms = (x for arm in self._arms(choice) for x, _ in expanded((arm, 1)))
        return any(x.depends & ON_SAMPLE and not self._arms(x) for x in terms), choice.index
