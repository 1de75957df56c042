"""What surrounds the kernels: a CSV, one contract, cached Greeks, and a run outside its loop."""

import compileall
import io
import os
import shutil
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
from lrv_lightning.compiler.backends import cache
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
    """The earlier release takes turns with this one, where git has it."""
    sources = [Path.cwd()]
    archive = subprocess.run(["git", "archive", _LAST_RELEASE], capture_output=True)
    if not archive.returncode:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "source", filter="data")
        sources.append(scratch / "source")
    for source in sources:  # as pip does, so that neither compiles its Python in each run
        compileall.compile_dir(source / "lrv_lightning", quiet=1)

    turns = [[_timed_run(source, scratch / "run") for source in sources] for _ in range(_TURNS)]
    now, *earlier = (np.median(times, axis=0) for times in zip(*turns, strict=True))
    whole, outside = now
    yield "The time of `make run` outside the training loop", f"{outside:.1f} of {whole:.1f} s"
    for _, before in earlier:
        yield (
            f"The same against commit {_LAST_RELEASE}",
            f"{outside / before:.2f} of {before:.1f} s",
        )


def _timed_run(source: Path, folder: Path) -> tuple[float, float]:
    """Returns the seconds of a whole run, and those outside its loop."""
    shutil.rmtree(folder, ignore_errors=True)
    seconds, _ = command("device=cpu", f"hydra.run.dir={folder}", cwd=source)
    return seconds, seconds - read_metrics(folder).train_seconds
