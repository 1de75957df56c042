"""Short ways to build what many tests need."""

import csv
import io
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import lrv_lightning
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.reference import SimulatedTruth

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "lrv_lightning"]

CALL = {"spot": 100, "maturity": 1, "rate": 0.05, "vol": 0.2, "strike": 100}
BASKET = {
    **{f"spot{i}": 100 for i in (1, 2, 3)},
    "maturity": 1,
    "rate": 0.05,
    **{f"dividend{i}": 0 for i in (1, 2, 3)},
    **{f"vol{i}": 0.2 for i in (1, 2, 3)},
    "rho12": 0.5,
    "rho13": 0.5,
    "rho23": 0.5,
    "strike": 100,
}


def generator(*key):
    return seeds.generator("tests", *key)


def draw(product, count):
    return Draws(product.domain)(count, generator("contracts"))


def row(product, values):
    return torch.tensor([[values[name] for name in product.domain.names]], dtype=torch.float64)


def formula(product, params):
    return product.exact(product.domain.view(params))


def by_differences(product, params, greek):
    """From the product's formula."""
    order, name = greek.split("_", 1)
    column = product.domain.names.index(name)
    step = 2e-4 * product.domain.width[column] * torch.eye(params.shape[1]).double()[column]
    down, here, up = (formula(product, params + n * step) for n in (-1, 0, 1))
    return (
        (up - down) / 2 / step.sum() if order == "d" else (up + down - 2 * here) / step.sum() ** 2
    )


def rms(values):
    return float((values**2).mean() ** 0.5)


def black_scholes(spot, maturity, rate, vol, strike):
    """The call, by none of our own code."""
    deviation, strike = vol * np.sqrt(maturity), strike * np.exp(-rate * maturity)
    d = np.log(spot / strike) / deviation + deviation / 2
    return spot * norm.cdf(d) - strike * norm.cdf(d - deviation)


def vanilla(kind, spot, strike, maturity, rate, vol):
    """A call for kind 1, and for kind -1 the put, by parity."""
    call = black_scholes(spot, maturity, rate, vol, strike)
    return call if kind == 1 else call - spot + strike * np.exp(-rate * maturity)


def prices(result):
    """Of the command's result, with NaN for a blank."""
    return [float(row["price"] or "nan") for row in rows(result.out)]


def remedies(message):
    """Each run of options in a message, as a shell would split it."""
    option = r"--[a-z-]+[ =](?:'[^']*'|[^\s']*[^\s'.,;])"
    return [shlex.split(x) for x in re.findall(rf"{option}(?: {option})*", message)]


def chain_errors(prices, kind, spot, maturity, rate, dividend, vol, strike):
    """In vol points, wherever the out-of-the-money delta is above 1%."""
    asset, cash = spot * np.exp(-dividend * maturity), strike * np.exp(-rate * maturity)
    deviation = vol * np.sqrt(maturity)
    d = np.log(asset / cash) / deviation + deviation / 2
    true = kind * (asset * norm.cdf(kind * d) - cash * norm.cdf(kind * (d - deviation)))
    is_quoted = norm.cdf(-abs(d)) > 0.01
    vega = (asset * norm.pdf(d) * np.sqrt(maturity))[is_quoted]
    return 100 * abs(prices - true)[is_quoted] / vega


def simulate(product, params, points=2**16):
    """The true payoff's expectation and its standard error, from 16 scrambles."""
    estimator = Mean(product.unsmoothed(), points, Backend(dtype=product.dtype))
    truth = SimulatedTruth(estimator, params, "tests")
    truth._add(12)
    return truth.values[:, 0], truth.error


def fit(problem, M=None, **settings):
    """Most runs of the tests are too short to beat Sobol."""
    quiet = {"progress": False} | settings.pop("trainer", {})
    brief = {"test_size": 256, "device": "cpu", "measure_greeks": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Training (did not beat|made the points worse)")
        return lrv_lightning.fit(problem, M, trainer=quiet, **brief | settings)


def shell(*arguments, **options):
    """The command in a process of its own."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def assert_greeks_stay(pricer, params, stored):
    """A stored pricer's Greeks may move within their errors, as measured then or else here."""
    found, measured = pricer.greeks(params), pricer.metrics.greek_errors or {}
    true = None
    for name, values in stored.items():
        if found[name] == pytest.approx(values, rel=1e-3, abs=1e-4, nan_ok=True):
            continue
        if name in measured:
            error = measured[name].l2
        else:
            true = true or pricer.check(params, greeks=True).greeks
            error = np.abs(true[name] - values).max()
        assert found[name] == pytest.approx(values, abs=error), name
