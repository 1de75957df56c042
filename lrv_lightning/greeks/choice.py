"""The contracts on which Greeks are judged, and the choice of how to take each Greek.

Days before a date and beside a level, one contract in a thousand can hold most of a gamma's squared
error. A hundred uniform draws would miss them all, so these are drawn by importance sampling.
"""

import string
from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import VOLATILITY
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.cloud_kernels import PIECES
from lrv_lightning.estimators.reference import has_formula
from lrv_lightning.greeks.derivatives import Greeks, exactness_of
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import TrueGreeks, denoised, root_mean_square

_LEAST_RATIO, _MOST_SHORTLISTED = 3, 768  # a shortlist has at least this many for each draw
_PRICES_FOR_A_GUESS = 24  # about as many as it costs to take one gamma in two ways
_BLIND_SHARE = 0.4  # of the draws, which follow no guess, in case that the guess is wrong
_POWER = 3  # a gamma's squared error grows about as the contract's scale to minus this power
_BESIDE_EXACT = 0.25  # the share of the wide bump that an exact gamma is compared with

SHARES = (0.125, 0.25, 0.5, 1.0)  # of a contract's scale: the wide bumps that a run tries
_SHARE_FOR_PIECES, _SHARE_FOR_MOMENTS, _SHARE_ON_DEAR_PATHS = 0.5, 0.25, 0.35
_WORTH_TRYING = 0.01  # of a Greek's size: a smaller error is not worth the cost of a bump
_MUST_GAIN = 1.15  # to replace the usual way, another must cut the error by this factor,
_CAUTION = 2  # and do so with this many of the reference's standard errors to spare


@dataclass(frozen=True)
class WeightedContracts:
    """These contracts were drawn unevenly, and their weights make up for that."""

    params: Tensor
    weights: Tensor  # with which a mean over them is a mean over the box

    def drawn(self, count: int, guesses: Tensor) -> "WeightedContracts":
        """Draws some, each the more often the larger its `guesses` (contracts, n) of errors are."""
        shares = self.weights[:, None] * guesses.nan_to_num(0, 0, 0)
        shares = (shares / shares.sum(0)).nan_to_num(0).mean(1)
        chances = _BLIND_SHARE * self.weights / self.weights.sum() + (1 - _BLIND_SHARE) * shares
        # Equal steps through the sorted chances leave out no level of error.
        order = (chances / self.weights).argsort(stable=True)
        cumulative = chances[order].cumsum(0)
        steps = (torch.arange(count).to(chances) + 0.5) / count * cumulative[-1]
        rows = order[torch.searchsorted(cumulative, steps)].sort().values
        weights = (self.weights / chances)[rows]
        return WeightedContracts(self.params[rows], weights / weights.mean())


def where_errors_lie(greeks: Greeks, pool: Tensor, count: int, prices: float) -> WeightedContracts:
    """Draws `count` contracts from a uniform `pool`, most of them where the gammas seem rough.

    A contract's scale is a cheap guess, which makes a shortlist. The distance between two ways of
    taking its gammas is a better one, on which about so many `prices` may be spent.
    """
    columns = greeks.method.product.gamma_columns
    if not columns:
        return WeightedContracts(pool[:count], pool.new_ones(count))
    items = pool.new_tensor(columns).expand(len(pool), -1)[..., None]
    scales = greeks.runner.for_each("scale", [pool], items)[..., 0]
    uniform = WeightedContracts(pool, pool.new_ones(len(pool)))
    affordable = int(prices / (_PRICES_FOR_A_GUESS * len(columns)))
    size = min(max(affordable, _LEAST_RATIO * count), _MOST_SHORTLISTED)
    shortlist = uniform.drawn(size, scales**-_POWER)
    return shortlist.drawn(count, _disagreement(greeks, shortlist.params))


def _disagreement(greeks: Greeks, params: Tensor) -> Tensor:
    """Returns the squared distance (contracts, gammas) of each gamma from one by another bump."""
    product, own = greeks.method.product, greeks.method.wide_bumps
    gammas = greek_names(product)[-len(product.gamma_names) :]
    other = {name: own[name] / 2 if name in own else _BESIDE_EXACT for name in gammas}
    first, second = (greeks.changed(wide_bumps=x, only=gammas).table(params) for x in (own, other))
    return (first - second)[..., -len(gammas) :].square().sum(1)


