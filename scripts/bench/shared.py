"""What the benchmarks share: the clock, and the default pricers."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

import lrv_lightning
from lrv_lightning.domain import Draws
from lrv_lightning.problems import PROBLEMS
from lrv_lightning.sampling import seeds

NAMES = ("european_call", "worst_of_put", "barrier_put", "heston_call")
FOLDER = Path("outputs/bench")


def seconds(work: Callable[[], object], at_least: float = 0.5) -> float:
    """The median time of a call, after one that warms up."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < at_least:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def contracts(name: str, count: int) -> Tensor:
    return Draws(PROBLEMS[name]().domain)(count, seeds.generator("cpu", "bench"))


def default_pricer(name: str) -> lrv_lightning.Pricer:
    """Trained on first use, and kept."""
    if not (FOLDER / name / "metrics.json").exists():
        lrv_lightning.fit(name, folder=FOLDER / name, overwrite=True, device="cpu")
    return lrv_lightning.load(FOLDER / name)
