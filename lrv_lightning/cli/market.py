"""The `market` command."""

import argparse
from pathlib import Path

from lrv_lightning.cli.common import PROGRAM, loading_libraries
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.progress import phase, phases_shown


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} market",
        description="Fit a market's quotes, print the miss by expiry, and draw each smile.",
    )
    parser.add_argument("file", type=Path, help="the market, in YAML")
    parser.add_argument("-o", "--output", type=Path, help="the page; by default FILE as .html")
    options = parser.parse_args(arguments)
    with loading_libraries():
        from lrv_lightning.markets.file import load_market
        from lrv_lightning.reports import market_report

    with phases_shown(), phase("Fitting the market"):
        market = load_market(options.file)
    page = options.output or options.file.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm"):
        raise LrvError(f"-o {page}: end the page's name with .html.")
    print(market_report.summary(market), flush=True)
    with phases_shown(), phase("Drawing the smiles"):
        market_report.write_market_page(market, page)
    print(f"Page: {page}")
    return 0
