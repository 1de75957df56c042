"""What each PyTorch operator means on scalars. Names and arguments are ATen's."""

from collections.abc import Callable
from functools import reduce

from lrv_lightning.compiler.graph import Node
from lrv_lightning.compiler.tracing.special import SPECIAL

# These share their argument's storage, though their schemas do not say so.
VIEWS = frozenset(("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"))

# These only copy the elements of their first arguments, so they can run on node numbers as well.
MOVES = dict.fromkeys(
    """cat clone constant_pad_nd diag_embed flip gather index index_select lift_fresh_copy repeat
    roll stack tril triu zero""".split(),  # noqa: SIM905
    1,
) | dict.fromkeys(("copy", "fill", "select_scatter", "slice_scatter"), 2)

# These read only the shape of their argument.
SHAPED_LIKE = frozenset(
    """empty_like full_like ones_like zeros_like new_empty new_full new_ones
    new_zeros""".split()  # noqa: SIM905
)


def _primitive(op: str) -> Callable[..., Node]:
    return lambda a, *others: a.apply(op, *others)


def _power(base: Node, exponent: Node) -> Node:
    if exponent.op == "constant":
        if exponent.value < 0:
            return 1 / _power(base, base.graph.constant(-exponent.value))
        if exponent.value == 0.5:
            return base.apply("sqrt")
        if exponent.value in range(9):
            return reduce(Node.__mul__, [base] * int(exponent.value), base.graph.constant(1))
    return base.apply("pow", exponent)


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else x.apply("max", min)
    return x if max is None else x.apply("min", max)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":  # of the true quotient, which `a / b` could round up to a whole
        return ((a - _remainder(a, b)) / b).apply("round")
    return (a / b).apply("trunc") if rounding_mode else a / b


def _remainder(a: Node, b: Node) -> Node:
    """Returns the remainder with the sign of `b`."""
    rest = a.apply("fmod", b)
    return (b < 0).where(rest > 0, rest < 0).where(rest + b, rest)


def _lerp(start: Node, end: Node, weight: Node) -> Node:
    """PyTorch works from the nearer end. For a sample's weight, that would look like a jump."""
    forward = start + weight * (end - start)
    if weight.varies:
        return forward
    return (weight.apply("abs") < 0.5).where(forward, end - (end - start) * (1 - weight))


def _round(a: Node, decimals: int = 0) -> Node:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return (a / scale).apply("round") * scale
    return (a * scale).apply("round") / scale


_SAME_NAME = """abs atan cos erf erfc exp expm1 floor fmod log log1p log2 log10 mul neg sigmoid sin
    sqrt tanh trunc"""

# Flags from numbers.
TESTS: dict[str, Callable[..., Node]] = {
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: b < a,
    "ge": lambda a, b: b <= a,
    "eq": _primitive("equal"),
    "ne": lambda a, b: a.apply("equal", b).where(0, 1),
    "isnan": lambda a: a.apply("equal", a).where(0, 1),
}

# Where the flag stands among the arguments.
CONDITIONS = {"where": 0, "masked_fill": 1}

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _primitive(op) for op in _SAME_NAME.split()},
    **TESTS,
    **SPECIAL,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "pow": _power,
    "lerp": _lerp,
    "sinh": lambda a: (a.apply("expm1") - (-a).apply("expm1")) * 0.5,
    "cosh": lambda a: (a.apply("exp") + (-a).apply("exp")) * 0.5,
    "ceil": lambda a: -(-a).apply("floor"),
    "round": _round,
    "sign": lambda a: (a > 0) - (a < 0),
    "minimum": _primitive("min"),
    "maximum": _primitive("max"),
    "relu": lambda a: a.graph.zero.apply("max", a),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, max: _clamp(a, max=max),
    "where": Node.where,
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "logical_not": lambda a: a.where(0, 1),
    "logical_and": lambda a, b: a.where(b, 0),
    "logical_or": lambda a, b: a.where(1, b),
    "logical_xor": TESTS["ne"],
}

# Each folds the elements along some axes into one, by the elementwise operator that it names.
REDUCTIONS = {
    **dict.fromkeys(("sum", "mean"), "add"),
    **dict.fromkeys(("amin", "min"), "minimum"),
    **dict.fromkeys(("amax", "max"), "maximum"),
    "prod": "mul",
    "all": "logical_and",
    "any": "logical_or",
}

# Each keeps the running results along one axis.
SCANS = {"cumsum": "add", "cumprod": "mul", "cummin": "minimum", "cummax": "maximum"}
