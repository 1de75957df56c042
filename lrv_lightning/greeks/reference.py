"""True Greeks, which owe nothing to learned points or to clouds.

They are differences of the formula, or of the true payoff's mean on common Sobol points. The spread
between independent sets of those gives their standard error.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.sizes import enlarged
from lrv_lightning.greeks.derivatives import Greeks, exactness_of
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import Method, greek_names
from lrv_lightning.sampling.design import Design
from lrv_lightning.truth.values import by_formula, mean_and_error

_FORMULA_BUMPS, _OTHER_FORMULA_BUMPS = 0.005, 0.003  # of those that suit sample points
# Of a contract's scale. Wider bumps show their bias, and narrower ones are noisy.
_SLOPE_SHARE, _GAMMA_SHARE, _NARROW_SCALE = 0.2, 0.35, 0.6
_WORK_FOR_GAMMAS, _MOST_NUMBERS = 0.6, 1 << 23
_COST_ON_KNOWN_PATHS = 0.12  # of a price: that of the payoff alone


@dataclass(frozen=True)
class TrueGreeks:
    """Both are (batch, k, Greeks), in the order of `greek_names`."""

    values: Tensor
    errors: Tensor  # one standard error


def formula_greeks(
    estimator: Estimator, kinks: Kinks, params: Tensor, checked: int = 0
) -> TrueGreeks:
    """Takes tiny bumps in float64, since a formula need not be differentiable.

    A second size of bump gives the errors of the first `checked` contracts. The others' are 0.
    """
    product = estimator.product
    method = Method(product, 1, "none", kinks.are_known, narrow_scale=_FORMULA_BUMPS)
    greeks = Greeks(method, partial(by_formula, product), None, kinks)
    values = greeks.table(params)
    errors = torch.zeros_like(values)
    again = greeks.changed(narrow_scale=_OTHER_FORMULA_BUMPS)
    errors[:checked] = (again.table(params[:checked]) - values[:checked]).abs()
    return TrueGreeks(values, errors)


class Simulation:
    """It takes Greeks on `replicates` sets of points of an `estimator` of the true payoff."""

    def __init__(
        self, estimator: Estimator, kinks: Kinks, outputs: int, design: Design, replicates: int
    ) -> None:
        self._estimator, self._kinks, self._outputs = estimator, kinks, outputs
        self._design, self._replicates = design, replicates
        self.sizes: set[int] = set()  # the evaluations in the sets that `within` has chosen
        self.names = greek_names(estimator.product)
        self.is_bumped = exactness_of(estimator) == "none"

    def within(
        self, params: Tensor, names: Collection[str], work: float, *key: int | str
    ) -> TrueGreeks:
        """Returns those in `names` for about `work` evaluations. Gammas, the noisiest, get most."""
        gammas = [name for name in names if name.startswith("d2_")]
        slopes = [name for name in names if name not in gammas]
        if gammas and slopes:
            share = _WORK_FOR_GAMMAS
        else:
            share = 1 if gammas else 0
        parts = []
        for group, its_work in ((slopes, work * (1 - share)), (gammas, work * share)):
            if group:
                prices = len(params) * self._replicates * self._prices_for(group)
                parts.append(self.greeks(params, group, self._ratio(its_work / prices), *key))
        is_gamma = torch.tensor([name in gammas for name in self.names], device=params.device)
        slope, gamma = parts[0], parts[-1]
        return TrueGreeks(
            gamma.values.where(is_gamma, slope.values), gamma.errors.where(is_gamma, slope.errors)
        )

    def _prices_for(self, names: Collection[str]) -> float:
        """Returns about how many prices these Greeks of one contract cost."""
        if self.is_bumped:
            columns = self._estimator.kernels[0].payoff_columns
            cheap = {self._estimator.product.domain.names[i] for i in columns}
            costs = [_COST_ON_KNOWN_PATHS if x.partition("_")[2] in cheap else 1 for x in names]
            return 4 * sum(costs) + (2 if cheap else 1)
        return 3 + 12 * sum(name.startswith("d2_") for name in names)

    def _ratio(self, evaluations: float) -> int:
        """Returns the largest power of two by which a set may grow."""
        layout = self._estimator.layout
        most = min(evaluations / layout.evaluations, _MOST_NUMBERS / layout.numbers)
        ratio = 1 << max(int(most).bit_length() - 1, 0)
        self.sizes.add(self._estimator.like(M=enlarged(self._estimator, ratio)).layout.evaluations)
        return ratio

    def greeks(
        self, params: Tensor, names: Collection[str], ratio: int, *key: int | str
    ) -> TrueGreeks:
        """Returns those in `names`, on sets `ratio` times the estimator's. The others are 0."""
        estimator = self._estimator.resized(enlarged(self._estimator, ratio))
        shares = {x: _GAMMA_SHARE if x.startswith("d2_") else _SLOPE_SHARE for x in names}
        choices = {"only": names, "stays_in_box": False, "narrow_scale": _NARROW_SCALE}
        choices |= {"wide_bumps": shares if self.is_bumped else {}}
        sampler = Sampler(estimator, self._design, *key)
        tables = []
        for _ in range(self._replicates):
            samples = sampler.samples()
            values = estimator.compiled.bind_for_bumps(samples)
            greeks = Greeks.of(estimator, samples, self._outputs, self._kinks, values, **choices)
            tables.append(greeks.table(params))
        return TrueGreeks(*mean_and_error(tables))
