"""True values of contracts: by formula, or simulated to a known error."""

import math

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.torch.modes import on_device
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import Errors
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler, fits_sobol, squared_error, steadiest_design
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.products import Product

MARGIN = 4  # a reference should be this many times more accurate than what it judges
_MOST_NUMBERS = 1 << 23  # in one replicate
_FEWEST_REPLICATES, _MOST_REPLICATES = 4, 128
_MOST_WORK = 2e11  # contracts x numbers over all replicates
_GPU_SPEED = 32  # so many times that work are affordable there
_SPARE = 1.1  # times the replicates that a goal seems to need
_FAR_FROM_GOAL = 2  # so that it would take four times the replicates
_AGREES = 2  # times the noise of two estimators, which their distance may be
_TRIAL_CONTRACTS = 32
_CONTRACTS_AT_ONCE = 640  # for a formula, whose quadrature then stays in the cache


class Truth:
    """The truth has `values` (batch, k) at `params`, with its own root mean square `error`.

    A value is NaN where the payoff or the formula has none.
    """

    kind, error = "exact", 0.0

    def __init__(self, params: Tensor, values: Tensor, description: str) -> None:
        self.params, self.values, self.description = params, values, description

    def refine(self, goal: float) -> None:
        """Brings `error` down to `goal`, as far as is affordable."""


class SimulatedTruth(Truth):
    """This truth is the mean of independent replicates, whose spread gives its `errors`.

    A `sharper` estimator of the same value takes over where a goal is far away, if the two agree.
    """

    def __init__(
        self,
        estimator: Estimator,
        params: Tensor,
        *key: int | str,
        design: Design | None = None,
        replicates: int = _FEWEST_REPLICATES,
        sharper: Estimator | None = None,
    ) -> None:
        self._sharper, self._agreement = sharper, ""
        self._design = design or simulation_design(estimator, params, None, *key)
        self.kind = "mc" if self._design.source == "random" else "qmc"
        self.params, self._estimator, self._key = params, estimator, key
        self._replicates: list[Tensor] = []
        self._add(replicates)

    def refine(self, goal: float) -> None:
        if self._sharper and self.error > _FAR_FROM_GOAL * goal:
            self._change_to(self._sharper)
            self._sharper = None
        effort = self._estimator.layout.numbers * self._estimator.kernels[0].effort
        work = _MOST_WORK * (_GPU_SPEED if self._estimator.backend.is_on_gpu else 1)
        most = min(int(work / (len(self.params) * effort)), _MOST_REPLICATES)
        # The count is fixed before each look at the spread, so that luck does not end the search.
        while (count := len(self._replicates)) < most and self.error > goal:
            missing = count * (_SPARE * (self.error / goal) ** 2 - 1) if goal else count
            self._add(math.ceil(min(max(missing, count / 4), count, most - count)))

    def _change_to(self, sharper: Estimator) -> None:
        """Goes on with replicates of `sharper`, unless it is no steadier or gives other values."""
        other = SimulatedTruth(sharper, self.params, *self._key, "sharper")
        is_known = self.values.isfinite().all(1)
        distance = math.sqrt(squared_error(other.values[is_known], self.values[is_known]))
        if other.error < self.error and distance < _AGREES * math.hypot(self.error, other.error):
            self._agreement = f" (by exact pieces, which plain points confirm to {distance:.0e})"
            self._estimator, self._design = sharper, other._design
            self._replicates = other._replicates
            self._add(0)

    def _add(self, count: int) -> None:
        estimator = self._estimator
        sampler = Sampler(estimator, self._design, *self._key, "replicate", len(self._replicates))
        self._replicates += [sampler.shared(self.params) for _ in range(count)]
        self.values, self.errors = mean_and_error(self._replicates)
        finite = self.errors[self.errors.isfinite().all(1)].norm(dim=1)
        self.error = math.sqrt(squared_error(finite, finite * 0)) if len(finite) else 0.0
        scheme = estimator.discretisation or "the payoff as written"
        size = estimator.layout.evaluations
        scheme = estimator.product.grid_in_words or (
            f"{scheme}; any time grid's bias from the continuous model is not counted"
        )
        amount = f"{len(self._replicates)} replicates of {size:,} evaluations"
        self.description = f"{amount}{self._agreement} of {scheme}"


