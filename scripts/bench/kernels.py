"""Samples a second: the fused kernels beside `torch.compile` and eager PyTorch."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.estimators import Mean
from lrv_lightning.kernels import Backend
from lrv_lightning.problems import PROBLEMS
from lrv_lightning.sampling import seeds
from scripts import markdown
from scripts.bench import handwritten
from scripts.bench.shared import NAMES, contracts, seconds

SAMPLES = 4096
CONTRACTS = dict(zip(NAMES, (2048, 2048, 256, 256), strict=True))


def with_gradient(function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    samples = samples.detach().requires_grad_()
    return torch.autograd.grad(function(samples).square().sum(), samples)[0]


def report() -> str:
    rows = []
    for name in NAMES:
        problem, params = PROBLEMS[name](), contracts(name, CONTRACTS[name])
        estimator = Mean(problem, SAMPLES, Backend())
        samples = torch.randn(estimator.shape, generator=seeds.generator("cpu", "bench samples"))
        function, coefficients = getattr(handwritten, name)(problem.domain.view(params))
        by_coordinate = samples.flatten(1).T.contiguous()
        entrants = [
            (partial(estimator, params), samples),
            (partial(torch.compile(function, dynamic=False), coefficients), by_coordinate),
            (partial(function, coefficients), by_coordinate),
        ]
        values = [f(w).flatten().float() for f, w in entrants]
        torch.testing.assert_close(values[1:], [values[0]] * 2, rtol=1e-4, atol=1e-4)
        for task, run in (("value", lambda f, w: f(w)), ("gradient", with_gradient)):
            speeds = [len(params) * SAMPLES / seconds(partial(run, *x)) / 1e6 for x in entrants]
            ratios = [f"{speeds[0] / other:.1f}" for other in speeds[1:]]
            rows.append([name, task, *ratios, *map(markdown.figure, speeds)])
    headers = ["", "", "fused / compiled", "fused / eager", "fused", "compiled", "eager"]
    return (
        f"Million samples a second, with {SAMPLES:,} samples on 2,048 contracts (256 for the path "
        "products). A gradient is the value, then a loss's derivative in the samples.\n\n"
        + markdown.table(headers, rows)
    )
