"""The `risk` command."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from lrv_lightning.cli.book_flags import add_book_flags, book_options, check_not_an_input
from lrv_lightning.cli.common import INCOMPLETE, PROGRAM, loading_libraries
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.progress import phase, phases_shown


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} risk",
        description="Revalue a book under each scenario, and give its VaR and expected shortfall.",
        epilog="Exits with 0 if all rows have a price, 1 if some have none, 2 on an error.",
    )
    add = parser.add_argument
    add("run", help="a run's folder, or its pricer.safetensors")
    add("book", help="the trades: a CSV, TSV, xlsx or Parquet file, or - for standard input")
    add("--market", required=True, metavar="FILE", help="today's market")
    add("--scenarios", required=True, metavar="FILE", help="moves of spot, vol, rate, correlation")
    add("-o", "--output", type=Path, help="each scenario's row with its pnl: .csv, .xlsx, ...")
    add("--page", type=Path, help="the report; by default the output as .html")
    add("--levels", nargs="+", metavar="LEVEL", help="of VaR and shortfall; by default 99 97.5")
    add("--by-trade", action="store_true", help="add a column of P&L for each trade")
    add("--scheduler", metavar="ADDRESS", help="of Dask, whose workers then do the pricing")
    add_book_flags(parser)
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    with loading_libraries():
        from lrv_lightning.books import writing
        from lrv_lightning.compiler.backends import threads
        from lrv_lightning.markets.file import load_market
        from lrv_lightning.markets.scenarios import read_scenarios
        from lrv_lightning.markets.trades import Supply, model_of
        from lrv_lightning.pricing import loading, risk
        from lrv_lightning.pricing.portfolio import Portfolio
        from lrv_lightning.reports import market_report, risk_report, text

    levels = _levels(options.levels) if options.levels else risk.LEVELS
    output, page = (
        options.output,
        options.page or (options.output and options.output.with_suffix(".html")),
    )
    if output:
        check_not_an_input(output, [options.book, options.scenarios])
        writing.check_destination(output)
    if page and (page.suffix.lower() not in (".html", ".htm") or not page.parent.is_dir()):
        raise LrvError(f"--page {page}: give a name that ends with .html, in a folder that exists.")
    with threads.limited(), phases_shown():
        with phase("Loading the pricer"):
            engine = loading.load_engine(options.run, None, None, options.device)
        model_of(product := engine.product)
        with phase("Fitting the market"):
            market = load_market(options.market)
        stated = replace(book_options(options), market=Supply(market, product))
        book = Portfolio.read(product, options.book, stated, options.encoding, options.sheet)
        scenarios = read_scenarios(product, options.scenarios, market)
        revalue = risk.Revaluation(engine, book)
        found = risk.measure_risk(revalue, scenarios, levels, options.by_trade, options.scheduler)

        in_a_wing = int(book.trades.in_the_right_wing(product, book.params).sum())
        notes = [
            *risk_report.input_notes(revalue, scenarios),
            market_report.accuracy(market, in_a_wing),
        ]
        notes.append(text.accuracy(engine.saved.header.metrics))
        print(*notes, sep="\n", file=sys.stderr)
        print(risk_report.summary(found), flush=True)
        if output:
            writing.write(risk_report.with_pnl(scenarios, found), len(scenarios), False, output)
        if page and not found.unpriced:
            with phase("Drawing the page"):
                risk_report.write_risk_page(found, revalue, notes, page)
            print(f"Page: {page}")
    return INCOMPLETE if found.unpriced else 0


def _levels(typed: list[str]) -> list[float]:
    """Reads 0.99, 99 or 99%, apart or joined by commas."""
    try:
        numbers = [float(x.rstrip("%")) for words in typed for x in words.split(",") if x]
    except ValueError:
        raise LrvError(f"--levels {' '.join(typed)}: write them as --levels 99 97.5.") from None
    return [x / 100 if x > 1 else x for x in numbers]
