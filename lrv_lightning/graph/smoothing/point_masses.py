"""Takes a decision apart where its operand rests on one value for a whole region of samples.

    floor(max(x, 0) / 5)  =>  where(0 < x, floor(x / 5), floor(0 / 5))

The first form sits right on a step wherever `x` is negative, and a smoothed step is a half there.
The second decides the same, with no tie.
"""

from lrv_lightning.graph.nodes import CHOICES, COMPARISONS, JUMPS, Node, Trace, rewritten
from lrv_lightning.graph.passes.decisions import KINKS
from lrv_lightning.graph.recursion import recursive


def off_point_masses(trace: Trace) -> Trace:
    return rewritten(trace, lambda node, *inputs: _apart(node.on(*inputs)))


@recursive
def _apart(decision: Node) -> Node:
    if decision.op not in JUMPS:
        return decision

    # Follow the one operand that varies down through smooth operations, to a choice.
    chain = [decision]
    operand = _only_varying_input(decision)
    while operand and operand.op not in (*JUMPS, *KINKS, "where"):
        chain.append(operand)
        operand = _only_varying_input(operand)
    if operand is None or operand.op not in CHOICES:
        return decision
    a, b = operand.arms
    if a.varies and b.varies:
        return decision
    if decision.op in COMPARISONS and len(chain) == 1:  # `conditions` has a better form for it
        return decision

    def decision_on(arm: Node) -> Node:
        value = arm
        for node in reversed(chain):
            value = node.on(*(value if x.varies else x for x in node.inputs))
        return _apart(value)

    with operand.graph.exactly(operand.bits):
        if operand.op == "where":
            takes_a = operand.inputs[0]
        else:
            takes_a = a < b if operand.op == "min" else b < a
        return _apart(takes_a).where(decision_on(a), decision_on(b))


def _only_varying_input(node: Node) -> Node | None:
    varying = [x for x in node.inputs if x.varies]
    return varying[0] if len(varying) == 1 else None
