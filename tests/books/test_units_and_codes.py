"""A column has one unit and one code, whatever a single cell of it looks like."""

import enum
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lrv_lightning
from lrv_lightning.books import book as chunks
from tests.helpers import BASKET, prices, remedies, rows, vanilla

HEADER = "kind,spot,strike,maturity,rate,dividend,vol"
PLAIN = {
    "kind": 1,
    "spot": 100,
    "strike": 100,
    "maturity": 1,
    "rate": 0.03,
    "dividend": 0,
    "vol": 0.2,
}


def book(**columns):
    return pd.DataFrame(PLAIN | columns).to_csv(index=False).splitlines()


def true_prices(**columns):
    table = pd.DataFrame(PLAIN | columns).drop(columns="dividend")
    return [vanilla(**row) for row in table.to_dict("records")]


@pytest.mark.parametrize(
    ("name", "cells", "flag", "divisor"),
    [
        ("vol", [0.4, 12.6, 11.9, 13.1], "--percent", 100),
        ("vol", [0.4, 12.6], "--percent", 100),
        ("vol", [18, 25, 31], "--percent", 100),
        ("rate", [0.05, 0.02, 0, 4.5, 3.75], "--percent", 100),
        ("rate", [-0.5, -0.75, 0.01], "--percent", 100),
        ("maturity", [1, 2, 30, 91, 365], "--days", 365),
        ("maturity", [1, 3, 7, 14, 14], "--days", 365),
    ],
)
def test_a_column_in_another_unit_stops_once_with_its_remedy(
    price_lines, name, cells, flag, divisor
):
    lines = book(**{name: cells})
    for extra in ("", "--extrapolate"):
        refused = price_lines(*lines, flags=extra)
        assert (refused.status, refused.out, refused.err.count("\n")) == (2, "", 1)
    stated, denied = remedies(refused.err)
    assert stated == [flag, name]
    expected = true_prices(**{name: np.array(cells) / divisor})
    assert prices(price_lines(*lines, flags=stated)) == pytest.approx(expected, abs=2e-3)
    assert len(rows(price_lines(*lines, flags=denied).out)) == len(cells)


def test_an_exchanges_chain_in_percent(price_lines):
    lines = ["option_type,spot,strike,expiry,iv", "CE,18000,17600,2027-01-08,0.4"]
    lines += ["PE,18000,18000,2027-01-08,12.3", "CE,18000,17800,2027-01-08,12.6%"]
    flags = "--as-of 2026-12-21 --set rate=0.06 --set dividend=0"
    assert "--percent vol" in price_lines(*lines, flags=flags).err
    first, _, signed = prices(price_lines(*lines, flags=f"{flags} --percent iv"))
    assert first == pytest.approx(452.00, abs=0.005)
    assert signed == pytest.approx(vanilla(1, 18000, 17800, 18 / 365, 0.06, 0.126), abs=0.2)


@pytest.mark.parametrize(
    ("name", "cells"),
    [("vol", [0.2, 25, 0.3]), ("rate", [0.03, 4, 0.02]), ("maturity", [1, 90, 2])],
)
def test_a_stray_cell_costs_its_own_row(price_lines, name, cells):
    found = prices(price_lines(*book(**{name: cells})))
    assert np.isnan(found[1]) and found[::2] == pytest.approx(
        true_prices(**{name: cells[::2]}), abs=2e-3
    )


def test_a_few_wild_vols_leave_a_chain_of_decimals_alone(price_lines):
    statuses = [row["status"] for row in rows(price_lines(*book(vol=[0.3] * 60 + [4.2, 7.9])).out)]
    assert statuses.count("ok") == 60


def test_evidence_in_the_last_chunk_counts_for_the_first(price_lines, monkeypatch):
    monkeypatch.setattr(chunks, "CELLS_AT_ONCE", 70)
    result = price_lines(*book(vol=[0.4] * 90 + [12.6] * 10))
    assert result.status == 2 and "--percent vol" in result.err


def test_a_header_that_states_days_is_believed(price_lines):
    lines = [x.replace("maturity", "DTE") for x in book(maturity=[1, 2, 4])]
    assert "--days maturity" in price_lines(*lines, flags="--column maturity=DTE").err


def test_a_lone_cell_gets_the_hint(price_lines):
    result = price_lines(*book(vol=[64.5]))
    assert result.status == 1 and ["--percent", "vol"] in remedies(result.err)


