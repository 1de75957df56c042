"""Spells conditions in the form that smooths best.

`(a < level) & (b < level)` becomes `max(a, b) < level`: hundreds of smoothed flags, all alike, must
not be multiplied. `0 < max(x, 0)` becomes `0 < x`, where a tie has no chance. So does any sum that
can cancel to 0, which is taken to do so without rounding.
"""

from dataclasses import dataclass, field
from functools import reduce

from lrv_lightning.graph.nodes import COMPARISONS, ON_SAMPLE, Node, Trace, rewritten
from lrv_lightning.graph.smoothing.sums import Sum, Ties, expanded, sides

_Kind = tuple[str, int, int]  # the comparison, and whether each side depends on the sample
_OPPOSITES = {"less": "less_equal", "less_equal": "less"}


@dataclass(frozen=True)
class _All:
    """It is a condition: one comparison of each kind, and some other flags."""

    comparisons: dict[_Kind, Node] = field(default_factory=dict)
    others: tuple[Node, ...] = ()

    def __and__(self, other: "_All") -> "_All":
        merged = dict(self.comparisons)
        for kind, test in other.comparisons.items():
            merged[kind] = _both(merged[kind], test) if kind in merged else test
        return _All(merged, (reduce(_and, rest),) if (rest := self.others + other.others) else ())

    @property
    def flag(self) -> Node:
        return reduce(_and, [*self.comparisons.values(), *self.others])


def merged(trace: Trace) -> Trace:
    return rewritten(trace, _Merging().rewrite)


