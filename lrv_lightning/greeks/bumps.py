"""Derivatives by differences. No bump crosses a decision that the contract settles alone."""

import torch
from torch import Tensor

from lrv_lightning.estimators.compiled import Function
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.products import Product

_GAMMA_BUMP = 0.45  # of the spot's smooth range; twice this stays within it
_SPOT_BUMP = 0.1
_OTHER_BUMP = 0.02  # of the box's width
_LEAST_BUMP, _MOST_BUMP = 1e-4, 0.25  # of the spot
SHRINKS = (1, 1 / 8, 1 / 64)  # tried in turn, until a side has room


class Bumps:
    """Of `values`, from (batch, parameters) to (batch, k). `scale` multiplies every bump."""

    def __init__(self, product: Product, kinks: Kinks, values: Function, scale: float) -> None:
        self._product, self._domain, self._kinks = product, product.domain, kinks
        self._values, self._scale = values, scale

    def slope(self, params: Tensor, column: int, share: float = 1) -> Tensor:
        """Central or one-sided, over a `share` of the usual bump. With no room, 0."""
        bump = share * self._scale * usual_bump(self._product, params, column, self._ranges)
        up, down = self._room(params, column, bump, stays_in_box=not self._kinks.are_known)
        return _difference(self._values, params, column, up * bump, down * bump)

    def curvature(self, params: Tensor, spot: str, slopes: Function | None) -> Tensor:
        """A difference of deltas, which are the exact `slopes` or else differences too."""
        column, params = self._domain.names.index(spot), settled(self._product, params)
        bump = self._scale * gamma_bump(self._product, params, spot, self._ranges)
        up, down = (x * bump for x in self._room(params, column, (2 if slopes else 3) * bump))
        half = up.maximum(-down) / 2

        def delta(moved: Tensor) -> Tensor:
            if slopes:
                return slopes(moved)[..., column]
            shift = (up + down) / 2
            return _difference(self._values, moved, column, shift + half, shift - half)

        near, far = (_difference(delta, params, column, n * up, n * down) for n in (1, 2))
        return extrapolated(near, far, (up == -down)[:, None])

    def room(self, params: Tensor, column: int, bump: float) -> Tensor:
        """Whether each contract stays valid on both sides."""
        up, down = (self._domain.is_valid(_moved(params, column, x)) for x in (bump, -bump))
        return up & down

    def _room(
        self, params: Tensor, column: int, reach: Tensor, stays_in_box: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The share of `reach` that is free upwards, and the negative one downwards."""
        shares, rows = params.new_zeros(2, len(params)), torch.arange(len(params)).to(params.device)
        region, ends = self._kinks.region(params), self._domain.ends(params)[..., column]
        for shrink in SHRINKS:
            for side, sign in enumerate((1, -1)):
                moved = _moved(params[rows], column, sign * shrink * reach[rows])
                free = self._domain.is_valid(moved) & (self._kinks.region(moved) == region[rows])
                shares[side, rows[free & ~(ends[1 - side, rows] & stays_in_box)]] = sign * shrink
            if not len(rows := rows[(shares[:, rows] == 0).all(0)]):
                break
        return shares[0], shares[1]

    @property
    def _ranges(self) -> Function | None:
        return self._kinks.smooth_ranges if reads_kinks(self._product, self._kinks) else None


def reads_kinks(product: Product, kinks: Kinks) -> bool:
    """Whether the graph has a say in the bumps of the spots."""
    states_its_own = product.is_built_in or type(product).smooth_range is not Product.smooth_range
    return kinks.are_known and bool(product.spots) and not states_its_own


def settled(product: Product, params: Tensor) -> Tensor:
    return product.domain.changed(params, product.settled(product.domain.view(params.clone())))


def usual_bump(product: Product, params: Tensor, column: int, ranges: Function | None) -> Tensor:
    domain = product.domain
    if domain.names[column] in product.spots:
        return _spot_bump(product, params, domain.names[column], _SPOT_BUMP, ranges)
    bump = params.new_full((len(params),), _OTHER_BUMP * domain.width[column])
    middle = (domain.low[column] + domain.high[column]) / 2
    return bump * params[:, column] / middle if column in product.money_columns else bump


def gamma_bump(product: Product, params: Tensor, spot: str, ranges: Function | None) -> Tensor:
    return _spot_bump(product, params, spot, _GAMMA_BUMP, ranges)


def extrapolated(near: Tensor, far: Tensor, is_central: Tensor) -> Tensor:
    """Two bumps cancel each other's bias, so both can be wide enough to smooth the points."""
    # In a tail the wide bump sees far more, and only a ratio keeps the sign.
    linear = ((4 * near - far) / 3).clamp(-2 * near.abs(), 2 * near.abs())
    central = torch.where(far / near > 1, near * (near / far) ** (1 / 3), linear)
    return torch.where(is_central, central, 2 * near - far)


def _spot_bump(
    product: Product, params: Tensor, spot: str, fraction: float, ranges: Function | None
) -> Tensor:
    p = product.domain.view(params.clone())
    level, smooth = torch.where(p[spot] == 0, 1, p[spot].abs()), product.smooth_range(p, spot)
    if ranges:
        smooth = smooth.minimum(ranges(params)[:, product.spots.index(spot)])
    return (fraction * smooth).clamp(_LEAST_BUMP * level, _MOST_BUMP * level)


def _difference(
    function: Function, params: Tensor, column: int, up: Tensor, down: Tensor
) -> Tensor:
    span = (up - down)[:, None]
    change = function(_moved(params, column, up)) - function(_moved(params, column, down))
    return change / torch.where(span == 0, 1, span)


def _moved(params: Tensor, column: int, bump: Tensor | float) -> Tensor:
    moved = params.clone()
    moved[:, column] += bump
    return moved
