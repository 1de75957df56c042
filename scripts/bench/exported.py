"""Exported C beside the fused kernels, on one thread."""

import ctypes
import shutil
import subprocess
import time
from functools import partial

import numpy as np

from lrv_lightning.compiler.backends import threads
from scripts.bench.shared import FOLDER, contracts, default_pricer, race
from scripts.shared import markdown

_BOOKS = {"worst_of_put": 50_000, "phoenix": 10_000}
_HEADERS = ["", "compiler", "C / fused speed", "one contract, µs", "with all Greeks, µs"]
_HEADERS += ["largest difference", "build, s"]


def report() -> str:
    rows = [_row(name, x) for name in _BOOKS for x in ("gcc", "clang") if shutil.which(x)]
    return (
        "`-O3 -march=native`, on one thread, with the checks on both sides. The books have "
        f"{' and '.join(f'{x:,}' for x in _BOOKS.values())} contracts. One contract's time "
        f"includes the call through `ctypes`.\n\n{markdown.table(_HEADERS, rows)}"
    )


def _row(name: str, compiler: str) -> list[str]:
    pricer = default_pricer(name)
    book = contracts(name, _BOOKS[name]).numpy()
    _, source = pricer.export(FOLDER / "exported", "bench")
    path = source.with_name(f"{name}-{compiler}.so").resolve()
    start = time.perf_counter()
    subprocess.run(
        [compiler, "-O3", "-march=native", "-shared", "-fPIC", source, "-lm", "-o", path],
        check=True,
    )
    built = time.perf_counter() - start
    library = ctypes.CDLL(str(path))
    prices, greeks = np.empty(len(book)), np.empty(256)
    given, filled, spare = (x.ctypes.data_as(ctypes.c_void_p) for x in (book, prices, greeks))
    fused, exported, one, with_greeks = race(
        [
            threads.single()(partial(pricer, book)),
            partial(library.bench_price, given, ctypes.c_size_t(len(book)), filled, None),
            partial(library.bench_price, given, ctypes.c_size_t(1), spare, None),
            partial(library.bench_greeks, given, ctypes.c_size_t(1), spare, None),
        ],
        5,
    )
    times = map(markdown.figure, (1e6 * one, 1e6 * (one + with_greeks)))
    difference = markdown.error(abs(prices - pricer(book)).max())
    return [name, compiler, f"{fused / exported:.2f}", *times, difference, f"{built:.0f}"]
