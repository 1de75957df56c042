"""The words of a header or of a cell, and the cells that have no value."""

import re
import unicodedata
from functools import lru_cache

SHOWN_CHARACTERS = 30  # of a cell, in a message
_ERROR = re.compile(r"\s*(=|#[^\W\d_]|###|Err:\d)")  # such as #REF!, #N/A or #BEZUG!
_BLANK = re.compile(r"[-\u2013\u2014\s]*|\[\]|<?n[./]?a[nt.]?>?|null|not applicable", re.IGNORECASE)


@lru_cache(maxsize=1024)
def header_words(header: str) -> str:
    """Returns `ki status` for `KIStatus`, `ki_status` and `KI status?`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return " ".join(re.findall(r"[^\W_]+|%", parted.casefold()))


def words_of(cell: str) -> str:
    """Returns its words in lower case, parted by single spaces, or a whole number with its sign."""
    text = re.sub(
        r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell).strip()
    ).casefold()
    if whole := re.fullmatch(r"([-\u2212]?)\+?(\d+)(?:[.,]0*)?", text):
        return f"-{whole[2]}" if whole[1] else whole[2]
    return " ".join(re.findall(r"[^\W_]+", text))


def is_error(cell: str) -> bool:
    """Says whether it holds a spreadsheet's error, or a formula that was never calculated."""
    return bool(_ERROR.match(cell))


def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(cell.strip()))
