"""Each rewrite of a condition alone: what it becomes, and that it decides the same."""

from itertools import product

import pytest
import torch

from lrv_lightning.compiler.backends.torch.interpreter import interpreter
from lrv_lightning.compiler.graph import Graph, Trace
from lrv_lightning.compiler.smoothing.clouds import without_ties

# Every tie of these numbers occurs. The samples are `a` and `b`, and the level is `c`.
VALUES = (-1.0, 0.0, 0.5, 1.0, 2.0)

# By name: a condition on nodes, the same on floats, and its new spelling.
REWRITES = {
    "like comparisons merge": (
        lambda a, b, c: (a < c) * (b < c),
        lambda a, b, c: a < c and b < c,
        "less(max(a, b), c)",
    ),
    "a disjunction merges through its negation": (
        lambda a, b, c: (a < c).apply("max", b < c),
        lambda a, b, c: a < c or b < c,
        "less(min(a, b), c)",
    ),
    "one minus a flag": (
        lambda a, b, c: 1 - (a < c),
        lambda a, b, c: a >= c,
        "less_equal(c, a)",
    ),
    "a flag minus its part": (
        lambda a, b, c: (a < c) - (a < c) * (c <= b),
        lambda a, b, c: a < c and b < c,
        "less(max(a, b), c)",
    ),
    "a choice that can tie": (
        lambda a, b, c: a.apply("max", 0) > 0,
        lambda a, b, c: a > 0,
        "less(0, a)",
    ),
    "an equality that has a chance": (
        lambda a, b, c: a.apply("max", 0).apply("equal", 0),
        lambda a, b, c: a <= 0,
        "less_equal(a, 0)",
    ),
    "a sum that can cancel": (
        lambda a, b, c: a.apply("min", c) + b.apply("min", c - a.apply("min", c)) < c,
        lambda a, b, c: min(a, c) + b < c,
        "less(add(b, min(a, c)), c)",
    ),
    "a point mass": (
        lambda a, b, c: a.apply("max", 0).apply("floor"),
        lambda a, b, c: max(a, 0) // 1,
        "where(less(0, a), floor(a), floor(0))",
    ),
}


def spelt(node):
    if node.inputs:
        return f"{node.op}({', '.join(map(spelt, node.inputs))})"
    if node.op == "constant":
        return f"{node.value:g}"
    return "c" if node.op == "parameter" else "ab"[int(node.value)]


@pytest.mark.parametrize("name", REWRITES)
def test_a_rewrite_has_its_form_and_decides_the_same(name):
    on_nodes, on_floats, spelling = REWRITES[name]
    graph = Graph(64)
    a, b, c = graph.sample(0), graph.sample(1), graph.parameter(0)
    with graph.exactly(64):
        trace = without_ties(Trace(graph, [c], [a, b], [on_nodes(a, b, c)]))
    assert spelt(trace.outputs[0]) == spelling

    function = interpreter(trace)
    for numbers in product(VALUES, repeat=3):
        sample, contract = torch.tensor(numbers, dtype=torch.float64).split(2)
        assert function(contract, sample).item() == on_floats(*numbers)
