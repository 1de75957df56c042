"""Values that owe nothing to the learned points."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import lrv_lightning
from lrv_lightning import LrvError
from tests import payoffs
from tests.helpers import CALL, ROOT, black_scholes, fit, rows

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"
WILD = CALL | {"maturity": 3.9, "vol": 1.9}


@pytest.fixture(scope="module")
def simulated_run(tmp_path_factory):
    """A call that does not know its formula."""
    folder = tmp_path_factory.mktemp("simulated")
    fit(payoffs.OneAsset(), 64, steps=100, folder=folder)
    return folder


@pytest.fixture
def simulated(simulated_run):
    return lrv_lightning.load(simulated_run, payoffs.OneAsset)


@pytest.fixture
def price(cli, call_run, simulated_run):
    def run(contracts, *options, formula):
        pd.DataFrame(contracts).to_csv("book.csv", index=False)
        own = () if formula else ("--problem", "tests.payoffs:OneAsset")
        return cli("price", call_run if formula else simulated_run, "book.csv", *own, *options)

    return run


def test_a_formula_has_no_error(call):
    check = call.check(pd.DataFrame([CALL, WILD, CALL | {"vol": 20}]))
    assert check.reference == pytest.approx([10.4506, 94.505, 100], abs=1e-3)
    assert not check.reference_error.any()
    assert isinstance(call.check(torch.tensor([*CALL.values()])).reference, torch.Tensor)
    with pytest.raises(LrvError, match="maturity is -1"):
        call.check(CALL | {"maturity": -1})


def test_a_simulation_states_its_true_error(simulated):
    book = CALL | {"strike": np.linspace(70, 140, 36), "vol": np.linspace(0.05, 0.7, 36)}
    check = simulated.check(book)
    misses = abs(check.reference - black_scholes(**book))
    # Student's t on 16 replicates, and float32's rounding of a price.
    assert (misses < 5 * check.reference_error + 1e-5).all() and check.reference_error.all()
    assert check.reference_error.max() < 1e-2


def test_a_value_does_not_depend_on_its_neighbours(simulated):
    alone = simulated.check(CALL).reference
    assert simulated.check(CALL | {"vol": [0.9, 0.2]}).reference[1] == alone


@pytest.mark.parametrize("vol", [1.5, 2, 3, 4.2, 5, 20, 400])
def test_a_value_that_hides_in_the_tails_is_withheld(simulated, vol):
    check = simulated.check(CALL | {"maturity": 50, "vol": vol})
    assert math.isnan(check.reference[0]) and math.isnan(check.reference_error[0])


def test_the_true_jump_is_valued_and_not_its_ramp():
    wide = type("Wide", (payoffs.AssetOrNothing,), {"smoothing": 30.0, "scales_with": ()})
    assert fit(wide, 16, steps=2).check(CALL).reference == pytest.approx(63.683, abs=0.02)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.safetensors")), ids=lambda x: x.stem)
def test_every_kind_of_pricer_has_one(path):
    pricer = lrv_lightning.load(path)
    centre = [sum(ends) / 2 for ends in pricer.box.values()]
    check, run = pricer.check(centre), pricer.metrics
    allowed = 2 * run.errors.linf + 5 * check.reference_error + (run.reference.scheme_bias or 0)
    assert abs(check.reference - pricer(centre)) < allowed


@pytest.mark.parametrize("formula", [True, False])
def test_a_row_outside_is_valued_and_not_extrapolated(price, formula):
    outside = WILD if formula else CALL | {"maturity": 2.5, "vol": 0.8}
    result = price([CALL, outside, CALL | {"vol": 20}], "--greeks", formula=formula)
    inside, near, far = rows(result.out)
    assert (result.status, inside["status"], far["price"], far["d_spot"]) == (1, "ok", "", "")
    assert ("by the formula" if formula else "by simulation, with standard error") in near["status"]
    assert float(near["price"]) == pytest.approx(black_scholes(**outside), abs=0.02)
    for name, bump in (("spot", 0.1), ("vol", 1e-3)):
        up, down = (black_scholes(**outside | {name: outside[name] + x}) for x in (bump, -bump))
        assert float(near[f"d_{name}"]) == pytest.approx((up - down) / (2 * bump), rel=0.01)
    assert "reference" not in near


def test_extrapolating_prices_far_rows_on_the_learned_points(price):
    result = price([CALL | {"vol": 20}], "--extrapolate", formula=True)
    assert result.status == 0 and "extrapolated on the learned points" in result.out


def test_what_a_simulation_cannot_resolve_has_no_price(cli):
    book = CALL | {"dividend": 0, "maturity": 7.5, "vol": 1.8}
    pd.DataFrame([book]).to_csv("book.csv")
    result = cli("price", FIXTURES / "asian_call-mc.safetensors", "book.csv")
    (row,) = rows(result.out)
    assert (result.status, row["price"]) == (1, "") and "cannot resolve" in row["status"]


@pytest.mark.parametrize("formula", [True, False])
def test_check_adds_two_columns_and_names_the_worst_row(price, formula):
    book = [CALL | {"strike": strike} for strike in (92, 100, 108)] + [CALL | {"vol": -1}]
    result = price(book, "--check", formula=formula)
    *valid, invalid = rows(result.out)
    assert list(invalid)[-4:] == ["price", "status", "reference", "reference_error"]
    assert invalid["reference"] == ""
    references = [float(row["reference"]) for row in valid]
    assert references == pytest.approx([black_scholes(**x) for x in book[:3]], abs=1e-3)
    assert all(bool(float(row["reference_error"])) != formula for row in valid)
    misses = [abs(float(row["price"]) - float(row["reference"])) for row in valid]
    assert f"{max(misses):.3g}, in row {np.argmax(misses) + 2} of the file" in result.err
    assert "On its edges" in result.err
