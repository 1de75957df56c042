"""Cells and rows that are not what they seem."""

import datetime
import decimal
import os
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from tests.helpers import CALL, black_scholes, rows, shell

HEADER, BASE = "id,spot,maturity,rate,vol,strike", "100,1,0.05,0.2,100"


@pytest.fixture
def price(cli, call_run):
    def run(*lines, name="book.csv"):
        if lines:
            Path(name).write_text("\n".join(lines), encoding="utf-8")
        return rows(cli("price", call_run, name).out)

    return run


@pytest.mark.parametrize(("saved", "is_priced"), [(0, False), ("", False), (0.05, True)])
def test_a_formula_counts_only_if_it_was_calculated(price, saved, is_priced):
    with xlsxwriter.Workbook("book.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        for line, cells in enumerate([CALL, CALL.values(), [100, 1, 0, 0.2, 100]], 2):
            sheet.write_row(line, 1, cells)
        sheet.write_formula(3, 3, "=0.02+0.03", None, saved)
    formula, zero = price(name="book.xlsx")
    assert zero["status"] == "ok"
    if is_priced:
        assert float(formula["price"]) == pytest.approx(10.4506, abs=2e-4)
    else:
        assert not formula["price"] and "recalculate it and save" in formula["status"]


def test_an_uncalculated_dividend_is_not_a_blank_one(price):
    workbook = openpyxl.Workbook()
    workbook.active.append([*CALL, "dividend"])
    workbook.active.append([*CALL.values(), "=3/100"])
    workbook.save("book.xlsx")
    assert not price(name="book.xlsx")[0]["price"]


def test_a_formula_is_found_in_strict_open_xml(price):
    workbook = openpyxl.Workbook()
    workbook.active.append([*CALL, "dividend"])
    workbook.active.append([*CALL.values(), "=3/100"])
    workbook.active.append([*CALL.values(), 0])
    workbook.save("usual.xlsx")
    names = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
    with zipfile.ZipFile("usual.xlsx") as usual, zipfile.ZipFile("book.xlsx", "w") as strict:
        for part in usual.namelist():
            strict.writestr(part, usual.read(part).replace(*names))
    assert [bool(row["price"]) for row in price(name="book.xlsx")] == [False, True]


@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Summe", "Desk total", ""])
def test_a_row_of_sums_has_no_price(price, label):
    half = "50,0.5,0.02,0.1,50"
    *trades, total = price(HEADER, f"a,{half}", f"b,{half}", f"{label},100,1,0.04,0.2,100")
    assert [row["status"] for row in trades] == ["ok", "ok"]
    assert not total["price"] and "total of other rows" in total["status"]


def test_subtotals_have_none_and_an_oil_company_has(price):
    other, both = "90,0.5,0.02,0.3,95", "190,1.5,0.07,0.5,195"
    first = f"a,{BASE}", f"b,{other}", f"A total,{both}"
    second = f"Total,{BASE}", f"Total SE,{other}", f"B total,{both}"
    priced = [bool(row["price"]) for row in price(HEADER, *first, *second)]
    assert priced == [True, True, False, True, True, False]


@pytest.mark.parametrize(
    ("line", "changes"),
    [
        ("$100.00;1;0.05;0.2;100", {}),
        ("100,00 €;1;0,05;0,2;100", {}),
        ("USD 100.00;1;5%;0.2;100 USD", {}),
        ("£1,000.00;1;0.05;0.2;£1,000.00", {"spot": 1000, "strike": 1000}),
        ("100;1;(0.005);0.2;100", {"rate": -0.005}),
        ("100;1;(0.5%);0.2;100", {"rate": -0.005}),
        ("$100;1;0.05;0.2;€100", None),
        ("100;1;$0.05;0.2;100", None),
        ("($100);1;0.05;0.2;100", None),
    ],
)
def test_money_and_accounting_cells(price, line, changes):
    (row,) = price(";".join(CALL), line)
    if changes is None:
        assert not row["price"] and row["status"].startswith("invalid")
    else:
        assert float(row["price"]) == pytest.approx(black_scholes(**CALL | changes), rel=2e-5)


def test_a_nul_character_costs_at_most_its_row(price):
    book = price(HEADER, f"a,{BASE}", "b,100,1,0.05,0.\0002,100", f"c\0,{BASE}")
    assert [bool(row["price"]) for row in book] == [True, False, True]


@pytest.mark.parametrize("output", ["out.xlsx", "out.csv"])
def test_every_arrow_type_is_carried_through_without_pandas(call_run, output):
    others = {
        "moment": pa.array([1_700_000_000_123_456_789], pa.timestamp("ns")),
        "zoned": pa.array([1_700_000_000_000_000_000], pa.timestamp("ns", "UTC")),
        "clock": pa.array([3_600_000_000_001], pa.time64("ns")),
        "wait": pa.array([1_000_000_001], pa.duration("ns")),
        "old": [datetime.date(1850, 1, 2)],
        "cents": [decimal.Decimal("12345678901234567890.12")],
        "raw": [b"\xff\x00"],
        "stamps": pa.array([[1]], pa.list_(pa.timestamp("ns"))),
        "legs": [{"size": 1}],
        "tags": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())),
        "desk": pa.array(["rates"]).dictionary_encode(),
        "nothing": [None],
    }
    pq.write_table(pa.table({name: [x] for name, x in CALL.items()} | others), "book.parquet")
    Path("hidden").mkdir()
    Path("hidden/pandas.py").write_text("raise ModuleNotFoundError('pandas', name='pandas')")
    hidden = os.environ | {"PYTHONPATH": f"hidden{os.pathsep}{os.environ['PYTHONPATH']}"}
    result = shell("price", call_run, "book.parquet", "-o", output, env=hidden)
    assert result.returncode == 0, result.stderr
    if output == "out.csv":
        (row,) = rows(Path(output).read_text())
    else:
        row = dict(zip(*openpyxl.load_workbook(output).active.values, strict=True))
    assert "22:13:20.123456789" in row["moment"] and row["cents"] == "12345678901234567890.12"
    assert all(row[name] for name in others.keys() - {"nothing"}) and row["status"] == "ok"
