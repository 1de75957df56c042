"""A tolerance in place of M: the policy on made-up error laws, and whole runs."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import lrv_lightning
from lrv_lightning.core.metrics import Trial
from lrv_lightning.problems import EuropeanCall
from lrv_lightning.training.sizing import Attempt, Candidate, Sizing
from tests.cli.test_survival import interrupted  # noqa: F401
from tests.helpers import black_scholes, draw, fit, rms

USUAL = Candidate("mc", 1024, 2500, 65536, None)
SIZING = Sizing(1e-3, USUAL, 1e-6, "float32")
QUICK = (
    "problem=european_call",
    "steps=150",
    "test_size=4096",
    "measure_greeks=false",
    "hydra.run.dir=run",
)


def searched(sizing, law):
    """A short training is a fifth worse than a full one."""
    trials = []
    while isinstance(attempt := sizing.next(trials), Attempt):
        error = law(attempt.proposal, attempt.M) * (1 if attempt.is_full else 1.2)
        figures = {
            "cost": attempt.M,
            "l2": error,
            "upper": 1.03 * error,
            "seconds": attempt.steps / 100,
        }
        trials.append(Trial(**attempt._asdict(), **figures))
        assert len(trials) < 12
    return trials, attempt


@pytest.mark.parametrize("rate", [0.5, 1, 1.8])
@pytest.mark.parametrize("needed", [5, 40, 300, 1500, 20_000])
def test_it_ends_near_the_least_size_that_would_do(rate, needed):
    trials, shortfall = searched(SIZING, lambda _, M: 1e-3 * (needed / M) ** rate)
    assert shortfall is None and needed <= SIZING.best(trials).M <= 2 * needed
    assert sum(x.is_full for x in trials) <= 2


@pytest.mark.parametrize(
    ("changes", "law", "reason"),
    [
        ({"tolerance": 1e-8}, lambda _, M: 1 / M**2, "float32's rounding"),
        (
            {"max_M": 100, "candidate": replace(USUAL, most=100)},
            lambda _, M: 1 / M,
            "max_M=100",
        ),
        ({"max_seconds": 6}, lambda _, M: 1 / M, "max_seconds=6"),
        (
            {"candidate": replace(USUAL, discretisation="Euler")},
            lambda _, M: 2e-3 + 0.01 / M,
            "bias",
        ),
        ({}, lambda _, M: 1.1e-3 + 1 / M, "stopped falling"),
        ({}, lambda _, M: 1e3 / M, "raise max_M"),
    ],
)
def test_what_is_out_of_reach_ends_with_its_reason(changes, law, reason):
    sizing = replace(SIZING, **changes)
    trials, shortfall = searched(sizing, law)
    assert reason in shortfall and sizing.best(trials).l2 == min(x.l2 for x in trials)


def test_a_search_meets_its_tolerance_and_resumes_to_the_same_bits(cli, interrupted):  # noqa: F811
    again = interrupted(*QUICK, "tolerance=4e-4")
    assert "would change the run" in cli(*again, "tolerance=1e-3").err
    result = cli(*QUICK, "tolerance=4e-4", "resume=true")
    pricer, params = lrv_lightning.load("run"), draw(EuropeanCall(), 8192).numpy()
    assert result.status == 0 and "0.0004 is met" in result.out
    assert (
        pricer.metrics.proposal == "cloud" and rms(pricer(params) - black_scholes(*params.T)) < 4e-4
    )
    assert pricer.metrics.errors.l2 not in [x.l2 for x in pricer.metrics.search.trials]
    unbroken = fit("european_call", tolerance=4e-4, steps=150, test_size=4096)
    assert torch.equal(unbroken.samples, pricer.samples)


def test_a_search_that_falls_short_saves_its_best_and_says_why(cli):
    result = cli(*QUICK, "tolerance=1e-4", "max_M=16", "proposal=mc")
    assert result.status == 1 and "max_M=16 is too few" in result.err
    assert (
        lrv_lightning.load("run").metrics.M == 16
        and "was not met" in Path("run/report.html").read_text()
    )
    assert json.loads(Path("run/metrics.json").read_text())["settings"]["tolerance"] == 1e-4


@pytest.mark.parametrize("arguments", ["tolerance=1e-3 M=64", "tolerance=0", "max_M=64"])
def test_what_is_refused(cli, arguments):
    result = cli(*arguments.split())
    assert (result.status, result.err.count("\n")) == (2, 1) and "tolerance" in result.err
