"""An unused column about a note's state or schedule stops its rows, unless nothing differs."""

import pandas as pd
import pytest

import lrv_lightning
from tests.helpers import ROOT, remedies, rows

PHOENIX = ROOT / "tests" / "fixtures" / "format_2" / "phoenix-cloud.safetensors"
NOTE = {"spot1": 78, "spot2": 92, "spot3": 101, "next_date": 0.1, "dates_left": 3, "missed": 0}
NOTE |= {"autocall": 100, "coupon": 0.08, "coupon_barrier": 70, "barrier": 60}
MARKET = {"rate": 0.03, "dividend": 0.01, "vol": 0.25, "rho": 0.6}
MARKET_COLUMNS = {"rate": 0.03, "rho12": 0.6, "rho13": 0.6, "rho23": 0.6}
MARKET_COLUMNS |= {f"{x}{i}": MARKET[x] for x in ("dividend", "vol") for i in (1, 2, 3)}
FLAGS = [f"--set={name}={value}" for name, value in MARKET.items()]

# A header, cells that change the note, and cells that do not.
COLUMNS = [
    ("ki_status", ["Knocked In", "KI", "hit", "#REF!"], ["", "Not knocked in", "No KI", "Alive"]),
    ("ki_hit", ["Y", "1", "TRUE"], ["N", "0", "false"]),
    ("BarrierBreached?", ["yes"], ["no", "not breached"]),
    ("Knock-in event date", ["2026-08-03"], ["", "-"]),
    ("hasKnockedIn", ["1"], ["0"]),
    ("KnockIn", ["Y"], ["N", "60"]),
    ("Autocalled", ["Y"], ["N"]),
    ("Status", ["Knocked-in", "Called", "Redeemed early"], ["Live", "Booked", "Not knocked in"]),
    ("frequency", ["Annual", "Monthly", "6M", "12", "odd"], ["Quarterly", "Q", "3M", "4", ""]),
    ("Obs. Freq", ["Semi-annual"], ["3 months"]),
    ("coupon_period_months", ["1", "6"], ["3"]),
    ("Issuer Callable", ["Y", "Issuer"], ["N", "", "Autocall"]),
    ("barrier_type", ["American", "Daily close", "Continuous", "?!x"], ["European", "At maturity"]),
    ("KI observation", ["daily"], ["final"]),
    ("Memory coupon", ["No"], ["Yes", ""]),
    ("step_down", ["2.5%"], ["0", "none"]),
    ("maturity", ["2.1", "0.35"], ["0.6", ""]),
    ("Strike", ["80", "80%"], ["100", "100%"]),
    ("dividend_frequency", [], ["Annual"]),
    ("hit_ratio", [], ["0.3"]),
    ("Kind of client", [], ["retail"]),
]


@pytest.fixture(scope="module")
def phoenix():
    return lrv_lightning.load(PHOENIX)


@pytest.mark.parametrize(("header", "changing", "neutral"), COLUMNS, ids=[x[0] for x in COLUMNS])
def test_state_and_schedule_are_matched_by_their_words(phoenix, header, changing, neutral):
    statuses = phoenix.status(pd.DataFrame(NOTE | MARKET_COLUMNS | {header: changing + neutral}))
    assert [x == "ok" for x in statuses] == [False] * len(changing) + [True] * len(neutral)
    assert all(repr(header) in x for x in statuses[: len(changing)])


def test_a_file_is_held_to_the_same_with_its_dates(price_lines):
    terms = {"ki_status": ["", "Knocked In", "", ""], "frequency": ["Q", "Q", "Annual", ""]}
    terms["Maturity Date"] = ["2027-07-28"] * 3 + ["2029-01-26"]
    lines = pd.DataFrame(NOTE | terms).to_csv(index=False).splitlines()
    flags = [*FLAGS, "--as-of=2026-12-21"]
    sound, *changed = (x["status"] for x in rows(price_lines(*lines, flags=flags, on=PHOENIX).out))
    assert sound == "ok" and [x.split("'")[1] for x in changed] == list(terms)
    flags += [word for status in changed for word in remedies(status)[0]]
    assert price_lines(*lines, flags=flags, on=PHOENIX).status == 0


def test_an_asians_fixings_must_be_as_far_apart_as_its_frequency_says(asian_run):
    trade = {"kind": "call", "spot": 100, "strike": 100, "next_fixing": 1 / 12, "maturity": 0.5}
    trade |= {
        "fixings_left": 6,
        "fixings_done": 2,
        "average": 99,
        "rate": 0,
        "dividend": 0,
        "vol": 0.3,
    }
    pricer = lrv_lightning.load(asian_run)
    for column in ({"Fixing frequency": ["Monthly", "Weekly"]}, {"fixings": [8, 12]}):
        assert [x == "ok" for x in pricer.status(pd.DataFrame(trade | column))] == [True, False]


def test_strict_refuses_every_column_that_is_not_named(price_lines):
    lines = (
        pd.DataFrame([NOTE | {"desk": "a", "-x y": 1, "": 2, "z": 3}])
        .to_csv(index=False)
        .splitlines()
    )
    refused = price_lines(*lines, flags=[*FLAGS, "--strict", "--ignore=z"], on=PHOENIX)
    assert (refused.status, refused.out) == (2, "") and "'desk', '-x y', '#13'" in refused.err
    flags = [*FLAGS, "--strict", "--ignore=z", *remedies(refused.err)[-1]]
    assert price_lines(*lines, flags=flags, on=PHOENIX).status == 0
