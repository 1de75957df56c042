import datetime
import io
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from lrv_lightning.books import book as chunks
from lrv_lightning.books import writing
from tests.helpers import ROOT, rows, shell

HEADER = "id,spot,maturity,rate,vol,strike"
CLEAN = f"{HEADER}\n007,100,1,0.05,0.2,100\nSociété Générale,4500.5,0.5,-0.01,0.3,4400\n"
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def price(cli, call_run):
    def run(content, *options, name="book(1).csv"):
        if content is not None:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("price", call_run, name, *options)

    return run


def test_the_example_book(cli, worst_of_run):
    result = cli("price", worst_of_run, ROOT / "examples" / "book.csv", "--greeks")
    assert result.status == 0 and "4 rows: 3 ok, 1 outside" in result.err and "L2" in result.err
    assert [row["trade"] for row in rows(result.out)] == ["001", "002", "003", "004"]
    assert all(float(row["d2_spot3"]) > 0 for row in rows(result.out))


def test_every_row_gets_a_price_or_a_reason(price):
    cases = {
        "100,1,0.05,0.2,100": ("ok", 10.4506),
        "107,0,0.05,0.2,100": ("outside: maturity 0 is not in 0.01..1", 7),
        "100,1,0.05,20,100": ("outside: vol 20 is not in 0.01..0.5; over 3 box widths", None),
        "100,-1,0.05,0.2,100": ("invalid: maturity is -1", None),
        "100,1,,0.2,100": ("invalid: rate is missing", None),
        "100,1,0.05,#N/A,100": ("invalid: vol '#N/A' is not a number", None),
        "100,1,0.05": ("invalid: vol is missing", None),
        "1,100,1,0.05,0.2,100": ("invalid: the row has 7 cells and the header 6", None),
    }
    book = "\n".join([HEADER, *(f"x,{case}" for case in cases)])
    result = price(book)
    assert (
        result.status == 1
        and "1 ok, 1 outside, 1 far outside and not priced, 5 invalid" in result.err
    )
    for row, (status, value) in zip(rows(result.out), cases.values(), strict=True):
        assert row["status"].startswith(status)
        assert (
            (float(row["price"]) == pytest.approx(value, abs=2e-4)) if value else not row["price"]
        )
    assert rows(price(book, "--extrapolate").out)[2]["price"]


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": CONTINENTAL.replace("4500", "4.500").replace("4400", "4.400"),
    "sep line": "sep=;\n" + CONTINENTAL,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "headers": CLEAN.replace("spot,maturity", " SPOT , Maturity"),
    "percent": CLEAN.replace("0.2,", "20%,").replace("-0.01", "-1 %"),
    "thousands": CLEAN.replace("4500.5", '"4,500.5"').replace("4400", '"4,400"'),
    "title": 'Book of "Monday", spot desk\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n\n"),
    "index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_same_book_gives_the_same_prices(price, name):
    def essence(result):
        return result.status, [(row["id"], row["price"], row["status"]) for row in rows(result.out)]

    assert essence(price(VARIANTS[name])) == essence(price(CLEAN))


def test_a_cyrillic_code_page(price):
    book = CLEAN.replace("Société Générale", "Опцион на индекс московской биржи")
    assert price(book.encode("cp1251")).out == price(book).out
    assert price(book.encode("koi8-r"), "--encoding", "koi8-r").out == price(book).out


def test_standard_input(call_run, price):
    assert shell("price", call_run, "-", input=CLEAN, encoding="utf-8").stdout == price(CLEAN).out


def test_output_keeps_the_dialect_of_the_input(price):
    result = price(
        ("sep=;\n" + CONTINENTAL).replace("\n", "\r\n").encode("cp1252"), "-o", "out.csv"
    )
    lines = Path("out.csv").read_bytes().decode("cp1252").split("\r\n")
    assert (result.status, result.out, lines[0]) == (0, "", "sep=;")
    assert lines[2].startswith("007;100;1;0,05;0,2;100;10,450") and lines[3].startswith("Société")


@pytest.mark.parametrize("suffix", [".tsv", ".xlsx", ".parquet"])
def test_other_formats_go_out_and_come_back(price, suffix):
    expected = rows(price(CLEAN).out)
    assert price(CLEAN, "-o", f"out{suffix}").status == 0
    again = price(None, name=f"out{suffix}")
    assert "kept as 'price_input'" in again.err
    for row, before in zip(rows(again.out), expected, strict=True):
        assert {key: row[key] for key in before} == before
        assert float(row["price_input"]) == pytest.approx(float(before["price"]), rel=1e-15)


