"""A note on each day of its life, against plain NumPy on a real calendar."""

import datetime

import numpy as np
import pytest
from scipy.stats import norm

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.reference import SimulatedTruth
from lrv_lightning.models import BlackScholes, LocalVol
from lrv_lightning.problems import Note
from tests.helpers import row, rows

DAYS = np.array(["2027-03-22", "2027-04-22", "2027-05-24", "2027-06-21"], "datetime64[D]")
NEW_YORK = ["2027-03-26", "2027-05-31", "2027-06-18"]  # its holidays between those days
SNOWBALL = {"dates": DAYS.astype(str), "trigger": 100, "step_down": 4, "premium": 1.5, "bonus": 6}
SNOWBALL |= {"coupon": 1, "coupon_barrier": 75, "memory": True, "barrier": 72, "watched": "daily"}
MARKET = {"rate": 0.03, "dividend": 0.01, "vol": 0.25}


def by_simulation(note, contract, points=2**14):
    fixed = {name: low for name, (low, _) in note.domain.ranges.items()}
    truth = SimulatedTruth(Mean(note, points, Backend()), row(note, fixed | contract), "tests")
    return truth.values.item(), truth.error


def snowball_by_numpy(today, spots, holidays, paths=400_000):
    """Its assets have the vols 0.3 and 0.25 and the correlation 0.5. One coupon is owed."""
    rng, vols = np.random.default_rng(0), np.array([0.3, 0.25])
    factor = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    spots, total, owed = np.tile(spots, (paths, 1)), np.zeros(paths), np.ones(paths)
    is_alive, is_knocked_in, before = np.ones(paths, bool), False, today
    for day in np.arange(today, DAYS[-1] + 1):
        if not np.is_busday(day, holidays=holidays):
            continue
        dt, before = (day - before).astype(int) / 365, day
        shocks = vols * (rng.standard_normal((paths, 2)) @ factor.T) * dt**0.5
        spots = spots * np.exp((0.04 - np.array([0.02, 0]) - vols**2 / 2) * dt + shocks)
        worst = spots.min(1)
        is_knocked_in = is_knocked_in | (worst < 72)
        for number in np.flatnonzero(day == DAYS) + 1:
            owed += 1
            cash, owed = np.where(worst >= 75, owed, 0), np.where(worst >= 75, 0, owed)
            is_called = worst >= 100 - 4 * (number - 1)
            at_the_end = (number == 4) * np.where(is_knocked_in, np.minimum(worst, 100), 106)
            cash += np.where(is_called, 100 + 1.5 * number, at_the_end)
            total += is_alive * cash * np.exp(-0.06 * ((day - today).astype(int) + 20) / 365)
            is_alive &= ~is_called
    return total.mean(), total.std() / paths**0.5


@pytest.mark.parametrize(
    ("today", "worst", "calendar"),
    [("2027-04-22", 80, ""), ("2027-05-28", 73, "XNYS"), ("2027-06-17", 72.5, "XNYS")],
)
def test_both_grids_watch_the_barrier_on_real_closes(today, worst, calendar):
    today, terms = np.datetime64(today), SNOWBALL | ({"calendar": calendar} if calendar else {})
    note = Note(BlackScholes(2), payment_lag=20, spread="2%", **terms)
    market = {"spot1": 88, "spot2": worst, "vol1": 0.3, "vol2": 0.25, "rho12": 0.5, "rate": 0.04}
    market |= {"dividend1": 0.02, "maturity": (DAYS[-1] - today).astype(int) / 365, "missed": 1}
    true, noise = snowball_by_numpy(today, [88, worst], NEW_YORK if calendar else [])
    for grid, bias in ((note.finer(), 0), (note, 0.1)):
        value, error = by_simulation(grid, market)
        assert value == pytest.approx(true, abs=4 * np.hypot(noise, error) + bias)


def test_a_continuous_barrier_against_the_reflection_principle():
    note = Note(
        dates=[1], barrier=80, bonus=10, watched="continuous", strike="1e-4%", meant="strike"
    )
    drift, distance = 0.03 - 0.01 - 0.25**2 / 2, np.log(80 / 90)
    mirrored = np.exp(2 * drift * distance / 0.25**2) * norm.cdf((distance + drift) / 0.25)
    spared = norm.cdf((drift - distance) / 0.25) - mirrored
    value, error = by_simulation(note, MARKET | {"spot": 90, "maturity": 1})
    assert value == pytest.approx(np.exp(-0.03) * (100 + 10 * spared), abs=4 * error + 1e-3)


