"""The market file and its fit, on quotes from Black's formula at a known smile."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from lrv_lightning import LrvError, load_market
from lrv_lightning.markets.dupire import ForwardEquation
from lrv_lightning.markets.fit import model_vols

TODAY = datetime.date(2027, 2, 1)
OPENING = "as_of: 2027-02-01\nrates: 3%\n"


def smile(years, strikes):
    """An SSVI surface, which has no arbitrage."""
    theta, k = 0.05 * years, np.log(strikes / forward(years))
    phi = 0.7 / np.sqrt(theta * (1 + theta) + 0.004)
    return np.sqrt(theta / 2 * (1 - 0.6 * phi * k + np.hypot(phi * k - 0.6, 0.8)) / years)


def forward(years):
    return 50 * np.exp((0.03 - 0.05) * years)


def quotes():
    days, strikes = (x.ravel() for x in np.meshgrid([91, 182, 365, 730], np.arange(42.0, 58, 2)))
    years = days / 365
    vols, discount = smile(years, strikes), np.exp(-0.03 * years)
    upper = np.log(forward(years) / strikes) / (vols * years**0.5) + vols * years**0.5 / 2
    calls = discount * (
        forward(years) * norm.cdf(upper) - strikes * norm.cdf(upper - vols * years**0.5)
    )
    return pd.DataFrame(
        {
            "expiry": [str(TODAY + datetime.timedelta(int(x))) for x in days],
            "maturity": years,
            "strike": strikes,
            "vol": vols,
            "forward": forward(years),
            "call": calls,
            "put": calls - discount * (forward(years) - strikes),
        }
    )


def chain():
    long = quotes().melt(["expiry", "strike"], ["call", "put"], "type", "price")
    return long.assign(bid=long.price - 0.01, ask=long.price + 0.01).drop(columns="price")


def fitted(table, keys="", **how):
    table.to_csv("quotes.csv", index=False, **how)
    Path("market.yaml").write_text(f"{OPENING}assets:\n  A: {{spot: 50, quotes: quotes.csv{keys}}}")
    return load_market("market.yaml").assets["A"]


def test_the_forward_equation_gives_black_under_a_flat_vol_and_its_own_slopes():
    years, strikes = np.array([0.08, 0.5, 1, 5.0]), np.array([0.97, 1.2, 0.7, 1])
    shapes = np.array([[0.2], [0.1], [0], [0]]).repeat(8, 1)
    assert model_vols(shapes, years, strikes) == pytest.approx(0.2, abs=3e-4)
    shapes, move = shapes + np.array([[0], [0], [0.5], [0.1]]), np.cos(np.arange(32.0))
    equation = ForwardEquation(years)
    up, down = (equation(shapes + x * move.reshape(4, 8), strikes)[:, 0] for x in (1e-5, -1e-5))
    assert equation(shapes, strikes, True)[:, 1:] @ move == pytest.approx(
        (up - down) / 2e-5, abs=1e-5
    )


def exchange_layout():
    q = quotes()
    columns = q.expiry, q.call - 0.01, q.call + 0.01, q.strike, q.put - 0.01, q.put + 0.01
    return pd.concat(
        columns, axis=1, keys=["Expiration Date", "Bid", "Ask", "Strike", "Bid", "Ask"]
    )


@pytest.mark.parametrize(
    ("table", "keys", "how"),
    [
        (lambda q: q[["expiry", "strike", "vol"]], ", dividend: 5%", {}),
        (lambda q: q[["maturity", "strike", "vol", "forward"]], "", {"sep": ";", "decimal": ","}),
        (lambda q: q[["maturity", "strike", "vol"]].assign(div_yield=0.04, repo=0.01), "", {}),
        (lambda q: q[["expiry", "strike", "forward"]].assign(**{"IV (%)": 100 * q.vol}), "", {}),
        (
            lambda q: q[["expiry", "strike", "forward"]].assign(Bid=q.vol - 0.01, Ask=q.vol + 0.01),
            "",
            {},
        ),
        (lambda q: q[["expiry", "strike", "call", "put"]], "", {"encoding": "utf-16"}),
        (lambda q: chain().assign(impliedVolatility=3.0), "", {}),
        (lambda q: exchange_layout(), "", {}),
    ],
)
def test_each_way_to_write_quotes_gives_the_smile_and_the_forwards(table, keys, how):
    asset, true = fitted(table(quotes()), keys, **how), quotes()
    assert asset.yields[1:5] == pytest.approx(0.05, abs=2e-4)
    years, ratios = true.maturity.to_numpy(), (true.strike / true.forward).to_numpy()
    assert abs(model_vols(asset.shapes, years, ratios) - true.vol).max() < 0.003


@pytest.mark.parametrize(("row", "vol"), [(9, 0.6), (18, 0.03), (1, 0.45), (31, 6.5), (14, 0.27)])
def test_a_wild_quote_is_named_and_does_not_steer_the_fit(row, vol):
    table = quotes()[["expiry", "strike", "vol", "forward"]].copy()
    clean = fitted(table.drop(row))
    table.loc[row, "vol"] = vol
    asset = fitted(table)
    assert asset.quoted.left_out["wild"].tolist() == [row + 2]
    assert asset.shapes == pytest.approx(clean.shapes, abs=1e-6)


def test_stale_crossed_and_empty_quotes_are_named_with_idle_columns_of_carry(cli):
    table = chain().assign(lastTradeDate="2027-02-01", carry=0.01, borrow=0.02)
    table.loc[20, ["lastTradeDate", "bid", "ask"]] = "2026-11-03", 9, 9.1
    table.loc[21, "bid"], table.loc[22, "bid"] = 20, 0
    fitted(table)
    out = cli("market", "market.yaml").out
    for words in ("stale: 1 (line 22)", "crossed: 1 (line 23)", "no ask: 1 (line 24)"):
        assert words in out
    assert "not from 'borrow'" in out and "not used: 'carry'" in out and "2028-02-01" in out
    assert "data:image/png" in Path("market.html").read_text()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (lambda q: q[["expiry", "strike", "vol"]], "forwards are unknown"),
        (lambda q: q[["expiry", "strike", "forward"]].assign(iv=100 * q.vol), "in percent"),
        (lambda q: q[:3], "too few quotes"),
        (lambda q: q.assign(quote_date="2027-01-29"), "another day"),
        (lambda q: q.assign(maturity=q.maturity + 0.05), "another day"),
        (lambda q: q.assign(forward=2 * q.forward), "nearest forward"),
        (lambda q: q.drop(columns="strike"), "no column `strike`"),
    ],
)
def test_bad_quotes_are_named(table, words):
    with pytest.raises(LrvError, match=rf"quotes of A, .*{words}"):
        fitted(table(quotes()))


THREE = "assets:\n  A: {spot: 1, vol: 0.2}\n  B: {spot: 1, vol: 0.2}\n  C: {spot: 1, vol: 0.2}\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("assets:\n  A: {spot: 50, quotes: none.csv}", "cannot read .*none.csv"),
        ("assets:\n  A: {spot: 50, vol: 25}", "line 4: vol is '25': write it as 0.25"),
        ("assets:\n  A: {spot: 50, vol: 0.2, divident: 0}", "Did you mean 'dividend'"),
        ("assets:\n  A:\n    spot: 5,200\n    vol: 0.2", "spot is '5,200'"),
        ("assets:\n  A: {spot: 1, vol: 0.2}\n  a: {spot: 1, vol: 0.2}", "given twice"),
        (THREE, "needs `correlations`"),
        (THREE + "correlations: {A B: 0.5, C/A: 0.5}", "lack B C"),
        (THREE + "correlations: {A B: 0.9, A C: 0.9, B C: 0}", "no valid matrix"),
        (THREE + "correlations: {A B: 0.5, A D: 0.5}", "A D is no pair"),
        ("assets: [", "not YAML"),
    ],
)
def test_a_mistake_in_the_file_is_one_line(cli, text, words):
    Path("market.yaml").write_text(OPENING + text)
    with pytest.raises(LrvError, match=words):
        load_market("market.yaml")
    result = cli("market", "market.yaml")
    assert (result.status, result.err.count("\n")) == (2, 1)


@pytest.mark.parametrize("rise", [-0.3, -0.05, 0.25])
def test_a_surface_follows_any_rise_of_its_vols_down_to_a_floor(rise):
    asset = fitted(quotes()[["expiry", "strike", "vol", "forward"]])
    own = asset.fit.quotes
    near = own[abs(np.log(own.strikes)) < 0.03]
    found = model_vols(asset.with_all_vols_moved(rise).shapes, near.years, near.strikes)
    tolerance = 0.003 if rise > -0.1 else 0.03  # at the floor the box's wall holds the surface
    assert found == pytest.approx(np.maximum(near.vols + rise, 0.03), abs=tolerance)
