"""Which nodes take only whole values, and between which ends."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lrv_lightning.compiler.graph import COMPARISONS, Node


class Range(NamedTuple):
    low: float
    high: float


FLAG = Range(0, 1)
_ANY = Range(-math.inf, math.inf)


class WholeRanges:
    """Called on a node of one graph, it returns the node's range if that is known to be whole."""

    def __init__(self) -> None:
        self._known: dict[Node, Range | None] = {}

    def __call__(self, node: Node) -> Range | None:
        for x in node.graph.nodes[len(self._known) : node.index + 1]:
            if x.op == "constant" and x.value.is_integer():
                self._known[x] = Range(x.value, x.value)
            else:
                self._known[x] = whole_range(x.op, [self._known[y] for y in x.inputs])
        return self._known[node]


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]  # 0 times an infinite end is 0
    return Range(min(corners), max(corners))


# The range of a whole result, from those of whole inputs.
RANGES: dict[str, Callable[..., Range]] = {
    "add": lambda a, b: Range(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "mul": _product,
    "neg": lambda a: Range(-a.high, -a.low),
    "abs": lambda a: Range(0, max(-a.low, a.high)),
    "min": lambda a, b: Range(min(a.low, b.low), min(a.high, b.high)),
    "max": lambda a, b: Range(max(a.low, b.low), max(a.high, b.high)),
    "where": lambda _, a, b: Range(min(a.low, b.low), max(a.high, b.high)),
    "cast": lambda a: a,
    "detach": lambda a: a,
    "fmod": lambda a, b: _ANY,
}


def whole_range(op: str, inputs: list[Range | None]) -> Range | None:
    """Returns the range of an operation's result if that is whole, given those of its inputs."""
    if op in COMPARISONS:
        return FLAG
    if op in ("floor", "round", "trunc"):
        return inputs[0] or _ANY
    if op in RANGES and all(inputs):
        return RANGES[op](*inputs)
    return None
