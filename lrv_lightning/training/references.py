"""A run's unseen contracts, their true values, and errors against those."""

import math
from dataclasses import dataclass

from torch import Tensor

from lrv_lightning.core.metrics import Certainty, Errors, ReferenceQuality
from lrv_lightning.domain import Domain, Draws, seeds
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.reference import (
    MARGIN,
    SimulatedTruth,
    Truth,
    find_truth,
    has_formula,
    measure,
    require_finite,
    spread_of_a_mean_square,
)
from lrv_lightning.estimators.sampler import squared_error
from lrv_lightning.estimators.sizes import enlarged

_TEST_RATIO = 128  # a simulated reference has this many times the samples
_DEAR_TEST_POINTS, _DEAR_ROUGH_POINTS = 8192, 2048
ORDINARY = "calm "  # the purpose of contracts that lie where most trades do
HARD = "hard "  # the purpose of contracts that lie where the price is sharpest

_BIAS_CONTRACTS, _BIAS_POINTS, _MOST_VALUES = 256, 8192, 64


@dataclass(frozen=True)
class Examiner:
    """Each `purpose` has contracts of its own, so that nothing is chosen on the test."""

    estimator: Estimator
    draws: Draws
    seed: int
    level: int | None  # of a simulated reference
    trains_on_formula: bool  # only then may the formula have a say in which points are kept

    def contracts(self, count: int, purpose: str, on_edges: bool = False) -> Tensor:
        generator = seeds.generator(self.seed, f"{purpose} contracts")
        hard = count if purpose.startswith(HARD) else 0
        params = self.draws(count, generator, count if on_edges else 0, hard)
        return self.draws.ordinary(params) if purpose.startswith(ORDINARY) else params

    def rough(self, count: int, ratio: int, purpose: str) -> Truth:
        """Returns a truth that is good enough to choose between sets of points."""
        params = self.contracts(count, purpose)
        formula = self.trains_on_formula
        truth = find_truth(
            self.estimator,
            params,
            formula,
            self.level,
            self._affordable(ratio, _DEAR_ROUGH_POINTS),
            self.seed,
            purpose,
            is_independent=False,
        )
        return self._finite(truth)

    def test(self, count: int, purpose: str = "", on_edges: bool = False) -> Truth:
        """Returns the truth for reported errors. On its edges a payoff may have no value."""
        return self.test_on(self.contracts(count, f"{purpose}test", on_edges), purpose, on_edges)

    def test_on(self, params: Tensor, purpose: str, on_edges: bool = False) -> Truth:
        estimator = self.estimator
        key = self.seed, f"{purpose}reference"
        ratio = self._affordable(_TEST_RATIO, _DEAR_TEST_POINTS)
        truth = find_truth(estimator, params, has_formula(estimator), self.level, ratio, *key)
        return truth if on_edges else self._finite(truth)

    def _affordable(self, ratio: int, points: int) -> int:
        """A truth of dear paths starts small, and is refined where that is needed."""
        is_dear = self.estimator.product.has_dear_paths
        return min(max(points // self.estimator.M, 2), ratio) if is_dear else ratio

    def _finite(self, truth: Truth) -> Truth:
        source = "the formula" if truth.kind == "exact" else "the payoff"
        require_finite(self.estimator.product, truth.params, truth.values, source)
        return truth


def by_value(domain: Domain, values: Tensor, truth: Truth) -> dict[str, dict[str, Errors]] | None:
    """Returns the errors for each value of each choice, and of each count that has few values."""
    result = {}
    for i, kind in domain.discrete.items():
        column = truth.params[:, i]
        if len(drawn := column.unique().tolist()) <= _MOST_VALUES or kind.names:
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
