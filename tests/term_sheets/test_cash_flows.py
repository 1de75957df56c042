"""What a note pays: on paths worked out by hand, and in the mean against plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lrv_lightning.estimators import Mean
from lrv_lightning.kernels import Backend
from lrv_lightning.models import BlackScholes
from lrv_lightning.problems import Note
from lrv_lightning.truth.values import SimulatedTruth
from tests.helpers import row

DATES = [0.25, 0.5, 0.75, 1]
PHOENIX = {"coupon": 2, "coupon_barrier": 70, "memory": True, "trigger": 100, "barrier": 60}


def on_path(terms, worst, lows=None, **state):
    """Returns the undiscounted value on these levels."""
    note = Note(dates=DATES, **terms)
    numbers = {name: low for name, (low, _) in note.domain.ranges.items()} | {"maturity": 1} | state
    spot, ones = torch.tensor(worst).float(), torch.ones(4)
    path = SimpleNamespace(spot=spot, low=torch.tensor(lows or worst).float(), state=spot[:, None])
    path.discount, path.bond = ones, lambda _: ones
    return note.value(note.domain.view(row(note, numbers)[0].float()), path)


@pytest.mark.parametrize(
    ("changes", "worst", "state", "paid"),
    [
        ({}, [100, 0, 0, 0], {}, 102),
        ({}, [69, 69, 70, 60], {}, 106),
        ({}, [80, 65, 65, 59], {}, 61),
        ({}, [65, 65, 101, 50], {"missed": 1}, 108),
        ({"memory": False}, [65, 65, 101, 50], {}, 102),
        ({"first_call": 2, "step_down": 5, "premium": 1}, [120, 99, 95, 0], {}, 109),
        ({"trigger": [110, 105, 90]}, [109, 104, 90, 0], {}, 106),
        ({"trigger": 65}, [66, 100, 100, 100], {}, 100),
        ({"strike": 80}, [65, 65, 65, 40], {}, 50),
        ({}, [100, 100, 80, 80], {"maturity": 0.5, "missed": 2}, 108),
        ({}, [100, 100, 100, 100], {"maturity": 0}, 0),
    ],
)
def test_a_path_worked_out_by_hand(changes, worst, state, paid):
    assert on_path(PHOENIX | changes, worst, **state) == pytest.approx(paid)


def test_a_daily_barrier_remembers_and_an_issuer_gets_the_choice():
    daily, levels = {"barrier": 70, "watched": "daily"}, [90, 90, 90, 85]
    assert on_path(daily, levels, [80, 69, 80, 80]) == 85
    assert on_path(daily, levels, [80, 70, 80, 80]) == 100
    assert on_path(daily, levels, knocked_in=1) == 85
    assert on_path(daily, [90, 90, 90, 105], knocked_in=1) == 100
    assert on_path(daily, levels, [60, 90, 90, 85], maturity=0.7) == 100
    choice = on_path(daily | {"coupon": 3, "call": "issuer", "first_call": 2}, levels, knocked_in=1)
    assert choice.values.tolist() == [103, 106, 109, 97] and choice.by == "issuer"
    assert choice.allowed[:3].tolist() == [False, True, True]


def test_a_note_in_mid_life_against_numpy():
    terms = PHOENIX | {"step_down": 4, "premium": 0.5, "barrier": 72, "watched": "daily"}
    note = Note(BlackScholes(2), dates=DATES, payment_lag=20, spread="2%", **terms)
    market = {"spot1": 88, "spot2": 80, "vol1": 0.3, "vol2": 0.25, "rho12": 0.5, "rate": 0.04}
    market |= {"dividend1": 0.02, "dividend2": 0, "maturity": 140 / 252, "missed": 1}
    fixed = {name: low for name, (low, _) in note.domain.ranges.items()}
    ours = SimulatedTruth(Mean(note.finer(), 2**13, Backend()), row(note, fixed | market), "tests")

    paths, rng, vols = 200_000, np.random.default_rng(0), np.array([0.3, 0.25])
    factor = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    spots, total, owed = np.tile([88.0, 80.0], (paths, 1)), np.zeros(paths), np.ones(paths)
    is_alive, is_knocked_in, numbers = np.ones(paths, bool), False, {14: 2, 77: 3, 140: 4}
    for day in range(1, 141):
        shocks = vols * (rng.standard_normal((paths, 2)) @ factor.T) / 252**0.5
        spots *= np.exp((0.04 - np.array([0.02, 0]) - vols**2 / 2) / 252 + shocks)
        worst = spots.min(1)
        is_knocked_in = is_knocked_in | (worst < 72)
        if number := numbers.get(day):
            owed += 1
            cash, owed = np.where(worst >= 70, 2 * owed, 0), np.where(worst >= 70, 0, owed)
            is_called = (worst >= 100 - 4 * (number - 1)) & (number < 4)
            cash += is_called * (100 + 0.5 * number)
            cash += (number == 4) * np.where(is_knocked_in, np.minimum(worst, 100), 100)
            total += is_alive * cash * np.exp(-0.06 * (day / 252 + 20 / 365))
            is_alive &= ~is_called
    noise = np.hypot(total.std() / paths**0.5, ours.error)
    assert ours.values.item() == pytest.approx(total.mean(), abs=4 * noise)
