"""True Greeks, which owe nothing to learned points or to clouds.

They are differences of the formula, or of the true payoff's mean on common Sobol points. The spread
between independent sets of those gives their standard error.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import MARGIN, by_formula, mean_and_error
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.sizes import enlarged
from lrv_lightning.greeks.derivatives import Greeks, exactness_of
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import Method, greek_names

_FORMULA_BUMPS, _OTHER_FORMULA_BUMPS = 0.005, 0.003  # of those that suit sample points
# Of a contract's scale. Wider bumps show their bias, and narrower ones are noisy.
_SLOPE_SHARE, _GAMMA_SHARE, _NARROW_SCALE = 0.2, 0.35, 0.6
_WORK_FOR_GAMMAS, _MOST_NUMBERS = 0.7, 1 << 23
_COST_ON_KNOWN_PATHS = 0.12  # of a price: that of the payoff alone
_NOISY = 0.005  # of a delta's size: about four times the bias of a gamma's wider bumps
_PILOT_CONTRACTS, _PILOT_POINTS = 32, 4096
_WILD = 0.03  # of a slope's size: on the pilot, the noise of a tame one is below this

Shares = Mapping[str, float]  # of a contract's scale, by Greek
Take = Callable[[Greeks], Tensor]  # a table (batch, k, Greeks), from some prices
Key = tuple[int | str, ...]  # that names the random draws


@dataclass(frozen=True)
class TrueGreeks:
    """Values and errors are (batch, k, Greeks), in the order of `greek_names`."""

    values: Tensor
    errors: Tensor  # one standard error


def formula_greeks(
    estimator: Estimator,
    kinks: Kinks,
    params: Tensor,
    checked: int = 0,
    names: Collection[str] | None = None,
) -> TrueGreeks:
    """Takes tiny bumps in float64, since a formula need not be differentiable.

    A second size of bump gives the errors of the first `checked` contracts. The others' are 0, and
    so are the Greeks that are not among any `names`.
    """
    product = estimator.product
    method = Method(product, 1, "none", kinks.are_known, narrow_scale=_FORMULA_BUMPS, only=names)
    greeks = Greeks(method, partial(by_formula, product), None, kinks)
    values = greeks.table(params)
    errors = torch.zeros_like(values)
    again = greeks.changed(narrow_scale=_OTHER_FORMULA_BUMPS)
    errors[:checked] = (again.table(params[:checked]) - values[:checked]).abs()
    return TrueGreeks(values, errors)


class Simulation:
    """A simulation takes Greeks on `replicates` sets of points for the true payoff.

    They are the slopes of single samples, unless the payoff jumps or those prove wild on the
    `pilot` contracts. Then they are bumps.
    """

    def __init__(
        self,
        estimator: Estimator,
        kinks: Kinks,
        outputs: int,
        design: Design,
        replicates: int,
        pilot: Tensor,
    ) -> None:
        self._estimator, self._kinks, self._outputs = estimator, kinks, outputs
        self._design, self._replicates = design, replicates
        self.sizes: set[int] = set()  # the evaluations of a price that `within` has chosen
        self.names = greek_names(estimator.product)
        self.is_bumped = exactness_of(estimator) == "none"
        if not self.is_bumped:
            self.is_bumped = self._has_wild_slopes(pilot)

    def within(
        self, params: Tensor, names: Collection[str], work: float, *key: int | str
    ) -> TrueGreeks:
        """Returns those in `names` for about `work` evaluations. Gammas, the noisiest, get most."""
        gammas = [name for name in names if name.startswith("d2_")]
        slopes = {name: _SLOPE_SHARE for name in names if name not in gammas}
        if not gammas:
            return self._for_work(params, slopes, work, key)
        deltas = [name.replace("d2_", "d_", 1) for name in gammas] if self.is_bumped else []
        wide = dict.fromkeys([*gammas, *deltas], _GAMMA_SHARE)
        curved = self._for_work(params, wide, _WORK_FOR_GAMMAS * work, key)
        sloped = self._for_work(params, slopes, (1 - _WORK_FOR_GAMMAS) * work, key)

        # A gamma's five prices give a delta too, with far less noise and a little more bias.
        for i, name in enumerate(self.names):
            size, noise = (root_mean_square(x[..., i]) for x in (sloped.values, sloped.errors))
            if name in gammas or (name in deltas and noise > _NOISY * size):
                sloped.values[..., i] = curved.values[..., i]
                sloped.errors[..., i] = curved.errors[..., i]
        return sloped

    def greeks(
        self, params: Tensor, names: Collection[str], ratio: int, *key: int | str
    ) -> TrueGreeks:
        """Returns those in `names`, on sets `ratio` times the estimator's. The others are 0."""
        shares = {x: _GAMMA_SHARE if x.startswith("d2_") else _SLOPE_SHARE for x in names}
        return self.replicated(self._by(shares, params), ratio, self._replicates, key)

    def replicated(self, take: Take, ratio: int, replicates: int, key: Key) -> TrueGreeks:
        """Takes a table of Greeks on each of some sets, `ratio` times the estimator's."""
        estimator = self._estimator.resized(enlarged(self._estimator, ratio))
        sampler, tables = Sampler(estimator, self._design, *key), []
        for _ in range(replicates):
            samples = sampler.samples()
            values = estimator.compiled.bind_for_bumps(samples)
            tables.append(take(Greeks.of(estimator, samples, self._outputs, self._kinks, values)))
        return TrueGreeks(*mean_and_error(tables))

    def _by(self, shares: Shares, params: Tensor) -> Take:
        choices = {"only": shares, "stays_in_box": False, "narrow_scale": _NARROW_SCALE}
        choices |= {"wide_bumps": shares if self.is_bumped else {}}
        return lambda greeks: greeks.changed(**choices).table(params)

    def _has_wild_slopes(self, pilot: Tensor) -> bool:
        """Says whether a few samples dominate a slope, as under the root of a variance near 0."""
        slopes = [name for name in self.names if name.startswith("d_")]
        ratio = max(_PILOT_POINTS // self._estimator.layout.evaluations, 1)
        found = self.greeks(pilot[:_PILOT_CONTRACTS], slopes, ratio, "pilot of the slopes")
        pairs = zip(found.values.unbind(-1), found.errors.unbind(-1), strict=True)
        return any(root_mean_square(noise) > _WILD * root_mean_square(x) for x, noise in pairs)

    def _for_work(self, params: Tensor, shares: Shares, work: float, key: Key) -> TrueGreeks:
        ratio, replicates = self.sized(work / (len(params) * self._prices_for(shares)))
        return self.replicated(self._by(shares, params), ratio, replicates, key)

    def sized(self, evaluations: float) -> tuple[int, int]:
        """Returns the ratio and the count of the sets for so many evaluations a price.

        It takes the largest sets that they pay for, and spends what is left on more of them.
        """
        layout = self._estimator.layout
        sets = evaluations / layout.evaluations
        most = min(sets / self._replicates, _MOST_NUMBERS / layout.numbers)
        ratio = 1 << max(int(most).bit_length() - 1, 0)
        replicates = min(max(int(sets / ratio), self._replicates), 2 * self._replicates)
        enlarged_layout = self._estimator.like(M=enlarged(self._estimator, ratio)).layout
        self.sizes.add(replicates * enlarged_layout.evaluations)
        return ratio, replicates

    def _prices_for(self, names: Collection[str]) -> float:
        """Returns about how many prices these Greeks of one contract cost."""
        if self.is_bumped:
            columns = self._estimator.kernels[0].payoff_columns
            cheap = {self._estimator.product.domain.names[i] for i in columns}
            bumped = {name.partition("_")[2] for name in names}
            prices = len(bumped - cheap) + _COST_ON_KNOWN_PATHS * len(bumped & cheap)
            return 4 * prices + (2 if cheap else 1)
        return 3 + 12 * sum(name.startswith("d2_") for name in names)


def root_mean_square(values: Tensor, weights: Tensor | None = None) -> float:
    """Returns that of the rows of `values` (contracts, k) that are numbers."""
    return math.sqrt(weighted_mean(values.square().sum(1), weights))


def weighted_mean(values: Tensor, weights: Tensor | None) -> float:
    """Returns that of the `values` (contracts,) that are numbers, or 0 if none is."""
    is_known = values.isfinite()
    weights = torch.ones_like(values) if weights is None else weights
    if not is_known.any():
        return 0.0
    return float((weights * values)[is_known].sum() / weights[is_known].sum())


def denoised(distance: float, noise: float, resolution: float = 1 / MARGIN) -> float:
    """Takes the reference's own noise out of a root mean square distance from it.

    What is left cannot be told from 0 below `resolution` times that noise, and tends to that.
    """
    excess, floor = distance**2 - noise**2, (resolution * noise) ** 2
    return math.sqrt((excess + math.hypot(excess, 2 * floor)) / 2)
