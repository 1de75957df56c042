"""Vectors of samples, on which the common functions are polynomials."""

from collections.abc import Sequence

from llvmlite import ir

from lrv_lightning.compiler.backends import polynomials
from lrv_lightning.compiler.backends.llvm.arithmetic import INT32, Arithmetic, Filled, call
from lrv_lightning.compiler.backends.llvm.processor import Processor
from lrv_lightning.compiler.graph import Node


class Vectors:
    """`vectors[bits]` is the arithmetic on vectors of floats of that width.

    If it `calls_polynomials`, each is written once as a function, and else wherever it is used.
    """

    def __init__(
        self,
        builder: ir.IRBuilder,
        lanes: int,
        processor: Processor,
        calls_polynomials: bool = False,
    ) -> None:
        self._builder, self._lanes, self._processor = builder, lanes, processor
        self._calls_polynomials = calls_polynomials
        self._has_scalef = processor.has("avx512f") and lanes % 16 == 0
        self._widths = {
            32: _Float32Vectors(builder, lanes, self._has_scalef),
            64: Arithmetic(builder, 64, lanes),
        }

    def __getitem__(self, bits: int) -> Arithmetic:
        return self._widths[bits]

    def apply(self, node: Node, inputs: Sequence[ir.Value]) -> ir.Value:
        if node.op in ("min", "max") and node.inputs[0].op == node.op:
            # The first operand is tested for NaN, and a running extreme must not wait for that.
            inputs = inputs[::-1]
        if not (name := polynomials.name_of(node)):
            return self[node.bits].apply(node.op, *inputs, exact=node.exact)
        argument = self[32].convert(inputs[0])
        if self._calls_polynomials:
            return self._builder.call(self._function(name), [argument])
        return self._polynomial(name, argument)

    def _polynomial(self, name: str, argument: ir.Value) -> ir.Value:
        values: dict[Node, ir.Value] = {}
        for step in polynomials.definition(name, self._has_scalef):
            if step.op == "sample":
                values[step] = argument
            elif step.inputs:
                width = self[step.bits]
                operands = [values.get(x) or width.constant(x.value) for x in step.inputs]
                values[step] = self.apply(step, operands)
        return values[step]

    def _function(self, name: str) -> ir.Function:
        module, kind = self._builder.module, self[32].type
        title = f"{name}_of_a_vector"
        if title not in module.globals:
            function = ir.Function(module, ir.FunctionType(kind, [kind]), title)
            function.linkage = "internal"
            builder = ir.IRBuilder(function.append_basic_block())
            inside = Vectors(builder, self._lanes, self._processor)
            builder.ret(inside._polynomial(name, function.args[0]))
        return module.globals[title]


class _Float32Vectors(Arithmetic):
    """This arithmetic adds the operations on bits that the polynomials need."""

    def __init__(self, builder: ir.IRBuilder, lanes: int, has_scalef: bool) -> None:
        super().__init__(builder, 32, lanes)
        self._has_scalef = has_scalef
        self._integers = ir.VectorType(INT32, lanes)
        self._point = Filled(INT32(23), lanes)

    def _scale(self, x: ir.Value, whole: ir.Value) -> ir.Value:
        """Adding 2^23 leaves a small whole number in the low bits."""
        if self._has_scalef:
            return self._scalef(x, whole)
        builder = self.builder
        biased = builder.bitcast(builder.fadd(whole, self.constant(2**23 + 127)), self._integers)
        return builder.fmul(x, builder.bitcast(builder.shl(biased, self._point), self.type))

    def _scalef(self, x: ir.Value, power: ir.Value) -> ir.Value:
        """Emits one AVX-512 instruction, which saturates by itself."""
        builder, lanes = self.builder, x.type.count
        if lanes == 16:
            every_lane, current_rounding = ir.IntType(16)(-1), INT32(4)
            name = "llvm.x86.avx512.mask.scalef.ps.512"
            return call(builder, name, x.type, x, power, x, every_lane, current_rounding)
        low, high = (
            self._scalef(_shuffle(builder, x, x, half), _shuffle(builder, power, power, half))
            for half in (range(lanes // 2), range(lanes // 2, lanes))
        )
        return _shuffle(builder, low, high, range(lanes))

    def _exponent(self, x: ir.Value) -> ir.Value:
        return self.builder.sitofp(self._whole_exponent(x), self.type)

    def _mantissa(self, x: ir.Value) -> ir.Value:
        builder = self.builder
        excess = builder.shl(self._whole_exponent(x), self._point)
        return builder.bitcast(builder.sub(builder.bitcast(x, self._integers), excess), self.type)

    def _whole_exponent(self, x: ir.Value) -> ir.Value:
        builder = self.builder
        least = Filled(INT32(polynomials.ROOT_HALF_BITS), self.lanes)
        return builder.ashr(builder.sub(builder.bitcast(x, self._integers), least), self._point)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(lanes))(list(lanes)))
