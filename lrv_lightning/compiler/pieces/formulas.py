"""Formulas in `u` whose integrals against the normal density have a closed form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from lrv_lightning.compiler.graph import Node
from lrv_lightning.compiler.passes.arithmetic import product


class Exponential(NamedTuple):
    """An exponential is `exp(centre + slope u)`."""

    centre: Node
    slope: Node

    def to_the(self, power: Node | float) -> "Exponential":
        return Exponential(self.centre * power, self.slope * power)


class Multiple(NamedTuple):
    """A formula has this `coefficient` times an `exponential` among its terms."""

    exponential: Exponential
    coefficient: Node


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula is `constant + slope u`, plus each of `exponentials` times its coefficient."""

    constant: Node
    slope: Node
    exponentials: Mapping[Exponential, Node]

    @classmethod
    def line(cls, constant: Node, slope: Node | None = None) -> "Formula":
        return cls(constant, slope or constant.graph.zero, {})

    @classmethod
    def of_exponential(cls, coefficient: Node, exponential: Exponential) -> "Formula":
        return cls(coefficient.graph.zero, coefficient.graph.zero, {exponential: coefficient})

    @property
    def is_line(self) -> bool:
        return not self.exponentials

    @property
    def is_flat(self) -> bool:
        return self.is_line and self.slope.equals(0)

    @property
    def is_zero(self) -> bool:
        return self.is_flat and self.constant.equals(0)

    @property
    def single_exponential(self) -> Multiple | None:
        """A formula `constant + c exp(...)` has a single exponential, and any other has None."""
        if len(self.exponentials) != 1 or not self.slope.equals(0):
            return None
        ((exponential, coefficient),) = self.exponentials.items()
        return Multiple(exponential, coefficient)

    @property
    def pure_exponential(self) -> Multiple | None:
        """A formula `c exp(...)` is a pure exponential, and any other has None."""
        return self.single_exponential if self.constant.equals(0) else None

    @property
    def key(self) -> tuple[object, ...]:
        """Two formulas with one key are the same."""
        return self.constant, self.slope, *self.exponentials.items()

    def __add__(self, other: "Formula") -> "Formula":
        exponentials = dict(self.exponentials)
        for exponential, coefficient in other.exponentials.items():
            if exponential in exponentials:
                coefficient = exponentials[exponential] + coefficient
            exponentials[exponential] = coefficient
        return Formula(self.constant + other.constant, self.slope + other.slope, exponentials)

    def __neg__(self) -> "Formula":
        return Formula(-self.constant, -self.slope, {x: -c for x, c in self.exponentials.items()})

    def scaled(self, factor: Node) -> "Formula":
        if factor.equals(0):
            return Formula.line(factor)
        exponentials = {x: product(c, factor) for x, c in self.exponentials.items()}
        return Formula(product(self.constant, factor), product(self.slope, factor), exponentials)

    def times(self, other: "Formula") -> "Formula | None":
        """Returns None if the product has a term such as `u u` or `u exp(u)`."""
        if self.is_flat:
            return other.scaled(self.constant)
        if other.is_flat:
            return self.scaled(other.constant)
        if not (self.slope.equals(0) and other.slope.equals(0)):
            return None
        # (a + E) (b + F) = a (b + F) + E b + E F, where E and F are sums of exponentials.
        zero = self.constant.graph.zero
        own_exponentials = Formula(zero, zero, self.exponentials)
        total = other.scaled(self.constant) + own_exponentials.scaled(other.constant)
        return sum(self._products_of_exponentials(other), total)

    def times_on_a_line(self, other: "Formula", variance: Node) -> "Formula":
        """Returns the line with the mean and the slope of the product, for `u` of that variance."""
        a, b = self.on_a_line(variance), other.on_a_line(variance)
        mean = a.constant * b.constant + product(product(a.slope, b.slope), variance)
        return Formula.line(mean, product(a.constant, b.slope) + product(a.slope, b.constant))

    def on_a_line(self, variance: Node) -> "Formula":
        """Returns the line with its mean and its mean slope."""
        line = Formula.line(self.constant, self.slope)
        for exponential, coefficient in self.exponentials.items():
            mean = product(coefficient, mean_of(exponential, variance))
            line += Formula.line(mean, product(mean, exponential.slope))
        return line

    def _products_of_exponentials(self, other: "Formula") -> Iterator["Formula"]:
        for a, first in self.exponentials.items():
            for b, second in other.exponentials.items():
                exponential = Exponential(a.centre + b.centre, a.slope + b.slope)
                yield Formula.of_exponential(product(first, second), exponential)


def mean_of(exponential: Exponential, variance: Node) -> Node:
    """Returns `exp(centre + slope^2 variance / 2)`."""
    centre, slope = exponential
    return (centre + product(slope * slope * 0.5, variance)).apply("exp")


def chosen(flag: Node, then: Formula, otherwise: Formula) -> Formula:
    """Returns one of two formulas, by a flag that does not depend on `u`."""

    def either(a: Node, b: Node) -> Node:
        return a if a is b else flag.where(a, b)

    zero = flag.graph.zero
    if len(then.exponentials) == len(otherwise.exponentials) == 1:
        # One exponential serves both arms, so that the kernel computes only one.
        ((a, first),) = then.exponentials.items()
        ((b, second),) = otherwise.exponentials.items()
        exponentials = {Exponential(*map(either, a, b)): either(first, second)}
    else:
        every = {**then.exponentials, **otherwise.exponentials}
        exponentials = {
            x: either(then.exponentials.get(x, zero), otherwise.exponentials.get(x, zero))
            for x in every
        }
    return Formula(
        either(then.constant, otherwise.constant), either(then.slope, otherwise.slope), exponentials
    )
