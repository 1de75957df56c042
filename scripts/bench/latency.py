"""A new process, and one thread against two."""

import subprocess
import sys
from functools import partial

from lrv_lightning.compiler.backends import threads
from scripts.bench.shared import NAMES, contracts, default_pricer, race, run
from scripts.shared import markdown

_HEADERS = ["", "all threads / one", "million samples a second", "first price, s"]


def report() -> str:
    return (
        "`pricer(params)` with its checks: on 200,000 contracts (20,000 for the two path "
        "products), and from the start of a new process.\n\n"
        + markdown.table(_HEADERS, map(_row, NAMES))
    )


def _row(name: str) -> list[str]:
    pricer = default_pricer(name)
    book = contracts(name, 200_000 if name in NAMES[:2] else 20_000).numpy()
    whole = partial(pricer, book)
    together, alone = race([whole, threads.single()(whole)])
    script = (
        f"import lrv_lightning; lrv_lightning.load({str(run(name).folder)!r})({book[0].tolist()})"
    )
    (first,) = race([partial(subprocess.run, [sys.executable, "-c", script], check=True)], 3)
    speed = markdown.figure(len(book) * pricer.metrics.M / together / 1e6)
    return [name, f"{alone / together:.2f}", speed, f"{first:.1f}"]
