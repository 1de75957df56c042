"""The loop over a long path: its speed beside hand-vectorised C, and its time to compile."""

import ctypes
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lrv_lightning import PathProblem
from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.compiler.backends.llvm.processor import host
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.models import BlackScholes, LocalVol
from lrv_lightning.models.local_vol import _Smile
from scripts.bench.shared import FOLDER, race, seconds
from scripts.shared import markdown

_SAMPLES, _CONTRACTS = 2048, 32


class LogContract(PathProblem):
    def dates(self, p):
        return [2]

    def value(self, p, path):
        return torch.log(path.spot[-1] / p.spot) - 2 * (p.rate - p.dividend)


class EveryClose(PathProblem):
    def dates(self, p):
        return torch.arange(1, 505) / 252

    def value(self, p, path):
        return path.spot[-1].amin() * (path.spot.amin() < 70)


def report() -> str:
    daily = Mean(EveryClose(BlackScholes(3)), 1, Backend("fused"))
    compiling = seconds(lambda: daily.compiled.bind(torch.zeros(1, 504, 3)))
    rows = [["Tracing and compiling three assets on 504 dates", f"{compiling:.1f} s"]]
    if host().has("avx2"):
        ours, by_hand = _nanoseconds_a_step()
        found = f"{ours:.2f} ns, and {by_hand:.2f} in C: {by_hand / ours:.2f} of its speed"
        rows.append(["A step of local vol, on one thread", found])
    return "Only our time includes the work done once a contract.\n\n" + markdown.table(
        ["", "Measured"], rows
    )


def _nanoseconds_a_step() -> list[float]:
    problem = LogContract(LocalVol()).finer()
    steps, contract = problem.noise_shape[0], problem.domain.centre
    samples = torch.randn(_SAMPLES, steps, 1, generator=seeds.generator("bench"))
    values = Mean(problem, _SAMPLES, Backend()).compiled.bind(samples)
    ours = threads.single()(partial(values, contract.repeat(_CONTRACTS, 1)))

    FOLDER.mkdir(parents=True, exist_ok=True)
    source = Path(__file__).with_name("local_vol.c")
    library = FOLDER.resolve() / "local_vol.so"
    subprocess.run(
        ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True
    )
    function = ctypes.CDLL(str(library)).mean_log_spot
    function.restype = ctypes.c_float
    table = _table(problem, steps)
    noise = samples.reshape(-1, 32, steps).mT.contiguous().numpy()

    def by_hand() -> list[float]:
        return [function(table.ctypes, steps, noise.ctypes, len(noise)) for _ in range(_CONTRACTS)]

    np.testing.assert_allclose(ours()[:, 0], by_hand(), rtol=1e-3)
    return [1e9 * x / (_CONTRACTS * _SAMPLES * steps) for x in race([ours, by_hand])]


def _table(problem: PathProblem, steps: int) -> np.ndarray:
    ends = torch.tensor([0.0, 2.0], dtype=torch.float64)
    knots = problem.model.knot(*ends, torch.arange(steps + 1) / steps)
    dt = knots.diff()
    smile = _Smile.at(problem.domain.view(problem.domain.centre), knots[:-1] + dt / 2)
    curvature, rate = smile.theta * smile.phi**2, 4 * smile.theta_rate
    columns = [smile.phi, smile.skew, 1 - smile.skew**2, rate * (1 + smile.elasticity)]
    columns += [rate * smile.elasticity, curvature * smile.theta / 4, curvature, dt, dt.sqrt()]
    return torch.stack(torch.broadcast_tensors(*columns), 1).float().numpy()
