"""What happens around each step: checks, checkpoints, the progress bar and the logs."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.problems.base import Batch
from lrv_lightning.progress import step_bar
from lrv_lightning.proposals import Proposal
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.signals import Interrupted, Signals
from lrv_lightning.truth.values import Truth, measure, require_finite

_FEWEST_LOOKS, _LOOKS = 10, 50
_SHORT_INTERVAL = 10  # steps: looks that lie closer cost as much as the training between them
_STEPS_AHEAD_OF_A_GPU = 32
_FEWEST_WATCHED, _MOST_WATCHED = 256, 1024
_SHARE_WATCHED = 0.1  # of the contracts that training sees between two looks


class Guard(Callback):
    """This callback ends a run whose loss is not finite.

    Reading a loss makes the host wait for a GPU. So there, several steps are checked at once.
    """

    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self._interval = _STEPS_AHEAD_OF_A_GPU if proposal.estimator.backend.is_on_gpu else 1
        self._unchecked: list[tuple[Tensor, Batch]] = []

    @property
    def is_due(self) -> bool:
        """After this step, every rank waits for its device."""
        done = self.proposal.steps_done
        return done % self._interval == 0 or done == self.proposal.settings.steps

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, batch: Batch, *__: Any
    ) -> None:
        self._unchecked.append((outputs["loss"] + self.proposal.samples.detach().sum(), batch))
        if self.is_due:
            self.check()

    def check(self) -> None:
        """Raises for the first step that went wrong since the last check."""
        unchecked, self._unchecked = self._unchecked, []
        totals = torch.stack([total for total, _ in unchecked]).tolist() if unchecked else []
        first_step = self.proposal.steps_done - len(unchecked) + 1
        for step, (total, (_, batch)) in enumerate(zip(totals, unchecked, strict=True), first_step):
            if not math.isfinite(total):
                product = self.proposal.estimator.product
                require_finite(product, batch.params, batch.targets, "the payoff")
                raise diverged(self.proposal, step)


def diverged(proposal: Proposal, step: int) -> LrvError:
    return LrvError(
        f"the loss stopped being finite at step {step}, so no pricer is saved. "
        f"Lower optimizer.lr (now {proposal.base_rate:.3g}), and check that the payoff and its "
        "gradient are finite for every sample."
    )


class Watch(Callback):
    """This callback measures the held-out error now and then, for the bar, logs and curve."""

    def __init__(
        self, guard: Guard, truth: Truth, history: list[dict[str, float]], earlier_steps: int
    ) -> None:
        self._earlier_steps = earlier_steps
        self._guard = guard
        self._proposal = proposal = guard.proposal
        self._history = history
        self._steps = proposal.settings.steps or 0
        short_interval = min(self._steps // _FEWEST_LOOKS, _SHORT_INTERVAL)
        self._interval = max(self._steps // _LOOKS, short_interval, 1)
        between_looks = self._interval * (proposal.settings.batch_size or 0)
        count = min(max(int(_SHARE_WATCHED * between_looks), _FEWEST_WATCHED), _MOST_WATCHED)
        self._params, self._truth = truth.params[:count], truth.values[:count]
        self._losses: list[Tensor] = []
        self._bar: Any = None
        self._display = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        proposal = self._proposal
        bar = step_bar(
            "Training", self._steps, proposal.steps_done, proposal.settings.trainer.progress
        )
        self._bar = self._display.enter_context(bar)
        if not self._history:
            self._look(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, *__: Any
    ) -> None:
        self._losses.append(outputs["loss"])
        done = self._proposal.steps_done
        if done % self._interval == 0 or done == self._steps:
            self._look(trainer)
        self._bar.update()

    def close(self) -> None:
        self._display.close()

    def _look(self, trainer: Trainer) -> None:
        proposal = self._proposal
        self._guard.check()
        values = proposal.estimator.compiled.bind(proposal.samples)(self._params)
        if not values.abs().max() < 1e100:
            raise diverged(proposal, proposal.steps_done)
        errors = measure(values, self._truth)
        scalars = {"held_out/l2": errors.l2, "held_out/max": errors.linf}
        if self._losses:
            scalars |= {"train/loss": float(torch.stack(self._losses).double().mean())}
            scalars |= {"train/lr": proposal.rate}
        self._losses.clear()
        self._history.append({"step": proposal.steps_done, **scalars})
        self._bar.set_postfix_str(f"L2 error {errors.l2:.2e}", refresh=False)
        for logger in trainer.loggers:
            logger.log_metrics(scalars, self._earlier_steps + proposal.steps_done)


class Keeper(Callback):
    """This callback writes the checkpoint at intervals, at the end, and on any rank's signal."""

    def __init__(
        self, guard: Guard, state: Checkpoint, folder: Path | None, signals: Signals
    ) -> None:
        self._guard, self._proposal = guard, guard.proposal
        self._state = state
        self._folder = folder
        self._signals = signals

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals.install()  # in place of Lightning's handler, which saves nothing
        self._last = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        proposal, number = self._proposal, self._signals.received
        if trainer.world_size > 1:  # all must stop after the same step
            if not self._guard.is_due:
                return
            flag = torch.tensor(number, device=proposal.device)
            number = int(trainer.strategy.reduce(flag, reduce_op="max"))
        is_due = time.perf_counter() - self._last >= proposal.settings.trainer.checkpoint_seconds
        if number or is_due or proposal.steps_done == proposal.settings.steps:
            self._save()
        if number:
            raise Interrupted(number)

    def _save(self) -> None:
        self._guard.check()
        state = self._state
        proposal = self._proposal
        now = time.perf_counter()
        state.train_seconds += now - self._last
        self._last = now
        state.global_step = proposal.steps_done
        state.state_dict = dict(proposal.state_dict())
        state.optimizer_states = [proposal.configure_optimizers().state_dict()]
        state.write_if_possible(self._folder)
