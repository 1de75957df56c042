"""Derivatives by differences. No bump crosses a decision that the contract settles alone."""

import torch
from torch import Tensor

from lrv_lightning.estimators.kinks import Function, Kinks
from lrv_lightning.products import Product

_GAMMA_BUMP = 0.45  # of the spot's smooth range; twice this stays within it
_SPOT_BUMP = 0.1
_OTHER_BUMP = 0.02  # of the box's width
_LEAST_BUMP, _MOST_BUMP = 1e-4, 0.25  # of the spot
_SHRINKS = (1, 1 / 8, 1 / 64)  # tried in turn, until a side has room


class Bumps:
    """Of `values`, from (batch, parameters) to (batch, k). `scale` multiplies every bump."""

    def __init__(self, product: Product, kinks: Kinks, values: Function, scale: float) -> None:
        self._product, self._domain, self._kinks = product, product.domain, kinks
        self._values, self._scale = values, scale

    def slope(self, params: Tensor, column: int, share: float = 1) -> Tensor:
        """Central or one-sided, over a `share` of the usual bump. With no room, 0."""
        domain, name = self._domain, self._domain.names[column]
        bump = params.new_full((len(params),), self._scale * _OTHER_BUMP * domain.width[column])
        if name in self._product.spots:
            bump = self._spot_bump(params, name, _SPOT_BUMP)
        elif column in self._product.money_columns:
            bump = bump * params[:, column] / float(domain.centre[column])
        bump = share * bump
        up, down = self._room(params, column, bump, stays_in_box=not self._kinks.are_known)
        return _difference(self._values, params, column, up * bump, down * bump)

    def curvature(self, params: Tensor, spot: str, slopes: Function | None) -> Tensor:
        """A difference of deltas, which are the exact `slopes` or else differences too.

        Two bumps cancel each other's bias, so both can be wide enough to smooth the points.
        """
        column, domain = self._domain.names.index(spot), self._domain
        params = domain.changed(params, self._product.settled(domain.view(params.clone())))
        bump = self._spot_bump(params, spot, _GAMMA_BUMP)
        up, down = (x * bump for x in self._room(params, column, (2 if slopes else 3) * bump))
        half = up.maximum(-down) / 2

        def delta(moved: Tensor) -> Tensor:
            if slopes:
                return slopes(moved)[..., column]
            shift = (up + down) / 2
            return _difference(self._values, moved, column, shift + half, shift - half)

        near, far = (_difference(delta, params, column, n * up, n * down) for n in (1, 2))
        # In a tail the wide bump sees far more, and only a ratio keeps the sign.
        central = torch.where(far / near > 1, near * (near / far) ** (1 / 3), (4 * near - far) / 3)
        return torch.where((up == -down)[:, None], central.where(near != 0, 0), 2 * near - far)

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
        for shrink in _SHRINKS:
            for side, sign in enumerate((1, -1)):
                moved = _moved(params[rows], column, sign * shrink * reach[rows])
                free = self._domain.is_valid(moved) & (self._kinks.region(moved) == region[rows])
                shares[side, rows[free & ~(ends[1 - side, rows] & stays_in_box)]] = sign * shrink
            if not len(rows := rows[(shares[:, rows] == 0).all(0)]):
                break
        return shares[0], shares[1]

    def _spot_bump(self, params: Tensor, spot: str, fraction: float) -> Tensor:
        product, p = self._product, self._domain.view(params.clone())
        level = torch.where(p[spot] == 0, 1, p[spot].abs())
        smooth = product.smooth_range(p, spot)
        if not product.is_built_in and type(product).smooth_range is Product.smooth_range:
            smooth = smooth.minimum(self._kinks.smooth_ranges(params)[:, product.spots.index(spot)])
        return self._scale * (fraction * smooth).clamp(_LEAST_BUMP * level, _MOST_BUMP * level)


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
