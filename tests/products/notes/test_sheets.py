"""Term sheets as people type them, and books of a note."""

import datetime
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.pricing.migrations import problem_settings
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
        (GOOD + "trigger: [100, 95, 90, 85]", "line 3: `trigger` lists 4 values"),
        (GOOD + "trigger:\n - 100\n - 0.95", "line 5: .* write 95 for 95%"),
        (GOOD + "barrier: 0.7", "line 3: .* write 70 for 70%"),
        ("dates: [1]\ncoupon: 0.02", "line 2: .* write 2 for 2%"),
        (GOOD + "call: issuer\ntrigger: 100", "line 4: `trigger` needs a trigger's call"),
        (GOOD + "call: trigger", "line 3: .* give a `trigger`"),
        (GOOD + "trigger: 100\nfirst_call: 3", "line 4: `first_call` is 3"),
        (GOOD + "watched: daily", "line 3: `watched` needs a `barrier`"),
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


QUARTERS = "2027-03-22, 2027-06-21, 2027-09-21"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GOOD + "trigger: [100%, 97,5%, 95%]", "line 3: .* comma of 97,5% parts two items"),
        (GOOD + "trigger: [100; 97,5; 95]", "line 3: .* Write 97.5"),
        ("dates: [1, 2,5]", "line 1: .* Write 2.5"),
        ("dates: [0,5,1,1,5]", "out of order.* decimals take a point"),
        ("dates: [2027-02-30, 2027-06-21]", "'2027-02-30', which is no date"),
        ("dates: [31/04/2027]", "'31/04/2027', which is no date"),
        ("dates: [91, 182]", "give years from 0 to 50, months as 6m"),
        (GOOD + "? &a [&b [1, 1], *b]\n: 1", "line 3: .* one list, with none in it"),
        (GOOD + "barrier: " + "[" * 20_000, "line 3: .* one list, with none in it"),
        (GOOD + "barrier: " + "6" * 20_000, "line 3: .* limit of 100 characters"),
        (GOOD + "trigger: [" + "90, " * 2000 + "]", "2,000 items, over the limit of 120"),
        (GOOD + "trigger: [" + "90, " * 500_000 + "]", "limit of 32,768 bytes"),
        (GOOD + "meant: barier", "line 3: .* Did you mean 'barrier'"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_message_names_the_true_cause_in_one_short_line(text, words):
    with pytest.raises(LrvError, match=words) as refusal:
        read(text)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize(
    ("text", "term", "words"),
    [
        (f"dates: [{QUARTERS}, 2208-12-21]", "dates", "181 years from 2027-09-21 to 2208-12-21"),
        (f"dates: [{QUARTERS}, 2028-12-21]", "dates", "1.25 years from"),
        (f"dates: [2025-12-21, {QUARTERS}]", "dates", "from 2025-12-21"),
        ("dates: [2027-06-21, 2072-06-21]", "dates", "span 45 years"),
        ("dates: [3, 6, 9, 12]", "dates", "for months, write 12m"),
        ("dates: [3, 6]", "dates", "for months, write 6m"),
        (GOOD + "spread: 0.25", "spread", "25% a year"),
        (GOOD + "barrier: 160%", "barrier", "above 100"),
        ("dates: [1,2,3,4]\ntrigger: [100,97,5]", "trigger", "below 30; in a list, decimals"),
        ("dates: [1m, 2m, 3m]\ncoupon: 9", "coupon", "108% a year"),
    ],
)
def test_a_slip_is_named_until_it_is_said_to_be_meant(text, term, words):
    with pytest.raises(LrvError, match=rf"line \d: `{term}` .*{words}.*`meant: \[{term}\]`"):
        read(text)
    note = read(f"{text}\nmeant: [{term}]")
    earlier = {name: value for name, value in note.terms.items() if name != "meant"}
    assert (
        Note(terms=note.terms).sheet
        == Note(terms=problem_settings(Note, {"terms": earlier}, note.domain.ranges)["terms"]).sheet
    )


@pytest.mark.parametrize(
    "text",
    [
        "dates:\t[0.5,\t1, 1.5]\t\ncoupon:\t2.25%\t# each date\ntrigger: [100, 97.5]\t",
        "dates: [6m, 12 months, 1.5y]\ncoupon: 2.25\u202f%\ntrigger: [100\u2009%, 97.5\xa0%]",
        "dates:\n\t- 0,5\n\t- 1\n\t- 1,5\ncoupon:2,25 %\ntrigger:\n  - 100\n  - 97,5%",
        "dates: [0.5,1,1.5]\ncoupon: 2.25\ntrigger: [100,97.5]",
    ],
)
def test_an_ordinary_sheet_is_read_however_it_was_typed(text):
    assert read(text).sheet == Note(dates=[0.5, 1, 1.5], coupon=2.25, trigger=[100, 97.5]).sheet
