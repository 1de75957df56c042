"""Samples a second: the fused kernels beside `torch.compile` and eager PyTorch."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.errors import listing
from lrv_lightning.estimators import Mean
from lrv_lightning.kernels import Backend
from lrv_lightning.problems import PROBLEMS
from lrv_lightning.sampling import seeds
from scripts import markdown
from scripts.bench import handwritten
from scripts.bench.shared import NAMES, contracts, race

SAMPLES = 4096
BATCHES = dict(zip(NAMES, [(128, 512, 2048)] * 2 + [(32, 256)] * 2, strict=True))

Entrant = tuple[Callable[[Tensor], Tensor], Tensor]  # a function of the samples, and those


def value(function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    return function(samples)


def gradient(function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    samples = samples.detach().requires_grad_()
    return torch.autograd.grad(function(samples).square().sum(), samples)[0]


def report() -> str:
    rows = []
    for name in NAMES:
        torch.compiler.reset()
        batches = BATCHES[name]
        entrants = [entrant for batch in batches for entrant in _entrants(name, batch)]
        for task in (value, gradient):
            times = np.reshape(race([partial(task, *x) for x in entrants]), (len(batches), -1))
            speeds = (SAMPLES * np.array(batches)[:, None] / times / 1e6).max(0)
            ratios = [f"{speeds[0] / other:.1f}" for other in speeds[1:]]
            rows.append([name, task.__name__, *ratios, *map(markdown.figure, speeds)])
    headers = ["", "", "fused / compiled", "fused / eager", "fused", "compiled", "eager"]
    return (
        f"Million samples a second, with {SAMPLES:,} samples. Each entrant runs at its best batch "
        f"of {listing(BATCHES[NAMES[0]])} contracts ({listing(BATCHES[NAMES[-1]])} for the path "
        "products). Only the fused times include the work done once a contract. A gradient is "
        "the value, then a loss's derivative in the samples.\n\n" + markdown.table(headers, rows)
    )


def _entrants(name: str, batch: int) -> list[Entrant]:
    """Fused, compiled and eager, checked to agree."""
    problem, params = PROBLEMS[name](), contracts(name, batch)
    estimator = Mean(problem, SAMPLES, Backend())
    samples = torch.randn(estimator.shape, generator=seeds.generator("cpu", "bench samples"))
    function, coefficients = getattr(handwritten, name)(problem.domain.view(params))
    compiled, by_coordinate = (
        torch.compile(function, dynamic=False),
        samples.flatten(1).T.contiguous(),
    )
    entrants = [
        (partial(estimator, params), samples),
        (partial(compiled, coefficients), by_coordinate),
        (partial(function, coefficients), by_coordinate),
    ]
    values = [value(*entrant).flatten().float() for entrant in entrants]
    torch.testing.assert_close(values[1:], [values[0]] * 2, rtol=1e-4, atol=1e-4)
    return entrants
