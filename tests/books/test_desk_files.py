"""The file that a desk already has: its own headers, dates, and columns that it lacks."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import pytest

from lrv_lightning.books import book as chunks
from tests.helpers import ROOT, black_scholes, chain_errors, prices, rows

TODAY, AS_OF = datetime.date(2026, 12, 21), "--as-of=2026-12-21"
HEADER = "type,S,K,expiry,r,q,sigma"
VALUE = black_scholes(100, 27 / 365, 0.05, 0.2, 100)  # of a call that expires on 2027-01-17


@pytest.fixture
def price(price_lines):
    return partial(price_lines, flags=AS_OF)


def dated(*cells):
    return HEADER, *(f'call,100,100,"{cell}",0.05,0,0.2' for cell in cells)


def test_a_chain_prices_to_a_tenth_of_a_vol_point(cli, option_run):
    grid = pd.MultiIndex.from_product([["C", "P"], range(3600, 5600, 50), [3, 18, 88, 361, 1089]])
    sides, strikes, days = (grid.get_level_values(i).to_numpy() for i in range(3))
    expiries = [f"{TODAY + datetime.timedelta(int(x)):%d-%b-%y}" for x in days]
    vols = 0.18 + 0.6 * np.log(strikes / 4700) ** 2
    chain = {"Symbol": "X", "CP": sides, "Underlying": 4512.5, "K": strikes, "Expiry": expiries}
    pd.DataFrame(chain | {"IV": vols, "q": 0.013}).to_csv("chain.csv", sep=";", index=False)
    result = cli(
        "price", option_run, "chain.csv", AS_OF, "--set=rate=0.041", "--column=spot=Underlying"
    )
    assert result.status == 0 and "400 ok" in result.err and "'IV' as vol" in result.err
    kinds = np.where(sides == "C", 1, -1)
    assert (
        chain_errors(prices(result), kinds, 4512.5, days / 365, 0.041, 0.013, vols, strikes).max()
        < 0.1
    )


@pytest.mark.parametrize(
    ("run", "book", "flags"),
    [
        ("option_run", "chain.csv", ["--set=rate=4.1%", "--column=spot=Underlying", "--greeks"]),
        ("asian_run", "asians.csv", []),
        ("phoenix_run", "notes.csv", []),
    ],
)
def test_the_example_books(cli, request, run, book, flags):
    result = cli("price", request.getfixturevalue(run), ROOT / "examples" / book, AS_OF, *flags)
    assert result.status == 0 and {row["status"] for row in rows(result.out)} == {"ok"}
    assert "d_kind" not in rows(result.out)[0]


def test_every_spelling_of_a_date(price):
    cells = ["2027-01-17", "2027/1/17", "20270117", "2027-01-17T16:00:00-05:00", "17-Jan-27"]
    cells += [
        "17JAN2027",
        "Sun, 17 January 2027",
        "Jan 17, 2027",
        "17.01.2027",
        "17/1/27 4:00 PM",
        "46404",
    ]
    assert prices(price(*dated(*cells))) == pytest.approx([VALUE] * len(cells), abs=2e-4)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
@pytest.mark.parametrize("cell", [datetime.date(2027, 1, 17), pd.Timestamp("2027-01-17 23:30")])
def test_typed_dates(cli, option_run, suffix, cell):
    table = pd.DataFrame([["Call", 100, 100, cell, 0.05, 0, 0.2]], columns=HEADER.split(","))
    (table.to_excel if suffix == "xlsx" else table.to_parquet)(f"book.{suffix}", index=False)
    assert prices(cli("price", option_run, f"book.{suffix}", AS_OF)) == pytest.approx(
        [VALUE], abs=2e-4
    )
    assert "--as-of" in cli("price", option_run, f"book.{suffix}").err


def test_a_cell_in_any_chunk_settles_the_order_of_day_and_month(price, monkeypatch):
    monkeypatch.setattr(chunks, "CELLS_AT_ONCE", 7)
    february, january = prices(price(*dated("2027-02-01", "2027-01-02")))
    assert prices(price(*dated("01/02/2027", "17/01/2027")))[0] == february
    assert prices(price(*dated("01/02/2027", "01/17/2027")))[0] == january
    assert prices(price(*dated("01/02/2027"), flags=f"{AS_OF} --dates day-first")) == [february]


def test_a_row_that_has_expired_or_has_no_date(price):
    result = price(*dated("2026-12-18", "2026-12-21", "2027-02-30", "27-01-28", "0.5"))
    statuses = [row["status"] for row in rows(result.out)]
    assert (
        result.status == 1
        and "expired" in statuses[0]
        and prices(result)[1] == pytest.approx(0, abs=1e-6)
    )
    assert all("not a number or a date" in x for x in statuses[2:4]) and statuses[4] == "ok"


def test_kinds_by_name_and_by_number(price):
    cells = [
        "Put",
        " p ",
        "-1",
        "-1.0",
        "European Put",
        "C",
        "CALLS",
        "+1",
        "0",
        "0.5",
        "put spread",
        "PA",
        "",
    ]
    result = price("kind,S,K,T,r,q,IV", *(f"{cell},100,100,1,0.05,0,0.2" for cell in cells))
    assert prices(result) == pytest.approx(
        [5.5735] * 5 + [10.4506] * 3 + [np.nan] * 5, abs=5e-4, nan_ok=True
    )
    assert all("call (1) or put (-1)" in row["status"] for row in rows(result.out)[8:12])


PLAIN = "kind,spot,strike,maturity,rate,dividend", "call,100,100,1,0.05,0"


def beside(headers, *cells):
    return f"{PLAIN[0]},{headers}", *(f"{PLAIN[1]},{cell}" for cell in cells)


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        (beside("vol,IV", "0.2,0.3"), ""),
        (beside("volume,impliedVolatility", "14,0.2"), ""),
        (beside("Vol,IV", "1,0.2", "0,0.2", "14,0.2"), "--column vol=IV"),
        (beside("Vol,IV", "1,0.2"), "--ignore Vol"),
        (beside("vol", "0.3"), "--ignore vol --set vol=20%"),
        (
            ("spot,strike,rate,vol,q", "100,100,0.05,0.2,250"),
            f"--set kind=C --set dividend=0 --set maturity=2027-12-21 {AS_OF}",
        ),
    ],
)
def test_which_column_is_taken(price, lines, flags):
    assert prices(price(*lines, flags=flags))[0] == pytest.approx(10.4506, abs=5e-4)


def test_a_kind_given_by_hand_cannot_hide_a_column(price):
    result = price(
        "spot,strike,maturity,rate,dividend,vol,is_call",
        "100,100,1,0,0,0.2,0",
        flags="--set kind=call",
    )
    assert result.status == 1 and "cannot value a put" in result.out


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        (dated("2027-01-17"), "", "row 2, column 'expiry': '2027-01-17' is a date: give the day"),
        (
            dated("05/05/2027", "03/04/2027"),
            AS_OF,
            "row 3, column 'expiry': '03/04/2027' is 2027-04-03 or",
        ),
        (dated("13/01/2027", "01/13/2027"), AS_OF, "is day-first, but row 3"),
        (dated("1"), "--as-of 03/04/2027", "not one clear date"),
        (beside("Vol,IV", "1,0.2", "0,0.2", "14,0.2"), "", "--column vol=IV"),
        (beside("IV,sigma", "0.2,0.3"), "", "each is a usual name"),
        (beside("IV (%)", "0.2"), "", "--column vol=HEADER, or give --set vol=VALUE"),
        (beside("IV", "0.2"), "--set vol=0.3", "has it in the column 'IV'"),
        (PLAIN, "--set vol=-1", "must not be negative"),
        (PLAIN, "--set vol=high", "is not a number"),
        (PLAIN, "--set vols=0.2", "Did you mean 'vol'"),
        (PLAIN, "--set vol", "write it as --set rate=0.04"),
        (PLAIN, "--column vol=Sigma", "unknown header"),
    ],
)
def test_what_is_unclear_stops_with_its_remedy(price, lines, flags, message):
    result = price(*lines, flags=flags)
    assert (result.status, result.out, result.err.count("\n")) == (
        2,
        "",
        1,
    ) and message in result.err


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_chunks_leave_no_mark_on_the_output(price, monkeypatch, suffix):
    lines = ["id,kind,spot,strike,maturity,rate,dividend,vol", *["a,P,100,90,1,0.05,0,0.2"] * 4]
    lines += ["b,P,100,n/a,1,0.05,0,0.2,extra", "Total,,500,360,5,0.25,0,1"]
    read, tables = getattr(pd, f"read_{suffix}", partial(pd.read_excel, engine="openpyxl")), []
    for cells in (1 << 18, 16):
        monkeypatch.setattr(chunks, "CELLS_AT_ONCE", cells)
        assert price(*lines, flags=f"-o out.{suffix}").status == 1
        tables.append(read(f"out.{suffix}"))
    pd.testing.assert_frame_equal(*tables)
    assert "total" in tables[1].status[5]