def test_a_workbook_keeps_its_types(price):
    workbook, day = openpyxl.Workbook(), datetime.datetime(2026, 3, 4)
    workbook.active.append(["Notes"])
    sheet = workbook.create_sheet("Book")
    for line in (
        ["Desk 3"],
        [],
        [*HEADER.split(","), "traded"],
        ["007", 100, 1, "5%", 0.2, 100, day],
    ):
        sheet.append(line)
    sheet.append([12, 100, 1, 0.05, True, 100, day])
    workbook.save("book.xlsx")
    assert price(None, "-o", "out.xlsx", name="book.xlsx").status == 1
    _, first, second = openpyxl.load_workbook("out.xlsx").active.values
    assert first == ("007", 100, 1, "5%", 0.2, 100, day, pytest.approx(10.4506, abs=2e-4), "ok")
    assert (second[0], second[-1]) == (12, "invalid: vol 'True' is not a number")
    workbook.copy_worksheet(sheet)
    workbook.save("book.xlsx")
    assert "--sheet" in price(None, name="book.xlsx").err
    assert len(rows(price(None, "--sheet", "Book", name="book.xlsx").out)) == 2


def test_parquet_keeps_its_types(price):
    frame = pd.read_csv(io.StringIO(CLEAN)).assign(legs=[[1], [2, 3]])
    frame.to_parquet("book.parquet")
    assert price(None, "-o", "out.parquet", name="book.parquet").status == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet").iloc[:, :-2], pd.read_parquet("book.parquet")
    )
    assert rows(price(None, name="book.parquet").out)[1]["legs"] == "[2, 3]"


def test_formulas_stay_text(price):
    book = CLEAN.replace("007", "=1+1").replace("id,", "@id,")
    first, second = rows(price(book).out)
    assert (first["'@id"], second["rate"]) == ("'=1+1", "-0.01")
    price(book, "-o", "out.xlsx")
    cell = openpyxl.load_workbook("out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_quotes_and_line_breaks_in_cells_survive(price):
    assert rows(price(CLEAN.replace("007", '"a ""b"",\nc"')).out)[0]["id"] == 'a "b",\nc'


def test_blocks_of_lines_may_end_anywhere(price, monkeypatch):
    body = CLEAN.split("\n", 1)[1]
    book = CLEAN + body.replace("007", '"a\n\nb"') + "\n,,,,,\n" + body + "x,1,2,3,4,5,6\n" + body
    whole = price(book).out
    assert len(rows(whole)) == 9
    for lines in (2, 3, 4):
        monkeypatch.setattr(chunks, "CELLS_AT_ONCE", 6 * lines)
        assert price(book).out == whole


def test_a_book_without_rows(price):
    result = price(HEADER)
    assert (result.status, result.out) == (0, f"{HEADER},price,status\n")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], "No such file"),
        ("", [], "empty"),
        (CLEAN.replace("vol", "vola"), [], "missing column 'vol' (nearest: 'vola')"),
        (CLEAN.replace("id", "Spot"), [], "2 columns are called 'spot'"),
        (CLEAN.replace("007", '"007'), [], "line 2 opens a quote"),
        (
            "spot;maturity;rate;vol;strike\n1,234;1;0;20%;1200",
            [],
            "'1,234' is 1234 with --decimal point",
        ),
        (b"PK\x03\x04 and no more", [], "cannot read the workbook"),
        (b"PAR1 and no more", [], "cannot read the Parquet"),
        (bytes(range(256)), [], "not text"),
        (HEADER + ",x" * 20_000, [], "limit of 16,384"),
        (CLEAN.replace("007", "7" * 1_000_001), [], "limit of 1,000,000 characters"),
        (CLEAN, ["-o", "./book(1).csv"], "over the input"),
        (CLEAN, ["-o", "out.doc"], ".xlsx"),
        (CLEAN, ["-o", "nowhere/out.csv"], "cannot be written"),
        (CLEAN, ["--encoding", "klingon"], "unknown"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_gets_one_line_and_status_2(price, content, options, message):
    result = price(content, *options)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_a_failed_write_leaves_the_old_file(price, monkeypatch):
    def full(book, dialect, file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(writing, "_write_text", full)
    Path("out.csv").write_text("yesterday")
    result = price(CLEAN, "-o", "out.csv")
    assert result.status == 2 and "No space left" in result.err
    assert Path("out.csv").read_text() == "yesterday" and len(list(Path().iterdir())) == 2
