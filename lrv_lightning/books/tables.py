"""Any container of named columns as one plain table, labels and curves included.

Prices come back as a plain array, so inputs whose labels differ in order are refused: no one order
of the result would suit them all. Neither pandas nor xarray is imported here.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from torch import Tensor

from lrv_lightning.books.headers import canonical, labels_of
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.domain import Domain


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Checks for classes of a library that has been imported if the value is one of its."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, x) for x in classes))


def is_xarray(value: object) -> bool:
    return is_instance(value, "xarray", "DataArray")


def is_pandas(value: object) -> bool:
    return is_instance(value, "pandas", "Series", "DataFrame")


def aligned(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the columns in a form that NumPy broadcasts as their labels say."""
    if any(map(is_xarray, columns.values())):
        return _by_dimension(columns)
    labelled = {name: x for name, x in columns.items() if is_pandas(x)}
    require_same_labels({name: x.axes for name, x in labelled.items()})
    return dict(columns)


def require_same_labels(axes: Mapping[str, list[Any]]) -> None:
    """Refuses pandas objects unless all have the same indexes, in the same order."""
    names = list(axes)
    for name in names[1:]:
        own, first = axes[name], axes[names[0]]
        if len(own) != len(first) or not all(a.equals(b) for a, b in zip(own, first, strict=True)):
            raise LrvError(
                f"{names[0]} and {name} have other labels, or the same in another order, and are "
                "never paired by position: align them first, as pandas.DataFrame(params) does "
                "for Series."
            )


