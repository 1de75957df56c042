"""From a problem and the user's settings to a complete, checked plan, before any work."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import torch

from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.core.component import restored
from lrv_lightning.core.errors import LrvError, choose, listing, unknown
from lrv_lightning.core.progress import phase, phases_shown
from lrv_lightning.core.settings import ProposalChoice, Settings
from lrv_lightning.domain import Draws
from lrv_lightning.estimators import ESTIMATORS, Cloud, Estimator, Mean
from lrv_lightning.estimators.cloud_kernels import MOMENTS, PIECES, NoClouds
from lrv_lightning.estimators.payoff_checks import (
    jumps,
    require_faithful,
    require_scaling,
    trusted_backend,
)
from lrv_lightning.estimators.stopping import Choices, exercise_of
from lrv_lightning.problems import PROBLEMS, NoteBook, PathProblem, Problem
from lrv_lightning.products.exercise import ExerciseRule
from lrv_lightning.products.recipe import Recipe
from lrv_lightning.proposals import PROPOSALS, Proposal
from lrv_lightning.training import defaults, ranks
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.defaults import with_defaults
from lrv_lightning.training.references import Examiner
from lrv_lightning.training.time_steps import with_chosen_steps

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """`settings` has its defaults filled in, so that it alone fixes a training."""

    problem: Problem
    estimator: Estimator
    proposal_class: type[Proposal]
    settings: Settings
    draws: Draws
    request: Settings  # as the user gave them
    choices: tuple[str, ...] = ()  # `mc` and the rules of clouds, if a trial is to choose
    awaited_rule: Choices | None = None  # of a payoff whose exercise rule is still to be learned
    book: NoteBook | None = None  # a folder of notes, if this is the plan of its first group

    @property
    def examiner(self) -> Examiner:
        seed, reference = self.settings.seed, self.settings.reference
        return Examiner(
            self.estimator, self.draws, seed, reference.level, reference.name == "exact"
        )

    @property
    def own_estimator(self) -> type[Estimator] | None:
        return None if self.estimator.is_built_in else type(self.estimator)

    def by(self, choice: str) -> "Plan":
        """Returns the plan for `mc`, or for clouds by this rule."""
        if choice == self.choice:
            return self
        other = _plan_by(choice, self.problem, self.request, self.draws, self.estimator.backend)
        return replace(other, choices=self.choices)

    @property
    def choice(self) -> str:
        return self.estimator.variant

    def under(self, rule: ExerciseRule) -> "Plan":
        """Returns the plan for the payoff under its learned rule."""
        return make_plan(self.problem.with_exercise_rule(rule), self.request, self.own_estimator)

    def resized(self, M: int, steps: int) -> "Plan":
        estimator = self.estimator.like(M=M)
        request = self.request.model_copy(update={"steps": steps})
        settings = with_defaults(request, estimator, self.proposal_class.recipe_for(self.problem))
        return replace(self, estimator=estimator, settings=settings)


@threads.limited()
def make_plan(problem: Problem, settings: Settings, own: type[Estimator] | None = None) -> Plan:
    """Returns the checked plan of a run.

    `own` is a user's estimator, which takes the place of the named proposal.
    """
    if not hasattr(problem, "domain"):
        raise LrvError(f"{type(problem).__name__}.__init__ must call super().__init__(domain).")
    defaults.check_tolerance(settings)
    if isinstance(problem, NoteBook) and (groups := problem.groups):
        if ranks.torchrun_team() or settings.tolerance or own:
            raise LrvError(
                "a folder of notes takes no torchrun, tolerance or estimator of your own: use "
                "trainer.devices, M and a built-in proposal."
            )
        return replace(make_plan(groups[0], settings), book=problem)
    problem.require_valid_gammas()
    draws, name = Draws(problem.domain), settings.proposal.name
    with phases_shown(settings.trainer.progress), phase("Compiling and checking the payoff"):
        M = settings.M or problem.recipe.M
        problem = with_chosen_steps(problem, M, _backend(problem, settings))
        awaited = _awaited_rule(problem, settings)
        if name == "auto":
            name = problem.recipe.proposal
            if not (own or awaited) and (plan := _on_clouds(problem, settings, draws)):
                return plan
            if awaited and settings.proposal.model_extra:
                name = Cloud.option
        plan = replace(_plan(problem, settings, draws, name, own), awaited_rule=awaited)
        is_open = settings.proposal == ProposalChoice() and type(plan.estimator) in (Mean, Cloud)
        if settings.tolerance and is_open and not awaited:  # it asks for the cheapest pricer
            rules = (plan.choice,) if plan.estimator.cloud_kernels else (MOMENTS, PIECES)
            return replace(plan, choices=(*rules, Mean.option))
        return plan


def _awaited_rule(problem: Problem, settings: Settings) -> Choices | None:
    """Refuses a choice that looks ahead, before any training."""
    if problem.exercise_rule:
        return None
    if not (Mean.suits(problem) and exercise_of(problem)):
        if settings.rule_steps:
            raise LrvError(f"rule_steps: {problem.title} has no early exercise. Leave it out.")
        return None
    choices = Choices(problem, _backend(problem, settings))
    return choices if choices.information else None


def first_checkpoint(plan: Plan, command: str) -> Checkpoint:
    """Returns the state of a run before its first step.

    A search or an open choice keeps the user's own settings, from which its trials follow.
    """
    is_open = plan.request.tolerance or plan.choices or plan.awaited_rule or plan.book
    problem = plan.book or plan.problem
    settings = plan.request if is_open else plan.settings
    stored = settings.model_dump(mode="json")
    stored["proposal"] |= {"name": plan.estimator.title} if plan.own_estimator else {}
    return Checkpoint(described(problem), stored, command)


def described(problem: Problem) -> dict[str, Any]:
    return {
        "name": problem.title,
        "built_in": problem.is_built_in,
        "settings": problem.stored_settings,
        "domain": {name: list(ends) for name, ends in problem.domain.ranges.items()},
    }


def _on_clouds(problem: Problem, settings: Settings, draws: Draws) -> Plan | None:
    """Opens the trial for a user's payoff that jumps or is on a path, unless its author chose."""
    is_open = problem.smoothing is None and problem.recipe.proposal == Mean.option
    if problem.is_built_in or not (is_open and Mean.suits(problem)):
        return None
    plain = Mean(problem, 1, _backend(problem, settings))
    if not (isinstance(problem, PathProblem) or jumps(plain, draws)):
        return None
    rules, refusals = (MOMENTS, PIECES), []
    for i, rule in enumerate(rules):
        try:
            if settings.proposal.model_extra:  # the keys of a cloud leave nothing to choose
                return _plan(problem, settings, draws, Cloud.option, None)
            plan = _plan_by(rule, problem, settings, draws)
            return replace(plan, choices=(*rules[i:], Mean.option))
        except NoClouds as refusal:
            refusals.append(refusal.reason)
    if jumps(plain, draws):
        log.warning("%s jumps, but keeps plain points: %s.", problem.title, refusals[0])
    return None


