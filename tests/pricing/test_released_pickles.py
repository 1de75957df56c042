"""Pickles and pricers of commit 2f22da4, with the answers it gave. They are never regenerated."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import lrv_lightning
from tests import payoffs
from tests.helpers import CALL, ROOT, assert_greeks_stay

FIXTURES = ROOT / "tests" / "fixtures" / "release_2f22da4"
ANSWERS = json.loads((FIXTURES / "answers.json").read_text())


def opened(name):
    return lrv_lightning.load(
        FIXTURES / name, getattr(payoffs, name.split(".")[0].split("-")[0], None)
    )


@pytest.mark.parametrize("name", ANSWERS)
def test_prices_and_greeks_are_those_of_the_release(name):
    pricer, then = opened(name), ANSWERS[name]
    assert pricer(then["params"]) == pytest.approx(then["prices"], rel=1e-5, abs=2e-5)
    assert list(pricer.greeks(then["params"])) == list(then["greeks"])
    assert_greeks_stay(pricer, then["params"], then["greeks"])


def test_a_pickled_pricer_saves_and_prints():
    name = "asian_option-fitted.pickle"
    pricer = opened(name)
    pricer.save("again.safetensors")
    params = ANSWERS[name]["params"]
    assert np.array_equal(lrv_lightning.load("again.safetensors")(params), pricer(params))
    assert "d2_spot" in repr(pricer)


@pytest.mark.filterwarnings("ignore:this note would now train")
@pytest.mark.parametrize("name", ["bermudan_option-heston", "note-local_vol"])
def test_a_pickle_of_format_4_opens_as_its_file_does(name):
    params = json.loads((FIXTURES.parent / "format_4/answers.json").read_text())[name]["params"]
    params = params[1:]  # the first of the note has a state that cannot be
    pickled = lrv_lightning.load(FIXTURES.parent / f"release_36e6bdf/{name}.pickle")
    stored = lrv_lightning.load(FIXTURES.parent / f"format_4/{name}.safetensors")
    assert np.array_equal(pickled(params), stored(params)) and pickled.metrics == stored.metrics


def test_a_pricer_pickles_as_its_file_and_load_opens_that_too(call):
    Path("new.pickle").write_bytes(pickle.dumps(call))
    assert b"pricing.saved" not in Path("new.pickle").read_bytes()
    assert lrv_lightning.load("new.pickle")(CALL) == call(CALL)


def test_load_runs_no_code_of_a_pickle():
    class Writes:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    Path("other.pickle").write_bytes(pickle.dumps(Writes()))
    with pytest.raises(lrv_lightning.LrvError, match="holds 0 pricers"):
        lrv_lightning.load("other.pickle")
    assert not Path("ran").exists()
