"""A path problem trains on its fine grid, and is saved with its model."""

from pathlib import Path

import pytest

import lrv_lightning
from examples.sabr import Call, Sabr
from tests.helpers import draw, fit, rms
from tests.path_payoffs import Vanilla, each_row, ssvi_price

BRIEF = ["M=16", "steps=4", "test_size=8", "measure_greeks=false", "reference.samples=64"]


def test_the_points_learn_the_coarse_grids_bias_away_and_the_error_says_so(smile_run):
    pricer = lrv_lightning.load(smile_run, Vanilla)
    problem, metrics = pricer._engine.product, pricer.metrics
    params = draw(problem, 256)
    true = each_row(ssvi_price, problem, params)
    error = rms(pricer(params.numpy()) - true)
    assert problem.model.title == "local_vol" and problem.time_steps > 1
    assert error / 2 < metrics.errors.l2 < 2 * error
    assert error < metrics.reference.scheme_bias / 2
    assert metrics.reference.grid_bias < metrics.reference.scheme_bias / 10
    check = pricer.check(params[:4].numpy())
    assert (abs(check.reference - true[:4]) < 4 * check.reference_error + 0.005).all()
    assert {"d_skew", "d_eta", "d_long_vol", "d2_spot"} <= pricer.greeks(params[:1]).keys()


def test_the_model_is_a_group_of_the_command_line(cli):
    own = ["problem=lorenz", "problem._target_=tests.path_payoffs.Vanilla", "proposal=mc"]
    chosen = [
        "model=heston",
        "model.tenors=[1,2]",
        "problem.time_steps=1",
        "problem.domain.maturity=[0.5,1]",
    ]
    assert cli(*own, *chosen, *BRIEF, "hydra.run.dir=run").status == 0
    assert {"zero2", "v0"} <= lrv_lightning.load("run", Vanilla).box.keys()
    Path("run/metrics.json").unlink()
    assert "would change the run" in cli("resume=run", own[1], "model=local_vol").err
    assert cli("resume=run", own[1]).status == 0
    assert "takes no model" in cli("problem=phoenix", "model=heston").err
    assert "Did you mean 'model.assets'" in cli(*own, "model=local_vol", "model.asets=2").err


def test_a_model_of_ones_own_is_found_by_name_and_must_not_change(monkeypatch, tmp_path):
    problem = Call(model=Sabr(), time_steps=2)
    pricer = fit(problem, 16, proposal="mc", steps=3, test_size=8, reference={"samples": 64})
    pricer.save(tmp_path)
    params = draw(problem, 4)
    assert lrv_lightning.load(tmp_path, Call)(params).equal(pricer(params))
    monkeypatch.setattr(Sabr, "spot", lambda self, p, state, time: p.spot * (1 + state[0]))
    with pytest.raises(lrv_lightning.LrvError, match="has changed"):
        lrv_lightning.load(tmp_path, Call)
    monkeypatch.setattr(Sabr, "stored_name", lambda: "Other")
    with pytest.raises(lrv_lightning.LrvError, match="a model of your own, 'Sabr'"):
        lrv_lightning.load(tmp_path, Call)


def test_a_row_beyond_the_box_whose_smile_has_arbitrage_is_invalid(smile_run):
    contract = {"kind": "put", "spot": 100, "strike": 90, "maturity": 1, "rate": 0, "dividend": 0}
    contract |= {"vol": 0.2, "long_vol": 0.2, "skew": -0.7, "eta": [1.15, 3]}
    sound, unsound = lrv_lightning.load(smile_run, Vanilla).status(contract)
    assert sound.startswith("outside") and unsound.startswith("invalid: the surface has butterfly")
