"""The common functions as inline float32 polynomials, good to a few units in the last place."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from llvmlite import ir

from lrv_lightning.kernels.llvm.arithmetic import INT32, Arithmetic, Filled, call
from lrv_lightning.kernels.llvm.processor import Processor


@cache
def _fit(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """Coefficients, constant first, of the polynomial through Chebyshev points of `function`."""
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    return list(series.convert(kind=np.polynomial.Polynomial, domain=(-1, 1)).coef)


def _log_series(square: float) -> float:
    return 2 * math.atanh(math.sqrt(square)) / math.sqrt(square)


def _sine_series(square: float) -> float:
    return math.sin(math.sqrt(square)) / math.sqrt(square)


def _erf_series(square: float) -> float:
    return math.erf(math.sqrt(square)) / math.sqrt(square)


def _erfc_series(centred: float) -> float:
    t = centred + 0.5
    x = 2 / t - 2
    return math.erfc(x) * math.exp(x * x) / t


class Float32Vectors(Arithmetic):
    def __init__(self, builder: ir.IRBuilder, lanes: int, processor: Processor) -> None:
        super().__init__(builder, 32, lanes)
        self._has_scalef = processor.has("avx512f") and lanes % 16 == 0
        self._integers = ir.VectorType(INT32, lanes)

    def _integer(self, value: int) -> ir.Constant:
        return Filled(INT32(value), self.lanes)

    def _exp(self, x: ir.Value) -> ir.Value:
        return self._exp2(self.builder.fmul(x, self.constant(1 / math.log(2))))

    def _exp2(self, power: ir.Value) -> ir.Value:
        """2^n * 2^f, for the nearest whole number n and the rest f."""
        builder = self.builder
        if not self._has_scalef:  # at these ends the exponent's bits spell 0 and infinity
            power = self._min(self._max(power, self.constant(-127)), self.constant(128))
        whole = self.intrinsic("rint", power)
        rest = self.polynomial(_fit(math.exp2, -0.5, 0.5, 6), builder.fsub(power, whole))
        if self._has_scalef:
            return self._scalef(rest, whole)
        # Adding 2^23 leaves a small whole number in the low bits.
        biased = builder.bitcast(builder.fadd(whole, self.constant(2**23 + 127)), self._integers)
        return builder.fmul(
            rest, builder.bitcast(builder.shl(biased, self._integer(23)), self.type)
        )

    def _scalef(self, x: ir.Value, power: ir.Value) -> ir.Value:
        """x * 2^power in one AVX-512 instruction, which saturates by itself."""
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

    def _exact_log(self, x: ir.Value) -> ir.Value:
        """Rounded to the nearest, so that it ties with the logarithm of an equal parameter."""
        return self._log(x, Arithmetic(self.builder, 64, self.lanes))

    def _log(self, x: ir.Value, inner: Arithmetic | None = None) -> ir.Value:
        """n ln 2 + 2 atanh((m - 1) / (m + 1)), for x = m 2^n with m near 1."""
        builder, zero, inner = self.builder, self.constant(0), inner or self
        bits, one = builder.bitcast(x, self._integers), inner.constant(1)
        root_half = self._integer(int(np.float32(math.sqrt(0.5)).view(np.int32)))
        exponent = builder.ashr(builder.sub(bits, root_half), self._integer(23))
        scaled = builder.sub(bits, builder.shl(exponent, self._integer(23)))
        mantissa = inner.convert(builder.bitcast(scaled, self.type))
        ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
        coefficients = _fit(_log_series, 0, 0.03, 3 if inner is self else 5)
        series = inner.polynomial(coefficients, builder.fmul(ratio, ratio))
        whole = builder.fmul(builder.sitofp(exponent, inner.type), inner.constant(math.log(2)))
        result = self.convert(inner.intrinsic("fmuladd", series, ratio, whole))
        result = builder.select(self.compare("<", x, self.constant(math.inf)), result, x)
        result = builder.select(self.compare("==", x, zero), self.constant(-math.inf), result)
        return builder.select(self.compare("<", x, zero), self.constant(math.nan), result)

    def _erfc(self, x: ir.Value) -> ir.Value:
        """exp(-x^2) t P(t) with t = 2 / (2 + |x|), which keeps its digits in the far tail."""
        builder, two = self.builder, self.constant(2)
        t = builder.fdiv(two, builder.fadd(two, self.intrinsic("fabs", x)))
        centred = builder.fsub(t, self.constant(0.5))
        series = self.polynomial(_fit(_erfc_series, -0.35, 0.5, 10), centred)
        tail = builder.fmul(builder.fmul(t, series), self._exp(self._neg(builder.fmul(x, x))))
        return builder.select(self.compare("<", x, self.constant(0)), builder.fsub(two, tail), tail)

    def _erf(self, x: ir.Value) -> ir.Value:
        """Near 0 by its own series, since `1 - erfc` has no digits left there."""
        builder, square = self.builder, self.builder.fmul(x, x)
        near = builder.fmul(x, self.polynomial(_fit(_erf_series, 0, 0.25, 3), square))
        far = builder.fsub(self.constant(1), self._erfc(x))
        return builder.select(self.compare("<", square, self.constant(0.25)), near, far)

    def _sin(self, x: ir.Value, turns_ahead: float = 0.0) -> ir.Value:
        """The angle is folded into a quarter turn in float64, so large ones keep their phase."""
        builder, wide = self.builder, Arithmetic(self.builder, 64, self.lanes)
        turns = builder.fmul(builder.fpext(x, wide.type), wide.constant(1 / math.tau))
        turns = builder.fadd(turns, wide.constant(turns_ahead))
        turns = builder.fsub(turns, wide.intrinsic("rint", turns))
        turns = wide.apply("min", turns, builder.fsub(wide.constant(0.5), turns))
        turns = wide.apply("max", turns, builder.fsub(wide.constant(-0.5), turns))
        angle = builder.fptrunc(builder.fmul(turns, wide.constant(math.tau)), self.type)
        series = _fit(_sine_series, 0, math.pi**2 / 4, 5)
        return builder.fmul(angle, self.polynomial(series, builder.fmul(angle, angle)))

    def _cos(self, x: ir.Value) -> ir.Value:
        return self._sin(x, turns_ahead=0.25)


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(lanes))(list(lanes)))
