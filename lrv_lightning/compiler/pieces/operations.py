"""For each operation, its piecewise value along a cloud from those of its operands."""

import math
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_

from lrv_lightning.compiler.graph import COPIES, Node, Trace, topological_order
from lrv_lightning.compiler.pieces import formulas
from lrv_lightning.compiler.pieces.formulas import Exponential, Formula
from lrv_lightning.compiler.pieces.piecewise import (
    APPROXIMATE,
    Algebra,
    Piece,
    Piecewise,
    TooManyTerms,
    mark_of,
)
from lrv_lightning.compiler.pieces.roots import Roots, Trial
from lrv_lightning.compiler.pieces.solving import Solver, arms_of
from lrv_lightning.compiler.recursion import TooDeep
from lrv_lightning.compiler.smoothing.clouds import moments_of

_MOST_ARMS = 5  # of a minimum or maximum that is split where its arms cross


class PiecewiseRules:
    """Each method for an operation returns its piecewise value, or None to fall back."""

    def __init__(self, trace: Trace, direction: Sequence[float], width: Node, trial: Trial) -> None:
        self._trace, self._graph = trace, width.graph
        self._moments = moments_of(trace, [direction], width)
        self._algebra = Algebra(width * width)
        self._roots = Roots(self._algebra, trial)

    def outputs(self, smoothed: Container[Node]) -> list[Piecewise]:
        """Returns the value of each output. The nodes in `smoothed` are taken by their moments."""
        self._values: dict[Node, Piecewise] = {}
        self._solver = Solver(self._algebra, self._roots, self._values, self._approximation)
        for node in topological_order(self._trace.outputs):
            value = None
            if node not in smoothed or self._is_level(node):
                with suppress(TooManyTerms, TooDeep):
                    value = self._value(node)
            self._values[node] = value or self._approximation(node)
        return [self._values[y] for y in self._trace.outputs]

    def _is_level(self, node: Node) -> bool:
        return all(self._values[x].level for x in node.inputs)

    def _value(self, node: Node) -> Piecewise | None:
        inputs = [self._values[x] for x in node.inputs]
        approximated = reduce(or_, (x.approximated for x in inputs), 0)
        if not inputs or (self._is_linear(node, inputs) and not self._is_level(node)):
            moments = self._moments[node]
            return Piecewise.of(Formula.line(moments.mean, *moments.slopes), approximated)
        if self._is_level(node):
            return self._on_steps(node, inputs)
        value = _RULES[node.op](self, node, *inputs) if node.op in _RULES else None
        if value is None and all(x.is_steps for x in inputs):
            return self._on_steps(node, inputs)
        return value

    def _is_linear(self, node: Node, inputs: list[Piecewise]) -> bool:
        """Says whether it is a line in `u`, for which the moments are exact."""
        if not all(x.formula and x.formula.is_line for x in inputs):
            return False
        if node.op == "mul":
            keeps_a_line = any(x.level for x in inputs)
        elif node.op == "div":
            keeps_a_line = inputs[1].level is not None
        elif node.op == "where":
            keeps_a_line = inputs[0].level is not None
        else:
            keeps_a_line = node.op in ("add", "sub", "neg", *COPIES)
        return keeps_a_line and self._has_own_moments(node)

    def _has_own_moments(self, node: Node) -> bool:
        """Says whether each operand that has a slope is the line of its own moments."""
        for x in node.inputs:
            formula, moments = self._values[x].formula, self._moments[x]
            assert formula is not None
            is_own = formula.constant is moments.mean and formula.slope is moments.slopes[0]
            if not (is_own or (formula.is_flat and moments.is_point)):
                return False
        return True

    def _approximation(self, node: Node) -> Piecewise:
        """Returns the line of its mean and slope."""
        moments = self._moments[node]
        return Piecewise.of(Formula.line(moments.mean, *moments.slopes), mark_of(node))

    def _on_steps(self, node: Node, inputs: list[Piecewise], *levels: Node) -> Piecewise:
        """Applies any operation to values that are flat on each of their pieces."""
        if not inputs:
            return Piecewise.of(Formula.line(self._roots.folded(node.on(*levels))))
        first, *rest = inputs  # `levels` are the values of the inputs before it, on one piece
        return self._algebra.by_piece(
            first, lambda x: self._on_steps(node, rest, *levels, x.constant)
        )

    def same(self, node: Node, a: Piecewise) -> Piecewise:
        return a

    def neg(self, node: Node, a: Piecewise) -> Piecewise:
        return a.mapped(Formula.__neg__)

    def add(self, node: Node, a: Piecewise, b: Piecewise) -> Piecewise | None:
        if (a.level or b.level) and a.is_steps and b.is_steps:
            return None
        return self._algebra.sum(a, self.neg(node, b) if node.op == "sub" else b)

    def mul(self, node: Node, a: Piecewise, b: Piecewise) -> Piecewise | None:
        if a.formula and b.formula and not a.formula.times(b.formula):
            return None
        return self._algebra.product(a, b)

    def div(self, node: Node, a: Piecewise, b: Piecewise) -> Piecewise | None:
        def reciprocal(formula: Formula) -> Formula | None:
            if term := formula.pure_exponential:
                return Formula.of_exponential(1 / term.coefficient, term.exponential.to_the(-1))
            return Formula.line(1 / formula.constant) if formula.is_flat else None

        if inverse := _piece_by_piece(b, reciprocal):
            return self.mul(node, a, inverse)
        if a.formula:
            return None
        inverse_line = self._moments_of_reciprocal(node.inputs[1])
        return self._algebra.product(a, inverse_line)

    def _moments_of_reciprocal(self, node: Node) -> Piecewise:
        line = self._approximation(node)

        def reciprocal(formula: Formula) -> Formula:
            inverse = 1 / formula.constant
            return Formula.line(inverse, -(formula.slope * inverse * inverse))

        return line.mapped(reciprocal)

    def exp(self, node: Node, a: Piecewise) -> Piecewise | None:
        one = self._graph.constant(1)
        shift = Formula.line(self._graph.constant(-1 if node.op == "expm1" else 0))

        def exp_of(formula: Formula) -> Formula | None:
            if formula.is_flat:
                return Formula.line(node.on(formula.constant))
            if not formula.is_line:
                return None
            return Formula.of_exponential(one, Exponential(formula.constant, formula.slope)) + shift

        exact = _piece_by_piece(a, exp_of)
        return exact or _piece_by_piece(self._approximation(node.inputs[0]), exp_of)

    def log(self, node: Node, a: Piecewise) -> Piecewise | None:
        return _piece_by_piece(a, self._roots.logarithm)

    def power(self, node: Node, a: Piecewise, b: Piecewise | None = None) -> Piecewise | None:
        exponent = b.level if b else 0.5
        if exponent is None or not (logarithm := self.log(node, a)):
            return None
        one = self._graph.constant(1)
        value = logarithm.mapped(
            lambda x: Formula.of_exponential(one, Exponential(x.constant, x.slope).to_the(exponent))
        )
        return value.resting_on(b.approximated if b else 0)

    def less(self, node: Node, a: Piecewise, b: Piecewise) -> Piecewise | None:
        if a.is_steps and b.is_steps:
            return None
        lower, upper = node.inputs
        return self._solver.greater(upper, lower, node.op == "less")

    def where(self, node: Node, flag: Piecewise, a: Piecewise, b: Piecewise) -> Piecewise | None:
        if not flag.level:
            a, b = (self._finite(x) for x in node.inputs[1:])
        if flag.is_steps:
            return self._algebra.where(flag, a, b)
        gap = self._algebra.sum(a, self.neg(node, b))
        return self._algebra.sum(b, self._algebra.product(flag, gap))

    def _finite(self, arm: Node) -> Piecewise:
        """An arm need not have a value at the cloud's centre, if it is discarded there."""
        value = self._values[arm]
        if not (value.approximated and self._moments[arm].is_partial):
            return value

        def finite(formula: Formula) -> Formula:
            parts = formula.constant, formula.slope, *(x.centre for x in formula.exponentials)
            is_finite = reduce(Node.__add__, parts).apply("abs") < math.inf
            return formulas.chosen(is_finite, formula, Formula.line(is_finite.graph.zero))

        return value.mapped(finite)

    def abs(self, node: Node, a: Piecewise) -> Piecewise | None:
        is_positive = self._solver.above(node.inputs[0], self._graph.zero, True)
        return self._algebra.where(is_positive, a, self.neg(node, a))

    def extreme(self, node: Node, a: Piecewise, b: Piecewise) -> Piecewise | None:
        """Splits a kink against a level, or where a few lines or exponentials cross."""
        if a.is_steps and b.is_steps:
            return None
        if not (a.level or b.level):
            return self._envelope(node)
        first, second = node.inputs if node.op == "max" else node.inputs[::-1]
        takes_a = self._solver.greater(first, second, True)
        new_marks = takes_a.approximated & ~(a.approximated | b.approximated | APPROXIMATE)
        if new_marks:  # the kink was placed by a line, so a line serves as well beyond it
            a = a if a.level else self._approximation(node.inputs[0])
            b = b if b.level else self._approximation(node.inputs[1])
        return self._algebra.where(takes_a, a, b)

    def _envelope(self, node: Node) -> Piecewise | None:
        """Returns each arm on the intervals where it beats all the others."""
        arms = arms_of(node, _MOST_ARMS)
        shapes = [self._values[x].formula for x in arms]
        are_lines = all(x and x.is_line for x in shapes)
        are_exponentials = all(x and x.pure_exponential for x in shapes)
        if len(arms) > _MOST_ARMS or not (are_lines or are_exponentials):
            return None
        algebra = self._algebra
        pieces: list[Piece] = []
        approximated = 0
        for i, arm in enumerate(arms):
            wins = algebra.all_of(
                self._beats(node.op, arms, i, j) for j in range(len(arms)) if j != i
            )
            if not all(x.formula.constant.op == "constant" for x in wins.pieces):
                return None
            formula = self._values[arm].pieces[0].formula
            pieces += [Piece(x.interval, formula) for x in wins.pieces if not x.formula.is_zero]
            approximated |= wins.approximated | self._values[arm].approximated
        return algebra.gathered(pieces, True, approximated)

    def _beats(self, op: str, arms: list[Node], i: int, j: int) -> Piecewise:
        """Returns where arm `i` is the extreme of the two. The earlier arm wins a tie."""
        if i > j:
            return self._algebra.negation(self._beats(op, arms, j, i))
        upper, lower = (arms[i], arms[j]) if op == "max" else (arms[j], arms[i])
        return self._solver.greater(upper, lower, False)


def _piece_by_piece(
    value: Piecewise, function: Callable[[Formula], Formula | None]
) -> Piecewise | None:
    """Applies a function of formulas to a partition, unless it fails on one of them."""
    if not value.is_partition:
        return None
    pieces = []
    for piece in value.pieces:
        formula = function(piece.formula)
        if formula is None:
            return None
        pieces.append(Piece(piece.interval, formula))
    return Piecewise(tuple(pieces), True, value.approximated)


_OPERATIONS: dict[Callable[..., Piecewise | None], str] = {
    PiecewiseRules.same: " ".join(COPIES),
    PiecewiseRules.neg: "neg",
    PiecewiseRules.add: "add sub",
    PiecewiseRules.mul: "mul",
    PiecewiseRules.div: "div",
    PiecewiseRules.exp: "exp expm1",
    PiecewiseRules.log: "log",
    PiecewiseRules.power: "pow sqrt",
    PiecewiseRules.less: "less less_equal",
    PiecewiseRules.where: "where",
    PiecewiseRules.abs: "abs",
    PiecewiseRules.extreme: "min max",
}
_RULES = {op: rule for rule, ops in _OPERATIONS.items() for op in ops.split()}
