"""A long program as a row of short stages, some of which a contract may skip.

A compiler's time grows much faster than the length of a block, so each stage is one of its own.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from lrv_lightning.graph.nodes import Node

_LONGEST = 500  # nodes


class Stage(NamedTuple):
    nodes: Sequence[Node]
    guard: Node | None = None  # a flag of the contract, without which the stage is skipped


def staged(nodes: Sequence[Node], guards: Mapping[Node, Node]) -> list[Stage]:
    """Cuts nodes that are in a valid order into stages, and gathers those that share a guard."""
    runs: list[tuple[list[Node], Node | None]] = []
    waiting: dict[Node, dict[Node, None]] = {}  # by guard, nodes that no other has needed yet

    def place(some: list[Node], guard: Node | None) -> None:
        if runs and runs[-1][1] is guard:
            runs[-1][0].extend(some)
        else:
            runs.append((some, guard))

    for node in nodes:
        guard = guards.get(node)
        for source in node.inputs:
            other = guards.get(source)
            if other is not None and other is not guard and source in waiting.get(other, ()):
                place(list(waiting.pop(other)), other)
        if guard is None:
            place([node], None)
        else:
            waiting.setdefault(guard, {})[node] = None
    return [
        Stage(run[start : start + _LONGEST], guard)
        for run, guard in runs
        for start in range(0, len(run), _LONGEST)
    ]