def test_a_volume_is_not_taken_for_a_vol_in_percent(price_lines):
    lines = [f"{HEADER},IV", "call,100,100,1,0.03,0,14,20.5", "call,100,100,1,0.03,0,30,21"]
    assert "--column vol=IV" in price_lines(*lines, flags="--percent vol").err


def test_several_columns_and_a_family_are_named_at_once(price_lines, worst_of_run, worst_of):
    typed = {"vol1": [20, 0.3], "vol2": [20, 31], "vol3": [20, 22], "rho12": [50, 0.5]}
    lines = pd.DataFrame(BASKET | typed).to_csv(index=False).splitlines()
    stated, _ = remedies(price_lines(*lines, on=worst_of_run).err)
    for flags in (stated, "--percent vol --percent rho12"):
        assert prices(price_lines(*lines, flags=flags, on=worst_of_run))[0] == worst_of(BASKET)


def test_python_judges_a_column_too(option_run):
    pricer, contracts = lrv_lightning.load(option_run), PLAIN | {"vol": [0.4, 12.6, 11.9]}
    for given in (contracts, pd.DataFrame(contracts)):
        assert all("seems to be in percent" in status for status in pricer.status(given))
    assert pricer.status(PLAIN | {"vol": [0.4, 12.6, 0.3]})[::2] == ["ok", "ok"]
    with pytest.warns(lrv_lightning.OutsideBoxWarning):
        assert np.isfinite(pricer(contracts, extrapolate=True)).all()


@pytest.mark.parametrize(
    "code", [("0", "1"), ("1", "2"), ("C", "V"), ("False", "True"), ("0.0", "1.0")]
)
def test_an_unknown_code_is_never_guessed(price_lines, code):
    lines = ["right,spot,strike,maturity,rate,dividend,vol"]
    lines += [f"{cell},80,90,0.5,0.03,0,0.25" for cell in code]
    refused = price_lines(*lines)
    assert (refused.status, refused.out) == (2, "")
    one_way, other_way = (prices(price_lines(*lines, flags=x)) for x in remedies(refused.err))
    assert one_way == pytest.approx([2.583, 11.243], abs=1e-3) and other_way == one_way[::-1]


def test_a_stated_code_leaves_out_what_it_does_not_name(price_lines):
    result = price_lines(*book(kind=["0", "1", "-1", "put"]), flags="--code kind=0:C,1:put")
    assert [bool(row["price"]) for row in rows(result.out)] == [True, True, False, True]
    assert "unknown name 'pot'" in price_lines(*book(kind=[0]), flags="--code kind=0:pot").err


def test_a_code_in_a_later_chunk_and_in_parquet(cli, option_run, monkeypatch):
    monkeypatch.setattr(chunks, "CELLS_AT_ONCE", 16)
    pd.DataFrame(PLAIN | {"kind": [1] * 20 + [0]}).to_parquet("book.parquet")
    assert "--code kind=0:call,1:put" in cli("price", option_run, "book.parquet", "-o", "x.csv").err
    assert not Path("x.csv").exists()


def test_an_unknown_code_beside_a_pricer_of_calls_alone(price_lines, call_run):
    lines = ["cp_flag,spot,strike,maturity,rate,vol", "0,100,100,1,0,0.2", "1,100,100,1,0,0.2"]
    assert np.isnan(prices(price_lines(*lines, on=call_run))).all()


class Right(enum.IntEnum):
    CALL = 0
    PUT = 1


class Letter(enum.Enum):
    A = "call"
    B = "put"


def test_python_reads_an_enum_by_its_name_and_guesses_no_code(option_run, call):
    pricer, (a_call, a_put) = lrv_lightning.load(option_run), true_prices(kind=[1, -1])
    assert pricer(PLAIN | {"kind": Right.PUT}) == pytest.approx(a_put, abs=2e-3)
    for kinds in (list(Right), list(Letter), pd.Series(list(Right), dtype=object), [1, Right.PUT]):
        assert pricer(PLAIN | {"kind": kinds}) == pytest.approx([a_call, a_put], abs=2e-3)
    assert pricer([[Right.PUT, 100, 1, 0.03, 0, 0.2, 100]]) == pytest.approx(a_put, abs=2e-3)
    assert all("coded as 0, 1" in x for x in pricer.status(PLAIN | {"kind": np.array([0, 1])}))
    assert "ok" not in pricer.status(np.array([[x, 100, 1, 0.03, 0, 0.2, 100] for x in (1, 2)]))
    assert "cannot value a put" in call.status(PLAIN | {"kind": Right.PUT})[0]
