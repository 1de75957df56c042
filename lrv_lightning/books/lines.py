"""The lines of a text file, read one at a time or in large blocks."""

import io
from collections import deque
from typing import IO, Self

import numpy as np

from lrv_lightning.books import book
from lrv_lightning.errors import LrvError

_MOST_CHARACTERS = 16 * book.MOST_CELL_CHARACTERS  # of a line


class Lines:
    """This iterator gives lines with their ends, and takes back any that were read too early."""

    def __init__(self, text: IO[str]) -> None:
        self._text, self._taken_back = text, deque[str]()
        self._usual_length = 1

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        if self._taken_back:
            return self._taken_back.popleft()
        if line := self._rest_of_the_line():
            return line
        raise StopIteration

    def take_back(self, lines: list[str]) -> None:
        """Makes these the next lines. Their length tells how much to read for a block."""
        self._taken_back.extendleft(reversed(lines))
        if lines:
            self._usual_length = sum(map(len, lines)) // len(lines)

    def some(self, count: int) -> list[str]:
        """Returns the next `count` lines, and fewer of them where they are long."""
        lines: list[str] = []
        size = 0
        while len(lines) < count and size < book.BYTES_AT_ONCE and (line := next(self, "")):
            lines.append(line)
            size += len(line)
        return lines

    def block(self, count: int) -> str:
        """Returns about `count` whole lines as one text, with no step in Python for each."""
        known = self.some(min(count, len(self._taken_back)))
        text = "".join(known)
        size = min((count - len(known)) * self._usual_length, book.BYTES_AT_ONCE - len(text))
        if self._taken_back or size <= 0:
            return text
        return text + self._text.read(size) + self._rest_of_the_line()

    def _rest_of_the_line(self) -> str:
        line = self._text.readline(_MOST_CHARACTERS)
        if len(line) == _MOST_CHARACTERS:
            raise LrvError(f"the book has a line over the limit of {len(line):,} characters.")
        return line


def split(block: str) -> list[str]:
    """Returns the lines of a block. Unlike `splitlines`, it parts them where a file would."""
    return io.StringIO(block, newline="").readlines()


def lengths(block: bytes) -> np.ndarray:
    """Returns the length in bytes of each line that `split` would find."""
    codes = np.frombuffer(block, np.uint8)
    is_end = codes == ord("\n")
    if b"\r" in block:
        is_end[:-1] |= (codes[:-1] == ord("\r")) & ~is_end[1:]
    is_end[-1] = True
    return np.diff(np.flatnonzero(is_end), prepend=-1)
