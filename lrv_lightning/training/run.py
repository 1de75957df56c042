"""One run from its plan to a pricer: start, train, judge, save."""

from pathlib import Path

from lrv_lightning.kernels import threads
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.training import ranks
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.judging import judge
from lrv_lightning.training.loop import Progress, follow, stream, train
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.saving import describe, save
from lrv_lightning.training.search import seek
from lrv_lightning.training.signals import Signals
from lrv_lightning.training.start import find_start


def run(plan: Plan, state: Checkpoint, folder: Path | None) -> Pricer | None:
    """Trains on from `state`. Under torchrun, ranks other than the first return nothing."""
    team = ranks.torchrun_team() or ranks.Team()
    with Signals() as signals, threads.limited(), team.known_to_lightning():
        if team.rank:
            follow(plan, Progress(state, None, signals), team)
            return None
        progress, found = Progress(state, folder, signals), None
        if plan.request.tolerance:
            plan, found = seek(plan, progress)
        examiner, settings = plan.examiner, plan.settings
        assert settings.test_size

        start = find_start(examiner, settings)
        test = examiner.test(settings.test_size)
        samples = found.samples if found else train(plan, start, test, progress, team)
        judgement = judge(examiner, settings, test, start.samples, samples, stream(plan, start))
        search, history = (found.search, found.history) if found else (None, state.history)
        header = describe(plan.estimator, settings, str(start.design), judgement, state, search)
        return save(plan.estimator, header, judgement, history, progress)
