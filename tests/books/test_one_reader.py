"""The same cells get the same price or reason, whatever holds them."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import lrv_lightning
from lrv_lightning.books import book as chunks
from lrv_lightning.books.contracts import namer
from lrv_lightning.books.delimited import text_source
from lrv_lightning.products import EuropeanCall
from tests.helpers import CALL, black_scholes, prices, rows, vanilla

# For the note of `note_run`, which pays 2% over 70 with memory, calls at 100 and knocks in at 60.
NOTE = {"spot": 95, "maturity": 0.4, "rate": 0.03, "dividend": 0.02, "vol": 0.25, "missed": 0}
OPTION = CALL | {"dividend": 0}

# A run, a header, cells that change its contract, and cells that do not.
COLUMNS = [
    ("note", "coupon_rate", ["3%", "0", "see the sheet"], ["2%", "2", "0.02", ""]),
    ("note", "Cpn per period (%)", ["2.5", "8"], ["2.00"]),
    ("note", "Coupon p.a.", ["2%"], ["8%"]),
    ("note", "autocall", ["110", "N", "100 then 95"], ["100", "100%", "Y"]),
    ("note", "EarlyRedemptionLevel", ["95%"], ["100%"]),
    ("note", "first_autocall_obs", ["2"], ["1"]),
    ("note", "outcome", ["autocalled", "see desk"], ["", "live", "not called"]),
    ("note", "ki_barrier", ["65", "60 / 70", "none"], ["60", "60%", "0.6"]),
    ("note", "Capital Protection", ["100%"], ["60%"]),
    ("note", "upside participation", ["150%"], ["0", "none"]),
    ("note", "Coupon desk", [], ["Rates 2"]),
    ("note", "quantity", [], ["250"]),
    ("call", "dividend", ["[0, 0.02]", "0.00; 0.02", "0 then 2%", "0.02"], ["0", "0.0%", ""]),
    ("call", "Knock-out level", ["130", "0 or 130"], ["0", "none"]),
    ("call", "bid", [], ["10.2"]),
]


@pytest.mark.parametrize(("run", "header", "changing", "neutral"), COLUMNS, ids=str)
def test_a_word_of_a_contract_stops_its_row(request, price_lines, run, header, changing, neutral):
    folder, contract = request.getfixturevalue(f"{run}_run"), NOTE if run == "note" else CALL
    table = pd.DataFrame(contract | {header: changing + neutral})
    pricer, mapping = lrv_lightning.load(folder), table.to_dict("list")
    from_file = rows(price_lines(table.to_csv(index=False), on=folder).out)
    for statuses in ([x["status"] for x in from_file], *map(pricer.status, (mapping, table))):
        assert [x == "ok" for x in statuses] == [False] * len(changing) + [True] * len(neutral)
        assert all(repr(header) in x for x in statuses[: len(changing)])


def test_a_list_in_an_unused_cell_is_read_whole(call):
    table = pa.Table.from_pylist([CALL | {"dividend": [0, 0.02]}])
    for contract in (table, CALL | {"dividend": [0, 0.02]}):
        assert ["'dividend'" in x for x in call.status(contract)] == [True]


def test_a_declared_unit_never_divides_twice(price_lines, note_run):
    book = pd.DataFrame(NOTE | {"spot": ["95", "95%"], "vol": ["25", "25%"]}).to_csv(index=False)
    found = prices(price_lines(book, flags="--percent spot --percent vol", on=note_run))
    assert found == pytest.approx([lrv_lightning.load(note_run)(NOTE).item()] * 2, abs=1e-4)


KINDS = ["call", None, "put"]
WITH_A_NULL = {
    "an Arrow dictionary": ("kind", pa.array(KINDS).dictionary_encode()),
    "a null among its values": ("kind", pa.DictionaryArray.from_arrays([0, 1, 2], KINDS)),
    "views of strings": ("kind", pa.array(KINDS, pa.string_view())),
    "large strings": ("kind", pa.array(KINDS, pa.large_string())),
    "small integers": ("kind", pa.array([1, None, -1], pa.int8())),
    "a dictionary of numbers": ("rate", pa.array([0.05, None, 0.05]).dictionary_encode()),
    "decimals": ("rate", pa.array([0.05, None, 0.05]).cast(pa.decimal128(6, 4))),
}


@pytest.mark.parametrize("case", WITH_A_NULL)
def test_a_null_stays_a_null(cli, option_run, case):
    name, column = WITH_A_NULL[case]
    columns = {x: [value] * 3 for x, value in OPTION.items()} | {"kind": ["call", "put", "put"]}
    table, pricer = pa.table(columns | {name: column}), lrv_lightning.load(option_run)
    containers = [table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)]
    for container in (*containers, OPTION | {"kind": columns["kind"], name: column}):
        first, null, last = pricer.status(container)
        assert first == last == "ok" and null.startswith("invalid") and name in null
    if case != "a null among its values":  # which Parquet cannot hold
        pq.write_table(table, "book.parquet")
        expected = [vanilla(1, **CALL), np.nan, vanilla(-1, **CALL)]
        found = prices(cli("price", option_run, "book.parquet"))
        assert found == pytest.approx(expected, abs=2e-3, nan_ok=True)


@pytest.mark.parametrize(
    "rate",
    [np.ma.array([0.05, 0.05], mask=[0, 1]), pd.array([0.05, None]), pd.Categorical([0.05, None])],
)
def test_a_masked_or_missing_number_is_no_number(call, rate):
    assert [x == "ok" for x in call.status(CALL | {"rate": rate})] == [True, False]


def test_parquet_dates_may_be_views_of_strings(cli, call_run):
    maturity = pa.array(["2027-12-21"], pa.string_view())
    pq.write_table(
        pa.table({x: [y] for x, y in CALL.items()} | {"maturity": maturity}), "b.parquet"
    )
    found = prices(cli("price", call_run, "b.parquet", "--as-of=2026-12-21"))
    assert found == pytest.approx([black_scholes(**CALL)], abs=2e-4)


def test_an_uncalculated_array_formula_fills_no_row(cli, call_run):
    with xlsxwriter.Workbook("book.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for line, cells in enumerate([CALL, *[CALL.values()] * 4]):
            sheet.write_row(line, 0, cells)
        sheet.write_array_formula("C2:C4", "{=D2:D4/4}")
        for line in (2, 3):
            sheet.write(line, 2, 0)
    statuses = [x["status"] for x in rows(cli("price", call_run, "book.xlsx").out)]
    assert ["recalculate" in x for x in statuses] == [True, True, True, False]


def test_a_cell_in_percent_format_has_its_unit(cli, call_run):
    with xlsxwriter.Workbook("book.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for line, cells in enumerate([CALL, CALL.values(), (CALL | {"vol": 20}).values()]):
            sheet.write_row(line, 0, cells)
        sheet.write(1, 3, 0.2, workbook.add_format({"num_format": "0.0%"}))
    found = prices(cli("price", call_run, "book.xlsx", "--percent=vol"))
    assert found == pytest.approx([black_scholes(**CALL)] * 2, abs=2e-4)


def test_a_workbook_of_another_format_is_refused(cli, call_run):
    Path("book.xls").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600))
    with zipfile.ZipFile("book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    for name in ("book.xls", "book.ods"):
        result = cli("price", call_run, name)
        assert result.status == 2 and "xlsx" in result.err


TEXT = st.text('ab ,;\n"é', max_size=6).map(lambda x: f"a{x}b")


@settings(max_examples=60)
@given(
    table=st.lists(st.lists(TEXT, min_size=3, max_size=3), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n"]),
    block=st.sampled_from([1, 30, 1 << 20]),
)
def test_text_is_split_as_pythons_csv_wrote_it(table, delimiter, newline, block):
    text = io.StringIO(newline="")
    header = ["spot", "vol", "strike"]
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows([header, *table * 20])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CELLS_AT_ONCE", block)
        source = text_source(
            io.BytesIO(text.getvalue().encode()), namer(EuropeanCall(), {}), "utf-8"
        )
        found = [list(x) for y in source() for x in zip(*map(np.array, y.columns), strict=True)]
    assert found == table * 20
