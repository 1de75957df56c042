"""Time and peak memory at ten times the usual M, batch and book, each in a process of its own."""

import tempfile
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

from scripts.bench.shared import command, run, valid_book
from scripts.shared import markdown

_STEPS, _ROWS = 200, 10**6
_WRITERS = {"csv": pyarrow.csv.CSVWriter, "parquet": pyarrow.parquet.ParquetWriter}


def report() -> str:
    pairs = {}
    for name in ("worst_of_put", "heston_call"):
        settings = run(name).pricer.metrics.settings
        for key in ("M", "batch_size"):
            pairs[name, f"{key} {settings[key]:,}"] = (
                _train(name),
                _train(name, f"{key}={10 * settings[key]}"),
            )
    for suffix in _WRITERS:
        pairs["worst_of_put", f"{_ROWS:,} rows of {suffix}"] = _price(suffix, 1), _price(suffix, 10)
    rows = [
        [
            *what,
            f"{large[0] / small[0]:.1f}",
            f"{small[0]:.1f} to {large[0]:.1f}",
            f"{small[1]:.2f} to {large[1]:.2f}",
        ]
        for what, (small, large) in pairs.items()
    ]
    return (
        f"Training is {_STEPS} steps. A book is the whole `price` command, from a file to one of "
        "its kind, with four decimals a number.\n\n"
        + markdown.table(["", "ten times the", "time ratio", "seconds", "peak GB"], rows)
    )


def _train(name: str, *overrides: str) -> tuple[float, float]:
    done = run(name, f"steps={_STEPS}", "test_size=256", "measure_greeks=false", *overrides)
    return done.pricer.metrics.train_seconds, done.peak


def _price(suffix: str, copies: int) -> tuple[float, float]:
    headline, table = run("worst_of_put"), valid_book(_ROWS)
    with tempfile.TemporaryDirectory() as scratch:
        book, prices = (Path(scratch, f"{name}.{suffix}") for name in ("book", "prices"))
        with _WRITERS[suffix](book, table.schema) as writer:
            for _ in range(copies):
                writer.write_table(table)
        return command("price", headline.folder, book, "-o", prices)
