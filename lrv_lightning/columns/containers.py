"""From the containers that callers have to a matrix of contracts."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.columns.headers import Layout, Wishes
from lrv_lightning.columns.unused import objection_to, read_choice, reason
from lrv_lightning.domain.discrete import Discrete
from lrv_lightning.errors import LrvError, listing
from lrv_lightning.products import Product
from lrv_lightning.products.base import completed

_BLANKS = ("", "None", "nan", "<NA>")


@dataclass(frozen=True)
class Contracts:
    params: np.ndarray | Tensor  # (batch, parameters): float64, or a tensor if any part was one
    shape: tuple[int, ...]  # in which the caller has the batch
    faults: dict[int, str] = field(default_factory=dict)  # rows that an unused column changes
    unused: tuple[str, ...] = ()  # headers that are neither parameters nor ignored
    aliases: tuple[str, ...] = ()  # those taken, in words

    def place(self, row: int) -> str:
        index = tuple(map(int, np.unravel_index(row, self.shape)))
        return str(index if index[1:] else row)


def as_contracts(product: Product, params: Any, ignore: Iterable[object]) -> Contracts:
    names = product.domain.names
    if isinstance(params, np.ndarray) and params.dtype.names:
        params = {name: params[name] for name in params.dtype.names}
    if isinstance(params, Mapping) or hasattr(params, "columns") or hasattr(params, "keys"):
        contracts = _from_table(product, params, ignore)
    else:
        matrix = _numbers(params, "params")
        if matrix.ndim == 0 or matrix.shape[-1] != len(names):
            raise LrvError(
                f"params has shape {tuple(matrix.shape)}, not (n, {len(names)}): "
                f"give one column for each of {listing(names)}."
            )
        contracts = Contracts(matrix.reshape(-1, len(names)), tuple(matrix.shape[:-1]) or (1,))
    if type(product).fill_unused is Product.fill_unused:
        return contracts
    filled = completed(product, torch.as_tensor(contracts.params))
    return replace(
        contracts, params=filled if isinstance(contracts.params, Tensor) else filled.numpy()
    )


def _from_table(product: Product, table: Any, ignore: Iterable[object]) -> Contracts:
    domain, headers = (
        product.domain,
        list(table.keys() if hasattr(table, "keys") else table.columns),
    )

    def read(position: int, name: str) -> np.ndarray | Tensor:
        choice = domain.discrete.get(domain.names.index(name))
        return _numbers(table[headers[position]], name, choice)

    def cells(position: int, name: str) -> np.ndarray:
        try:
            values = torch.as_tensor(read(position, name)).detach().double().cpu().numpy().ravel()
        except LrvError:
            return np.full(1, np.nan)
        return values

    layout = Layout(product, headers, cells, Wishes(ignore))
    columns = {
        name: read(layout.positions[name], name)
        if name in layout.positions
        else np.asarray(layout.constants[name])
        for name in domain.names
    }
    params, shape = _broadcast(columns)
    unused, faults = [headers[i] for i in layout.spare], dict[int, str]()
    for header in unused:
        faults = _changed_rows(product, header, table[header], layout.constants, shape) | faults
    return Contracts(params, shape, faults, tuple(map(str, unused)), tuple(layout.aliases))


def _changed_rows(
    product: Product,
    header: object,
    column: Any,
    constants: Mapping[str, float],
    shape: tuple[int, ...],
) -> dict[int, str]:
    if not (objection := objection_to(product, header, constants)):
        return {}
    cells = np.asarray(column.tolist() if isinstance(column, Tensor) else column, object)
    judge, reasons = lru_cache(typed=True)(objection), np.full(cells.shape, "", object)
    for index, cell in np.ndenumerate(cells):
        if lacking := judge(cell if isinstance(cell, Hashable) else str(cell)):
            reasons[index] = reason(header, cell, lacking, f"ignore=[{header!r}]")
    if not (first := next(filter(None, reasons.flat), None)):
        return {}
    try:
        spread = np.broadcast_to(reasons, shape)
    except ValueError:  # it has no cell for each contract, so any speaks for all
        spread = np.full(shape, first, object)
    return {row: why for row, why in enumerate(spread.flat) if why}


def _broadcast(columns: Mapping[str, Any]) -> tuple[np.ndarray | Tensor, tuple[int, ...]]:
    try:
        shape = np.broadcast_shapes((1,), *(x.shape for x in columns.values()))
    except ValueError:
        found = listing(f"{name} {tuple(x.shape)}" for name, x in columns.items() if x.shape)
        raise LrvError(
            f"columns must have one length, or shapes that broadcast: {found}."
        ) from None
    if not (tensors := [x for x in columns.values() if isinstance(x, Tensor)]):
        matrix = np.empty((*shape, len(columns)))
        for i, column in enumerate(columns.values()):
            matrix[..., i] = column
        return matrix.reshape(-1, len(columns)), shape
    wide = (torch.as_tensor(x, device=tensors[0].device).double() for x in columns.values())
    return torch.stack([x.expand(shape) for x in wide], -1).reshape(-1, len(columns)), shape


def _numbers(values: Any, name: str, choice: Discrete | None = None) -> np.ndarray | Tensor:
    if isinstance(values, Tensor) and not values.is_complex():
        return values
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
        if array.dtype.kind in "OUS":
            read = np.frompyfunc(cache(partial(_cell, choice)), 1, 1)
            array = np.asarray(read(array), object)
        elif array.dtype.kind not in "fiu" + "b" * _is_a_switch(choice):
            raise TypeError(f"it holds {array.dtype}")  # dates would convert without complaint
        return np.require(array, np.float64, ("C", "W"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise LrvError(f"{name} must be plain numbers: {error}.") from None


def _cell(choice: Discrete | None, cell: Any) -> float:
    """A name that is none of the choice's makes its row invalid, as a wrong number would."""
    if str(cell).strip() in _BLANKS:
        return math.nan
    try:
        return float(cell)
    except ValueError:
        if choice is None:
            raise
        return read_choice(choice, cell)


def _is_a_switch(choice: Discrete | None) -> bool:
    return choice is not None and tuple(choice) == (0, 1)
