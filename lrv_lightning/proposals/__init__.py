"""The built-in proposals: each estimator as a LightningModule, with what it changes in a recipe."""

from dataclasses import replace

from lrv_lightning import estimators
from lrv_lightning.problems.recipe import Recipe
from lrv_lightning.proposals.base import Proposal


class MonteCarlo(Proposal):
    estimator_class = estimators.Mean


class Antithetic(Proposal):
    estimator_class = estimators.Antithetic


class Euler(Proposal):
    estimator_class = estimators.Euler

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return replace(recipe, M=256, steps=1000, batch_size=128, least_target=1024)


class Multilevel(Proposal):
    estimator_class = estimators.Multilevel

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return Euler.adapt(recipe)


class Picard(Proposal):
    estimator_class = estimators.Picard

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        return replace(recipe, M=3, steps=600, batch_size=64, least_target=1)


class Weighted(Proposal):
    estimator_class = estimators.Weighted


PROPOSALS = {proposal.estimator_class.option: proposal for proposal in Proposal.__subclasses__()}
