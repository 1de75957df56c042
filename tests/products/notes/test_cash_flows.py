"""What a note pays, on paths that are worked out by hand."""

from types import SimpleNamespace

import pytest
import torch

from lrv_lightning.models import BlackScholes
from lrv_lightning.problems import Note
from tests.helpers import row

DATES = [0.25, 0.5, 0.75, 1]
PHOENIX = {"coupon": 2, "coupon_barrier": 70, "memory": True, "trigger": 100, "barrier": 60}
DAILY = {"barrier": 70, "watched": "daily"}


def on_path(terms, levels, lows=None, **state):
    """Returns the undiscounted value. Unless the state says otherwise, the spots are 100 today."""
    spot, ones = torch.tensor(levels).float(), torch.ones(4)
    note = Note(BlackScholes(spot[0].numel()), dates=DATES, **terms)
    numbers = {name: low for name, (low, _) in note.domain.ranges.items()}
    numbers |= dict.fromkeys(note.spots, 100) | {"maturity": 1} | state
    path = SimpleNamespace(spot=spot, low=torch.tensor(lows or levels).float(), state=spot[:, None])
    path.discount, path.bond, path.discount_today = ones, lambda _: ones, lambda _: ones[0]
    return note.value(note.domain.view(row(note, numbers)[0].float()), path)


@pytest.mark.parametrize(
    ("changes", "levels", "state", "paid"),
    [
        ({}, [100, 0, 0, 0], {}, 102),
        ({}, [69, 69, 70, 60], {}, 106),
        ({}, [80, 65, 65, 59], {}, 61),
        ({}, [0, 65, 101, 50], {"maturity": 0.7, "missed": 1}, 106),
        ({"memory": False}, [65, 65, 101, 50], {}, 102),
        ({"first_call": 2, "step_down": 5, "premium": 1}, [120, 99, 95, 0], {}, 109),
        ({"trigger": [110, 105, 90]}, [109, 104, 90, 0], {}, 106),
        ({"trigger": [None, 100, None, None]}, [120, 99, 120, 120], {}, 108),
        ({"trigger": [None, 100, None, None]}, [120, 100, 0, 0], {}, 104),
        ({"trigger": 65}, [66, 100, 100, 100], {}, 100),
        ({"strike": 80}, [65, 65, 65, 40], {}, 50),
        ({"coupon": [1, 2, 3, 4]}, [65, 80, 65, 65], {}, 103),
        ({"coupon": [1, 2, 3, 4]}, [0, 0, 80, 65], {"maturity": 0.4, "missed": 1}, 105),
        ({"coupon_barrier": [90, 80, 70, 60]}, [85, 85, 65, 59], {}, 63),
    ],
)
def test_coupons_calls_and_the_barrier(changes, levels, state, paid):
    assert on_path(PHOENIX | changes, levels, **state) == pytest.approx(paid)


@pytest.mark.parametrize(
    ("terms", "last", "paid"),
    [
        ({"trigger": 100, "premium": 3}, 100, 112),
        ({"trigger": 100, "premium": 3}, 99, 100),
        ({"trigger": 100, "premium": 3, "step_down": 2}, 94, 112),
        ({"trigger": 100, "premium": 3, "step_down": 2}, 93, 100),
        ({"trigger": 100, "premium": 3, "final_trigger": "none"}, 120, 100),
        ({"trigger": [99, 98, 97, 70], "premium": 3, "barrier": 70}, 70, 112),
        ({"trigger": [99, 98, 97, 70], "premium": 3, "barrier": 70}, 69, 69),
        ({"trigger": 100, "premium": [5, 9, 12, 14], "final_trigger": 80}, 80, 114),
        ({"barrier": 70, "bonus": 9}, 70, 109),
        ({"barrier": 70, "bonus": 9}, 69, 69),
        ({"buffer": 20}, 80, 100),
        ({"buffer": 20}, 70, 90),
        ({"buffer": 20, "absolute_return": True}, 85, 115),
        ({"buffer": 20, "absolute_return": True}, 79, 99),
        ({"participation": 150}, 120, 130),
        ({"participation": 150}, 60, 100),
        ({"participation": 150, "cap": 130}, 160, 145),
    ],
)
def test_what_the_last_date_repays(terms, last, paid):
    assert on_path(terms, [90, 90, 90, last]) == pytest.approx(paid)


@pytest.mark.parametrize(
    ("terms", "paid"),
    [
        ({}, 40),
        ({"underlying": "best"}, 80),
        ({"underlying": "basket"}, 60),
        ({"underlying": "basket", "weights": [75, 25]}, 50),
    ],
)
def test_the_level_of_several_assets(terms, paid):
    assert on_path(terms | {"barrier": 90}, [[40, 80]] * 4) == pytest.approx(paid)


@pytest.mark.parametrize("watched", ["daily", "continuous"])
def test_a_watched_barrier_remembers(watched):
    terms, levels = DAILY | {"watched": watched}, [90, 90, 90, 85]
    assert on_path(terms, levels, [80, 69, 80, 80]) == 85
    assert on_path(terms, levels, [80, 70, 80, 80]) == 100
    assert on_path(terms, levels, knocked_in=1) == on_path(terms, levels, spot=69.9) == 85
    assert on_path(terms, levels, spot=70) == 100
    assert on_path(terms, [90, 90, 90, 105], knocked_in=1) == 100
    assert on_path(terms, levels, [60, 90, 90, 85], maturity=0.7) == 100
    snowball = terms | {"trigger": 103, "premium": 4, "bonus": 16}
    assert on_path(snowball, [90, 90, 90, 103], knocked_in=1) == on_path(snowball, levels) == 116


def test_an_issuer_gets_the_choice():
    terms = DAILY | {"coupon": 3, "call": "issuer", "first_call": 2}
    choice = on_path(terms, [90, 90, 90, 85], knocked_in=1)
    assert choice.values.tolist() == [103, 106, 109, 97] and choice.by == "issuer"
    assert choice.allowed[:3].tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("state", "paid"),
    [
        ({"maturity": 0.5, "spot": 100, "missed": 1}, 104),
        ({"maturity": 0.5, "spot": 70}, 52),
        ({"maturity": 0.5, "spot": 69.9}, 50),
        ({"maturity": 0, "spot": 70, "missed": 3}, 108),
        ({"maturity": 0.5 - 2 / 365, "unpaid": 2}, 52),
        ({"maturity": 0.5 - 2 / 365, "unpaid": 102}, 102),
        ({"maturity": -4 / 365, "unpaid": 55}, 55),
    ],
)
def test_a_row_is_at_todays_close(state, paid):
    """On the last date the path's level is the row's own. Before it, the path falls to 50."""
    levels = [50, 50, 50, state["spot"] if state["maturity"] == 0 else 50]
    assert on_path(PHOENIX | {"payment_lag": 5}, levels, **state) == pytest.approx(paid)
