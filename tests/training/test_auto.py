"""The trial by which `proposal=auto` chooses, its safeguard, and what a run shows meanwhile."""

import io
import sys
import time

import pytest
import torch

import lrv_lightning
from lrv_lightning.core import progress
from lrv_lightning.core.errors import AccuracyWarning
from lrv_lightning.estimators.cloud_kernels import CloudKernels
from lrv_lightning.training import trial as choosing
from tests import payoffs
from tests.helpers import fit

KNOCK_OUT = "problem._target_=tests.payoffs.KnockOut"


def test_the_trial_is_told_stored_and_not_made_again_on_resuming(cli, monkeypatch, tmp_path):
    command = "problem=european_call", KNOCK_OUT, "M=32", "steps=20", "test_size=64"
    command += "measure_greeks=false", "hydra.run.dir=run"
    result = cli(*command)
    assert "proposal=auto chose pieces" in result.out
    first = lrv_lightning.load("run", payoffs.KnockOut)
    assert {x.proposal for x in first.metrics.proposal_trials} == {"mc", "moments", "pieces"}
    assert first.metrics.settings["proposal"]["rule"] == "pieces"

    monkeypatch.delattr(choosing, "_trials")
    (tmp_path / "run/metrics.json").unlink()
    assert cli(*command, "resume=true").status == 0
    again = lrv_lightning.load("run", payoffs.KnockOut)
    assert (again.samples == first.samples).all()
    assert again.metrics.proposal_trials == first.metrics.proposal_trials


def test_clouds_that_end_worse_than_sobol_points_give_way_to_them(monkeypatch):
    """Here the trial is rigged to take moments, whose clouds are made far too wide."""
    monkeypatch.setattr(choosing, "_score", lambda trial: trial.proposal != "moments")
    monkeypatch.setattr(CloudKernels, "first_width", lambda *_: 0.99)
    with pytest.warns(AccuracyWarning, match="Sobol points, so those are kept"):
        pricer = fit(payoffs.CashOrNothing(), 1024, steps=1)
    assert pricer.metrics.kept_sobol and pricer.metrics.proposal == "mc" and pricer.widths is None
    assert pricer.metrics.errors.l2 < 0.1


def test_a_quantile_of_the_contract_keeps_the_fused_kernels():
    class Default(lrv_lightning.Problem):
        box = {"chance": (0.01, 0.3), "loading": (0.2, 0.8)}
        noise_shape = (2,)

        def payoff(self, p, w):
            latent = p.loading * w[0] + (1 - p.loading**2).sqrt() * w[1]
            return 1.0 * (latent < torch.special.ndtri(p.chance))

    pricer = fit(Default(), 32, steps=20)
    assert (pricer.metrics.backend, pricer.metrics.proposal) == ("fused", "cloud")
    contract = {"chance": 0.1, "loading": 0.5}
    assert pricer(contract) == pytest.approx(0.1, abs=1e-3)
    assert pricer.greeks(contract)["d_chance"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_phase_keeps_talking_on_a_terminal_alone(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    with progress.phases_shown(), progress.phase("Judging"), progress.phase("Compiling"):
        for _ in range(3000 if is_terminal else 30):
            if screen.getvalue().count("Compiling") < 2:
                time.sleep(0.01)
    assert screen.getvalue().count("Compiling") >= 2 if is_terminal else not screen.getvalue()
