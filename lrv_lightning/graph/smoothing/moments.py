"""For each operation, its mean and slopes over a cloud from those of its operands.

A jump or a kink is smoothed by the biweight kernel of its margin's variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from lrv_lightning.graph.nodes import (
    ON_SAMPLE,
    Node,
    Scalar,
)
from lrv_lightning.graph.passes.derivatives import tangent, tangents
from lrv_lightning.graph.passes.factors import product

_REACH = math.sqrt(7)  # of the biweight kernel, in standard deviations
_TINY = 1e-12
_WIDEST_STAIR = 0.92  # a kernel of this reach leaves no ripple of a unit staircase


@dataclass(frozen=True)
class Moments:
    """It is the mean of a value over a cloud, and its slope in each direction."""

    mean: Node
    slopes: tuple[Node, ...]
    is_partial: bool = False  # it may be NaN for some samples

    @property
    def is_point(self) -> bool:
        return all(t.equals(0) for t in self.slopes)


def _ramp(x: Node) -> tuple[Node, Node]:
    """Returns the biweight's distribution function at `x`, and its density."""
    x = x.apply("max", -1).apply("min", 1)
    square = x * x
    rest = 1 - square
    return x * ((square * (3 / 16) - 5 / 8) * square + 15 / 16) + 0.5, rest * rest * (15 / 16)


