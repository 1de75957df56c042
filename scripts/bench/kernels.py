"""Samples a second: the fused kernels beside `torch.compile` and eager PyTorch."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.errors import listing
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.problems import PROBLEMS
from scripts.bench import handwritten
from scripts.bench.shared import NAMES, contracts, race
from scripts.shared import markdown

SAMPLES = 4096
BATCHES = dict(zip(NAMES, [(128, 512, 2048)] * 2 + [(32, 256)] * 2, strict=True))


def value(function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    return function(samples)


def gradient(function: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    samples = samples.detach().requires_grad_()
    return torch.autograd.grad(function(samples).square().sum(), samples)[0]


def report() -> str:
    headers = ["", "", "fused / compiled", "on the largest batch", "fused / eager"]
    rows = [row for name in NAMES for row in _rows(name)]
    return (
        f"Million samples a second, with {SAMPLES:,} samples. Each entrant runs at its best batch "
        f"of {listing(BATCHES[NAMES[0]])} contracts ({listing(BATCHES[NAMES[-1]])} for the path "
        "products). Only the fused times include the work done once a contract. A gradient is "
        "the value, then a loss's derivative in the samples, as Adam takes it. A Jacobian is the "
        "value with each contract's own derivative, as Gauss-Newton takes it, and stands beside "
        "the rivals' gradient.\n\n" + markdown.table([*headers, "fused", "compiled", "eager"], rows)
    )


def _rows(name: str) -> Iterator[list[str]]:
    torch.compiler.reset()
    batches = np.array(BATCHES[name])
    works = [_works(name, batch) for batch in BATCHES[name]]
    times = np.reshape(race([work for each in works for work in each.values()]), (len(works), -1))
    speeds = dict(zip(works[0], SAMPLES * batches / times.T / 1e6, strict=True))
    for task, rivals_task in (("value", "value"), ("gradient",) * 2, ("Jacobian", "gradient")):
        fused = speeds["fused", task]
        compiled = speeds["compiled", rivals_task]
        eager = speeds["eager", rivals_task]
        ratios = fused.max() / compiled.max(), fused[-1] / compiled[-1], fused.max() / eager.max()
        best = (markdown.figure(x.max()) for x in (fused, compiled, eager))
        yield [name * (task == "value"), task, *(f"{x:.1f}" for x in ratios), *best]


def _works(name: str, batch: int) -> dict[tuple[str, str], Callable[[], object]]:
    """By entrant and task. The entrants are checked to agree."""
    problem, params = PROBLEMS[name](), contracts(name, batch)
    estimator = Mean(problem, SAMPLES, Backend())
    samples = torch.randn(estimator.layout.shape, generator=seeds.generator("bench samples"))
    function, coefficients = getattr(handwritten, name)(problem.domain.view(params))
    by_coordinate = samples.flatten(1).T.contiguous()
    entrants = {
        "fused": (partial(estimator.compiled, params), samples),
        "compiled": (partial(torch.compile(function, dynamic=False), coefficients), by_coordinate),
        "eager": (partial(function, coefficients), by_coordinate),
    }
    values = [value(*entrant).flatten().float() for entrant in entrants.values()]
    torch.testing.assert_close(values[1:], [values[0]] * 2, rtol=1e-4, atol=1e-4)
    return {
        (label, task.__name__): partial(task, *entrant)
        for task in (value, gradient)
        for label, entrant in entrants.items()
    } | {("fused", "Jacobian"): partial(estimator.compiled.linearize, params, samples)}
