"""Where one formula in `u` lies above a level, or above another formula.

The side of a root on which an inequality holds depends on the sign of a slope or a factor. A trial
over the box shows which of those signs never change, so that the kernel need not test them.
"""

import math
from collections.abc import Callable

import numpy as np

from lrv_lightning.compiler.graph import Node
from lrv_lightning.compiler.pieces.formulas import Formula
from lrv_lightning.compiler.pieces.piecewise import APPROXIMATE, Algebra, Interval, Piecewise

# It gives the values of a node on some hundreds of contracts of the box, each with a sample.
Trial = Callable[[Node], np.ndarray]
# It gives the flag of `x > level` for some `x`, or that of `x >= level` if it is not strict.
Above = Callable[[Node, bool], Piecewise]

_FLAT = 1e-12  # a slope below this has vanished, as at expiry
_TIE = 1e-10  # over a flat slope, this puts the root of an exact tie far to its proper side
_LEAST = 1e-30
_RARE = 0.02  # of a slope's mean size: what may have the other sign, and count as flat


class Roots:
    """Each method that takes `is_strict` returns the flag of `>`, or without it that of `>=`."""

    def __init__(self, algebra: Algebra, trial: Trial) -> None:
        self._algebra = algebra
        self.trial = trial

    def folded(self, node: Node) -> Node:
        """Returns a constant in place of a node that depends on nothing."""
        if node.depends or node.op == "constant":
            return node
        return node.graph.constant(float(self.trial(node)))

    def logarithm(self, formula: Formula) -> Formula | None:
        """Returns the logarithm of a pure exponential that is positive all over the box."""
        term = formula.pure_exponential
        if term is None or self._sign(term.coefficient) != 1:
            return None
        centre, slope = term.exponential
        return Formula.line(centre + self.folded(term.coefficient.apply("log")), slope)

    def above(self, value: Piecewise, level: Node, is_strict: bool) -> Piecewise | None:
        """Compares a partition with a level piece by piece, if each piece has one root at most."""
        is_solvable = all(x.formula.is_line or x.formula.single_exponential for x in value.pieces)
        if not (value.is_partition and is_solvable):
            return None
        return self._algebra.by_piece(value, lambda x: self._formula_above(x, level, is_strict))

    def greater(self, a: Piecewise, b: Piecewise, is_strict: bool) -> Piecewise | None:
        """Compares two lines, or two positive exponentials through their logarithms."""
        if a.formula is None or b.formula is None:
            return None
        first, second = self.logarithm(a.formula), self.logarithm(b.formula)
        if first is None or second is None:
            first, second = a.formula, b.formula
        if not (first.is_line and second.is_line):
            return None
        gap = Formula.line(first.constant - second.constant, first.slope - second.slope)
        flag = self._line_above(gap, gap.constant.graph.zero, is_strict)
        return flag.resting_on(a.approximated | b.approximated)

    def multiple_above(self, factor: Node, above: Above, level: Node, is_strict: bool) -> Piecewise:
        """Compares `factor x` with a level, given how to compare `x` with one.

        factor x > level  =>  x > level / factor         if the factor is positive
                          =>  not x >= level / factor    if it is negative
                          =>  0 > level                  if it is 0
        """
        algebra, zero = self._algebra, factor.graph.zero
        sign = self._sign(factor)
        if sign:  # where the trial was wrong, the price is NaN and not another one
            quotient = level / self.folded((factor * sign > 0).where(factor, math.nan))
        else:
            quotient = level / factor.apply("equal", 0).where(1, factor)
        if sign == 1:
            return above(quotient, is_strict)
        if_negative = algebra.negation(above(quotient, not is_strict))
        if sign == -1:
            return if_negative
        is_positive = self._level_above(factor, zero, True)
        unless_zero = algebra.where(is_positive, above(quotient, is_strict), if_negative)
        is_zero = Piecewise.of(Formula.line(self.folded(factor.apply("equal", 0))))
        return algebra.where(is_zero, self._level_above(zero, level, is_strict), unless_zero)

    def _formula_above(self, formula: Formula, level: Node, is_strict: bool) -> Piecewise:
        if formula.is_flat:
            return self._level_above(formula.constant, level, is_strict)
        term = formula.single_exponential
        if term is None:
            return self._line_above(formula, level, is_strict)

        def exponential_above(bound: Node, is_strict: bool) -> Piecewise:
            return self._line_above(Formula.line(*term.exponential), log_of_level(bound), is_strict)

        bound = level - formula.constant
        return self.multiple_above(term.coefficient, exponential_above, bound, is_strict)

    def _level_above(self, x: Node, level: Node, is_strict: bool) -> Piecewise:
        flag = level < x if is_strict else level <= x
        return Piecewise.of(Formula.line(self.folded(flag)))

    def _line_above(self, line: Formula, level: Node, is_strict: bool) -> Piecewise:
        """Solves `constant + slope u > level`. With one sign of the slope, it has one end."""
        slopes = np.nan_to_num(self.trial(line.slope), nan=0, posinf=0, neginf=0)
        rises = np.maximum(slopes, 0).mean()
        falls = np.maximum(-slopes, 0).mean()

        def distance(steepness: Node) -> Node:
            """Returns how far the root lies from 0, in the direction in which the line rises."""
            inverse = 1 / steepness.apply("max", _FLAT)
            return (level - line.constant) * inverse + inverse * (_TIE if is_strict else -_TIE)

        if min(rises, falls) > _RARE * max(rises, falls):
            ahead = distance(line.slope.apply("abs"))
            is_rising = line.slope > 0
            side = self._algebra.ends.half_line(is_rising.where(ahead, -ahead), is_rising)
            return self._algebra.flag(side)
        if rises >= falls:
            side = Interval(low=distance(line.slope))
        else:
            side = Interval(high=-distance(-line.slope))
        return self._algebra.flag(side).resting_on(APPROXIMATE if min(rises, falls) else 0)

    def _sign(self, node: Node) -> int:
        """Returns 1 or -1 if the trial finds that sign alone, and else 0."""
        values = self.trial(node)
        if (values > 0).all():
            return 1
        return -1 if (values < 0).all() else 0


def log_of_level(level: Node) -> Node:
    """Returns the level of `x` from that of `exp(x)`. Every exponential is above a negative one."""
    return level.apply("max", _LEAST).apply("log")
