"""The small functions that generated C calls. The polynomials are those of the fused kernels."""

from collections.abc import Iterable
from string import Template

from lrv_lightning.kernels import polynomials
from lrv_lightning.kernels.c.spelling import TYPES, Statements

_WHOLE_EXPONENT = f"(int32_t)(bits_of(x) - {polynomials.ROOT_HALF_BITS:#x}u) >> 23"

# Each with its arguments, its body and the helpers that it needs. A NaN comes through min and max.
_TEXTS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "choose": ("int flag, $T a, $T b", "return flag ? a : b;", ()),
    "min": ("$T a, $T b", "const $T less = a < b ? a : b; return a != a ? a : less;", ()),
    "max": ("$T a, $T b", "const $T more = a > b ? a : b; return a != a ? a : more;", ()),
    "fma": ("$T a, $T b, $T c", "return FUSES ? fma$f(a, b, c) : a * b + c;", ()),
    "sigmoid": ("$T x", "return 1 / (1 + exp$f(-x));", ()),
    "round": ("$T x", "const $T sum = x + 12582912.0f; return sum - 12582912.0f;", ()),
    "scale": (
        "$T x, $T n",
        "return x * from_bits(bits_of(n + 8388735.0f) << 23);",
        ("bits_of", "from_bits"),
    ),
    "exponent": ("$T x", f"return ($T)({_WHOLE_EXPONENT});", ("bits_of",)),
    "mantissa": (
        "$T x",
        f"return from_bits(bits_of(x) - ((uint32_t)({_WHOLE_EXPONENT}) << 23));",
        ("bits_of", "from_bits"),
    ),
}
_CASTS = {
    "bits_of": "INLINE uint32_t bits_of(float x) { uint32_t i; memcpy(&i, &x, 4); return i; }",
    "from_bits": "INLINE float from_bits(uint32_t i) { float x; memcpy(&x, &i, 4); return x; }",
}


def definitions(names: Iterable[str]) -> list[str]:
    """Of these helpers, each after those that it calls."""
    done: dict[str, str] = {}

    def define(name: str) -> None:
        if name not in done:
            text, needs = _definition(name)
            for other in needs:
                define(other)
            done[name] = text

    for name in sorted(names):
        define(name)
    return list(done.values())


def _definition(name: str) -> tuple[str, Iterable[str]]:
    if name in _CASTS:
        return _CASTS[name], ()
    if name.endswith("_32"):
        nodes, needs = polynomials.definition(name.removesuffix("_32")), dict[str, None]()
        steps = Statements(nodes, nodes[-1:], lambda _: "x", needs, is_polynomial=True)
        body = "".join(f"    {line}\n" for line in (*steps.per_contract, *steps.per_sample))
        return (
            f"INLINE float {name}(float x)\n{{\n{body}    return {steps.value(nodes[-1], 32)};\n}}",
            needs,
        )
    arguments, body, called = _TEXTS[name[:-2]]
    text = Template(f"INLINE $T {name}({arguments}) {{ {body} }}")
    return text.substitute(T=TYPES[int(name[-2:])], f="f" * name.endswith("32")), called
