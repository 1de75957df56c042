"""Choices and counts in a box, and NumPy in a problem's definition."""

import numpy as np
import pytest
import torch

import lrv_lightning
from lrv_lightning import LrvError, OneOf, Whole, interpolate
from lrv_lightning.domain import Draws
from tests import payoffs
from tests.helpers import CALL, black_scholes, fit, generator


class Strip(payoffs.OneAsset):
    box = payoffs.OneAsset.box | {
        "side": OneOf(buy=1, sell=-1),
        "lots": Whole(1, 3),
        "fee": OneOf(0.1, 0.2, 1),
    }

    def pays(self, p, fixings):
        return p.side * torch.where(p.lots == 2, 5, p.lots) * super().pays(p, fixings) + p.fee * 0


TRADE = CALL | {"side": "Sell", "lots": 2, "fee": 0.1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    fit(Strip(), 64, steps=100, measure_greeks=True).save(
        folder := tmp_path_factory.mktemp("strip")
    )
    return folder


def test_values_are_drawn_uniformly_and_stay_valid_on_edges_and_round_numbers():
    domain, count = Strip().domain, 30_000
    draws = Draws(domain)
    for column, size in ((5, 2), (6, 3), (7, 3)):
        counts = draws(count, generator())[:, column].unique(return_counts=True)[1]
        assert counts.tolist() == pytest.approx([count / size] * size, abs=2 * count**0.5)
    assert domain.contains(draws.rounded(draws(999, generator(), 999), generator())).all()


def test_they_are_saved_priced_by_name_and_have_no_greek(folder):
    pricer = lrv_lightning.load(folder, Strip)
    assert (pricer.box["side"], pricer.box["lots"]) == ((-1, 1), (1, 3))
    assert pricer(TRADE) == pytest.approx(
        -5 * black_scholes(**CALL), abs=pricer.metrics.edge_errors.linf
    )
    assert (
        list(pricer.greeks(TRADE))
        == [*(f"d_{x}" for x in CALL), "d2_spot"]
        == list(pricer.metrics.greek_errors)
    )
    assert list(pricer.metrics.errors_by_value["side"]) == ["sell", "buy"]
    assert "buy or sell" in repr(pricer) and "1 to 3, whole" in repr(pricer)
    assert pricer(torch.tensor([[100, 1, 0.05, 0.2, 100, -1, 2, 0.1]])).item() == pytest.approx(
        pricer(TRADE).item()
    )
    swapped = type("Strip", (Strip,), {"box": Strip.box | {"side": OneOf(buy=-1, sell=1)}})
    with pytest.raises(LrvError, match="was trained with side as"):
        lrv_lightning.load(folder, swapped)


@pytest.mark.parametrize(
    "change", [{"side": 0}, {"side": "hold"}, {"lots": 1.5}, {"lots": 4}, {"fee": 0.15}]
)
def test_any_other_value_is_refused(folder, change):
    with pytest.raises(LrvError, match=f"invalid: {next(iter(change))} .* must be"):
        lrv_lightning.load(folder, Strip)(TRADE | change, extrapolate=True)


def test_a_run_may_narrow_them_and_nothing_else():
    assert Strip({"side": "sell", "lots": [2, 3]}).domain.ranges["side"] == (-1, -1)
    for change in (
        {"lots": [1, 4]},
        {"lots": [1, 2.5]},
        {"side": [0, 1]},
        {"vol": OneOf(0.1, 0.2)},
    ):
        with pytest.raises(LrvError, match=r"problem\.domain"):
            Strip(change)
    for make in (lambda: Whole(3, 1), lambda: Whole(0.5, 2), OneOf, lambda: OneOf(call="C")):
        with pytest.raises(LrvError, match="needs"):
            make()


def test_values_broadcast_in_any_number_of_dimensions(folder):
    pricer = lrv_lightning.load(folder, Strip)
    spots, vols = np.linspace(95, 105, 3)[:, None], np.array([0.15, 0.2, 0.25, 0.3])
    grid = TRADE | {"side": [[["buy"]], [["sell"]]], "spot": spots, "vol": vols}
    one = TRADE | {"spot": 105, "vol": 0.2}
    assert pricer(grid).shape == np.shape(pricer.status(grid)) == (2, 3, 4)
    assert pricer(grid)[1, 2, 1] == pricer(one)
    assert pricer.greeks(grid)["d2_spot"][1, 2, 1] == pricer.greeks(one)["d2_spot"]
    assert pricer(grid | {"vol": torch.tensor(vols)}).shape == (2, 3, 4)
    with pytest.raises(LrvError, match=r"8 of 24 contracts. Row \(0, 1, 0\)"):
        pricer(grid | {"style": [["E"], ["American"], ["E"]]})


def test_numpy_serves_as_settings_and_as_ends(tmp_path):
    class Curved(payoffs.OneAsset):
        box = payoffs.OneAsset.box | {
            "vol": np.array([0.1, 0.3]),
            "rate": (np.float32(0), np.int64(1)),
        }

        def __init__(self, times=None, scale=1.0, steps=1, domain=None):
            self.times, self.scale, self.steps, self.noise_shape = times, scale, steps, (steps,)
            super().__init__(domain)

        def pays(self, p, fixings):
            return super().pays(p, fixings) * interpolate(
                p.maturity, self.times * 2, [1, self.scale]
            )

    problem = Curved(np.array([0, 0.5]), np.float64(3), np.int64(2), {"spot": np.arange(99, 101)})
    pricer = fit(problem, np.int64(16), steps=2, folder=tmp_path)
    assert lrv_lightning.load(tmp_path, Curved)(CALL) == pricer(CALL)
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)["global_step"] == 2
