"""Which rows of the noise are known on each exercise date, read from the payoff's graph."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.graph.nodes import Trace, coordinates_read
from lrv_lightning.products import Product


@dataclass(frozen=True)
class Information:
    """A row is a position along the axis of the noise that is time."""

    coordinates: Tensor  # (rows, columns): where each stands in a flat sample
    known_rows: list[int]  # on each date
    state_fixes_values: bool  # no value reads noise that the state up to its date does not


def information_of(product: Product, graph: Trace, dates: int) -> Information:
    """Refuses a choice that looks ahead. The graph gives `values`, `allowed`, then the state."""
    reads = coordinates_read(graph.outputs)
    masks = [reads[y] for y in graph.outputs]
    size = len(graph.outputs) // dates - 2
    values, allowed = masks[:dates], masks[dates : 2 * dates]
    state = [_union(masks[2 * dates + i * size :][:size]) for i in range(dates)]

    declared = product.rows_up_to_dates(dates)
    coordinates = _with_time_first(product.noise_shape, [] if declared else [*values, *state])
    of_values, of_state, of_allowed = (_rows(x, coordinates) for x in (values, state, allowed))
    limits = declared or _limits(of_values, len(coordinates))
    for name, rows in (("state", of_state), ("allowed", of_allowed)):
        for date in range(dates - 1):
            if rows[date] > limits[date]:
                raise LrvError(
                    f"{product.title} looks ahead: its `{name}` on date {date + 1} of {dates} "
                    f"reads row {rows[date]} of the noise, and that date comes after row "
                    f"{limits[date]}. The price would be wrong: build it from the path up to "
                    "its own date."
                )

    known = list(accumulate(map(max, of_state, of_allowed, map(min, of_values, limits)), max))
    if of_values[0] > limits[0]:  # the values are later cash flows, and say nothing of the dates
        known = list(accumulate(map(max, of_state, of_allowed), max))
    seen = accumulate(state, int.__or__)
    is_fixed = all(not value & ~mask for value, mask in zip(values[:-1], seen, strict=False))
    return Information(coordinates, declared or known, is_fixed)


def _limits(of_values: Sequence[int], rows: int) -> list[int]:
    """Returns the most rows that can lie before each date, of a payoff that does not tell.

    A value that reads new noise dates itself. Dates may also divide the rows equally. Failing
    both, some noise must at least be left for the last date.
    """
    dates, last, limits = len(of_values), max(of_values), []
    are_later_flows = dates > 2 and of_values[0] == last
    for date, read in enumerate(of_values):
        is_dated = read > max(of_values[:date], default=0) and not are_later_flows
        equal_share = (date + 1) * rows // dates if rows % dates == 0 else 0
        if is_dated:
            limits.append(max(read, min(equal_share, last - 1)))
        else:
            limits.append(equal_share or max(last, 1) - 1)
    return limits


def _with_time_first(shape: tuple[int, ...], masks: Sequence[int]) -> Tensor:
    """Takes for time the axis along which the dates differ most in what they read."""
    places = torch.arange(math.prod(shape), device="cpu").reshape(shape or (1,))
    tables = [places.movedim(axis, 0).reshape(size, -1) for axis, size in enumerate(places.shape)]
    return max(tables, key=lambda table: len(set(_rows(masks, table))))


def _rows(masks: Sequence[int], coordinates: Tensor) -> list[int]:
    """Returns for each mask how many rows it takes to hold all that it reads."""
    rows = [_union([1 << i for i in row]) for row in coordinates.tolist()]
    return [max((i + 1 for i, row in enumerate(rows) if row & mask), default=0) for mask in masks]


def _union(masks: Sequence[int]) -> int:
    total = 0
    for mask in masks:
        total |= mask
    return total
