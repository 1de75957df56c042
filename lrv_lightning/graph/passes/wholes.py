"""Which nodes take only whole values, and between which ends."""

import math
from collections.abc import Callable

from lrv_lightning.graph.nodes import COMPARISONS, Node

Range = tuple[float, float]
FLAG, _ANY = (0.0, 1.0), (-math.inf, math.inf)


class Bounds:
    """It is the least and the greatest value of a node, if it is known to be whole."""

    def __init__(self) -> None:
        self._known: dict[Node, Range | None] = {}

    def __call__(self, node: Node) -> Range | None:
        for x in node.graph.nodes[len(self._known) : node.index + 1]:
            ends = whole_range(x.op, [self._known[y] for y in x.inputs])
            is_whole = x.op == "constant" and x.value.is_integer()
            self._known[x] = (x.value, x.value) if is_whole else ends
        return self._known[node]


def _product(a: Range, b: Range) -> Range:
    ends = [x * y if x and y else 0.0 for x in a for y in b]
    return min(ends), max(ends)


# The range of a whole result, from those of whole inputs.
RANGES: dict[str, Callable[..., Range]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _product,
    "neg": lambda a: (-a[1], -a[0]),
    "abs": lambda a: (0.0, max(-a[0], a[1])),
    "min": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "max": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    "where": lambda _, a, b: (min(a[0], b[0]), max(a[1], b[1])),
    "cast": lambda a: a,
    "detach": lambda a: a,
    "fmod": lambda a, b: _ANY,
}


def whole_range(op: str, inputs: list[Range | None]) -> Range | None:
    if op in COMPARISONS:
        return FLAG
    if op in ("floor", "round", "trunc"):
        return inputs[0] or _ANY
    return RANGES[op](*inputs) if op in RANGES and all(inputs) else None
