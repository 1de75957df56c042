"""The plan of a job: from its config, or from the checkpoint that it resumes."""

import copy
from contextlib import suppress
from typing import Any

from lrv_lightning.cli.common import import_class
from lrv_lightning.core.errors import LrvError, choose, listing, unknown
from lrv_lightning.core.settings import Settings
from lrv_lightning.estimators import Estimator
from lrv_lightning.models import Model
from lrv_lightning.pricing import migrations
from lrv_lightning.problems import PROBLEMS, Note, PathProblem, make_problem
from lrv_lightning.products.base import build
from lrv_lightning.products.notes.folder import is_folder
from lrv_lightning.proposals import PROPOSALS
from lrv_lightning.training import ranks
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan, described, first_checkpoint, make_plan

_HARMLESS = ("progress", "checkpoint_seconds")  # the keys of `trainer` that leave the result alone


def new_plan(values: dict[str, Any]) -> Plan:
    problem = _section(values, "problem")
    if "_target_" not in problem:
        raise LrvError("the problem's YAML must name its class, as `_target_: module.Class`.")
    kind = import_class(problem.pop("_target_"))
    proposal = {k: v for k, v in _section(values, "proposal").items() if k != "_target_"}
    given = {key: value for key, value in values.items() if key not in ("problem", "model")}
    if values.get("model") is not None:
        problem["model"] = _model(kind, _section(values, "model"))
    settings = _for_team(Settings.check(given | {"proposal": proposal}))
    return make_plan(make_problem(kind, problem), settings, _own_estimator(values))


def _model(problem: Any, keys: dict[str, Any]) -> Model:
    """Builds the model of the group, or else the problem's own with other keys."""
    if not (isinstance(problem, type) and issubclass(problem, PathProblem)):
        takers = listing(name for name, x in PROBLEMS.items() if issubclass(x, PathProblem))
        raise LrvError(
            f"this problem has dynamics of its own, and takes no model: leave it out, or choose a "
            f"PathProblem, such as {takers}."
        )
    kind = import_class(keys.pop("_target_")) if "_target_" in keys else type(problem.model)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise LrvError(f"{kind!r} is no model: subclass lrv_lightning.models.Model.")
    for key in keys.keys() - set(kind.setting_names()):
        raise unknown("key", f"model.{key}", [f"model.{name}" for name in kind.setting_names()])
    return kind(**keys)


def with_current_sheets(state: Checkpoint, values: dict[str, Any]) -> dict[str, Any]:
    """Returns the run's problem. That of a folder of notes takes the sheets as they now are."""
    settings = state.problem["settings"]
    if not is_folder(terms := settings.get("terms")) or not state.problem["built_in"]:
        return state.problem
    if not is_folder(folder := _section(values, "problem").get("terms") or terms["folder"]):
        return state.problem
    declared = make_problem(Note, settings).domain.ranges
    changes = {x: y for x, y in state.problem["domain"].items() if tuple(y) != declared[x]}
    now = settings | terms["changes"] | {"terms": folder, "holidays": None, "domain": changes}
    return described(build(Note, now))