def usual_bumps(estimator: Estimator) -> dict[str, float]:
    """Returns the choice that a run starts from, and keeps if it measures nothing.

    Where two roots of pieces cross, the slope has a kink that an exact gamma would miss. Under
    moments, the exact gamma of a jump goes wrong in rare contracts, which validation may lack.
    Under an exercise rule, so do delta and vega. A long kernel takes no Greek exactly.
    """
    if not estimator.cloud_kernels:
        return {}
    product, domain = estimator.product, estimator.product.domain
    gammas = [f"d2_{name}" for name in product.gamma_names]
    if estimator.cloud_kernels.is_long:
        bumps = dict.fromkeys(greek_names(product), _SHARE_FOR_MOMENTS)
        return bumps | dict.fromkeys(gammas, _SHARE_FOR_PIECES)
    if product.exercise_rule:
        vols = [domain.names[i] for i in domain.continuous if domain.meanings[i] == VOLATILITY]
        slopes = [f"d_{name}" for name in (*product.gamma_names, *vols)]
        bumps = dict.fromkeys(slopes, _SHARE_FOR_MOMENTS)
        return bumps | dict.fromkeys(gammas, _SHARE_ON_DEAR_PATHS)
    if estimator.variant == PIECES:
        share = _SHARE_ON_DEAR_PATHS if product.has_dear_paths else _SHARE_FOR_PIECES
        return dict.fromkeys(gammas, share)
    jumps = exactness_of(estimator.on_points()) == "none"
    return dict.fromkeys(gammas, _SHARE_FOR_MOMENTS) if jumps and not has_formula(estimator) else {}


def chosen_bumps(
    greeks: Greeks, validation: WeightedContracts, truth: TrueGreeks
) -> dict[str, float]:
    """Returns the wide bumps of `greeks`, except where another share, or none, is clearly better.

    Greeks that differ only in an asset's number choose together, which steadies the choice.
    """
    names, params = greek_names(greeks.method.product), validation.params
    usual = greeks.table(params)
    members = defaultdict[str, list[str]](list)
    for name in names:
        members[name.rstrip(string.digits)].append(name)
    families = [
        _Family(group, names, truth, usual, validation.weights) for group in members.values()
    ]
    bumps = dict(greeks.method.wide_bumps)
    contested = [x for x in families if x.is_worth_a_bump or x.names[0] in bumps]
    wanted = [name for family in contested for name in family.names]
    if not wanted:
        return bumps

    tables = {}
    if greeks.method.narrow_places:  # else no exact Greek is ever compiled
        # On dear paths an exact gamma compiles slowly, and the reference is too rough to favour it.
        is_dear = greeks.method.product.has_dear_paths
        kept = {name: x for name, x in bumps.items() if is_dear and name.startswith("d2_")}
        tables[0.0] = greeks.changed(wide_bumps=kept, only=wanted).table(params)
    for share in SHARES:
        bumped = greeks.changed(wide_bumps=dict.fromkeys(wanted, share), only=wanted)
        tables[share] = bumped.table(params)
    for family in contested:
        gains = {share: family.sure_gain(table) for share, table in tables.items()}
        best = max(gains, key=gains.__getitem__)
        if gains[best] > family.needed_gain:
            bumps |= dict.fromkeys(family.names, best)
    return {name: bumps[name] for name in names if bumps.get(name)}


class _Family:
    """A family compares ways to take the Greeks `names` with the `usual` table of all Greeks."""

    def __init__(
        self,
        names: list[str],
        all_names: list[str],
        truth: TrueGreeks,
        usual: Tensor,
        weights: Tensor,
    ) -> None:
        self.names, self._weights = names, weights
        self._places = [all_names.index(name) for name in names]
        self._true, self._noise = self._own(truth.values), self._own(truth.errors)
        self._usual_gaps = self._gaps(usual)
        error = denoised(root_mean_square(self._usual_gaps), root_mean_square(self._noise))
        self.is_worth_a_bump = error > _WORTH_TRYING * root_mean_square(self._true) > 0
        self.needed_gain = error**2 * (1 - _MUST_GAIN**-2)

    def sure_gain(self, table: Tensor) -> float:
        """Returns the mean squared error that `table` saves, less what may be the reference's luck.

        Its noise is in both errors, and moves their difference by twice itself times the change.
        """
        gaps = self._gaps(table)
        gain = (self._usual_gaps.square() - gaps.square()).sum()
        luck = 2 * ((gaps - self._usual_gaps) * self._noise).nan_to_num(0, 0, 0).norm()
        return float(gain - _CAUTION * luck) / len(gaps)

    def _gaps(self, table: Tensor) -> Tensor:
        """Returns its errors. A true Greek that `table` lacks counts as a 0 there."""
        return (self._own(table).nan_to_num(0, 0, 0) - self._true).nan_to_num(0, 0, 0)

    def _own(self, table: Tensor) -> Tensor:
        """Returns its columns, scaled so that a mean of their squares is one over the box."""
        return table[..., self._places].flatten(1) * self._weights.sqrt()[:, None]