def test_the_eve_of_a_daily_barrier_against_the_smiles_own_formula():
    note = Note(LocalVol(), dates=["2027-03-22", "2027-06-22"], barrier=70, watched="daily")
    t, spot, skew = 1 / 365, 70.1, -0.7
    theta = 0.25**2 * t + (0.3**2 - 0.25**2) * (1 - np.exp(-2 * t)) / 2

    def put(strike):
        k = np.log(strike / spot)
        x = k / np.sqrt(theta * (1 + theta) + 0.004)
        deviation = np.sqrt(theta / 2 * (1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)))
        d = k / deviation + deviation / 2
        return strike * norm.cdf(d) - spot * norm.cdf(d - deviation)

    true = 100 - put(70) - 30 * (put(70.001) - put(69.999)) / 0.002
    market = {"spot": spot, "maturity": t, "vol": 0.3, "long_vol": 0.25, "skew": skew, "eta": 1}
    assert by_simulation(note.finer(), market, 2**16)[0] == pytest.approx(true, abs=0.05)
    assert by_simulation(note, market, 2**16)[0] == pytest.approx(true, abs=0.3)


@pytest.fixture
def on_day(price_lines, note_run):
    """Prices the shared note: 2 at 70 with memory, a call at 100, and a lag of 5 days."""

    def price(day, flags="", **state):
        cells = MARKET | {"spot": 90, "missed": 0} | state
        lines = ",".join(cells), ",".join(map(str, cells.values()))
        return rows(price_lines(*lines, flags=f"--as-of {day} {flags}", on=note_run).out)[0]

    return price


def test_a_date_that_is_today_is_observed_at_the_rows_spots(on_day):
    discount = np.exp(-0.03 * 5 / 365)
    called = on_day("2027-06-21", "--greeks --check", spot=101, missed=1)
    for name in ("price", "reference"):
        assert float(called[name]) == pytest.approx(104 * discount, abs=1e-3)
    assert float(called["d_maturity"]) == pytest.approx(-0.03 * 104 * discount, rel=0.01)
    assert float(on_day("2027-09-21", spot=59)["price"]) == pytest.approx(59 * discount, abs=1e-3)


def test_the_value_falls_when_the_coupon_is_paid(on_day):
    unpaid = {day: 2 * (21 < day < 26) for day in range(20, 28)}
    values = [float(on_day(f"2027-06-{day}", unpaid=x)["price"]) for day, x in unpaid.items()]
    assert np.diff(values) == pytest.approx([0, 0, 0, 0, 0, -2, 0], abs=0.1)
    last = on_day("2027-09-24", unpaid=102)
    assert float(last["price"]) == pytest.approx(102 * np.exp(-0.03 * 2 / 365), abs=1e-3)


@pytest.mark.parametrize(
    ("day", "state", "words"),
    [
        ("2027-03-22", {"missed": 1}, "dates before today"),
        ("2027-05-03", {"unpaid": 2}, "unpaid must be 0"),
        ("2027-09-23", {}, "unpaid"),
        *(("2027-05-03", {"unpaid": x}, "unpaid") for x in ("called", "#REF!", "inf")),
        ("2027-09-26", {"unpaid": 102}, "expired"),
    ],
)
def test_a_state_that_cannot_be_is_invalid(on_day, day, state, words):
    status = on_day(day, **state)["status"]
    assert status.startswith("invalid") and words in status


def test_events_have_their_chances(on_day):
    found = on_day("2027-05-03", "--events", spot=97)

    def chance_above(level, days):
        deviation = 0.25 * (days / 365) ** 0.5
        return norm.cdf((np.log(97 / level) + 0.02 * days / 365) / deviation - deviation / 2)

    called = chance_above(100, 49)
    assert float(found["call_chance_1"]) == 0
    assert float(found["call_chance_2"]) == pytest.approx(called, abs=0.005)
    assert float(found["knock_in_chance"]) == pytest.approx(1 - chance_above(60, 141), abs=0.001)
    assert float(found["expected_life"]) == pytest.approx((141 - 92 * called) / 365, abs=0.002)


def test_only_a_note_has_events(price_lines):
    result = price_lines("kind,spot,strike", "call,100,100", flags="--events")
    assert result.status == 2 and "--events is for a note" in result.err


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"buffer": 20, "barrier": 60}, "`buffer` takes the place of"),
        ({"cap": 150}, "`cap` needs a `participation`"),
        ({"weights": [50, 50]}, "`weights` needs `underlying: basket`"),
        ({"underlying": "basket", "weights": [50, 30, 20]}, "model.assets=3"),
        ({"underlying": "best", "barrier": 60, "watched": "daily"}, "cannot price with"),
        ({"trigger": 100, "premium": 2, "participation": 100}, "`participation` would never"),
        ({"calendar": "XNYS"}, "`calendar` needs"),
        ({"barrier": 60, "watched": "daily", "calendar": "XNYZ"}, "nearest: XN"),
    ],
)
def test_a_term_that_would_have_no_effect_is_refused(terms, words):
    with pytest.raises(LrvError, match=words):
        Note(BlackScholes(2), dates=DAYS.astype(str), **terms)


def test_a_pricer_keeps_its_holidays():
    note = Note(calendar="XNYS", **SNOWBALL)
    assert [x for x in note.stored_settings["holidays"] if x > "2027-03-22"] == NEW_YORK
    stored = Note(**note.settings | {"holidays": ["2027-06-01"]})
    assert stored.closes.holidays == (datetime.date(2027, 6, 1),)
