"""Users' names in C: as identifiers, and as text that stays text."""

import re
from collections.abc import Sequence

from lrv_lightning.errors import LrvError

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
