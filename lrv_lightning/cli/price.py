"""The `price` command."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from lrv_lightning.cli.book_flags import add_book_flags, book_options, check_not_an_input
from lrv_lightning.cli.common import (
    INCOMPLETE,
    PROGRAM,
    add_own_classes,
    loading_libraries,
    own_classes,
)
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import figure
from lrv_lightning.core.progress import phase, phases_shown

if TYPE_CHECKING:
    from lrv_lightning.pricing.priced_book import Difference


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
    add_book_flags(parser)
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
        check_not_an_input(output, [options.book, saved.locate(options.run)])
        writing.check_destination(output)
    problem, proposal = own_classes(options)
    with phases_shown(), phase("Loading the pricer"):
        engine = loading.load_engine(options.run, problem, proposal, options.device)
    product, stated = engine.product, replace(book_options(options), as_of=options.as_of)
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
        own = f", whose reference has standard error {figure(largest.reference_error)}"
    return (
        f"Largest difference between a learned price and its reference: {figure(largest.size)}, "
        f"in row {largest.line} of the file{own}."
    )


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _summary(counts: Counter[str]) -> str:
    by_status = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    rows = "1 row" if counts.total() == 1 else f"{counts.total():,} rows"
    return f"{rows}: {by_status or 'nothing to price'}."
