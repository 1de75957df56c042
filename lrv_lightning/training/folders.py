"""A run on a folder of notes. Each group is a run of its own, and their pricers become one.

When sheets are added or changed, a group starts from the points that it had.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.metrics import Errors, Metrics, figure
from lrv_lightning.core.progress import phase
from lrv_lightning.core.settings import ProposalChoice
from lrv_lightning.domain import seeds
from lrv_lightning.estimators.reference import measure
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.engine import PointsEngine
from lrv_lightning.pricing.groups import GroupsEngine
from lrv_lightning.pricing.loading import engine_of
from lrv_lightning.pricing.saved import Saved
from lrv_lightning.problems import NoteBook
from lrv_lightning.reports import evidence, pages
from lrv_lightning.training import checkpoint
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan, first_checkpoint, make_plan

log = logging.getLogger(__name__)

_TESTS_OF_A_NEW_NOTE, _MOST_TESTS = 48, 1024
_ROOM = 1.5  # times the earlier L2 error, up to which a new note needs no training
_SHARE_OF_STEPS = 0.3  # for training on from earlier points

Run = Callable[[Plan, Checkpoint, Path | None, Saved | None], PointsEngine | None]


def run_folder(plan: Plan, state: Checkpoint, folder: Path | None, run: Run) -> GroupsEngine:
    """Trains each group that the folder's pricer lacks, or has with other sheets."""
    assert plan.book
    has_pricer = folder is not None and (folder / storage.FILE_NAME).exists()
    before = storage.read(folder / storage.FILE_NAME).groups if folder and has_pricer else ()
    earlier = {_terms(x)["group"]: x for x in before}
    engines = []
    for group in plan.book.groups:
        own = folder and folder / checkpoint.GROUPS / group.group
        finished = (
            storage.read(storage.locate(own)) if own and checkpoint.is_finished(own) else None
        )
        found = (x for x in (finished, earlier.get(group.group)) if x and _terms(x) == group.terms)
        if saved := next(found, None):
            engine: object = engine_of(saved, own, None, None, plan.estimator.backend.on_cpu)
        else:
            log.info("The group %s has %d of the notes.", group.group, len(group.sheets))
            its_plan, start = _plan_of(group, plan, earlier.get(group.group))
            engine = run(its_plan, _state_of(its_plan, state, own), own, start)
        assert isinstance(engine, PointsEngine)
        engines.append(engine)

    saved = _joined(plan.book, state, [x.saved for x in engines])
    if folder:
        saved.write(folder / storage.FILE_NAME)
        pages.write_book_page(saved, folder)
        evidence.write_metrics(saved.header.metrics, folder)
    return GroupsEngine(saved, plan.book, engines)


def carried_over(earlier: Saved, start: Tensor) -> Tensor:
    """Returns the earlier clouds. Any steps that they lack take the coordinates of `start`."""
    points, size = start.clone(), earlier.samples[0].numel()
    learned = earlier.learned.to(start).flatten(1)
    points.flatten(1)[:, :size] = learned[:, :size]
    if extras := learned.shape[1] - size:
        points[:, -extras:] = learned[:, size:]
    return points


@phase("Measuring the new notes")
def needs_training(plan: Plan, earlier: Saved, samples: Tensor) -> bool:
    """Says whether a new or changed note errs more than the worst so far, and than most by far."""
    group, metrics = plan.problem, earlier.header.metrics
    assert isinstance(group, NoteBook) and metrics.errors_by_value
    if group.exercise_rule or group.noise_shape != earlier.samples.shape[1:]:
        return True
    old, sheets = _terms(earlier)["sheets"], group.terms["sheets"]
    if not (new := [i for i, name in enumerate(sheets) if old.get(name) != sheets[name]]):
        return False
    count = min(_TESTS_OF_A_NEW_NOTE * len(new), max(_MOST_TESTS, 8 * len(new)))
    params, domain = plan.examiner.contracts(count, "new notes"), group.domain
    params[:, domain.names.index("note")] = notes = params.new_tensor(new).repeat(count)[:count]
    ages = params.new_empty(count, 2).uniform_(
        generator=seeds.generator(plan.settings.seed, "ages")
    )
    params = domain.made_possible(domain.changed(params, group.drawn(domain.view(params), ages)))
    truth, values = (
        plan.examiner.test_on(params, "new "),
        plan.estimator.compiled.bind(samples)(params),
    )
    worst = max(measure(values[notes == x], truth.values[notes == x]).l2 for x in new)
    allowed = max(
        _ROOM * metrics.errors.l2, *(x.l2 for x in metrics.errors_by_value["note"].values())
    )
    verdict = "so it trains on" if worst > allowed else "so the points stay"
    log.info(
        "New notes err by up to %s (L2), and may by %s, %s.",
        figure(worst),
        figure(allowed),
        verdict,
    )
    return worst > allowed


