"""The first pass over a book, which settles what each column means before a row is priced."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Protocol

import numpy as np
import pyarrow.compute as pc

from lrv_lightning.books import cells
from lrv_lightning.books.assignment import Assignment
from lrv_lightning.books.book import Book, Source, is_text
from lrv_lightning.books.fields import NO_AS_OF, Field, given_values
from lrv_lightning.books.headers import ColumnOptions, flag, labels_of, positions_of
from lrv_lightning.books.units import AS_TYPED, Marks, Unit
from lrv_lightning.books.unused import UnusedColumn, topic_of
from lrv_lightning.books.valuation import DateColumn, Valuation, quote_columns
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.core.progress import row_bar
from lrv_lightning.products import Product

_SAMPLED_ROWS = 2000  # whose cells say which parameter a column suits


class Supply(Protocol):
    """A market supplies the parameters of these `names`, by the assets that each row names."""

    as_of: str
    names: list[str]

    def columns(self, headers: Sequence[str]) -> list[int]: ...

    def read(self, book: Book, positions: Sequence[int]) -> tuple[Any, dict[int, str]]: ...


@dataclass(frozen=True)
class BookOptions:
    """The options are what the user says of a book, as typed on the command line.

    Python's callers have `ignore` alone. For them a doubted column costs rows, not the book.
    """

    ignore: Iterable[str] = ()
    is_strict: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)  # by parameter, its header
    settings: Mapping[str, str] = field(default_factory=dict)  # by parameter, its value
    units: Mapping[str, Unit] = field(default_factory=dict)
    codes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by cell, its name
    decimal: str | None = None
    as_of: str | None = None
    date_order: str | None = None
    market: Supply | None = None
    reserved: Iterable[str] = ()  # headers that the caller reads, if the book has them
    is_command_line: bool = True
    doubts_units: bool = True
    may_have_totals: bool = True


class Survey:
    """A survey reads the whole book, and refuses it if the meaning of a column stays in doubt."""

    def __init__(self, product: Product, source: Source, options: BookOptions) -> None:
        self._product = product
        self.options = options
        self.marks = Marks(options.decimal, options.is_command_line)
        chunks = threads.prefetched(source())
        first = next(chunks)
        self.rows = 0
        self.headers = first.headers
        self.is_ascii = "".join(first.headers).isascii()
        self.valuation = None
        if (as_of := options.market.as_of if options.market else options.as_of) is not None:
            self.valuation = Valuation(as_of, first.headers, options.date_order)
        self.assets = options.market.columns(first.headers) if options.market else []
        self._assign(first.part(slice(_SAMPLED_ROWS)))
        self._take_statements()
        self._watch_spare_columns()
        with row_bar("Reading", None, options.is_command_line) as bar:
            for book in chain([first], chunks):
                self._observe(book)
                bar.update(len(book))
        for each in (*self.fields.values(), *self.fixings.values()):
            each.settle()
        self._settle_dates()
        if options.is_command_line:
            self._require_known_codes()
            self._require_known_units()

    @property
    def others(self) -> list[int]:
        """These columns hold no parameter."""
        used = {*self.assignment.positions.values(), *self.assignment.fixings.values()}
        return [i for i in range(len(self.headers)) if i not in used]

    @property
    def notes(self) -> list[str]:
        """The notes say how the book was read, where the user has not."""
        labels, notes = labels_of(self.headers), []
        if self.assignment.aliases:
            notes.append(f"Columns read by a usual alias: {listing(self.assignment.aliases)}.")
        if fixings := [labels[i] for i in self.assignment.fixings.values()]:
            notes.append(f"Columns read as initial fixings: {listing(map(repr, fixings))}.")
        if unused := [labels[i] for i in self.others if i not in self._reserved]:
            notes.append(f"Columns not used: {listing(map(repr, unused), len(unused))}.")
        for each in self.fields.values():
            if each.survey.is_lone_cell and not each.unit:
                unit, label = each.survey.unit, labels[each.position]
                notes.append(f"If {label!r} is in {unit.name}, give {flag(unit.flag, each.name)}.")
            if self.valuation:
                notes += self.valuation.notes(each.dates)
        return notes

    def _assign(self, top: Book) -> None:
        """Finds each parameter's column from the `top` rows, or else its value from the options."""
        product, options, valuation = self._product, self.options, self.valuation
        self._reserved = [valuation.column.position] if valuation and valuation.column else []
        given = given_values(product, options.settings, options.date_order)
        own = {name: str(x) for name, x in product.known_dates.items() if valuation}
        known = given_values(product, own, None)
        # A date that is set is read for each row, which may have its own valuation.
        self.dated = {name: x for name, x in given.items() if x.is_date and valuation}
        today = valuation.repeated(1) if valuation and not valuation.column else None
        values = {
            name: np.nan if x.is_date and self._reserved else x.checked(today)
            for name, x in given.items()
        }
        self.dated |= known
        values = dict.fromkeys(known, np.nan) | values
        if valuation and product.last_days(np.empty((0, len(product.domain.names)))) is not None:
            values.setdefault("maturity", np.nan)
        if stated := given.keys() & set(product.domain.derived):
            raise LrvError(f"--set {min(stated)}, but each note's sheet gives that: leave it out.")
        supplied = options.market.names if options.market else []
        values |= dict.fromkeys(supplied, np.nan)
        self._reserved += [*self.assets, *positions_of(top.headers, options.reserved)]
        reserved = [labels_of(top.headers)[i] for i in self._reserved]
        self.column_options = ColumnOptions(
            options.ignore,
            options.columns,
            values,
            reserved,
            options.is_command_line,
            len(self.assets) or None,
        )

        def new_field(position: int, name: str) -> Field:
            return Field(product, name, position, self.marks, top.headers[position])

        def sample(position: int, name: str) -> np.ndarray:
            return new_field(position, name).sample(top)

        self.assignment = Assignment(product, top.headers, sample, self.column_options)
        self.assignment.require_lacking(options.settings)
        if options.is_strict:
            self.assignment.require_no_spare()
        positions = self.assignment.positions
        if twice := [self.assignment.labels[positions[x]] for x in supplied if x in positions]:
            raise LrvError(
                f"the market gives what the book has in {listing(map(repr, twice), 6)}: to price "
                f"on the market's, give {self.column_options.ignoring(*twice)}."
            )
        if stated := given.keys() & set(supplied):
            raise LrvError(f"--set {min(stated)}, but the market gives that: change it there.")
        self.fixings = {x: new_field(i, x) for x, i in self.assignment.fixings.items()}
        self.known_dates = {name: x for name, x in known.items() if name in positions}
        if stated := known.keys() & given.keys():
            raise LrvError(f"--set {stated.pop()}, but the term sheet has that date: leave it out.")
        self.fields = {
            x: new_field(positions[x], x) for x in product.domain.names if x in positions
        }

    def _take_statements(self) -> None:
        """Gives each field the unit or the code that the user has stated. Single names win."""
        named = self.assignment.parameters_called
        for key in sorted(self.options.units, key=lambda key: key in self.fields):
            unit = self.options.units[key]
            for name in named(key, unit.flag):
                self.fields[name].unit = unit
        for key, meanings in self.options.codes.items():
            for name in named(key, "--code"):
                if not (code := self.fields[name].code):
                    raise LrvError(
                        f"--code {key}: {name} is no choice with names, so leave it out."
                    )
                code.state(meanings)

    def _watch_spare_columns(self) -> None:
        spare = self.assignment.spare
        topics = {i: topic_of(self._product, self.headers[i]) for i in spare}
        self.unused = {i: UnusedColumn(x, self.headers[i]) for i, x in topics.items() if x}
        self.spare_dates: dict[int, DateColumn] = {}
        if self.valuation:
            self.valuation.watch(spare)
            self.spare_dates = {i: DateColumn(i) for i, x in self.unused.items() if x.reads_dates}

    @property
    def _other_dates(self) -> list[DateColumn]:
        return [*self.valuation.columns, *self.spare_dates.values()] if self.valuation else []

    def _observe(self, book: Book) -> None:
        self.rows += len(book)
        self.headers = max(self.headers, book.headers, key=len)
        fields = [*self.fields.values(), *self.fixings.values()]
        threads.mapped(lambda each: each.observe(book), fields)
        for dates in self._other_dates:
            dates.observe(book)
        for position, column in self.unused.items():
            if column.code:
                column.observe(cells.distinct(book.columns[position])[0])
        if book.dialect is None and self.options.is_command_line:
            # a text file is written back in its own encoding
            for column in filter(is_text, map(cells.plain, book.columns)):
                self.is_ascii &= pc.all(pc.string_is_ascii(column)).as_py() is not False

    def _settle_dates(self) -> None:
        if self.valuation:
            columns = [*(each.dates for each in self.fields.values()), *self._other_dates]
            for dates in columns:
                dates.settle(self.options.date_order, columns)
            return
        for each in self.fields.values():
            if each.dates.first_date and not each.has_numbers:
                quoted = quote_columns(self.headers, self.assignment.spare)
                remedies = (f", or {flag('--as-of', self.assignment.labels[i])}" for i in quoted)
                if not self.options.is_command_line:
                    raise LrvError(f"{each.dates.first_date} is a date: give the years until then.")
                raise LrvError(f"{each.dates.first_date} {NO_AS_OF}{''.join(remedies)}.")

    def _require_known_codes(self) -> None:
        for name, each in self.fields.items():
            if each.code and not each.code.stated and (foreign := each.code.foreign_cells):
                raise LrvError(
                    f"the column {self.assignment.labels[each.position]!r} holds "
                    f"{listing(foreign, 6)}, which is no code for {name} that we know. Say what "
                    f"each cell means: {each.code.remedies(name)}."
                )

    def _require_known_units(self) -> None:
        doubted = [x for x in self.fields.values() if x.survey.is_in_other_unit and not x.unit]
        if doubted:
            labels = self.assignment.labels
            evidence = "; ".join(x.survey.evidence(labels[x.position]) for x in doubted)
            stated = " ".join(flag(x.survey.unit.flag, x.name) for x in doubted)
            denied = " ".join(flag(AS_TYPED.flag, x.name) for x in doubted)
            raise LrvError(f"{evidence}. If so, give {stated}. If not, give {denied}.")
