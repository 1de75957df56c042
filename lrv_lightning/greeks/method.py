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
    bumps_slopes: bool = False  # a wide gamma comes from five exact deltas, not five prices
    narrow_scale: float = 1  # of the bumps that stand in for exact derivatives
    only: Collection[str] | None = None  # the Greeks that are wanted; the others are then 0
    has_gammas: bool = True
    stays_in_box: bool = True  # a reference, which is true everywhere, need not

    @property
    def parameters(self) -> int:
        return len(self.product.domain.names)

    @property
    def columns(self) -> list[int]:
        """For each place, the parameter that it differentiates in."""
        names = self.product.domain.names
        gammas = self.product.gamma_names if self.has_gammas else []
        return [*range(len(names)), *map(names.index, gammas)]

    @property
    def greek_places(self) -> list[int]:
        """These are the places of `greek_names`: a choice or a count has no slope."""
        return [i for i in range(len(self.columns)) if i not in self.product.domain.discrete]

    def wide_places(self, of_slopes: bool) -> dict[int, float]:
        """Returns the share of each place that bumps exact slopes, or else of each other one."""
        return {
            place: self.wide_bumps[name]
            for place, name in self._wanted.items()
            if name in self.wide_bumps
            and of_slopes == (self.bumps_slopes and place >= self.parameters)
        }

    @property
    def narrow_places(self) -> list[int]:
        """These are taken exactly where the kernel can, and else by narrow bumps."""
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
