"""The `price` command."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lrv_lightning.cli.common import (
    INCOMPLETE,
    PROGRAM,
    add_own_classes,
    loading_libraries,
    own_classes,
)
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.progress import phase, phases_shown

if TYPE_CHECKING:
    from lrv_lightning.books.schema import BookOptions
    from lrv_lightning.pricing.priced_book import Difference

_CODE = "kind=0:call,1:put"
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} price",
        description="Price a book of contracts: every row gets a price or a reason.",
        epilog="Exits with 0 if all rows have a price, 1 if some have none, 2 on an error.",
    )
    add = parser.add_argument
    add("run", help="a run's folder, or its pricer.safetensors")
    add("book", help="a CSV, TSV, xlsx or Parquet file, or - for standard input")
    add("-o", "--output", help="a .csv, .tsv, .xlsx or .parquet file; else CSV to standard output")
    flag = partial(add, action="store_true")
    flag("--greeks", help="add d_NAME and d2_NAME; with --market, a desk's delta, vega, ...")
    flag("--check", help="add reference and reference_error: a second opinion")
    flag("--events", help="of a note: add its chances of each call and of a knock-in, and its life")
    flag("--extrapolate", help="price rows over three box widths out too")
    add("--market", metavar="FILE", help="it gives the day, and all parameters of the model")
    add("--sticky", choices=("strike", "moneyness", "local_vol"), help="what its Greeks hold")
    add("--as-of", metavar="DATE|HEADER", help="the valuation's day and time, or their column")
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
    add_own_classes(parser)
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)

    with loading_libraries():
        from lrv_lightning.books import contracts, reading, schema, writing
        from lrv_lightning.compiler.backends import threads
        from lrv_lightning.markets.file import load_market
        from lrv_lightning.markets.trades import Supply, model_of
        from lrv_lightning.pricing import events, loading, priced_book, quoting, saved
        from lrv_lightning.reports import market_report, text

    output = None if options.output in (None, "-") else Path(options.output)
    if output is not None:
        _check_not_an_input(
            output, [0 if options.book == "-" else options.book, saved.locate(options.run)]
        )
        writing.check_destination(output)
    problem, proposal = own_classes(options)
    with phases_shown(), phase("Loading the pricer"):
        engine = loading.load_engine(options.run, problem, proposal, options.device)
    product, stated = engine.product, _book_options(options)
    if options.market:
        model_of(product)
        with phases_shown(), phase("Fitting the market"):
            market = load_market(options.market)
        if options.as_of not in (None, str(market.as_of)):
            raise LrvError(
                f"--as-of {options.as_of}, but the market is of {market.as_of}: drop it."
            )
        stated = replace(stated, market=Supply(market, product, options.sticky or "strike"))
    elif options.sticky:
        raise LrvError("--sticky is for the Greeks of a market: give --market too.")
    if options.events:
        events.require_events(product)
    namer = contracts.namer(product, stated.columns)
    with (
        threads.limited(),
        phases_shown(),
        reading.opened(options.book, namer, options.encoding, options.sheet) as source,
    ):
        surveyed = schema.Survey(product, source, stated)
        for note in surveyed.notes:
            _say(note)
        request = quoting.Request(
            options.greeks, options.extrapolate, options.check, options.events
        )
        priced = priced_book.Priced(engine, contracts.Reader(product, source, surveyed), request)
        writing.write(iter(priced), surveyed.rows, surveyed.is_ascii, output)
    _say(_summary(Counter({x.words: priced.counts[x] for x in quoting.Outcome})))
    _say(text.accuracy(engine.saved.header.metrics))
    if options.market:
        _say(market_report.accuracy(market, priced.in_a_wing))
    if options.greeks:
        _say(text.greek_accuracy(engine.saved.header.metrics))
        _explain_the_greeks(() if options.market else product.domain.times, priced.blank_greeks)
    if options.check:
        _say(_largest_difference(priced.largest))
    unpriced = priced.counts.keys() - {quoting.Outcome.OK, quoting.Outcome.OUTSIDE}
    return INCOMPLETE if unpriced else 0


def _explain_the_greeks(times: Sequence[str], rows_with_a_blank: int) -> None:
    if len(times) > 1:
        slopes = " + ".join(f"d_{name}" for name in times)
        _say(f"As a day passes all times shorten, so theta is -({slopes}).")
    if rows_with_a_blank:
        _say(
            f"Priced rows with a blank Greek: {rows_with_a_blank:,}. It does not exist there, as "
            "on a jump or a kink, or outside the box a simulation cannot resolve it."
        )


def _largest_difference(largest: "Difference | None") -> str:
    if largest is None:
        return "No row has both a learned price and a reference to compare."
    own = ""
    if largest.reference_error:
        own = f", whose reference has standard error {largest.reference_error:.1e}"
    return (
        f"Largest difference between a learned price and its reference: {largest.size:.1e}, "
        f"in row {largest.line} of the file{own}."
    )


def _book_options(options: argparse.Namespace) -> "BookOptions":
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
        as_of=options.as_of,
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


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _check_not_an_input(output: Path, inputs: list[int | str | Path]) -> None:
    for source in inputs:
        with suppress(OSError):
            if os.path.samestat(os.stat(source), output.stat()):
                raise LrvError(f"-o {output} would write over the input: choose another name.")


def _summary(counts: Counter[str]) -> str:
    by_status = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    rows = "1 row" if counts.total() == 1 else f"{counts.total():,} rows"
    return f"{rows}: {by_status or 'nothing to price'}."
