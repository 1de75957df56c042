"""Prices and Greeks on a fitted market, against Black's formula and a grid of our tests' own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import solve_banded
from scipy.stats import norm

import lrv_lightning
from lrv_lightning import LrvError, OneOf, PathProblem, load_market
from lrv_lightning.markets.trades import Trades
from lrv_lightning.models import Surface
from lrv_lightning.problems import Note
from tests.helpers import fit
from tests.markets.test_quotes import OPENING, fitted, forward, quotes, smile
from tests.models.test_models import mean


class Option(PathProblem):
    box = {"maturity": (0.25, 4), "kind": OneOf(call=1, put=-1), "strike": (80, 120)}
    scales_with = ("strike", "spot")

    def dates(self, p):
        return p.maturity[None]

    def value(self, p, path):
        return path.discount[-1] * torch.relu(p.kind * (path.spot[-1] - p.strike))


PUT = {"maturity": 1, "kind": "put", "strike": 46}


def black_put(spot=50, rise=0, vol=None):
    vol, ahead = (vol or smile(1, 46)) + rise, forward(1) * spot / 50
    upper = np.log(ahead / 46) / vol + vol / 2
    return np.exp(-0.03) * (46 * norm.cdf(vol - upper) - ahead * norm.cdf(-upper))


@pytest.fixture(scope="module")
def option_folder(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("surface"), Option(Surface(), time_steps=8)
    settings = {"steps": 150, "test_size": 64, "measure_greeks": True, "folder": folder}
    fit(problem, 1024, proposal="mc", **settings)
    return folder


@pytest.fixture
def option(option_folder):
    fitted(quotes()[["expiry", "strike", "vol", "forward"]])
    return lrv_lightning.load(option_folder, Option)


def test_a_puts_price_delta_and_vega_are_blacks_at_its_quoted_vol(option):
    market = load_market("market.yaml")
    greeks = {name: x[0] for name, x in option.greeks(PUT, market=market).items()}
    assert option(PUT, market=market)[0] == pytest.approx(black_put(), abs=0.05)
    assert greeks["delta"] == pytest.approx((black_put(50.1) - black_put(49.9)) / 0.2, abs=0.02)
    vega = (black_put(rise=0.001) - black_put(rise=-0.001)) / 0.002
    parts = {name: x for name, x in greeks.items() if name.startswith("vega_")}
    assert greeks["vega"] == pytest.approx(vega, rel=0.08) == sum(parts.values())
    assert max(parts, key=parts.get) == "vega_1y" and parts["vega_1y"] > 0.7 * vega

    moved = [black_put(x, vol=smile(1, 46 * 50 / x)) for x in (50.1, 49.9)]
    deltas = [
        option.greeks(PUT, market=market, sticky=x)["delta"][0] for x in ("moneyness", "local_vol")
    ]
    assert deltas[0] == pytest.approx((moved[0] - moved[1]) / 0.2, abs=0.02)
    assert deltas[1] < greeks["delta"] - 0.03 < deltas[0] - 0.06

    check = option.check(PUT, market=market, greeks=True)
    assert abs(check.greeks["vega"][0] - vega) < 4 * check.greek_errors["vega"][0] + 0.03 * vega
    assert {"delta", "gamma", "vega", "theta", "d_rate"} <= option.metrics.greek_errors.keys()


@pytest.mark.parametrize(("kind", "value"), [("call", 3.5520), ("put", 8.1636)])
def test_a_quanto_has_its_closed_form(option, kind, value):
    """The values are from Haug, The Complete Guide to Option Pricing Formulas (1998)."""
    asset = "spot: 100, vol: 20%, dividend: 4%, rates: 5%, quanto: {fx_vol: 10%, correlation: 0.3}"
    Path("market.yaml").write_text(f"as_of: 2027-02-01\nrates: 8%\nassets:\n  A: {{{asset}}}")
    check = option.check({"maturity": 0.5, "kind": kind, "strike": 105}, market="market.yaml")
    assert check.reference[0] == pytest.approx(value, abs=0.01)


def test_a_row_says_what_lies_outside_or_far_past_the_quotes(option):
    statuses = option.status(PUT | {"maturity": [2.5, 3.5]}, market="market.yaml")
    assert statuses[0] == "ok" and "far past the last quote of A" in statuses[1]
    Path("wild.yaml").write_text(f"{OPENING}assets:\n  A: {{spot: 50, vol: 65%}}")
    assert "outside: the least vol at 1y of A" in option.status(PUT, market="wild.yaml")[0]
    with pytest.raises(LrvError, match="the market gives what the book has in 'spot'"):
        option(PUT | {"spot": 51}, market="market.yaml")


def test_the_command_takes_its_day_from_the_market(option, option_folder, cli):
    Path("book.csv").write_text(
        "asset,expiry,kind,strike\nA,2028-02-01,put,46\nB,2028-02-01,put,46"
    )
    flags = (
        "--market",
        "market.yaml",
        "--greeks",
        "--problem",
        f"{__name__}:Option",
        "-o",
        "out.csv",
    )
    result = cli("price", option_folder, "book.csv", *flags)
    written = pd.read_csv("out.csv")
    assert result.status == 1 and "The fits miss their quotes" in result.err
    assert written.price[0] == pytest.approx(option(PUT, market="market.yaml")[0])
    assert "no asset 'B'" in written.status[1] and written.vega_1y[0] > 0


def test_a_step_down_on_a_fitted_surface_agrees_with_a_backward_grid():
    asset = fitted(quotes()[["expiry", "strike", "vol", "forward"]])
    terms = {"coupon": 2, "coupon_barrier": 70, "trigger": 100, "step_down": 2.5, "barrier": 60}
    note = Note(dates=[0.25, 0.5, 0.75, 1], model=Surface(), **terms)
    params = note.domain.centre[None].numpy().copy()
    Trades(load_market("market.yaml"), np.zeros((1, 1), int)).fill(note, params)
    params[0, [note.domain.names.index(x) for x in ("spot", "maturity")]] = 95, 1
    value, error = mean(note.finer(), torch.from_numpy(params), 2**16)

    k, dk, dt = np.linspace(-4, 2, 6001), 0.001, 0.25 / 400
    roots, grid = np.sqrt([0.1, 0.25, 0.5, 1, 2, 3, 5, 10]), None
    for date in (4, 3, 2, 1):
        level = 95 * np.exp(k - 0.02 * date / 4)
        trigger = 102.5 - 2.5 * date
        grid = (
            np.where(level < 60, level, 100) if date == 4 else np.where(level >= trigger, 100, grid)
        )
        grid = grid + 2 * (level >= 70)
        for time in date / 4 - dt * (np.arange(400) + 0.5):
            least, centre, left, right = (np.interp(time**0.5, roots, x) for x in asset.shapes)
            z = k / np.sqrt(time + 0.02) - centre
            rise = (right - left) / 2 * z + (right + left) / 2 * (np.hypot(z, 0.12) - 0.12)
            spread = np.maximum(least + np.minimum(rise, 0.9), 0.02) ** 2 * dt / 2 / dk**2
            spread[[0, -1]] = 0
            bands = (
                np.roll(-spread * (1 - dk / 2), 1),
                1 + 2 * spread,
                np.roll(-spread * (1 + dk / 2), -1),
            )
            grid = np.exp(-0.03 * dt) * solve_banded((1, 1), np.array(bands), grid)
    assert abs(value[0] - grid[4000]) < 3 * error + 0.04