def _plan_by(
    choice: str, problem: Problem, request: Settings, draws: Draws, trusted: Backend | None = None
) -> Plan:
    """Returns the plan of one `choice` of a trial: `mc`, or a rule of clouds."""
    keys = {"name": choice} if choice == Mean.option else {"name": Cloud.option, "rule": choice}
    settings = request.model_copy(update={"proposal": ProposalChoice(**keys)})
    return replace(_plan(problem, settings, draws, keys["name"], None, trusted), request=request)


def _plan(
    problem: Problem,
    settings: Settings,
    draws: Draws,
    name: str,
    own: type[Estimator] | None,
    trusted: Backend | None = None,
) -> Plan:
    """Returns the plan of a named proposal. A `trusted` backend has passed with this payoff."""
    proposal_class = Proposal if own else choose("proposal", name, PROPOSALS)
    recipe = proposal_class.recipe_for(problem)
    estimator = _estimator(problem, settings, own or proposal_class.estimator_class, recipe)
    filled = with_defaults(settings, estimator, recipe)
    if (backend := trusted or trusted_backend(estimator, draws)) != estimator.backend:
        estimator = estimator.like(backend=backend)
    require_faithful(estimator, draws)
    require_scaling(estimator, draws)
    return Plan(problem, estimator, proposal_class, filled, draws, settings)


def _estimator(
    problem: Problem, settings: Settings, kind: type[Estimator], recipe: Recipe
) -> Estimator:
    """Builds an estimator of this `kind`, or names those that would suit the problem."""
    if not kind.suits(problem):
        proposals = [name for name, other in ESTIMATORS.items() if other.suits(problem)]
        if not proposals:
            raise LrvError(f"{problem.title} needs a method payoff(self, p, w).")
        plain = {name: x for name, x in PROBLEMS.items() if not issubclass(x, PathProblem)}
        problems = [name for name, other in plain.items() if kind.suits(other())]
        raise LrvError(
            f"proposal={kind.option} does not suit problem={problem.title}, which takes "
            f"{listing(proposals)}. {kind.option} suits {listing(problems)}."
        )
    options = restored(settings.proposal.model_extra or {})
    known = kind.setting_names()
    for key in options.keys() - set(known):
        raise unknown("key", f"proposal.{key}", [f"proposal.{name}" for name in known])
    # A recipe's options are made for each other: pieces, for one, take no `directions`.
    rules = {options.get("rule"), recipe.options.get("rule")} - {None}
    if kind.option == recipe.proposal and len(rules) < 2:
        options = options | {k: x for k, x in recipe.options.items() if options.get(k) is None}
    return kind(problem, settings.M or recipe.M, _backend(problem, settings), **options)


def _backend(problem: Problem, settings: Settings) -> Backend:
    dtype = getattr(torch, settings.dtype) if settings.dtype else problem.dtype
    return Backend.named(settings.backend, ranks.own_device(settings.device), dtype)
