"""The built-in proposals: each estimator as a LightningModule, with what it changes in a recipe."""

import math
from dataclasses import replace

from torch import Tensor

from lrv_lightning import estimators
from lrv_lightning.estimators.cloud_kernels import LEAST_WIDTH
from lrv_lightning.problems.base import Batch, Problem
from lrv_lightning.products.recipe import Recipe
from lrv_lightning.proposals.base import Proposal


class MonteCarlo(Proposal):
    """`proposal=mc` learns the points of a plain mean."""

    estimator_class = estimators.Mean


class Antithetic(Proposal):
    """`proposal=antithetic` learns points that each count with their mirror image."""

    estimator_class = estimators.Antithetic


class Euler(Proposal):
    """`proposal=euler` learns the increments of Euler's scheme."""

    estimator_class = estimators.Euler

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return replace(recipe, M=256, steps=1000, batch_size=128, least_target=1024)


class Multilevel(Proposal):
    """`proposal=mlmc` learns the increments on every level of multilevel Monte Carlo."""

    estimator_class = estimators.Multilevel

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return Euler.adapt(recipe)


class Picard(Proposal):
    """`proposal=mlp` learns the draws of a multilevel Picard approximation."""

    estimator_class = estimators.Picard

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return replace(recipe, M=3, steps=600, batch_size=64, least_target=1)


class Weighted(Proposal):
    """`proposal=weighted` learns a weight beside each point."""

    estimator_class = estimators.Weighted


class Cloud(Proposal):
    """`proposal=cloud` learns a width beside each point."""

    estimator_class = estimators.Cloud

    @classmethod
    def recipe_for(cls, problem: Problem) -> Recipe:
        tuning = {"lr": 0.3, "damping": 1, "momentum": 0.99}
        if math.prod(problem.noise_shape) == 1:
            tuning |= {"damping": 0.01, "momentum": 0.9}
        recipe = problem.recipe
        return replace(recipe, tuning={"gauss_newton": tuning, **recipe.tuning})

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = super().training_step(batch, index)
        self.samples.data[:, -1].clamp_(min=LEAST_WIDTH)
        return loss


PROPOSALS = {proposal.estimator_class.option: proposal for proposal in Proposal.__subclasses__()}
