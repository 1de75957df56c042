"""Narrow bumps, which stand in for exact derivatives that a kernel cannot give.

No bump crosses a decision that the contract settles alone. `column`, `bump` and the like are
(batch, 1), since the same routine serves every parameter.
"""

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import POSITIVE
from lrv_lightning.greeks import kinks
from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.routines import Routine, Runner
from lrv_lightning.products import Product

_GAMMA_BUMP = 0.45  # of the spot's smooth range; twice this stays within it
_SPOT_BUMP = 0.1
_OTHER_BUMP = 0.02  # of the box's width
_LEAST_BUMP, _MOST_BUMP = 1e-4, 0.25  # of the spot
_SHRINKS = (1, 1 / 8, 1 / 64)  # tried in turn, until a side has room


def moved(params: Tensor, column: Tensor, bump: Tensor) -> Tensor:
    return torch.where(is_column(params, column), params + bump, params)


def is_column(params: Tensor, column: Tensor) -> Tensor:
    return torch.arange(params.shape[1], dtype=params.dtype, device=params.device) == column


def in_column(values: Tensor, column: Tensor) -> Tensor:
    """Returns one of `values` (batch, parameters) for each row, as (batch, 1)."""
    return torch.where(is_column(values, column), values, 0).sum(1, keepdim=True)


def exact_slope(run: Runner, params: Tensor, column: Tensor) -> Tensor:
    slopes = run.call("exact", params).unflatten(1, (run.outputs["value"], -1))
    return torch.cat([in_column(x, column) for x in slopes.unbind(1)], 1)


def reads_kinks(method: Method) -> bool:
    """Says whether the graph has a say in the narrow bumps of the spots."""
    product = method.product
    states_its_own = product.is_built_in or type(product).smooth_range is not Product.smooth_range
    return method.knows_kinks and bool(product.gamma_names) and not states_its_own


