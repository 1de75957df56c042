"""A book as contracts, with the rows that can have no price whatever the box."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from lrv_lightning.books import cells
from lrv_lightning.books.book import Book, Namer, Source, is_text
from lrv_lightning.books.cells import words_of
from lrv_lightning.books.fields import Field, Readings
from lrv_lightning.books.headers import canonical, is_alias
from lrv_lightning.books.schema import Survey
from lrv_lightning.books.totals import Totals
from lrv_lightning.books.unused import OwnTerms
from lrv_lightning.books.valuation import Timestamps
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.core.numerals import currencies
from lrv_lightning.products import Product
from lrv_lightning.products.base import completed

_DAY = 0.999 / 365

Values = TypeVar("Values", np.ndarray, Tensor)


@dataclass(frozen=True)
class Chunk:
    """A chunk is some rows of a book, with the contract that each row stands for."""

    book: Book
    params: np.ndarray
    faults: dict[int, str]  # for each row that cannot be priced, its first fault
    fixings: dict[str, np.ndarray]  # by spot, if the book gives them
    leap_years: np.ndarray | None  # for each row, a mask of those before its end
    trades: Any = None  # the rows in their market, if there is one


def namer(product: Product, columns: Mapping[str, str]) -> Namer:
    names = product.domain.names
    known = {canonical(x): name for name, x in [*zip(names, names, strict=True), *columns.items()]}

    @cache
    def parameter_named(key: str) -> str | None:
        if key in known or not any(map(str.isalpha, key)):  # a number is no alias
            return known.get(key)
        return next((name for name in names if is_alias(product, key, name)), None)

    return parameter_named


class Reader:
    """The reader makes the second pass over a book, and reads it as its `survey` has settled."""

    def __init__(self, product: Product, source: Source, survey: Survey) -> None:
        self._product = product
        self._source = source
        self._survey = survey
        self.rows = survey.rows

    def __iter__(self) -> Iterator[Chunk]:
        headers = self._survey.headers
        totals = Totals([field.total for field in self._survey.fields.values()], self.rows)
        for book in threads.prefetched(self._source()):
            blank = pa.chunked_array([pa.repeat("", len(book))])
            columns = [*book.columns, *[blank] * (len(headers) - len(book.headers))]
            yield self._chunk(replace(book, headers=headers, columns=columns), totals)

    def _chunk(self, book: Book, totals: Totals) -> Chunk:
        """Reads the contracts of these rows, and runs every check that can deny one its price."""
        product, survey, valuation = self._product, self._survey, self._survey.valuation
        today = valuation.read(book) if valuation else None
        readings = threads.mapped(lambda field: field.read(book, today), survey.fields.values())
        read = dict(zip(survey.fields, readings, strict=True))
        read |= {x: y.read(len(book), today) for x, y in survey.dated.items() if x not in read}
        params = np.empty((len(book), len(product.domain.names)))
        for i, name in enumerate(product.domain.names):
            params[:, i] = read[name].values if name in read else survey.assignment.constants[name]
        fixings = {x: y.read(book, None).numbers for x, y in survey.fixings.items()}
        trades, of_assets = None, dict[int, str]()
        if market := survey.options.market:
            trades, of_assets = market.read(book, survey.assets)
            trades.fill(product, params)
            fixings = _fixings_in_a_market(product, fixings, trades.spots)
        for spot, fixing in fixings.items():
            with np.errstate(divide="ignore", invalid="ignore"):
                params[:, product.domain.names.index(spot)] *= 100 / fixing
        misdated = {} if today is None else _date_by_their_terms(product, params, today)
        params = completed(product, torch.from_numpy(params)).numpy()
        found = [
            book.faults,
            self._totals(book, read, totals) if survey.options.may_have_totals else {},
            *(self._doubted(book, field) for field in survey.fields.values()),
            valuation.faults(book, today) if valuation and today is not None else {},
            of_assets,
            misdated,
            _unfixed(fixings),
            *(self._other_date(name, read[name], today) for name in survey.known_dates),
            *(_unread(product, params, name, values) for name, values in read.items()),
            _misplaced_money(product, book, survey.assignment.positions),
        ]
        if survey.unused:
            own = OwnTerms(product, params)
            found += [self._changed(book, position, own, today) for position in survey.unused]
        book = replace(
            book,
            dialect=book.dialect and replace(book.dialect, decimal=survey.marks.usual),
            numbers={
                x.position: read[name].numbers for name, x in survey.fields.items() if x.is_numeric
            },
        )
        faults = reduce(lambda first, later: later | first, found)
        leap_years = read["maturity"].leap_years if "maturity" in read else None
        return Chunk(book, params, faults, fixings, leap_years, trades)

    def _doubted(self, book: Book, field: Field) -> dict[int, str]:
        """Finds the rows in a foreign code, and all rows of a column in percent or in days.

        The command has refused such a book. A cell that is plainly outside needs no doubt.
        """
        survey = self._survey
        if field.code and not field.code.stated and (foreign := field.code.foreign_cells):
            texts, index = cells.distinct(book.columns[field.position])
            is_foreign = np.array([words_of(text) in foreign for text in texts])[index]
            domain = self._product.domain
            reason = (
                f"{field.name} is coded as {listing(foreign, 6)}, and must "
                f"{domain.meanings[domain.names.index(field.name)].requirement}: map its cells"
            )
            return dict.fromkeys(np.flatnonzero(is_foreign).tolist(), reason)
        units = field.survey
        is_doubted = units.is_in_other_unit and units.has_plausible_cells and not field.unit
        if not (is_doubted and survey.options.doubts_units):
            return {}
        reason = (
            f"{units.evidence(survey.assignment.labels[field.position])}: divide it by "
            f"{units.unit.divisor}, or pass an array if it is meant as it stands"
        )
        return dict.fromkeys(range(len(book)), reason)

    def _other_date(self, name: str, read: Readings, today: Timestamps | None) -> dict[int, str]:
        """Finds the rows whose column contradicts a date of the term sheet."""
        known = self._survey.known_dates[name].read(len(read.values), today).values
        date = self._product.known_dates[name]
        reason = (
            f"{name} is not the term sheet's, which is {date}; to use that, leave the column out"
        )
        differs = ~(abs(read.values - known) < _DAY) & ~np.isnan(read.values)
        return dict.fromkeys(np.flatnonzero(differs).tolist(), reason)

    def _totals(self, book: Book, read: Mapping[str, Readings], totals: Totals) -> dict[int, str]:
        survey, faults = self._survey, {}
        numbers = [read[name].numbers for name in survey.fields]
        choices = [read[name].values for name, field in survey.fields.items() if field.code]
        has_choice = np.zeros(len(book), bool)
        for values in choices:
            has_choice |= ~np.isnan(values)
        labels = {i: book.columns[i] for i in survey.others}
        for row, position in totals(labels, survey.assignment.spare, numbers, has_choice).items():
            faults[row] = "the row is a total of other rows, not a contract"
            if position is not None:
                remedy = survey.column_options.ignoring(survey.assignment.labels[position])
                faults[row] += f"; if it is one, use {remedy}"
        return faults

    def _changed(
        self, book: Book, position: int, own: OwnTerms, today: Timestamps | None
    ) -> dict[int, str]:
        """Finds the rows whose contracts an unused column changes."""
        survey, years = self._survey, None
        texts, index = cells.distinct(book.columns[position])
        if today is not None and (dates := survey.spare_dates.get(position)):
            ends = dates.read(book)
            counts_anniversaries = self._product.has_anniversaries
            years = (
                ends.anniversaries_since(today)[0]
                if counts_anniversaries
                else ends.years_since(today)
            )
        objections = survey.unused[position].objections(texts, index, own, years)
        label = survey.assignment.labels[position]
        remedy = f"to price without that column, use {survey.column_options.ignoring(label)}"
        return {row: f"column {label!r} {x}; {remedy}" for row, x in objections.items()}


def _unread(product: Product, params: np.ndarray, name: str, read: Readings) -> dict[int, str]:
    """A cell may stay unread where the contract has no use for it.

    A count that is not allowed may be the reason for a blank, so that is named first.
    """
    if not read.faults:
        return {}
    domain = product.domain
    is_needed = ~np.isfinite(params[:, domain.names.index(name)])
    for i, kind in domain.discrete.items():
        with np.errstate(invalid="ignore"):
            is_needed &= np.isnan(params[:, i]) | kind.allows(params[:, i])
    return {
        row: why for row, why in read.faults.items() if is_needed[row] or why.startswith("expired")
    }


def _misplaced_money(product: Product, book: Book, positions: dict[str, int]) -> dict[int, str]:
    """A dividend of $0.50 is no yield, and a spot in dollars does not meet a strike in euros."""
    faults, first = dict[int, str](), dict[int, tuple[str, str]]()
    for name, position in positions.items():
        column = cells.plain(book.columns[position])
        if not is_text(column):
            continue
        hint = product.domain.meanings[product.domain.names.index(name)].unit_hint
        for row, currency in currencies(column).items():
            other, its_currency = first.setdefault(row, (name, currency))
            if hint:
                faults.setdefault(row, f"{name} is no amount of money, but has {currency} ({hint})")
            elif currency != its_currency and currency.isalpha() == its_currency.isalpha():
                faults.setdefault(row, f"{other} is in {its_currency} and {name} in {currency}")
    return faults


def _date_by_their_terms(product: Product, params: np.ndarray, today: Timestamps) -> dict[int, str]:
    """Fills in each `maturity` that a row's sheet settles, and words those that contradict it."""
    if (ends := product.last_days(params)) is None:
        return {}
    given, known = params[:, product.domain.names.index("maturity")], (ends - today.days) / 365
    differs = np.flatnonzero(abs(given - known) >= _DAY).tolist()
    given[np.isnan(given)] = known[np.isnan(given)]
    return dict.fromkeys(differs, "maturity is not that of its sheet; to use that, leave it blank")


