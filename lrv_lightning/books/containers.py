"""The containers that Python's callers have, as a book for the one reader."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import numpy.ma  # now, since a child that was forked during its lazy import would hang
import pyarrow as pa
import torch
from torch import Tensor

from lrv_lightning.books import cells, tables
from lrv_lightning.books.book import Book
from lrv_lightning.books.codes import value_by_name
from lrv_lightning.books.contracts import Chunk, Reader
from lrv_lightning.books.schema import BookOptions, Supply, Survey
from lrv_lightning.books.tables import Table, as_table, with_families_split
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.domain.discrete import Names
from lrv_lightning.products import Product
from lrv_lightning.products.base import completed


@dataclass(frozen=True)
class Contracts:
    """These are a caller's contracts as one matrix, with what was noticed in reading them."""

    params: Tensor  # (batch, parameters), in float64
    shape: tuple[int, ...]  # in which the caller has the batch
    like: Tensor | None  # results have its device and dtype; with none they are NumPy's
    faults: dict[int, str] = field(default_factory=dict)  # why a column denies a row its price
    unused: tuple[str, ...] = ()  # headers that are neither parameters nor ignored
    aliases: tuple[str, ...] = ()  # those taken, in words
    fixings: dict[str, np.ndarray] = field(default_factory=dict)  # by spot, if they were given
    trades: Any = None  # the rows in their market, if there is one

    def place(self, row: int) -> str:
        index = tuple(map(int, np.unravel_index(row, self.shape)))
        return str(index if index[1:] else row)


class Container:
    """A container holds a caller's contracts: in an array, a table or a mapping."""

    def __init__(self, product: Product, params: Any) -> None:
        self._product, self._matrix = product, None
        if table := as_table(params):
            self._table = with_families_split(table, product.domain)
            return
        self._matrix = matrix = _as_matrix(product, params)
        rows = matrix if matrix.ndim > 1 else matrix[None]
        self._table = Table(
            list(product.domain.names), [rows[..., i] for i in range(rows.shape[-1])]
        )

    def as_given(self) -> Contracts | None:
        """Returns the contracts unread, if they are bare numbers under the parameters' own names.

        If all lie in the box, the reader would have nothing to say. They stay on their device.
        """
        names, (headers, columns) = (
            self._product.domain.names,
            (self._table.headers, self._table.columns),
        )
        if sorted(map(str, headers)) != sorted(names) or not all(map(_is_bare, columns)):
            return None
        if self._matrix is not None:
            shape = tuple(self._matrix.shape[:-1]) or (1,)
            params = _as_tensor(self._matrix).reshape(-1, len(names))
        else:
            by_name = dict(zip(headers, columns, strict=True))
            shape = _shape_of(by_name)
            params = self._stacked([by_name[name] for name in names], shape)
        return Contracts(completed(self._product, params), shape, self._like(columns))

    def read(
        self, ignore: Iterable[object], extrapolate: bool = False, market: Supply | None = None
    ) -> Contracts:
        """Reads the contracts as a file's are read. An array's numbers are meant as they stand."""
        product, table = self._product, self._table
        headers = [str(header) for header in table.headers]
        doubts_units = table.is_frame or not (extrapolate or self._matrix is not None)
        options = BookOptions(
            [ignore] if isinstance(ignore, str) else [str(x) for x in ignore],
            market=market,
            is_command_line=False,
            doubts_units=doubts_units,
            may_have_totals=table.is_frame,
        )
        # An axis of a grid is surveyed as it was given, where each of its cells counts once.
        columns = [_Column.of(product, x, table.is_frame) for x in table.columns]
        for i, kind in product.domain.discrete.items() if self._matrix is not None else ():
            if isinstance(kind, Names):  # an array has their numbers
                labels = np.vectorize(kind.label, [object])(
                    _as_tensor(table.columns[i]).numpy(force=True)
                )
                columns[i] = _Column.of(product, labels)
        book = _as_book(headers, columns)
        survey = Survey(product, lambda: iter([book]), options)
        assignment = survey.assignment
        shape: tuple[int, ...] = (len(book),)
        used = [*assignment.positions.values(), *assignment.fixings.values(), *survey.assets]
        given = {i: table.columns[i] for i in (*used, *survey.unused)}
        if not table.is_frame:
            aligned = tables.aligned({assignment.labels[i]: x for i, x in given.items()})
            given = dict(zip(given, aligned.values(), strict=True))
            if any(map(tables.is_xarray, table.columns)):
                columns = [_Column.of(product, given.get(i)) for i in range(len(headers))]
            shape = _shape_of({assignment.labels[i]: columns[i] for i in used})
            blank = _Column.of(product, None)
            spread = [(x if i in given else blank).spread(shape) for i, x in enumerate(columns)]
            book = _as_book(headers, spread)
        (chunk,) = Reader(product, lambda: iter([book]), survey)
        return Contracts(
            self._with_tensors(chunk, survey, given, shape),
            shape,
            self._like(given[i] for i in used),
            chunk.faults,
            tuple(assignment.labels[i] for i in assignment.spare),
            tuple(assignment.aliases),
            chunk.fixings,
            chunk.trades,
        )

    def _with_tensors(
        self, chunk: Chunk, survey: Survey, given: Mapping[int, Any], shape: tuple[int, ...]
    ) -> Tensor:
        """Returns the contracts that were read, as functions of any tensors among their columns."""
        positions, fixings = survey.assignment.positions, survey.assignment.fixings
        read, names = torch.from_numpy(chunk.params), self._product.domain.names
        if not any(isinstance(x, Tensor) for x in given.values()):
            return read

        def column(position: int | None, otherwise: Any) -> Tensor:
            values = given.get(position)  # type: ignore[arg-type]
            return _as_tensor(values if isinstance(values, Tensor) else otherwise.reshape(shape))

        columns = []
        for name, values in zip(names, chunk.params.T, strict=True):
            if name not in fixings:
                columns.append(column(positions.get(name), values))
                continue
            spot = column(positions.get(name), values * chunk.fixings[name] / 100)
            columns.append(100 * spot / column(fixings[name], chunk.fixings[name]).to(spot.device))
        return completed(self._product, self._stacked(columns, shape))

    def _stacked(self, columns: list[Any], shape: tuple[int, ...]) -> Tensor:
        devices = (x.device for x in columns if isinstance(x, Tensor) and not x.is_cpu)
        device = next(devices, torch.device("cpu"))
        wide = [_as_tensor(x).to(device).expand(shape) for x in columns]
        return torch.stack(wide, -1).reshape(-1, len(columns))

    def _like(self, columns: Iterable[Any]) -> Tensor | None:
        """A tensor gives results of its own type, and a mapping of tensors gives float64."""
        if isinstance(self._matrix, Tensor) and self._matrix.is_floating_point():
            return self._matrix
        tensors = sorted((x for x in columns if isinstance(x, Tensor)), key=lambda x: x.is_cpu)
        return tensors[0].new_empty(0, dtype=torch.float64) if tensors else None


