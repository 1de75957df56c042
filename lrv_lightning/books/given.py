"""The values that `--set` gives to parameters for which a book has no column."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.books.date_columns import Timestamps
from lrv_lightning.books.fields import Field, Readings
from lrv_lightning.books.marks import Marks
from lrv_lightning.errors import LrvError
from lrv_lightning.products import Product


def given_values(
    product: Product, texts: Mapping[str, str], date_order: str | None
) -> dict[str, "Given"]:
    """Returns the values of `--set`, by parameter.

    A key of `texts` may name a family, such as `vol`, and single names win.
    """
    domain = product.domain
    return {
        domain.names[i]: Given(product, domain.names[i], texts[key], date_order)
        for key in sorted(texts, key=lambda key: key in domain.names)
        for i in domain.columns(key)
    }


class Given:
    """A value that the user gives is read as a column would be that has it in every row."""

    def __init__(self, product: Product, name: str, text: str, date_order: str | None) -> None:
        self._name, self._text = name, text
        self._meaning = product.domain.meanings[product.domain.names.index(name)]
        self._field = Field(product, name, 0, Marks(None))
        try:
            self._field.observe(self._column(1))
            self._field.settle()
            self._field.dates.settle(date_order)
        except LrvError as error:
            words = "is unclear: write a plain number, or a date as 2027-01-17 with --as-of"
            raise LrvError(f"--set {name}={text} {words}.") from error

    @property
    def is_date(self) -> bool:
        return bool(self._field.dates.first_date)

    def checked(self, today: Timestamps | None) -> float:
        """Returns the value as of one moment, or refuses it."""
        found = self.read(1, today)
        if found.faults or not self._meaning.allows(found.values[0]):
            fault = found.faults.get(0, f"it must {self._meaning.requirement}")
            raise LrvError(f"--set {self._name}={self._text} is not allowed: {fault}.")
        return float(found.values[0])

    def read(self, rows: int, today: Timestamps | None) -> Readings:
        return self._field.read(self._column(rows), today)

    def _column(self, rows: int) -> Book:
        cells = pa.chunked_array([pa.repeat(self._text, rows)])
        return Book([f"--set {self._name}"], [cells], np.ones(rows, int), Dialect())
