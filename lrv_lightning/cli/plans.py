"""The plan of a job: from its config, or from the checkpoint that it resumes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from omegaconf import OmegaConf

from lrv_lightning.cli.common import import_class
from lrv_lightning.errors import LrvError, choose, listing, unknown
from lrv_lightning.estimators import Cloud, Estimator
from lrv_lightning.estimators.cloud_kernels import MOMENTS
from lrv_lightning.models import Model
from lrv_lightning.optimizers import GAUSS_NEWTON
from lrv_lightning.optimizers.gauss_newton import BLOCK_SIZE
from lrv_lightning.problems import PROBLEMS, PathProblem, make_problem
from lrv_lightning.proposals import PROPOSALS
from lrv_lightning.settings import Settings
from lrv_lightning.training import ranks
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan, first_checkpoint, make_plan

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
    keys = [override.partition("=")[0] for override in overrides]
    state, values = _with_former_settings(state, values, keys, kind.former_settings)
    changes = [x for x in overrides if _changes(x, state, values)]
    if (changes or whole) and not _is_same_run(state, values):
        raise LrvError(
            f"{changes[0] if changes else 'this command'} would change the run, which was "
            f"`{state.command}`: resume without it, or start a new run."
        )
    trainer = {key: values["trainer"][key] for key in _HARMLESS if f"trainer.{key}" in keys}
    settings = Settings.check(state.settings | {"trainer": state.settings["trainer"] | trainer})
    if (team := ranks.torchrun_team()) and team.size != settings.trainer.devices:
        raise LrvError(f"the run had {settings.trainer.devices} processes: resume with as many.")
    problem = make_problem(
        kind, kind.migrated(state.problem["settings"]) | {"domain": state.problem["domain"]}
    )
    return make_plan(problem, settings, own_estimator)


def _with_former_settings(
    state: Checkpoint, values: dict[str, Any], keys: list[str], of_problem: Mapping[str, Any]
) -> tuple[Checkpoint, dict[str, Any]]:
    """A run from before a setting existed goes on as it began, and so does its command."""
    stored = state.problem["settings"]
    values = values | {"problem": dict(values["problem"])}
    if "edge_share" not in (*state.settings, *keys):
        values["edge_share"] = 0
    optimizer = state.settings["optimizer"]
    if "block" not in optimizer:  # the worst-of put's recipe was another then
        optimizer = optimizer | {"block": BLOCK_SIZE if optimizer["name"] == GAUSS_NEWTON else None}
        values["optimizer"] = values["optimizer"] | {"block": optimizer["block"]}
        values["steps"] = values["steps"] or state.settings["steps"]
    was_plain = (
        "measure_greeks" not in state.settings and state.settings["proposal"]["name"] == "mc"
    )
    if was_plain and values["proposal"] == {"name": "auto"}:  # which took no clouds then
        values["proposal"] = {"name": "mc"}
    proposal = state.settings["proposal"]
    was_chosen = bool(state.proposal_trials)
    if proposal["name"] == Cloud.option and "rule" not in proposal:
        rule = None if state.settings.get("tolerance") else MOMENTS  # a search keeps the request
        proposal = proposal | {"rule": rule}
        was_chosen = not state.problem["built_in"]
    if was_chosen and values["proposal"] == {"name": "auto"}:
        values["proposal"] = {key: proposal[key] for key in ("name", "rule") if key in proposal}
    for key in of_problem.keys() - stored.keys():
        if f"problem.{key}" not in keys:
            values["problem"][key] = of_problem[key]
    problem = state.problem | {"settings": {**of_problem, **stored}}
    newer = {"edge_share": 0, "measure_greeks": values["measure_greeks"]}
    settings = (
        dict.fromkeys(("tolerance", "max_M", "max_seconds", "rule_steps")) | newer | state.settings
    )
    settings |= {"optimizer": optimizer, "proposal": proposal}
    return replace(state, problem=problem, settings=settings), values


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


def _changes(override: str, state: Checkpoint, values: dict[str, Any]) -> bool:
    key = override.partition("=")[0]
    if key in ("resume", *(f"trainer.{name}" for name in _HARMLESS)):
        return False
    group = key.removesuffix("._target_")
    if group == "model" and "_target_" in (values["model"] or {}):
        stored = state.problem["settings"].get("model")
        name = stored.get("component") if isinstance(stored, dict) else None
        return import_class(values["model"]["_target_"]).stored_name() != name
    if group in ("problem", "proposal") and "_target_" in values[group]:
        kind = import_class(values[group]["_target_"])
        saved = state.problem if group == "problem" else state.settings[group]
        return saved["name"] not in (kind.__name__, getattr(kind, "option", None))
    if isinstance(values.get(key), dict):
        key += ".name"
    problem = state.problem["settings"] | {"domain": state.problem["domain"]}
    before = OmegaConf.select(OmegaConf.create(state.settings | {"problem": problem}), key)
    now = OmegaConf.select(OmegaConf.create(values), key, default=NotImplemented)
    return bool(before != now)


def _is_same_run(state: Checkpoint, values: dict[str, Any]) -> bool:
    def essence(run: Checkpoint) -> object:
        return run.problem, run.settings | {"trainer": run.settings["trainer"]["devices"]}

    with suppress(LrvError):
        return essence(first_checkpoint(new_plan(values), "")) == essence(state)
    return False
