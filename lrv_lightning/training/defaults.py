"""The settings that the user has left open, from the problem's recipe."""

import logging
from collections.abc import Callable

from lrv_lightning import optimizers
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Antithetic, Estimator, Multilevel
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.estimators.trials import fits_sobol
from lrv_lightning.problems import Recipe
from lrv_lightning.problems.targets import target_estimator
from lrv_lightning.settings import Optimizer, Reference, Settings
from lrv_lightning.training import limits
from lrv_lightning.truth.values import has_formula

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
    limits.check_sobol(estimator, settings)
    limits.check_memory(estimator, settings)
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
