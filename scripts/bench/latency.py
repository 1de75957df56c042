"""One contract, a new process, one thread against two, and where a training step goes."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import lrv_lightning
from lrv_lightning.kernels import threads
from lrv_lightning.kernels.llvm.fused import FusedKernel, _Loop
from lrv_lightning.optimizers import gauss_newton
from lrv_lightning.sampling.design import PointSet
from lrv_lightning.training import run
from scripts.bench.shared import FOLDER, NAMES, contracts, default_pricer, race
from scripts.shared import markdown

_HEADERS = [
    "",
    "all threads / one",
    "million samples a second",
    "one contract, µs",
    "first price, s",
]


def report() -> str:
    return (
        "`pricer(params)` with its checks: on 200,000 contracts (20,000 for the two path "
        "products), on one, and from the start of a new process.\n\n"
        f"{markdown.table(_HEADERS, map(_row, NAMES))}\n{_step_shares()}"
    )


def _row(name: str) -> list[str]:
    pricer = default_pricer(name)
    book = contracts(name, 200_000 if name in NAMES[:2] else 20_000).numpy()
    whole = partial(pricer, book)
    together, alone, one = race([whole, threads.single()(whole), partial(pricer, book[:1])])
    script = f"import lrv_lightning; lrv_lightning.load({str(FOLDER / name)!r})({book[0].tolist()})"
    (first,) = race([partial(subprocess.run, [sys.executable, "-c", script], check=True)], 3)
    speed = markdown.figure(len(book) * pricer.metrics.M / together / 1e6)
    return [name, f"{alone / together:.2f}", speed, f"{1e6 * one:.0f}", f"{first:.1f}"]


def _step_shares() -> str:
    spent, steps = Counter[str](), 1000
    parts = [
        ("the kernels", _Loop, "__call__"),
        ("the solve", gauss_newton, "_correction"),
        ("making the targets' points", PointSet, "__call__"),
        ("making the targets' points", FusedKernel, "_pack"),
    ]

    def timed(label: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[label] += time.perf_counter() - start
            return result

        return wrapper

    def timed_training(*arguments: Any, train: Callable[..., None] = run.train) -> None:
        with ExitStack() as stack:
            for label, owner, name in parts:
                stack.enter_context(
                    mock.patch.object(owner, name, timed(label, getattr(owner, name)))
                )
            train(*arguments)

    with mock.patch.object(run, "train", timed_training):
        total = lrv_lightning.fit("worst_of_put", steps=steps, device="cpu").metrics.train_seconds
    spent["Lightning, logging and other Python"] = total - spent.total()
    shares = ", ".join(f"{part / total:.0%} {label}" for label, part in spent.most_common())
    return f"A step of the headline run takes {1e3 * total / steps:.1f} ms: {shares}.\n"
