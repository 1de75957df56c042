"""The text of an exported pricer, in which users' names stay text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jinja2
import torch

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.c.writer import numbers
from lrv_lightning.compiler.backends.dry_run import place
from lrv_lightning.compiler.graph import Untraceable
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import figure
from lrv_lightning.estimators.payoff_checks import mismatching_contract
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.pricing.export.functions import Functions
from lrv_lightning.products.verdicts import Verdict

if TYPE_CHECKING:
    from lrv_lightning.pricing.engine import PointsEngine

_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto
    if inline int long register restrict return short signed sizeof static struct switch typedef
    union unsigned void volatile while"""
_HEADERS = """aio alloca assert complex cpio crypt ctype dirent dlfcn elf endian err errno error
    fcntl features fenv fmtmsg fnmatch ftw getopt glob grp iconv inttypes iso646 langinfo libgen
    limits link locale malloc math memory monetary mqueue netdb paths poll pthread pwd regex sched
    search semaphore setjmp signal spawn stdalign stdarg stdatomic stdbit stdbool stdckdint stddef
    stdint stdio stdlib stdnoreturn string strings sysexits syslog tar termios tgmath threads time
    uchar ulimit unistd utime values wait wchar wctype wordexp"""
# The C library and Windows have their own X_OK, FE_INVALID and so on.
_TAKEN_PREFIXES = ("EX", "F", "FE", "MM", "R", "S", "SG_INFO", "W", "X")
_LONGEST = 100

MARK = "Exported by lrv_lightning"

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lrv_lightning.pricing.export"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def library_name(chosen: str | None, problem: str) -> str:
    if chosen is None:
        plain = re.sub(r"\W+", "_", problem, flags=re.ASCII).strip("_")[:_LONGEST]
        return "pricer" if _fault(plain) else plain
    if fault := _fault(str(chosen)):
        raise LrvError(f"the name {chosen!r} {fault}: choose one such as my_pricer.")
    return chosen


def _fault(name: str) -> str | None:
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or name in _KEYWORDS.split():
        return "is no C identifier"
    if name.startswith("_"):
        return "begins with an underscore, as only the C library's names may"
    if name.lower() in _HEADERS.split():
        return f"would hide the standard header {name}.h"
    return f"has over {_LONGEST} characters" if len(name) > _LONGEST else None


def status_prefix(prefix: str) -> str:
    """Returns what stands before `_OK`, `_OUTSIDE` and `_INVALID`."""
    return f"{prefix}_STATUS" if prefix in _TAKEN_PREFIXES else prefix


def constants(prefix: str, names: Sequence[str]) -> list[str]:
    """One that C cannot spell goes by its position."""
    return [
        f"{prefix}_{name if re.fullmatch(r'[A-Za-z_][A-Za-z0-9_]*', name) else i}"
        for i, name in enumerate(names)
    ]


def comment(text: object) -> str:
    """Returns text that can neither end a C comment nor join two lines."""
    plain = "".join(x if " " <= x <= "~" and x != "\\" else f"<U+{ord(x):04X}>" for x in str(text))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def string(text: str) -> str:
    plain = (
        chr(x) if 32 <= x < 127 and chr(x) not in '"\\?' else f"\\{x:03o}"
        for x in text.encode(errors="replace")
    )
    return f'"{"".join(plain)}"'


_TEMPLATES.filters |= {"comment": comment, "string": string, "numbers": numbers, "figure": figure}
_TEMPLATES.globals |= {"MARK": MARK, "Verdict": Verdict}


def render(engine: PointsEngine, name: str) -> list[str]:
    """Returns the header and the source."""
    product = engine.product
    domain = engine.product.domain
    prefix = name.upper()
    greeks = greek_names(product)
    columns = constants(f"{prefix}_COLUMN", domain.names)
    probes = torch.tensor(engine.saved.header.probes.params, dtype=torch.float64)
    context = {
        "name": name,
        "NAME": prefix,
        "STATUS": status_prefix(prefix),
        "header": engine.saved.header,
        "checksum": engine.saved.checksum,
        "domain": domain,
        "probe_values": engine.values(probes).tolist(),
        "outputs": engine.outputs,
        "scales_with": product.scales_with if engine.holds_at_any_scale else (),
        "columns": columns,
        "greeks": dict(zip(greeks, constants(f"{prefix}_GREEK", greeks), strict=True)),
        "code": _functions(engine, columns),
    }
    return [_TEMPLATES.get_template(x).render(context) for x in ("header.h", "source.c")]


def _functions(engine: PointsEngine, columns: list[str]) -> Functions:
    title = engine.product.title
    backend = Backend(dtype=engine.estimator.backend.dtype)
    estimator = engine.estimator.like(backend=backend)
    try:
        functions = Functions(
            estimator,
            engine.saved.learned.to(backend.dtype),
            engine.greeks.method,
            columns,
            engine.holds_at_any_scale,
        )
    except Untraceable as reason:
        raise LrvError(
            f"cannot export {title}: {reason}{place(reason)}. Only what runs on the fused kernels "
            "can be written as C."
        ) from None
    if where := mismatching_contract(estimator, engine.draws):
        raise LrvError(f"cannot export {title}: compiled, it differs from PyTorch at {where}.")
    if not engine.gives_its_probes():
        raise LrvError(
            f"cannot export {title}: it no longer gives its saved prices. Train it again."
        )
    return functions
