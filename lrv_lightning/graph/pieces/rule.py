"""The pass that averages an integrand piece by piece, and falls back on moments where it must."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from lrv_lightning.graph.nodes import (
    FIRST_ORDER_INPUT,
    Graph,
    Node,
    Trace,
    first_order_nodes,
    rewritten,
    topological_order,
)
from lrv_lightning.graph.passes.decisions import KINKS
from lrv_lightning.graph.passes.wholes import FLAG, WholeRanges
from lrv_lightning.graph.pieces import integrals
from lrv_lightning.graph.pieces.operations import PiecewiseRules
from lrv_lightning.graph.pieces.piecewise import mark_of
from lrv_lightning.graph.pieces.roots import Trial
from lrv_lightning.graph.smoothing.clouds import with_width, without_ties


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
    outputs = [integrals.mean(value, width) for value in values]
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
