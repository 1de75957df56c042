"""Early exercise: the learned rule against a grid, its gap, and the refusal of a look ahead."""

import os
import signal
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lrv_lightning
from lrv_lightning import Exercise, LrvError
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators.dual import Dual
from lrv_lightning.estimators.stopping import Choices
from lrv_lightning.problems import BermudanOption
from lrv_lightning.training.rule_learner import RuleLearner
from tests.helpers import ROOT, draw, fit, prices, rms, rows
from tests.path_payoffs import PlainBermudan, Vanilla, bermudan_on_a_grid, each_row

on_a_grid = partial(bermudan_on_a_grid, 4)


def test_the_price_is_the_true_one_within_the_error_and_the_gap(bermudan_run):
    pricer = lrv_lightning.load(bermudan_run)
    problem, metrics = pricer._engine.product, pricer.metrics
    params = draw(problem, 64)
    true = each_row(on_a_grid, problem, params)
    european = each_row(partial(bermudan_on_a_grid, 1), problem, params)
    error = rms(pricer(params.numpy()) - true)
    assert error < 2 * (metrics.errors.l2 + metrics.exercise_gap.mean)
    assert error < rms(true - european) / 5
    assert "Exercise gap" in repr(pricer)
    assert 'id="exercise-gap"' in (bermudan_run / "report.html").read_text()
    assert "rule/price" in EventAccumulator(str(bermudan_run)).Reload().Tags()["scalars"]


def test_a_rule_that_never_stops_has_the_whole_premium_as_its_gap(bermudan_run):
    problem = lrv_lightning.load(bermudan_run)._engine.product
    rule, params = problem.exercise_rule, draw(problem, 8)
    bias = torch.zeros_like(rule.network.last_bias)
    bias[:, rule.hinges * (1 + rule.scaling.mean.shape[1])] = -1
    never = replace(rule, network=replace(rule.network, last=0 * rule.network.last, last_bias=bias))
    good, bad = (
        Dual(Choices(problem.with_exercise_rule(x), Backend())).gap(params, 0)
        for x in (rule, never)
    )
    european = each_row(partial(bermudan_on_a_grid, 1), problem, params)
    premium = (each_row(on_a_grid, problem, params) - european).mean()
    assert premium - 3 * bad.noise < bad.mean < 2 * premium
    assert good.mean < bad.mean / 10


def offering(offer):
    return type("Peeking", (PlainBermudan,), {"offer": lambda _, *given: offer(*given)})()


class PeekingOnAPath(Vanilla):
    def dates(self, p):
        return [0.5, 1, 1.5]

    def value(self, p, path):
        return Exercise(path.discount * 100, path.spot[[0, 2, 2]], by="issuer")


def coupons(pays):
    return torch.cat([torch.ones(3), pays[-1:]])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: offering(lambda x, s: Exercise(x, s[[2, 6, 8, 11]])),
            "`state` on date 2 .* row 7",
        ),
        (lambda: offering(lambda x, s: Exercise(x, s[2::3] / s.mean())), "`state` on date 1"),
        (lambda: offering(lambda x, s: Exercise(x, s[2::3], x >= x[-1])), "`allowed` on date 1"),
        (lambda: offering(lambda x, s: Exercise(coupons(x), s[[2, 5, 9, 11]])), "on date 3"),
        (PeekingOnAPath, "`state` on date 2 of 3"),
        (lambda: offering(lambda x, s: Exercise(x, s)), r"state has shape \(12,\)"),
        (lambda: offering(lambda x, s: Exercise(x, x, x[1:] > 0)), r"allowed has shape \(3,\)"),
        (lambda: offering(lambda x, s: Exercise(x.sum(), x)), r"values has shape \(\)"),
        (lambda: offering(lambda x, s: Exercise(x, x, by="writer")), "holder, issuer"),
    ],
)
def test_a_look_ahead_or_a_wrong_shape_is_refused(build, words):
    with pytest.raises(LrvError, match=words):
        fit(build(), 8)


def test_values_that_are_later_cash_flows_are_allowed_but_never_shown_to_the_rule():
    later = offering(lambda x, s: Exercise(x.flip(0).cumsum(0).flip(0), s[2::3]))
    information = Choices(later, Backend()).information
    assert information.known_rows == [3, 6, 9, 12] and not information.state_fixes_values


def test_a_state_that_tells_nothing_shows_in_the_gap_and_the_run_warns():
    blind = offering(lambda x, s: Exercise(x, s[:1].expand(4)))
    with pytest.warns(UserWarning, match="exercise gap is well above"):
        pricer = fit(blind, 256, proposal="mc", steps=30, rule_steps=60, test_size=32)
    assert pricer.metrics.exercise_gap.mean > 0.1


def test_a_run_stopped_in_its_rule_resumes_to_the_same_bits(cli, monkeypatch):
    run = ["problem=bermudan_option", "problem.exercise_dates=2", "proposal=mc", "M=32", "steps=3"]
    run += ["rule_steps=20", "test_size=8", "measure_greeks=false", "reference.samples=256"]
    assert cli(*run, "hydra.run.dir=whole").status == 0
    step = RuleLearner.training_step

    def stopping(self, batch, index):
        if self.steps_done == 7:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(RuleLearner, "training_step", stopping)
        assert cli(*run, "hydra.run.dir=parts").status == 128 + signal.SIGTERM
    assert not Path("parts/metrics.json").exists() and cli("resume=parts").status == 0
    whole, parts = map(lrv_lightning.load, ("whole", "parts"))
    params = draw(whole._engine.product, 8)
    assert whole(params).equal(parts(params)) and whole.samples.equal(parts.samples)


@pytest.mark.slow
def test_two_ranks_train_under_the_rule_that_one_learns():
    problem = BermudanOption(exercise_dates=3, domain={"kind": "put"})
    one, two = (
        fit(problem, 32, steps=60, rule_steps=100, trainer={"devices": count}).metrics
        for count in (1, 2)
    )
    assert two.exercise_gap == one.exercise_gap
    assert two.errors.l2 < two.initial_errors.l2 / 1.5
    assert two.errors.l2 != one.errors.l2


def test_a_book_is_priced_at_any_scale_and_only_in_its_own_style(price_lines, bermudan_run):
    header, *trades = (ROOT / "examples" / "bermudans.csv").read_text().splitlines()
    others = [trades[0].replace("Bermudan", x) for x in ("American", "European")]
    result = price_lines(header, trades[0], *others, on=bermudan_run)
    assert prices(result)[0] == pytest.approx(on_a_grid(-1, 36, 1, 40, 0.04, 0, 0.2), abs=0.03)
    _, american, european = (x["status"] for x in rows(result.out))
    assert "exercise on any day" in american and "no early exercise" in european
    assert "problem=bermudan_option" in rows(price_lines(header, trades[0]).out)[0]["status"]