def measure(values: Tensor, truth: Tensor) -> Errors:
    """Returns the errors of `values`. Vector values count by their Euclidean distance."""
    distance = (values - truth).norm(dim=-1).cpu().numpy()
    return Errors(l1=distance.mean(), l2=math.sqrt((distance**2).mean()), linf=distance.max())


def spread_of_a_mean_square(squares: np.ndarray, confidence: float) -> tuple[float, float, float]:
    """Returns the effective count of these squares, and the factors of their root mean's interval.

    The mean is taken as a gamma variable with that count for its shape. Where a few contracts hold
    most of an error, others that were not drawn may hold more.
    """
    count = float(squares.sum() ** 2 / (squares**2).sum())
    chances = (1 + confidence) / 2, (1 - confidence) / 2
    low, high = (math.sqrt(count / gammaincinv(count, x)) for x in chances)
    return count, low, high


def mean_and_error(replicates: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Returns the mean, and one standard error of it."""
    stacked = torch.stack(replicates)
    mean, count = stacked.mean(0), len(stacked)
    return mean, ((stacked - mean).square().mean(0) / (count - 1)).sqrt()


def simulation_design(
    estimator: Estimator, params: Tensor, antithetic: bool | None, *key: int | str
) -> Design:
    if not fits_sobol(estimator):
        return Design()
    trial = estimator.resized(min(estimator.M, 4096))
    return steadiest_design(trial, antithetic, params[:_TRIAL_CONTRACTS], *key)


def has_formula(estimator: Estimator) -> bool:
    return estimator.estimates_price and estimator.product.has_formula


def find_truth(
    estimator: Estimator,
    params: Tensor,
    formula: bool,
    level: int | None,
    ratio: int,
    *key: int | str,
    is_independent: bool = True,
) -> Truth:
    """Returns it by `formula`, or from the estimator's target at `level`, `ratio` times as large.

    What is reported must be independent of the estimator's own smoothing, or be confirmed by what
    is. A choice need not be.
    """
    if formula:
        product = estimator.product
        return Truth(params, by_formula(product, params), f"the true model, by {product.formula}")
    target = estimator.target if is_independent else estimator.training_target
    while ratio > 1 and target(target_size(estimator, ratio), level).layout.numbers > _MOST_NUMBERS:
        ratio //= 2
    size = target_size(estimator, ratio)
    first, exact = target(size, level), estimator.training_target(size, level)
    sharper = None if type(exact) is type(first) else exact
    return SimulatedTruth(first, params, *key, sharper=sharper)


def by_formula(product: Product, params: Tensor) -> Tensor:
    exact = on_device(params.device, product.exact)

    def values(part: Tensor) -> Tensor:
        try:
            return exact(product.domain.view(part.clone())).reshape(len(part), 1).double()
        except LrvError:
            raise
        except Exception as error:
            raise LrvError(
                f"{product.title}.exact fails with {error!r}. It gets a batch of contracts, "
                "and returns a tensor of one price for each."
            ) from error

    parts = params.tensor_split(math.ceil(len(params) / _CONTRACTS_AT_ONCE) or 1)
    may_share = product.is_built_in and params.is_cpu and len(parts) > 1
    return torch.cat(list((threads.ahead if may_share else map)(values, parts)))


def require_finite(product: Product, params: Tensor, values: Tensor, what: str) -> None:
    """Names the first contract whose `values` (batch, ...) are not all numbers."""
    broken = ~values.isfinite().flatten(1).all(1)
    if broken.any():
        raise LrvError(
            f"{what} of {product.title} is NaN or infinite at "
            f"{product.domain.describe(params[broken][0])}. Guard its logarithms, roots and "
            "divisions with .clamp(min=...), or narrow problem.domain."
        )
