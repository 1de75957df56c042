"""Gauss-Newton and the paper's seven optimizers (`general:SGDtype`), their rates and schedules."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, optim

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.llvm.gram import gram
from lrv_lightning.core.errors import LrvError, choose, listing
from lrv_lightning.core.settings import Optimizer, Schedule
from lrv_lightning.estimators import Estimator
from lrv_lightning.proposals.gauss_newton import BLOCK_SIZE, GaussNewton

GAUSS_NEWTON = "gauss_newton"
_TINY = 1e-15  # gradients shrink as 1/M, far below the usual epsilon
_CLOSE = 1e4  # rates shrink once moving each point by 1 / this could undo the whole error

_WARMUP = 20


@dataclass(frozen=True)
class _Kind:
    make: Callable[..., optim.Optimizer]
    defaults: Mapping[str, float]
    # Its steps scale with the gradient, so its default rate is in units of 1 / curvature.
    follows_gradient: bool = False


OPTIMIZERS = {
    GAUSS_NEWTON: _Kind(
        GaussNewton, {"lr": 0.2, "damping": 1, "momentum": 0.99, "block": BLOCK_SIZE}
    ),
    "adam": _Kind(optim.Adam, {"lr": 0.01, "eps": _TINY}),
    "sgd": _Kind(optim.SGD, {"lr": 1}, follows_gradient=True),
    "momentum": _Kind(optim.SGD, {"lr": 0.5, "momentum": 0.9}, follows_gradient=True),
    "adagrad": _Kind(optim.Adagrad, {"lr": 0.03, "eps": _TINY}),
    "rmsprop": _Kind(optim.RMSprop, {"lr": 0.002, "eps": _TINY}),
    "adadelta": _Kind(optim.Adadelta, {"lr": 1, "eps": 1e-2}, follows_gradient=True),
    "adamax": _Kind(optim.Adamax, {"lr": 0.01, "eps": _TINY}),
}


def complete(choice: Optimizer, tuning: Mapping[str, float]) -> Optimizer:
    """Fills in the problem's `tuning`, then the defaults. A first-order rate stays open."""
    kind = choose("optimizer", choice.name, OPTIMIZERS)
    given = choice.model_dump(exclude={"name"}, exclude_none=True)
    for key in given.keys() - kind.defaults.keys():
        raise LrvError(
            f"optimizer.{key}={given[key]}: {choice.name} has no such setting, "
            f"only {listing(kind.defaults)}."
        )
    defaults = {k: v for k, v in kind.defaults.items() if k != "lr" or choice.name == GAUSS_NEWTON}
    return Optimizer(name=choice.name, **{**defaults, **tuning, **given})


def base_rate(
    choice: Optimizer, estimator: Estimator, samples: Tensor, params: Tensor, targets: Tensor
) -> float:
    """Returns the rate before the schedule: as chosen, or else the default scaled to the start."""
    if choice.lr is not None:
        return choice.lr
    kind = OPTIMIZERS[choice.name]
    linear = estimator.compiled.linearize(params, samples)
    jacobian = linear.jacobian.flatten(0, 1)
    system = gram(jacobian)
    with threads.single():
        if kind.follows_gradient:
            curvature = 2 * float(torch.linalg.eigvalsh(system)[-1]) / len(params)
            return kind.defaults["lr"] / max(curvature, _TINY)
        # The others step by the rate whatever the gradient, which would wreck a very good start.
        error = float((linear.values - targets).square().mean().sqrt())
        reach = float(torch.linalg.vector_norm(jacobian, 1)) / len(jacobian)
    return kind.defaults["lr"] * min(1, _CLOSE * error / max(reach, _TINY))


def make(choice: Optimizer, lr: float, estimator: Estimator, samples: Tensor) -> optim.Optimizer:
    options = choice.model_dump(exclude={"name", "lr", "block"}, exclude_none=True)
    arguments = (samples, estimator.layout.unravel) if choice.name == GAUSS_NEWTON else ([samples],)
    return OPTIMIZERS[choice.name].make(*arguments, lr=lr, **options)


def rate_factor(schedule: Schedule, step: int, steps: int) -> float:
    """Returns what multiplies the optimizer's rate at `step`, counted from 0."""
    done = step / steps
    # Half a step of slack, since a milestone such as 5/6 is typed rounded.
    passed = sum(done + 0.5 / steps >= milestone for milestone in schedule.milestones)
    decay = {
        "quadratic": (1 - done) ** 2,
        "cosine": (1 + math.cos(math.pi * done)) / 2,
        "constant": 1.0,
        "piecewise": schedule.factor**passed,
    }[schedule.name]
    warmup = min(_WARMUP, steps // 4) if schedule.warmup is None else schedule.warmup
    return decay * min((step + 1) / max(warmup, 1), 1)
