"""The engine of a folder of notes, which hands each row to the points of its group."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.pricing.engine import Engine, PointsEngine, Result
from lrv_lightning.pricing.saved import Saved
from lrv_lightning.products import NoteBook
from lrv_lightning.products.base import completed


class GroupsEngine(Engine):
    """It reads and screens rows as the whole `book`. Each group has parameters of its own."""

    product: NoteBook

    def __init__(self, saved: Saved, book: NoteBook, groups: Sequence[PointsEngine]) -> None:
        self.saved, self.product, self.groups = saved, book, groups
        self.backend = groups[0].backend
        places: dict[str, tuple[int, int]] = {}
        for i, group in enumerate(groups):
            names = group.saved.header.choices["note"]
            places |= {str(name): (i, number) for number, name in enumerate(names)}
        self._places = torch.tensor([places[name] for name in book.sheets], device="cpu")

    def each(self, work: Callable[..., Result], params: Tensor, *by_row: Any) -> Result:
        book = self.product.domain.view(params)
        of_row, numbers = self._places[book.note.long().cpu()].T
        results, rows_of_each = [], []
        for i, group in enumerate(self.groups):
            rows, domain = np.flatnonzero(of_row == i), group.product.domain
            shared = [x for x in domain.names if x not in domain.derived]
            own = params.new_zeros(len(rows), len(domain.names))
            columns = [self.product.domain.names.index(x) for x in shared]
            own[:, [domain.names.index(x) for x in shared]] = params[rows][:, columns]
            own[:, domain.names.index("note")] = numbers[rows].to(own)
            parts = (None if x is None else x[rows] for x in by_row)
            results.append(work(group, completed(group.product, own), *parts))
            rows_of_each.append(rows)
        return _merged(results, rows_of_each)


def _merged(parts: list[Any], rows: list[np.ndarray]) -> Any:
    """Puts tensors, or mappings or dataclasses of them, back in the order of the rows.

    What a group lacks, such as the Greek of a payment that it never awaits, is 0 there.
    """
    if is_dataclass(first := parts[0]):
        return type(first)(
            *(_merged([getattr(x, y.name) for x in parts], rows) for y in fields(first))
        )  # type: ignore[misc]
    if not isinstance(first, dict):
        return torch.cat(parts)[np.concatenate(rows).argsort()]
    like = {name: x for part in parts for name, x in part.items()}
    return {
        name: _merged(
            [
                part.get(name, x.new_zeros(len(own), *x.shape[1:]))
                for part, own in zip(parts, rows, strict=True)
            ],
            rows,
        )
        for name, x in like.items()
    }
