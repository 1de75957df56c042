"""Each row is valued on its own date, to the time of day where both ends have one."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.helpers import prices, remedies, rows, vanilla

MARKET = "--set rate=0.03 --set dividend=0"


def quoted(header, *days):
    lines = [f"{day},call,3000,3000,2027-04-16,0.18" for day in days]
    return f"{header},type,spot,strike,expiration,iv", *lines


@pytest.mark.parametrize(
    "header", ["quote_date", "Date", "[QUOTE_DATE]", "AsOf", "valuationDate", "TradDt"]
)
def test_a_row_of_another_day_is_refused_until_it_gets_its_own(price_lines, header):
    lines = quoted(header, "2027-03-01", "2027-04-14")
    first, second = rows(price_lines(*lines, flags=f"{MARKET} --as-of 2027-03-01").out)
    assert first["status"] == "ok" and not second["price"]
    own, ignored = remedies(second["status"].partition("; use")[2])
    result = price_lines(*lines, flags=[*MARKET.split(), *own])
    assert (
        prices(result) == pytest.approx([82.12, 16.19], abs=0.03) and "not used" not in result.err
    )
    assert price_lines(*lines, flags=[*MARKET.split(), "--as-of=2027-03-01", *ignored]).status == 0


def test_a_trade_may_be_older_than_its_valuation(price_lines):
    assert (
        price_lines(
            *quoted("trade_date", "2026-01-05"), flags=f"{MARKET} --as-of 2027-03-01"
        ).status
        == 0
    )


def test_the_column_is_offered_and_its_faults_cost_their_rows(price_lines):
    lines = quoted("quote_date", "03/01/2027", "", "04/17/2027")
    remedy = remedies(price_lines(*lines, flags=MARKET).err)[-1]
    statuses = [x["status"] for x in rows(price_lines(*lines, flags=MARKET.split() + remedy).out)]
    assert statuses[0] == "ok" and "holds no date" in statuses[1] and "expired" in statuses[2]
    assert "--as-of quote_date" in price_lines(*lines, flags=f"{MARKET} --as-of quotdate").err


def test_a_date_that_is_set_counts_from_each_rows_own(price_lines):
    flags = f"{MARKET} --as-of date --ignore expiration --set maturity=2027-04-16"
    result = price_lines(*quoted("date", "2027-03-01", "2027-04-14"), flags=flags)
    assert prices(result) == pytest.approx([82.12, 16.19], abs=0.03)


def expiring(*cells):
    return "type,spot,strike,expiry,iv", *(f"call,5200,5200,{cell},0.16" for cell in cells)


@pytest.mark.parametrize(
    ("as_of", "cell", "hours"),
    [
        ("2027-03-05 09:30:00", "2027-03-05 16:00:00", 6.5),
        ("2027-03-05 09:30:00", "2027-03-06 4:00 PM", 30.5),
        ("2027-03-05T09:30-05:00", "2027-03-05T21:00:00Z", 6.5),
        ("2027-03-05 12:00 AM", "2027-03-05 12:00 PM", 12),
        ("2027-03-05 09:30", "46451.6666667", 6.5),
        ("2027-03-05 09:30", "2027-03-08", 72),
        ("2027-03-05 09:30", "2027-03-08 00:00:00", 72),
        ("2027-03-05", "2027-03-08 16:00", 72),
        ("2027-03-18T08:00Z", "1805443200", 24),
        ("2027-03-18T09:00+01:00", "1805443200000", 24),
        ("2027-03-17", "1805443200000000", 48),
    ],
)
def test_times_count_when_both_ends_have_one(price_lines, as_of, cell, hours):
    result = price_lines(*expiring(cell), flags=[*MARKET.split(), "--as-of", as_of])
    assert prices(result) == pytest.approx(
        [vanilla(1, 5200, 5200, hours / 8760, 0.03, 0.16)], abs=0.03
    )


def test_what_is_assumed_of_times_is_said(price_lines):
    lines = expiring("2027-03-05 16:00")
    assert "do not count" in price_lines(*lines, flags=f"{MARKET} --as-of 2027-03-01").err
    assert "one time zone" in price_lines(*lines, flags=f"{MARKET} --as-of 2027-03-01T10:00Z").err
    assert "expired" in price_lines(*lines, flags=f"{MARKET} --as-of 2027-03-05T16:30").out


@pytest.mark.parametrize("cell", [1805443200000, 1805443200000.0, 1805443200])
def test_an_epoch_in_parquet(cli, option_run, cell):
    row = {"option_type": "call", "underlying_price": 3100, "strike": 3200, "mark_iv": 64.5}
    pd.DataFrame([row | {"expiration_timestamp": cell}]).to_parquet("book.parquet")
    flags = ["--as-of", "2027-01-19", "--set", "rate=0", "--set", "dividend=0", "--percent", "vol"]
    assert prices(cli("price", option_run, "book.parquet", *flags)) == pytest.approx(
        [277.39], abs=0.03
    )


def test_an_epoch_that_a_spreadsheet_has_rounded_is_no_date(price_lines):
    lines = expiring("1.80544E+12", "1805443200000")
    found = prices(price_lines(*lines, flags=f"{MARKET} --as-of 2027-01-19"))
    assert np.isnan(found).tolist() == [True, False]


def test_a_workbook_that_counts_from_1904_keeps_its_dates(cli, option_run):
    workbook, day = openpyxl.Workbook(), datetime.date(2027, 4, 16)
    workbook.epoch = CALENDAR_MAC_1904
    workbook.active.append(["type", "spot", "strike", "expiry", "iv"])
    for cell in ((day - datetime.date(1904, 1, 1)).days, day):
        workbook.active.append(["call", 3000, 3000, cell, 0.18])
    workbook.save("book.xlsx")
    flags = [*MARKET.split(), "--as-of=2027-03-01"]
    cli("price", option_run, "book.xlsx", "-o", "out.xlsx", *flags)
    for name in ("book.xlsx", "out.xlsx"):
        assert prices(cli("price", option_run, name, *flags)) == pytest.approx(
            [82.12] * 2, abs=0.03
        )
