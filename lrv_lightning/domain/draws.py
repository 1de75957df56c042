"""Draws from the valid part of a box: uniform, on its edges, or at round numbers."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from lrv_lightning.compiler.backends.torch.modes import on_device
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.domain.box import Domain
from lrv_lightning.domain.correlation import correlated_assets, correlation_names, draw_correlations

_TRIAL, _UNIFORMS = 8192, 8
_GOOD_YIELD, _LEAST_YIELD = 0.02, 0.001
_PULL, _MOST_PULLS = 0.9, 40
_PARTS_OF_ONE = (0.1, 0.2, 1, 2, 4, 10, 12, 20, 52, 100, 252, 365, 1000)  # tens, months, days, ...


class Draws:
    """Contracts are drawn by rejection, from the first source that is often enough valid.

    Past five assets almost no point of a wide box is a correlation matrix, so the second source
    draws valid matrices and rejects those outside the box: the same uniform law. Where both
    fail, the third pulls invalid correlations towards the middle of their ranges.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._assets = correlated_assets(domain.places)
        self._rho = [domain.names.index(name) for name in correlation_names(self._assets)]
        self._bounds = torch.from_numpy(domain.low), torch.from_numpy(domain.high)
        sources = (
            [self._box, self._valid_matrices, self._pulled] if self._assets > 3 else [self._box]
        )
        self._source: Callable[[int, torch.Generator], Tensor]
        for source in sources:
            self._source = source
            self._yield = len(self._accepted(_TRIAL, torch.Generator().manual_seed(0))) / _TRIAL
            if self._yield >= _GOOD_YIELD:
                break
        if self._yield < _LEAST_YIELD:
            tied = [f"{domain.names[i]}={list(domain.ranges[domain.names[i]])}" for i in self._rho]
            raise LrvError(
                f"problem.domain holds no valid contract, or under {_LEAST_YIELD:.1%} of it does: "
                f"{listing(domain.requirements)}. Change the ranges {listing(tied, 6)}".rstrip()
                + "."
            )

    def __call__(
        self, count: int, generator: torch.Generator, edges: int = 0, hard: int = 0
    ) -> Tensor:
        """Returns (count, parameters) in float64, on the host. `edges` come first, then `hard`."""
        parts, missing = [], count
        while missing > 0:
            candidates = min(int(1.2 * missing / self._yield) + 8, 1 << 17)
            parts.append(self._accepted(candidates, generator)[:missing])
            missing -= len(parts[-1])
        params = torch.cat(parts)
        if edges:
            params[:edges] = self._on_edges(params[:edges], generator)
        if hard and self._domain.hardest:
            params[edges : edges + hard] = self.hardest(params[edges : edges + hard], generator)
        return params

    def hardest(self, params: Tensor, generator: torch.Generator) -> Tensor:
        """Moves contracts to where the product says that its price is sharpest, within the box."""
        domain = self._domain
        low, high = self._bounds
        assert domain.hardest
        uniforms = params.new_empty(len(params), _UNIFORMS).uniform_(generator=generator)
        changes = on_device(params.device, domain.hardest)(domain.view(params.clone()), uniforms)
        return self._if_valid(domain.changed(params, changes).clamp(low, high), params)

    def ordinary(self, params: Tensor) -> Tensor:
        """Moves contracts to where the product says that most trades lie, if it does."""
        domain = self._domain
        if not domain.ordinary:
            return params
        moved = domain.changed(params, domain.ordinary(domain.view(params)))
        return self._if_valid(moved.clamp(*self._bounds), params)

    def rounded(self, params: Tensor, generator: torch.Generator) -> Tensor:
        """Moves contracts to round numbers, such as 4/12 or 105, where the box has one near."""
        low, high = self._bounds
        choice = params.new_empty(params.shape).uniform_(generator=generator) * len(_PARTS_OF_ONE)
        parts = params.new_tensor(_PARTS_OF_ONE)[choice.long()]
        moved = ((params * parts).round() / parts).clamp(low, high)
        kept = list(self._domain.discrete)
        moved[:, kept] = params[:, kept]
        return self._if_valid(moved, params)

    def _on_edges(self, params: Tensor, generator: torch.Generator) -> Tensor:
        """Draws a chance for each contract, with which each parameter moves to its nearer end.

        That reaches faces and corners of every order, which uniform draws never come near.
        """
        low, high = self._bounds
        unit = params.new_empty(len(params), 1 + len(low)).uniform_(generator=generator)
        nearer = torch.where(params - low < high - params, low, high)
        choices = [i for i, kind in self._domain.discrete.items() if kind.names]
        nearer[:, choices] = params[:, choices]
        return self._if_valid(torch.where(unit[:, 1:] < unit[:, :1], nearer, params), params)

    def _if_valid(self, moved: Tensor, params: Tensor) -> Tensor:
        moved = self._domain.made_possible(moved)
        return torch.where(self._domain.satisfies(moved).all(1, keepdim=True), moved, params)

    def _accepted(self, count: int, generator: torch.Generator) -> Tensor:
        params = self._domain.made_possible(self._source(count, generator))
        return params[self._domain.satisfies(params).all(1)]

    def _box(self, count: int, generator: torch.Generator) -> Tensor:
        low, high = self._bounds
        unit = low.new_empty(count, len(low)).uniform_(generator=generator)
        if self._domain.curves:
            unit = self._as_curves(unit, generator)
        params = low + (high - low) * unit
        for i, kind in self._domain.discrete.items():
            params[:, i] = kind.at(unit[:, i], float(low[i]), float(high[i]))
        if drawn := self._domain.drawn:
            uniforms = low.new_empty(count, _UNIFORMS).uniform_(generator=generator)
            return self._domain.changed(params, drawn(self._domain.view(params), uniforms))
        return params

    def _as_curves(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        """Ties each tenor of a curve to the one before, by a Gaussian copula. Each stays uniform.

        Independent tenors would never all be high, as in a crash. Each contract has a correlation
        of its own: mostly near 1 as in real markets, and sometimes none.
        """
        tie = 1 - unit.new_empty(len(unit)).uniform_(generator=generator) ** 3
        normals, names = torch.special.ndtri(unit.clamp(min=1e-300)), self._domain.names
        for columns in ([names.index(name) for name in curve] for curve in self._domain.curves):
            for before, column in pairwise(columns):
                own = (1 - tie**2).sqrt() * normals[:, column]
                normals[:, column] = tie * normals[:, before] + own
        return torch.special.ndtr(normals)

    def _valid_matrices(self, count: int, generator: torch.Generator) -> Tensor:
        low, high = self._bounds
        params = self._box(count, generator)
        params[:, self._rho] = draw_correlations(count, self._assets, generator)
        return params[((params >= low) & (params <= high)).all(1)]

    def _pulled(self, count: int, generator: torch.Generator) -> Tensor:
        params = self._box(count, generator)
        middle = self._domain.centre.to(params)[self._rho]
        for _ in range(_MOST_PULLS):
            valid = self._domain.satisfies(params).all(1, keepdim=True)
            if valid.all():
                break
            rho = params[:, self._rho]
            params[:, self._rho] = torch.where(valid, rho, middle + _PULL * (rho - middle))
        return params


def replace_unusable(rows: Tensor, is_usable: Tensor) -> Tensor:
    """Puts the last row, whose contract is inside the box, for each first one that is not usable.

    Dropping those would change the batch's size, which the host would have to wait for.
    """
    first, rest = rows.tensor_split([len(is_usable)])
    return torch.cat([first.where(is_usable.view(-1, *[1] * (rows.ndim - 1)), rows[-1:]), rest])
