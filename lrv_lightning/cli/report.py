"""The `report` command."""

import argparse
from pathlib import Path

from lrv_lightning.cli.common import PROGRAM
from lrv_lightning.errors import LrvError


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        f"{PROGRAM} report", description="Print the table of a run or a sweep, and write its page."
    )
    parser.add_argument("folder", type=Path, help="a run's folder, or one with runs below it")
    report(parser.parse_args(arguments).folder)
    return 0


def report(folder: Path) -> None:
    from lrv_lightning.reports import evidence, run_page, sweep, sweep_page, text

    if not folder.is_dir():
        raise LrvError(f"there is no folder {folder}: give that of a run or a sweep.")
    if (folder / evidence.METRICS).exists():
        run = evidence.read(folder)
        run_page.write(run, folder)
        print(text.run_summary(run.header.metrics))
    else:
        jobs = sweep.find_jobs(folder)
        sweep_page.write(jobs, folder)
        print(text.sweep_summary(jobs))
    print(f"Report: {folder / evidence.PAGE}")
