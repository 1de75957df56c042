"""The contracts on which Greeks are judged: few, since their reference is dear, and well placed.

Days before a date and beside a level, one contract in a thousand can hold most of a gamma's squared
error. A hundred uniform draws would miss them all, so these are drawn by importance sampling.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.wide import WideBumps

_LEAST_RATIO, _MOST_SHORTLISTED = 3, 768  # a shortlist has at least this many for each draw
_PRICES_FOR_A_GUESS = 24  # about as many as it costs to take one gamma in two ways
_BLIND_SHARE = 0.4  # of the draws, which follow no guess, in case that the guess is wrong
_POWER = 3  # a gamma's squared error grows about as the contract's scale to minus this power
_BESIDE_EXACT = 0.25  # the share of the wide bump that an exact gamma is compared with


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
    bumps = WideBumps(greeks.method)
    scales = torch.stack([bumps.scale_in(greeks.runner, pool, x) for x in columns], 1)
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
