"""What a run asks of a user's payoff before it trains."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.stats import norm

from lrv_lightning import LrvError, OutsideBoxWarning
from lrv_lightning.compiler.backends import backend
from lrv_lightning.compiler.graph import rewritten
from lrv_lightning.compiler.passes.arithmetic import free
from lrv_lightning.compiler.tracing import operators
from lrv_lightning.core.settings import Settings
from lrv_lightning.training.plan import make_plan
from tests import payoffs
from tests.helpers import CALL, black_scholes, fit


def plan(problem, **settings):
    return make_plan(problem, Settings.check({"M": 16, "device": "cpu"} | settings))


def paying(pays, **attributes):
    return type("Mine", (payoffs.OneAsset,), {"pays": pays} | attributes)()


@pytest.mark.slow
def test_a_share_of_all_fixings_reaches_one():
    normals = np.random.default_rng(0).standard_normal((200_000, 61))
    paths = 100 * np.exp((0.03 / 61 + 0.2 / math.sqrt(61) * normals).cumsum(1))
    lost = np.maximum(paths[:, -1] - 100, 0) * (paths.min(1) <= 80) * math.exp(-0.05) / 2
    expected = black_scholes(**CALL) - lost.mean()
    pricer = fit(payoffs.HalvedByADip(), 256, steps=20)
    assert expected == pytest.approx(10.419, abs=3e-3) and pricer.metrics.backend == "fused"
    assert pricer(CALL) == pytest.approx(expected, abs=pricer.metrics.errors.linf)
    assert pricer.check(CALL).reference == pytest.approx(expected, abs=0.01)


def driftless_call(deviation):
    """On 100 exp(deviation W), struck at 100."""
    return 100 * (math.exp(deviation**2 / 2) * norm.cdf(deviation) - 0.5)


def test_a_maturity_on_a_date_counts_that_date():
    pricer = fit(payoffs.MonthlyStrip(), 256, steps=100)
    expected = sum(driftless_call(0.2 * math.sqrt(month / 12)) for month in (1, 2, 3, 4))
    assert expected == pytest.approx(15.04, abs=5e-3) and pricer.metrics.backend == "fused"
    assert pricer(CALL | {"maturity": 4 / 12}) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("settings", [{}, {"backend": "torch"}, {"proposal": "antithetic"}])
def test_a_payoff_may_change_its_sample_in_place(settings):
    pricer = fit(payoffs.HalvesItsSample(), 64, steps=50, **settings)
    prices = {pricer(CALL).item() for _ in range(3)}
    assert len(prices) == 1 and prices.pop() == pytest.approx(driftless_call(0.1), abs=5e-3)


@pytest.mark.parametrize("kind", [payoffs.HalvedByADip, payoffs.MonthlyStrip])
def test_a_careless_compiler_would_be_caught(kind, monkeypatch, caplog):
    """The first fails on most contracts, and the second only at round numbers."""
    monkeypatch.setattr(backend, "loosened", lambda trace: rewritten(trace, free))
    assert plan(kind()).estimator.compiled.backend_name == "torch"
    assert len(caplog.records) == 1 and "differs from eager PyTorch at spot" in caplog.text
    with pytest.raises(LrvError, match=r"backend=fused: the fused kernel of .* differs"):
        plan(kind(), backend="fused")


def test_a_fault_on_one_face_of_the_box_would_be_caught(monkeypatch):
    monkeypatch.setitem(operators.ELEMENTWISE, "eq", lambda a, b: b < a)
    assert plan(payoffs.Switchable()).estimator.compiled.backend_name == "torch"


@pytest.mark.parametrize(
    "pays",
    [
        lambda self, p, s: torch.where(s[0] > 1.2 * p.strike, 2.0, (s[0] - p.strike).relu()),
        lambda self, p, s: (s[0] - p.strike).clamp(0, 30),
        lambda self, p, s: (s[0] - p.strike).relu() * (s[0] > 80),
        lambda self, p, s: (s[0] - p.strike).relu() ** 2,
        lambda self, p, s: (s[0] - p.strike).relu() - 0.01,
    ],
    ids=["a rebate", "a cap", "a fixed level", "a power", "a fee"],
)
def test_a_payoff_that_does_not_scale_is_refused(pays):
    with pytest.raises(LrvError, match=r"Mine\.scales_with=.* does not hold"):
        plan(paying(pays, scales_with=("strike", "spot")))


def test_a_barrier_scales_only_if_it_is_listed(caplog):
    def knock_out(*names):
        return type("Mine", (payoffs.KnockOut,), {"scales_with": names})()

    assert plan(knock_out("strike", "spot", "barrier")).estimator.compiled.backend_name == "fused"
    assert not caplog.text
    with pytest.raises(LrvError, match="scales_with"):
        plan(knock_out("strike", "spot"))


def test_a_ramp_that_does_not_scale_leaves_other_scales_outside(caplog):
    pricer = fit(payoffs.AssetOrNothing(), 64, steps=50)
    small = CALL | {"spot": 1.08, "strike": 1.08}
    assert "scales, but not as it is priced" in caplog.text
    assert pricer.status(CALL) == ["ok"] and "at that scale only" in pricer.status(small)[0]
    assert pricer.check(small).reference == pytest.approx(1.08 * norm.cdf(0.35), abs=1e-3)
    with pytest.warns(OutsideBoxWarning, match="check"):
        pricer(small)


def test_compiled_code_survives_collection_in_a_cycle():
    """In a process of its own, since the fault is a crash."""
    script = """
import gc, torch
from lrv_lightning.compiler.backends import Backend
for n in range(20):
    kernel = Backend().kernel(lambda p, w: (p + n * w).exp(), torch.ones(1), torch.ones(1))
    kernel.bind(torch.ones(4, 1))(torch.ones(2, 1).double())
    kernel.itself = kernel
    del kernel
    gc.collect()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
