"""Files of commit 5e77d86, which had no edges and another compiler. They are never regenerated."""

import shutil
from pathlib import Path

import pytest

import lrv_lightning
from lrv_lightning import LrvError
from tests import payoffs
from tests.helpers import CALL, ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "before_edges"


def stored(name):
    return FIXTURES / f"{name}.safetensors"


@pytest.mark.parametrize("name", ["HalvedByADip", "HalvesItsSample"])
def test_a_miscompiled_pricer_opens_and_asks_to_be_trained_again(name):
    with pytest.warns(UserWarning, match="train it again"):
        pricer = lrv_lightning.load(stored(name), getattr(payoffs, name))
    assert pricer.metrics.edge_errors is None and len(pricer.samples) == 32


def test_the_command_gives_that_warning_in_one_line(cli):
    Path("book.csv").write_text(f"{','.join(CALL)}\n100,1,0.05,0.2,100")
    own = "--problem", "tests.payoffs:HalvedByADip"
    result = cli("price", stored("HalvedByADip"), "book.csv", *own)
    assert result.status == 0 and result.err.startswith("warning: the release that trained")
    assert "edges were not measured" in result.err


def test_a_pickle_from_before_choices_and_clouds():
    pricer = lrv_lightning.load(FIXTURES / "european_call.pickle")
    assert pricer(CALL | {"spot": 4500, "strike": 4500}) == pytest.approx(45 * 10.4506, rel=0.01)
    assert "d2_spot" in pricer.greeks(CALL) and "90 to 110" in repr(pricer)
    assert pricer.widths is None and pricer.metrics.search is None
    pricer.save("again.safetensors")
    assert lrv_lightning.load("again.safetensors")(CALL) == pricer(CALL)


def test_a_changed_payoff_is_still_refused():
    class Changed(payoffs.HalvedByADip):
        def pays(self, p, fixings):
            return 1.01 * super().pays(p, fixings)

    with pytest.raises(LrvError, match="has changed since it was trained"):
        lrv_lightning.load(stored("HalvedByADip"), Changed)


def test_a_sound_pricer_keeps_its_price_and_learns_that_its_ramp_does_not_scale():
    pricer = lrv_lightning.load(stored("AssetOrNothing"), payoffs.AssetOrNothing)
    assert pricer(CALL) == pytest.approx(63.68256, abs=1e-4)
    assert pricer.status(CALL | {"spot": 1.08, "strike": 1.08})[0].startswith("outside")


def test_a_heston_checkpoint_keeps_its_scheme_and_its_uniform_draws(cli):
    shutil.copytree(FIXTURES / "heston_run", "run")
    assert cli("resume=run").status == 0 and cli("report", "run").status == 0
    resumed, unbroken = lrv_lightning.load("run"), lrv_lightning.load(stored("heston_whole"))
    contract = [100, 1, 0.02, 0.05, 2, 0.05, 0.5, -0.5, 100]
    assert unbroken(contract) == pytest.approx(9.29053, abs=1e-4)
    assert resumed(contract) == pytest.approx(unbroken(contract), abs=1e-3)
    assert (resumed.samples - unbroken.samples).abs().max() < 1e-2  # processors round differently
