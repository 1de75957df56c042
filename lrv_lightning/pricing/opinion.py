"""A second opinion on any contract, which owes nothing to the learned points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.progress import row_bar
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators import reference as true_values
from lrv_lightning.estimators.dual import Dual
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.estimators.stopping import AtOnce, Choices
from lrv_lightning.estimators.tails import unseen_value
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import Simulation, TrueGreeks, formula_greeks
from lrv_lightning.markets.greeks import MarketGreeks, market_greek_names, usual_moves
from lrv_lightning.markets.trades import Trades
from lrv_lightning.products import Product

_KEY = "second opinion"
_REPLICATES, _MOST_REPLICATES = 16, 48
_SIZES = (1 << 12, 1 << 15, 1 << 18)  # of a replicate; a contract goes on until it meets the goal
_FIRST_DEAR_SIZE = 1 << 9  # for a price on dear paths, which need be no better than the pricer's
_MOST_NUMBERS = 1 << 22  # in a replicate
_ROWS_AT_ONCE = 256
_CHECKED_GREEKS_RATIO = 8  # of the least of those sizes
# The largest errors that are of use: of the value itself, of a typical price, and of a Greek.
_OF_VALUE, _OF_TYPICAL, _OF_GREEK = 3e-3, 1e-4, 2e-2
_CAUTION = 2  # standard errors of the bound on a rule's loss


@dataclass(frozen=True)
class Opinion:
    """An opinion's values and errors are (batch, k), and its other fields (batch,).

    Both are NaN where neither a formula nor a simulation gives a value, or where an exercise rule
    may lose too much.
    """

    values: Tensor
    errors: Tensor  # one standard error
    by_formula: Tensor
    losses: Tensor  # what an exercise rule loses at most, outside the box; else NaN
    has_greeks: Tensor  # false where the value is not that under the rule


class SecondOpinion:
    """The opinion serves a pricer whose L2 `error` is that on prices of a `typical` size.

    A contract's value does not depend on the others. `scales` are their sizes beside the box's.
    """

    def __init__(
        self, estimator: Estimator, draws: Draws, outputs: int, error: float, typical: float
    ) -> None:
        self._estimator, self._draws, self._outputs = estimator, draws, outputs
        self._kinks, self._at_once = Kinks.of(estimator), AtOnce.of(estimator)
        self._error = error
        self._negligible = max(error, _OF_TYPICAL * typical)

    def __call__(
        self, params: Tensor, scales: Tensor, is_outside: Tensor, is_check: bool
    ) -> Opinion:
        """Returns a check of learned prices, or else prices to stand in for them."""
        values, errors = params.new_full((2, len(params), self._outputs), math.nan)
        by_formula = params.new_zeros(len(params), dtype=torch.bool)
        if len(params) and true_values.has_formula(self._estimator):
            with row_bar("Valuing", len(params), len(params) > _ROWS_AT_ONCE) as bar:
                for rows in _batches(params):
                    values[rows] = true_values.by_formula(self._estimator.product, params[rows])
                    bar.update(len(rows))
            by_formula = values.isfinite().all(1)
            errors[by_formula] = 0
        if (rest := ~by_formula).any():
            values[rest], errors[rest] = self._simulate(params[rest], scales[rest], is_check)
        losses = params.new_full((len(params),), math.nan)
        opinion = Opinion(values, errors, by_formula, losses, torch.ones_like(by_formula))
        if self._estimator.product.exercise_rule and rest.any():
            self._bound_losses(opinion, params, scales, rest & is_outside)
            self._stop_at_once(opinion, params)
        return opinion

    def greeks(self, params: Tensor, trades: Trades | None) -> TrueGreeks:
        """Returns the Greeks, in any market that the contracts lie in, with standard errors."""
        return self._greeks(params, trades, _CHECKED_GREEKS_RATIO)

    def resolved_greeks(self, params: Tensor, trades: Trades | None, scales: Tensor) -> Tensor:
        """Returns quicker ones to stand in for learned Greeks: NaN where they are too uncertain.

        One is certain enough beside its own size, or if its error hardly shows over a usual move.
        """
        product, true = self._estimator.product, self._greeks(params, trades, 1)
        moves = usual_moves(product, trades) if trades else _ranges(product, scales)
        floor = (self._negligible * scales[:, None] / moves)[:, None]
        is_resolved = true.errors <= (_OF_GREEK * true.values.abs()).maximum(floor)
        return true.values.where(is_resolved, math.nan)

    def replicates(self, params: Tensor, points: int, count: int, *key: int) -> Tensor:
        """Returns (batch, count, k): values on so many independent sets, which all rows share."""
        sampler = Sampler(self._ladder[0].resized(points), self._design, _KEY, *key)
        return torch.stack([sampler.shared(params) for _ in range(count)], 1)

    def _simulate(self, params: Tensor, scales: Tensor, is_check: bool) -> tuple[Tensor, Tensor]:
        rows = torch.arange(len(params))
        values, errors = params.new_empty(2, len(params), self._outputs)
        goal = self._error / (true_values.MARGIN if is_check else 1)
        for estimator, replicates in self._rungs(is_check):
            values[rows], errors[rows] = self._replicated(estimator, replicates, params[rows])
            if not len(rows := rows[errors[rows].norm(dim=1) > goal * scales[rows]]):
                break
        doubt = errors.norm(dim=1)
        if type(payoff := self._ladder[0]) is Mean:
            doubt = doubt.maximum(unseen_value(payoff, params))
        is_resolved = doubt <= self._tolerances(values, scales)
        values[~is_resolved] = errors[~is_resolved] = math.nan
        return values, errors

    def _rungs(self, is_check: bool) -> list[tuple[Estimator, int]]:
        """Returns ever larger simulations. Where a check's sets cannot grow, it takes more sets."""
        rungs = [(estimator, _REPLICATES) for estimator in self._ladder]
        if is_check and len(rungs) < len(_SIZES):
            return [*rungs, (self._ladder[-1], _MOST_REPLICATES)]
        first = self._ladder[0]
        if not is_check and self._estimator.product.has_dear_paths and first.M > _FIRST_DEAR_SIZE:
            return [(first.resized(_FIRST_DEAR_SIZE), _REPLICATES), *rungs[:2]]
        return rungs

    def _replicated(
        self, estimator: Estimator, count: int, params: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns means and their standard errors. Each set of points is made once for all rows."""
        sampler, replicates = Sampler(estimator, self._design, _KEY, "replicate"), []
        generators = (seeds.generator(_KEY, count, number) for number in range(count))
        with row_bar("Simulating", count * len(params), unit="estimates") as bar:
            for samples in (map if estimator.backend.is_on_gpu else threads.ahead)(
                sampler.samples, generators
            ):
                value, parts = estimator.compiled.bind(samples), []
                for part in params.split(_ROWS_AT_ONCE):
                    parts.append(value(part))
                    bar.update(len(part))
                replicates.append(torch.cat(parts))
        return true_values.mean_and_error(replicates)

    def _tolerances(self, values: Tensor, scales: Tensor) -> Tensor:
        return (_OF_VALUE * values.norm(dim=1)).maximum(self._negligible * scales)

    def _bound_losses(
        self, opinion: Opinion, params: Tensor, scales: Tensor, wanted: Tensor
    ) -> None:
        """Outside its box a rule is a guess. A value stands there only if that loses little.

        With no chance left in a contract, the bound is the loss itself, and so mends the value.
        """
        values, wanted = opinion.values, wanted & opinion.values.isfinite().all(1)
        with row_bar("Bounding the rule's loss", int(wanted.sum())) as bar:
            for rows in wanted.nonzero()[:, 0].split(_ROWS_AT_ONCE) if wanted.any() else ():
                losses = self._dual.losses(params[rows])
                is_known = losses.is_certain & bool(self._at_once)
                if self._at_once:
                    values[rows] += self._at_once.sign * losses.mean.where(is_known, 0)[:, None]
                opinion.has_greeks[rows] = ~(is_known & (losses.mean > 0))
                # So few paths cannot show a loss to be below the pricer's own error.
                bound = (losses.mean + _CAUTION * losses.error).maximum(self._error * scales[rows])
                opinion.losses[rows] = bound.where(~is_known, 0)
                bar.update(len(rows))
        is_lost = wanted & ~(opinion.losses <= self._tolerances(values, scales))
        values[is_lost] = opinion.errors[is_lost] = math.nan

    def _stop_at_once(self, opinion: Opinion, params: Tensor) -> None:
        """Takes the value of stopping at once, where that is clearly better than the rule's."""
        if not (at_once := self._at_once):
            return
        true = at_once.estimator.target(_FIRST_DEAR_SIZE, None)
        values, errors = self._replicated(true, _REPLICATES, params)
        lead = at_once.sign * (values - opinion.values)
        is_better = (lead > _CAUTION * errors.hypot(opinion.errors)).all(1)
        opinion.values[is_better], opinion.errors[is_better] = values[is_better], errors[is_better]
        opinion.has_greeks[is_better] = False

    @cached_property
    def _dual(self) -> Dual:
        return Dual(Choices(self._estimator.product, self._estimator.backend))

    def _greeks(self, params: Tensor, trades: Trades | None, ratio: int) -> TrueGreeks:
        product = self._estimator.product
        names = market_greek_names(product) if trades else greek_names(product)
        values, errors = params.new_zeros(2, len(params), self._outputs, len(names))
        with row_bar("Greeks", len(params), len(params) > _ROWS_AT_ONCE) as bar:
            for rows in _batches(params):
                if trades:  # whose stencils take a hundred prices, and so get the smallest sets
                    take = MarketGreeks(product, params[rows], trades[rows.numpy()]).of_a_reference
                    found = self._simulation.replicated(take, 1, _REPLICATES, (_KEY, "greeks"))
                elif true_values.has_formula(self._estimator):
                    found = formula_greeks(self._estimator, self._kinks, params[rows])
                else:
                    found = self._simulation.greeks(
                        params[rows], self._simulation.names, ratio, _KEY, "greeks"
                    )
                values[rows], errors[rows] = found.values, found.errors
                bar.update(len(rows))
        return TrueGreeks(values, errors)

    @cached_property
    def _simulation(self) -> Simulation:
        true, design = self._ladder[0], self._design
        return Simulation(true, self._kinks, self._outputs, design, _REPLICATES, self._pilot)

    @cached_property
    def _ladder(self) -> list[Estimator]:
        """The ladder has ever larger simulations of the true payoff, or of the target."""
        estimator = self._estimator
        if estimator.estimates_price and Mean.suits(estimator.product):
            estimator = Mean(estimator.product, 1, estimator.backend)
        terms = estimator.target(target_size(estimator, 1), None).layout.terms
        coordinates = sum(term.coordinates for term in terms)
        most = 1 << (max(_MOST_NUMBERS // coordinates, 1).bit_length() - 1)
        ratios = [max(min(size, most) // estimator.M, 1) for size in _SIZES]
        least, *larger = sorted({target_size(estimator, x) for x in ratios})
        first = estimator.target(least, None)
        if type(first) is Mean:  # whose kernel serves any size
            return [first, *map(first.resized, larger)]
        return [first, *(estimator.target(M, None) for M in larger)]

    @cached_property
    def _design(self) -> Design:
        """The design has no finish, since matching leaves a bias that the standard error omits."""
        return true_values.simulation_design(self._ladder[0], self._pilot, False, _KEY)

    @cached_property
    def _pilot(self) -> Tensor:
        return self._draws(32, seeds.generator(_KEY))


def _batches(params: Tensor) -> tuple[Tensor, ...]:
    rows = torch.arange(len(params))
    return rows.split(_ROWS_AT_ONCE) if len(rows) else ()


def _ranges(product: Product, scales: Tensor) -> Tensor:
    """Returns (batch, Greeks): the range of each one's parameter, which is squared for a gamma."""
    columns = []
    for order, _, parameter in (name.partition("_") for name in greek_names(product)):
        column = product.domain.names.index(parameter)
        sizes = scales if column in product.money_columns else torch.ones_like(scales)
        columns.append((product.domain.width[column] * sizes) ** (2 if order == "d2" else 1))
    return torch.stack(columns, 1)
