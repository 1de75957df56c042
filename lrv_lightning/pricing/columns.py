"""From the containers that callers have to a matrix of contracts."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.domain import Domain
from lrv_lightning.errors import LrvError, listing, nearest
from lrv_lightning.pricing.unused import objection_to, reason
from lrv_lightning.products import Product


def canonical(header: object) -> str:
    """`Vol of vol`, ` VOL_OF_VOL ` and `vol-of-vol` are one name."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", str(header)).casefold()


@dataclass(frozen=True)
class Contracts:
    params: np.ndarray | Tensor  # (batch, parameters): float64, or a tensor if any part was one
    faults: dict[int, str] = field(default_factory=dict)  # rows that an unused column changes
    unused: tuple[str, ...] = ()  # headers that are neither parameters nor ignored


def ignored_columns(headers: Iterable[object], ignore: Iterable[object]) -> set[int]:
    """Each name stands for the headers that are spelt just so, or else for those that are alike."""
    typed, positions = [str(header) for header in headers], set[int]()
    for name in map(str, [ignore] if isinstance(ignore, str) else ignore):
        spelling = str if name in typed else canonical
        positions |= {i for i, header in enumerate(typed) if spelling(header) == spelling(name)}
    return positions


def find_columns(domain: Domain, headers: Iterable[object], ignored: set[int]) -> dict[str, int]:
    """The position of each parameter among `headers`. Only a fixed one may be absent."""
    typed = ["" if i in ignored else str(header) for i, header in enumerate(headers)]
    keys, found = [canonical(header) for header in typed], {}
    for name in domain.names:
        # Parameters such as `t` and `T` differ in nothing but what `canonical` drops.
        has_twin = sum(canonical(other) == canonical(name) for other in domain.names) > 1
        pool, wanted = ([x.strip() for x in typed], name) if has_twin else (keys, canonical(name))
        if pool.count(wanted) > 1:
            raise LrvError(f"{pool.count(wanted)} columns are called {name!r}: keep one.")
        if wanted in pool:
            found[name] = pool.index(wanted)
    spare = [header for i, header in enumerate(typed) if i not in found.values()]
    missing = []
    for name, is_fixed in zip(domain.names, domain.is_fixed, strict=True):
        if name in found:
            continue
        # A misspelt column must not pass for one that was left out.
        match = nearest(name, spare, cutoff=0.8 if is_fixed else 0.45)
        if match or not is_fixed:
            missing.append(f"{name!r} (nearest: {match!r})" if match else repr(name))
    if missing:
        raise LrvError(f"missing column {listing(missing, 6)}. Needed: {listing(domain.names)}.")
    return found


def as_contracts(product: Product, params: Any, ignore: Iterable[object]) -> Contracts:
    domain = product.domain
    if isinstance(params, np.ndarray) and params.dtype.names:
        params = {name: params[name] for name in params.dtype.names}
    if isinstance(params, Mapping) or hasattr(params, "columns") or hasattr(params, "keys"):
        return _from_table(product, params, ignore)
    matrix = _numbers(params, "params")
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(domain.names):
        raise LrvError(
            f"params has shape {tuple(matrix.shape)}, not (n, {len(domain.names)}): "
            f"give one column for each of {listing(domain.names)}."
        )
    return Contracts(matrix if matrix.ndim == 2 else matrix[None])


def _from_table(product: Product, table: Any, ignore: Iterable[object]) -> Contracts:
    headers = list(table.keys() if hasattr(table, "keys") else table.columns)
    ignored = ignored_columns(headers, ignore)
    found = find_columns(product.domain, headers, ignored)
    params = _from_columns(product.domain, {name: table[headers[i]] for name, i in found.items()})
    unused = [x for i, x in enumerate(headers) if i not in ignored and i not in found.values()]
    faults: dict[int, str] = {}
    for header in unused:
        if objection := objection_to(product, header, list(found)):
            cells = table[header]
            cells = np.asarray(cells.tolist() if isinstance(cells, Tensor) else cells, object)
            objection, remedy = lru_cache(typed=True)(objection), f"ignore=[{header!r}]"
            # Unless there is one cell for each contract, any of them speaks for all.
            is_aligned = cells.shape[:1] == (len(params),)
            for index, cell in np.ndenumerate(cells):
                if lacking := objection(cell if isinstance(cell, Hashable) else str(cell)):
                    why = reason(header, cell, lacking, remedy)
                    for row in index[:1] if is_aligned else range(len(params)):
                        faults.setdefault(row, why)
    return Contracts(params, faults, tuple(map(str, unused)))


def _from_columns(domain: Domain, given: Mapping[str, Any]) -> np.ndarray | Tensor:
    columns = [
        _numbers(given.get(name, low), name)
        for name, low in zip(domain.names, domain.low, strict=True)
    ]
    shapes = {name: tuple(x.shape) for name, x in zip(domain.names, columns, strict=True)}
    lengths = {shape for shape in shapes.values() if shape not in ((), (1,))}
    if len(lengths) > 1 or any(len(shape) > 1 for shape in lengths):
        found = listing(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise LrvError(f"columns must be scalars or vectors of one length, not: {found}.")
    tensors = [column for column in columns if isinstance(column, Tensor)]
    if not tensors:
        return np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns)), 1)
    wide = [torch.as_tensor(x, device=tensors[0].device).double().reshape(-1) for x in columns]
    return torch.stack(torch.broadcast_tensors(*wide), 1)


def _numbers(values: Any, name: str) -> np.ndarray | Tensor:
    if isinstance(values, Tensor) and not values.is_complex():
        return values
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
        if array.dtype.kind not in "fiuO":  # dates and flags would convert without complaint
            raise TypeError(f"it holds {array.dtype}")
        return np.require(array, np.float64, ("C", "W"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise LrvError(f"{name} must be plain numbers: {error}.") from None
