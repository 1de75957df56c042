"""The graph's operations as statements of C, for the export and for CUDA.

No compiler may fuse or reorder this arithmetic. What may be fused is written as `fma`.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from lrv_lightning.compiler.backends import polynomials
from lrv_lightning.compiler.graph import COMPARISONS, COPIES, Node

TYPES = {32: "float", 64: "double"}
_SUFFIXES = {32: "f", 64: ""}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


_OPERATORS |= {"less": "<", "less_equal": "<=", "equal": "=="}
_LIBRARY = {"abs": "fabs", "round": "rint"}
_CORRECTLY_ROUNDED = ("abs", "round", "floor", "trunc", "sqrt")  # in every library
_ON_BITS = ("scale", "exponent", "mantissa")
_FLAG = 1  # the bits of a comparison's result, which is an int in C
_LONGEST_TERM = 56  # characters, up to which a value that is used once gets no name

# It spells a value that the statements do not compute themselves, in so many bits.
Outside = Callable[[Node, int], str]


@dataclass
class Dialect:
    """A dialect gathers the `helpers` that its statements call.

    Where a sample's float32 operation need not be exact and is among `quick`, its helper is
    `quick_<operation>_32`. The source's own opening defines the helpers that are `built_in`.
    """

    quick: Collection[str] = ()
    built_in: Collection[str] = ()
    helpers: dict[str, None] = field(default_factory=dict)


def literal(value: float, bits: int) -> str:
    with np.errstate(over="ignore"):
        number = np.float32(value) if bits == 32 else np.float64(value)
    if not math.isfinite(number):
        infinity = "-INFINITY" if number < 0 else "INFINITY"
        return "NAN" if math.isnan(number) else infinity
    return str(number) + _SUFFIXES[bits]


def converted(atom: str, bits: int, wanted: int) -> str:
    return atom if bits == wanted else f"({TYPES[wanted]}){atom}"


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
    """This class adds `lines` for one node after another, in one block of C.

    `nodes` are all that will be added, and `results` those whose values will be asked for.
    """

    def __init__(
        self, nodes: Iterable[Node], results: Iterable[Node], outside: Outside, dialect: Dialect
    ) -> None:
        self._outside, self._dialect = outside, dialect
        self._uses = Counter([*results, *(x for node in nodes for x in node.inputs)])
        self._terms: dict[Node, _Term] = {}
        self._factors: dict[Node, tuple[str, str]] = {}  # of products that may be fused
        self.lines: list[str] = []

    def extend(self, nodes: Iterable[Node]) -> None:
        """Spells those that it has not yet."""
        for node in nodes:
            if node.inputs and node not in self._terms:
                self._add(node)

    def value(self, node: Node, bits: int, as_operand: bool = False) -> str:
        """Spells a node in so many `bits`, with the parentheses that it may need `as_operand`."""
        if node.op == "constant":
            text = literal(node.value, bits)
            return f"({text})" if as_operand and text[0] == "-" else text
        if (term := self._terms.get(node)) is None:
            return self._outside(node, bits)
        if term.bits == _FLAG:
            term = _Term(f"{term.text} ? {literal(1, bits)} : {literal(0, bits)}", bits, False)
        elif term.bits != bits:
            return converted(term.in_parentheses, term.bits, bits)
        return term.in_parentheses if as_operand else term.text

    def _add(self, node: Node) -> None:
        term = self._spell(node)
        is_long = len(term.text) > _LONGEST_TERM and node not in self._factors
        if (self._uses[node] > 1 or is_long) and not term.text.isidentifier():
            name = f"x{len(self.lines) + 1}"
            self.lines.append(f"const {TYPES.get(term.bits, 'int')} {name} = {term.text};")
            term = _Term(name, term.bits)
        self._terms[node] = term

    def _spell(self, node: Node) -> _Term:
        """Spells one operation: by an operator, a helper of ours, or the C library."""
        op, bits = node.op, node.bits
        if op == "where":
            arms = (self.value(x, bits) for x in node.arms)
            return self._call(f"choose{bits}", bits, self._flag(node.inputs[0]), *arms)
        if self._is_quick(node):
            return self._call(f"quick_{op}_32", bits, *(self.value(x, bits) for x in node.inputs))
        if op in _OPERATORS or op == "neg" or op in COPIES:
            return self._fused(node) or self._by_operator(node)
        arguments = [self.value(x, bits) for x in node.inputs]
        if op in ("min", "max") and node.inputs[1].op == "constant":
            arguments.reverse()  # so that one test for NaN falls away
        if node.varies and (name := polynomials.name_of(node)):
            return self._call(f"{name}_32", bits, *arguments)
        if op in ("min", "max", "fma", "sigmoid", *_ON_BITS):
            return self._call(f"{op}{bits}", bits, *arguments)
        name = _LIBRARY.get(op, op)
        if bits == 32 and node.exact and op not in _CORRECTLY_ROUNDED:
            # Libraries differ in a float's last bit. The nearest float to their doubles does not.
            wide = ", ".join(f"(double){self.value(x, bits, True)}" for x in node.inputs)
            return _Term(f"(float){name}({wide})", bits)
        return _Term(f"{name}{_SUFFIXES[bits]}({', '.join(arguments)})", bits)

    def _is_quick(self, node: Node) -> bool:
        return node.op in self._dialect.quick and node.varies and node.bits == 32 and not node.exact

    def _by_operator(self, node: Node) -> _Term:
        op, bits = node.op, node.bits
        operands = [self.value(x, bits, as_operand=True) for x in node.inputs]
        if op in COPIES:
            return _Term(operands[0], bits)
        if op == "neg":
            return _Term(f"-{operands[0]}", bits, False)
        left, right = operands
        is_chained = any(x in self._factors for x in node.inputs)  # its text must end somewhere
        is_short = max(map(len, operands)) <= _LONGEST_TERM or not is_chained
        if op == "mul" and node.varies and not node.exact and self._uses[node] == 1 and is_short:
            self._factors[node] = left, right
        return _Term(
            f"{left} {_OPERATORS[op]} {right}", _FLAG if op in COMPARISONS else bits, False
        )

    def _flag(self, node: Node) -> str:
        if (term := self._terms.get(node)) and term.bits == _FLAG:
            return term.text
        return f"{self.value(node, flag_bits(node), as_operand=True)} != 0"

    def _fused(self, node: Node) -> _Term | None:
        """Spells `c + a b`, `c - a b` or `a b - c` as one fused multiply-add, if it is one."""
        if node.op not in ("add", "sub") or node.exact:
            return None
        left, right = node.inputs
        sign = "-" if node.op == "sub" else ""
        helper = f"fma{node.bits}"
        if right in self._factors and right.bits == node.bits:
            a, b = self._factors[right]
            return self._call(helper, node.bits, sign + a, b, self.value(left, node.bits))
        if left in self._factors and left.bits == node.bits:
            addend = sign + self.value(right, node.bits, as_operand=bool(sign))
            return self._call(helper, node.bits, *self._factors[left], addend)
        return None

    def _call(self, helper: str, bits: int, *arguments: str) -> _Term:
        self._dialect.helpers[helper] = None
        return _Term(f"{helper}({', '.join(arguments)})", bits)


class PolynomialStatements(Statements):
    """These spell one of `polynomials`, at `x`. If it `is_quick`, so are its own operations."""

    def __init__(self, name: str, dialect: Dialect, is_quick: bool) -> None:
        nodes = polynomials.definition(name)
        super().__init__(nodes, nodes[-1:], lambda _, bits: converted("x", 32, bits), dialect)
        self._may_be_quick = is_quick
        self.extend(nodes)
        self.lines.append(f"return {self.value(nodes[-1], 32)};")

    def _is_quick(self, node: Node) -> bool:
        return self._may_be_quick and node.op in self._dialect.quick

    def _spell(self, node: Node) -> _Term:
        if node.op == "round" and node.bits == 32:  # of a small number, which needs no library
            return self._call("round32", 32, self.value(node.inputs[0], 32))
        return super()._spell(node)


def flag_bits(node: Node) -> int:
    """Returns the least width in which a value still tells whether it is 0."""
    return 32 if node.op in COMPARISONS else node.bits
