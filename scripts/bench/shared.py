"""What the benchmarks share: the clock, and the runs."""

import json
import pkgutil
import re
import statistics
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
from torch import Tensor

import lrv_lightning
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.reference import Truth
from lrv_lightning.problems import PROBLEMS, Problem
from lrv_lightning.training.baselines import best_untrained
from lrv_lightning.training.references import Examiner

NAMES = ("european_call", "worst_of_put", "barrier_put", "heston_call")
FOLDER = Path("outputs/bench")
_TURN_SECONDS = 0.1
_LONGEST_NAME = 255  # of a folder
keeps_runs = False  # of an earlier call, with the times that they took then

# A process inherits its parent's peak, so a small one starts the command and reports on it.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def race(works: Sequence[Callable[[], object]], rounds: int = 7) -> list[float]:
    """The median time of each call. They take turns, so that a busy moment slows all alike."""
    for work in works:
        work()
    turns = [[_turn(work) for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _turn(work: Callable[[], object]) -> float:
    times: list[float] = []
    while sum(times) < _TURN_SECONDS:
        times.append(seconds(work))
    return statistics.median(times)


def problem_of(kind: str | type[Problem]) -> Problem:
    return (PROBLEMS[kind] if isinstance(kind, str) else kind)()


def contracts(kind: str | type[Problem], count: int) -> Tensor:
    return Draws(problem_of(kind).domain)(count, seeds.generator("bench"))


def untrained_error(rival: Estimator, truth: Truth) -> float:
    """Returns the L2 error of the best untrained design, which is chosen on other contracts."""
    examiner = Examiner(rival, Draws(rival.product.domain), 0, None, rival.product.has_formula)
    return best_untrained(examiner, truth).errors.l2


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@dataclass(frozen=True)
class Run:
    pricer: lrv_lightning.Pricer
    folder: Path
    seconds: float  # of the whole command
    peak: float  # gigabytes


@cache
def run(problem: str, *overrides: str, device: str = "cpu") -> Run:
    """Trained anew by each call of the benchmarks, so that its time compares with the others."""
    own = pkgutil.resolve_name(problem) if "." in problem else None
    chosen = ["problem=lorenz", f"problem._target_={problem}"] if own else [f"problem={problem}"]
    name = re.sub(r"\W+", "_", " ".join([device, problem, *overrides]))
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 9]}_{zlib.crc32(name.encode()):08x}"
    folder = FOLDER / name
    record = folder / "usage.json"
    if not (keeps_runs and record.exists()):
        usage = command(
            *chosen, *overrides, f"device={device}", "overwrite=true", f"hydra.run.dir={folder}"
        )
        record.write_text(json.dumps(usage))
    usage = json.loads(record.read_text())
    return Run(lrv_lightning.load(folder, own), folder, *usage)


def default_pricer(name: str) -> lrv_lightning.Pricer:
    return run(name).pricer


def valid_book(rows: int) -> pa.Table:
    """Returns worst-of puts with four decimals a number, which all lie in the box."""
    pricer = default_pricer("worst_of_put")
    params = contracts("worst_of_put", rows + rows // 100).numpy().round(4)
    params = params[pricer._engine.screen(params, {}).verdicts == 0][:rows]
    return pa.table(dict(zip(pricer.parameter_names, params.T, strict=True)))


def command(*arguments: object, **options: Any) -> tuple[float, float]:
    """Seconds and peak gigabytes of `python -m lrv_lightning`."""
    words = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "lrv_lightning"]
    start = time.perf_counter()
    peak = int(subprocess.check_output([*words, *map(str, arguments)], **options))
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
