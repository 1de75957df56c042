"""What the benchmarks share: the clock, and the default pricers."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from torch import Tensor

import lrv_lightning
from lrv_lightning.domain import Draws
from lrv_lightning.problems import PROBLEMS
from lrv_lightning.sampling import seeds

NAMES = ("european_call", "worst_of_put", "barrier_put", "heston_call")
FOLDER = Path("outputs/bench")
_TURN_SECONDS = 0.1


def race(works: Sequence[Callable[[], object]], rounds: int = 7) -> list[float]:
    """The median time of each call. They take turns, so that a busy moment slows all alike."""
    for work in works:
        work()
    turns = [[_turn(work) for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _turn(work: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < _TURN_SECONDS:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def contracts(name: str, count: int) -> Tensor:
    return Draws(PROBLEMS[name]().domain)(count, seeds.generator("cpu", "bench"))


@cache
def default_pricer(name: str) -> lrv_lightning.Pricer:
    """Trained anew in each sitting, so that its time compares with the others."""
    return lrv_lightning.fit(name, folder=FOLDER / name, overwrite=True, device="cpu")
