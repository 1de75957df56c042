"""One run from its plan to a pricer: start, train, judge, save."""

from pathlib import Path

from lrv_lightning.kernels import threads
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.progress import phase, phases_shown
from lrv_lightning.training import ranks
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.choosing import chosen, sobol_instead
from lrv_lightning.training.judging import judge
from lrv_lightning.training.loop import Progress, follow, stream, train
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.ruling import with_rule
from lrv_lightning.training.saving import describe, save
from lrv_lightning.training.search import seek
from lrv_lightning.training.signals import Signals
from lrv_lightning.training.start import find_start


def run(plan: Plan, state: Checkpoint, folder: Path | None) -> Pricer | None:
    """Trains on from `state`. Under torchrun, ranks other than the first return nothing."""
    team = ranks.torchrun_team() or ranks.Team()
    progress_is_shown = plan.settings.trainer.progress and not team.rank
    with Signals() as signals, threads.limited(), phases_shown(progress_is_shown):
        progress = Progress(state, None if team.rank else folder, signals)
        with team.connected(plan.estimator.backend.device):
            plan = _settle(plan, progress, team)
            with team.known_to_lightning():
                if team.rank:
                    follow(plan, progress, team)
                    return None
                return _lead(plan, progress, team)


def _settle(plan: Plan, progress: Progress, team: ranks.Team) -> Plan:
    """The first rank learns any exercise rule and chooses the proposal, and tells the others."""
    state = progress.state
    if not team.rank:
        with ranks.Team().known_to_lightning():
            plan = chosen(with_rule(plan, progress), progress)
    rule, state.proposal_trials = team.broadcast(
        (plan.problem.exercise_rule, state.proposal_trials)
    )
    if not team.rank:
        return plan
    return chosen(plan.under(rule) if rule else plan, progress)


def _lead(plan: Plan, progress: Progress, team: ranks.Team) -> Pricer:
    """Does the work of the first rank, which alone judges and saves."""
    state, found = progress.state, None
    if plan.request.tolerance:
        plan, found = seek(plan, progress)
    assert plan.settings.test_size
    start = find_start(plan.examiner, plan.settings)
    with phase("Valuing the test contracts"):
        test = plan.examiner.test(plan.settings.test_size)
    samples = found.samples if found else train(plan, start, test, progress, team)

    is_by_trial = state.proposal_trials and not found
    sobol = sobol_instead(plan, start, samples) if is_by_trial else None
    if sobol:
        plan, start = sobol
        samples = start.samples
    estimator, settings = plan.estimator, plan.settings
    judgement = judge(plan.examiner, settings, test, start.samples, samples, stream(plan, start))
    search, history = (found.search, found.history) if found else (None, state.history)
    header = describe(estimator, settings, str(start.design), judgement, state, search, bool(sobol))
    return save(estimator, header, judgement, history, progress)