def _terms(saved: Saved) -> dict[str, Any]:
    return saved.header.problem.settings["terms"]


def _plan_of(group: NoteBook, first: Plan, earlier: Saved | None) -> tuple[Plan, Saved | None]:
    """Returns a group's plan, and the earlier points if that can start from them."""
    if earlier:
        header = earlier.header
        same_grid = group.with_time_steps(header.problem.settings["time_steps"])
        added = math.prod(same_grid.noise_shape) - earlier.samples[0].numel()
        if added >= 0:
            keys = {"name": header.proposal.name, **header.proposal.settings}
            if "basis" in keys:
                keys["basis"] = [[*row, *[0.0] * added] for row in keys["basis"]]
            steps = first.request.steps or math.ceil(_SHARE_OF_STEPS * first.settings.steps)  # type: ignore[operator]
            changes = {"proposal": ProposalChoice(**keys), "M": header.M, "steps": steps}
            return make_plan(same_grid, first.request.model_copy(update=changes)), earlier
    is_first = isinstance(first.problem, NoteBook) and first.problem.group == group.group
    return replace(first, book=None) if is_first else make_plan(group, first.request), None


def _state_of(plan: Plan, whole: Checkpoint, folder: Path | None) -> Checkpoint:
    """Returns the group's checkpoint, if it is of these sheets, and else begins anew."""
    fresh = first_checkpoint(plan, whole.command)
    if folder is None:
        return fresh
    stored = checkpoint.read(folder) if (folder / checkpoint.FILE_NAME).exists() else None
    if stored and stored.problem == fresh.problem:
        return stored
    checkpoint.claim(folder, fresh, overwrite=True)
    return fresh


def _joined(book: NoteBook, state: Checkpoint, groups: Sequence[Saved]) -> Saved:
    """Each note counts equally in the errors. What cannot be pooled is the first group's."""
    runs, first = [x.header.metrics for x in groups], groups[0]
    shares = torch.tensor([len(_terms(x)["sheets"]) / len(book.sheets) for x in groups])

    def pooled(of: Callable[[Metrics], Errors | None]) -> Errors | None:
        if not all(found := [of(x) for x in runs]):
            return None
        l1, l2, linf = torch.tensor([list(dict(x or {}).values()) for x in found]).T
        return Errors(l1=float(shares @ l1), l2=math.sqrt(shares @ l2**2), linf=float(linf.max()))

    kinds = "errors", "edge_errors", "hard_errors", "ordinary_errors", "initial_errors"
    gaps = "exercise_gap", "edge_exercise_gap", "eve_exercise_gap"
    notes = {name: x for run in runs for name, x in (run.errors_by_value or {})["note"].items()}
    changes = {
        **{name: pooled(attrgetter(name)) for name in kinds},
        **{name: next(filter(None, map(attrgetter(name), runs)), None) for name in gaps},
        "baselines": {x: pooled(lambda run, x=x: run.baselines[x]) for x in runs[0].baselines},  # type: ignore[misc]
        "errors_by_value": {"note": notes},
        "certainty": None if runs[1:] else runs[0].certainty,
        "schedule": book.terms_in_words,
        "train_seconds": sum(x.train_seconds for x in runs),
        "test_size": sum(x.test_size for x in runs),
    }
    header = first.header.model_copy(
        update={
            "problem": storage.Part.model_validate(state.problem),
            "box": book.domain.ranges,
            "choices": book.domain.choices,
            "metrics": runs[0].model_copy(update=changes),
            "rule": None,
        }
    )
    return replace(first, header=header, rule=None, groups=tuple(groups))
