"""Blocks of lines against Python's own reading of a file."""

import io

from hypothesis import given
from hypothesis import strategies as st

from lrv_lightning.books.lines import Lines, lengths, split

TEXTS = st.text("ab\u00e9,\r\n\x0c", min_size=1, max_size=60)


def opened(text):
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")


@given(TEXTS, st.integers(0, 5), st.integers(1, 6))
def test_blocks_hold_every_line_whole_and_in_order(text, read_early, count):
    lines, found = Lines(opened(text)), []
    lines.take_back(lines.some(read_early))
    while block := lines.block(count):
        found += split(block)
    assert found == list(opened(text))


@given(TEXTS)
def test_lengths_are_those_of_the_lines(text):
    assert lengths(text.encode()).tolist() == [len(line.encode()) for line in opened(text)]
