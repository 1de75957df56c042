"""Term sheets as people type them, and books of a note."""

import datetime
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.problems import Note
from tests.helpers import ROOT, prices, rows

GOOD = "dates: [0.5, 1, 1.5]\ncoupon: 2\n"
MARKET = {"rate": 0.03, "dividend": 0.01, "vol": 0.25, "missed": 0}
HEADER, CELLS = ",".join(MARKET), ",".join(map(str, MARKET.values()))


def read(text, encoding="utf-8"):
    Path("terms.yaml").write_bytes(text.encode(encoding))
    return Note(terms="terms.yaml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GOOD + "barier: 60", "line 3: unknown term 'barier'. Did you mean 'barrier'"),
        (GOOD + "Coupon: 3", "line 3: `coupon` is given twice, first on line 2"),
        ("dates:\n - 2027-06-01\n - 2027-03-01", "line 3: `dates` are out of order"),
        ("dates:\n - 2027-06-01\n - 2027-09-31", "line 3: .* no date"),
        ("dates: [01/03/2027, 01/06/2027]", "line 1: .* day or the month"),
        (GOOD + "trigger: [100, 95, 90, 85]", "line 3: `trigger` lists 4 levels"),
        (GOOD + "trigger:\n - 100\n - 0.95", "line 5: .* write 95 for 95%"),
        (GOOD + "barrier: 0.7", "line 3: .* write 70 for 70%"),
        ("dates: [1]\ncoupon: 0.02", "line 2: .* write 2 for 2%"),
        (GOOD + "call: issuer\ntrigger: 100", "line 4: `trigger` needs a trigger's call"),
        (GOOD + "call: trigger", "line 3: .* give a `trigger`"),
        (GOOD + "trigger: 100\nfirst_call: 3", "line 4: `first_call` is 3"),
        (GOOD + "watched: daily", "line 3: `watched` needs a `barrier`"),
        (GOOD + "barrier: 60\nwatched: continuous", "line 4: .* do not support"),
        (GOOD + "quanto: true", "line 3: .* do not support"),
        (GOOD + "spread: 50", "line 3: .* 50bp"),
        (GOOD + "barrier:", "line 3: .* one number"),
        (GOOD + "\tbarrier: 60", "line 3: this is not YAML"),
        ("coupon: 2", "needs `dates`"),
        ("", "no term sheet"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, words):
    with pytest.raises(LrvError, match=words):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spellings_of_one_sheet_agree(encoding):
    typed = "Dates: [19 Mar 2027, 18/06/2027]  # zwei Fälle\r\nCoupon: 2 %\r\nMemory: Yes\r\n"
    dates = [datetime.date(2027, 3, 19), "2027-06-18"]
    plain = Note(dates=dates, coupon=2, memory=True, coupon_barrier=70, spread=0.004)
    assert read(typed + "coupon barrier: 070\r\nspread: 40bp", encoding).sheet == plain.sheet


@pytest.mark.parametrize("name", ["step_down", "callable", "phoenix"])
def test_an_example_is_stored_as_it_was_read(name):
    note = Note(terms=ROOT / "examples" / f"{name}.yaml")
    assert Note(terms=note.terms).sheet == note.sheet


def test_the_schedule_has_each_dates_trigger():
    lines = Note(terms=ROOT / "examples" / "step_down.yaml").terms_in_words.splitlines()
    assert lines[2].split() == ["1", "2027-03-22", "2.25", "70", "none"]
    assert lines[8].split() == ["7", "2028-09-21", "2.25", "70", "at", "87.5", "100"]


def test_a_book_needs_only_its_market_and_state(price_lines, note_run):
    pricer = lrv_lightning.load(note_run)
    contract = MARKET | {"spot": 90, "maturity": 200 / 365}
    price, greeks = pricer(contract), pricer.greeks(contract)
    lines = [f"spot,fixing,{HEADER}", f"45,50,{CELLS}", f"45,,{CELLS}"]
    good, blank = rows(price_lines(*lines, flags="--as-of 2027-03-05 --greeks", on=note_run).out)
    assert good["status"] == "ok" and "initial fixing" in blank["status"]
    in_python = pricer.greeks(contract | {"spot": 45, "initial_fixing": 50})
    for name, factor in (("d_spot", 2), ("d2_spot", 4), ("d_vol", 1)):
        assert float(good[name]) == pytest.approx(factor * greeks[name], rel=1e-4)
        assert in_python[name] == pytest.approx(factor * greeks[name], rel=1e-4)
    assert float(good["price"]) == pytest.approx(price)
    assert pricer.metrics.hard_errors.l2 > 0 and "Schedule" in pricer.metrics.schedule
    late = price_lines(*lines[:2], flags="--as-of 2028-01-01", on=note_run)
    assert "expired" in rows(late.out)[0]["status"]


@pytest.mark.parametrize(
    ("column", "same", "other"),
    [
        ("barrier", "60%", "65"),
        ("coupon", "2", "2.5"),
        ("strike", "100", "90"),
        ("maturity", "2027-09-21", "2027-09-22"),
        ("call", "trigger", "issuer"),
        ("watched", "maturity", "daily"),
        ("memory", "yes", "no"),
        ("first_call", "1", "2"),
        ("knocked_in", "no", "yes"),
    ],
)
def test_a_column_that_contradicts_a_term_stops_its_row(price_lines, note_run, column, same, other):
    lines = [f"spot,{HEADER},{column}", *(f"90,{CELLS},{cell}" for cell in (same, other))]
    result = price_lines(*lines, flags="--as-of 2027-03-05", on=note_run)
    assert np.isnan(prices(result)).tolist() == [False, True]
    assert column in rows(result.out)[1]["status"]


def test_the_example_draws_a_notes_life(note_run, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["life", str(note_run)])
    runpy.run_path(ROOT / "examples" / "note_life.py", run_name="__main__")
    assert (tmp_path / "outputs" / "note_life.png").stat().st_size > 5000
