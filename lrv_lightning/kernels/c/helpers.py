"""The small functions that generated C calls. The polynomials are those of the fused kernels."""

from collections.abc import Iterable
from dataclasses import replace
from string import Template

from lrv_lightning.kernels import polynomials
from lrv_lightning.kernels.c.spelling import TYPES, Dialect, PolynomialStatements

_WHOLE_EXPONENT = f"(int32_t)(bits_of32(x) - {polynomials.ROOT_HALF_BITS:#x}u) >> 23"

# Each with its arguments, its body and the helpers that it needs. A NaN comes through min and max.
_TEXTS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "choose": ("int flag, $T a, $T b", "return flag ? a : b;", ()),
    "min": ("$T a, $T b", "return or_nan$B(a != a, a < b ? a : b);", ("or_nan$B",)),
    "max": ("$T a, $T b", "return or_nan$B(a != a, a > b ? a : b);", ("or_nan$B",)),
    "or_nan": (
        "int flag, $T x",
        "return from_bits$B(bits_of$B(x) | (0 - ($U)flag));",
        ("bits_of$B", "from_bits$B"),
    ),
    "fma": ("$T a, $T b, $T c", "return FUSES ? fma$f(a, b, c) : a * b + c;", ()),
    "sigmoid": ("$T x", "return 1 / (1 + exp$f(-x));", ()),
    "round": ("$T x", "const $T sum = x + 12582912.0f; return sum - 12582912.0f;", ()),
    "scale": (
        "$T x, $T n",
        "return x * from_bits32(bits_of32(n + 8388735.0f) << 23);",
        ("bits_of32", "from_bits32"),
    ),
    "exponent": ("$T x", f"return ($T)({_WHOLE_EXPONENT});", ("bits_of32",)),
    "mantissa": (
        "$T x",
        f"return from_bits32(bits_of32(x) - ((uint32_t)({_WHOLE_EXPONENT}) << 23));",
        ("bits_of32", "from_bits32"),
    ),
}
_CASTS = {
    "bits_of": "INLINE $U bits_of$B($T x) { $U i; memcpy(&i, &x, sizeof i); return i; }",
    "from_bits": "INLINE $T from_bits$B($U i) { $T x; memcpy(&x, &i, sizeof x); return x; }",
}


def definitions(dialect: Dialect) -> list[str]:
    """Returns the definitions of the helpers that were called, each after those that it calls."""
    done: dict[str, str] = {}

    def define(name: str) -> None:
        if name not in done and name not in dialect.built_in:
            text, needs = _definition(name, dialect)
            for other in needs:
                define(other)
            done[name] = text

    for name in sorted(dialect.helpers):
        define(name)
    return list(done.values())


def _definition(name: str, dialect: Dialect) -> tuple[str, Iterable[str]]:
    if name.endswith("_32"):
        function, own = (
            name.removeprefix("quick_").removesuffix("_32"),
            replace(dialect, helpers={}),
        )
        lines = PolynomialStatements(function, own, name.startswith("quick_")).lines
        body = "".join(f"    {line}\n" for line in lines)
        return f"INLINE float {name}(float x)\n{{\n{body}}}", own.helpers
    kind, bits = name[:-2], int(name[-2:])
    words = {"T": TYPES[bits], "U": f"uint{bits}_t", "B": bits, "f": "f" if bits == 32 else ""}
    arguments, body, called = _TEXTS.get(kind, ("", "", ()))
    text = _CASTS.get(kind, f"INLINE $T {name}({arguments}) {{ {body} }}")
    return Template(text).substitute(words), [Template(x).substitute(words) for x in called]
