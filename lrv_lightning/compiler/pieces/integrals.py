"""The pass that averages an integrand piece by piece, and falls back on moments.

For `u` of standard deviation `h`, and with `F` and `f` the normal distribution and density:

    E[1;            a < u < b] = F(b / h) - F(a / h)
    E[u;            a < u < b] = h (f(a / h) - f(b / h))
    E[exp(m + t u); a < u < b] = exp(m + t^2 h^2 / 2) (F(b / h - t h) - F(a / h - t h))
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from lrv_lightning.compiler.graph import (
    FIRST_ORDER_INPUT,
    Graph,
    Node,
    Trace,
    first_order_nodes,
    rewritten,
    topological_order,
)
from lrv_lightning.compiler.passes.arithmetic import product
from lrv_lightning.compiler.passes.decisions import KINKS
from lrv_lightning.compiler.passes.wholes import FLAG, WholeRanges
from lrv_lightning.compiler.pieces.formulas import mean_of
from lrv_lightning.compiler.pieces.operations import PiecewiseRules
from lrv_lightning.compiler.pieces.piecewise import FAR, Interval, Piecewise, mark_of
from lrv_lightning.compiler.pieces.roots import Trial
from lrv_lightning.compiler.smoothing.clouds import with_width, without_ties

_REACH = 6.5  # of the argument of erf. It keeps the derivatives of a far end finite.
_DEEPEST_SEARCH = 3


def mean(value: Piecewise, width: Node) -> Node:
    """Returns the mean of `value` for a normal `u` whose standard deviation is `width`."""
    graph, scale = width.graph, math.sqrt(0.5) / width
    distributions: dict[Node, _OfEnds] = {}

    def argument(end: Node, slope: Node) -> Node:
        """Returns `(t h - end / h) / sqrt(2)`, at which `1 - erf` is twice `F(end / h - t h)`."""
        shifted = product(slope * math.sqrt(0.5), width) - end * scale
        return shifted.apply("max", -_REACH).apply("min", _REACH)

    def chance(interval: Interval, slope: Node) -> Node:
        """Returns twice the chance of the interval, under the law that an exponential tilts."""
        if slope not in distributions:
            distributions[slope] = _OfEnds(graph, lambda x: 1 - argument(x, slope).apply("erf"), 2)
        low, high = distributions[slope].at_both(interval)
        return (high - low).apply("max", 0) if interval.low and interval.high else high - low

    def density(end: Node) -> Node:
        x = argument(end, graph.zero)
        return (-(x * x)).apply("exp")

    densities, total = _OfEnds(graph, density, 0), graph.zero
    # Early ends come first, so that later minima and maxima of them find their values.
    for interval, formula in sorted(value.pieces, key=lambda x: _age(x.interval)):
        if not formula.constant.equals(0):
            total += product(formula.constant * 0.5, chance(interval, graph.zero))
        if not formula.slope.equals(0):
            at_low, at_high = densities.at_both(interval)
            fall = at_low - at_high
            if interval.low and interval.high:  # it may be empty
                fall = (interval.low < interval.high).where(fall, 0)
            total += product(product(formula.slope * math.tau**-0.5, width), fall)
        for exponential, coefficient in formula.exponentials.items():
            size = product(coefficient * 0.5, mean_of(exponential, width * width))
            total += product(size, chance(interval, exponential.slope))
    return total


class _OfEnds:
    """This cache holds a costly function of the ends of intervals, which is 0 at minus infinity.

    At `min(a, b)` it is taken from its values at `a` and `b`, if one of those is there already.
    """

    def __init__(self, graph: Graph, function: Callable[[Node], Node], at_infinity: float) -> None:
        self._function = function
        self._at_infinity = at_infinity
        self._rises = at_infinity > 0
        self._far = graph.constant(-FAR), graph.constant(FAR)
        self._known: dict[Node, Node] = {}

    def at_both(self, interval: Interval) -> tuple[Node, Node]:
        low = interval.low or self._far[0]
        high = interval.high or self._far[1]
        values = {end: self._at(end) for end in sorted((low, high), key=lambda end: end.index)}
        return values[low], values[high]

    def _at(self, end: Node) -> Node:
        if end not in self._known:
            self._known[end] = self._computed(end)
        return self._known[end]

    def _computed(self, end: Node) -> Node:
        if _is_infinite(end):
            return end.graph.constant(self._at_infinity if end.value > 0 else 0)
        if not (end.varies and end.arms) or self._missing(end, _DEEPEST_SEARCH) > 1:
            return self._function(end)
        a, b = end.arms
        if end.op == "where":
            return end.inputs[0].where(self._at(a), self._at(b))
        if self._rises:
            return self._at(a).apply(end.op, self._at(b))
        takes_a = a < b if end.op == "min" else b < a
        return takes_a.where(self._at(a), self._at(b))

    def _missing(self, end: Node, depth: int) -> int:
        """Counts the evaluations that it would take to go through the arms of `end`."""
        if end in self._known or _is_infinite(end):
            return 0
        if not (depth and end.arms):
            return 1
        count = sum(self._missing(arm, depth - 1) for arm in end.arms)
        return count if depth == _DEEPEST_SEARCH else min(count, 1)


def _is_infinite(end: Node) -> bool:
    return end.op == "constant" and abs(end.value) >= FAR


def _age(interval: Interval) -> int:
    return max((end.index for end in interval if end), default=0)


@dataclass(frozen=True)
class Integrated:
    trace: Trace  # its last coordinate is the width `h`
    is_exact: bool  # nothing fell back, so at `h = 1` its mean is the price whatever the points


def prepared_for_pieces(trace: Trace) -> Trace:
    """Returns the same function, with the decisions that `integrated` solves best."""
    return without_ties(_by_first_hit(trace))


def integrated(trace: Trace, direction: Sequence[float], trial: Trial) -> Integrated:
    """Averages a prepared trace along `direction`. `trial` evaluates nodes of the new graph."""
    width = Graph(trace.graph.bits).sample(len(trace.sample))
    rule = PiecewiseRules(trace, direction, width, trial)
    first_order = first_order_nodes(trace)
    values = rule.outputs(smoothed=first_order)
    approximated = reduce(or_, (x.approximated for x in values))
    # A kink whose moments are needed anyway is not split as well, which would only add terms.
    approximations = [x for x in topological_order(trace.outputs) if approximated & mark_of(x)]
    kinks = {x for x in topological_order(approximations, FIRST_ORDER_INPUT) if x.op in KINKS}
    if kinks - first_order:
        values = rule.outputs(smoothed=kinks | first_order)
    outputs = [mean(value, width) for value in values]
    return Integrated(with_width(trace, width, outputs), not approximated)


def _by_first_hit(trace: Trace) -> Trace:
    """Spells the choices of `argmax` over flags so that each date adds just one piece.

    where(seen < hit, date, earlier)  =>  where(seen, earlier, where(hit, date, earlier))
    """
    ranges = WholeRanges()

    def rewrite(node: Node, *inputs: Node) -> Node:
        test = inputs[0]
        if node.op != "where" or test.op != "less" or any(ranges(x) != FLAG for x in test.inputs):
            return node.on(*inputs)
        (seen, hit), (date, earlier) = test.inputs, inputs[1:]
        return node.on(seen, earlier, node.on(hit, date, earlier))

    return rewritten(trace, rewrite)
