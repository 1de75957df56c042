"""Whatever the reader accepts, it reads rightly."""

import math
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrv_lightning import LrvError
from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.books.units import Marks, read_numbers
from lrv_lightning.core.numerals import read_with

AMOUNTS = st.decimals(-(10**9), 10**9, places=6).map(Decimal.normalize)
STYLES = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0"), (",", " ")]

TWO_NUMBERS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")  # with three decimals, or a thousands mark


def typed(amount, mark, separator):
    return f"{amount:,f}".translate(str.maketrans({",": separator, ".": mark}))


def read(columns, delimiter=";", decimal=None):
    arrays = [pa.chunked_array([pa.array(column, pa.string())]) for column in columns]
    book = Book(["spot"] * len(columns), arrays, np.arange(len(columns[0])) + 2, Dialect(delimiter))
    marks, positions = Marks(decimal), range(len(columns))
    for i in positions:
        marks.observe(book, i)
    return [read_numbers(book, i, marks.of(i)).tolist() for i in positions]


@given(AMOUNTS, st.sampled_from(STYLES), st.sampled_from(["", "%", " %"]))
def test_a_number_in_any_style_reads_back(amount, style, percent):
    (value,) = read_with(pa.array([f" {typed(amount, *style)}{percent}"]), style[0])
    assert value == pytest.approx(float(amount) / (100 if percent else 1), rel=1e-15)


@settings(max_examples=200)
@given(
    st.lists(AMOUNTS | st.decimals(1, 999, places=3), min_size=1, max_size=4),
    st.sampled_from(STYLES),
)
def test_a_column_of_unknown_style_is_read_rightly_or_refused(amounts, style):
    try:
        (values,) = read([[typed(amount, *style) for amount in amounts]])
    except LrvError as error:  # only if some cell is two numbers, and none can be but one
        texts = [typed(amount, *style) for amount in amounts]
        assert "--decimal" in str(error) and any(map(TWO_NUMBERS.fullmatch, texts))
        assert all(TWO_NUMBERS.fullmatch(x) or not {".", ","} & set(x) for x in texts)
    else:
        assert values == [float(amount) for amount in amounts]


@settings(max_examples=500)
@given(st.text("0123456789.,+-e% x_", max_size=8), st.sampled_from(".,"))
def test_any_accepted_text_is_what_python_reads_without_its_separators(text, mark):
    (value,) = read_with(pa.array([text]), mark)
    if not math.isnan(value):
        bare = re.sub(rf"(?<=\d)[ {'.' if mark == ',' else ','}](?=\d{{3}}(\D|$))", "", text)
        bare = re.sub(r"(.*)- *$", lambda x: f"-{x[1].strip()}", bare)
        expected = float(bare.replace(mark, ".").replace("%", "")) / (100 if "%" in text else 1)
        assert value == expected


@pytest.mark.parametrize(
    "text", ["", "n/a", "nan", "inf", "1e999", "1,2,3", "1.2.3", "0x10", "1_0", "$", "1 2"]
)
def test_junk_is_no_number(text):
    assert math.isnan(read([[text]])[0][0])


def test_a_minus_may_trail_and_digits_may_be_wide():
    wide = "184.5".translate({x: x + 0xFEE0 for x in range(33, 127)})
    assert read([["0.6-", "1,234.5-", wide]]) == [[-0.6, -1234.5, 184.5]]
    assert np.isnan(read([["-5-", "10\N{SUPERSCRIPT TWO}", "5-6"]])).all()


def test_evidence_settles_what_one_cell_cannot():
    assert read([["1,234"], ["0,5"]]) == [[1.234], [0.5]]
    assert read([["1,234"], ["0.5"]]) == [[1234], [0.5]]
    assert read([["1,234", "99,5"], ["0.5", "0.5"]])[0] == [1.234, 99.5]
    assert read([["1.234"]], delimiter=",") == [[1.234]]
    assert read([["1,234"]], decimal=",") == [[1.234]]
    for delimiter in ",;":
        with pytest.raises(
            LrvError, match=r"row 3, column 'spot': '1,234' is 1234 with --decimal point"
        ):
            read([["100", "1,234"]], delimiter)


NEARLY_GROUPED = st.from_regex(r"[-+]?[0-9]{0,4}(\.[0-9]{1,4}){1,2}([eE]-?[0-9])?", fullmatch=True)


@pytest.mark.parametrize("mark", ".,")
@settings(max_examples=300)
@given(st.lists(st.text("0123456789.-+e", max_size=9) | NEARLY_GROUPED, min_size=1, max_size=5))
def test_the_short_cuts_for_plain_columns_give_both_readings_of_each_cell(mark, texts):
    texts = [text.replace(".", mark) for text in texts]
    book = Book(["spot"], [pa.chunked_array([texts])], np.arange(len(texts)), Dialect())
    found = Marks(None).observe(book, 0)
    with_a_word = pa.array([*texts, "word"])  # which no short cut takes
    for reading in ".,":
        np.testing.assert_array_equal(found[reading], read_with(with_a_word, reading)[:-1])
