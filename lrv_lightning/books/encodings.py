"""Which encoding a text file is in."""

import codecs
import logging
from typing import IO

from charset_normalizer import from_bytes

from lrv_lightning.errors import LrvError

log = logging.getLogger(__name__)

_MARKS = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")  # longest first
_CODE_PAGES = [
    f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
]
_CONTROLS = bytes([*range(1, 9), *range(14, 26)])
_BLOCK = 1 << 20


def detect(file: IO[bytes], chosen: str | None) -> tuple[str, bool]:
    """Returns the encoding, and whether a byte-order mark says so.

    It leaves `file` at its first character.
    """
    opening = file.read(4096)
    for encoding in _MARKS:
        if opening.startswith(mark := "\ufeff".encode(encoding)):
            file.seek(len(mark))
            return encoding, True
    encoding = _known(chosen) if chosen else _guess(file, opening)
    file.seek(0)
    return encoding, False


def _known(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise LrvError(f"--encoding {name} is unknown: try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _guess(file: IO[bytes], opening: bytes) -> str:
    """Tells UTF-16 by its zero bytes, and UTF-8 by decoding the whole file."""
    even, odd = opening[0::2].count(0), opening[1::2].count(0)
    if abs(even - odd) > len(opening) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    lines = opening.replace(b"\r", b"\n").count(b"\n")
    controls = len(opening) - len(opening.translate(None, _CONTROLS))
    if (even or odd) and (not lines or controls > len(opening) // 50 + 1):  # not just stray NULs
        raise LrvError("the book is not text, xlsx or Parquet: save it as one of these.")
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while True:
        block = file.read(_BLOCK)
        try:
            decoder.decode(block, final=not block)
        except UnicodeDecodeError:
            return _code_page(block or opening)
        if not block:
            return "utf-8"


def _code_page(sample: bytes) -> str:
    """Numbers read the same in all of them. The Western one wins unless its text looks wrong."""
    words = b" ".join(
        x for x in sample.translate(bytes.maketrans(b",;", b"  ")).split() if not x.isascii()
    )
    matches = from_bytes(words[:20_000], cp_isolation=_CODE_PAGES, preemptive_behaviour=False)
    plausible = [name for match in matches for name in match.could_be_from_charset]
    mostly_ascii = 2 * sum(byte > 127 for byte in words) < len(words.replace(b" ", b"")) + 3
    is_western = not plausible or (mostly_ascii and _decodes(words, "cp1252"))
    encoding = "cp1252" if is_western else plausible[0]
    log.info(
        "The book is not UTF-8, and is read as %s. If names look wrong, set --encoding.", encoding
    )
    return encoding


def _decodes(sample: bytes, encoding: str) -> bool:
    return "\ufffd" not in sample.decode(encoding, errors="replace")
