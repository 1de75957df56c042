"""Headers that wrap or repeat, error cells, large sheets, long cells and damaged files."""

import random
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from lrv_lightning.books import book as chunks
from lrv_lightning.books import reading, workbook
from tests.helpers import CALL, prices, remedies, rows, vanilla

HEADER, ROW = "kind,spot,strike,maturity,rate,dividend,vol", "call,100,100,0.5,0.02,0,0.2"
VALUE = vanilla(1, 100, 100, 0.5, 0.02, 0.2)


@pytest.mark.parametrize("wrapped", ['"Barrier\nlevel"', '"Barrier\r\n(knock-out,\nin points)"'])
@pytest.mark.parametrize("title", [[], ["Book of Monday", ""]])
def test_a_line_break_in_a_header_is_a_space(price_lines, wrapped, title):
    header = HEADER.replace("vol", '"Implied\nvol"')
    lines = [*title, f"{wrapped},{header}", f"120,{ROW}"]
    (row,) = rows(price_lines(*lines).out)
    assert not row["price"] and "\n" not in row["status"]
    assert prices(price_lines(*lines, flags=remedies(row["status"])[0])) == pytest.approx(
        [VALUE], abs=1e-3
    )


def test_calls_and_puts_side_by_side(price_lines):
    lines = [
        "Expiration Date,Calls,Bid,IV,Strike,Puts,Bid,IV",
        "2027-03-19,C1,61,0.21,2000,P1,50,0.22",
    ]
    flags = ["--as-of=2027-01-19", "--set=spot=2000", "--set=rate=0.03", "--set=dividend=0"]
    calls, puts = remedies(price_lines(*lines, flags=[*flags, "--set=kind=call"]).err)
    assert prices(price_lines(*lines, flags=[*flags, "--set=kind=call", *calls])) == pytest.approx(
        [72.13], abs=0.02
    )
    price_lines(*lines, flags=[*flags, "--set=kind=put", *puts, "-o", "out.parquet"])
    (row,) = pq.read_table("out.parquet").to_pylist()
    assert (row["Bid#1"], row["Bid#2"]) == ("61", "50")
    assert row["price"] == pytest.approx(vanilla(-1, 2000, 2000, 59 / 365, 0.03, 0.22), abs=0.02)


def test_the_remedy_for_a_family_that_is_set_names_all_its_columns(cli, worst_of_run, worst_of):
    pd.DataFrame([{key: sum(x) / 2 for key, x in worst_of.box.items()}]).to_csv(
        "book.csv", index=False
    )
    command = "price", worst_of_run, "book.csv", "--set=vol=0.3"
    assert cli(*command, *remedies(cli(*command).err)[-1]).status == 0


def test_companies_called_sum_and_total_are_priced(price_lines):
    lines = [
        f"id,{HEADER}",
        f"A,{ROW}",
        "SUM,put,40,42,0.5,0.03,0,0.3",
        "Total SE,call,60,60,1,0.05,0,0.25",
    ]
    assert price_lines(*lines).status == 0
    lines[-1] = "Sum,call,140,142,1,0.05,0,0.5"
    total = rows(price_lines(*lines).out)[-1]
    assert (
        not total["price"] and price_lines(*lines, flags=remedies(total["status"])[0]).status == 0
    )


def sheet_of(*lines):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    return book


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#DIV/0!"])
def test_an_error_cell_is_no_blank_and_comes_back_as_it_was(cli, call_run, error):
    values = list(CALL.values())
    sheet_of([*CALL, "barrier", "note"], [*values, error], [*values, None, error]).save("book.xlsx")
    assert cli("price", call_run, "book.xlsx", "-o", "out.xlsx").status == 1
    _, first, second = openpyxl.load_workbook("out.xlsx").active
    assert [(x.value, x.data_type) for x in (first[5], second[6])] == [(error, "e")] * 2
    assert first[7].value is None and second[8].value == "ok"
    Path("book.csv").write_text(cli("price", call_run, "book.xlsx").out)
    assert error in rows(cli("price", call_run, "book.csv").out)[0]["status"]


def test_only_filled_cells_of_the_chosen_sheet_count_for_its_size(cli, call_run):
    book = sheet_of(list(CALL), list(CALL.values()))
    book.active["XFD1048576"].number_format = "0.00"
    book.save("book.xlsx")
    assert cli("price", call_run, "book.xlsx").status == 0
    book.create_sheet("Old data")["XFD1048576"] = 1
    book.save("book.xlsx")
    refused = cli("price", call_run, "book.xlsx")
    assert refused.status == 2 and f"{workbook._MOST_CELLS:,}" in refused.err
    assert cli("price", call_run, "book.xlsx", *remedies(refused.err)[0]).status == 0


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_chunks_are_bounded_in_bytes(monkeypatch, suffix):
    monkeypatch.setattr(chunks, "BYTES_AT_ONCE", 50_000)
    table = pd.DataFrame(CALL | {"note": ["long " * 2000] * 200})
    getattr(table, f"to_{suffix}")(f"book.{suffix}", index=False)
    with reading.opened(f"book.{suffix}", lambda x: x if x in CALL else None, None, None) as source:
        sizes = [len(chunk) for chunk in source()]
    assert sum(sizes) == 200 and max(sizes) <= 10


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_a_flipped_bit_gives_one_line_or_the_same_price(cli, call_run, suffix):
    pd.DataFrame([CALL]).to_csv("book.csv", index=False)
    cli("price", call_run, "book.csv", "-o", f"sound.{suffix}")
    sound, generator, refusals = Path(f"sound.{suffix}").read_bytes(), random.Random(0), 0
    for _ in range(40):
        content = bytearray(sound)
        content[generator.randrange(len(sound))] ^= 1 << generator.randrange(8)
        Path("book").write_bytes(content)
        result = cli("price", call_run, "book", "-o", "out.csv")
        if result.status == 2:
            assert (
                result.err.splitlines()[-1].startswith("error: ") and "Traceback" not in result.err
            )
            refusals += 1
        else:
            price = pd.read_csv("out.csv")["price"].to_numpy()
            assert (np.isnan(price) | (abs(price - 10.4506) < 2e-4)).all()
    assert refusals and not list(Path().glob(".*"))
