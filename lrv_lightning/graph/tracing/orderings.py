"""Sorting and searching, on lists of nodes. A position is a whole number, held as a float."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate

from lrv_lightning.graph.nodes import Node


def in_order(values: Sequence[Node], descending: bool) -> list[Node]:
    """Sorts by minima and maxima alone, so that the result is known to be continuous."""
    values = list(values)
    first, second = ("max", "min") if descending else ("min", "max")
    for i, j in _comparators(len(values)):
        values[i], values[j] = values[i].apply(first, values[j]), values[i].apply(second, values[j])
    return values


def _comparators(count: int) -> Iterator[tuple[int, int]]:
    """Lists the comparisons of Batcher's odd-even merge sort (1968)."""
    sizes = [2**n for n in range((count - 1).bit_length())]  # of the sorted runs that are merged
    for level, size in enumerate(sizes):
        for gap in reversed(sizes[: level + 1]):
            for start in range(gap % size, count - gap, 2 * gap):
                for i in range(start, min(start + gap, count - gap)):
                    if i // (2 * size) == (i + gap) // (2 * size):
                        yield i, i + gap


def position_of_rank(values: Sequence[Node], rank: int, descending: bool) -> Node:
    """Returns where the value stood that a stable sort puts at `rank`."""
    if rank == 0:
        return leaders(values, descending)[-1]
    position = values[0].graph.zero
    for i, x in enumerate(values[1:], 1):
        ahead = []  # for each other value, whether it comes before `x`. The earlier wins a tie.
        for j, other in enumerate(values):
            lower, upper = (x, other) if descending else (other, x)
            if j < i:
                ahead.append(lower <= upper)
            elif j > i:
                ahead.append(lower < upper)
        position = reduce(Node.__add__, ahead).apply("equal", rank).where(i, position)
    return position


def leaders(values: Sequence[Node], descending: bool, last_wins: bool = False) -> list[Node]:
    """Returns the position of the running maximum, or minimum."""
    bests = accumulate(values, lambda a, b: a.apply("max" if descending else "min", b))
    positions = [values[0].graph.zero]
    for i, (best, x) in enumerate(zip(bests, values[1:], strict=False), 1):
        a, b = (best, x) if descending else (x, best)
        positions.append((a <= b if last_wins else a < b).where(i, positions[-1]))
    return positions


def insertion_point(boundaries: Sequence[Node], x: Node, right: bool) -> Node:
    """Returns how many of the boundaries lie below `x`, or with `right` not above it."""
    return reduce(Node.__add__, (y <= x if right else y < x for y in boundaries), x.graph.zero)
