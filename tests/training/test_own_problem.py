"""A user's problem or estimator: the documented examples as printed, and the usual mistakes."""

import json
import math
import runpy
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import lrv_lightning
from lrv_lightning import LrvError, Problem
from tests.helpers import ROOT, code_blocks, fit, shell

TUTORIAL = "docs/own-problem.md"


def problem(payoff, **attributes):
    box = {"spot": (90, 110), "vol": (0.1, 0.3)}
    return type(
        "Mine", (Problem,), {"box": box, "noise_shape": (2,), "payoff": payoff} | attributes
    )


def call(self, p, w):
    return torch.relu(p.spot * torch.exp(p.vol * w[0] - p.vol**2 / 2) - 100)


def test_the_readmes_program_is_the_example_and_prices_as_a_simulation_does(monkeypatch, capsys):
    def statements(text):
        lines = (line.partition("#")[0].strip() for line in text.splitlines())
        return [line for line in lines if line and not line.startswith(('"""', "if __name__"))]

    example = ROOT / "examples" / "knock_out.py"
    assert statements(code_blocks("README.md", "python")[0]) == statements(example.read_text())

    brief = partial(lrv_lightning.fit, steps=100, test_size=64, device="cpu")
    monkeypatch.setattr(lrv_lightning, "fit", brief)
    names = runpy.run_path(str(example), run_name="__main__")
    returns = np.random.default_rng(0).normal(0.01 / 12, 0.2 / 12**0.5, (10**6, 12))
    paths = 100 * np.exp(returns.cumsum(1))
    paid = math.exp(-0.03) * (paths[:, -1] - 100).clip(0) * (paths.max(1) < 130)
    assert names["pricer"](names["trade"]) == pytest.approx(paid.mean(), abs=0.05)
    assert "d2_spot: L2" in capsys.readouterr().out
    assert Path("outputs/exported/up_and_out.c").is_file()


@pytest.mark.slow
def test_the_tutorial_runs_as_printed():
    definition, usage = code_blocks(TUTORIAL, "python")[:2]
    Path("lookback.py").write_text(definition)
    Path("use.py").write_text(usage)
    subprocess.run([sys.executable, "use.py"], check=True)
    metrics = json.loads(Path("outputs/lookback/metrics.json").read_text())
    assert metrics["backend"] == "fused"
    assert metrics["errors"]["l2"] < metrics["baselines"]["sobol"]["l2"] / 2

    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/lookback.yaml").write_text(code_blocks(TUTORIAL, "yaml")[0])
    Path("book.csv").write_text(code_blocks(TUTORIAL, "csv")[0])
    results = [shell(*shlex.split(x)[3:]) for x in code_blocks(TUTORIAL, "sh")[0].splitlines()]
    assert [result.returncode for result in results] == [0, 0]
    assert ",ok," in results[1].stdout and "d2_spot" in results[1].stdout


