"""Formulas in `u` whose integrals against the normal density have a closed form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from lrv_lightning.graph.nodes import Node
from lrv_lightning.graph.passes.factors import product


class Growth(NamedTuple):
    """It stands for `exp(centre + slope u)`."""

    centre: Node
    slope: Node

    def to_the(self, power: Node | float) -> "Growth":
        return Growth(self.centre * power, self.slope * power)


@dataclass(frozen=True, eq=False)
class Formula:
    """It stands for `constant + slope u`, plus each of `growths` times its coefficient."""

    constant: Node
    slope: Node
    growths: Mapping[Growth, Node]

    @classmethod
    def line(cls, constant: Node, slope: Node | None = None) -> "Formula":
        return cls(constant, slope or constant.graph.zero, {})

    @classmethod
    def growth(cls, coefficient: Node, growth: Growth) -> "Formula":
        return cls(coefficient.graph.zero, coefficient.graph.zero, {growth: coefficient})

    @property
    def is_line(self) -> bool:
        return not self.growths

    @property
    def is_flat(self) -> bool:
        return self.is_line and self.slope.equals(0)

    @property
    def is_zero(self) -> bool:
        return self.is_flat and self.constant.equals(0)

    @property
    def single_growth(self) -> tuple[Growth, Node] | None:
        """It is the one growth with its coefficient, if all else is a constant."""
        is_single = len(self.growths) == 1 and self.slope.equals(0)
        return next(iter(self.growths.items())) if is_single else None

    @property
    def pure_growth(self) -> tuple[Growth, Node] | None:
        """It is the one growth with its coefficient, if the formula has nothing else at all."""
        return self.single_growth if self.constant.equals(0) else None

    @property
    def key(self) -> tuple[object, ...]:
        """Two formulas with one key are the same."""
        return self.constant, self.slope, *self.growths.items()

    def __add__(self, other: "Formula") -> "Formula":
        growths = dict(self.growths)
        for growth, coefficient in other.growths.items():
            growths[growth] = growths[growth] + coefficient if growth in growths else coefficient
        return Formula(self.constant + other.constant, self.slope + other.slope, growths)

    def __neg__(self) -> "Formula":
        return Formula(-self.constant, -self.slope, {x: -c for x, c in self.growths.items()})

    def scaled(self, factor: Node) -> "Formula":
        if factor.equals(0):
            return Formula.line(factor)
        growths = {x: product(c, factor) for x, c in self.growths.items()}
        return Formula(product(self.constant, factor), product(self.slope, factor), growths)

    def times(self, other: "Formula") -> "Formula | None":
        """Returns None if the product has a term such as `u u` or `u exp(u)`."""
        if self.is_flat or other.is_flat:
            return other.scaled(self.constant) if self.is_flat else self.scaled(other.constant)
        if not (self.slope.equals(0) and other.slope.equals(0)):
            return None
        rest = Formula(self.slope, self.slope, self.growths)
        return sum(
            self._products_of_growths(other),
            other.scaled(self.constant) + rest.scaled(other.constant),
        )

    def times_on_a_line(self, other: "Formula", variance: Node) -> "Formula":
        """Returns the line with the mean and the slope of the product, for `u` of that variance."""
        a, b = self.on_a_line(variance), other.on_a_line(variance)
        mean = a.constant * b.constant + product(product(a.slope, b.slope), variance)
        return Formula.line(mean, product(a.constant, b.slope) + product(a.slope, b.constant))

    def on_a_line(self, variance: Node) -> "Formula":
        """Returns the line with its mean and its mean slope."""
        line = Formula.line(self.constant, self.slope)
        for growth, coefficient in self.growths.items():
            mean = product(coefficient, mean_of(growth, variance))
            line += Formula.line(mean, product(mean, growth.slope))
        return line

    def _products_of_growths(self, other: "Formula") -> Iterator["Formula"]:
        for a, first in self.growths.items():
            for b, second in other.growths.items():
                growth = Growth(a.centre + b.centre, a.slope + b.slope)
                yield Formula.growth(product(first, second), growth)


def mean_of(growth: Growth, variance: Node) -> Node:
    return (growth.centre + product(growth.slope * growth.slope * 0.5, variance)).apply("exp")


def chosen(flag: Node, then: Formula, otherwise: Formula) -> Formula:
    """Returns one of two formulas, by a flag that does not depend on `u`."""

    def either(a: Node, b: Node) -> Node:
        return a if a is b else flag.where(a, b)

    zero = flag.graph.zero
    if len(then.growths) == len(otherwise.growths) == 1:
        ((a, first),) = then.growths.items()
        ((b, second),) = otherwise.growths.items()
        growths = {Growth(*map(either, a, b)): either(first, second)}
    else:
        every = {**then.growths, **otherwise.growths}
        growths = {
            x: either(then.growths.get(x, zero), otherwise.growths.get(x, zero)) for x in every
        }
    return Formula(
        either(then.constant, otherwise.constant), either(then.slope, otherwise.slope), growths
    )
