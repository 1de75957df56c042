"""The stages of a program as blocks of C, which hand their values on through tables."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lrv_lightning.compiler.backends.c.spelling import (
    TYPES,
    Dialect,
    Outside,
    Statements,
    flag_bits,
)
from lrv_lightning.compiler.backends.program import Stage
from lrv_lightning.compiler.graph import Node


class Write(NamedTuple):
    """A write is a line such as `out[3] = {};`, which takes a node's value in so many bits."""

    line: str
    node: Node
    bits: int


class Block(NamedTuple):
    lines: list[str]
    condition: str | None  # without which it is skipped


class Table:
    """A table gives each value a place for each width in which it is read.

    `spelling` is that of a place, such as `c{bits}[{place}]`. With `shares_places`, values that
    are never needed at once may have the same.
    """

    def __init__(self, spelling: str, shares_places: bool = False) -> None:
        self._spelling, self._shares_places = spelling, shares_places
        self._places: dict[Node, dict[int, int]] = defaultdict(dict)
        self._free: dict[int, list[int]] = {bits: [] for bits in TYPES}
        self.sizes = dict.fromkeys(TYPES, 0)

    def read(self, node: Node, bits: int) -> str:
        places = self._places[node]
        if bits not in places:
            if not self._free[bits]:
                self._free[bits].append(self.sizes[bits])
                self.sizes[bits] += 1
            places[bits] = self._free[bits].pop()
        return self.spell(bits, places[bits])

    def spell(self, bits: int, place: int) -> str:
        return self._spelling.format(bits=bits, place=place)

    @property
    def wanted(self) -> list[Node]:
        """These values have been read, and no block has written them yet."""
        return list(self._places)

    def writes(self, nodes: Iterable[Node]) -> list[Write]:
        """Returns what stores those of the nodes that have been read."""
        return [
            Write(f"{self.spell(bits, place)} = {{}};", node, bits)
            for node in nodes
            for bits, place in self._places.get(node, {}).items()
        ]

    def release(self, nodes: Iterable[Node]) -> None:
        """Frees their places for earlier blocks."""
        for node in nodes:
            for bits, place in self._places.pop(node, {}).items():
                if self._shares_places:
                    self._free[bits].append(place)


def spell_stages(
    stages: Sequence[Stage],
    writes: Iterable[Write],
    outside: Outside,
    table: Table,
    dialect: Dialect,
) -> list[Block]:
    """Returns a block for each stage, and makes each write as soon as its value is known.

    A value that a later stage needs waits in the `table`. So stages are spelt from the last one
    back, and each stores what has been read of it by then. The table's other readers come first.
    """
    stages = list(stages) if stages and stages[-1].guard is None else [*stages, Stage(())]
    homes = {node: i for i, stage in enumerate(stages) for node in stage.nodes if node.inputs}
    last, due = len(stages) - 1, defaultdict[int, list[Write]](list)
    homeless = [node for node in table.wanted if node not in homes]
    for write in (*writes, *table.writes(homeless)):
        due[homes.get(write.node, last)].append(write)

    def read(node: Node, bits: int) -> str:
        return table.read(node, bits) if node in homes else outside(node, bits)

    blocks = []
    for i, (nodes, guard) in reversed(list(enumerate(stages))):
        computed = [node for node in nodes if node.inputs]
        lines = spell_block(computed, [*due[i], *table.writes(computed)], read, dialect)
        table.release(computed)
        condition = f"{outside(guard, flag_bits(guard))} != 0" if guard else None
        blocks.append(Block(lines, condition))
    return [block for block in reversed(blocks) if block.lines]


def spell_block(
    nodes: Sequence[Node], writes: Sequence[Write], outside: Outside, dialect: Dialect
) -> list[str]:
    """Returns the lines that compute the nodes and make the writes."""
    statements = Statements(nodes, [write.node for write in writes], outside, dialect)
    waiting = defaultdict[Node, list[Write]](list)
    for write in writes:
        waiting[write.node].append(write)

    def flush(node: Node) -> None:
        for line, _, bits in waiting.pop(node, ()):
            statements.lines.append(line.format(statements.value(node, bits)))

    for node in nodes:
        statements.extend([node])
        flush(node)
    for node in list(waiting):
        flush(node)
    return statements.lines
