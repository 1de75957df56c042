"""What happens around each step of either learner: checks, logs, the bar and checkpoints."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lrv_lightning.core import settings
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import figure
from lrv_lightning.core.progress import step_bar
from lrv_lightning.estimators.reference import Truth, measure, require_finite
from lrv_lightning.proposals import Proposal
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.rule_learner import RuleLearner
from lrv_lightning.training.signals import Interrupted, Signals

_FEWEST_LOOKS, _LOOKS = 10, 50
_SHORT_INTERVAL = 10  # steps: looks that lie closer cost as much as the training between them
_STEPS_AHEAD_OF_A_GPU = 32  # since reading a loss makes the host wait for it
_FEWEST_WATCHED, _MOST_WATCHED = 256, 1024
_SHARE_WATCHED = 0.1  # of the contracts that training sees between two looks


@dataclass(frozen=True)
class Progress:
    """A run has come so far, records that in this folder, and may be stopped by these signals."""

    state: Checkpoint
    folder: Path | None
    signals: Signals

    @property
    def earlier_steps(self) -> int:
        return sum(trial["steps"] for trial in self.state.trials if "l2" in trial)

    @cached_property
    def board(self) -> TensorBoardLogger | None:
        """Points logged after the checkpoint by a run that was killed are dropped."""
        done = self.earlier_steps + self.state.global_step
        if self.folder is None:
            return None
        purge = done + 1 if done else None
        return TensorBoardLogger(self.folder, "", "", default_hp_metric=False, purge_step=purge)


class Supervisor(Callback):
    """A supervisor checks each step's loss, logs now and then, and writes the checkpoints.

    It writes one at intervals, at the end, and on any rank's signal. A subclass says what its
    learner logs and stores.
    """

    def __init__(
        self, learner: Proposal | RuleLearner, steps: int, options: settings.Trainer, run: Progress
    ) -> None:
        self._learner, self._steps, self._options, self._run = learner, steps, options, run
        self._between_checks = _STEPS_AHEAD_OF_A_GPU if next(learner.parameters()).is_cuda else 1
        short_interval = min(steps // _FEWEST_LOOKS, _SHORT_INTERVAL)
        self._between_looks = max(steps // _LOOKS, short_interval, 1)
        self._unchecked: list[tuple[Tensor, Any]] = []  # each loss, with its batch
        self._unlogged: list[dict[str, Tensor]] = []
        self.title, self.display = "", ExitStack()  # with no title, it neither shows nor logs

    def log_means(self, means: dict[str, float]) -> str:
        """Logs the means of the steps since the last look, and returns a word for the bar."""
        raise NotImplementedError

    def store(self, state: Checkpoint) -> None:
        raise NotImplementedError

    def failure(self, step: int, batch: Any) -> LrvError:
        """Returns the error of a step whose loss is not finite."""
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.signals.install()  # in place of Lightning's handler, which saves nothing
        is_shown = self._options.progress and bool(self.title)
        bar = step_bar(self.title, self._steps, self._learner.steps_done, is_shown)
        self._bar, self._saved_at = self.display.enter_context(bar), time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, batch: Any, *__: Any
    ) -> None:
        done, weights = self._learner.steps_done, next(self._learner.parameters()).detach()
        self._unchecked.append((outputs["loss"] + weights.sum(), batch))
        is_last, signal = done == self._steps, self._run.signals.received
        if is_checked := is_last or done % self._between_checks == 0:
            self._check()
        if self.title:
            self._unlogged.append(outputs)
            if is_last or done % self._between_looks == 0:
                self._look()
        self._bar.update()

        if trainer.world_size > 1:  # all must stop after the same step
            if not is_checked:
                return
            flag = torch.tensor(signal, device=weights.device)
            signal = int(trainer.strategy.reduce(flag, reduce_op="max"))
        is_due = time.perf_counter() - self._saved_at >= self._options.checkpoint_seconds
        if signal or is_due or is_last:
            self._save()
        if signal:
            raise Interrupted(signal)

    def _check(self) -> None:
        """Raises for the first step that went wrong since the last check."""
        unchecked, self._unchecked = self._unchecked, []
        totals = torch.stack([total for total, _ in unchecked]).tolist() if unchecked else []
        first_step = self._learner.steps_done - len(unchecked) + 1
        for step, (total, (_, batch)) in enumerate(zip(totals, unchecked, strict=True), first_step):
            if not math.isfinite(total):
                raise self.failure(step, batch)

    def _look(self) -> None:
        self._check()
        recent, self._unlogged = self._unlogged, []
        names = recent[0] if recent else ()
        means = {x: float(torch.stack([y[x] for y in recent]).double().mean()) for x in names}
        self._bar.set_postfix_str(self.log_means(means), refresh=False)

    def _save(self) -> None:
        self._check()
        state, now = self._run.state, time.perf_counter()
        state.train_seconds += now - self._saved_at
        self._saved_at = now
        self.store(state)
        state.write_if_possible(self._run.folder)


class PointsSupervisor(Supervisor):
    """It logs the error on held-out contracts, if it has some to watch."""

    def __init__(self, proposal: Proposal, watched: Truth | None, run: Progress) -> None:
        super().__init__(proposal, proposal.settings.steps or 0, proposal.settings.trainer, run)
        self._proposal = proposal
        if watched:
            seen = self._between_looks * (proposal.settings.batch_size or 0)
            count = min(max(int(_SHARE_WATCHED * seen), _FEWEST_WATCHED), _MOST_WATCHED)
            self._params, self._truth = watched.params[:count], watched.values[:count]
            self.title = "Training"

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if self.title and not self._run.state.history:
            self._look()

    def log_means(self, means: dict[str, float]) -> str:
        proposal, run = self._proposal, self._run
        values = proposal.estimator.compiled.bind(proposal.samples)(self._params)
        if not values.abs().max() < 1e100:
            raise self.failure(proposal.steps_done, None)
        errors = measure(values, self._truth)
        scalars = {"held_out/l2": errors.l2, "held_out/max": errors.linf}
        if means:
            scalars |= {"train/loss": means["loss"], "train/lr": proposal.rate}
        run.state.history.append({"step": proposal.steps_done, **scalars})
        if run.board:
            run.board.log_metrics(scalars, run.earlier_steps + proposal.steps_done)
        return f"L2 error {figure(errors.l2)}"

    def store(self, state: Checkpoint) -> None:
        state.global_step = self._proposal.steps_done
        state.state_dict = dict(self._proposal.state_dict())
        state.optimizer_states = [self._proposal.configure_optimizers().state_dict()]

    def failure(self, step: int, batch: Any) -> LrvError:
        if batch:
            product = self._proposal.estimator.product
            require_finite(product, batch.params, batch.targets, "the payoff")
        return LrvError(
            f"the loss stopped being finite at step {step}, so no pricer is saved. "
            f"Lower optimizer.lr (now {self._proposal.base_rate:.3g}), and check that the payoff "
            "and its gradient are finite for every sample."
        )


class RuleSupervisor(Supervisor):
    """It logs the loss of an exercise rule, and the mean price under it."""

    def __init__(self, learner: RuleLearner, options: settings.Trainer, run: Progress) -> None:
        super().__init__(learner, learner.steps, options, run)
        self.title = "Exercise rule"

    def log_means(self, means: dict[str, float]) -> str:
        if board := self._run.board:
            board.log_metrics({f"rule/{x}": y for x, y in means.items()}, self._learner.steps_done)
        return f"mean price {means['price']:.4g}"

    def store(self, state: Checkpoint) -> None:
        state.rule = {
            "step": self._learner.steps_done,
            "state_dict": dict(self._learner.state_dict()),
            "optimizer": self._learner.configure_optimizers().state_dict(),
        }

    def failure(self, step: int, batch: Any) -> LrvError:
        return LrvError(
            f"the exercise rule's loss stopped being finite at step {step}: "
            "check that the values and the state are finite on every path."
        )