class NarrowBumps:
    """These routines size the bumps, and take slopes and curvatures by them."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._product = method.product
        self._domain = method.product.domain

    def routines(self) -> dict[str, Routine]:
        count, k = self._method.parameters, self._method.outputs
        return {
            "bump_sizes": Routine(self.sizes, [count], len(self._method.columns)),
            "is_free": Routine(self.is_free, [count, 1, 1, 1], 1),
            "free_shares": Routine(self.free_shares, [count, 1, 1, 1], 2),
            "narrow_slope": Routine(self.slope, [count, 1, 1], k),
            "narrow_curvature": Routine(self.curvature, [count, 1, 1], k),
        }

    def sizes(self, run: Runner, params: Tensor) -> Tensor:
        """Gives the bump of each place in the table."""
        product, domain, spots = self._product, self._domain, self._product.gamma_names
        ranges = dict.fromkeys(spots)
        if reads_kinks(self._method):
            found = kinks.smooth_ranges(run.call("margins", params), len(spots))
            ranges = dict(zip(spots, found.unbind(1), strict=True))
        sizes = []
        for column, name in enumerate(domain.names):
            size = params.new_full((len(params),), _OTHER_BUMP * domain.width[column])
            if name in spots:
                size = self._spot_bump(params, name, _SPOT_BUMP, ranges[name])
            elif column in product.money_columns:
                size = size * params[:, column] / ((domain.low + domain.high)[column] / 2)
            sizes.append(size)
        if self._method.has_gammas:
            sizes += [self._spot_bump(params, name, _GAMMA_BUMP, ranges[name]) for name in spots]
        return self._method.narrow_scale * torch.stack(sizes, 1)

    def is_free(
        self, run: Runner, params: Tensor, region: Tensor, column: Tensor, bump: Tensor
    ) -> Tensor:
        """Says whether the bumped contract is valid, and in the same region of the decisions."""
        there = moved(params, column, bump)
        return (run.call("validity", there) != 0) & (region_of(run, there) == region)

    def free_shares(
        self, run: Runner, params: Tensor, column: Tensor, reach: Tensor, stays_in_box: Tensor
    ) -> Tensor:
        """Gives the share of `reach` that is free upwards, and the negative one downwards."""
        region = region_of(run, params)
        signs = params.new_tensor([1.0, -1.0])
        on_ends = [in_column(x.double(), column) != 0 for x in self._domain.ends(params).flip(0)]
        may_go = ~(torch.cat(on_ends, 1) & (stays_in_box != 0))
        shares = torch.zeros_like(reach * signs)
        for shrink in _SHRINKS:
            is_open = (shares == 0).all(1, keepdim=True) & may_go
            bumps = (shrink * signs * reach)[..., None]
            is_free = run.for_each("is_free", [params, region, column], bumps, is_open)[..., 0]
            shares = torch.where(is_free != 0, shrink * signs, shares)
        return shares

    def slope(self, run: Runner, params: Tensor, column: Tensor, bump: Tensor) -> Tensor:
        """Gives a central or a one-sided difference. With no room, it is 0."""
        stays_in_box = torch.full_like(bump, not self._method.knows_kinks)
        up, down = (run.call("free_shares", params, column, bump, stays_in_box) * bump).split(1, 1)
        above, below = (run.call("value", moved(params, column, x)) for x in (up, down))
        return _quotient(above, below, up - down)

    def curvature(self, run: Runner, params: Tensor, column: Tensor, bump: Tensor) -> Tensor:
        """Gives a difference of deltas, which are exact or else differences too."""
        is_exact = self._method.exactness != "none"
        reach = (2 if is_exact else 3) * bump
        shares = run.call("free_shares", params, column, reach, torch.zeros_like(bump))
        up, down = (shares * bump).split(1, 1)
        half, shift = up.maximum(-down) / 2, (up + down) / 2

        def delta(by: Tensor) -> Tensor:
            there = moved(params, column, by)
            if is_exact:
                return exact_slope(run, there, column)
            above, below = (
                run.call("value", moved(there, column, shift + x)) for x in (half, -half)
            )
            return _quotient(above, below, 2 * half)

        near, far = (_quotient(delta(n * up), delta(n * down), n * (up - down)) for n in (1, 2))
        return _extrapolated(near, far, up == -down)

    def _spot_bump(
        self, params: Tensor, spot: str, share: float, by_graph: Tensor | None
    ) -> Tensor:
        column = self._domain.names.index(spot)
        p = self._domain.view(params.clone())
        level, smooth = p[spot].abs(), self._product.smooth_range(p, spot)
        if self._domain.meanings[column] != POSITIVE:  # its size then says nothing of its scale
            level = level.clamp(min=self._domain.width[column])
        if by_graph is not None:
            smooth = smooth.minimum(by_graph)
        return (share * smooth).clamp(_LEAST_BUMP * level, _MOST_BUMP * level)


def region_of(run: Runner, params: Tensor) -> Tensor:
    """Returns a number that changes where the contract alone settles something otherwise."""
    if "region" not in run.outputs:
        return torch.zeros_like(params[:, :1])
    code = run.call("region", params)
    return torch.where(code.isnan(), 0, code)


def settled(product: Product, params: Tensor) -> Tensor:
    return product.domain.changed(params, product.settled(product.domain.view(params.clone())))


def _extrapolated(near: Tensor, far: Tensor, is_central: Tensor) -> Tensor:
    """Two bumps cancel each other's bias, so both can be wide enough to smooth the points."""
    # In a tail the wide bump sees far more, and only a ratio keeps the sign.
    linear = ((4 * near - far) / 3).clamp(-2 * near.abs(), 2 * near.abs())
    central = torch.where(far / near > 1, near * (near / far) ** (1 / 3), linear)
    return torch.where(is_central, central, 2 * near - far)


def _quotient(above: Tensor, below: Tensor, span: Tensor) -> Tensor:
    return (above - below) / torch.where(span == 0, 1, span)
