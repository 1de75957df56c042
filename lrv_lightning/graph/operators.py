"""What each PyTorch operator means on scalars. Names and arguments are ATen's."""

import math
from collections.abc import Callable
from functools import reduce

from lrv_lightning.graph.nodes import Node, Untraceable

# These only move elements about, so they can run on tensors of node numbers as they are.
MOVES = frozenset(
    """alias as_strided cat clone constant_pad_nd copy diag_embed diagonal expand flip gather index
    index_select lift_fresh lift_fresh_copy permute repeat roll select select_scatter slice
    slice_scatter split split_with_sizes squeeze stack t transpose tril triu unbind unfold unsqueeze
    view _unsafe_view""".split()  # noqa: SIM905
)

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
    if rounding_mode is not None:
        raise Untraceable("the tracer lacks division with rounding")
    return a / b


def truth(x: Node) -> Node:
    return x.where(1, 0)


_SAME_NAME = "abs add atan cos erfc exp expm1 floor log log1p mul neg sigmoid sin sqrt tanh"

ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: _primitive(op) for op in _SAME_NAME.split()},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "div": _divide,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "pow": _power,
    "erf": lambda a: 1 - a.apply("erfc"),
    "log2": lambda a: a.apply("log") / math.log(2),
    "log10": lambda a: a.apply("log") / math.log(10),
    "sinh": lambda a: (a.apply("expm1") - (-a).apply("expm1")) * 0.5,
    "cosh": lambda a: (a.apply("exp") + (-a).apply("exp")) * 0.5,
    "ceil": lambda a: -(-a).apply("floor"),
    "sign": lambda a: (a > 0) - (a < 0),
    "detach": _primitive("detach"),
    "minimum": _primitive("min"),
    "maximum": _primitive("max"),
    "relu": lambda a: a.graph.zero.apply("max", a),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, max: _clamp(a, max=max),
    "where": Node.where,
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: b < a,
    "ge": lambda a, b: b <= a,
    "eq": _primitive("equal"),
    "ne": lambda a, b: 1 - a.apply("equal", b),
    "isnan": lambda a: 1 - a.apply("equal", a),
    "logical_not": lambda a: a.where(0, 1),
    "logical_and": lambda a, b: a.where(truth(b), 0),
    "logical_or": lambda a, b: a.where(1, truth(b)),
}

# Each folds the elements along some axes into one.
REDUCTIONS: dict[str, Callable[[list[Node]], Node]] = {
    "sum": lambda xs: reduce(Node.__add__, xs),
    "mean": lambda xs: reduce(Node.__add__, xs) / len(xs),
    "prod": lambda xs: reduce(Node.__mul__, xs),
    "amin": lambda xs: reduce(ELEMENTWISE["minimum"], xs),
    "amax": lambda xs: reduce(ELEMENTWISE["maximum"], xs),
    "all": lambda xs: truth(reduce(ELEMENTWISE["logical_and"], xs)),
    "any": lambda xs: truth(reduce(ELEMENTWISE["logical_or"], xs)),
}
REDUCTIONS |= {"min": REDUCTIONS["amin"], "max": REDUCTIONS["amax"]}

# Each keeps the running results along one axis.
SCANS: dict[str, Callable[[Node, Node], Node]] = {
    "cumsum": Node.__add__,
    "cumprod": Node.__mul__,
    "cummin": ELEMENTWISE["minimum"],
    "cummax": ELEMENTWISE["maximum"],
}
