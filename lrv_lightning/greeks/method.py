"""How one pricer takes each of its Greeks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

from lrv_lightning.products import Product

Exactness = Literal["none", "slopes", "all"]


def greek_names(product: Product) -> list[str]:
    domain = product.domain
    slopes = (f"d_{domain.names[i]}" for i in domain.continuous)
    return [*slopes, *(f"d2_{name}" for name in product.gamma_names)]


@dataclass(frozen=True)
class Method:
    """A table of derivatives has a place for each parameter's slope, and then for each gamma."""

    product: Product
    outputs: int  # of a price
    exactness: Exactness  # which derivatives its kernel gives
    knows_kinks: bool  # the payoff has a graph
    wide_bumps: Mapping[str, float] = field(default_factory=dict)  # by Greek, a share of its scale
    narrow_scale: float = 1  # of the bumps that stand in for exact derivatives
    only: Collection[str] | None = None  # the Greeks that are wanted; the others are then 0
    has_gammas: bool = True
    stays_in_box: bool = True  # a reference, which is true everywhere, need not

    @property
    def parameters(self) -> int:
        return len(self.product.domain.names)

    @property
    def columns(self) -> list[int]:
        """Each place differentiates in the parameter of this column."""
        gammas = self.product.gamma_columns if self.has_gammas else []
        return [*range(self.parameters), *gammas]

    @property
    def greek_places(self) -> list[int]:
        """The `greek_names` stand in these places, since a choice or a count has no slope."""
        return [*self.product.domain.continuous, *range(self.parameters, len(self.columns))]

    @property
    def wide_places(self) -> dict[int, float]:
        """These places take a wide stencil, whose step is this share of the contract's scale."""
        bumps = self.wide_bumps
        return {place: bumps[name] for place, name in self._wanted.items() if name in bumps}

    @property
    def narrow_places(self) -> list[int]:
        """These places are taken exactly where the kernel can, and else by narrow bumps."""
        return [place for place, name in self._wanted.items() if name not in self.wide_bumps]

    @property
    def _wanted(self) -> dict[int, str]:
        pairs = zip(self.greek_places, greek_names(self.product), strict=False)
        return {place: name for place, name in pairs if self.only is None or name in self.only}

    @property
    def exact_curvatures(self) -> list[int]:
        """The kernel gives the curvature in these places, after all the slopes."""
        is_exact = self.exactness == "all"
        return [place for place in self.narrow_places if place >= self.parameters and is_exact]

    def takes_deltas(self, place: int) -> bool:
        """Says whether a stencil at this place differences exact deltas, and not prices.

        For clouds that halves the noise. Plain points have jumps in delta, which only a narrow
        stencil's gain in bias makes up for.
        """
        is_narrow = place not in self.wide_places
        has_deltas = self.exactness == "all" or (self.exactness == "slopes" and is_narrow)
        return place >= self.parameters and has_deltas
