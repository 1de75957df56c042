"""One run from plan to pricer: start, train, judge, save."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from lightning import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from lrv_lightning import optimizers
from lrv_lightning.checks.truth import require_finite
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.kernels import find_device
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.problems import Problem
from lrv_lightning.problems.base import Stream
from lrv_lightning.problems.targets import make_targets
from lrv_lightning.sampling import seeds
from lrv_lightning.settings import Settings
from lrv_lightning.training import ranks
from lrv_lightning.training.callbacks import Guard, Keeper, Watch
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.loop import train
from lrv_lightning.training.outcome import Trained, judge, publish
from lrv_lightning.training.plan import Plan, make_plan
from lrv_lightning.training.signals import Signals
from lrv_lightning.training.start import check_start, find_start

log = logging.getLogger(__name__)

_PILOT_CONTRACTS, _TRIAL_CONTRACTS = 256, 64


def first_checkpoint(plan: Plan, command: str) -> Checkpoint:
    problem = plan.problem
    described = {
        "name": problem.title,
        "built_in": problem.is_built_in,
        "settings": problem.stored_settings,
        "domain": {name: list(ends) for name, ends in problem.domain.ranges.items()},
    }
    return Checkpoint(described, plan.settings.model_dump(mode="json"), command)


def run(plan: Plan, state: Checkpoint, folder: Path | None) -> Pricer | None:
    """Trains on from `state`. Under torchrun, ranks other than the first return nothing."""
    estimator, settings = plan.estimator, plan.settings
    team, devices = ranks.torchrun_team() or ranks.Team(), settings.trainer.devices
    with Signals() as signals, team.known_to_lightning():
        if team.rank:
            _train(_on_own_device(plan, team), state, None, team, signals)
            return None
        log.info(
            "%s by %s: M=%d %s, %s evaluations a price. %s steps of %s towards %s targets, on %s "
            "with %s kernels.",
            *(plan.problem.title, estimator.title, estimator.M, estimator.meaning_of_m),
            *(f"{estimator.evaluations:,}", f"{settings.steps:,}", settings.optimizer.name),
            *(settings.reference.name, estimator.backend.device, estimator.backend_name),
        )
        if devices > 1 and team.size == 1:
            _on_own_device(plan, replace(team, local_rank=devices - 1))  # refuses too few GPUs
            work = partial(_follow, plan.problem, settings, _own_class(plan), state)
            with ranks.spawned(devices, work) as team:
                trained = _train(plan, state, folder, team, signals)
        else:
            trained = _train(plan, state, folder, team, signals)
        assert trained is not None
        return publish(judge(plan, trained, state), folder, trained.board)


def _follow(
    problem: Problem,
    settings: Settings,
    own: type[Estimator] | None,
    state: Checkpoint,
    team: ranks.Team,
) -> None:
    """The work of a spawned rank."""
    with Signals() as signals:
        signals.deferred = True
        _train(_on_own_device(make_plan(problem, settings, own), team), state, None, team, signals)


def _own_class(plan: Plan) -> type[Estimator] | None:
    return None if plan.estimator.is_built_in else type(plan.estimator)


def _on_own_device(plan: Plan, team: ranks.Team) -> Plan:
    """The ranks of a node take consecutive GPUs, from the one that `device` names."""
    backend = plan.estimator.backend
    if backend.device.type == "cpu":
        return plan
    device = find_device(f"cuda:{backend.device.index + team.local_rank}")
    return replace(plan, estimator=plan.estimator.like(backend=replace(backend, device=device)))


def _train(
    plan: Plan, state: Checkpoint, folder: Path | None, team: ranks.Team, signals: Signals
) -> Trained | None:
    """Every rank finds the same start. Only the first watches, writes and returns."""
    estimator, settings, seed = plan.estimator, plan.settings, plan.settings.seed
    assert settings.steps and settings.batch_size
    device = estimator.backend.device
    pilot = plan.contracts(_PILOT_CONTRACTS, "pilot contracts")
    start, design = find_start(plan, pilot)
    check_start(plan, pilot, start)
    trial = pilot[:_TRIAL_CONTRACTS]
    targets = make_targets(estimator, settings.reference, trial, seed)
    steps = range(state.global_step, settings.steps)
    batches = settings.batch_size, seed, steps, device, team.rank, settings.edge_share or 0
    stream = Stream(plan.draws, targets, *batches)
    aims = targets(trial, seeds.generator(device, seed, "pilot targets"))
    rate = optimizers.base_rate(settings.optimizer, estimator, start, trial, aims)
    proposal = plan.proposal_class(estimator, start, settings, rate)
    if state.global_step:
        if state.state_dict["samples"].shape != start.shape:
            raise LrvError(f"{plan.problem.title} has changed since the checkpoint: start anew.")
        proposal.restore(state.global_step, state.state_dict["samples"], state.optimizer_states[0])

    truth = watch = board = None
    callbacks: list[Callback] = [Guard(proposal), Keeper(proposal, state, folder, signals)]
    if team.rank == 0:
        truth = plan.test()
        source = "the formula" if truth.kind == "exact" else "the payoff"
        require_finite(plan.problem, truth.params, truth.values, source)
        watch = Watch(proposal, truth, state.history)
        callbacks.insert(1, watch)
    if folder is not None:
        # Points logged after the checkpoint by a run that was killed are dropped.
        purge = state.global_step + 1 if state.global_step else None
        board = TensorBoardLogger(folder, "", "", default_hp_metric=False, purge_step=purge)
    signals.deferred = True
    try:
        if steps:
            train(proposal, plan.problem.streaming(stream), team, callbacks, board)
    finally:
        if watch is not None:
            watch.close()
    signals.release()
    samples = proposal.samples.detach().to(device)
    return None if truth is None else Trained(start, str(design), samples, stream, truth, board)
