"""True values of contracts that training never sees: by formula, or simulated to a known error."""

import math

import torch
from torch import Tensor

from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.trials import fits_sobol, squared_error, steadiest_design
from lrv_lightning.pricing.metrics import Errors, ReferenceQuality
from lrv_lightning.problems.targets import by_formula, require_finite
from lrv_lightning.sampling.design import Design

MARGIN = 4  # a reference should be this many times more accurate than what it judges
_MOST_NUMBERS = 1 << 23  # in one replicate
_FEWEST_REPLICATES, _MOST_REPLICATES = 4, 128
_MOST_WORK = 2e11  # contracts x numbers over all replicates
_TRIAL_CONTRACTS, _BIAS_CONTRACTS = 32, 256


def measure(values: Tensor, truth: Tensor) -> Errors:
    """Vector values count by their Euclidean distance."""
    distance = (values - truth).norm(dim=-1).cpu().numpy()
    return Errors(l1=distance.mean(), l2=math.sqrt((distance**2).mean()), linf=distance.max())


class Truth:
    """`values` (batch, k) at `params`, with their own root mean square `error`."""

    kind, error = "exact", 0.0

    def __init__(self, params: Tensor, values: Tensor, description: str) -> None:
        self.params, self.values, self.description = params, values, description

    def refine(self, goal: float) -> None:
        """Brings `error` down to `goal`, as far as is affordable."""

    def quality(self, learned: Errors, scheme_bias: float | None) -> ReferenceQuality:
        return ReferenceQuality(
            kind=self.kind,  # type: ignore[arg-type]
            error=self.error,
            description=self.description,
            limits_errors=MARGIN * self.error > learned.l2,
            scheme_bias=scheme_bias,
        )


class SimulatedTruth(Truth):
    """The mean of independent replicates of `estimator`, whose spread gives its error."""

    def __init__(self, estimator: Estimator, params: Tensor, *key: int | str) -> None:
        design, self.kind = Design(), "mc"
        if fits_sobol(estimator):
            trial = estimator.like(M=min(estimator.M, 4096))
            design, self.kind = (
                steadiest_design(trial, None, params[:_TRIAL_CONTRACTS], *key),
                "qmc",
            )
        self.params, self._estimator, self._design, self._key = params, estimator, design, key
        self._replicates: list[Tensor] = []
        self._add(_FEWEST_REPLICATES)

    def refine(self, goal: float) -> None:
        affordable = int(_MOST_WORK / (len(self.params) * self._estimator.numbers))
        most = min(affordable, _MOST_REPLICATES)
        # The count is fixed before each look at the spread, so that luck does not end the search.
        while (count := len(self._replicates)) < most and self.error > goal:
            self._add(min(count, most - count))

    def _add(self, count: int) -> None:
        estimator = self._estimator
        sampler = Sampler(estimator, self._design, *self._key, "replicate", len(self._replicates))
        self._replicates += [sampler.shared(self.params) for _ in range(count)]
        replicates = torch.stack(self._replicates)
        self.values = replicates.mean(0)
        require_finite(estimator.product, self.params, self.values, "the payoff")
        variance = squared_error(replicates, self.values) * self.values.shape[1]
        self.error = math.sqrt(variance / (len(replicates) - 1))
        scheme = estimator.scheme() or "the payoff as written"
        self.description = (
            f"{len(replicates)} replicates of {estimator.evaluations:,} evaluations of {scheme}; "
            "any time grid's bias from the continuous model is not counted"
        )


def find_truth(
    estimator: Estimator,
    params: Tensor,
    formula: bool,
    level: int | None,
    ratio: int,
    *key: int | str,
) -> Truth:
    """By `formula`, or from the estimator's target at `level`, `ratio` times as large."""
    if formula:
        values = by_formula(estimator.product, params)
        require_finite(estimator.product, params, values, "the formula")
        return Truth(params, values, f"the true model, by {estimator.product.formula}")
    while (
        ratio > 1 and estimator.target(estimator.target_size(ratio), level).numbers > _MOST_NUMBERS
    ):
        ratio //= 2
    return SimulatedTruth(estimator.target(estimator.target_size(ratio), level), params, *key)


def scheme_bias(estimator: Estimator, truth: Truth, *key: int | str) -> float | None:
    """How far the expectation of a discretised estimator lies from the problem's own value."""
    product, params = estimator.product, truth.params[:_BIAS_CONTRACTS]
    if estimator.scheme() is None or not (truth.kind == "exact" or Mean.suits(product)):
        return None
    own = truth.values[:_BIAS_CONTRACTS]
    if truth.kind != "exact":
        own = SimulatedTruth(Mean(product, 4096, estimator.backend), params, *key).values
    scheme = SimulatedTruth(estimator.like(M=estimator.enlarged(16)), params, *key)
    scheme.refine(math.sqrt(squared_error(scheme.values, own)) / (2 * MARGIN))
    return math.sqrt(max(squared_error(scheme.values, own) - scheme.error**2, 0))
