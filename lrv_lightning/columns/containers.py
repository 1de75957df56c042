"""From the containers that Python's callers have to a matrix of contracts."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import lru_cache, partial
from typing import Any

import numpy as np
import numpy.ma  # now, since a child that was forked during its lazy import would hang
import torch
from torch import Tensor

from lrv_lightning.columns import labelled
from lrv_lightning.columns.assignment import Assignment
from lrv_lightning.columns.cells import words_of
from lrv_lightning.columns.codes import Code, has_names, value_by_name
from lrv_lightning.columns.fixings import faults_of
from lrv_lightning.columns.options import ColumnOptions
from lrv_lightning.columns.rules import Rule
from lrv_lightning.columns.tables import Table, as_table, with_families_split
from lrv_lightning.columns.units import UnitSurvey
from lrv_lightning.columns.unused import reasons, rule_for
from lrv_lightning.domain.discrete import Discrete
from lrv_lightning.errors import LrvError, listing
from lrv_lightning.products import Product
from lrv_lightning.products.base import completed

_BLANKS = ("", "None", "nan", "<NA>")


@dataclass(frozen=True)
class Contracts:
    """These are a caller's contracts as one matrix, with what was noticed in reading them."""

    params: np.ndarray | Tensor  # (batch, parameters): float64, or a tensor if any part was one
    shape: tuple[int, ...]  # in which the caller has the batch
    faults: dict[int, str] = field(default_factory=dict)  # why a column denies a row its price
    unused: tuple[str, ...] = ()  # headers that are neither parameters nor ignored
    aliases: tuple[str, ...] = ()  # those taken, in words
    fixings: dict[str, np.ndarray] = field(default_factory=dict)  # by spot, if they were given

    def place(self, row: int) -> str:
        index = tuple(map(int, np.unravel_index(row, self.shape)))
        return str(index if index[1:] else row)


def as_contracts(
    product: Product, params: Any, ignore: Iterable[object], extrapolate: bool = False
) -> Contracts:
    """Reads `params`. With `extrapolate`, a mapping may hold far numbers beside plausible ones."""
    if table := as_table(params):
        table = with_families_split(table, product.domain)
        contracts = _from_table(product, table, ColumnOptions(ignore), extrapolate)
    else:
        contracts = _from_matrix(product, params)
    if type(product).fill_unused is Product.fill_unused:
        return contracts
    filled = completed(product, torch.as_tensor(contracts.params))
    return replace(
        contracts, params=filled if isinstance(contracts.params, Tensor) else filled.numpy()
    )


def as_array(values: np.ndarray | Tensor) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    return values.detach().to("cpu", torch.float64).numpy()


def _from_matrix(product: Product, params: Any) -> Contracts:
    """Reads an array, a tensor or nested lists, whose last axis has the parameters in order."""
    domain, matrix = product.domain, _numbers(params, "params")
    if matrix.ndim == 0 or matrix.shape[-1] != len(domain.names):
        raise LrvError(
            f"params has shape {tuple(matrix.shape)}, not (n, {len(domain.names)}): "
            f"give one column for each of {listing(domain.names)}."
        )
    shape = tuple(matrix.shape[:-1]) or (1,)
    matrix = matrix.reshape(-1, len(domain.names))
    faults: dict[int, str] = {}
    for i, choice in domain.discrete.items():
        if not has_names(choice):
            continue
        if isinstance(params, list | tuple):  # its rows may hold members of an enum
            given = np.asarray(params, object)[..., i].ravel()
            as_array(matrix)[:, i] = _numbers(given, domain.names[i], choice)
        else:
            given = as_array(matrix[:, i])
        faults |= _guessed_rows(domain.names[i], choice, given, (len(matrix),))
    return Contracts(matrix, shape, faults)


def _from_table(
    product: Product, table: Table, options: ColumnOptions, extrapolate: bool
) -> Contracts:
    """Reads named columns, and finds the rows that a spare column, a code or a unit denies."""
    domain = product.domain
    choices = {domain.names[i]: choice for i, choice in domain.discrete.items()}

    def cells(position: int, name: str) -> np.ndarray:
        try:
            return as_array(_numbers(table.columns[position], name, choices.get(name))).ravel()
        except LrvError:
            return np.full(1, np.nan)

    assignment = Assignment(product, table.headers, cells, options)
    positions, constants = assignment.positions, assignment.constants
    rules = {
        i: rule
        for i in assignment.spare
        if (rule := rule_for(product, table.headers[i], constants))
    }
    used = [*positions.values(), *assignment.fixings.values()]
    read = {assignment.labels[i]: table.columns[i] for i in (*used, *rules)}
    read = labelled.aligned(read)
    given = {name: read[assignment.labels[i]] for name, i in positions.items()}
    columns = {
        name: _numbers(given.get(name, constants.get(name)), name, choices.get(name))
        for name in domain.names
    }
    fixings = {
        x: _numbers(read[assignment.labels[i]], "fixing") for x, i in assignment.fixings.items()
    }
    contracts = _in_percent_of(fixings, columns)
    shape = contracts.shape

    faults = faults_of(contracts.fixings)
    for position, rule in rules.items():
        label = assignment.labels[position]
        faults = _objections(rule, label, read[label], contracts, options) | faults
    for name, position in positions.items():
        choice = choices.get(name)
        if choice is not None and has_names(choice):
            faults |= _guessed_rows(name, choice, given[name], shape)
        elif table.is_frame or (math.prod(columns[name].shape) > 2 and not extrapolate):
            label = assignment.labels[position]
            faults |= _rows_in_another_unit(product, name, label, as_array(columns[name]), shape)
    unused = tuple(assignment.labels[i] for i in assignment.spare)
    return replace(contracts, faults=faults, unused=unused, aliases=tuple(assignment.aliases))


