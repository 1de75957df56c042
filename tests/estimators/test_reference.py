"""A simulated truth that a sharper estimator may take over."""

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators import Cloud, Mean
from lrv_lightning.estimators.reference import SimulatedTruth
from tests.helpers import draw, formula, rms
from tests.payoffs import CashOrNothing


class PaysMore(CashOrNothing):
    def pays(self, p, fixings):
        return 1.05 * super().pays(p, fixings)


def refined_by_pieces_of(other):
    """Returns a digital's truth, refined a hundredfold, and its distance from the formula."""
    digital = CashOrNothing()
    params, pieces = draw(digital, 64), Cloud(other, 256, Backend(), rule="pieces")
    truth = SimulatedTruth(Mean(digital, 256, Backend()), params, "tests", sharper=pieces)
    truth.refine(truth.error / 100)
    return truth, rms(truth.values[:, 0] - formula(digital, params))


def test_exact_pieces_take_over_from_plain_points_that_confirm_them():
    truth, distance = refined_by_pieces_of(CashOrNothing())
    assert "exact pieces" in truth.description and distance < 1e-4


def test_pieces_that_plain_points_contradict_are_not_used():
    truth, distance = refined_by_pieces_of(PaysMore())
    assert "pieces" not in truth.description and distance < 4 * truth.error
