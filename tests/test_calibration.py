"""`examples/calibrate_heston.py`, on QuantLib's prices."""

import sys

import pandas as pd
import pytest

import lrv_lightning
from examples import calibrate_heston
from scripts.shared import quantlib

GRID = [(maturity, strike) for maturity in (0.25, 0.5, 1) for strike in (92, 96, 100, 104, 108)]


def quotes(*model):
    table = pd.DataFrame(GRID, columns=["maturity", "strike"]).assign(spot=100, rate=0.02)
    return table.assign(price=[quantlib.heston_call(100, t, 0.02, *model, k) for t, k in GRID])


@pytest.fixture
def script(heston_run, monkeypatch, capsys):
    def run(table):
        table.to_csv("quotes.csv", index=False)
        monkeypatch.setattr(sys, "argv", ["calibrate", str(heston_run), "quotes.csv"])
        calibrate_heston.main()
        return capsys.readouterr().out

    return run


def test_it_reprices_the_surface(heston_run, script):
    pricer, table = lrv_lightning.load(heston_run), quotes(0.05, 2.2, 0.08, 0.4, -0.6)
    fitted = calibrate_heston.calibrate(pricer, table.drop(columns="price"), table.price)
    repriced = quotes(*fitted.values()).price
    assert abs(repriced - table.price).max() < 4 * pricer.metrics.errors.l2
    assert fitted["v0"] == pytest.approx(0.05, abs=0.005)
    assert "stopped" not in script(table)


def test_it_says_when_the_box_stopped_it(script):
    assert "The box stopped the fit at a bound of kappa" in script(quotes(0.05, 7, 0.08, 0.4, -0.6))


@pytest.mark.parametrize(("column", "cell"), [("price", None), ("rate", "two"), ("spot", "inf")])
def test_it_names_a_row_that_it_cannot_read(script, capsys, column, cell):
    table = quotes(0.05, 2.2, 0.08, 0.4, -0.6).astype(object)
    table.loc[3, column] = cell
    with pytest.raises(SystemExit):
        script(table)
    assert f"the {column} in row 5 of the file" in capsys.readouterr().err
