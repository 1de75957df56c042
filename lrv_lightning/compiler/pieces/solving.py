"""From a comparison of traced nodes to the flag of the intervals of `u` on which it holds.

A comparison is moved inwards, one operation at a time, until `roots` can solve it. Each such
rewrite is a function below, which returns None where its pattern does not fit. Their patterns
show `>`, and hold alike for `>=`, which is asked for by `is_strict=False`.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

from lrv_lightning.compiler.graph import Node
from lrv_lightning.compiler.passes.wholes import WholeRanges
from lrv_lightning.compiler.pieces.formulas import Formula
from lrv_lightning.compiler.pieces.piecewise import Algebra, Piecewise
from lrv_lightning.compiler.pieces.roots import Roots, log_of_level
from lrv_lightning.compiler.recursion import recursive
from lrv_lightning.compiler.smoothing.conditions import Sum, expanded


class Solver:
    """A solver is given the piecewise `values` of traced nodes, and each one's nearest `line`."""

    def __init__(
        self,
        algebra: Algebra,
        roots: Roots,
        values: Mapping[Node, Piecewise],
        line: Callable[[Node], Piecewise],
    ) -> None:
        self.algebra = algebra
        self.roots = roots
        self.values = values
        self.whole_ranges = WholeRanges()
        self._line = line
        self._solved: dict[tuple[Node, bool], dict[Sum, Piecewise]] = {}

    def greater(self, a: Node, b: Node, is_strict: bool) -> Piecewise:
        """Returns the flag of `a > b`, or of `a >= b`."""
        first, second = self.values[a], self.values[b]
        if second.level:
            return self.above(a, second.level, is_strict).resting_on(second.approximated)
        if first.level:
            return self.below(b, first.level, is_strict).resting_on(first.approximated)
        if a.op in ("min", "max"):  # min(x, y) > b  =>  x > b and y > b
            flags = (self.greater(arm, b, is_strict) for arm in arms_of(a))
            return self.algebra.all_of(flags) if a.op == "min" else self.algebra.any_of(flags)
        if b.op in ("min", "max"):  # a > max(x, y)  =>  a > x and a > y
            flags = (self.greater(a, arm, is_strict) for arm in arms_of(b))
            return self.algebra.all_of(flags) if b.op == "max" else self.algebra.any_of(flags)
        exact = self.roots.greater(first, second, is_strict)
        return exact or self._between_lines(self._line(a), self._line(b), is_strict)

    def below(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        return self.algebra.negation(self.above(x, level, not is_strict))

    @recursive
    def above(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        """Returns the flag of `x > level`. Two spellings of one sum get the very same flag."""
        level, terms = self.roots.folded(level), expanded((x, 1))
        solved = self._solved.setdefault((level, is_strict), {})
        if terms not in solved:
            flag = self._solve(x, level, is_strict)
            if flag.approximated and (smaller := self._smaller_sum(terms, solved)):
                flag = self.algebra.any_of([solved[smaller], flag])
            solved[terms] = flag
        return solved[terms]

    def _solve(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        """Takes the first way that fits. The last puts `x` on a line, and so always does."""
        value = self.values[x]
        is_simple = not value.approximated and (value.formula or value.is_steps)
        if is_simple and (flag := self.roots.above(value, level, is_strict)):
            return flag
        for rewrite in _REWRITES:
            if flag := rewrite(self, x, level, is_strict):
                return flag
        if flag := self.roots.above(value, level, is_strict):
            return flag
        return self._between_lines(self._line(x), Piecewise.of(Formula.line(level)), is_strict)

    def _between_lines(self, a: Piecewise, b: Piecewise, is_strict: bool) -> Piecewise:
        flag = self.roots.greater(a, b, is_strict)
        assert flag is not None
        return flag

    def _smaller_sum(self, terms: Sum, solved: dict[Sum, Piecewise]) -> Sum | None:
        """Finds the latest sum that lacks only terms which are never negative.

        A total of coupons that has reached a target stays there. Its lines need not, and a note
        would then be repaid twice.
        """
        smaller = next((other for other in reversed(solved) if other < terms), None)
        if smaller is None:
            return None
        for term, multiple in terms - smaller:
            mean = self._line(term).pieces[0].formula.constant
            if not (multiple * self.roots.trial(mean) >= 0).all():
                return None
        return smaller


def _of_an_extreme(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Compares each arm of a minimum or a maximum.

    min(a, b) > level  =>  a > level and b > level
    max(a, b) > level  =>  a > level or b > level
    """
    if x.op not in ("min", "max"):
        return None
    flags = (solver.above(arm, level, is_strict) for arm in arms_of(x))
    return solver.algebra.all_of(flags) if x.op == "min" else solver.algebra.any_of(flags)


def _of_a_choice(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Rewrites `where(flag, a, b) > level` as `where(flag, a > level, b > level)`."""
    if x.op != "where" or not solver.values[x.inputs[0]].is_steps:
        return None
    then, otherwise = (solver.above(arm, level, is_strict) for arm in x.arms)
    return solver.algebra.where(solver.values[x.inputs[0]], then, otherwise)


def _of_a_size(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Rewrites `abs(a) > level` as `a > level or a < -level`."""
    if x.op != "abs":
        return None
    (a,) = x.inputs
    sides = solver.above(a, level, is_strict), solver.below(a, -level, is_strict)
    return solver.algebra.any_of(sides)


def _of_a_monotone_function(
    solver: Solver, x: Node, level: Node, is_strict: bool
) -> Piecewise | None:
    """Applies the function's inverse to the level.

    -a > level      =>  a < -level
    exp(a) > level  =>  a > log(level), and so for each rising function
    """
    if x.op == "neg":
        return solver.below(x.inputs[0], -level, is_strict)
    if x.op in _INVERSES:
        return solver.above(x.inputs[0], _INVERSES[x.op](level), is_strict)
    return None


def _with_a_level(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Moves an operand `c` that does not depend on `u` to the other side.

    a + c > level  =>  a > level - c
    a - c > level  =>  a > level + c
    a * c > level  =>  a > level / c, with due regard to the sign of c, and so for a / c
    """
    if x.op not in ("add", "sub", "mul", "div"):
        return None
    a, b = x.inputs
    if x.op in ("add", "mul") and solver.values[a].level:
        a, b = b, a
    c = solver.values[b].level
    if c is None:
        return None
    if x.op == "add":
        flag = solver.above(a, level - c, is_strict)
    elif x.op == "sub":
        flag = solver.above(a, level + c, is_strict)
    else:
        factor = c if x.op == "mul" else 1 / c
        flag = solver.roots.multiple_above(factor, partial(solver.above, a), level, is_strict)
    return flag.resting_on(solver.values[b].approximated)


def _of_a_difference(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Moves what is subtracted to the other side.

    c - b > level  =>  b < c - level, if c does not depend on u
    a - b > 0      =>  a > b
    """
    if x.op != "sub":
        return None
    a, b = x.inputs
    if c := solver.values[a].level:
        return solver.below(b, c - level, is_strict).resting_on(solver.values[a].approximated)
    return solver.greater(a, b, is_strict) if level.equals(0) else None


def _of_a_count(solver: Solver, x: Node, level: Node, is_strict: bool) -> Piecewise | None:
    """Solves for a count that is above its least value, or at its greatest.

    a + b + c > 0.5  =>  a or b or c, for flags
    a + b + c > 2.5  =>  a and b and c
    """
    if x.op != "add" or level.op != "constant" or level.value.is_integer():
        return None
    ends = solver.whole_ranges(x)
    if ends is None:
        return None
    needs_any = ends.low < level.value < ends.low + 1
    needs_all = ends.high - 1 < level.value < ends.high
    if not (needs_any or needs_all):
        return None
    flags = []
    for term in arms_of(x):
        own = solver.whole_ranges(term) or ends
        own_level = own.low + 0.5 if needs_any else own.high - 0.5
        flags.append(solver.above(term, level.graph.constant(own_level), True))
    return solver.algebra.any_of(flags) if needs_any else solver.algebra.all_of(flags)


_REWRITES = (
    _of_an_extreme,
    _of_a_choice,
    _of_a_size,
    _of_a_monotone_function,
    _with_a_level,
    _of_a_difference,
    _of_a_count,
)

# For each rising function, the level of its argument from the level of its value.
_INVERSES: dict[str, Callable[[Node], Node]] = {
    "cast": lambda level: level,
    "detach": lambda level: level,
    "exp": log_of_level,
    "expm1": lambda level: log_of_level(level + 1),
    "log": lambda level: level.apply("exp"),
    "sqrt": lambda level: level * level.apply("abs"),
}


def arms_of(node: Node, most: float = math.inf) -> list[Node]:
    """Returns the operands of a chain of one operation. It stops early at over `most`."""
    arms: dict[Node, None] = {}  # as an ordered set
    pending = [node]
    while pending and len(arms) + len(pending) <= most:
        x = pending.pop()
        if x.op == node.op:
            pending += reversed(x.inputs)
        else:
            arms[x] = None
    return [*arms, *pending]
