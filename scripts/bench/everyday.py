"""What surrounds the kernels: a CSV, one contract, cached Greeks, and a run outside its loop."""

import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lrv_lightning import Pricer
from lrv_lightning.kernels.llvm import cache
from lrv_lightning.reports.evidence import read_metrics
from scripts.bench.shared import command, contracts, race, run, valid_book
from scripts.shared import markdown

_ROWS, _BATCH, _TURNS = 10**6, 200_000, 3
_LAST_RELEASE = "2f22da4"


def report() -> str:
    with tempfile.TemporaryDirectory() as scratch:
        parts = _csv, _one_contract, _cached_greeks, _outside_the_loop
        rows = [row for part in parts for row in part(Path(scratch))]
    return "The pricer is the worst-of put at M=4096, unless a row says otherwise.\n\n" + (
        markdown.table(["What", "Measured"], rows)
    )


def _csv(scratch: Path) -> Iterator[tuple[str, str]]:
    headline, table = run("worst_of_put"), valid_book(_ROWS)
    book, one_row, prices = (scratch / f"{name}.csv" for name in ("book", "one_row", "prices"))
    pyarrow.csv.write_csv(table, book)
    pyarrow.csv.write_csv(table[:1], one_row)
    commands = [
        partial(command, "price", headline.folder, x, "-o", prices) for x in (book, one_row)
    ]
    whole, start, by_hand = race([*commands, partial(_by_hand, headline.pricer, book, prices)], 3)
    yield (
        "`price` on a CSV of a million rows, less its start, against pyarrow's reading and "
        "writing with our pricing between",
        f"{(whole - start) / by_hand:.2f} times: {whole - start:.1f} s against {by_hand:.1f} s",
    )


def _by_hand(pricer: Pricer, book: Path, prices: Path) -> None:
    table = pyarrow.csv.read_csv(book)
    params = np.column_stack([table[name].to_numpy() for name in pricer.parameter_names])
    pyarrow.csv.write_csv(table.append_column("price", pa.array(pricer(params))), prices)


def _one_contract(_: Path) -> Iterator[tuple[str, str]]:
    pricer = run("worst_of_put").pricer
    book = contracts("worst_of_put", _BATCH).numpy()
    mapping = dict(zip(pricer.parameter_names, book[0].tolist(), strict=True))
    batch, *singles = race([partial(pricer, x) for x in (book, mapping, book[0])])
    for kind, single in zip(("a mapping", "an array"), singles, strict=True):
        prices = single / batch * _BATCH
        yield f"One contract as {kind}", f"{1e6 * single:.0f} µs: {prices:.1f} prices of a batch"


def _cached_greeks(scratch: Path) -> Iterator[tuple[str, str]]:
    arguments = "price", run("phoenix").folder, "examples/notes.csv", "--as-of", "2026-12-21"
    environment = os.environ | {cache.VARIABLE: str(scratch / "cache")}
    commands = [partial(command, *arguments, *x, env=environment) for x in ([], ["--greeks"])]
    plain, greeks = race(commands, _TURNS)
    yield (
        "`price --greeks` on the phoenix's `examples/notes.csv` from the second time on, against "
        "`price`",
        f"{greeks / plain:.2f} times: {greeks:.1f} s against {plain:.1f} s",
    )


def _outside_the_loop(scratch: Path) -> Iterator[tuple[str, str]]:
    """The earlier release is timed too, where git has it."""
    now = run("worst_of_put")
    outside = now.seconds - now.pricer.metrics.train_seconds
    yield (
        "The time of `make run` outside the training loop",
        f"{outside:.1f} of {now.seconds:.1f} s",
    )
    archive = subprocess.run(["git", "archive", _LAST_RELEASE], capture_output=True)
    if archive.returncode:
        return
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch / "source", filter="data")
    seconds, _ = command("device=cpu", f"hydra.run.dir={scratch / 'run'}", cwd=scratch / "source")
    before = seconds - read_metrics(scratch / "run").train_seconds
    yield f"The same against commit {_LAST_RELEASE}", f"{outside / before:.2f} of {before:.1f} s"
