"""For each operation, its mean and slopes over a cloud from those of its operands.

A value stands for `mean + h t.z`, with slopes `t`, the cloud's width `h` and standard normal `z`.
So two values have the covariance `h^2 s.t`. Smooth functions are expanded to second order. A jump
or a kink is smoothed by the biweight kernel `15/16 (1 - x^2)^2`, scaled to its margin's variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from lrv_lightning.compiler.graph import Node, Scalar
from lrv_lightning.compiler.passes.arithmetic import product
from lrv_lightning.compiler.passes.derivatives import tangent, tangents

_REACH = math.sqrt(7)  # of the biweight kernel, in standard deviations
_TINY = 1e-12
_BASES = {"log2": 2, "log10": 10}
_ROUNDING = {32: 2.0**-23, 64: 2.0**-52}  # by the bits of a float
_WIDEST_STAIR = 0.92  # a kernel of this reach leaves no ripple of a unit staircase


@dataclass(frozen=True)
class Moments:
    """The moments of a value are its mean over a cloud, and its slope in each direction."""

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
    """Each rule takes a traced node and the moments of its inputs, and returns the node's own."""

    def __init__(self, width: Node, directions: int) -> None:
        self._h, self._zeros = width, (width.graph.zero,) * directions

    def point(self, value: Node) -> Moments:
        return Moments(value, self._zeros)

    def linear(self, node: Node, *x: Moments) -> Moments:
        """Applies the operation to the means, and to the slopes in each direction."""
        slopes = x[0].slopes
        if node.op != "cast":
            by_direction = zip(*(y.slopes for y in x), strict=True)
            slopes = tuple(self._h.graph.apply(node.op, *its_slopes) for its_slopes in by_direction)
        return Moments(node.on(*(y.mean for y in x)), slopes)

    def first_order(self, node: Node, *x: Moments) -> Moments:
        """Gives the value at the cloud's centre, and its plain tangents."""
        means = [y.mean for y in x]
        columns = zip(*(y.slopes for y in x), strict=True)
        value = node.on(*means)
        return Moments(value, tuple(tangent(node.op, value, means, moves) for moves in columns))

    def mul(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Uses `E[a b] = E[a] E[b] + cov(a, b)`."""
        mean = node.on(a.mean, b.mean) + self._covariance(a.slopes, b.slopes)
        return Moments(mean, _combined((b.mean, a.slopes), (a.mean, b.slopes)))

    def div(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Uses `E[a / b] = (a / b) (1 + var(log b)) - cov(a / b, log b)`, at the means."""
        ratio = node.on(a.mean, b.mean)
        own = _combined((1 / b.mean, a.slopes))
        if b.is_point:
            return Moments(ratio, own)
        relative, variance = self._relative(b.mean, b.slopes)
        mean = ratio + ratio * variance - self._covariance(own, relative)
        return Moments(mean, _combined((1, own), (-ratio, relative)))

    def exp(self, node: Node, a: Moments) -> Moments:
        """Uses `E[exp(a)] = exp(E[a] + var(a) / 2)`."""
        mean = node.on(a.mean + self._covariance(a.slopes, a.slopes, 0.5))
        return Moments(mean, _combined((mean if node.op == "exp" else mean + 1, a.slopes)))

    def power(self, node: Node, a: Moments, exponent: Moments | None = None) -> Moments:
        """Uses `E[a^p] = a^p (1 + p (p - 1) var(log a) / 2)`. With no exponent it is a root."""
        if exponent and not exponent.is_point:  # a^p = exp(p log a)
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
        """Uses `E[log a] = log E[a] - var(log a) / 2`."""
        unit = 1 / math.log(_BASES.get(node.op, math.e))
        argument = a.mean + 1 if node.op == "log1p" else a.mean
        relative, variance = self._relative(argument, a.slopes)
        return Moments(node.on(a.mean) - variance * (unit / 2), _combined((unit, relative)))

    def bounded(self, node: Node, a: Moments) -> Moments:
        """Damps Taylor's series, since functions such as `tanh` bend on a scale of 1."""
        y = node.on(a.mean)
        variance = self._covariance(a.slopes, a.slopes)
        (first,) = tangents([y], {a.mean: 1})
        (second,) = tangents([first], {a.mean: 1})
        damping = 1 / (variance + 1)
        return Moments(
            y + second * (variance * damping * 0.5), _combined((first * damping, a.slopes))
        )

    def less(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Gives the chance of `a < b`. A cloud that is narrower than rounding decides plainly."""
        gap = _combined((1, b.slopes), (-1, a.slopes))
        reach, inverse = self._reach(gap)
        share, density = _ramp((b.mean - a.mean) * inverse)
        level = min(a.mean, b.mean, key=lambda x: x.varies)
        is_sharp = reach <= level.apply("abs") * _ROUNDING[node.bits] + _TINY
        mean = is_sharp.where(node.on(a.mean, b.mean), share)
        return Moments(mean, _combined((is_sharp.where(0, density * inverse), gap)))

    def equal(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Takes equality at the centre, since it has no chance unless the slopes vanish."""
        return self.point(node.on(a.mean, b.mean))

    def extreme(self, node: Node, a: Moments, b: Moments) -> Moments:
        """Returns the plain extreme, plus what is gained where the two clouds overlap."""
        if node.op == "max":
            sign, a_leads, lead = 1, b.mean <= a.mean, a.mean - b.mean
        else:
            sign, a_leads, lead = -1, a.mean <= b.mean, b.mean - a.mean
        gap = _combined((1, a.slopes), (-1, b.slopes))
        reach, inverse = self._reach(gap)

        # The overlap u is 1 where the arms tie, and 0 where they lie a kernel's reach apart.
        u = 1 - a_leads.where(lead, -lead) * inverse
        u = (u > 0).where(u, 0)  # two infinite arms do not overlap either
        cube = u * u * u
        # The chance that the trailing arm wins is the kernel's tail, and the gain is its integral.
        gain = cube * u * ((u * (sign / 32) - 6 * sign / 32) * u + 10 * sign / 32)
        upset = cube * ((u * (3 / 16) - 15 / 16) * u + 20 / 16)
        slopes = _combined((1, b.slopes), (a_leads.where(1 - upset, upset), gap))
        return Moments(node.on(a.mean, b.mean) + reach * gain, slopes)

    def abs(self, node: Node, a: Moments) -> Moments:
        """Uses `abs(a) = max(a, -a)`."""
        negative = self.linear(-node, a)
        return self.extreme(node.apply("max", node.graph.zero), a, negative)

    def where(self, node: Node, flag: Moments, a: Moments, b: Moments) -> Moments:
        """Uses `where(flag, a, b) = flag a + (1 - flag) b`, where the flag is uncertain."""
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
        x = a.mean + 0.5 if node.op == "round" else a.mean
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
        """Uses `fmod(a, b) = a - trunc(a / b) b`."""
        with node.graph.exactly(node.bits):  # these only name the operations for the other rules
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
        if factor == 1:
            return total + t
        if factor == -1:
            return total - t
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
