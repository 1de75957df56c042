"""The `report` command."""

import argparse
from pathlib import Path

from lrv_lightning.cli.common import PROGRAM
from lrv_lightning.core.errors import LrvError


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} report", description="Print the table of a run or a sweep, and write its page."
    )
    parser.add_argument("folder", type=Path, help="a run's folder, or one with runs below it")
    report(parser.parse_args(arguments).folder)
    return 0


def report(folder: Path) -> None:
    from lrv_lightning.pricing import saved
    from lrv_lightning.reports import evidence, pages, sweep, text

    if not folder.is_dir():
        raise LrvError(f"there is no folder {folder}: give that of a run or a sweep.")
    if (folder / evidence.METRICS).exists() and (book := saved.read(saved.locate(folder))).groups:
        pages.write_book_page(book, folder)
        print(text.run_summary(book.header.metrics))
    elif (folder / evidence.METRICS).exists():
        run = evidence.read(folder)
        pages.write_run_page(run, folder)
        print(text.run_summary(run.header.metrics))
    else:
        jobs = sweep.find_jobs(folder)
        pages.write_sweep_page(jobs, folder)
        print(text.sweep_summary(jobs))
    print(f"Report: {folder / evidence.PAGE}")
