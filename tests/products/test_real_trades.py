"""The option, the Asian and the phoenix note in mid-life, against oracles that share no code."""

import itertools

import numpy as np
import pytest
import QuantLib as ql

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.problems import AsianOption, Phoenix
from scripts.shared import quantlib
from tests.helpers import CALL, chain_errors, draw, row, rows, simulate

ASIAN_HEADER = (
    "kind,spot,next_fixing,maturity,rate,dividend,vol,strike,fixings_left,fixings_done,average"
)
ASIAN = {"kind": "put", "spot": 98, "next_fixing": 0.1, "maturity": 0.6, "rate": 0.04}
ASIAN |= {"dividend": 0.02, "vol": 0.3, "strike": 100}
ASIAN |= {"fixings_left": 6, "fixings_done": 4, "average": 104}


def test_the_option_is_within_a_tenth_of_a_vol_point(option_run):
    pricer, rng = lrv_lightning.load(option_run), np.random.default_rng(0)
    maturity = rng.choice([0.004, 3 / 365, 0.02, 0.1, 0.5, 2, 5], 20_000)
    vol = rng.uniform(0, 0.85, len(maturity)).clip(0.05, 0.8)
    spot = (4500 * np.exp(vol * maturity**0.5 * rng.uniform(-2.5, 2.5, len(vol)))).clip(2250, 6750)
    book = {"kind": rng.choice([1, -1], len(vol)), "spot": spot, "maturity": maturity, "vol": vol}
    book |= {"rate": rng.uniform(-0.01, 0.08, len(vol)), "dividend": rng.uniform(0, 0.08, len(vol))}
    assert chain_errors(pricer(book | {"strike": 4500}), **book, strike=4500).max() < 0.1


def test_the_option_keeps_parity_and_convexity(option_run):
    pricer, strikes = lrv_lightning.load(option_run), np.arange(70.0, 190, 2)
    book = CALL | {"dividend": 0.03, "strike": strikes, "kind": [["call"], ["Put"]]}
    calls, puts = prices = pricer(book)
    slack = 2 * pricer.metrics.errors.linf
    assert calls - puts == pytest.approx(100 * np.exp(-0.03) - strikes * np.exp(-0.05), abs=slack)
    assert (np.diff(prices, 2) > 0).all() and (pricer.greeks(book)["d2_spot"] > 0).all()
    assert calls[15] == pytest.approx(8.6525, abs=5e-4)
    assert pricer(CALL | {"dividend": 0, "type": "put"}) == pytest.approx(5.5735, abs=5e-4)
    with pytest.raises(LrvError, match="missing column 'strike'"):
        pricer({key: x for key, x in book.items() if key != "strike"})


def by_quantlib(kind, left, done):
    days = np.linspace(36, 216, left) if left > 1 else [216]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        104.0 * done,
        done,
        [quantlib.TODAY + int(x) for x in days],
        ql.PlainVanillaPayoff(kind, 100),
        quantlib.exercise(0.6),
    )
    process = quantlib.black_scholes(98, 0.04, 0.02, 0.3)
    engine = ql.MCDiscreteArithmeticAPEngine(
        process, "lowdiscrepancy", True, requiredSamples=2**17 - 1
    )
    option.setPricingEngine(engine)
    return option.NPV()


@pytest.mark.parametrize(("kind", "left", "done"), [(1, 6, 4), (-1, 11, 0), (-1, 1, 11), (1, 2, 1)])
def test_the_asian_is_quantlibs(asian_run, kind, left, done):
    contract = ASIAN | {"kind": kind, "fixings_left": left, "fixings_done": done}
    expected, pricer = by_quantlib(kind, left, done), lrv_lightning.load(asian_run)
    assert simulate(AsianOption(), row(AsianOption(), contract))[0] == pytest.approx(
        expected, abs=2e-3
    )
    assert pricer(contract) == pytest.approx(expected, abs=2 * pricer.metrics.edge_errors.linf)


def test_the_asian_needs_only_what_the_trade_has(asian_run):
    pricer = lrv_lightning.load(asian_run)
    fresh = ASIAN | {"fixings_done": 0, "average": [0, None, "", np.nan, 100]}
    assert pricer.status(fresh) == ["ok"] * 5 and len(set(pricer(fresh))) == 1
    last = ASIAN | {"fixings_left": 1, "maturity": 1.5, "next_fixing": [1.5, 0.3, np.nan]}
    assert pricer.status(last) == ["ok"] * 3 and len(set(pricer(last))) == 1
    for change, reason in [
        ({"average": 0}, "average is 0"),
        ({"average": None}, "average is missing"),
        ({"next_fixing": 0.7}, "must not be after maturity"),
        ({"fixings_left": 13}, "from 1 to 12"),
    ]:
        (status,) = pricer.status(ASIAN | change)
        assert status.startswith("invalid") and reason in status