def test_the_example_of_an_estimator_with_its_own_cost():
    Path("example.py").write_text(code_blocks("docs/own-estimator.md", "python")[0])
    names = runpy.run_path("example.py")
    pricer, kind = names["pricer"], names["PriceAndSpread"]
    assert pricer.metrics.errors.l2 < pricer.metrics.initial_errors.l2 / 2
    # E[(S - K)+^2] for spot and strike 100, one year, no rate and vol 0.2.
    second = 1e4 * (math.exp(0.04) * norm.cdf(0.3) - 2 * norm.cdf(0.1) + norm.cdf(-0.1))
    price = 100 * (2 * norm.cdf(0.1) - 1)
    expected = [price, math.sqrt(second - price**2)]
    assert pricer([100, 1, 0, 0.2, 100])[0] == pytest.approx(
        expected, abs=4 * pricer.metrics.errors.l2
    )
    with pytest.raises(LrvError, match=r"squared error only.*optimizer=adam"):
        fit("european_call", proposal=kind, optimizer="gauss_newton")
    pricer.save("own.safetensors")
    with pytest.raises(LrvError, match=r"PriceAndSpread.*proposal=CLASS"):
        lrv_lightning.load("own.safetensors")
    assert torch.equal(lrv_lightning.load("own.safetensors", proposal=kind).samples, pricer.samples)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda self, p, w: p.spot * w, r"returned shape \(2,\), not a tensor of one number"),
        (lambda self, p, w: None, "returned None"),
        (
            lambda self, p, w: w[0] if w[0] > 0 else p.spot,
            r"test_own_problem.py, line.*torch.where",
        ),
        (lambda self, p, w: math.exp(p.vol) * w[0], "torch.exp"),
        (lambda self, p, w: torch.tensor(np.exp(w.numpy())[0]), "NumPy"),
        (lambda self, p, w: torch.randn(()) * p.spot, "random numbers"),
        (lambda self, p, w: w[:, 0], "IndexError.*no batch axis"),
        (lambda self, p, w: p.volatility * w[0], "unknown parameter 'volatility'.*spot, vol"),
        (
            lambda self, p, w: torch.log(p.spot - 95) + w[0],
            r"NaN or infinite at spot=9[0-4].*vol=0",
        ),
        (lambda self, p, w: self.step(w[0]), "set `smoothing`"),
    ],
)
def test_mistakes_are_explained(payoff, message):
    with pytest.raises(LrvError, match=message):
        fit(problem(payoff), 16, steps=2)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"box": [1, 2]}, "needs a box"),
        ({"box": {"spot": (2, 1)}}, "ends reversed"),
        ({"noise_shape": 12}, "needs a noise_shape"),
        ({"payoff": Problem.payoff}, "needs a method payoff"),
        ({"scales_with": ("spt",)}, "Did you mean 'spot'"),
        ({"exact": lambda self, p: p.spot[0]}, "gets a batch of contracts"),
    ],
)
def test_a_wrong_definition_is_explained(attributes, message):
    with pytest.raises(LrvError, match=message):
        fit(type("Wrong", (problem(call),), attributes), 16, steps=2)


def test_an_operation_that_the_tracer_lacks_trains_on_torch_after_one_line(caplog):
    pricer = fit(problem(lambda self, p, w: torch.lgamma(call(self, p, w) + 1)), 16, steps=30)
    assert pricer.metrics.backend == "torch"
    assert sum("lacks the operation lgamma" in message for message in caplog.messages) == 1


def digital(step):
    return lambda self, p, w: step(self, torch.log(p.spot / 100) + p.vol * w[0])


def test_a_bare_jump_warns_and_still_gets_a_delta(caplog):
    pricer = fit(
        problem(digital(lambda self, x: x > 0), noise_shape=(1,)), 4096, steps=2, proposal="mc"
    )
    assert "no gradient" in caplog.text
    assert pricer.greeks([100, 0.2])["d_spot"] == pytest.approx(norm.pdf(0) / 20, rel=0.03)


def test_a_smoothed_step_trains_and_is_judged_against_the_jump(caplog):
    kind = problem(digital(lambda self, x: self.step(x)), noise_shape=(1,), smoothing=0.1)
    pricer = fit(kind, 32, steps=500)
    spot, vol = np.meshgrid(np.linspace(90, 110, 40), np.linspace(0.1, 0.3, 40))
    errors = (
        pricer({"spot": spot.ravel(), "vol": vol.ravel()})
        - norm.cdf(np.log(spot / 100) / vol).ravel()
    )
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(pricer.metrics.errors.l2, rel=0.25)
    assert pricer.metrics.errors.l2 < pricer.metrics.initial_errors.l2 / 2
    assert "no gradient" not in caplog.text


def test_loading_needs_the_class_and_notices_a_changed_payoff(tmp_path):
    pricer = fit(problem(call), 16, steps=2)
    pricer.save(tmp_path)
    with pytest.raises(LrvError, match=r"'Mine'.*problem=CLASS"):
        lrv_lightning.load(tmp_path)
    refactored = problem(lambda self, p, w: 2 * call(self, p, w) / 2)
    assert lrv_lightning.load(tmp_path, refactored)([100, 0.2]) == pytest.approx(pricer([100, 0.2]))
    for changed, message in [
        (problem(lambda self, p, w: 1.001 * call(self, p, w)), "has changed since it was trained"),
        (problem(call, noise_shape=(3,)), "restore its noise_shape"),
        (problem(call, box={"vol": (0, 1), "spot": (1, 2)}), "trained on the parameters spot, vol"),
    ]:
        with pytest.raises(LrvError, match=message):
            lrv_lightning.load(tmp_path, changed)
