"""One run from its plan to a pricer: start, train, judge, save. `fit` begins one from Python."""

import logging
import os
import signal
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import AccuracyWarning, LrvError, choose
from lrv_lightning.core.progress import phase, phases_shown
from lrv_lightning.core.settings import Settings
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.reference import measure
from lrv_lightning.pricing.engine import PointsEngine
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.pricing.saved import Saved
from lrv_lightning.problems import PROBLEMS, NoteBook, Problem, make_problem
from lrv_lightning.reports import text
from lrv_lightning.training import ranks
from lrv_lightning.training.callbacks import Progress
from lrv_lightning.training.checkpoint import Checkpoint, claim
from lrv_lightning.training.folders import carried_over, needs_training, run_folder
from lrv_lightning.training.judging import judge
from lrv_lightning.training.loop import follow, stream, train, with_rule
from lrv_lightning.training.plan import Plan, first_checkpoint, make_plan
from lrv_lightning.training.saving import describe, save
from lrv_lightning.training.signals import Interrupted, Signals
from lrv_lightning.training.start import find_start
from lrv_lightning.training.tolerance import seek
from lrv_lightning.training.trial import chosen, sobol_instead

log = logging.getLogger(__name__)


def run(plan: Plan, state: Checkpoint, folder: Path | None) -> Pricer | None:
    """Trains on from `state`. Under torchrun, ranks other than the first return nothing."""
    engine = run_folder(plan, state, folder, _run) if plan.book else _run(plan, state, folder, None)
    return Pricer(engine) if engine else None


def _run(
    plan: Plan, state: Checkpoint, folder: Path | None, earlier: Saved | None
) -> PointsEngine | None:
    """Trains one set of points, which may start from `earlier` ones."""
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
                return _lead(plan, progress, team, earlier)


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


def _lead(plan: Plan, progress: Progress, team: ranks.Team, earlier: Saved | None) -> PointsEngine:
    """Does the work of the first rank, which alone judges and saves."""
    state, found = progress.state, None
    if plan.request.tolerance:
        plan, found = seek(plan, progress)
    assert plan.settings.test_size
    start = find_start(plan.examiner, plan.settings)
    with phase("Valuing the test contracts"):
        test = plan.examiner.test(plan.settings.test_size)
    if earlier:
        start = replace(start, samples=carried_over(earlier, start.samples))
    if earlier and not needs_training(plan, earlier, start.samples):
        errors = measure(plan.estimator.compiled.bind(start.samples)(test.params), test.values)
        samples = start.samples
        state.history = [
            {"step": n, "held_out/l2": errors.l2, "held_out/max": errors.linf} for n in (0, 1)
        ]
    else:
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


def fit(
    problem: Problem | type[Problem] | str,
    M: int | None = None,
    *,
    proposal: str | Mapping[str, Any] | type[Estimator] = "auto",
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Pricer:
    """Trains a problem, and returns its pricer with measured errors.

    Args:
        problem: A problem, its class, or the name of a built-in one.
        M: The number of learned points. By default the problem's recipe gives it.
        proposal: A name such as `"cloud"`, a mapping of its keys, or an `Estimator` class.
        folder: Where to write what the command line would. Without one it writes nothing.
        overwrite: Whether to replace a run that is in that folder.
        **settings: The command line's keys. A group takes a name, or a mapping of its keys, as in
            `optimizer={"name": "adam", "lr": 0.005}`.

    >>> brief = {"steps": 100, "test_size": 256, "trainer": {"progress": False}}
    >>> pricer = fit("european_call", M=64, measure_greeks=False, **brief)
    >>> pricer.metrics.errors.l2 < 0.01
    True
    """
    if ranks.torchrun_team():
        raise LrvError("under torchrun, use the command line; fit takes trainer={'devices': 2}.")
    if isinstance(problem, str):
        problem = choose("problem", problem, PROBLEMS)
    if not isinstance(problem, Problem):
        problem = make_problem(problem, {})
    own = proposal if isinstance(proposal, type) and issubclass(proposal, Estimator) else None
    given = {"M": M, "proposal": "auto" if own else proposal, **settings}
    plan = make_plan(problem, Settings.check(given), own)
    arguments = [
        f"{key}={value!r}" for key, value in given.items() if str(value) not in ("None", "auto")
    ]
    arguments += [f"proposal={own.__name__}"] if own else []
    state = first_checkpoint(plan, f"lrv_lightning.fit({', '.join([_spelt(problem), *arguments])})")
    path = None if folder is None else Path(folder)
    if path is not None:
        claim(path, state, overwrite)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            pricer = run(plan, state, path)
    except Interrupted as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise SystemExit(128 + stop.number) from None
    assert pricer is not None
    if text.is_disappointing(pricer.metrics):
        warnings.warn(text.verdict(pricer.metrics), AccuracyWarning, stacklevel=2)
    if pricer.metrics.has_large_gap:
        warnings.warn(" ".join(pricer.metrics.gap_notes), AccuracyWarning, stacklevel=2)
    if pricer.metrics.roughness:
        log.warning("%s", pricer.metrics.roughness)
    return pricer


def _spelt(problem: Problem) -> str:
    """Returns the problem as Python."""
    changes = {
        n: ends for n, ends in problem.domain.ranges.items() if ends != tuple(problem.box[n])
    }
    folder = {"terms": problem.terms["folder"]} if isinstance(problem, NoteBook) else {}
    arguments = problem.settings | folder | ({"domain": changes} if changes else {})
    return f"{type(problem).__name__}({', '.join(f'{k}={v!r}' for k, v in arguments.items())})"
