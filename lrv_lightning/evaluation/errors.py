"""Errors against true values."""

import math

from torch import Tensor

from lrv_lightning.domain import Domain
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.sizes import enlarged
from lrv_lightning.estimators.trials import squared_error
from lrv_lightning.metrics import Certainty, Errors, ReferenceQuality
from lrv_lightning.truth.values import (
    MARGIN,
    SimulatedTruth,
    Truth,
    measure,
    spread_of_a_mean_square,
)

_BIAS_CONTRACTS, _BIAS_POINTS, _MOST_VALUES = 256, 8192, 64


def by_value(domain: Domain, values: Tensor, truth: Truth) -> dict[str, dict[str, Errors]] | None:
    """Returns the errors for each value of each choice, and of each count that has few values."""
    result = {}
    for i, kind in domain.discrete.items():
        column = truth.params[:, i]
        if len(drawn := column.unique().tolist()) <= _MOST_VALUES:
            result[domain.names[i]] = {
                kind.label(x): measure(values[column == x], truth.values[column == x])
                for x in drawn
            }
    return result or None


def measure_refining(values: Tensor, truth: Truth, margin: float = MARGIN) -> Errors | None:
    """Returns the errors where both have a value, if anywhere, and refines the truth for that."""

    def errors() -> Errors | None:
        known = (values - truth.values).isfinite().all(1)
        return measure(values[known], truth.values[known]) if known.any() else None

    # The reference's own error is part of the measured one, so the goal moves as it improves.
    for _ in range(2):
        if found := errors():
            truth.refine(found.l2 / margin)
    return errors()


def certainty(values: Tensor, truth: Truth) -> Certainty | None:
    squares = (values - truth.values).square().sum(1).numpy()
    if not squares.any():
        return None
    l2 = math.sqrt(squares.mean())
    count, low, high = spread_of_a_mean_square(squares / squares.max(), 0.95)
    return Certainty(effective_contracts=count, low=low * l2, high=high * l2)


def quality(estimator: Estimator, truth: Truth, learned: Errors, seed: int) -> ReferenceQuality:
    return ReferenceQuality(
        kind=truth.kind,  # type: ignore[arg-type]
        error=truth.error,
        description=truth.description,
        limits_errors=MARGIN * truth.error > learned.l2,
        has_fine_grid=estimator.product.has_finer or None,
        scheme_bias=scheme_bias(estimator, truth, seed, "bias"),
        grid_bias=grid_bias(estimator, truth, seed, "grid bias"),
    )


def scheme_bias(estimator: Estimator, truth: Truth, *key: int | str) -> float | None:
    """Returns how far a discretised estimator's expectation lies from the true value."""
    product = estimator.product
    params = truth.params[:_BIAS_CONTRACTS]
    if product.has_finer and estimator.estimates_price:
        return _distance(
            Mean(product.unsmoothed().looped(), _BIAS_POINTS, estimator.backend), truth, *key
        )
    if estimator.discretisation is None or not (truth.kind == "exact" or Mean.suits(product)):
        return None
    own = truth.values[:_BIAS_CONTRACTS]
    if truth.kind != "exact":
        own = SimulatedTruth(Mean(product, 4096, estimator.backend), params, *key).values
    scheme = SimulatedTruth(estimator.like(M=enlarged(estimator, 16)), params, *key)
    scheme.refine(math.sqrt(squared_error(scheme.values, own)) / (2 * MARGIN))
    return math.sqrt(max(squared_error(scheme.values, own) - scheme.error**2, 0))


def grid_bias(estimator: Estimator, truth: Truth, *key: int | str) -> float | None:
    """Returns the bias that the fine grid has left, by Richardson's rule from half of its steps."""
    if not isinstance(truth, SimulatedTruth) or not estimator.product.has_finer:
        return None
    if not (coarser := estimator.product.true_product().coarser()):
        return None
    product, order = coarser
    return _distance(Mean(product, _BIAS_POINTS, estimator.backend), truth, *key) / (2**order - 1)


def _distance(estimator: Estimator, truth: Truth, *key: int | str) -> float:
    """Returns the L2 distance of its expectation from the truth, without the noise of either."""
    found = SimulatedTruth(estimator, truth.params[:_BIAS_CONTRACTS], *key)
    noise = found.error**2 + truth.error**2
    square = squared_error(found.values, truth.values[:_BIAS_CONTRACTS])
    return math.sqrt(max(square - noise, noise / MARGIN**2))
