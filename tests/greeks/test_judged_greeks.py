"""What a run says of its Greeks, against formulas that it has not been given."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import lrv_lightning
from lrv_lightning import LrvError, Problem
from lrv_lightning.models import HullWhite
from lrv_lightning.problems import BermudanSwaption
from tests import payoffs
from tests.helpers import by_differences, draw, fit, rms, rows


class Bachelier(Problem):
    box = {"spot": (-20, 60), "strike": (-20, 60), "vol": (5, 30)}
    noise_shape = (1,)

    def payoff(self, p, w):
        return torch.relu(p.spot + p.vol * w[0] - p.strike)


class Digital(payoffs.OneAsset):
    """It is `CashOrNothing` without its formula."""

    box = payoffs.CashOrNothing.box
    pays = payoffs.CashOrNothing.pays


@pytest.fixture(scope="module")
def rough_run(tmp_path_factory):
    """A few plain points give a staircase, whose Greeks are poor."""
    folder = tmp_path_factory.mktemp("rough") / "run"
    fit(Digital(), 16, proposal="mc", steps=200, measure_greeks=True, folder=folder)
    return folder


def test_reported_errors_are_within_a_factor_of_two_of_the_true_ones(rough_run):
    pricer, oracle = lrv_lightning.load(rough_run, Digital), payoffs.CashOrNothing()
    params = draw(oracle, 4096)
    found = pricer.greeks(params)
    for name in ("d_spot", "d_vol", "d2_spot"):
        error = rms(found[name] - by_differences(oracle, params, name))
        assert 0.5 < pricer.metrics.greek_errors[name].l2 / error < 2, name
        low, high = pricer.metrics.greek_reference.intervals[name]
        assert error / 4 < low < error < high < 4 * error, name
    sure = pricer.metrics.certainty
    assert sure.low < pricer.metrics.errors.l2 < sure.high and 1 < sure.effective_contracts < 256


def test_an_error_that_lies_in_rare_contracts_is_reported(monkeypatch):
    monkeypatch.setattr("lrv_lightning.greeks.choice.SHARES", ())  # a wide stencil would spread it
    box = {"spot": (50, 150), "maturity": (0.001, 2)}
    pricer = fit(Digital(box), 32, proposal="mc", steps=200, measure_greeks=True)
    oracle = payoffs.CashOrNothing(box)
    params = draw(oracle, 100_000)
    gaps = pricer.greeks(params)["d2_spot"] - by_differences(oracle, params, "d2_spot")
    assert gaps.square().topk(200).values.sum() > 0.75 * gaps.square().sum()
    assert 0.5 < pricer.metrics.greek_errors["d2_spot"].l2 / rms(gaps) < 2


def test_a_rough_greek_is_named_wherever_greeks_are_shown(rough_run, price_lines):
    pricer = lrv_lightning.load(rough_run, Digital)
    assert "d2_spot" in (named := pricer.metrics.roughness)
    assert named in str(pricer) and named in (rough_run / "report.html").read_text()
    flags = f"--greeks --check --problem {__name__}:Digital"
    book = "spot,maturity,rate,vol,strike", "100,1,0.03,0.2,100"
    result = price_lines(*book, flags=flags, on=rough_run)
    assert named in result.err
    (row,) = rows(result.out)
    true_delta = 100 * math.exp(-0.03) * norm.pdf(0.05) / 20
    assert float(row["reference_d_spot"]) == pytest.approx(true_delta, rel=0.02)
    assert 0 < float(row["reference_error_d_spot"]) < 0.02 * true_delta


def test_the_chosen_bumps_are_stored_and_beat_the_narrow_ones(rough_run):
    pricer, oracle = lrv_lightning.load(rough_run, Digital), payoffs.CashOrNothing()
    assert pricer.metrics.greek_bumps == pricer._engine.greeks.method.wide_bumps
    params = draw(oracle, 50_000)  # a narrow bump errs in rare contracts
    true = by_differences(oracle, params, "d2_spot")
    narrow = pricer._engine.greeks.changed(wide_bumps={}).by_name(params)["d2_spot"][:, 0]
    assert rms(pricer.greeks(params)["d2_spot"] - true) < rms(narrow - true)


def test_a_second_opinion_has_the_true_greeks(rough_run):
    pricer, oracle = lrv_lightning.load(rough_run, Digital), payoffs.CashOrNothing()
    params = draw(oracle, 8)
    opinion = pricer.check(params, greeks=True)
    for name in ("d_spot", "d_vol", "d2_spot"):
        true = by_differences(oracle, params, name)
        assert rms(opinion.greeks[name] - true) < 0.05 * rms(true)


def test_a_spot_of_any_sign_gets_its_gamma():
    spots = np.array([-10.0, 0, 1e-3, 20])
    pricer = fit(Bachelier(), 64, steps=100)
    gamma = pricer.greeks({"spot": spots, "strike": spots, "vol": 10})["d2_spot"]
    assert gamma == pytest.approx(norm.pdf(0) / 10, rel=0.1)


def test_gammas_names_what_gets_one():
    pricer = fit(type("Volga", (Bachelier,), {"gammas": ("vol", "strike")})(), 64, steps=100)
    greeks = pricer.greeks({"spot": 30, "strike": 20, "vol": 10})
    assert [x for x in greeks if x.startswith("d2_")] == ["d2_vol", "d2_strike"]
    assert greeks["d2_strike"] == pytest.approx(norm.pdf(1) / 10, rel=0.15)
    with pytest.raises(LrvError, match="spott"):
        fit(type("Typo", (Bachelier,), {"gammas": ("spott",)})(), 8, steps=2)


def test_a_tenor_that_the_trade_never_reaches_has_no_rough_greek():
    swaption = BermudanSwaption(HullWhite(tenors=(0.5, 0.9, 4, 10)), exercise_dates=2)
    metrics = fit(swaption, 64, steps=20, rule_steps=100, test_size=32, measure_greeks=True).metrics
    sizes = metrics.greek_reference.sizes
    assert sizes["d_zero1"] == sizes["d_zero4"] == 0 and sizes["d_zero3"] > 10
    assert not {"d_zero1", "d_zero4"} & metrics.rough_greeks.keys()


class RootOfAVariance(Problem):
    """The slope of one sample in `level` has no finite variance, as in Heston's Euler scheme."""

    box = {"level": (0, 1)}
    noise_shape = (1,)

    def payoff(self, p, w):
        return (p.level + w[0]).clamp(min=0) ** 0.25


def test_wild_slopes_are_judged_by_bumps():
    pricer = fit(RootOfAVariance(), 64, steps=100, measure_greeks=True)
    levels = np.linspace(0, 1, 101)
    true = [quad(lambda x, a=a: x**0.25 * (x - a) * norm.pdf(x - a), 0, 12)[0] for a in levels]
    assert pricer.metrics.greek_reference.description.startswith("bumps")
    assert rms(pricer.greeks({"level": levels})["d_level"] - true) < 0.1 * rms(np.array(true))
    opinion = pricer.check({"level": levels[::25]}, greeks=True)
    assert opinion.greeks["d_level"] == pytest.approx(true[::25], rel=0.02)
