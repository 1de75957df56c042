"""What the learned points are trained towards: a formula, or a simulation on fresh points."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.trials import steadiest_design
from lrv_lightning.products import Product
from lrv_lightning.sampling.design import Design
from lrv_lightning.settings import Reference

# (batch, parameters) and the step's generator -> (batch, k)
Targets = Callable[[Tensor, torch.Generator], Tensor]

_CONTRACTS_AT_ONCE = 1024


def by_formula(product: Product, params: Tensor) -> Tensor:
    values = []
    for part in params.split(_CONTRACTS_AT_ONCE):
        try:
            values.append(product.exact(product.domain.view(part)).reshape(len(part), 1).double())
        except LrvError:
            raise
        except Exception as error:
            raise LrvError(
                f"{product.title}.exact fails with {error!r}. It gets a batch of contracts, "
                "and returns a tensor of one price for each."
            ) from error
    return torch.cat(values)


def target_estimator(estimator: Estimator, reference: Reference) -> Estimator:
    """As in the paper, `reference.samples` counts pairs when the targets are antithetic."""
    assert reference.samples is not None
    points = estimator.like(M=reference.samples).enlarged(2 if reference.antithetic else 1)
    return estimator.target(points, reference.level)


def make_targets(estimator: Estimator, reference: Reference, pilot: Tensor, seed: int) -> Targets:
    """Sobol targets take the design that proves steadiest on the `pilot` contracts."""
    if reference.name == "exact":
        return lambda params, _: by_formula(estimator.product, params)
    target = target_estimator(estimator, reference)
    design = Design(finish="antithetic" if reference.antithetic else "plain")
    if reference.name == "qmc":
        design = steadiest_design(target, reference.antithetic, pilot, seed, "target trial")
    sampler = Sampler(target, design, seed, "targets")
    return sampler.shared if reference.shared else sampler.separate


def require_finite(product: Product, params: Tensor, values: Tensor, what: str) -> None:
    """Names the first contract whose `values` (batch, ...) are not all numbers."""
    broken = ~values.isfinite().flatten(1).all(1)
    if broken.any():
        raise LrvError(
            f"{what} of {product.title} is NaN or infinite at "
            f"{product.domain.describe(params[broken][0])}. Guard its logarithms, roots and "
            "divisions with .clamp(min=...), or narrow problem.domain."
        )
