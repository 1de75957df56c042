"""Values that are sums of formulas on intervals of `u`, and their arithmetic."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

from lrv_lightning.compiler.graph import Node
from lrv_lightning.compiler.pieces import formulas
from lrv_lightning.compiler.pieces.formulas import Formula

FAR = 1e12  # stands for an infinite end that is chosen at run time

MOST_TERMS = 160
APPROXIMATE = 1  # the mark of an approximation that no traced node stands for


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


def _interval_where(flag: Node, then: Interval, otherwise: Interval) -> Interval:
    """Returns one of two intervals, by a flag that does not depend on `u`."""

    def end(a: Node | None, b: Node | None, infinity: float) -> Node | None:
        return a if a is b else flag.where(a or infinity, b or infinity)

    return Interval(end(then.low, otherwise.low, -FAR), end(then.high, otherwise.high, FAR))


def mark_of(node: Node) -> int:
    """Returns the bit that says of a piecewise value that this traced node was approximated."""
    return 2 << node.index


class TooManyTerms(Exception):
    """A value has more terms than are worth integrating."""


class Piece(NamedTuple):
    """A piece is a formula on an interval, and 0 outside it."""

    interval: Interval
    formula: Formula


@dataclass(frozen=True)
class Piecewise:
    """A piecewise value is the sum of its pieces, each of which is 0 outside its interval.

    In a partition the intervals cover the line once, so any function applies piece by piece. A flag
    is a partition whose formulas are flat. `approximated` has the `mark_of` each traced node that
    went into the value as a mere mean and slope, and so is 0 for an exact value.
    """

    pieces: tuple[Piece, ...]
    is_partition: bool = True
    approximated: int = 0

    @classmethod
    def of(cls, formula: Formula, approximated: int = 0) -> "Piecewise":
        return cls((Piece(WHOLE_LINE, formula),), True, approximated)

    @property
    def formula(self) -> Formula | None:
        """A value has one formula if the same holds on the whole line."""
        return self.pieces[0].formula if self.is_partition and len(self.pieces) == 1 else None

    @property
    def level(self) -> Node | None:
        """A value is a level if it does not depend on `u`."""
        return self.formula.constant if self.formula and self.formula.is_flat else None

    @property
    def is_steps(self) -> bool:
        """A step function is flat on each of its pieces."""
        return self.is_partition and all(piece.formula.is_flat for piece in self.pieces)

    def mapped(self, function: Callable[[Formula], Formula]) -> "Piecewise":
        return replace(self, pieces=tuple(Piece(x, function(y)) for x, y in self.pieces))

    def resting_on(self, approximated: int) -> "Piecewise":
        """Returns the same value, with the marks of further approximations that went into it."""
        return replace(self, approximated=self.approximated | approximated)


class Algebra:
    """The algebra adds, multiplies and chooses piecewise values, for `u` of a given variance.

    Any of its methods may raise TooManyTerms.
    """

    def __init__(self, variance: Node) -> None:
        self.ends = Ends()
        self._variance = variance
        graph = variance.graph
        self._zero = Formula.line(graph.zero)
        self._one = Formula.line(graph.constant(1))
        self.false = Piecewise.of(self._zero)
        self.true = Piecewise.of(self._one)

    def flag(self, interval: Interval) -> Piecewise:
        rest = (Piece(x, self._zero) for x in self.ends.complement(interval))
        return Piecewise((Piece(interval, self._one), *rest))

    def negation(self, flag: Piecewise) -> Piecewise:
        return self.where(flag, self.false, self.true)

    def all_of(self, flags: Iterable[Piecewise]) -> Piecewise:
        result = self.true
        for flag in flags:
            result = self.where(result, flag, self.false)
        return result

    def any_of(self, flags: Iterable[Piecewise]) -> Piecewise:
        return self.negation(self.all_of(map(self.negation, flags)))

    def sum(self, a: Piecewise, b: Piecewise) -> Piecewise:
        approximated = a.approximated | b.approximated
        for one, other in ((a, b), (b, a)):
            formula = one.formula
            if formula and other.is_partition and (formula.is_flat or other.formula):
                return self._checked(other.mapped(formula.__add__).resting_on(approximated))
        is_alike = [x.interval for x in a.pieces] == [x.interval for x in b.pieces]
        is_partition = a.is_partition and b.is_partition and is_alike
        return self.gathered([*a.pieces, *b.pieces], is_partition, approximated)

    def product(self, a: Piecewise, b: Piecewise) -> Piecewise:
        """Multiplies piece by piece. A product that is no formula is approximated by a line."""
        pieces = []
        approximated = a.approximated | b.approximated
        for interval, first in a.pieces:
            factor = self.false if first.is_zero else b  # a zero need not be cut into pieces
            for part, second in self._within(factor, interval):
                formula = first.times(second)
                if formula is None:
                    formula = first.times_on_a_line(second, self._variance)
                    approximated |= APPROXIMATE
                pieces.append(Piece(part, formula))
        return self.gathered(pieces, a.is_partition and b.is_partition, approximated)

    def where(self, flag: Piecewise, then: Piecewise, otherwise: Piecewise) -> Piecewise:
        def arm(formula: Formula) -> Piecewise:
            if formula.constant.op == "constant":
                return then if formula.constant.value else otherwise
            return self._paired(formula.constant, then, otherwise)

        return self.by_piece(flag, arm)

    def by_piece(self, partition: Piecewise, function: Callable[[Formula], Piecewise]) -> Piecewise:
        """Returns the value that is `function` of each formula on that formula's interval."""
        pieces = list[Piece]()
        is_partition = True
        approximated = partition.approximated
        for interval, formula in partition.pieces:
            value = function(formula)
            pieces += self._within(value, interval)
            is_partition &= value.is_partition
            approximated |= value.approximated
        return self.gathered(pieces, is_partition, approximated)

    def gathered(self, pieces: list[Piece], is_partition: bool, approximated: int) -> Piecewise:
        """Returns the sum of `pieces` in as few as it can."""
        sums: dict[Interval, Formula] = {}
        for interval, formula in pieces:
            sums[interval] = sums[interval] + formula if interval in sums else formula
        pieces = [Piece(x, y) for x, y in sums.items() if is_partition or not y.is_zero]
        if not pieces or [x.interval for x in pieces] == [WHOLE_LINE]:
            return Piecewise.of(pieces[0].formula if pieces else self._zero, approximated)
        pieces = self._with_one_background(pieces) if is_partition else pieces
        return self._checked(Piecewise(tuple(pieces), is_partition, approximated))

    def _with_one_background(self, pieces: list[Piece]) -> list[Piece]:
        """Where all pieces but one have the same formula, they are that one's complement."""
        groups: dict[object, list[Piece]] = {}
        for piece in pieces:
            groups.setdefault(piece.formula.key, []).append(piece)
        fewest, *others = sorted(groups.values(), key=len)
        if not others:
            return [Piece(WHOLE_LINE, fewest[0].formula)]
        if len(fewest) == len(others) == 1:
            (odd_piece,), (background,) = fewest, others
            rest = self.ends.complement(odd_piece.interval)
            if len(rest) < len(background):
                return [odd_piece, *(Piece(x, background[0].formula) for x in rest)]
        return pieces

    def _within(self, value: Piecewise, interval: Interval) -> Iterator[Piece]:
        for piece in value.pieces:
            if part := self.ends.intersection(interval, piece.interval):
                yield Piece(part, piece.formula)

    def _paired(self, flag: Node, then: Piecewise, otherwise: Piecewise) -> Piecewise:
        """Chooses by a flag that does not depend on `u`.

        Each piece of one arm is paired with one of the other, so that their number does not double
        on every date. Any pairing is right.
        """
        approximated = then.approximated | otherwise.approximated
        first, second = then.formula, otherwise.formula
        if first and otherwise.is_partition:
            chosen = otherwise.mapped(lambda formula: formulas.chosen(flag, first, formula))
            return chosen.resting_on(approximated)
        if second and then.is_partition:
            chosen = then.mapped(lambda formula: formulas.chosen(flag, formula, second))
            return chosen.resting_on(approximated)

        is_partition = then.is_partition and otherwise.is_partition
        empty = Interval(low=flag.graph.constant(FAR))

        def stand_in(partner: Piece | None) -> Piece:
            """Returns a piece of value 0. In a partition it must overlap no other."""
            assert partner is not None
            return Piece(empty if is_partition else partner.interval, self._zero)

        pieces = []
        for a, b in _pairs(then, otherwise):
            a, b = a or stand_in(b), b or stand_in(a)
            interval = _interval_where(flag, a.interval, b.interval)
            pieces.append(Piece(interval, formulas.chosen(flag, a.formula, b.formula)))
        return self.gathered(pieces, is_partition, approximated)

    def _checked(self, value: Piecewise) -> Piecewise:
        if sum(1 + len(piece.formula.exponentials) for piece in value.pieces) > MOST_TERMS:
            raise TooManyTerms
        return value


def _pairs(a: Piecewise, b: Piecewise) -> Iterator[tuple[Piece | None, Piece | None]]:
    """Pairs the pieces that are alike, and then the rest in order."""
    left, right = list(a.pieces), list(b.pieces)
    likenesses: list[Callable[[Piece], object]] = [
        (lambda x: x.formula.key) if a.is_steps and b.is_steps else (lambda x: x.interval),
        lambda x: tuple(x.formula.exponentials),
    ]
    for likeness in likenesses:
        for piece in list(left):
            if partner := next((x for x in right if likeness(x) == likeness(piece)), None):
                left.remove(piece)
                right.remove(partner)
                yield piece, partner
    yield from zip_longest(left, right)
