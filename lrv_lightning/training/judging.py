"""After training: which points to keep, and their errors beside the baselines."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import Errors, ExerciseGap
from lrv_lightning.core.progress import phase
from lrv_lightning.core.settings import Settings
from lrv_lightning.domain import Domain, seeds
from lrv_lightning.estimators.dual import CONTRACTS, Dual
from lrv_lightning.estimators.reference import MARGIN, Truth, has_formula, measure, require_finite
from lrv_lightning.estimators.sampler import squared_error
from lrv_lightning.estimators.stopping import Choices, boundary
from lrv_lightning.estimators.terms import Function
from lrv_lightning.greeks.choice import usual_bumps
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.errors import GreekErrors, Oracle, judge_greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.markets.errors import judge_market_greeks
from lrv_lightning.models import Surface
from lrv_lightning.problems.base import Stream, target_estimator
from lrv_lightning.training import baselines
from lrv_lightning.training.baselines import train_network
from lrv_lightning.training.references import (
    HARD,
    ORDINARY,
    Examiner,
    by_value,
    certainty,
    measure_refining,
    quality,
)
from lrv_lightning.training.rule_learner import on_the_eve

log = logging.getLogger(__name__)

_CONTRACTS, _RATIO = 1024, 16  # that choose between the start and the trained points
_AGES, _LEVELS = (1, 0.55, 0.2, 0.015), 120  # shares of a note's life that are left; points of each
_POOL_FOR_GREEKS = 8192  # contracts, from which the few that judge the Greeks are drawn
_MOST_FOR_A_FOLDER = 512  # of contracts on the edges, since only its test must show each note
_SHARE_OF_GREEKS = 0.3  # of the training's arithmetic, which is about half of a run


@dataclass(frozen=True)
class Judgement:
    """A judgement has the points that are kept, and all that was measured of them."""

    start: Tensor
    samples: Tensor  # those that are kept
    test: Truth
    values: Tensor
    profile: Tensor | None
    boundary: Tensor | None
    ages: Tensor | None
    figures: dict[str, Any]  # the fields of `Metrics` that are measured


@phase("Measuring the errors of the prices")
def judge(
    examiner: Examiner,
    settings: Settings,
    test: Truth,
    start: Tensor,
    trained: Tensor,
    stream: Stream,
) -> Judgement:
    """Keeps the `trained` points unless the `start` was better, and measures their errors."""
    estimator, seed = examiner.estimator, settings.seed
    product, bind = estimator.product, estimator.compiled.bind
    start = estimator.layout.tidy(start)
    trained = estimator.layout.tidy(trained)
    require_finite(product, test.params, bind(trained)(test.params), "the learned price")
    samples = trained if is_no_worse(examiner, bind(start), bind(trained)) else start
    price = bind(samples)
    values = price(test.params)
    count = min(len(values), _MOST_FOR_A_FOLDER) if product.domain.derived else len(values)
    edges = examiner.test(count, "edge ", on_edges=True)
    errors = measure_refining(values, test)
    require_finite(product, test.params, values - test.values, "the payoff")
    assert errors is not None
    sobol = baselines.best_untrained(examiner, test)
    greeks = _greeks(examiner, settings, samples) if settings.measure_greeks else None

    def rival(name: str) -> Errors:
        if name == "network":
            network = train_network(product.domain, stream, settings.network)
            return measure(network(test.params), test.values)
        if name == "sobol":
            return sobol.errors
        return baselines.paper_baseline(name, estimator, test, seed)

    hard = examiner.test(math.ceil(count / 2), HARD) if product.domain.hardest else None
    calm = examiner.test(math.ceil(count / 4), ORDINARY) if product.domain.ordinary else None
    gaps, stops = _exercise(examiner) if product.exercise_rule else ({}, None)
    figures = {
        **gaps,
        "errors": errors,
        "certainty": certainty(values, test),
        "greek_bumps": greeks.wide_bumps if greeks else usual_bumps(estimator),
        "edge_errors": measure_refining(price(edges.params), edges, MARGIN / 2),
        "hard_errors": hard and measure_refining(price(hard.params), hard, MARGIN / 2),
        "ordinary_errors": calm and measure_refining(price(calm.params), calm, MARGIN / 2),
        "schedule": product.terms_in_words or None,
        "errors_by_value": by_value(product.domain, values, test),
        "greek_errors": greeks and greeks.errors,
        "greek_reference": greeks and greeks.reference,
        "ordinary_greeks": (greeks and greeks.ordinary) or None,
        "kept_start": samples is start,
        "initial_errors": measure(bind(start)(test.params), test.values),
        "baselines": {name: rival(name) for name in settings.baselines},
        "sobol_design": sobol.description,
        "reference": quality(estimator, test, errors, seed),
        "test_size": len(values),
    }
    profile = greeks.profile if greeks else None
    ages = (
        _ages(product.domain, price, test.params)
        if product.terms_in_words and not product.domain.derived
        else None
    )
    return Judgement(start, samples, test, values, profile, stops, ages, figures)


def _ages(domain: Domain, price: Function, like: Tensor) -> Tensor | None:
    """Returns (ages, points, 3): a maturity, the worst asset's level, and the price there."""
    if not {"spot", "maturity"} <= domain.places.keys():
        return None
    spots = domain.columns("spot")
    maturity = domain.names.index("maturity")
    centre = domain.centre.to(like)[None]
    centre = domain.changed(centre, domain.ordinary(domain.view(centre)) if domain.ordinary else {})
    params = centre.repeat(len(_AGES), _LEVELS, 1)
    params[..., list(domain.discrete)] = like.new_tensor(domain.low[list(domain.discrete)])
    low, high = (max(x, 0) for x in domain.ranges["maturity"])
    params[..., maturity] = low + (high - low) * like.new_tensor(_AGES)[:, None]
    params[..., spots] = like.new_tensor(domain.high[spots])  # the others lie well above the worst
    levels = torch.linspace(domain.low[spots[0]], domain.high[spots[0]], _LEVELS)
    params[..., spots[0]] = levels.to(like)
    prices = price(params.flatten(0, 1)).reshape(params.shape[:2])
    return torch.stack([params[..., maturity], params[..., spots[0]], prices], 2)


