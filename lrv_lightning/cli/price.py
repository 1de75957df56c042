"""The `price` command."""

import argparse
import os
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

from lrv_lightning.cli.common import INCOMPLETE, PROGRAM, import_class
from lrv_lightning.errors import LrvError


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
    add(
        "--greeks", action="store_true", help="add d_NAME for each parameter, d2_NAME for each spot"
    )
    add("--extrapolate", action="store_true", help="price rows over three box widths out too")
    add(
        "--decimal",
        choices=(".", ",", "point", "comma"),
        metavar="point|comma",
        help="the decimal mark",
    )
    add("--encoding", help="of a text file, such as cp1251")
    add("--sheet", help="of a workbook")
    add("--problem", metavar="MODULE:CLASS", help="a problem of your own")
    add("--proposal", metavar="MODULE:CLASS", help="an estimator of your own")
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)

    from lrv_lightning.books import quotes, reading, writing
    from lrv_lightning.pricing import loading, saved
    from lrv_lightning.reports import text

    output = None if options.output in (None, "-") else Path(options.output)
    if output is not None:
        _check_not_an_input(
            output, [0 if options.book == "-" else options.book, saved.locate(options.run)]
        )
        writing.check_destination(output)
    problem, proposal = (x and import_class(x) for x in (options.problem, options.proposal))
    model = loading.load_model(options.run, problem, proposal)
    book = reading.read(options.book, model.product.domain.names, options.encoding, options.sheet)
    decimal = {"point": ".", "comma": ","}.get(options.decimal, options.decimal)
    priced, counts = quotes.price(model, book, decimal, options.greeks, options.extrapolate)
    writing.write(priced, output)
    print(_summary(counts), text.accuracy(model.saved.header.metrics), sep="\n", file=sys.stderr)
    return INCOMPLETE if counts[quotes.WITHHELD] or counts["invalid"] else 0


def _check_not_an_input(output: Path, inputs: list[int | str | Path]) -> None:
    for source in inputs:
        with suppress(OSError):
            if os.path.samestat(os.stat(source), output.stat()):
                raise LrvError(f"-o {output} would write over the input: choose another name.")


def _summary(counts: Counter[str]) -> str:
    by_status = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    rows = "1 row" if counts.total() == 1 else f"{counts.total():,} rows"
    return f"{rows}: {by_status or 'nothing to price'}."
