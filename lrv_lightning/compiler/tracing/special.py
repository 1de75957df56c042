"""Special functions of the contract alone, written in the graph's own operations.

They are computed once for a contract, so accuracy counts here and speed does not. In this form they
differentiate and export like everything else.
"""

import math
from collections.abc import Callable
from functools import reduce

from lrv_lightning.compiler.graph import Node, Untraceable

_ROOT_TWO, _LOG_ROOT_TAU = math.sqrt(2), math.log(math.tau) / 2
_MOST_LOG_ODDS, _NEWTON_STEPS = 700, 5
_SHIFT = 12  # Stirling's series is exact to rounding from here on
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B2, B4, and so on
_FAR_TAIL, _FRACTION_DEPTH = 20, 8  # beyond this, `erfc` nears underflow


def _quantile(log_odds: Node) -> Node:
    """Inverts the normal's log odds by Newton's method. They are nearly a parabola on each side."""
    aim = log_odds.apply("max", -_MOST_LOG_ODDS).apply("min", _MOST_LOG_ODDS)
    x = aim / (aim * aim / 4 + 64 / math.pi**2).apply("sqrt").apply("sqrt")
    for _ in range(_NEWTON_STEPS):
        below, above = ((side / _ROOT_TWO).apply("erfc") / 2 for side in (-x, x))
        density = (x * x / -2 - _LOG_ROOT_TAU).apply("exp")
        x = x - ((below / above).apply("log") - aim) * below * above / density
    return (log_odds.apply("abs") < math.inf).where(x, log_odds)


def _logit(p: Node) -> Node:
    return p.apply("log") - (-p).apply("log1p")


def _atanh(x: Node) -> Node:
    return (x.apply("log1p") - (-x).apply("log1p")) / 2


def _asin(x: Node) -> Node:
    return (x / (((1 - x) * (x + 1)).apply("sqrt") + 1)).apply("atan") * 2


def _asinh(x: Node) -> Node:
    def of_positive(y: Node) -> Node:
        return (y + y * y / ((y * y + 1).apply("sqrt") + 1)).apply("log1p")

    return (x < 0).where(-of_positive(-x), of_positive(x))


def _atan2(y: Node, x: Node) -> Node:
    is_steep = x.apply("abs") < y.apply("abs")
    half_turn = (y < 0).where(-math.pi, math.pi)
    flat = (y / x.apply("equal", 0).where(1, x)).apply("atan") + (x < 0).where(half_turn, 0)
    return is_steep.where(half_turn / 2 - (x / is_steep.where(y, 1)).apply("atan"), flat)


def _erfcx(x: Node) -> Node:
    near, far = x.apply("min", _FAR_TAIL), x.apply("max", _FAR_TAIL)
    fraction = reduce(lambda rest, n: far + n / 2 / rest, range(_FRACTION_DEPTH, 0, -1), far)
    product = (near * near).apply("exp") * near.apply("erfc")
    return (x < _FAR_TAIL).where(product, 1 / math.sqrt(math.pi) / fraction)


def _log_ndtr(x: Node) -> Node:
    depth = (-x / _ROOT_TWO).apply("max", 1)
    left = (_erfcx(depth) / 2).apply("log") - depth * depth
    right = ((x.apply("max", -_ROOT_TWO) / _ROOT_TWO).apply("erfc") / -2).apply("log1p")
    return (x < -_ROOT_TWO).where(left, right)


def _lgamma(x: Node) -> Node:
    """Shifts up to Stirling's series, after a reflection if `x` is negative."""
    is_negative = x < 0
    positive = is_negative.where(1 - x, x)
    z = positive + _SHIFT
    result = (z - 0.5) * z.apply("log") - z + _LOG_ROOT_TAU
    for n, bernoulli in enumerate(_BERNOULLI, 1):
        result = result + z.apply("pow", 1 - 2 * n) * (bernoulli / (2 * n * (2 * n - 1)))
    for n in range(_SHIFT):
        result = result - (positive + n).apply("log")
    sine = (is_negative.where(x - x.apply("round"), 0.5) * math.pi).apply("sin").apply("abs")
    return is_negative.where((math.pi / sine).apply("log") - result, result)


def _of_the_contract(name: str, formula: Callable[..., Node]) -> Callable[..., Node]:
    def traced(*arguments: Node) -> Node:
        if any(x.varies for x in arguments):
            raise Untraceable(f"the tracer lacks the operation {name}")
        with arguments[0].graph.exactly(64):
            return formula(*arguments)

    return traced


_FORMULAS: dict[str, Callable[..., Node]] = {
    "special_ndtri": lambda p: _quantile(_logit(p)),
    "erfinv": lambda y: _quantile(_atanh(y) * 2) / _ROOT_TWO,
    "special_erfcx": _erfcx,
    "special_log_ndtr": _log_ndtr,
    "lgamma": _lgamma,
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "asin": _asin,
    "acos": lambda x: ((1 - x) / (x + 1)).apply("sqrt").apply("atan") * 2,
    "atan2": _atan2,
    "asinh": _asinh,
    "acosh": lambda x: (x - 1 + ((x - 1) * (x + 1)).apply("sqrt")).apply("log1p"),
    "atanh": _atanh,
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
}
SPECIAL = {name: _of_the_contract(name, formula) for name, formula in _FORMULAS.items()}
