"""What a single cell says: its words, its amount, or that it has no value."""

import re
from enum import Enum
from numbers import Number

from lrv_lightning.columns import vocabulary

SHOWN_CHARACTERS = 30  # of a cell, in a message
_NUMBER = re.compile(r"\W*(?:[A-Z]{3} ?)?(\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*(%?)")
_ERROR = re.compile(r"\s*(#[^\W\d_]|###|Err:\d)")  # such as #REF!, #N/A or #BEZUG!


def text_of(cell: object) -> str:
    """Returns the cell as the user would type it. A member of an enum goes by its name."""
    if isinstance(cell, Enum):
        return str(cell.name)
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def words_of(cell: object) -> str:
    """Returns its words in lower case, parted by single spaces, or a whole number with its sign."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text_of(cell)).casefold()
    if whole := re.fullmatch(r"([-\u2212]?)\+?(\d+)(?:[.,]0*)?", text):
        return f"-{whole[2]}" if whole[1] else whole[2]
    return " ".join(re.findall(r"[^\W_]+", text))


def amount_of(cell: object) -> float | None:
    """Returns the number that the cell begins with, if any."""
    if isinstance(cell, Number) and not isinstance(cell, bool):
        return None if cell != cell else float(cell)  # type: ignore[arg-type]
    if not (found := _NUMBER.match(text := text_of(cell))):
        return None
    size = float(found[1].replace(",", ".")) / (100 if found[2] else 1)
    return -size if text.startswith(("-", "\u2212", "(")) else size


def is_error(cell: object) -> bool:
    """Says whether it holds a spreadsheet's error, or a formula that was never calculated."""
    return isinstance(cell, str) and (cell.startswith("=") or bool(_ERROR.match(cell)))


def is_blank(cell: object) -> bool:
    return words_of(cell) in vocabulary.BLANKS and not is_error(cell)


def says_nothing(cell: object) -> bool:
    """Says whether it is blank, 0 or a no."""
    return is_blank(cell) or amount_of(cell) == 0 or words_of(cell) in vocabulary.NO