def _fixings_in_a_market(
    product: Product, given: Mapping[str, np.ndarray], spots: np.ndarray
) -> dict[str, np.ndarray]:
    """An asset that a row lacks needs no fixing. Nor do spots of 100, if the book has none."""
    if not product.has_fixings:
        return {}
    if not given and (abs(spots - 100) > 0).any():
        columns = listing(x.replace("spot", "fixing") for x in product.spots)
        raise LrvError(
            f"with a market, a note needs its initial fixings: add the columns {columns}."
        )
    pairs = zip(product.spots, spots.T, strict=True)
    return {name: np.where(np.isnan(spot), 100, given.get(name, 100)) for name, spot in pairs}


def _unfixed(fixings: Mapping[str, np.ndarray]) -> dict[int, str]:
    """Words the rows whose fixing, given by spot, is missing or not positive."""
    return {
        row: f"the initial fixing of {spot} is missing or not a positive number"
        for spot, values in fixings.items()
        for row in np.flatnonzero(~(np.isfinite(values) & (values > 0))).tolist()
    }


def per_typed_spot(name: str, greek: Values, fixings: Mapping[str, np.ndarray]) -> Values:
    """Returns a Greek (batch, k) in the spot as it was typed, from the one in its percent."""
    order, _, spot = name.removeprefix("reference_").removeprefix("error_").partition("_")
    if spot not in fixings:
        return greek
    with np.errstate(divide="ignore"):
        factor = (100 / fixings[spot][:, None]) ** (2 if order == "d2" else 1)
    return greek * (greek.new_tensor(factor) if isinstance(greek, Tensor) else factor)
