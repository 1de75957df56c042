"""Where an integrand jumps or bends, as further outputs of its graph.

A *decision* is a node that jumps or bends. Its *margin* is the value whose sign settles it.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from lrv_lightning.compiler.graph import (
    COMPARISONS,
    FIRST_ORDER_OUTPUT,
    JUMPS,
    ON_REGION,
    Node,
    Trace,
    coordinates_read,
    first_order_nodes,
    topological_order,
)
from lrv_lightning.compiler.passes.derivatives import tangents

KINKS = ("min", "max", "abs")
_ROOTS = ("sqrt", "pow")
_MOST_SPREADS = 80
_OF_THE_NEXT_DATE = 4  # jumps, and as many kinks


def decisions(trace: Trace, kinds: Iterable[str] = JUMPS) -> list[Node]:
    """Returns the decisions that depend on the sample, but for those within a model's step."""
    inner = first_order_nodes(trace)
    found = (x for x in topological_order(trace.outputs) if x.op in kinds and x.varies)
    return [x for x in found if x not in inner]


def margin(decision: Node) -> Node:
    a, b = decision.inputs[0], decision.inputs[-1]
    return a - b if decision.op in (*COMPARISONS, "min", "max") else a


def code(trace: Trace, nodes: Iterable[Node]) -> Node:
    """Returns a number that changes whenever one of `nodes` takes another branch."""
    terms = (_branch(node) * _weight(i) for i, node in enumerate(nodes))
    return sum(terms, trace.graph.zero)


def regions(trace: Trace) -> Trace:
    """Returns the `code` of the decisions that the contract settles alone."""
    own = [x for x in _all_decisions(trace) if not x.varies]
    return replace(trace, outputs=[code(trace, own)])


def landmarks(trace: Trace) -> Trace:
    """Returns the `code` of all decisions, and the strength of the noise, or 0 if none enters."""
    nodes = topological_order(trace.outputs)
    seeds = {x: _weight(i) for i, x in enumerate(trace.sample)}
    speeds = dict(zip(nodes, tangents(nodes, seeds), strict=True))

    # The noise enters through the last nodes that are still linear in the sample.
    linear = {x for x in nodes if not (x.depends & ON_REGION or speeds[x].varies)}
    operands = [*trace.outputs, *(x for node in nodes if node not in linear for x in node.inputs)]
    entrances = [x for x in dict.fromkeys(operands) if x in linear]
    noise = sum((speeds[x].apply("abs") for x in entrances), trace.graph.zero)
    return replace(trace, outputs=[code(trace, _all_decisions(trace)), noise])


def margin_spreads(trace: Trace) -> Trace:
    """Returns for each of `nearest_decisions` its margin, that squared, and 1 if it is a kink."""
    outputs = []
    for decision in nearest_decisions(trace):
        x = margin(decision) if decision.inputs else decision
        outputs += [x, x * x, trace.graph.constant(decision.op in KINKS)]
    return replace(trace, outputs=outputs)


def nearest_decisions(trace: Trace) -> list[Node]:
    """Returns some decisions whose margins move without jumps, and those of the next date.

    A margin that reads an earlier decision, as a count does, says nothing of a distance. A payoff
    may run backwards, so the next date's are known by reading the fewest coordinates.
    """
    jumping: set[Node] = set()
    for node in topological_order(trace.outputs):
        if node.varies and (node.op in JUMPS or jumping.intersection(node.inputs)):
            jumping.add(node)
    steady = [x for x in decisions(trace, (*JUMPS, *KINKS)) if jumping.isdisjoint(x.inputs)]

    coordinates = coordinates_read(trace.outputs)
    by_date = sorted(steady, key=lambda x: coordinates[x].bit_count())
    next_jumps = [x for x in by_date if x.op in JUMPS][:_OF_THE_NEXT_DATE]
    next_kinks = [x for x in by_date if x.op in KINKS][:_OF_THE_NEXT_DATE]
    spread_out = _some(steady or [trace.graph.zero], _MOST_SPREADS)
    return list(dict.fromkeys([*spread_out, *next_jumps, *next_kinks]))


def _some(nodes: list[Node], most: int) -> list[Node]:
    """Returns at most so many of the nodes, in equal steps back from the last."""
    step = math.ceil(len(nodes) / most)
    return nodes[::-step]


def _all_decisions(trace: Trace) -> list[Node]:
    """Leaves out those that only a model's step makes, since they are not the trade's."""
    nodes = topological_order(trace.outputs, up_to=FIRST_ORDER_OUTPUT)
    return [x for x in nodes if x.op in (*JUMPS, *KINKS, *_ROOTS)]


def _branch(node: Node) -> Node:
    if node.op == "fmod":
        return (node.inputs[0] / node.inputs[1]).apply("trunc")
    return node if node.op in JUMPS else margin(node) > 0


def _weight(position: int) -> float:
    """Returns the weight of a decision in a code. No two sets of these have the same sum."""
    return 2 + math.sin(position + 1)
