"""Pickles and pricers of commit 2f22da4, with the answers it gave. They are never regenerated."""

import json
import pickle

import numpy as np
import pytest

import lrv_lightning
from tests import payoffs
from tests.helpers import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "release_2f22da4"
ANSWERS = json.loads((FIXTURES / "answers.json").read_text())


def opened(name):
    if name.endswith(".pickle"):
        return pickle.loads((FIXTURES / name).read_bytes())
    return lrv_lightning.load(FIXTURES / name, getattr(payoffs, name.split(".")[0], None))


@pytest.mark.parametrize("name", ANSWERS)
def test_prices_and_greeks_are_those_of_the_release(name):
    pricer, then = opened(name), ANSWERS[name]
    assert pricer(then["params"]) == pytest.approx(then["prices"], rel=1e-5, abs=2e-5)
    greeks = pricer.greeks(then["params"])
    assert list(greeks) == list(then["greeks"])
    for greek, values in then["greeks"].items():
        rounding = 2e-3 * np.nanmax(np.abs(values)) + 1e-5
        assert greeks[greek] == pytest.approx(values, abs=rounding, nan_ok=True)


def test_a_pickled_pricer_saves_and_prints():
    name = "asian_option-fitted.pickle"
    pricer = opened(name)
    pricer.save("again.safetensors")
    params = ANSWERS[name]["params"]
    assert np.array_equal(lrv_lightning.load("again.safetensors")(params), pricer(params))
    assert "d2_spot" in repr(pricer)
