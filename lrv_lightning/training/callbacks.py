"""What happens around each step: checks, checkpoints, the progress bar and the logs."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from lrv_lightning.errors import LrvError
from lrv_lightning.problems.base import Batch
from lrv_lightning.progress import step_bar
from lrv_lightning.proposals import Proposal
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.signals import Interrupted, Signals
from lrv_lightning.truth.values import Truth, measure, require_finite

_FEWEST_LOOKS, _LOOKS = 10, 50
_SHORT_INTERVAL = 10  # steps: looks that lie closer cost as much as the training between them
_FEWEST_WATCHED, _MOST_WATCHED = 256, 1024
_SHARE_WATCHED = 0.1  # of the contracts that training sees between two looks


class Watch(Callback):
    """This callback measures the held-out error now and then, for the bar, logs and curve."""

    def __init__(
        self, proposal: Proposal, truth: Truth, history: list[dict[str, float]], earlier_steps: int
    ) -> None:
        self._earlier_steps = earlier_steps
        self._proposal = proposal
        self._history = history
        self._steps = proposal.settings.steps or 0
        short_interval = min(self._steps // _FEWEST_LOOKS, _SHORT_INTERVAL)
        self._interval = max(self._steps // _LOOKS, short_interval, 1)
        between_looks = self._interval * (proposal.settings.batch_size or 0)
        count = min(max(int(_SHARE_WATCHED * between_looks), _FEWEST_WATCHED), _MOST_WATCHED)
        self._params, self._truth = truth.params[:count], truth.values[:count]
        self._losses: list[float] = []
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
        self._losses.append(float(outputs["loss"]))
        done = self._proposal.steps_done
        if done % self._interval == 0 or done == self._steps:
            self._look(trainer)
        self._bar.update()

    def close(self) -> None:
        self._display.close()

    def _look(self, trainer: Trainer) -> None:
        proposal = self._proposal
        values = proposal.estimator.compiled.bind(proposal.samples)(self._params)
        if not values.abs().max() < 1e100:
            raise diverged(proposal)
        errors = measure(values, self._truth)
        scalars = {"held_out/l2": errors.l2, "held_out/max": errors.linf}
        if self._losses:
            scalars |= {"train/loss": math.fsum(self._losses) / len(self._losses)}
            scalars |= {"train/lr": proposal.rate}
        self._losses.clear()
        self._history.append({"step": proposal.steps_done, **scalars})
        self._bar.set_postfix_str(f"L2 error {errors.l2:.2e}", refresh=False)
        for logger in trainer.loggers:
            logger.log_metrics(scalars, self._earlier_steps + proposal.steps_done)


class Guard(Callback):
    """This callback ends a run whose loss is not finite."""

    def __init__(self, proposal: Proposal) -> None:
        self._proposal = proposal

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, batch: Batch, *__: Any
    ) -> None:
        proposal = self._proposal
        if not math.isfinite(outputs["loss"] + proposal.samples.detach().sum()):
            require_finite(proposal.estimator.product, batch.params, batch.targets, "the payoff")
            raise diverged(proposal)


def diverged(proposal: Proposal) -> LrvError:
    return LrvError(
        f"the loss stopped being finite at step {proposal.steps_done}, so no pricer is saved. "
        f"Lower optimizer.lr (now {proposal.base_rate:.3g}), and check that the payoff and its "
        "gradient are finite for every sample."
    )


class Keeper(Callback):
    """This callback writes the checkpoint at intervals, at the end, and on any rank's signal."""

    def __init__(
        self, proposal: Proposal, state: Checkpoint, folder: Path | None, signals: Signals
    ) -> None:
        self._proposal = proposal
        self._state = state
        self._folder = folder
        self._signals = signals

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._signals.install()  # in place of Lightning's handler, which saves nothing
        self._last = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        proposal, number = self._proposal, self._signals.received
        if trainer.world_size > 1:
            flag = torch.tensor(number, device=proposal.device)
            number = int(trainer.strategy.reduce(flag, reduce_op="max"))
        is_due = time.perf_counter() - self._last >= proposal.settings.trainer.checkpoint_seconds
        if number or is_due or proposal.steps_done == proposal.settings.steps:
            self._save()
        if number:
            raise Interrupted(number)

    def _save(self) -> None:
        state = self._state
        proposal = self._proposal
        now = time.perf_counter()
        state.train_seconds += now - self._last
        self._last = now
        state.global_step = proposal.steps_done
        state.state_dict = dict(proposal.state_dict())
        state.optimizer_states = [proposal.configure_optimizers().state_dict()]
        state.write_if_possible(self._folder)
