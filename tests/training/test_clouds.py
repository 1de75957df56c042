"""Payoffs that jump, written with plain comparisons, and their Greeks."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.core.settings import Settings
from lrv_lightning.training.plan import make_plan
from tests import payoffs
from tests.helpers import CALL, by_differences, draw, fit, formula, rms, rows

pytestmark = pytest.mark.filterwarnings("ignore::lrv_lightning.OutsideBoxWarning")


@pytest.fixture
def digital(digital_run):
    return lrv_lightning.load(digital_run, payoffs.CashOrNothing)


@pytest.fixture
def swap(swap_run):
    return lrv_lightning.load(swap_run, payoffs.Swap)


def paying(pays, size=3, **attributes):
    members = {"pays": lambda self, p, s: pays(p, s), "noise_shape": (size,)} | attributes
    return type("Mine", (payoffs.OneAsset,), members)()


def chosen(problem, **settings):
    return make_plan(problem, Settings.check({"M": 16, "device": "cpu"} | settings)).estimator


@pytest.mark.parametrize(
    ("problem", "proposal"),
    [
        (payoffs.KnockOut(), "cloud"),
        (paying(lambda p, s: (s[-1] / 10).floor()), "cloud"),
        (paying(lambda p, s: torch.where(s[-1] > p.strike, s[-1] - p.strike, 0)), "mc"),
        (payoffs.MonthlyStrip(), "mc"),
        (payoffs.AssetOrNothing(), "mc"),
        (lrv_lightning.problems.Autocallable(), "mc"),
    ],
)
def test_auto_takes_clouds_for_a_users_jump_alone(problem, proposal):
    assert chosen(problem).title == proposal


def test_another_rule_takes_none_of_the_recipes_options():
    terms = {"dates": [0.5, 1], "coupon": 2, "trigger": 100, "barrier": 60}
    note = lrv_lightning.problems.Note(model=lrv_lightning.models.BlackScholes(assets=3), **terms)
    assert len(chosen(note).basis) == 3
    assert len(chosen(note, proposal={"name": "cloud", "rule": "pieces"}).basis) == 1


def test_what_clouds_cannot_average_keeps_points_and_says_why(caplog):
    problem = paying(lambda p, s: s[:2].amax() == s[1:].amax())
    assert chosen(problem).title == "mc" and "keeps plain points" in caplog.text
    with pytest.raises(LrvError, match="Use proposal=mc"):
        chosen(problem, proposal="cloud")


def test_the_directions_cross_every_jump():
    def payoff(self, p, w):
        return p.spot * (p.vol * w[:4].sum()).exp() + 0.01 * (w[5] > p.rate)

    basis = np.array(chosen(paying(None, 6, payoff=payoff)).basis)
    assert len(basis) <= 2 and np.linalg.norm(basis[:, 5]) > 0.2
    for directions, count in (("all", 6), (3, 3)):
        proposal = {"name": "cloud", "directions": directions}
        assert len(chosen(paying(None, 6, payoff=payoff), proposal=proposal).basis) == count
    with pytest.raises(LrvError, match="from 1 to 12"):
        chosen(payoffs.KnockOut(), proposal={"name": "cloud", "directions": 13})


@pytest.mark.parametrize(
    ("name", "kind", "spot"),
    [("digital", payoffs.CashOrNothing, "spot"), ("swap", payoffs.Swap, "spot1")],
)
def test_prices_and_greeks_against_a_formula(request, name, kind, spot):
    pricer, product = request.getfixturevalue(name), kind()
    params = draw(product, 4096)
    assert pricer.metrics.proposal == "cloud" and pricer.samples.shape == (256, *kind.noise_shape)
    assert name != "digital" or rms(pricer(params) - formula(product, params)) < 7e-4
    for greek, values in pricer.greeks(params).items():
        true = by_differences(product, params, greek)
        error = rms(values - true)
        assert 0.5 < pricer.metrics.greek_errors[greek].l2 / error < 2
        assert error < {f"d_{spot}": 2e-3}.get(greek, 5e-2) * rms(true)


@pytest.mark.parametrize(
    "kind",
    [
        payoffs.KnockOut,
        pytest.param(payoffs.RangeAccrual, marks=pytest.mark.slow),
        pytest.param(payoffs.TargetRedemption, marks=pytest.mark.slow),
    ],
)
def test_a_path_that_jumps_trains_as_written(kind):
    """The oracle is eager PyTorch on random draws."""
    problem = kind()
    pricer = fit(problem, 128, steps=200, test_size=128)
    assert pricer.metrics.errors.l2 < pricer.metrics.baselines["sobol"].l2 / 4
    contract = problem.domain.centre
    draws = torch.randn(1 << 19, *kind.noise_shape, generator=torch.Generator().manual_seed(0))
    values = torch.vmap(lambda w: problem.payoff(problem.domain.view(contract.float()), w))(draws)
    slack = 3 * values.std() / len(values) ** 0.5 + 3 * pricer.metrics.errors.l2
    assert abs(pricer(contract) - values.mean()) < slack


def test_a_simulated_reference_of_the_greeks_tells_the_truth():
    class Unsolved(payoffs.CashOrNothing):
        has_formula = False

    # Pieces would be exact here, and leave no error to measure.
    pricer = fit(Unsolved(), 32, proposal="cloud", steps=400, measure_greeks=True)
    product = payoffs.CashOrNothing()
    params = draw(product, 4096)
    error = rms(pricer.greeks(params)["d_spot"] - by_differences(product, params, "d_spot"))
    assert 0.5 < pricer.metrics.greek_errors["d_spot"].l2 / error < 2


def test_on_a_jump_only_the_greeks_that_do_not_exist_are_withheld(cli, digital, digital_run):
    expired = CALL | {"maturity": 0, "spot": [99, 100, 101]}
    assert digital(expired).tolist() == [0, 0, 100]
    greeks = digital.greeks(expired)
    assert greeks["d_spot"] == pytest.approx([0, math.nan, 0], nan_ok=True)
    assert greeks["d_vol"].tolist() == [0, 0, 0]
    assert greeks["d_maturity"][2] == pytest.approx(-5, rel=1e-3)
    Path("book.csv").write_text(f"{','.join(CALL)}\n100,0,0.05,0.2,100\n100,1,0.05,0.2,100")
    result = cli(
        "price", digital_run, "book.csv", "--greeks", "--problem=tests.payoffs:CashOrNothing"
    )
    on_jump, usual = rows(result.out)
    assert result.status == 0 and float(on_jump["price"]) == 0 and not on_jump["d_spot"]
    assert usual["d2_spot"] and "blank Greek: 1" in result.err and "d2_spot" in result.err


def test_an_exchange_at_a_high_correlation_and_at_expiry(swap):
    contract = {"spot1": 100, "spot2": 100, "vol1": 0.3, "vol2": 0.3, "rho12": 0.99, "maturity": 1}
    assert swap.greeks(contract)["d2_spot1"] == pytest.approx(0.0940, rel=0.03)
    expired = swap.greeks(contract | {"spot1": 105, "maturity": 0})
    assert (expired["d_spot1"], expired["d_spot2"], expired["d2_spot1"]) == pytest.approx(
        (1, -1, 0)
    )
    assert swap(contract | {"spot1": 105, "rho12": 1}) == pytest.approx(5, abs=1e-2)


def test_a_greek_on_the_edge_of_the_box_is_that_of_the_inside():
    def pays(p, s):
        return (s[-1] - p.strike).relu() + 50 * (p.vol - 0.4).relu()

    pricer = fit(paying(pays, 1), 64, steps=2)
    edge, inside = pricer.greeks(CALL | {"vol": [0.4, 0.3999]})["d_vol"]
    assert edge == pytest.approx(inside, rel=1e-2)


def test_no_gamma_without_noise_or_beside_a_barrier():
    note = fit("autocallable", 16, steps=2, test_size=16)
    contract = {name: high for name, (_, high) in note.box.items()} | {"spot1": 100.01}
    contract |= {name: 0.02 for name in contract if name.startswith(("rate", "dividend"))}
    contract |= {"vol1": 0, "vol2": 0, "vol3": 0, "autocall": 100}
    assert note.greeks(contract)["d2_spot1"] == pytest.approx(0, abs=1e-6)
    put = fit("barrier_put", 1024, steps=2, test_size=8)
    contract = {name: sum(ends) / 2 for name, ends in put.box.items()}
    assert abs(put.greeks(contract | {"spot1": 80.001, "barrier": 80})["d2_spot1"]) < 0.02


def test_the_run_records_and_draws_its_greeks_unless_told_not_to(digital_run):
    metrics = json.loads((digital_run / "metrics.json").read_text())
    assert set(metrics["greek_errors"]["d2_spot"]) == {"l1", "l2", "linf"}
    assert "Delta and gamma, beside" in (digital_run / "report.html").read_text()
    assert fit("european_call", 8, steps=2, measure_greeks=False).metrics.greek_errors is None


def test_the_backends_and_ranks_train_clouds_alike():
    problem, settings = payoffs.CashOrNothing(), {"steps": 60, "batch_size": 32}
    fused = fit(problem, 32, **settings).metrics.errors.l2
    assert fit(problem, 32, backend="torch", **settings).metrics.errors.l2 == pytest.approx(
        fused, 0.1
    )
    assert fit(problem, 32, trainer={"devices": 2}, **settings).metrics.errors.l2 < 1.2 * fused
