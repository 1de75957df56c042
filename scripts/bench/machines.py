"""Training beside another program, to a tolerance, and on long paths."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import torch

import lrv_lightning
from examples.knock_out import UpAndOut
from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.compiler.backends.llvm import loop
from lrv_lightning.core import machine
from lrv_lightning.estimators import Cloud
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from scripts.bench.shared import contracts, run, seconds
from scripts.shared import markdown


class DownAndOut(UpAndOut):
    box = UpAndOut.box | {"maturity": (0.1, 1), "barrier": (70, 85)}
    noise_shape = (252,)

    def payoff(self, p, w):
        step = p.maturity / len(w)
        path = p.spot * ((p.rate - p.vol**2 / 2) * step + p.vol * step.sqrt() * w).cumsum(0).exp()
        is_alive = path.amin() > p.barrier
        return torch.exp(-p.rate * p.maturity) * torch.relu(p.strike - path[-1]) * is_alive


def report() -> str:
    parts = _beside_another_program, _tolerance, _long_path, _compiling
    return markdown.table(["What", "Measured"], [row for part in parts for row in part()])


def _loop(count: int) -> float:
    with threads.limited(count):
        brief = {"steps": 600, "test_size": 256, "measure_greeks": False, "device": "cpu"}
        return lrv_lightning.fit("worst_of_put", **brief).metrics.train_seconds


def _beside_another_program() -> Iterator[tuple[str, str]]:
    count, quota = threads.count(), machine.cores()
    yield (
        "Threads; visible cores; a container's quota",
        f"{count}; {os.cpu_count()}; {quota if quota <= os.cpu_count() else 'none'}",
    )
    yield (
        "The loop on all threads against one, on an idle machine",
        f"{_loop(count) / _loop(1):.2f} of the time",
    )
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            ratio = _loop(count) / _loop(1)
        finally:
            other.kill()
    yield "The same while another program holds a core", f"{ratio:.2f} of the time"


def _tolerance() -> Iterator[tuple[str, str]]:
    sought = run("worst_of_put", "tolerance=3e-3")
    found = sought.pricer.metrics
    told = run("worst_of_put", f"proposal={found.proposal}", f"M={found.M}")
    yield (
        "`problem=worst_of_put tolerance=3e-3`",
        f"`{found.proposal}`, M={found.M}, L2 {markdown.error(found.errors.l2)}, in "
        f"{sought.seconds:.0f} s: {sought.seconds / told.seconds:.2f} times a run told that M",
    )


def _long_path() -> Iterator[tuple[str, str]]:
    daily = run(f"{__name__}.DownAndOut", "proposal=cloud", "M=256", "steps=400")
    headline = run("worst_of_put").seconds
    yield (
        "A down-and-out put on 252 dates, `proposal=cloud M=256 steps=400`",
        f"L2 {markdown.error(daily.pricer.metrics.errors.l2)} in {daily.seconds:.0f} s: "
        f"{daily.seconds / headline:.1f} times the headline run",
    )
    first = seconds(partial(daily.pricer.greeks, contracts(DownAndOut, 1)))
    yield "Its first Greeks", f"{first:.1f} s: {first / headline:.2f} of the headline run"


def _compiling() -> Iterator[tuple[str, str]]:
    def compile_all(dates: int) -> None:
        loop._place_for.cache_clear()
        kind = type("Path", (DownAndOut,), {"noise_shape": (dates,)})
        cloud = Cloud(kind(), 16, Backend(), basis=[[dates**-0.5] * dates])
        params = contracts(kind, 1)
        samples = Sampler(cloud, Design(), "bench").samples()
        for function in (cloud.compiled, cloud.compiled.linearize):
            function(params, samples)
        cloud.cloud_kernels.derivatives([0]).bind(samples)(params)

    short, long = (seconds(partial(compile_all, dates)) for dates in (26, 260))
    yield (
        "Compiling its value, Jacobian and Greeks, on 26 dates and on 260",
        f"{short:.1f} s and {long:.1f} s",
    )
