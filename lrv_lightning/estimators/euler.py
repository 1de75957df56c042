"""Means over Euler paths, on one level or on many (`sect:MCEUler` and `sect:MLMC` of the paper)."""

import math
from copy import copy
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.errors import LrvError, whole_number
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import root
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.terms import Term
from lrv_lightning.products.base import Product
from lrv_lightning.products.diffusion import Diffusion

FINEST_LEVEL = 12


def euler_value(product: Diffusion, p: Parameters, w: Tensor) -> Tensor:
    """Returns the terminal value of one path, from normals (steps, Brownian motions).

    As in the paper, the grid spans the box's longest time and the path is interpolated linearly
    to the time in `p`. For a contract beyond the box, the grid stretches to reach it.
    """
    p = copy(p)  # the product may change it in place, and a sample may run twice
    time = p[product.clock]
    step = time.clamp(min=max(product.domain.ranges[product.clock][1], 1e-12)) / len(w)
    x = product.start(p)
    for index, noise in enumerate(w):
        # Written so that at a date of the grid, exactly one step has a slope in time.
        progress = time / step - index
        share = torch.where(progress > 1, 1, progress.relu() if index else progress)
        scale = product.diffusion(p, x)
        shock = scale @ noise if scale.ndim == 2 else scale * noise
        x = x + share * step * product.drift(p, x) + share * root(step) * shock
    return product.terminal(p, x)


def check_steps(product: Diffusion, steps: int, setting: str) -> None:
    if steps < product.fewest_steps:
        level = (product.fewest_steps - 1).bit_length()
        raise LrvError(
            f"{setting} gives {steps} Euler steps, and {product.title} is unstable with fewer "
            f"than {product.fewest_steps}: use that many steps or more (level {level})."
        )


class Euler(Estimator):
    """The estimator is the mean over M paths of `steps` steps."""

    option = "euler"
    meaning_of_m = "Euler paths"
    estimates_price = True
    product: Diffusion

    def __init__(self, product: Product, M: int, backend: Backend, steps: int = 32) -> None:
        super().__init__(product, M, backend)
        self.steps = whole_number("proposal.steps", steps, 1, 2**FINEST_LEVEL)
        check_steps(self.product, self.steps, f"proposal.steps={steps}")
        self.discretisation = f"Euler with {self.steps} steps"

    @classmethod
    def suits(cls, product: Product) -> bool:
        return isinstance(product, Diffusion)

    def terms(self) -> list[Term]:
        shape = (self.steps, self.product.noise_shape[-1])
        return [Term(partial(euler_value, self.product), shape, self.M)]

    def target(self, M: int, level: int | None) -> Estimator:
        """Returns the same scheme, or one of `2^level` steps."""
        if level is None:
            return super().target(M, level)
        steps = 2 ** whole_number("reference.level", level, 0, FINEST_LEVEL)
        check_steps(self.product, steps, f"reference.level={level}")
        return Euler(self.product.unsmoothed(), M, self.backend, steps)


class Multilevel(Estimator):
    """The estimator is the mean on level `coarsest`, plus the mean corrections up to `level`.

    Level l has `2^l` steps, and half the paths of the one below. By default the coarsest is the
    first that the product can bear.
    """

    option = "mlmc"
    meaning_of_m = "paths on the coarsest level, halving with each finer one"
    estimates_price = True
    product: Diffusion

    def __init__(
        self,
        product: Product,
        M: int,
        backend: Backend,
        level: int = 5,
        coarsest: int | None = None,
    ) -> None:
        super().__init__(product, M, backend)
        self.level = whole_number("proposal.level", level, 0, FINEST_LEVEL - 1)
        check_steps(self.product, 2**self.level, f"proposal.level={level}")
        if coarsest is None:
            coarsest = (self.product.fewest_steps - 1).bit_length()
        self.coarsest = whole_number("proposal.coarsest", coarsest, 0, self.level)
        check_steps(self.product, 2**self.coarsest, f"proposal.coarsest={coarsest}")
        self.discretisation = self.finest(1).discretisation

    suits = Euler.suits

    def terms(self) -> list[Term]:
        motions = self.product.noise_shape[-1]
        path = partial(euler_value, self.product)
        terms = [Term(path, (2**self.coarsest, motions), self.M)]
        for level in range(self.coarsest + 1, self.level + 1):
            count = max(terms[-1].count // 2, 1)
            terms.append(Term(self._correction, (2**level, motions), count, evaluations=2))
        return terms

    def _correction(self, p: Parameters, w: Tensor) -> Tensor:
        coarse = (w[0::2] + w[1::2]) / math.sqrt(2)
        return euler_value(self.product, p, w) - euler_value(self.product, p, coarse)

    def target(self, M: int, level: int | None) -> Estimator:
        """Returns a plain mean, one level finer."""
        return self.finest(M).target(M, self.level + 1 if level is None else level)

    def finest(self, M: int) -> Euler:
        return Euler(self.product, M, self.backend, 2**self.level)
