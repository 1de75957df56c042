"""The graph's operations as LLVM instructions, on scalars or on vectors.

A function with no method here, or in a subclass, calls the C library lane by lane.
"""

import numpy as np
from llvmlite import ir

from lrv_lightning.compiler.graph import COPIES

INT32 = ir.IntType(32)
_COMPARE = {"less": "<", "less_equal": "<=", "equal": "=="}
_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd", "round": "rint"}


_INTRINSICS |= {name: name for name in ("floor", "sqrt", "trunc")}


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Calls an external function, declaring it on first use."""
    function = builder.module.globals.get(name) or ir.Function(
        builder.module, ir.FunctionType(result, [x.type for x in arguments]), name
    )
    return builder.call(function, arguments)


def splat(builder: ir.IRBuilder, scalar: ir.Value, lanes: int) -> ir.Value:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, lanes), None))


def _is_flag(x: ir.Value) -> bool:
    return isinstance(getattr(x.type, "element", x.type), ir.IntType)


class Filled(ir.Constant):
    """Every lane of this vector holds the same constant.

    Spelling out every lane would take most of the time to emit.
    """

    def __init__(self, scalar: ir.Constant, lanes: int) -> None:
        self.type = ir.VectorType(scalar.type, lanes)
        self.constant = scalar

    def _get_reference(self) -> str:
        return f"splat ({self.constant})"


class Arithmetic:
    """This class emits operations on `lanes` floats of `bits` bits. No lanes means a scalar."""

    def __init__(self, builder: ir.IRBuilder, bits: int, lanes: int = 0) -> None:
        self.builder, self.bits, self.lanes = builder, bits, lanes
        self.element = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.type = ir.VectorType(self.element, lanes) if lanes else self.element

    def constant(self, value: float) -> ir.Constant:
        if self.bits == 32:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return Filled(self.element(value), self.lanes) if self.lanes else self.element(value)

    def convert(self, x: ir.Value) -> ir.Value:
        """Returns `x`, a flag or a float of any width, in this width."""
        if x.type == self.type:
            return x
        if _is_flag(x):
            return self.builder.select(x, self.constant(1), self.constant(0))
        return (self.builder.fptrunc if self.bits == 32 else self.builder.fpext)(x, self.type)

    def apply(self, op: str, *x: ir.Value, exact: bool = False) -> ir.Value:
        """A comparison gives a flag of one bit. Nothing `exact` is fused with another operation."""
        if op == "where":
            return self._where(*x)
        x = tuple(map(self.convert, x))
        if op in _INSTRUCTIONS:
            return getattr(self.builder, _INSTRUCTIONS[op])(
                *x, flags=() if exact else ("contract",)
            )
        if op in _COMPARE:
            return self.compare(_COMPARE[op], *x)
        if op in COPIES:
            return x[0]
        if op in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[op], *x)
        if hasattr(self, f"_{op}"):
            return getattr(self, f"_{op}")(*x)
        return self._from_library(op, *x)

    def compare(self, how: str, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.fcmp_ordered(how, a, b)

    def is_true(self, x: ir.Value) -> ir.Value:
        """Returns a flag or a float of any width as a flag."""
        return x if _is_flag(x) else self.builder.fcmp_unordered("!=", x, x.type(None))

    def intrinsic(self, name: str, *x: ir.Value) -> ir.Value:
        suffix = f"v{self.lanes}f{self.bits}" if self.lanes else f"f{self.bits}"
        return call(self.builder, f"llvm.{name}.{suffix}", self.type, *x)

    def total(self, x: ir.Value) -> ir.Value:
        """Returns the sum over the lanes."""
        name = f"llvm.vector.reduce.fadd.v{self.lanes}f{self.bits}"
        result = call(self.builder, name, self.element, self.element(0), x)
        result.fastmath.add("reassoc")
        return result

    def _from_library(self, op: str, *x: ir.Value) -> ir.Value:
        builder, name = self.builder, f"{op}f" if self.bits == 32 else op
        if not self.lanes:  # in float64, whose result rounds to the nearest float32
            wide = Arithmetic(builder, 64)
            return self.convert(call(builder, op, wide.type, *map(wide.convert, x)))
        result = ir.Constant(self.type, ir.Undefined)
        for lane in map(INT32, range(self.lanes)):
            value = call(
                builder, name, self.element, *(builder.extract_element(v, lane) for v in x)
            )
            result = builder.insert_element(result, value, lane)
        return result

    def _neg(self, x: ir.Value) -> ir.Value:
        return self.builder.fneg(x)

    def _where(self, condition: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.is_true(condition), self.convert(a), self.convert(b))

    def _min(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._extreme("<", a, b)

    def _max(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self._extreme(">", a, b)

    def _extreme(self, how: str, a: ir.Value, b: ir.Value) -> ir.Value:
        """A NaN in either operand comes through. For a constant `a`, LLVM drops the second test."""
        if isinstance(b, ir.Constant):
            a, b = b, a
        best = self.builder.select(self.compare(how, a, b), a, b)
        return self.builder.select(self.compare("ord", a, a), best, a)

    def _sigmoid(self, x: ir.Value) -> ir.Value:
        one = self.constant(1)
        return self.builder.fdiv(one, self.builder.fadd(one, self.apply("exp", self._neg(x))))
