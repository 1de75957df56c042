"""The flags that say how a book is read, which `price` and `risk` share."""

import argparse
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lrv_lightning.core.errors import LrvError

if TYPE_CHECKING:
    from lrv_lightning.books.schema import BookOptions

_CODE = "kind=0:call,1:put"
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def add_book_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    flag = partial(add, action="store_true")
    pairs = partial(add, action="append", default=[])
    pairs("--set", metavar="NAME=VALUE", help="supply a parameter that the book lacks; repeatable")
    pairs("--column", metavar="NAME=HEADER", help="read a parameter from this column; repeatable")
    add("--ignore", action="append", metavar="COLUMN", help="price without it; repeatable")
    flag("--strict", help="refuse any unused column that --ignore does not name")
    pairs("--percent", metavar="NAME", help="read its column as percent; repeatable")
    pairs("--days", metavar="NAME", help="read its column as days, of 365 a year; repeatable")
    pairs("--as-typed", metavar="NAME", help="its column is in neither of those; repeatable")
    pairs("--code", metavar="NAME=CELL:NAME,...", help="what cells mean: kind=0:call,1:put")
    add("--decimal", choices=_MARKS, metavar="point|comma", help="the decimal mark")
    add("--dates", choices=("day-first", "month-first"), help="how to read 03/04/2027")
    add("--encoding", help="of a text file, such as cp1251")
    add("--sheet", help="of a workbook")
    add("--device", default="cpu", help="cpu, cuda, cuda:1, or auto for a GPU if one works")


def book_options(options: argparse.Namespace) -> "BookOptions":
    """Returns what the flags say of the book, and refuses those that contradict each other."""
    from lrv_lightning.books.schema import BookOptions
    from lrv_lightning.books.units import AS_TYPED, DAYS, PERCENT, Unit

    units: dict[str, Unit] = {}
    for unit, names in (
        (PERCENT, options.percent),
        (DAYS, options.days),
        (AS_TYPED, options.as_typed),
    ):
        for name in names:
            if units.setdefault(name, unit) != unit:
                raise LrvError(f"{units[name].flag} and {unit.flag} both name {name}: keep one.")
    codes = _pairs("--code", options.code, _CODE)
    return BookOptions(
        ignore=options.ignore or [],
        is_strict=options.strict,
        columns=_pairs("--column", options.column, "spot=Underlying"),
        settings=_pairs("--set", options.set, "rate=0.04"),
        units=units,
        codes={name: _pairs("--code", x.split(","), _CODE, ":") for name, x in codes.items()},
        decimal=_MARKS.get(options.decimal),
        date_order=options.dates,
    )


def _pairs(flag: str, arguments: list[str], example: str, joint: str = "=") -> dict[str, str]:
    pairs: dict[str, str] = {}
    for argument in arguments:
        name, _, value = argument.partition(joint)
        if not (name.strip() and value.strip()):
            raise LrvError(f"cannot read {flag} {argument}: write it as {flag} {example}.")
        if pairs.setdefault(name.strip(), value) != value:
            raise LrvError(f"{flag} has two values for {name}: keep one.")
    return pairs


def check_not_an_input(output: Path, inputs: list[str | Path]) -> None:
    for source in inputs:
        with suppress(OSError):
            if os.path.samestat(os.stat(0 if source == "-" else source), output.stat()):
                raise LrvError(f"-o {output} would write over the input: choose another name.")
