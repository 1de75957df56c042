"""The logic of flags, which are nodes whose value is 0 or 1.

A smoothed flag is a chance, and the product of two chances is right only for independent events.
The dates of a barrier are far from independent. So a conjunction of like comparisons is made one
comparison, of an extreme.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from lrv_lightning.compiler.graph import Node

_OPPOSITES = {"less": "less_equal", "less_equal": "less"}


class _Kind(NamedTuple):
    """Two comparisons of one kind can be merged."""

    op: str
    left_varies: bool  # with the sample
    right_varies: bool


@dataclass(frozen=True)
class _Conjunction:
    """A conjunction has at most one comparison of each kind, and the product of all other flags."""

    comparisons: dict[_Kind, Node] = field(default_factory=dict)
    others: tuple[Node, ...] = ()

    @classmethod
    def of_comparison(cls, test: Node) -> "_Conjunction":
        left, right = test.inputs
        kind = _Kind(test.op, left.varies, right.varies)
        return cls({kind: test})

    def __and__(self, other: "_Conjunction") -> "_Conjunction":
        comparisons = dict(self.comparisons)
        for kind, test in other.comparisons.items():
            if kind in comparisons:
                test = _one_comparison(comparisons[kind], test)
            comparisons[kind] = test
        others = self.others + other.others
        if others:
            others = (reduce(_product, others),)
        return _Conjunction(comparisons, others)

    @property
    def flag(self) -> Node:
        return reduce(_product, [*self.comparisons.values(), *self.others])


class _Meaning(NamedTuple):
    """A flag means one conjunction where it is true, and another where it is false."""

    if_true: _Conjunction
    if_false: _Conjunction


class Flags:
    """This registry knows which nodes of a graph are flags, and combines them.

    `simplify` is given each comparison that a merger makes, and returns its best spelling.
    """

    def __init__(self, simplify: Callable[[Node], Node]) -> None:
        self._simplify = simplify
        self._meanings: dict[Node, _Meaning] = {}

    def __contains__(self, node: Node) -> bool:
        return node in self._meanings

    def add(self, flag: Node) -> Node:
        """Notes that a node is a flag, of which no more may be known, and returns it."""
        if flag.op != "constant" and flag not in self:
            self._meanings[flag] = _Meaning(
                _Conjunction(others=(flag,)), _Conjunction(others=(1 - flag,))
            )
        return flag

    def add_comparison(self, test: Node) -> Node:
        """Notes a comparison with its opposite, and returns it.

        not (a < b)  =>  b <= a
        """
        if test.op in _OPPOSITES and test.varies:
            left, right = test.inputs
            with test.graph.exactly(test.bits):
                opposite = right.apply(_OPPOSITES[test.op], left)
            self._meanings[test] = _Meaning(
                _Conjunction.of_comparison(test), _Conjunction.of_comparison(opposite)
            )
        return self.add(test)

    def add_copy(self, copy: Node, flag: Node) -> None:
        """Notes that `copy` means the same as a known `flag`."""
        self._meanings.setdefault(copy, self._meanings[flag])

    def negation(self, flag: Node) -> Node:
        if flag.op == "constant":
            return flag.graph.constant(not flag.value)
        meaning = self._meanings[self.add(flag)]
        opposite = meaning.if_false.flag
        self._meanings.setdefault(opposite, _Meaning(meaning.if_false, meaning.if_true))
        return opposite

    def both(self, a: Node, b: Node) -> Node:
        return self.choice(a, b, a.graph.zero)

    def either(self, a: Node, b: Node) -> Node:
        return self.choice(a, a.graph.constant(1), b)

    def choice(self, flag: Node, then: Node, otherwise: Node) -> Node:
        """Returns `where` of three flags, as a conjunction or its negation where it is one.

        where(a, b, 0)  =>  a and b
        where(a, 0, b)  =>  not a and b
        where(a, 1, b)  =>  not (not a and not b)
        where(a, b, 1)  =>  not (a and not b)
        """
        if flag.op == "constant" or then is otherwise:
            return then if flag.value else otherwise
        opposite = self.negation(flag)
        then = _given(then, true=flag, false=opposite)
        otherwise = _given(otherwise, true=opposite, false=flag)
        if otherwise.equals(0):
            return self.conjunction(flag, then)
        if then.equals(0):
            return self.conjunction(opposite, otherwise)
        if then.equals(1) or otherwise.equals(1):
            return self.negation(self.choice(flag, self.negation(then), self.negation(otherwise)))
        return self.add(flag.where(then, otherwise))

    def conjunction(self, a: Node, b: Node) -> Node:
        """Returns `a and b` with its like comparisons merged. `a` is no constant."""
        if b.op == "constant":
            return a if b.value else b
        conjunction = self._meanings[self.add(a)].if_true & self._meanings[self.add(b)].if_true
        flag = conjunction.flag
        if len(conjunction.comparisons) == 1 and not conjunction.others:
            return self._simplify(flag)
        self._meanings[flag] = _Meaning(conjunction, _Conjunction(others=(1 - flag,)))
        return flag


def _given(flag: Node, true: Node, false: Node) -> Node:
    """Returns a constant in place of a flag that is known to be `true` or `false`."""
    if flag is false:
        return flag.graph.zero
    return flag.graph.constant(1) if flag is true else flag


def _product(a: Node, b: Node) -> Node:
    return a if a is b else a * b


def _one_comparison(first: Node, second: Node) -> Node:
    """Returns the conjunction of two comparisons of one kind.

    a < b and a < d  =>  a < min(b, d)
    a < b and c < b  =>  max(a, c) < b
    a < b and c < d  =>  0 < min(b - a, d - c), or max(a - b, c - d) < 0 if b is a level
    """
    if first is second:
        return first
    (a, b), (c, d) = first.inputs, second.inputs
    with a.graph.exactly(max(first.bits, second.bits)):
        if a is c:
            return a.apply(first.op, b.apply("min", d))
        if b is d:
            return a.apply("max", c).apply(first.op, b)
        if b.varies:
            return a.graph.zero.apply(first.op, (b - a).apply("min", d - c))
        return (a - b).apply("max", c - d).apply(first.op, 0)