class _Merging:
    def __init__(self) -> None:
        self._flags: dict[Node, tuple[_All, _All]] = {}  # when each is true, and when it is false
        self._parts: dict[tuple[Node, ...], Node] = {}  # b, by a and `a & b`
        self._ties = Ties(self._arms)
        self._tests = dict[tuple[str, Sum], Node]()

    def rewrite(self, node: Node, *x: Node) -> Node:
        if node.op in COMPARISONS:
            return self._compared(node, *x)
        if node.op == "sub" and x[0].equals(1) and x[1] in self._flags:
            return self._not(x[1])
        if node.op == "sub" and x in self._parts:  # as in `alive - alive * hit`
            return self._all(x[0], self._not(self._parts[x]))
        if not all(y in self._flags or y.equals(0) or y.equals(1) for y in x):
            return node.on(*x)
        zero = x[0].graph.zero
        spellings = {
            "where": x,
            "mul": (*x, zero),
            "min": (*x, zero),
            "max": (x[0], zero + 1, x[-1]),
        }
        if node.op in spellings:
            flag, then, otherwise = spellings[node.op]
            new = self._where(flag, then, otherwise)
            if otherwise is zero:
                self._parts |= {(flag, new): then, (then, new): flag}
            return new
        new = node.on(*x)
        if node.op == "cast" and x[0] in self._flags:
            self._flags.setdefault(new, self._flags[x[0]])
        return new

    def _compared(self, node: Node, a: Node, b: Node) -> Node:
        for side, other in ((a, b), (b, a)):
            if not (side.depends & ON_SAMPLE and side.op in ("min", "max", "where")):
                continue
            arms = side.inputs[-2:]
            is_level = not other.depends & ON_SAMPLE
            if other in arms or (is_level and not all(x.depends & ON_SAMPLE for x in arms)):
                return self._arm_by_arm(node, a, b, side)
        is_tied = (a.depends | b.depends) & ON_SAMPLE and node.op != "equal"
        if is_tied and self._ties.can_vanish(difference := expanded((a, 1), (b, -1))):
            return self._case_by_case(node, difference, a.graph.zero)
        test = node.on(a, b)
        if test.op in _OPPOSITES and test.depends & ON_SAMPLE:
            with a.graph.exactly(node.bits):
                opposite = b.apply(_OPPOSITES[test.op], a)
            self._flags[test] = _All({_kind(test): test}), _All({_kind(opposite): opposite})
        return self._known(test)

    def _arm_by_arm(self, node: Node, a: Node, b: Node, side: Node) -> Node:
        """`side`, which is `a` or `b`, has an arm that can tie with the other one."""
        zero, arms = a.graph.zero, side.inputs[-2:]
        first, second = (self._compared(node, *((x, b) if side is a else (a, x))) for x in arms)
        if side.op == "where":
            return self._where(side.inputs[0], first, second)
        if node.op == "equal":
            with a.graph.exactly(node.bits):
                ordered = a <= b
            both = self._compared(ordered, a, b), self._compared(ordered, b, a)
            return self._where(*both, zero)
        if (side.op == "max") == (side is a):
            return self._where(first, second, zero)
        return self._where(first, zero + 1, second)

    def _case_by_case(self, node: Node, total: Sum, zero: Node) -> Node:
        """Compares `total` with 0, case by case."""
        if not total:
            return zero.graph.constant(node.op == "less_equal")
        if not (self._ties.can_vanish(total) and (cases := self._ties.cases(total))):
            return self._compared(node, *sides(total, zero))
        if (node.op, total) not in self._tests:
            choice, multiple, arms = cases
            first, second = (self._case_by_case(node, arm, zero) for arm in arms)
            if choice.op in ("where", "mul"):
                flag = choice.inputs[0]
                if choice.op == "mul" and flag not in self._flags:
                    flag = choice.inputs[1]
                parts = flag, first, second
            elif (choice.op == "max") == (multiple > 0):
                parts = first, second, zero
            else:
                parts = first, zero + 1, second
            self._tests[node.op, total] = self._where(*parts)
        return self._tests[node.op, total]

    def _arms(self, node: Node) -> tuple[Node, ...]:
        if node.op == "mul" and any(gates := [x in self._flags for x in node.inputs]):
            return node.inputs[1 if gates[0] else 0], node.graph.zero
        return node.inputs[-2:] if node.op in ("min", "max", "where") else ()

    def _where(self, flag: Node, then: Node, otherwise: Node) -> Node:
        if flag.op == "constant" or then is otherwise:
            return then if flag.value else otherwise
        opposite = self._not(flag)
        then = {flag: flag.graph.constant(1), opposite: flag.graph.zero}.get(then, then)
        otherwise = {flag: flag.graph.zero, opposite: flag.graph.constant(1)}.get(
            otherwise, otherwise
        )
        if otherwise.equals(0):
            return self._all(flag, then)
        if then.equals(0):
            return self._all(self._not(flag), otherwise)
        if then.equals(1) or otherwise.equals(1):
            return self._not(self._where(flag, self._not(then), self._not(otherwise)))
        return self._known(flag.where(then, otherwise))

    def _all(self, a: Node, b: Node) -> Node:
        if b.op == "constant":
            return a if b.value else b
        condition = self._flags[self._known(a)][0] & self._flags[self._known(b)][0]
        flag = condition.flag
        if len(condition.comparisons) == 1 and not condition.others:
            return self._compared(flag, *flag.inputs)
        self._flags[flag] = condition, _All(others=(1 - flag,))
        return flag

    def _not(self, flag: Node) -> Node:
        if flag.op == "constant":
            return flag.graph.constant(not flag.value)
        true, false = self._flags[self._known(flag)]
        self._flags.setdefault(false.flag, (false, true))
        return false.flag

    def _known(self, flag: Node) -> Node:
        if flag.op != "constant" and flag not in self._flags:
            self._flags[flag] = _All(others=(flag,)), _All(others=(1 - flag,))
        return flag


def _kind(test: Node) -> _Kind:
    return test.op, test.inputs[0].depends & ON_SAMPLE, test.inputs[1].depends & ON_SAMPLE


def _and(a: Node, b: Node) -> Node:
    return a if a is b else a * b


def _both(one: Node, other: Node) -> Node:
    (a, b), (c, d) = one.inputs, other.inputs
    with a.graph.exactly(max(one.bits, other.bits)):
        if one is other:
            return one
        if a is c:
            return a.apply(one.op, b.apply("min", d))
        if b is d:
            return a.apply("max", c).apply(one.op, b)
        if b.depends & ON_SAMPLE:
            return a.graph.zero.apply(one.op, (b - a).apply("min", d - c))
        return (a - b).apply("max", c - d).apply(one.op, 0)