@dataclass(frozen=True)
class _Column:
    """A column has the cells of an array of some `shape`, in a row. `mixed` is as in a book."""

    cells: Any
    shape: tuple[int, ...]
    mixed: list[Any] | None = None

    @classmethod
    def of(cls, product: Product, values: Any, is_of_frame: bool = False) -> "_Column":
        """Every kind of null stays a null."""
        if isinstance(values, Tensor) and not values.is_complex():
            values = (
                values.detach()
                .to("cpu", torch.bool if values.dtype == torch.bool else torch.float64)
                .numpy()
            )
        if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):
            values = pa.array(values)  # pandas cannot convert all that it holds for Arrow
        if tables.is_pandas(values):
            values = _from_pandas(values)
        elif tables.is_xarray(values):
            values = values.to_numpy()
        elif hasattr(type(values), "__arrow_c_stream__") or isinstance(values, pa.Array):
            column = cells.plain(
                pa.chunked_array([values] if isinstance(values, pa.Array) else values)
            )
            return cls(column, (len(column),))
        array = _as_array(values)
        if array.dtype.kind in "biufMm" and not (is_of_frame and array.ndim > 1):
            flat = np.ma.getdata(array).ravel()
            flat = flat.astype(float if flat.dtype.kind == "f" else flat.dtype.newbyteorder("="))
            flat = flat.astype(f"{flat.dtype.kind}8[us]") if flat.dtype.kind in "Mm" else flat
            column = pa.array(flat, mask=np.ma.getmaskarray(array).ravel(), from_pandas=True)
            return cls(pa.chunked_array([column]), array.shape)
        typed = array.tolist() if is_of_frame else array.ravel().tolist()
        if not set(map(type, typed)) <= {str, int, type(None)}:
            typed = [_cell(product, x) for x in typed]
        column, is_mixed = cells.from_cells(typed)
        return cls(column, array.shape[: 1 if is_of_frame else None], typed if is_mixed else None)

    def spread(self, shape: tuple[int, ...]) -> "_Column":
        """Returns a cell for each contract. If it has none for each, all its cells are one."""
        try:
            index = np.broadcast_to(np.arange(len(self.cells)).reshape(self.shape), shape).ravel()
        except ValueError:
            whole = "; ".join(filter(None, cells.distinct(self.cells)[0]))
            return _Column(pa.chunked_array([pa.repeat(whole, math.prod(shape))]), shape)
        return _Column(self.cells.take(index), shape, self.mixed and [self.mixed[i] for i in index])


