"""Early exercise on a real calendar, outside the box, and on the eve of a date."""

import datetime
import math

import numpy as np
import pytest

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.problems import Note
from tests.helpers import ROOT, fit, prices, rows
from tests.path_payoffs import bermudan_on_a_grid

# It may be exercised one and two years before its end, which is 1.2 to 3 years away.
SWAPTION = ROOT / "tests/fixtures/format_4/bermudan_swaption-cloud.safetensors"
MARKET, REVERSION, VOL = "zero1,zero2,mean_reversion,vol", 0.03, 0.009
PUT = {"kind": "put", "spot": 97, "maturity": 2, "strike": 100, "rate": 0.05, "dividend": 0}


def receiver_by_quadrature(times, strike, zero):
    """Rolls back on the short rate's state, over a flat curve. The swap ends at `times[-1]`."""
    states = np.linspace(-0.12, 0.12, 1201)

    def duration(time):
        return -math.expm1(-REVERSION * time) / REVERSION

    def variance(time):
        return -(VOL**2) * math.expm1(-2 * REVERSION * time) / (2 * REVERSION)

    def bond(now, end, x):
        span = duration(end - now)
        return np.exp(-zero * (end - now) - span * x - span**2 * variance(now) / 2)

    def held(value, now, then, x):
        mean = math.exp(-REVERSION * (then - now)) * (x + duration(then - now) * variance(now))
        weights = np.exp(-((states - mean[:, None]) ** 2) / (2 * variance(then - now)))
        return bond(now, then, x) * (weights @ value) / weights.sum(1)

    value = 0 * states
    for i in reversed(range(len(times) - 1)):
        bonds = [bond(times[i], end, states) for end in times[i + 1 :]]
        swap = 100 * (strike * sum(bonds) + bonds[-1] - 1)
        value = np.maximum(swap, held(value, times[i], times[i + 1], states))
    return held(value, 0, times[0], np.zeros(1))[0]


def swaptions(price_lines, header, *cells, flags="", zero=0.025, strike=0.04):
    lines = [f"receiver,{strike},{zero},{zero},{REVERSION},{VOL},{x}" for x in cells]
    return price_lines(f"side,strike,{MARKET},{header}", *lines, flags=flags, on=SWAPTION)


@pytest.mark.parametrize(
    ("today", "end"),
    [
        ("2027-02-15", "2030-02-15"),  # a new trade, of 1,096 days
        ("2028-02-14", "2030-02-15"),
        ("2028-02-15", "2030-02-15"),  # today's right has lapsed, although 731 days are left
        ("2028-02-16", "2030-02-15"),
        ("2026-06-30", "2028-06-30"),
    ],
)
def test_a_dated_swaption_lives_on_the_calendars_anniversaries(price_lines, today, end):
    result = swaptions(price_lines, "maturity", end, flags=f"--as-of={today}")
    today, end = map(datetime.date.fromisoformat, (today, end))
    days = [(end.replace(year=end.year - years) - today).days for years in (2, 1, 0)]
    true = receiver_by_quadrature([x / 365 for x in days if x > 0], 0.04, 0.025)
    assert rows(result.out)[0]["status"] == "ok"
    assert prices(result) == pytest.approx([true], abs=5e-3)


def test_a_swaptions_expiry_is_not_its_end(price_lines):
    refused = swaptions(price_lines, "expiry,tenor", "2,1")
    assert refused.status == 2 and "maturity" in refused.err
    cells = "3,1,2,Annual", "3,2,1,Annual", "3,1,5,Annual", "3,1,2,Quarterly"
    found = prices(swaptions(price_lines, "maturity,expiry,tenor,frequency", *cells))
    true = receiver_by_quadrature([1, 2, 3], 0.04, 0.025)
    assert found == pytest.approx([true, np.nan, np.nan, np.nan], abs=5e-3, nan_ok=True)


@pytest.mark.parametrize("zero", [-0.006, 0.004, 0.019])
def test_a_receiver_outside_the_box_is_right_or_withheld(price_lines, zero):
    (price,) = prices(swaptions(price_lines, "maturity", 3, zero=zero, strike=zero + 0.002))
    true = receiver_by_quadrature([1, 2, 3], zero + 0.002, zero)
    assert math.isnan(price) or price == pytest.approx(true, rel=5e-3)


def test_a_put_outside_the_box_has_its_limit_its_value_or_no_price(price_lines, bermudan_run):
    vols = 0, 0.05, 0.1, 0.42
    lines = [",".join(map(str, [*PUT.values(), vol])) for vol in vols]
    result = price_lines(",".join([*PUT, "vol"]), *lines, on=bermudan_run)
    certain, *others = prices(result)
    assert certain == pytest.approx(100 * math.exp(-0.05 / 2) - 97, abs=1e-4)
    for vol, price, row in zip(vols[1:], others, rows(result.out)[1:], strict=True):
        true = bermudan_on_a_grid(4, -1, 97, 2, 100, 0.05, 0, vol)
        assert math.isnan(price) or price == pytest.approx(true, rel=5e-3)
        assert "rule" in row["status"]
    assert not math.isnan(others[-1])
    with pytest.raises(LrvError, match="loss is not measured"):
        lrv_lightning.load(bermudan_run)(PUT | {"vol": 0.05})


def test_no_price_passes_what_a_call_at_once_would_settle():
    """The rule has hardly learned, so alone it would let such a note run."""
    note = Note(dates=[0.25, 0.5, 0.75], coupon=2.5, call="issuer", barrier=70)
    with pytest.warns(UserWarning, match="Exercise gap"):
        pricer = fit(note, 16, steps=60, rule_steps=2, test_size=16)
    eve = {"spot": np.linspace(100, 120, 9), "maturity": 0.5001, "rate": 0, "dividend": 0}
    assert pricer(eve | {"vol": 0.2}) == pytest.approx(102.5, abs=1e-3)
    assert pricer.metrics.edge_exercise_gap.mean > 0 < pricer.metrics.eve_exercise_gap.mean