def _by_dimension(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The result has the dimensions of the array that has most, and then any others."""
    xarray = sys.modules["xarray"]
    arrays = {name: x for name, x in columns.items() if is_xarray(x)}
    widest_first = sorted(arrays.values(), key=lambda x: -x.ndim)
    dimensions = list(dict.fromkeys(dimension for x in widest_first for dimension in x.dims))
    for name, x in columns.items():
        is_ambiguous = is_pandas(x) or (len(dimensions) > 1 and np.size(x) > 1)
        if name not in arrays and dimensions and is_ambiguous:
            raise LrvError(
                f"{name} does not say along which of the dimensions {dimensions} it runs: make it "
                "an xarray.DataArray too."
            )
    try:
        xarray.align(*arrays.values(), join="exact", copy=False)
    except ValueError:
        raise LrvError(
            f"the coordinates of {', '.join(arrays)} differ, and are never paired by position: "
            "align them first, as xarray.Dataset(params) does."
        ) from None

    def plain(array: Any) -> np.ndarray:
        lacking = [x for x in dimensions if x not in array.dims]
        return np.asarray(array.expand_dims(lacking).transpose(*dimensions))

    return {name: plain(x) if name in arrays else x for name, x in columns.items()}


@dataclass(frozen=True)
class Table:
    headers: list[Any]
    columns: Sequence[Any]
    is_frame: bool = False  # its columns have a cell for each row, and are no axes of a grid


def as_table(params: Any) -> Table | None:
    """Returns the named columns of `params`, or None for a plain array."""
    if isinstance(params, np.ndarray) and params.dtype.names:
        return Table(list(params.dtype.names), [params[x] for x in params.dtype.names], True)
    if isinstance(params, np.ndarray | Tensor | list | tuple):
        return None
    if is_instance(params, "xarray", "Dataset"):
        return Table(list(params.variables), [params[x] for x in params.variables])
    if is_xarray(params):
        return _from_last_dimension(params)
    if not isinstance(params, Mapping) and (frame := _from_frame(params)):
        return frame
    if hasattr(params, "keys") or hasattr(params, "columns"):
        headers = list(params.keys() if hasattr(params, "keys") else params.columns)
        return Table(headers, [params[header] for header in headers])
    return None


def with_families_split(table: Table, domain: Domain) -> Table:
    """Gives `zero1`, `zero2`, ... their columns from the last axis of `zero`. Single names win."""
    families = domain.places.keys() - set(domain.names)
    wholes = {i: canonical(x) for i, x in enumerate(table.headers) if canonical(x) in families}
    if not wholes:
        return table
    given = {canonical(x): column for x, column in zip(table.headers, table.columns, strict=True)}
    singles = [x for name, x in given.items() if name not in families]
    headers, columns = [], []
    member_labels: dict[int, dict[str, Any]] = {}  # by the size of the family
    for position, (header, column) in enumerate(zip(table.headers, table.columns, strict=True)):
        members = []
        if position in wholes:
            members = [domain.names[i] for i in domain.columns(wholes[position])]
        lacking = [name for name in members if canonical(name) not in given]
        parts = _split(str(header), column, members, table.is_frame, singles) if lacking else None
        if parts is None:
            headers.append(header)
            columns.append(column)
            continue
        headers += lacking
        columns += [parts[members.index(name)] for name in lacking]
        if is_pandas(column) and not _is_named_by(column.axes[-1], members):
            member_labels.setdefault(len(members), {})[header] = column.axes[-1:]
    for axes in member_labels.values():
        require_same_labels(axes)
    return Table(headers, columns, table.is_frame)


def _split(
    header: str, column: Any, members: list[str], is_frame: bool, singles: list[Any]
) -> list[Any] | None:
    """Returns a column for each member, or None for a frame's column of single numbers."""
    if is_xarray(column) and column.ndim > 1:
        raise LrvError(f"{header} has several dimensions: give {listing(members, 3)} one by one.")
    if is_pandas(column) and _is_named_by(column.axes[-1], members):
        column = column[members]
    array = _stacked(column)
    if is_frame and array.ndim < 2:
        return None
    if array.ndim == 0:
        return [column] * len(members)
    if array.shape[-1] != len(members):
        raise LrvError(
            f"{header} has shape {tuple(array.shape)}, but its last axis must hold "
            f"{listing(members)}: give {len(members)} numbers along it."
        )
    if array.ndim == 1 and any(_stacked(x).shape == array.shape for x in singles):
        raise LrvError(
            f"{header} could have a number for each contract, or one for each of "
            f"{listing(members, 3)}: give it the shape (1, {len(members)}) to mean the latter."
        )
    if is_pandas(column) and column.ndim == 2:
        return [column.iloc[:, i] for i in range(len(members))]
    return [array[..., i] for i in range(len(members))]


def _stacked(column: Any) -> Any:
    """Returns an array, in which the cells of a column of lists lie along a further axis."""
    if isinstance(column, Tensor):
        return column
    try:
        array = np.asanyarray(column.to_pylist() if _is_arrow_list(column) else column)
        cells = list(array) if array.dtype == object and array.ndim == 1 else []
        if (row := next((x for x in cells if np.ndim(x)), None)) is None:
            return array
        return np.stack([x if np.ndim(x) else np.full(np.shape(row), np.nan) for x in cells])
    except ValueError:
        raise LrvError(
            "the rows of a curve differ in length: give each all of its numbers."
        ) from None


def _is_arrow_list(column: Any) -> bool:
    """NumPy would read the nulls within such lists as whatever lies beneath them."""
    return isinstance(column, pa.Array | pa.ChunkedArray) and pa.types.is_nested(column.type)


def _is_named_by(labels: Any, members: list[str]) -> bool:
    return set(labels) == set(members)


def _from_last_dimension(array: Any) -> Table | None:
    """Reads an xarray whose last dimension is labelled with the parameters' names."""
    if not array.ndim or array.dims[-1] not in array.coords:
        return None
    names = array[array.dims[-1]].values.tolist()
    if not all(isinstance(name, str) for name in names):
        return None
    return Table(names, list(np.moveaxis(np.asarray(array), -1, 0)))


def _from_frame(params: Any) -> Table | None:
    """Reads a table of pandas, polars, Arrow or any other library that narwhals knows."""
    import narwhals
    from narwhals.exceptions import DuplicateError

    headers = None
    try:
        frame = narwhals.from_native(params, pass_through=True)
    except DuplicateError:  # narwhals takes no doubled header, which only these two libraries allow
        if is_pandas(params):
            headers = list(params.columns)
            frame = narwhals.from_native(params.set_axis(labels_of(headers), axis=1))
        else:
            headers = params.column_names
            frame = narwhals.from_native(params.rename_columns(labels_of(headers)))
    if frame is params and hasattr(params, "schema") and hasattr(params, "__arrow_c_stream__"):
        frame = narwhals.from_arrow(params, backend="pyarrow")
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return Table(headers or frame.columns, _FrameColumns(frame), True)


class _FrameColumns(Sequence[Any]):
    """Each column stays in its own library's form, which knows its nulls."""

    def __init__(self, frame: Any) -> None:
        self._frame, self._names = frame, frame.columns

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, position: Any) -> Any:
        return self._frame.get_column(self._names[position]).to_native()