def resumed_plan(
    state: Checkpoint, values: dict[str, Any], overrides: list[str], whole: bool
) -> Plan:
    """Returns the checkpoint's plan.

    The overrides may repeat its settings, in part or as a `whole`.
    """
    named = _section(values, "problem").get("_target_", "")
    title = state.problem["name"]
    own_estimator = _own_estimator(values)
    if state.problem["built_in"]:
        kind = choose("problem", title, PROBLEMS)
    elif (kind := import_class(named)).__name__ != title or kind in PROBLEMS.values():
        raise _must_be_named("problem", title)
    if state.settings["proposal"]["name"] not in (*PROPOSALS, "auto") and own_estimator is None:
        raise _must_be_named("proposal", state.settings["proposal"]["name"])
    stored = migrations.run_settings(state.settings)
    keys = [override.partition("=")[0] for override in overrides]
    trainer = {key: values["trainer"][key] for key in _HARMLESS if f"trainer.{key}" in keys}
    settings = Settings.check(stored | {"trainer": stored["trainer"] | trainer})
    if (team := ranks.torchrun_team()) and team.size != settings.trainer.devices:
        raise LrvError(f"the run had {settings.trainer.devices} processes: resume with as many.")
    problem = migrations.problem_settings(kind, state.problem["settings"], state.problem["domain"])
    plan = make_plan(make_problem(kind, problem), settings, own_estimator)

    config = _as_config(plan, settings, problem)
    asked = values if whole or "experiment" in keys else _overlaid(config, values, keys)
    if asked != config and not _is_same_run(asked, plan):
        changes = (
            x
            for x, key in zip(overrides, keys, strict=True)
            if _overlaid(config, values, [key]) != config
        )
        raise LrvError(
            f"{'this command' if whole else next(changes, 'this command')} would change the run, "
            f"which was `{state.command}`: continue it with resume=FOLDER alone, or start anew."
        )
    return plan


def _as_config(plan: Plan, settings: Settings, problem: dict[str, Any]) -> dict[str, Any]:
    """Returns the config from which `new_plan` would make this plan."""
    config: dict[str, Any] = {**settings.model_dump(mode="json"), "model": None}
    config["problem"] = problem | {"_target_": Note if plan.book else type(plan.problem)}
    if plan.own_estimator:
        config["proposal"] |= {"_target_": plan.own_estimator}
    if isinstance(plan.problem, PathProblem):
        config["model"] = plan.problem.model.settings | {"_target_": type(plan.problem.model)}
    return config


def _overlaid(config: dict[str, Any], values: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """Returns `config` with the `values` of these keys. That of a group is its class or name."""
    config = copy.deepcopy(config)
    for key in (key for key in keys if key.partition(".")[0] in config):
        *groups, name = key.split(".")
        source, target = values, config
        for group in groups:
            target[group] = target.get(group) or {}
            source, target = source[group], target[group]
        if not groups and isinstance(source[name], dict):
            target[name] = target[name] or {}
            source, target = source[name], target[name]
            name = "_target_" if "_target_" in source else "name"
        if source.get(name) != "auto":
            target[name] = import_class(source[name]) if name == "_target_" else source.get(name)
    return config


def _is_same_run(values: dict[str, Any], plan: Plan) -> bool:
    def essence(plan: Plan) -> object:
        run = first_checkpoint(plan, "")
        return run.problem, run.settings | {"trainer": run.settings["trainer"]["devices"]}

    with suppress(LrvError):
        return essence(new_plan(values)) == essence(plan)
    return False


def _section(values: dict[str, Any], group: str) -> dict[str, Any]:
    if not isinstance(values.get(group), dict):
        raise LrvError(f"{group}={values.get(group)} is not allowed: choose one from --help.")
    return dict(values[group])


def _own_estimator(values: dict[str, Any]) -> type[Estimator] | None:
    name = _section(values, "proposal").get("_target_")
    kind = import_class(name) if name else None
    if kind and not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise LrvError(
            f"proposal._target_={name} is no estimator: subclass lrv_lightning.Estimator."
        )
    return kind


def _for_team(settings: Settings) -> Settings:
    """Under torchrun, `trainer.devices` records the number of processes that it started."""
    team, devices = ranks.torchrun_team(), settings.trainer.devices
    if team is None:
        return settings
    if devices not in (1, team.per_node, team.size):
        raise LrvError(
            f"trainer.devices={devices}, but torchrun started {team.size}: leave it out."
        )
    trainer = settings.trainer.model_copy(update={"devices": team.size})
    return settings.model_copy(update={"trainer": trainer})


def _must_be_named(role: str, title: str) -> LrvError:
    return LrvError(
        f"this run has a {role} of your own, {title!r}, and a run's files never run code: "
        f"name it again, as {role}._target_=module.{title} or with its YAML."
    )