class MomentRules:
    """Each takes the traced node, and the clouds of its inputs."""

    def __init__(self, width: Node, directions: int) -> None:
        self._h, self._zeros = width, (width.graph.zero,) * directions

    def point(self, value: Node) -> Moments:
        return Moments(value, self._zeros)

    def linear(self, node: Node, *x: Moments) -> Moments:
        columns = zip(*(y.slopes for y in x), strict=True)
        slopes = [t if node.op == "cast" else t.apply(node.op, *rest) for t, *rest in columns]
        return Moments(node.on(*(y.mean for y in x)), tuple(slopes))

    def first_order(self, node: Node, *x: Moments) -> Moments:
        """Gives the value at the cloud's centre, and its plain tangents."""
        means = [y.mean for y in x]
        columns = zip(*(y.slopes for y in x), strict=True)
        value = node.on(*means)
        return Moments(value, tuple(tangent(node.op, value, means, moves) for moves in columns))

    def mul(self, node: Node, a: Moments, b: Moments) -> Moments:
        mean = node.on(a.mean, b.mean) + self._covariance(a.slopes, b.slopes)
        return Moments(mean, _combined((b.mean, a.slopes), (a.mean, b.slopes)))

    def div(self, node: Node, a: Moments, b: Moments) -> Moments:
        ratio = node.on(a.mean, b.mean)
        own = _combined((1 / b.mean, a.slopes))
        if b.is_point:
            return Moments(ratio, own)
        relative, variance = self._relative(b.mean, b.slopes)
        mean = ratio + ratio * variance - self._covariance(own, relative)
        return Moments(mean, _combined((1, own), (-ratio, relative)))

    def exp(self, node: Node, a: Moments) -> Moments:
        mean = node.on(a.mean + self._covariance(a.slopes, a.slopes, 0.5))
        return Moments(mean, _combined((mean if node.op == "exp" else mean + 1, a.slopes)))

    def power(self, node: Node, a: Moments, exponent: Moments | None = None) -> Moments:
        if exponent and not exponent.is_point:
            logarithm = self.logarithm(a.mean.apply("log"), a)
            power = self.mul(exponent.mean * logarithm.mean, exponent, logarithm)
            variance = self._covariance(power.slopes, power.slopes, 0.5)
            extra = (power.mean - exponent.mean * a.mean.apply("log") + variance).apply("exp")
            mean = node.on(a.mean, exponent.mean) * extra
            return Moments(mean, _combined((mean, power.slopes)))
        relative, variance = self._relative(a.mean, a.slopes)
        p = exponent.mean if exponent else a.mean.graph.constant(0.5)
        # A root of 0 has no slope, but the smoothed maximum before it has none either.
        y = node.on(a.mean, p) if exponent else node.on(a.mean + _TINY**2)
        return Moments(y + y * (variance * (p * (p - 1) * 0.5)), _combined((y * p, relative)))

    def logarithm(self, node: Node, a: Moments) -> Moments:
        unit = {"log2": 1 / math.log(2), "log10": 1 / math.log(10)}.get(node.op, 1)
        relative, variance = self._relative(a.mean + float(node.op == "log1p"), a.slopes)
        return Moments(node.on(a.mean) - variance * (unit / 2), _combined((unit, relative)))

    def bounded(self, node: Node, a: Moments) -> Moments:
        """These bend on a scale of 1, beyond which Taylor's series would carry them off."""
        y = node.on(a.mean)
        variance = self._covariance(a.slopes, a.slopes)
        (first,) = tangents([y], {a.mean: 1})
        (second,) = tangents([first], {a.mean: 1})
        damping = 1 / (variance + 1)
        return Moments(
            y + second * (variance * damping * 0.5), _combined((first * damping, a.slopes))
        )

    def less(self, node: Node, a: Moments, b: Moments) -> Moments:
        gap = _combined((1, b.slopes), (-1, a.slopes))
        reach, inverse = self._reach(gap)
        share, density = _ramp((b.mean - a.mean) * inverse)
        level = min(a.mean, b.mean, key=lambda x: x.depends & ON_SAMPLE)
        is_sharp = reach <= level.apply("abs") * 2.0 ** (-23 if node.bits == 32 else -52) + _TINY
        mean = is_sharp.where(node.on(a.mean, b.mean), share)
        return Moments(mean, _combined((is_sharp.where(0, density * inverse), gap)))

    def equal(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Takes equality at the centre, since it has no chance unless the slopes vanish."""
        return self.point(node.on(a.mean, b.mean))

    def extreme(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Returns the plain extreme, plus what is gained where the two clouds overlap."""
        sign = 1 if node.op == "max" else -1
        leads = b.mean <= a.mean if node.op == "max" else a.mean <= b.mean
        lead = a.mean - b.mean if node.op == "max" else b.mean - a.mean
        gap = _combined((1, a.slopes), (-1, b.slopes))
        reach, inverse = self._reach(gap)
        u = 1 - leads.where(lead, -lead) * inverse
        u = (u > 0).where(u, 0)  # two infinite arms do not overlap either
        cube = u * u * u
        gain = cube * u * ((u * (sign / 32) - 6 * sign / 32) * u + 10 * sign / 32)
        other = cube * ((u * (3 / 16) - 15 / 16) * u + 20 / 16)  # the chance that the other wins
        slopes = _combined((1, b.slopes), (leads.where(1 - other, other), gap))
        return Moments(node.on(a.mean, b.mean) + reach * gain, slopes)

    def abs(self, node: Node, a: Moments) -> Moments:
        negative = self.linear(-node, a)
        return self.extreme(node.apply("max", node.graph.zero), a, negative)

    def where(self, node: Node, flag: Moments, a: Moments, b: Moments) -> Moments:
        if flag.is_point:
            return _chosen(flag.mean, a, b)
        a, b = _or_else(a, b), _or_else(b, a)
        share, rest = flag.mean, 1 - flag.mean
        gap = _combined((1, a.slopes), (-1, b.slopes))
        mean = share * a.mean + rest * b.mean + self._covariance(flag.slopes, gap)
        slopes = _combined((share, a.slopes), (rest, b.slopes), (a.mean - b.mean, flag.slopes))
        return Moments(mean, slopes)

    def stairs(self, node: Node, a: Moments) -> Moments:
        """Returns a line and a ripple, which fades as the cloud spreads over several steps."""
        reach, inverse = self._reach(a.slopes)
        x = a.mean + 0.5 * (node.op == "round")
        inverse = inverse.apply("max", 2)
        edge = x.apply("round")
        share, density = _ramp((x - edge) * inverse)
        ripple, _ = _ramp(((_WIDEST_STAIR + 0.5) - reach * 2) / (_WIDEST_STAIR - 0.5))
        mean = edge + (ripple * (share - 1) + (1 - ripple) * (x - edge - 0.5))
        slope = ripple * (density * inverse - 1) + 1
        if node.op == "trunc":
            negative = self.less(node < 0, a, self.point(x.graph.zero))
            mean = mean + negative.mean
            slopes = _combined((slope, a.slopes), (1, negative.slopes))
        else:
            slopes = _combined((slope, a.slopes))
        return Moments((reach <= _TINY).where(node.on(a.mean), mean), slopes)

    def fmod(self, node: Node, a: Moments, b: Moments) -> Moments:
        with node.graph.exactly(node.bits):
            quotient = node / node
            whole = node.apply("trunc")
            multiple = node * node
        times = self.stairs(whole, self.div(quotient, a, b))
        rest = self.linear(node - multiple, a, self.mul(multiple, times, b))
        reach, _ = self._reach((*a.slopes, *b.slopes))
        return replace(rest, mean=(reach <= _TINY).where(node.on(a.mean, b.mean), rest.mean))

    def _covariance(self, a: Sequence[Node], b: Sequence[Node], factor: float = 1) -> Node:
        total = reduce(Node.__add__, map(product, a, b))
        return product(total * factor, self._h * self._h)

    def _reach(self, slopes: Sequence[Node]) -> tuple[Node, Node]:
        """Returns half the width of the kernel, and its reciprocal, which is finite."""
        live = [t for t in slopes if not t.equals(0)] or slopes[:1]
        if len(live) == 1:
            length = live[0].apply("abs")
            inverse = 1 / (length + _TINY)
        else:
            square = reduce(Node.__add__, (t * t for t in live))
            inverse = 1 / (square + _TINY**2).apply("sqrt")
            length = square * inverse
        return length * (self._h * _REACH), inverse * (1 / (self._h * _REACH))

    def _relative(self, x: Node, slopes: Sequence[Node]) -> tuple[tuple[Node, ...], Node]:
        """Returns the slopes and variance of `log x`, held back where the cloud reaches 0."""
        variance = self._covariance(slopes, slopes)
        inverse = 1 / (x * x + variance + _TINY**2)
        return _combined((x * inverse, slopes)), variance * inverse


def _combined(*terms: tuple[Scalar, Sequence[Node]]) -> tuple[Node, ...]:
    """Returns the sum of `factor * slopes`."""
    zero = terms[0][1][0].graph.zero

    def add(total: Node, factor: Scalar, t: Node) -> Node:
        if factor in (1, -1):
            return total + t if factor == 1 else total - t
        return total + product(zero + factor, t)

    totals = [zero] * len(terms[0][1])
    for factor, slopes in terms:
        totals = [add(total, factor, t) for total, t in zip(totals, slopes, strict=True)]
    return tuple(totals)


def _chosen(flag: Node, a: Moments, b: Moments) -> Moments:
    slopes = (s if s is t else flag.where(s, t) for s, t in zip(a.slopes, b.slopes, strict=True))
    return Moments(flag.where(a.mean, b.mean), tuple(slopes))


def _or_else(branch: Moments, other: Moments) -> Moments:
    """A branch need not have a value on the side where it is discarded."""
    if not branch.is_partial:
        return branch
    total = reduce(Node.__add__, branch.slopes, branch.mean)
    return _chosen(total.apply("abs") < math.inf, branch, other)


_OPERATIONS: dict[Callable[..., Moments], str] = {
    MomentRules.linear: "add sub neg cast",
    MomentRules.mul: "mul",
    MomentRules.div: "div",
    MomentRules.exp: "exp expm1",
    MomentRules.power: "pow sqrt",
    MomentRules.logarithm: "log log1p log2 log10",
    MomentRules.bounded: "erf erfc sigmoid tanh sin cos atan",
    MomentRules.less: "less less_equal",
    MomentRules.equal: "equal",
    MomentRules.extreme: "min max",
    MomentRules.abs: "abs",
    MomentRules.where: "where",
    MomentRules.stairs: "floor round trunc",
    MomentRules.fmod: "fmod",
}
RULES = {op: rule for rule, ops in _OPERATIONS.items() for op in ops.split()}
