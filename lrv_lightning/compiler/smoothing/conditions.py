"""Spells conditions in the form that smooths best.

Arithmetic on flags becomes logic, so that `flags` can merge like comparisons. A comparison whose
sides have a chance of being equal is taken apart, since a smoothed step is a half at a tie.

Each rewrite is a function below, which returns None where its pattern does not fit.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from lrv_lightning.compiler.graph import CHOICES, COMPARISONS, Node, Trace, rewritten
from lrv_lightning.compiler.recursion import recursive
from lrv_lightning.compiler.smoothing.flags import Flags

Sum = frozenset[tuple[Node, int]]  # each term with its multiple
Arms = Callable[[Node], Sequence[Node]]  # the two values between which a node chooses, or none

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "cast": (1,)}
_MOST_TRIED = 4000
_SLACK = 1e-3  # that a payoff may allow for rounding, as in `paid >= target - 1e-6`


class Cases(NamedTuple):
    """A sum has this `multiple` of a `choice`, and so is one of two `sums`, one for each arm."""

    choice: Node
    multiple: int
    sums: list[Sum]


def expanded(*terms: tuple[Node, int]) -> Sum:
    """Returns the sum of these multiples of nodes, with all inner sums opened.

    (a + b) - (a - c)  =>  {(b, 1), (c, 1)}
    """
    multiples = Counter[Node]()
    pending: list[tuple[int, Node]] = []  # the latest node comes first, so each is opened once

    def add(node: Node, multiple: int) -> None:
        if node.op in _SIGNS and node not in multiples:
            heappush(pending, (-node.index, node))
        multiples[node] += multiple

    for term in terms:
        add(*term)
    while pending:
        _, node = heappop(pending)
        multiple = multiples.pop(node)
        for x, sign in zip(node.inputs, _SIGNS[node.op], strict=True):
            add(x, sign * multiple)
    return frozenset((x, n) for x, n in multiples.items() if n and not x.equals(0))


def sides(total: Sum, zero: Node) -> tuple[Node, Node]:
    """Returns `a` and `b` for which `total` is `a - b`. At most one depends on the sample."""
    terms = sorted(total, key=lambda term: term[0].index)
    multiples = [n for x, n in terms if x.varies]
    sign = -1 if multiples and multiples[0] < 0 else 1
    moving = sum((x * (sign * n) for x, n in terms if x.varies), zero)
    level = sum((x * (-sign * n) for x, n in terms if not x.varies), zero)
    return (moving, level) if sign == 1 else (level, moving)


class Ties:
    """This search finds the sums that some arms of their choices make vanish.

    `paid + min(coupon, target - paid)` is the target whenever the cap binds.
    """

    def __init__(self, arms: Arms) -> None:
        self._arms = arms
        self._never_zero: set[Sum] = set()

    def cases(self, total: Sum) -> Cases | None:
        """Splits a sum at one of its choices, if every term that varies is a choice."""
        varying = [(x, n) for x, n in total if x.varies]
        if not varying or not all(self._arms(x) for x, _ in varying):
            return None
        choice, multiple = max(varying, key=lambda term: self._urgency(term[0]))
        rest = total - {(choice, multiple)}
        sums = [expanded(*rest, (arm, multiple)) for arm in self._arms(choice)]
        return Cases(choice, multiple, sums)

    def can_vanish(self, total: Sum) -> bool:
        """Says whether some arms of its choices leave no term."""
        tried: set[Sum] = set()
        pending = [total]
        while pending and len(tried) < _MOST_TRIED:
            total = pending.pop()
            if all(x.op == "constant" and abs(x.value) <= _SLACK for x, _ in total):
                return True
            if total in tried or total in self._never_zero:
                continue
            tried.add(total)
            if cases := self.cases(total):
                pending += cases.sums
        self._never_zero |= tried
        return False

    def _urgency(self, choice: Node) -> tuple[bool, int]:
        """A choice with an arm that ends the search goes first, or it would double the cases."""
        terms = (x for arm in self._arms(choice) for x, _ in expanded((arm, 1)))
        ends_the_search = any(x.varies and not self._arms(x) for x in terms)
        return ends_the_search, choice.index


def merged(trace: Trace) -> Trace:
    """Returns the same function, with merged conditions that cannot tie."""
    return rewritten(trace, _Pass().rewrite)


class _Pass:
    """The pass tries the rewrites on each node, and holds what they have found so far."""

    def __init__(self) -> None:
        self.flags = Flags(simplify=lambda test: self.compare(test, *test.inputs))
        self.ties = Ties(self._arms)
        self.other_factor: dict[tuple[Node, ...], Node] = {}  # `b`, by `a` and `a and b`
        self.signs: dict[tuple[str, Sum], Node] = {}  # the sums that have been compared with 0

    def rewrite(self, node: Node, *inputs: Node) -> Node:
        if node.op in COMPARISONS:
            return self.compare(node, *inputs)
        for rewrite in (_one_minus_a_flag, _flag_minus_its_part, _arithmetic_of_flags):
            if flag := rewrite(self, node.op, *inputs):
                return flag
        same = node.on(*inputs)
        if node.op == "cast" and inputs[0] in self.flags:
            self.flags.add_copy(same, inputs[0])
        return same

    @recursive
    def compare(self, test: Node, a: Node, b: Node) -> Node:
        """Returns the flag that compares `a` with `b` as `test` compares its own inputs."""
        for rewrite in (_choice_that_can_tie, _sum_that_can_cancel):
            if flag := rewrite(self, test, a, b):
                return flag
        return self.flags.add_comparison(test.on(a, b))

    def gate_of(self, product: Node) -> Node | None:
        """Returns the factor of a product that is a flag, if one is."""
        return next((factor for factor in product.inputs if factor in self.flags), None)

    def _arms(self, node: Node) -> tuple[Node, ...]:
        """Returns the two values between which a node chooses. `flag * x` chooses `x` or 0."""
        if node.op == "mul" and (gate := self.gate_of(node)):
            first, second = node.inputs
            return second if gate is first else first, node.graph.zero
        return node.arms


def _one_minus_a_flag(state: _Pass, op: str, *inputs: Node) -> Node | None:
    """Rewrites `1 - a` as `not a`."""
    if op == "sub" and inputs[0].equals(1) and inputs[1] in state.flags:
        return state.flags.negation(inputs[1])
    return None


def _flag_minus_its_part(state: _Pass, op: str, *inputs: Node) -> Node | None:
    """Rewrites `alive - alive * hit` as `alive and not hit`."""
    if op == "sub" and (hit := state.other_factor.get(inputs)):
        return state.flags.conjunction(inputs[0], state.flags.negation(hit))
    return None


def _arithmetic_of_flags(state: _Pass, op: str, *inputs: Node) -> Node | None:
    """Rewrites an operation whose operands are all flags.

    a * b, min(a, b)  =>  a and b
    max(a, b)         =>  a or b
    where(a, b, c)    =>  whichever conjunction or disjunction it is
    """
    is_logic = op == "mul" or op in CHOICES
    if not (is_logic and all(x in state.flags or x.equals(0) or x.equals(1) for x in inputs)):
        return None
    a, b, *third = inputs
    if op == "max":
        result, is_conjunction = state.flags.either(a, b), False
    elif op == "where":
        result, is_conjunction = state.flags.choice(a, b, *third), third[0].equals(0)
    else:
        result, is_conjunction = state.flags.both(a, b), True
    if is_conjunction:
        state.other_factor |= {(a, result): b, (b, result): a}
    return result


def _choice_that_can_tie(state: _Pass, test: Node, a: Node, b: Node) -> Node | None:
    """Compares arm by arm, where an arm of a choice can equal the other side.

    0 < max(x, 0)       =>  0 < x or 0 < 0
    0 < min(x, c)       =>  0 < x and 0 < c
    0 < where(f, x, 0)  =>  where(f, 0 < x, 0 < 0)
    max(x, 0) == 0      =>  max(x, 0) <= 0 and 0 <= max(x, 0)
    """
    choice = a if _can_tie(a, b) else b
    if choice is b and not _can_tie(b, a):
        return None
    if choice is a:
        first, second = (state.compare(test, arm, b) for arm in choice.arms)
    else:
        first, second = (state.compare(test, a, arm) for arm in choice.arms)
    if choice.op == "where":
        return state.flags.choice(choice.inputs[0], first, second)
    if test.op == "equal":
        with a.graph.exactly(test.bits):
            at_most = a <= b
        return state.flags.both(state.compare(at_most, a, b), state.compare(at_most, b, a))
    return _of_an_extreme(state, choice, first, second, is_on_the_left=choice is a)


def _can_tie(choice: Node, other: Node) -> bool:
    """Says whether `choice` has an arm that is `other` itself, or a level as `other` is."""
    if not (choice.varies and choice.op in CHOICES):
        return False
    has_a_level = not all(arm.varies for arm in choice.arms)
    return other in choice.arms or (has_a_level and not other.varies)


def _sum_that_can_cancel(state: _Pass, test: Node, a: Node, b: Node) -> Node | None:
    """Compares case by case, where some arms of its choices make `a - b` vanish.

    paid + min(coupon, target - paid) < target  =>  paid + coupon < target or 0 < 0

    Here `paid` is capped too. The terms are taken to cancel without rounding.
    """
    if test.op == "equal" or not (a.varies or b.varies):
        return None
    difference = expanded((a, 1), (b, -1))
    if not state.ties.can_vanish(difference):
        return None
    return _below_zero(state, test, difference, a.graph.zero)


def _below_zero(state: _Pass, test: Node, total: Sum, zero: Node) -> Node:
    """Returns the flag of `total < 0`, or of `total <= 0` if that is how `test` compares."""
    if not total:
        return zero.graph.constant(test.op == "less_equal")
    cases = state.ties.cases(total) if state.ties.can_vanish(total) else None
    if cases is None:
        return state.compare(test, *sides(total, zero))
    if (test.op, total) not in state.signs:
        choice = cases.choice
        first, second = (_below_zero(state, test, arm, zero) for arm in cases.sums)
        if choice.op == "where":
            flag = state.flags.choice(choice.inputs[0], first, second)
        elif choice.op == "mul" and (gate := state.gate_of(choice)):
            flag = state.flags.choice(gate, first, second)
        else:
            flag = _of_an_extreme(state, choice, first, second, is_on_the_left=cases.multiple > 0)
        state.signs[test.op, total] = flag
    return state.signs[test.op, total]


def _of_an_extreme(
    state: _Pass, extreme: Node, first: Node, second: Node, is_on_the_left: bool
) -> Node:
    """Joins the flags of an extreme's two arms. A maximum is below a level if both arms are."""
    needs_both = is_on_the_left if extreme.op == "max" else not is_on_the_left
    return state.flags.both(first, second) if needs_both else state.flags.either(first, second)
