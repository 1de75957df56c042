"""The loop of both learners: the exercise rule and the points, on one process or several."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from lrv_lightning.compiler.backends import find_device
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.progress import phase
from lrv_lightning.core.settings import Settings
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.reference import Truth
from lrv_lightning.problems import Problem
from lrv_lightning.problems.base import Stream
from lrv_lightning.training import ranks
from lrv_lightning.training.callbacks import PointsSupervisor, Progress, RuleSupervisor, Supervisor
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan, make_plan
from lrv_lightning.training.ranks import Team
from lrv_lightning.training.rule_learner import PathStream, RuleLearner
from lrv_lightning.training.signals import Signals
from lrv_lightning.training.start import Start, find_start

log = logging.getLogger(__name__)


def _fit(
    module: LightningModule,
    problem: Problem,
    team: Team,
    supervisor: Supervisor,
    progress: Progress,
) -> None:
    """Fits `module` in one pass over the problem's stream, on this team of processes."""
    device = next(module.parameters()).device
    devices: Any = team.per_node
    if device.type == "cuda":
        first = device.index - team.local_rank
        devices = list(range(first, first + team.per_node))
    progress.signals.deferred = True
    with _quiet(), supervisor.display:
        trainer = Trainer(
            accelerator=device.type,
            devices=devices,
            num_nodes=team.nodes,
            strategy=DDPStrategy() if team.size > 1 else "auto",
            plugins=[team.environment()],
            max_epochs=1,
            callbacks=[supervisor],
            logger=progress.board or False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
            use_distributed_sampler=False,
        )
        try:
            with team.explaining_a_lost_rank():
                trainer.fit(module, datamodule=problem)
        finally:
            if team.size > 1 and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
    progress.signals.release()


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|copyreg")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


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
    state = progress.state
    proposal = plan.proposal_class(plan.estimator, start.samples, plan.settings, start.rate)
    if state.global_step:
        if state.state_dict["samples"].shape != start.samples.shape:
            raise LrvError(f"{plan.problem.title} has changed since the checkpoint: start anew.")
        proposal.restore(state.global_step, state.state_dict["samples"], state.optimizer_states[0])
    if batches := stream(plan, start, state.global_step, team.rank):
        supervisor = PointsSupervisor(proposal, watched, progress)
        _fit(proposal, plan.problem.streaming(batches), team, supervisor, progress)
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
        log.info("Learning when to exercise %s, in %s steps.", plan.problem.title, f"{steps:,}")
        supervisor = RuleSupervisor(learner, plan.settings.trainer, progress)
        _fit(learner, plan.problem.streaming(remaining), Team(), supervisor, progress)
    return plan.under(learner.frozen())


def _restore(learner: RuleLearner, stored: dict[str, Any], title: str) -> None:
    try:
        learner.load_state_dict(stored["state_dict"])
    except RuntimeError:
        raise LrvError(f"{title} has changed since the checkpoint: start anew.") from None
    learner.configure_optimizers().load_state_dict(stored["optimizer"])
    learner.steps_done = stored["step"]