def _objections(
    rule: Rule, label: str, column: Any, contracts: Contracts, options: ColumnOptions
) -> dict[int, str]:
    """Words the rows whose contracts a spare column changes."""
    cells, index = _distinct(column)
    rule.observe(cells)
    found: dict[int, str] = {}
    for rows in _spread(index, contracts.shape):
        objections = rule.objections(cells, rows, as_array(contracts.params))
        found |= reasons(label, cells, rows, objections, options.ignoring(label))
    return found


def _in_percent_of(fixings: dict[str, Any], columns: dict[str, Any]) -> Contracts:
    """Returns the contracts of these columns, with their spots in percent of any fixings."""
    table, shape = _broadcast(columns | {f"the fixing of {x}": y for x, y in fixings.items()})
    if not fixings:
        return Contracts(table, shape)
    params, given = table[:, : len(columns)], table[:, len(columns) :]
    units = torch.ones_like(params) if isinstance(params, Tensor) else np.ones_like(params)
    units[:, [list(columns).index(spot) for spot in fixings]] = given / 100
    with np.errstate(divide="ignore", invalid="ignore"):
        in_percent = params / units
    return Contracts(in_percent, shape, fixings=dict(zip(fixings, as_array(given).T, strict=True)))


def _guessed_rows(
    name: str, choice: Discrete, column: Any, shape: tuple[int, ...]
) -> dict[int, str]:
    """Finds the rows whose choice is written in a code that is not ours."""
    cells, index = _distinct(column)
    if len(cells) < 2:
        return {}
    code = Code(choice)
    code.observe(cells)
    if not (foreign := code.foreign_cells):
        return {}
    is_guessed = np.array([words_of(cell) in foreign for cell in cells])[index]
    reason = (
        f"{name} is coded as {listing(foreign, 6)}, and must {choice.requirement}: map its cells "
        "to those names"
    )
    return dict.fromkeys(np.flatnonzero(np.broadcast_to(is_guessed, shape)).tolist(), reason)


def _rows_in_another_unit(
    product: Product, name: str, label: str, values: np.ndarray, shape: tuple[int, ...]
) -> dict[int, str]:
    """Finds all rows of a column in percent or days, unless each is plainly outside by itself."""
    survey = UnitSurvey(product, name, label)
    survey.observe(values.ravel())
    if not (survey.is_in_other_unit and survey.has_plausible_cells):
        return {}
    reason = (
        f"{survey.evidence(label)}: divide it by {survey.unit.divisor}, or pass an array if it is "
        "meant as it stands"
    )
    return dict.fromkeys(range(math.prod(shape)), reason)


def _distinct(column: Any) -> tuple[list[object], np.ndarray]:
    """Returns the distinct cells of a column, and for each of its cells a position among them."""
    cells = as_array(column) if isinstance(column, Tensor) else _cells(column)
    if cells.dtype.kind in "biufU":
        distinct, index = np.unique(cells, return_inverse=True)
        return distinct.tolist(), index.reshape(cells.shape)
    seen: dict[tuple[type, Hashable], int] = {}
    keys = ((type(x), x if isinstance(x, Hashable) else str(x)) for x in cells.astype(object).flat)
    places = [seen.setdefault(key, len(seen)) for key in keys]
    return [cell for _, cell in seen], np.array(places, int).reshape(cells.shape)


def _spread(index: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Returns each row's cell. If the column has none for each row, every cell speaks for all."""
    try:
        return [np.broadcast_to(index, shape).ravel()]
    except ValueError:
        return [np.full(math.prod(shape), cell) for cell in np.unique(index)]


def _broadcast(columns: Mapping[str, Any]) -> tuple[np.ndarray | Tensor, tuple[int, ...]]:
    """Returns the columns as one matrix (batch, columns), and the shape that they broadcast to."""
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


def _cells(values: Any) -> np.ndarray:
    """Returns an array of the very cells. NumPy would turn members of an enum into numbers."""
    return np.asarray(values, object if isinstance(values, list | tuple | Enum) else None)


def _numbers(values: Any, name: str, choice: Discrete | None = None) -> np.ndarray | Tensor:
    """Returns a tensor as it is, and anything else in float64 with NaN for blanks."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values
    try:
        if np.ma.isMA(values):
            array = np.ma.filled(values.astype(float), np.nan)
        else:
            array = _cells(values) if has_names(choice) else np.asarray(values)
        if array.dtype.kind in "OUS":
            read = np.frompyfunc(lru_cache(None, typed=True)(partial(_cell, choice)), 1, 1)
            array = np.asarray(read(array), object)
        elif array.dtype.kind not in ("fiub" if _is_a_switch(choice) else "fiu"):
            raise TypeError(f"it holds {array.dtype}")  # dates would convert without complaint
        return np.require(array, np.float64, ("C", "W"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise LrvError(f"{name} must be plain numbers: {error}.") from None


def _cell(choice: Discrete | None, cell: Any) -> float:
    """A name that is none of the choice's makes its row invalid, as a wrong number would."""
    is_word = isinstance(cell, Enum) or (
        isinstance(cell, bool | np.bool_) and not _is_a_switch(choice)
    )
    if choice is not None and has_names(choice) and is_word:
        return value_by_name(choice, cell)
    if str(cell).strip() in _BLANKS:
        return math.nan
    try:
        return float(cell)
    except ValueError:
        if choice is None:
            raise
        return value_by_name(choice, cell)


def _is_a_switch(choice: Discrete | None) -> bool:
    return choice is not None and tuple(choice) == (0, 1)
