"""From the start to trained points, on one process or several."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lightning import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.kernels import find_device
from lrv_lightning.problems import Problem
from lrv_lightning.problems.base import Stream
from lrv_lightning.settings import Settings
from lrv_lightning.training import ranks
from lrv_lightning.training.callbacks import Guard, Keeper, Watch
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan, make_plan
from lrv_lightning.training.signals import Signals
from lrv_lightning.training.start import Start, find_start
from lrv_lightning.training.trainer import run_trainer
from lrv_lightning.truth.values import Truth

log = logging.getLogger(__name__)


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


def train(
    plan: Plan, start: Start, watched: Truth | None, progress: Progress, team: ranks.Team
) -> Tensor:
    """Trains as the first rank, which alone watches and writes. An unwatched trial is silent."""
    estimator = plan.estimator
    settings = plan.settings
    devices = plan.settings.trainer.devices
    log.log(
        logging.INFO if watched else logging.DEBUG,
        "%s by %s: M=%d %s, %s evaluations a price. %s steps of %s towards %s targets, on %s "
        "with %s kernels.",
        *(plan.problem.title, estimator.title, estimator.M, estimator.meaning_of_m),
        *(f"{estimator.layout.evaluations:,}", f"{settings.steps:,}", settings.optimizer.name),
        *(settings.reference.name, estimator.backend.device, estimator.compiled.backend_name),
    )
    if devices == 1 or team.size > 1:
        return _steps(plan, start, watched, progress, team)
    if estimator.backend.is_on_gpu:
        find_device(f"cuda:{estimator.backend.device.index + devices - 1}")  # refuses too few
    settings = settings.model_copy(update={"device": str(estimator.backend.device)})
    work = partial(_spawned_rank, plan.problem, settings, plan.own_estimator, progress.state)
    with ranks.spawned(devices, work) as team:
        return _steps(plan, start, watched, progress, team)


def follow(plan: Plan, progress: Progress, team: ranks.Team) -> None:
    """Trains as a rank other than the first, which neither watches nor writes."""
    _steps(plan, find_start(plan.examiner, plan.settings), None, progress, team)


def stream(plan: Plan, start: Start, first_step: int = 0, rank: int = 0) -> Stream:
    """Returns the batches of a training.

    A user's formula need not be safe on other threads, so it gets no batches made ahead. Nor
    does a GPU, which the host is ahead of anyway.
    """
    settings, device = plan.settings, plan.estimator.backend.device
    assert settings.steps and settings.batch_size
    is_ours = plan.problem.is_built_in or settings.reference.name != "exact"
    is_fused = plan.estimator.compiled.backend_name == "fused"
    looks_ahead = is_ours and is_fused and not plan.estimator.backend.is_on_gpu
    batches = settings.batch_size, settings.seed, range(first_step, settings.steps), device, rank
    return Stream(plan.draws, start.targets, *batches, settings.edge_share or 0, looks_ahead)


def _steps(
    plan: Plan, start: Start, watched: Truth | None, progress: Progress, team: ranks.Team
) -> Tensor:
    """Trains from the checkpoint's step to the last, and returns the points."""
    state, signals, board = progress.state, progress.signals, progress.board
    proposal = plan.proposal_class(plan.estimator, start.samples, plan.settings, start.rate)
    if state.global_step:
        if state.state_dict["samples"].shape != start.samples.shape:
            raise LrvError(f"{plan.problem.title} has changed since the checkpoint: start anew.")
        proposal.restore(state.global_step, state.state_dict["samples"], state.optimizer_states[0])
    guard = Guard(proposal)
    watches = [Watch(guard, watched, state.history, progress.earlier_steps)] if watched else []
    callbacks: list[Callback] = [guard, *watches, Keeper(guard, state, progress.folder, signals)]
    signals.deferred = True
    try:
        if batches := stream(plan, start, state.global_step, team.rank):
            run_trainer(proposal, plan.problem.streaming(batches), team, callbacks, board)
    finally:
        for watch in watches:
            watch.close()
    signals.release()
    return proposal.samples.detach().to(start.samples.device)


def _spawned_rank(
    problem: Problem,
    settings: Settings,
    own: type[Estimator] | None,
    state: Checkpoint,
    team: ranks.Team,
) -> None:
    with Signals() as signals:
        signals.deferred = True
        own_settings = settings.model_copy(update={"device": team.device_after(settings.device)})
        follow(make_plan(problem, own_settings, own), Progress(state, None, signals), team)
