"""A proposal: an estimator, as a LightningModule whose one parameter is the sample tensor."""

from typing import Any, ClassVar

import torch
from lightning import LightningModule
from torch import Tensor, nn

from lrv_lightning.core.settings import Settings
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.problems.base import Batch, Problem
from lrv_lightning.products.recipe import Recipe
from lrv_lightning.proposals import optimizers
from lrv_lightning.proposals.gauss_newton import BLOCK_SIZE, linearized
from lrv_lightning.proposals.optimizers import rate_factor


class Proposal(LightningModule):
    """A proposal trains `samples` under complete `settings`, for a user's own estimator too."""

    estimator_class: ClassVar[type[Estimator]]

    def __init__(self, estimator: Estimator, start: Tensor, settings: Settings, lr: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.estimator, self.settings, self.base_rate = estimator, settings, lr
        self.samples = nn.Parameter(start.clone())
        self.steps_done = 0
        self._optimizer = optimizers.make(settings.optimizer, lr, estimator, self.samples)

    @classmethod
    def adapt(cls, recipe: Recipe) -> Recipe:
        """Returns the problem's recipe, changed where this proposal needs it."""
        return recipe

    @classmethod
    def recipe_for(cls, problem: Problem) -> Recipe:
        return cls.adapt(problem.recipe)

    def forward(self, params: Tensor) -> Tensor:
        return self.estimator.compiled(params, self.samples)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    @property
    def rate(self) -> float:
        return float(self._optimizer.param_groups[0]["lr"])

    def training_step(self, batch: Batch, _: int) -> Tensor:
        """Takes one step. A user's payoff may have no slope on an edge, where it is left out."""
        assert self.settings.steps is not None
        factor = rate_factor(self.settings.schedule, self.steps_done, self.settings.steps)
        self._optimizer.param_groups[0]["lr"] = self.base_rate * factor
        optimizer: Any = self.optimizers()
        doubtful = batch.edges if runs_users_code(self.estimator) else 0
        if self.settings.optimizer.name == optimizers.GAUSS_NEWTON:
            size = self.settings.optimizer.block or BLOCK_SIZE
            blocks = linearized(
                self.estimator, self.samples, batch.params, batch.targets, size, doubtful
            )
            squares = optimizer.step(blocks=blocks, average=self.trainer.strategy.reduce)
            loss = squares / len(batch.params)
        else:
            if doubtful:
                batch = batch.with_usable_edges(self._has_finite_slopes(batch.params[:doubtful]))
            loss = self.estimator.cost(self(batch.params), batch.targets).mean()
            self.samples.grad = None
            self.manual_backward(loss)
            optimizer.step()
        self.steps_done += 1
        return loss.detach()

    def _has_finite_slopes(self, params: Tensor) -> Tensor:
        linearize, blocks = self.estimator.compiled.linearize, params.split(BLOCK_SIZE)
        return torch.cat([linearize(block, self.samples).is_finite() for block in blocks])

    def restore(self, step: int, samples: Tensor, optimizer_state: dict[str, Any]) -> None:
        self.steps_done = step
        self.samples.data.copy_(samples)
        self._optimizer.load_state_dict(optimizer_state)
