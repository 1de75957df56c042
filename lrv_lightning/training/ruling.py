"""The first stage of a run with early exercise, which learns the rule and then freezes it."""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.progress import phase, step_bar
from lrv_lightning.stopping.learner import RuleLearner
from lrv_lightning.stopping.paths import PathStream
from lrv_lightning.training.loop import Progress
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.ranks import Team
from lrv_lightning.training.signals import Interrupted
from lrv_lightning.training.trainer import run_trainer

log = logging.getLogger(__name__)

_LOOKS = 50


def with_rule(plan: Plan, progress: Progress) -> Plan:
    """Learns any exercise rule, and returns the plan for the payoff under it."""
    if plan.awaited_rule is None:
        return plan
    steps = plan.request.rule_steps or plan.problem.recipe.rule_steps
    stored = progress.state.rule
    with phase("Preparing the exercise rule"):
        stream = PathStream(plan.awaited_rule, plan.draws, plan.settings.seed, range(steps))
        learner = RuleLearner(stream, steps)
    if stored:
        _restore(learner, stored, plan.problem.title)
    if remaining := replace(stream, steps=range(learner.steps_done, steps)):
        _train(learner, remaining, plan, progress)
    return plan.under(learner.frozen())


def _restore(learner: RuleLearner, stored: dict[str, Any], title: str) -> None:
    try:
        learner.load_state_dict(stored["state_dict"])
    except RuntimeError:
        raise LrvError(f"{title} has changed since the checkpoint: start anew.") from None
    learner.configure_optimizers().load_state_dict(stored["optimizer"])
    learner.steps_done = stored["step"]


def _train(learner: RuleLearner, stream: PathStream, plan: Plan, progress: Progress) -> None:
    log.info("Learning when to exercise %s, in %s steps.", plan.problem.title, f"{learner.steps:,}")
    keeper = _RuleKeeper(learner, plan, progress)
    progress.signals.deferred = True
    with keeper.display:
        run_trainer(learner, plan.problem.streaming(stream), Team(), [keeper], progress.board)
    progress.signals.release()


class _RuleKeeper(Callback):
    """This callback shows the rule's progress, logs it, and writes its checkpoints."""

    def __init__(self, learner: RuleLearner, plan: Plan, progress: Progress) -> None:
        self._learner = learner
        self._settings = plan.settings.trainer
        self._progress = progress
        self.display, self._recent = ExitStack(), list[dict[str, Tensor]]()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._progress.signals.install()  # in place of Lightning's handler, which saves nothing
        learner, self._last = self._learner, time.perf_counter()
        bar = step_bar("Exercise rule", learner.steps, learner.steps_done, self._settings.progress)
        self._bar = self.display.enter_context(bar)

    def on_train_batch_end(
        self, trainer: Trainer, _: LightningModule, outputs: Any, *__: Any
    ) -> None:
        learner, number = self._learner, self._progress.signals.received
        self._recent.append(outputs)
        is_last = learner.steps_done == learner.steps
        is_due = time.perf_counter() - self._last >= self._settings.checkpoint_seconds
        saves = number or is_last or is_due
        if saves or learner.steps_done % max(learner.steps // _LOOKS, 1) == 0:
            self._look(trainer)
        self._bar.update()
        if saves:
            self._save()
        if number:
            raise Interrupted(number)

    def _look(self, trainer: Trainer) -> None:
        """Logs the steps since the last look. Only here does the host wait for a GPU."""
        recent, self._recent = self._recent, []
        series = {name: torch.stack([x[name] for x in recent]).double().cpu() for name in recent[0]}
        if len(broken := (~series["loss"].isfinite()).nonzero()):
            step = self._learner.steps_done - len(recent) + 1 + int(broken[0])
            raise LrvError(
                f"the exercise rule's loss stopped being finite at step {step}: "
                "check that the values and the state are finite on every path."
            )
        means = {f"rule/{name}": float(x.mean()) for name, x in series.items()}
        self._bar.set_postfix_str(f"mean price {means['rule/price']:.4g}", refresh=False)
        for logger in trainer.loggers:
            logger.log_metrics(means, self._learner.steps_done)

    def _save(self) -> None:
        learner = self._learner
        state = self._progress.state
        now = time.perf_counter()
        state.train_seconds += now - self._last
        self._last = now
        optimizer = learner.configure_optimizers().state_dict()
        state.rule = {
            "step": learner.steps_done,
            "state_dict": dict(learner.state_dict()),
            "optimizer": optimizer,
        }
        state.write_if_possible(self._progress.folder)
