"""What the learned points are trained towards: a formula, or a simulation on fresh points."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.sizes import enlarged
from lrv_lightning.estimators.trials import steadiest_design
from lrv_lightning.kernels import send
from lrv_lightning.sampling.design import Design
from lrv_lightning.settings import Reference
from lrv_lightning.truth.values import by_formula

# Contracts (batch, parameters) on the host, and the step's generator -> (batch, k) on the device
Targets = Callable[[Tensor, torch.Generator], Tensor]


def target_estimator(estimator: Estimator, reference: Reference) -> Estimator:
    """Returns the estimator of simulated targets.

    As in the paper, `reference.samples` counts pairs when the targets are antithetic.
    """
    assert reference.samples is not None
    points = enlarged(estimator.like(M=reference.samples), 2 if reference.antithetic else 1)
    return estimator.training_target(points, reference.level)


def make_targets(estimator: Estimator, reference: Reference, pilot: Tensor, seed: int) -> Targets:
    """Returns the function that gives a batch its targets.

    Sobol targets take the design that proves steadiest on the `pilot` contracts.
    """
    device = estimator.backend.device
    if reference.name == "exact":
        return lambda params, _: send(by_formula(estimator.product, params), device)
    target = target_estimator(estimator, reference)
    design = Design(finish="antithetic" if reference.antithetic else "plain")
    if reference.name == "qmc":
        design = steadiest_design(target, reference.antithetic, pilot, seed, "target trial")
    sampler = Sampler(target, design, seed, "targets")
    simulate = sampler.shared if reference.shared else sampler.separate
    return lambda params, generator: simulate(send(params, device), generator)
