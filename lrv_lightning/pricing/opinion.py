"""A second opinion on any contract, which owes nothing to the learned points."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import Simulation, TrueGreeks, formula_greeks
from lrv_lightning.progress import row_bar
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design
from lrv_lightning.truth import values as true_values
from lrv_lightning.truth.tails import unseen_value

_KEY = "second opinion"
_REPLICATES = 16
_SIZES = (1 << 12, 1 << 15, 1 << 18)  # of a replicate; a contract goes on until it meets the goal
_MOST_NUMBERS = 1 << 22  # in a replicate
_ROWS_AT_ONCE = 256
_CHECKED_GREEKS_RATIO = 8  # of the least of those sizes
# The largest errors that are of use: of the value itself, of a typical price, and of a Greek.
_OF_VALUE, _OF_TYPICAL, _OF_GREEK = 3e-3, 1e-4, 2e-2


@dataclass(frozen=True)
class Opinion:
    """An opinion's values and errors are (batch, k).

    Both are NaN where neither a formula nor a simulation gives a value.
    """

    values: Tensor
    errors: Tensor  # one standard error
    by_formula: Tensor  # (batch,)


class SecondOpinion:
    """The opinion serves a pricer whose L2 `error` is that on prices of a `typical` size.

    A contract's value does not depend on the others. `scales` are their sizes beside the box's.
    """

    def __init__(
        self, estimator: Estimator, draws: Draws, outputs: int, error: float, typical: float
    ) -> None:
        self._estimator, self._draws, self._outputs = estimator, draws, outputs
        self._kinks = Kinks.of(estimator)
        self._goal = error / true_values.MARGIN
        self._negligible = max(error, _OF_TYPICAL * typical)

    def __call__(self, params: Tensor, scales: Tensor) -> Opinion:
        values, errors = params.new_full((2, len(params), self._outputs), math.nan)
        by_formula = params.new_zeros(len(params), dtype=torch.bool)
        with row_bar("Valuing", len(params), len(params) > _ROWS_AT_ONCE) as bar:
            for rows in _batches(params):
                if true_values.has_formula(self._estimator):
                    values[rows] = true_values.by_formula(self._estimator.product, params[rows])
                    by_formula[rows] = values[rows].isfinite().all(1)
                    errors[rows] = 0
                if len(rest := rows[~by_formula[rows]]):
                    values[rest], errors[rest] = self._simulate(params[rest], scales[rest])
                bar.update(len(rows))
        return Opinion(values, errors, by_formula)

    def greeks(self, params: Tensor) -> TrueGreeks:
        """Returns the Greeks, each with its standard error."""
        return self._greeks(params, _CHECKED_GREEKS_RATIO)

    def resolved_greeks(self, params: Tensor, scales: Tensor) -> dict[str, Tensor]:
        """Returns quicker ones to stand in for learned Greeks: NaN where they are too uncertain."""
        product = self._estimator.product
        true = self._greeks(params, 1)
        result = {}
        for i, name in enumerate(greek_names(product)):
            order, parameter = name.split("_", 1)
            column = product.domain.names.index(parameter)
            width = product.domain.width[column]
            if column in product.money_columns:
                width = width * scales
            floor = self._negligible * scales / width ** (2 if order == "d2" else 1)
            mean, error = true.values[..., i], true.errors[..., i]
            is_resolved = error <= (_OF_GREEK * mean.abs()).maximum(floor[:, None])
            result[name] = mean.where(is_resolved, math.nan)
        return result

    def _simulate(self, params: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.arange(len(params), device=params.device)
        values, errors = params.new_empty(2, len(params), self._outputs)
        for estimator in self._ladder:
            found = true_values.SimulatedTruth(
                estimator, params[rows], _KEY, design=self._design, replicates=_REPLICATES
            )
            values[rows], errors[rows] = found.values, found.errors
            if not len(rows := rows[found.errors.norm(dim=1) > self._goal * scales[rows]]):
                break
        doubt = errors.norm(dim=1)
        if type(payoff := self._ladder[0]) is Mean:
            doubt = doubt.maximum(unseen_value(payoff, params))
        is_resolved = doubt <= (_OF_VALUE * values.norm(dim=1)).maximum(self._negligible * scales)
        values[~is_resolved] = errors[~is_resolved] = math.nan
        return values, errors

    def _greeks(self, params: Tensor, ratio: int) -> TrueGreeks:
        shape = 2, len(params), self._outputs, len(greek_names(self._estimator.product))
        values, errors = params.new_zeros(shape)
        with row_bar("Greeks", len(params), len(params) > _ROWS_AT_ONCE) as bar:
            for rows in _batches(params):
                if true_values.has_formula(self._estimator):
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
        coordinates = sum(term.coordinates for term in estimator.layout.terms)
        most = 1 << (max(_MOST_NUMBERS // coordinates, 1).bit_length() - 1)
        ratios = [max(min(size, most) // estimator.M, 1) for size in _SIZES]
        return [
            estimator.target(M, None) for M in sorted({target_size(estimator, x) for x in ratios})
        ]

    @cached_property
    def _design(self) -> Design:
        """The design has no finish, since matching leaves a bias that the standard error omits."""
        return true_values.simulation_design(self._ladder[0], self._pilot, False, _KEY)

    @cached_property
    def _pilot(self) -> Tensor:
        return self._draws(32, seeds.generator(_KEY))


def _batches(params: Tensor) -> tuple[Tensor, ...]:
    rows = torch.arange(len(params), device=params.device)
    return rows.split(_ROWS_AT_ONCE) if len(rows) else ()
