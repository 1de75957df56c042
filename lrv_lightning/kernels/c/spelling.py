"""The graph's operations as statements of C, which compilers can vectorise."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lrv_lightning.graph.nodes import COMPARISONS, COPIES, Node
from lrv_lightning.kernels import polynomials

TYPES = {32: "float", 64: "double"}
_SUFFIXES = {32: "f", 64: ""}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_OPERATORS |= {"less": "<", "less_equal": "<=", "equal": "=="}
_LIBRARY = {"abs": "fabs", "round": "rint"}
_ON_BITS = ("scale", "exponent", "mantissa")
_FLAG = 1  # the bits of a comparison's result, which is an int in C
_LONGEST_TERM = 56  # characters, up to which a value that is used once gets no name


def literal(value: float, bits: int) -> str:
    with np.errstate(over="ignore"):
        number = np.float32(value) if bits == 32 else np.float64(value)
    if not math.isfinite(number):
        infinity = "-INFINITY" if number < 0 else "INFINITY"
        return "NAN" if math.isnan(number) else infinity
    return str(number) + _SUFFIXES[bits]


@dataclass(frozen=True)
class _Term:
    """A term is an expression of C, with the width of its type."""

    text: str
    bits: int
    is_atom: bool = True  # it needs no parentheses

    @property
    def in_parentheses(self) -> str:
        return self.text if self.is_atom else f"({self.text})"


class Statements:
    """This class spells nodes in order. `helpers` gathers the functions that they call."""

    def __init__(
        self,
        nodes: Sequence[Node],
        results: Iterable[Node],
        leaf: Callable[[Node], str],
        helpers: dict[str, None],
        is_polynomial: bool = False,
        is_deferred: bool = False,
    ) -> None:
        self._leaf, self._helpers, self._is_polynomial = leaf, helpers, is_polynomial
        self._uses = Counter([*results, *(x for node in nodes for x in node.inputs)])
        self._terms: dict[Node, _Term] = {}
        self._narrowed: dict[tuple[Node, int], str] = {}
        self._factors: dict[Node, tuple[str, str]] = {}  # of products that may be fused
        self.per_contract: list[str] = []
        self.per_sample: list[str] = []
        if not is_deferred:
            self.extend(nodes)

    def extend(self, nodes: Iterable[Node]) -> None:
        """Spells those that it has not yet."""
        for node in nodes:
            if node.inputs and node not in self._terms:
                self._add(node)

    def value(
        self, node: Node, bits: int, per_sample: bool = False, as_operand: bool = False
    ) -> str:
        """Spells a node in so many `bits`, with the parentheses that it may need `as_operand`.

        What a sample needs of the contract is converted once.
        """
        if node.op == "constant":
            text = literal(node.value, bits)
            return f"({text})" if as_operand and text[0] == "-" else text
        term = self._term(node)
        if term.bits == _FLAG:
            term = _Term(f"{term.text} ? {literal(1, bits)} : {literal(0, bits)}", bits, False)
        elif term.bits != bits:
            term = _Term(f"({TYPES[bits]}){term.in_parentheses}", bits)
        if per_sample and not node.varies and not term.text.isidentifier():
            if (node, bits) not in self._narrowed:
                self._narrowed[node, bits] = self._declare(term, False).text
            return self._narrowed[node, bits]
        return term.in_parentheses if as_operand else term.text

    def _term(self, node: Node) -> _Term:
        return self._terms[node] if node.inputs else _Term(self._leaf(node), node.bits)

    def _add(self, node: Node) -> None:
        term = self._spell(node)
        is_kept = self._uses[node] > 1 or len(term.text) > _LONGEST_TERM
        if is_kept and not term.text.isidentifier():
            term = self._declare(term, node.varies)
            self._factors.pop(node, None)
        self._terms[node] = term

    def _declare(self, term: _Term, per_sample: bool) -> _Term:
        lines = self.per_sample if per_sample else self.per_contract
        name = f"{'s' if per_sample else 'c'}{len(lines) + 1}"
        lines.append(f"const {TYPES.get(term.bits, 'int')} {name} = {term.text};")
        return _Term(name, term.bits)

    def _spell(self, node: Node) -> _Term:
        """Spells one operation: by an operator, a helper of ours, or the C library."""
        op = node.op
        bits = node.bits
        varies = node.varies

        def operand(position: int, in_parentheses: bool = True) -> str:
            return self.value(node.inputs[position], bits, varies, in_parentheses)

        if op == "where":
            arms = ", ".join(operand(i, False) for i in (1, 2))
            return self._call(f"choose{bits}", bits, self._flag(node.inputs[0], varies), arms)
        if varies and not node.exact and op in ("add", "sub") and (fused := self._fused(node)):
            return fused
        if op in _OPERATORS:
            if op == "mul" and varies and not node.exact:
                self._factors[node] = operand(0), operand(1)
            text = f"{operand(0)} {_OPERATORS[op]} {operand(1)}"
            return _Term(text, _FLAG if op in COMPARISONS else bits, False)
        if op == "neg":
            return _Term(f"-{operand(0)}", bits, False)
        if op in COPIES:
            return _Term(operand(0), bits)
        arguments = [operand(i, False) for i in range(len(node.inputs))]
        if op in ("min", "max") and node.inputs[1].op == "constant":
            arguments.reverse()  # so that one test for NaN falls away
        if varies and (name := polynomials.name_of(node)):
            return self._call(f"{name}_32", bits, *arguments)
        is_quick_rounding = op == "round" and bits == 32 and self._is_polynomial
        if op in ("min", "max", "fma", "sigmoid", *_ON_BITS) or is_quick_rounding:
            return self._call(f"{op}{bits}", bits, *arguments)
        call = f"({', '.join(arguments)})"
        if bits == 32 and not varies:  # in double, whose result rounds to the nearest float
            wide = ", ".join(f"(double){operand(i)}" for i in range(len(arguments)))
            return _Term(f"(float){_LIBRARY.get(op, op)}({wide})", bits)
        return _Term(_LIBRARY.get(op, op) + _SUFFIXES[bits] + call, bits)

    def _flag(self, node: Node, varies: bool) -> str:
        term = self._term(node)
        enters_the_loop = varies and not node.varies  # where it must be a float
        if term.bits == _FLAG and not enters_the_loop:
            return term.text
        bits = 32 if term.bits == _FLAG else term.bits
        return f"{self.value(node, bits, varies, True)} != 0"

    def _fused(self, node: Node) -> _Term | None:
        """Spells `c + a b`, `c - a b` or `a b - c` as one fused multiply-add, if it is one."""
        left, right = node.inputs
        sign = "-" if node.op == "sub" else ""
        helper = f"fma{node.bits}"
        if right in self._factors and right.bits == node.bits:
            a, b = self._factors[right]
            return self._call(helper, node.bits, sign + a, b, self.value(left, node.bits, True))
        if left in self._factors and left.bits == node.bits:
            addend = sign + self.value(right, node.bits, True, as_operand=bool(sign))
            return self._call(helper, node.bits, *self._factors[left], addend)
        return None

    def _call(self, helper: str, bits: int, *arguments: str) -> _Term:
        self._helpers[helper] = None
        return _Term(f"{helper}({', '.join(arguments)})", bits)
