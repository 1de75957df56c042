"""From a comparison to the flag of the intervals of `u` on which it holds."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from lrv_lightning.graph.nodes import Node
from lrv_lightning.graph.passes.wholes import Bounds
from lrv_lightning.graph.pieces.formulas import Formula
from lrv_lightning.graph.pieces.intervals import Interval
from lrv_lightning.graph.pieces.piecewise import Algebra, Piecewise
from lrv_lightning.graph.smoothing.sums import Sum, expanded

# The values of a node on some hundreds of contracts of the box, each with a sample.
Trial = Callable[[Node], np.ndarray]
Solver = Callable[[Node, bool], Piecewise]  # `x > level`, or `x >= level` if it is not strict

_FLAT = 1e-12  # a slope below this has vanished, as at expiry
_TIE = 1e-10  # over a flat slope, this puts the root of an exact tie far to its proper side
_LEAST = 1e-30
_RARE = 0.02  # of a slope's mean size: what may have the other sign, and count as flat
APPROXIMATE = 1  # the bit of an approximation that no traced node stands for


class Solving:
    """It solves comparisons of traced nodes, given their `values` and each one's nearest `line`."""

    def __init__(
        self,
        algebra: Algebra,
        values: Mapping[Node, Piecewise],
        line: Callable[[Node], Piecewise],
        trial: Trial,
    ) -> None:
        self._algebra = algebra
        self._values = values
        self._line = line
        self._trial = trial
        self._bounds = Bounds()
        self._solved: dict[tuple[Node, bool], dict[Sum, Piecewise]] = {}

    def folded(self, node: Node) -> Node:
        """Returns a constant in place of a node that depends on nothing."""
        if node.depends or node.op == "constant":
            return node
        return node.graph.constant(float(self._trial(node)))

    def greater(self, a: Node, b: Node, is_strict: bool) -> Piecewise:
        """Returns the flag of `a > b`, or of `a >= b`."""
        first, second = self._values[a], self._values[b]
        if level := second.level:
            return self.above(a, level, is_strict).resting_on(second.approximated)
        if level := first.level:
            return self._below(b, level, is_strict).resting_on(first.approximated)
        for extreme, is_first in ((a, True), (b, False)):
            if extreme.op in ("min", "max"):
                flags = (
                    self.greater(*((x, b) if is_first else (a, x)), is_strict)
                    for x in arms_of(extreme)
                )
                needs_all = (extreme.op == "min") == is_first
                return self._algebra.all_of(flags) if needs_all else self._algebra.any_of(flags)
        return self._between(first, second, is_strict) or self._between_lines(
            self._line(a), self._line(b), is_strict
        )

    def _below(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        return self._algebra.negation(self.above(x, level, not is_strict))

    def above(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        """Returns the flag of `x > level`. Two spellings of one sum get the very same flag."""
        level, terms = self.folded(level), expanded((x, 1))
        solved = self._solved.setdefault((level, is_strict), {})
        if terms not in solved:
            flag = self._solve(x, level, is_strict)
            if flag.approximated and (smaller := self._smaller_sum(terms, solved)):
                flag = self._algebra.any_of([solved[smaller], flag])
            solved[terms] = flag
        return solved[terms]

    def _solve(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        value = self._values[x]
        is_plain = not value.approximated and (value.formula or value.is_steps)
        return (
            (self._piece_by_piece(value, level, is_strict) if is_plain else None)
            or self._through(x, level, is_strict)
            or self._piece_by_piece(value, level, is_strict)
            or self._between_lines(self._line(x), Piecewise.of(Formula.line(level)), is_strict)
        )

    def _smaller_sum(self, terms: Sum, solved: Mapping[Sum, Piecewise]) -> Sum | None:
        """Finds the latest sum that lacks only terms which are never negative.

        A total of coupons that has reached a target stays there. Its lines need not, and a note
        would then be repaid twice.
        """
        for other in reversed(list(solved)):
            if other < terms:
                lines = ((self._line(x).pieces[0].formula, n) for x, n in terms - other)
                is_rising = all((n * self._trial(line.constant) >= 0).all() for line, n in lines)
                return other if is_rising else None
        return None

    def _through(self, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
        """Undoes the last operation of `x` on the level, where that can be done."""
        algebra, op = self._algebra, x.op
        if op in ("min", "max"):  # min(a, b) > level  =>  a > level and b > level
            flags = (self.above(arm, level, is_strict) for arm in arms_of(x))
            return algebra.all_of(flags) if op == "min" else algebra.any_of(flags)
        if op == "where" and (flag := self._values[x.inputs[0]]).is_steps:
            return algebra.where(flag, *(self.above(y, level, is_strict) for y in x.inputs[1:]))
        if op == "abs":
            sides = (
                self.above(x.inputs[0], level, is_strict),
                self._below(x.inputs[0], -level, is_strict),
            )
            return algebra.any_of(sides)
        if op == "neg":
            return self._below(x.inputs[0], -level, is_strict)
        if op in _INVERSES:
            return self.above(x.inputs[0], _INVERSES[op](level), is_strict)
        if op in ("add", "sub", "mul", "div"):
            return self._through_arithmetic(x, level, is_strict)
        return None

    def _through_arithmetic(self, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
        a, b = x.inputs
        if x.op in ("add", "mul") and self._values[a].level:
            a, b = b, a
        if known := self._values[b].level:
            if x.op in ("add", "sub"):
                flag = self.above(a, level - known if x.op == "add" else level + known, is_strict)
            else:
                factor = known if x.op == "mul" else 1 / known
                flag = self._scaled(factor, lambda *y: self.above(a, *y), level, is_strict)
            return flag.resting_on(self._values[b].approximated)
        if x.op == "sub" and (known := self._values[a].level):
            return self._below(b, known - level, is_strict).resting_on(self._values[a].approximated)
        if x.op == "sub" and level.equals(0):
            return self.greater(a, b, is_strict)
        return self._none_or_all(x, level) if x.op == "add" else None

    def _none_or_all(self, count: Node, level: Node) -> Piecewise | None:
        """Solves for a count that is above its least value, or at its greatest."""
        if level.op != "constant" or level.value.is_integer() or not (ends := self._bounds(count)):
            return None
        is_any = ends[0] < level.value < ends[0] + 1
        if not (is_any or ends[1] - 1 < level.value < ends[1]):
            return None
        flags = []
        for term in arms_of(count):
            least, most = self._bounds(term) or ends
            own_level = level.graph.constant(least + 0.5 if is_any else most - 0.5)
            flags.append(self.above(term, own_level, True))
        return self._algebra.any_of(flags) if is_any else self._algebra.all_of(flags)

    def _piece_by_piece(self, value: Piecewise, level: Node, is_strict: bool) -> Piecewise | None:
        is_solvable = all(x.formula.is_line or x.formula.single_growth for x in value.pieces)
        if not (value.is_partition and is_solvable):
            return None
        return self._algebra.by_piece(value, lambda x: self._formula_above(x, level, is_strict))

    def _formula_above(self, formula: Formula, level: Node, is_strict: bool) -> Piecewise:
        if formula.is_flat:
            return self._flat(formula.constant, level, is_strict)
        if not (single := formula.single_growth):
            return self._half_line(formula, level, is_strict)
        growth, coefficient = single

        def solve(share: Node, is_strict: bool) -> Piecewise:
            return self._half_line(Formula.line(*growth), _INVERSES["exp"](share), is_strict)

        return self._scaled(coefficient, solve, level - formula.constant, is_strict)

    def _between(self, a: Piecewise, b: Piecewise, is_strict: bool) -> Piecewise | None:
        """Compares two lines, or two positive growths through their logarithms."""
        lines = [self.logarithm(x.formula) if x.formula else None for x in (a, b)]
        if not all(lines):
            lines = [x.formula if x.formula and x.formula.is_line else None for x in (a, b)]
        first, second = lines
        if not (first and second):
            return None
        gap = Formula.line(first.constant - second.constant, first.slope - second.slope)
        flag = self._half_line(gap, gap.constant.graph.zero, is_strict)
        return flag.resting_on(a.approximated | b.approximated)

    def _between_lines(self, a: Piecewise, b: Piecewise, is_strict: bool) -> Piecewise:
        flag = self._between(a, b, is_strict)
        assert flag is not None
        return flag

    def logarithm(self, formula: Formula) -> Formula | None:
        """Returns the line of a pure growth whose coefficient is positive all over the box."""
        if not (pure := formula.pure_growth) or self._sign(pure[1]) != 1:
            return None
        (centre, slope), coefficient = pure
        return Formula.line(centre + self.folded(coefficient.apply("log")), slope)

    def _flat(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        return Piecewise.of(Formula.line(self.folded(level < x if is_strict else level <= x)))

    def _scaled(self, factor: Node, solve: Solver, level: Node, is_strict: bool) -> Piecewise:
        """Solves `factor x > level`, given a solver for `x`."""
        algebra = self._algebra
        zero = factor.graph.zero
        sign = self._sign(factor)
        if sign:  # where the trial was wrong, the price is NaN and not another one
            share = level / self.folded((factor * sign > 0).where(factor, math.nan))
        else:
            share = level / factor.apply("equal", 0).where(1, factor)
        if sign == 1:
            return solve(share, is_strict)
        flipped = algebra.negation(solve(share, not is_strict))
        if sign == -1:
            return flipped
        signed = algebra.where(self._flat(factor, zero, True), solve(share, is_strict), flipped)
        is_zero = Piecewise.of(Formula.line(self.folded(factor.apply("equal", 0))))
        return algebra.where(is_zero, self._flat(zero, level, is_strict), signed)

    def _half_line(self, line: Formula, level: Node, is_strict: bool) -> Piecewise:
        """Solves `constant + slope u > level`. With one sign of the slope, it has one end."""
        slopes = np.nan_to_num(self._trial(line.slope), nan=0, posinf=0, neginf=0)
        rises = np.maximum(slopes, 0).mean()
        falls = np.maximum(-slopes, 0).mean()
        is_one_sided = min(rises, falls) <= _RARE * max(rises, falls)
        if is_one_sided:
            size = line.slope if rises >= falls else -line.slope
        else:
            size = line.slope.apply("abs")
        inverse = 1 / size.apply("max", _FLAT)
        distance = (level - line.constant) * inverse + inverse * (_TIE if is_strict else -_TIE)
        if not is_one_sided:
            is_rising = line.slope > 0
            side = self._algebra.ends.half_line(is_rising.where(distance, -distance), is_rising)
            return self._algebra.flag(side)
        side = Interval(distance, None) if rises >= falls else Interval(None, -distance)
        return self._algebra.flag(side).resting_on(APPROXIMATE if min(rises, falls) else 0)

    def _sign(self, node: Node) -> int:
        """Returns 1 or -1 if the trial finds that sign alone, and else 0."""
        values = self._trial(node)
        if (values > 0).all():
            return 1
        return -1 if (values < 0).all() else 0


def arms_of(node: Node, most: float = math.inf) -> list[Node]:
    """Returns the operands of a chain of one operation. It stops early at over `most`."""
    arms, pending = dict[Node, None](), [node]
    while pending and len(arms) + len(pending) <= most:
        if (x := pending.pop()).op == node.op:
            pending += x.inputs[::-1]
        else:
            arms[x] = None
    return [*arms, *pending]


# For each rising function, the level of its argument from the level of its value.
_INVERSES: dict[str, Callable[[Node], Node]] = {
    "cast": lambda level: level,
    "detach": lambda level: level,
    "exp": lambda level: level.apply("max", _LEAST).apply("log"),
    "expm1": lambda level: (level + 1).apply("max", _LEAST).apply("log"),
    "log": lambda level: level.apply("exp"),
    "sqrt": lambda level: level * level.apply("abs"),
}
