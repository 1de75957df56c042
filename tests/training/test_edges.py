"""Faces and corners of the box, and the choice between the start and the trained points."""

import itertools
import json

import numpy as np
import pytest
import torch

import lrv_lightning
from lrv_lightning.domain import Draws
from lrv_lightning.problems import PROBLEMS, WorstOfPut
from scripts.shared import quantlib
from tests import payoffs
from tests.helpers import CALL, black_scholes, fit, generator


def test_edge_draws_reach_every_order_equally_and_stay_valid():
    """A uniform chance for each of n parameters gives 0 to n ends with equal probability."""
    domain, count = payoffs.OneAsset().domain, 60_000
    params = Draws(domain)(count, generator(), count).numpy()
    ends = ((params == domain.low) | (params == domain.high)).sum(1)
    assert np.bincount(ends) == pytest.approx([count / 6] * 6, abs=4 * (count * 5 / 36) ** 0.5)
    basket = WorstOfPut().domain
    assert basket.contains(Draws(basket)(4096, generator(), 4096)).all()


def test_only_the_papers_problems_train_without_edges():
    uniform = {
        name for name, kind in PROBLEMS.items() if name != "note" and not kind().recipe.edge_share
    }
    assert uniform == {"european_call", "worst_of_put", "barrier_put", "lorenz"}


def test_edge_errors_cover_the_corners_and_are_shown(call, call_run):
    corners = list(itertools.product(*call.box.values()))
    misses = abs(call(corners) - [black_scholes(*corner) for corner in corners])
    edges = call.metrics.edge_errors
    assert misses.max() <= 1.01 * edges.linf and edges.l2 > call.metrics.errors.l2
    assert json.loads((call_run / "metrics.json").read_text())["edge_errors"] == dict(edges)
    assert "on the edges" in (call_run / "report.html").read_text()


def test_a_payoff_that_differs_on_one_face_is_trained_and_measured_there():
    contract = CALL | {"spot": 110, "strike": 90, "vol": 0.4}
    misses = {}
    for share in (0, None):
        pricer = fit(payoffs.Switchable(), 64, steps=300, test_size=1024, edge_share=share)
        misses[share] = abs(pricer(contract | {"is_call": 1}).item() - black_scholes(**contract))
        assert misses[share] < 1.05 * pricer.metrics.edge_errors.linf
    assert misses[None] < misses[0] / 3


def test_a_payoff_that_is_nan_on_a_face_still_trains():
    class PerYear(payoffs.OneAsset):
        box = payoffs.OneAsset.box | {"vol": (0, 0.4)}

        def pays(self, p, fixings):
            return super().pays(p, fixings) * (p.vol / p.vol)

    run = fit(PerYear(), 32, steps=200).metrics
    assert run.errors.l2 < run.initial_errors.l2 / 2 and run.edge_errors.linf < 0.1


def test_heston_holds_at_all_its_corners(heston_run):
    pricer = lrv_lightning.load(heston_run)
    corners = list(itertools.product(*pricer.box.values()))
    misses = abs(pricer(corners) - [quantlib.heston_call(*corner) for corner in corners])
    assert len(corners) == 512 and misses.max() < 0.03 and pricer.metrics.errors.l2 < 1e-3


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (payoffs.KnockOut(), {"proposal": "mc", "steps": 200}),
        ("european_call", {"steps": 20, "optimizer": {"name": "adam", "lr": 1}}),
    ],
)
def test_points_that_got_worse_are_not_handed_back(problem, settings):
    with pytest.warns(UserWarning, match="made the points worse"):
        run = lrv_lightning.fit(problem, 256, device="cpu", test_size=256, **settings).metrics
    assert run.kept_start and run.errors == run.initial_errors


def test_a_basket_on_its_barrier_at_expiry_is_repaid():
    pricer = fit("autocallable", 16, steps=2, test_size=16)
    contract = {name: low for name, (low, _) in pricer.box.items()} | {"maturity": 0}
    levels = torch.tensor([65, 65 - 1e-3, 70, 100 / 3], dtype=torch.float64)
    book = contract | {"spot1": levels, "barrier": [65, 65, 70, 100 / 3]}
    with pytest.warns(lrv_lightning.OutsideBoxWarning):
        assert pricer(book, extrapolate=True).tolist() == pytest.approx([100, 65, 100, 100], 1e-4)
    assert pricer.check(book).reference.tolist() == pytest.approx([100, 65, 100, 100], 1e-4)
