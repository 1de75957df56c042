"""The average of an integrand over a small Gaussian cloud around each sample, in closed form.

The cloud is `w + h V z` for standard normal `z`. Each value carries its mean and a slope `t` for
each column of `V`, as if it were `mean + h t.z`. What has no slopes stays exact, and so does a
value whose slopes vanish.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from lrv_lightning.compiler.graph import (
    FIRST_ORDER_OUTPUT,
    FIRST_ORDER_SLOPE,
    MARKS,
    ON_REGION,
    Graph,
    Node,
    Trace,
    first_order_nodes,
    topological_order,
)
from lrv_lightning.compiler.passes.arithmetic import in_logarithms
from lrv_lightning.compiler.smoothing.conditions import merged
from lrv_lightning.compiler.smoothing.moments import RULES, MomentRules, Moments
from lrv_lightning.compiler.smoothing.ties import between_counts, off_point_masses

_WIDEST_EXPONENT = 2  # as a standard deviation over one cloud
_OF_AN_EXPONENT = ("add", "sub", "neg", "mul", "min", "max", "where", "cast")
_ROOTS_AND_LOGARITHMS = ("pow", "sqrt", "log", "log1p", "log2", "log10")


def prepared(trace: Trace) -> Trace:
    """Returns the same function, with the decisions that `clouded` smooths."""
    return in_logarithms(without_ties(trace))


def without_ties(trace: Trace) -> Trace:
    """Returns the same function, with no decision whose two sides have a chance of being equal."""
    return merged(off_point_masses(between_counts(trace)))


def is_unsmoothable(node: Node) -> bool:
    """Says whether it is like `s == s.max()`, which has a chance but no one margin."""
    if node.op != "equal" or node.inputs[0] is node.inputs[1]:
        return False
    return any(x.depends & ON_REGION for x in node.inputs)


def clouded(trace: Trace, directions: Sequence[Sequence[float]]) -> Trace:
    """Averages a `prepared` trace along `directions`. The width `h` is a new last coordinate."""
    width = Graph(trace.graph.bits).sample(len(trace.sample))
    clouds = moments_of(trace, directions, width)
    return with_width(trace, width, [clouds[y].mean for y in trace.outputs])


def with_width(trace: Trace, width: Node, outputs: list[Node]) -> Trace:
    """Returns the trace of `outputs`, whose leaves are those of `trace` and then the `width`."""
    graph = width.graph
    parameters, sample = ([graph.adopt(x) for x in xs] for xs in (trace.parameters, trace.sample))
    return Trace(graph, parameters, [*sample, width], outputs)


def moments_of(
    trace: Trace, directions: Sequence[Sequence[float]], width: Node
) -> dict[Node, Moments]:
    """Returns the moments of every node of `trace`, as nodes of the graph of `width`."""
    graph, rules = width.graph, MomentRules(width, len(directions))
    clouds = dict[Node, Moments]()
    first_order = first_order_nodes(trace)
    exponents = _first_order_exponents(trace, first_order)
    for node in topological_order(trace.outputs):
        inputs = [clouds[x] for x in node.inputs]
        if node.op == "sample" and node.value < len(directions[0]):
            slopes = tuple(graph.constant(row[int(node.value)]) for row in directions)
            cloud = Moments(graph.adopt(node), slopes)
        elif not inputs:
            cloud = rules.point(graph.adopt(node))
        elif node.op == FIRST_ORDER_OUTPUT:
            slopes = inputs[0].slopes
            if node in exponents:
                slopes = tuple(_held_back(slope, width) for slope in slopes)
            cloud = replace(inputs[0], slopes=tuple(map(_marked, slopes)))
        elif node.op in ("detach", *MARKS):  # the slopes of a price know nothing of these
            cloud = inputs[0]
        elif all(x.is_point for x in inputs):
            cloud = rules.point(node.on(*(x.mean for x in inputs)))
        elif node in first_order:
            cloud = rules.first_order(node, *inputs)
        else:
            cloud = RULES[node.op](rules, node, *inputs)
        is_partial = _may_be_nan(node) or any(x.is_partial for x in inputs)
        clouds[node] = replace(cloud, is_partial=is_partial)
    return clouds


def _may_be_nan(node: Node) -> bool:
    """Says whether the node can be NaN for some samples, though its inputs are numbers."""
    if node.op == "div":
        return node.inputs[1].varies
    if node.op in _ROOTS_AND_LOGARITHMS:
        return node.inputs[0].varies
    return math.isnan(node.value)


def _first_order_exponents(trace: Trace, first_order: set[Node]) -> set[Node]:
    """Returns the results of first-order parts that go into an exponent, as a log price does."""
    later = (node for node in topological_order(trace.outputs) if node not in first_order)
    pending = [node.inputs[0] for node in later if node.op == "exp"]
    seen: set[Node] = set()
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if node.op in _OF_AN_EXPONENT:
                pending += node.inputs
    return {node for node in seen if node.op == FIRST_ORDER_OUTPUT}


def _held_back(slope: Node, width: Node) -> Node:
    """Returns the tangent of an exponent, within a limit.

    Far out, the tangents of a model's steps can grow without bound, though the steps do not. The
    mean of their exponential would then overflow.
    """
    if not slope.varies:
        return slope
    limit = _WIDEST_EXPONENT / width
    return slope.apply("max", -limit).apply("min", limit)


def _marked(slope: Node) -> Node:
    return slope.apply(FIRST_ORDER_SLOPE) if slope.varies else slope