def table_as_book(product: Product, params: Any, what: str) -> Book:
    """Returns a table, or a mapping of lists and single values, as a file of its rows would be."""
    if not (table := as_table(params)):
        raise LrvError(f"give the {what} as a file, a table or a mapping of columns.")
    columns = [_Column.of(product, x, table.is_frame) for x in table.columns]
    headers = [str(header) for header in table.headers]
    shape = _shape_of(dict(zip(headers, columns, strict=True)))
    return _as_book(headers, [x.spread(shape) for x in columns])


def _as_book(headers: list[str], columns: list[_Column]) -> Book:
    """Shorter columns are filled up with nulls."""
    rows = max((len(x.cells) for x in columns), default=0)
    padded = [
        pa.chunked_array([*x.cells.chunks, pa.nulls(rows - len(x.cells), x.cells.type)])
        for x in columns
    ]
    mixed = {i: x.mixed for i, x in enumerate(columns) if x.mixed}
    return Book(headers, padded, np.arange(rows), mixed=mixed)


def _as_matrix(product: Product, params: Any) -> Any:
    """Returns an array or a tensor whose last axis has the parameters in order."""
    names = product.domain.names
    matrix = params if isinstance(params, Tensor) else _as_array(params)
    if product.optional and matrix.shape[-1:] == (len(names) - len(product.optional),):
        blanks = np.full((*matrix.shape[:-1], len(product.optional)), np.nan)
        if isinstance(matrix, Tensor):
            return torch.cat([matrix, torch.from_numpy(blanks).to(matrix.device)], -1)
        return (
            np.ma.concatenate([matrix, blanks], -1)
            if np.ma.isMA(matrix)
            else np.append(matrix, blanks, -1)
        )
    if matrix.ndim == 0 or matrix.shape[-1] != len(names):
        raise LrvError(
            f"params has shape {tuple(matrix.shape)}, not (n, {len(names)}): "
            f"give one column for each of {listing(names)}."
        )
    return matrix


def _as_array(values: Any) -> np.ndarray:
    """Returns an array of the very cells. NumPy would turn members of an enum into numbers."""
    if np.ma.isMA(values):
        return values
    is_listed = isinstance(values, list | tuple | Enum)
    try:
        array = np.asarray(values, object if is_listed else None)
    except (ValueError, TypeError, RuntimeError):  # it is ragged, or no array at all
        return np.array(str(values), object)
    are_numbers = is_listed and set(map(type, array.flat)) <= {float, int, np.float64}
    return array.astype(float) if are_numbers else array


def _from_pandas(values: Any) -> np.ndarray:
    if values.ndim == 1 and isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy()
    return np.ma.array(values.astype(object), mask=values.isna())


def _cell(product: Product, cell: Any) -> Any:
    """Returns a cell as None, text, a plain number, a flag or a date."""
    if isinstance(cell, Enum):  # by its name, unless only its value names a choice
        choices = product.domain.discrete.values()
        texts = [x for x in (cell.name, cell.value) if isinstance(x, str)]
        known = (x for x in texts if any(not math.isnan(value_by_name(y, x)) for y in choices))
        return next(known, cell.name)
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, Real) or type(cell).__name__ == "Decimal" or _is_one_number(cell):
        return None if math.isnan(cell) else float(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if type(cell) in (datetime.date, datetime.datetime) else str(cell)


def _is_one_number(cell: Any) -> bool:
    return isinstance(cell, np.ndarray | Tensor) and cell.ndim == 0 and _is_bare(cell)


def _is_bare(values: Any) -> bool:
    if isinstance(values, Tensor):
        return not values.is_complex() and values.dtype != torch.bool
    is_array = type(values) is np.ndarray or isinstance(values, np.generic)
    return type(values) in (int, float) or (is_array and values.dtype.kind in "fiu")


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.double()
    return torch.from_numpy(np.require(values, np.float64, ("C", "W")))


def _shape_of(columns: Mapping[str, Any]) -> tuple[int, ...]:
    """Returns the shape that the columns broadcast to."""
    shapes = {name: tuple(getattr(x, "shape", ())) for name, x in columns.items()}
    try:
        return np.broadcast_shapes((1,), *shapes.values())
    except ValueError:
        found = listing(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise LrvError(
            f"columns must have one length, or shapes that broadcast: {found}."
        ) from None
