"""A run's complete settings: what the user has left open, and what its limits forbid."""

import logging
from collections.abc import Callable

import torch

from lrv_lightning.core import machine
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.settings import Optimizer, Reference, Settings
from lrv_lightning.estimators import Antithetic, Estimator, Multilevel
from lrv_lightning.estimators.point_sets import MOST_DIMENSIONS
from lrv_lightning.estimators.reference import has_formula
from lrv_lightning.estimators.sampler import fits_sobol
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.problems.base import target_estimator
from lrv_lightning.products.recipe import Recipe
from lrv_lightning.proposals import optimizers
from lrv_lightning.training.ranks import torchrun_team

log = logging.getLogger(__name__)

_TESTS_BY_FORMULA = 16384


def with_defaults(settings: Settings, estimator: Estimator, recipe: Recipe) -> Settings:
    """Returns complete settings, or refuses them if the estimator cannot train under them."""
    if estimator.product.exercise_rule:
        free = int((~estimator.product.domain.is_fixed).sum())
        recipe = recipe.under_a_rule(estimator.layout.numbers, free)
    if estimator.backend.is_on_gpu:
        recipe = recipe.on_a_gpu()
    tests = _TESTS_BY_FORMULA if has_formula(estimator) else recipe.test_size
    filled = {
        **dict.fromkeys(("tolerance", "max_M", "max_seconds")),
        "proposal": {"name": estimator.title, **estimator.stored_settings},
        "M": estimator.M,
        "steps": settings.steps or _at(recipe.steps, estimator.M),
        "batch_size": settings.batch_size or recipe.batch_size,
        "edge_share": recipe.edge_share if settings.edge_share is None else settings.edge_share,
        "reference": _reference(estimator, settings.reference, recipe),
        "optimizer": _optimizer(estimator, settings.optimizer, recipe),
        "dtype": str(estimator.backend.dtype).removeprefix("torch."),
        "test_size": settings.test_size or tests,
        "baselines": tuple(dict.fromkeys(("mc", "sobol", *settings.baselines))),
    }
    settings = Settings.check(dict(settings) | filled)
    check_sobol(estimator, settings)
    check_memory(estimator, settings)
    return settings


def _reference(estimator: Estimator, given: Reference, recipe: Recipe) -> Reference:
    """Returns where the targets come from: the formula, or a simulation of a definite size."""
    level = given.level
    if level is None and isinstance(estimator, Multilevel) and not recipe.finer_targets:
        level = estimator.level
    samples = given.samples or max(target_size(estimator, recipe.target_ratio), recipe.least_target)
    simulated = given.model_copy(update={"samples": samples, "level": level})
    if given.name == "mc" and given.antithetic is None:
        simulated = simulated.model_copy(update={"antithetic": isinstance(estimator, Antithetic)})
    target = target_estimator(estimator, simulated)
    asks_simulation = given != Reference(name=given.name)
    if given.name == "exact" and not has_formula(estimator):
        raise LrvError(
            f"reference=exact needs a formula, and {estimator.product.title} with "
            f"proposal={estimator.title} has none: use reference=qmc."
        )
    if given.name == "exact" and asks_simulation:
        log.warning("reference=exact simulates nothing, so its other keys have no effect.")
    if given.name in ("qmc", "mc"):
        return simulated
    prefers_formula = has_formula(estimator) and recipe.use_formula and not asks_simulation
    if given.name == "exact" or prefers_formula:
        return Reference(name="exact")
    return simulated.model_copy(update={"name": "qmc" if fits_sobol(target) else "mc"})


def _optimizer(estimator: Estimator, given: Optimizer, recipe: Recipe) -> Optimizer:
    name = given.name
    is_least_squares = type(estimator).cost is Estimator.cost
    if name == "auto":
        name = recipe.optimizer if is_least_squares else "adam"
    if name == optimizers.GAUSS_NEWTON and not is_least_squares:
        raise LrvError(
            f"optimizer={name} lowers squared error only, and {estimator.title} has a cost of "
            "its own: use optimizer=adam."
        )
    tuning = {key: _at(x, estimator.M) for key, x in recipe.tuning.get(name, {}).items()}
    return optimizers.complete(given.model_copy(update={"name": name}), tuning)


def _at(default: float | Callable[[int], float], M: int) -> float:
    """A recipe may give a default as a function of M."""
    return default(M) if callable(default) else default


def check_tolerance(settings: Settings) -> None:
    if settings.tolerance and settings.M:
        raise LrvError(
            f"tolerance={settings.tolerance:g} chooses M, so M={settings.M} cannot go with it: "
            f"leave one out, or write max_M={settings.M}."
        )
    if not settings.tolerance and (settings.max_M or settings.max_seconds):
        raise LrvError(
            "max_M and max_seconds limit the search for a tolerance: give tolerance too."
        )
    if settings.tolerance and torchrun_team():
        raise LrvError(
            "a tolerance cannot be sought under torchrun: use trainer.devices, or give M."
        )


def check_sobol(estimator: Estimator, settings: Settings) -> None:
    users = [("init=sobol", "init=random", estimator)] if settings.init.name == "sobol" else []
    if settings.reference.name == "qmc":
        users += [
            ("reference=qmc", "reference=mc", target_estimator(estimator, settings.reference))
        ]
    rivals = [name for name in settings.baselines if name.endswith("_sobol")]
    users += [(f"baselines=[{name}]", "baselines=[]", estimator) for name in rivals]
    for choice, remedy, user in users:
        if not fits_sobol(user):
            raise LrvError(
                f"{choice}: one sample has {max(term.coordinates for term in user.layout.terms):,} "
                f"coordinates, and Sobol points end at {MOST_DIMENSIONS:,}. Use {remedy}."
            )


def check_memory(estimator: Estimator, settings: Settings) -> None:
    """Refuses a run by a rough count of its largest arrays.

    Making Sobol points takes several float64 copies.
    """
    assert settings.batch_size is not None and settings.test_size is not None
    batch, size = settings.batch_size, estimator.backend.dtype.itemsize
    numbers = estimator.layout.numbers
    parameters = len(estimator.product.domain.names)
    needs = {"M": 64 * numbers, "test_size": 32 * settings.test_size * parameters}
    needs["batch_size"] = 32 * batch * parameters
    if settings.reference.name != "exact":
        key = "reference.samples, reference.level or M"
        needs[key] = 32 * target_estimator(estimator, settings.reference).layout.numbers
    if settings.optimizer.name == optimizers.GAUSS_NEWTON:
        needs["M, or use optimizer=adam"] = (
            2 * size * min(batch, settings.optimizer.block or batch) * numbers
        )
    needed = sum(needs.values())
    present = _memory(estimator.backend.device)
    if needed > present:
        raise LrvError(
            f"M={settings.M} {estimator.meaning_of_m} with batch_size={batch} needs about "
            f"{needed // 10**8 / 10:,} GB of memory, and there are {present / 1e9:.1f}: "
            f"lower {max(needs, key=needs.__getitem__)}."
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    return machine.memory()