def by_term_sheet(note, paths=400_000):
    def triple(name):
        return np.array([note[f"{name}{i}"] for i in (1, 2, 3)])

    rng, vol, levels = np.random.default_rng(0), triple("vol"), triple("spot")
    a, b, c = note["rho12"], note["rho13"], note["rho23"]
    paid, missed, is_live = np.zeros(paths), np.full(paths, note["missed"]), np.ones(paths, bool)
    times = note["next_date"] + 0.25 * np.arange(note["dates_left"])
    for before, now in itertools.pairwise([0, *times]):
        shocks = rng.multivariate_normal([0] * 3, [[1, a, b], [a, 1, c], [b, c, 1]], paths)
        carry = (note["rate"] - triple("dividend") - vol**2 / 2) * (now - before)
        levels = levels * np.exp(carry + vol * np.sqrt(now - before) * shocks)
        worst, cash = levels.min(1), np.zeros(paths)
        is_good = worst >= note["coupon_barrier"]
        cash[is_good] = 25 * note["coupon"] * (1 + missed[is_good])
        missed = np.where(is_good, 0, missed + 1)
        ends = (worst >= note["autocall"]) | (now == times[-1])
        cash[ends] += np.where(worst >= note["barrier"], 100, worst)[ends]
        paid += is_live * cash * np.exp(-note["rate"] * now)
        is_live &= ~ends
    return paid.mean(), paid.std() / paths**0.5


def test_the_phoenix_pays_what_its_term_sheet_says(phoenix_run):
    product, pricer = Phoenix(), lrv_lightning.load(phoenix_run)
    params = draw(product, 5)
    params[:, 4] = params.new_tensor([1, 2, 4, 7, 8])
    notes = (dict(zip(product.domain.names, x, strict=True)) for x in params.tolist())
    expected, errors = np.array([by_term_sheet(note) for note in notes]).T
    simulated, own = simulate(product, params)
    assert (abs(simulated.numpy() - expected) < 4 * (errors + own)).all()
    assert abs(pricer(params).numpy() - expected).max() < 4 * pricer.metrics.errors.l2
    assert pricer.metrics.errors.l2 < pricer.metrics.baselines["sobol"].l2


def test_a_phoenix_on_its_levels_on_its_last_day(phoenix_run):
    pricer = lrv_lightning.load(phoenix_run)
    note = {name: high for name, (_, high) in pricer.box.items()} | {
        "next_date": 0,
        "dates_left": 1,
    }
    found = pricer.check(note | {"spot2": [80, 79.99, 70, 69.99]}).reference
    assert found == pytest.approx([100 + 5 * 3.5, 100, 100, 69.99], abs=1e-3)


def test_an_asians_theta_adds_the_greeks_of_all_its_times(price_lines, asian_run):
    trade = "call,102,0.08,0.5,0.04,0.01,0.3,100,6,6,99"
    result = price_lines(ASIAN_HEADER, trade, flags="--greeks", on=asian_run)
    (row,) = rows(result.out)
    assert "theta is -(d_next_fixing + d_maturity)" in result.err
    assert -float(row["d_next_fixing"]) - float(row["d_maturity"]) == pytest.approx(-7.23, rel=0.03)


def test_an_asian_beyond_the_counts_names_them_and_the_setting(price_lines, asian_run, cli):
    lines = [ASIAN_HEADER, "call,82,,2027-03-08,0.04,0.01,0.3,80,0,12,83"]
    lines += ["call,71,2027-03-02,2027-03-10,0.04,0.04,0.35,70,7,14,69"]
    fixed, daily = rows(price_lines(*lines, flags="--as-of 2027-03-01", on=asian_run).out)
    assert "fixings_left is 0" in fixed["status"]
    setting = daily["status"].rpartition("train with ")[2]
    brief = ["M=128", "steps=150", "test_size=64", "measure_greeks=false", "hydra.run.dir=daily"]
    assert cli("problem=asian_option", setting, *brief).status == 0
    _, daily = rows(price_lines(*lines, flags="--as-of 2027-03-01", on="daily").out)
    error = lrv_lightning.load("daily").metrics.errors.l2
    assert daily["status"] == "ok" and float(daily["price"]) == pytest.approx(0.1851, abs=3 * error)


def test_a_spot_far_from_its_strike_is_named_as_such(price_lines):
    lines = ["kind,spot,strike,maturity,rate,dividend,vol", "put,130,55,0.1,0.04,0,0.5"]
    assert "spot 130 is over 150% of the strike 55" in price_lines(*lines).out