@phase("Bounding what the exercise rule loses")
def _exercise(examiner: Examiner) -> tuple[dict[str, ExerciseGap], Tensor]:
    """Returns the gaps, and the boundary at the centre of the box, with the longest maturity."""
    estimator, domain = examiner.estimator, examiner.estimator.product.domain
    choices = Choices(estimator.product, estimator.backend)
    params = examiner.contracts(CONTRACTS, "dual")
    centre = domain.centre.to(params, copy=True)
    if "maturity" in domain.ranges:  # in the middle of a note's life, half of its dates have passed
        centre[domain.names.index("maturity")] = domain.ranges["maturity"][1]
    shown = centre if domain.is_valid(centre[None]) else params[0]
    dual, edges = Dual(choices), examiner.contracts(CONTRACTS, "edge dual", on_edges=True)
    gaps = {"exercise_gap": dual.gap(params, examiner.seed)}
    gaps["edge_exercise_gap"] = dual.gap(edges, examiner.seed, "edges")
    mixed = torch.cat([params[::2], edges[::2]])
    eves = on_the_eve(estimator.product, mixed, seeds.generator(examiner.seed, "eves"))
    if not eves.equal(mixed):
        gaps["eve_exercise_gap"] = dual.gap(eves, examiner.seed, "eves")
    return gaps, boundary(choices, shown)


def is_no_worse(examiner: Examiner, old: Function, new: Function) -> bool:
    """Compares two pricers on contracts that neither training nor the reported errors use."""
    estimator = examiner.estimator
    truth = examiner.rough(_CONTRACTS, _RATIO, "validation")
    before, after = old(truth.params), new(truth.params)
    for _ in range(2):  # only a close race needs a better truth
        first, last = (math.sqrt(squared_error(x, truth.values)) for x in (before, after))
        truth.refine(max(abs(first - last), min(first, last) / (2 * MARGIN)) / 2)
    return bool(
        estimator.cost(after, truth.values).mean() <= estimator.cost(before, truth.values).mean()
    )


@phase("Choosing and measuring the Greeks")
def _greeks(examiner: Examiner, settings: Settings, samples: Tensor) -> GreekErrors | None:
    """Returns the errors of the Greeks.

    A payoff that fails under a bump or a derivative costs the run these figures alone.
    """
    assert settings.steps and settings.batch_size
    estimator = examiner.estimator
    validation, test = (examiner.contracts(_POOL_FOR_GREEKS, x) for x in ("validation", "test"))
    ordinary = None
    if estimator.product.domain.ordinary:
        ordinary = examiner.draws.ordinary(examiner.contracts(_POOL_FOR_GREEKS, "ordinary"))
        validation[::2] = examiner.draws.ordinary(validation[::2])
    step, reference = 3 * estimator.layout.evaluations, settings.reference  # a gradient
    if reference.name != "exact":
        step = 0 if estimator.product.has_finer else step  # a fine path costs many priced ones
        step += target_estimator(estimator, reference).layout.evaluations
    work = _SHARE_OF_GREEKS * settings.steps * settings.batch_size * step
    try:
        if isinstance(getattr(estimator.product, "model", None), Surface) and not has_formula(
            estimator
        ):
            return _market_greeks(examiner, samples, test if ordinary is None else ordinary, work)
        return judge_greeks(
            estimator, samples, validation, test, ordinary, work, reference.level, settings.seed
        )
    except LrvError as error:
        log.warning("The Greeks were not measured: %s", error)
        return None


def _market_greeks(examiner: Examiner, samples: Tensor, params: Tensor, work: float) -> GreekErrors:
    """A surface has a hundred parameters, of which no desk reads a Greek."""
    estimator, bumps = examiner.estimator, usual_bumps(examiner.estimator)
    kinks = Kinks.of(estimator)
    oracle = Oracle(estimator, kinks, 1, params, examiner.level, examiner.seed)
    greeks = Greeks.of(estimator, samples, 1, kinks)
    return GreekErrors(bumps, *judge_market_greeks(greeks, oracle, params, work), {}, None)
