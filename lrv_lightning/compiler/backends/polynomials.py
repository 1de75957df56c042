"""The common functions as float32 polynomials, good to a few units in the last place.

Each is a small graph, which a writer of code spells out. Beside plain arithmetic it needs `fma`,
`scale(x, n)` for x 2^n, and the `exponent` n and `mantissa` m of x = m 2^n, with m nearest to 1.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from lrv_lightning.compiler.graph import Graph, Node, topological_order

ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))  # of the least mantissa

# A minimax fit on 0..4 by Lawson's reweighted least squares, with a relative error of 4e-8.
_ERF_NUMERATOR = (1.12837913, 0.194119047, 5.20454245e-2, 3.75332812e-3, 2.32341821e-4)
_ERF_DENOMINATOR = (
    1,
    0.505365708,
    0.114585284,
    0.0147821384,
    1.0907422e-3,
    2.28745779e-5,
    -1.07452193e-7,
)
_ERF_REACH = 4.5  # where the fit lies above 1 by more than any rounding


def name_of(node: Node) -> str | None:
    """Returns the polynomial that computes a node of the samples, if there is one."""
    name = "exact_log" if node.op == "log" and node.exact else node.op
    return name if node.bits == 32 and name in _FUNCTIONS else None


@cache
def definition(name: str, scale_saturates: bool = False) -> list[Node]:
    """Returns its nodes, with the result last. The argument is the sample's one coordinate."""
    graph = Graph(32)
    x = graph.sample(0)
    with graph.exactly(32):
        if name == "exp2" and not scale_saturates:  # these ends' bits spell 0 and infinity
            x = x.apply("max", -127).apply("min", 128)
        return topological_order([_FUNCTIONS[name](x)])


def _exp2(power: Node) -> Node:
    whole = power.apply("round")
    return _through(math.exp2, -0.5, 0.5, 6, power - whole).apply("scale", whole)


def _log(x: Node, bits: int = 32) -> Node:
    """Returns n ln 2 + 2 atanh((m - 1) / (m + 1)).

    Through 64 bits, it ties with an equal parameter's.
    """
    mantissa, exponent = x.apply("mantissa"), x.apply("exponent")
    with x.graph.exactly(bits):
        ratio = (mantissa - 1) / (mantissa + 1)
        series = _through(_odd(lambda r: 2 * math.atanh(r)), 0, 0.03, bits // 16 + 1, ratio * ratio)
        result = series.apply("fma", ratio, exponent * math.log(2))
    result = x.apply("equal", 0).where(-math.inf, (x < math.inf).where(result, x))
    return (x < 0).where(math.nan, result)


def _erfc(x: Node) -> Node:
    """Returns exp(-x^2) t P(t) with t = 2 / (2 + |x|), which keeps its digits in the far tail."""

    def rest(centred: float) -> float:
        y = 2 / (centred + 0.5) - 2
        return math.erfc(y) * math.exp(y * y) / (centred + 0.5)

    t = 2 / (x.apply("abs") + 2)
    tail = t * _through(rest, -0.35, 0.5, 10, t - 0.5) * (-(x * x)).apply("exp")
    return (x < 0).where(2 - tail, tail)


def _erf(x: Node) -> Node:
    """Returns x P(x^2) / Q(x^2), at half the cost of `erfc`. From the reach on it is exactly 1."""
    x = x.apply("max", -_ERF_REACH).apply("min", _ERF_REACH)
    ratio = x * _horner(_ERF_NUMERATOR, x * x) / _horner(_ERF_DENOMINATOR, x * x)
    return ratio.apply("max", -1).apply("min", 1)


def _sin(x: Node, turns_ahead: float = 0) -> Node:
    """The angle is folded into a quarter turn in float64, so large ones keep their phase."""
    with x.graph.exactly(64):
        turns = x * (1 / math.tau) + turns_ahead
        turns -= turns.apply("round")
        turns = turns.apply("min", 0.5 - turns)
        angle = turns.apply("max", -0.5 - turns) * math.tau
    return angle * _through(_odd(math.sin), 0, math.pi**2 / 4, 5, angle * angle)


def _odd(function: Callable[[float], float]) -> Callable[[float], float]:
    """Returns `function(x) / x`, as a function of the square of x."""
    return lambda square: function(math.sqrt(square)) / math.sqrt(square)


def _through(
    function: Callable[[float], float], low: float, high: float, degree: int, x: Node
) -> Node:
    """Returns the polynomial through Chebyshev points of `function`, at `x`."""
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    powers = series.convert(kind=np.polynomial.Polynomial, domain=(-1, 1))
    return _horner(np.asarray(powers.coef, float).tolist(), x)


def _horner(coefficients: Sequence[float], x: Node) -> Node:
    """Returns the polynomial with these coefficients, lowest power first, at `x`."""
    *others, leading = coefficients
    result = x.graph.constant(leading)
    for coefficient in reversed(others):
        result = result.apply("fma", x, coefficient)
    return result


_FUNCTIONS: dict[str, Callable[[Node], Node]] = {
    "exp2": _exp2,
    "exp": lambda x: (x * (1 / math.log(2))).apply("exp2"),
    "sigmoid": lambda x: 1 / ((-x).apply("exp") + 1),
    "log": _log,
    "exact_log": lambda x: _log(x, 64),
    "erfc": _erfc,
    "erf": _erf,
    "sin": _sin,
    "cos": lambda x: _sin(x, turns_ahead=0.25),
}
