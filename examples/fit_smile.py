"""Fits the four numbers of `LocalVol` to implied vols, and prices a barrier under that smile.

python examples/fit_smile.py examples/smile.csv

The file has the columns spot, strike, implied_vol, `maturity` in years or `days`, `rate` or
`zero_rate`, and perhaps dividend.
"""

import argparse
import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.stats import norm

import lrv_lightning
from lrv_lightning.models import BlackScholes, LocalVol

NAMES = ("vol", "long_vol", "skew", "eta")
BARRIER = 75  # in percent of the spot, which is also the strike
LEAST_WEIGHT = 0.05  # of a quote that is drawn and counted: its vega over that at the money


@dataclass(frozen=True)
class Quotes:
    maturity: np.ndarray
    k: np.ndarray  # log(strike / forward)
    vol: np.ndarray
    rate: np.ndarray
    dividend: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """These are the vegas over those at the money. A far wing says little of any price."""
        deviation = self.vol * np.sqrt(self.maturity)
        return norm.pdf(deviation / 2 - self.k / deviation) / norm.pdf(0)


class DownAndInPut(lrv_lightning.PathProblem):
    """It is struck at 100, and its barrier is watched at each daily close."""

    box = {"maturity": (1, 1), "barrier": (BARRIER - 5, BARRIER + 5)}

    def dates(self, p):
        return p.maturity * torch.arange(1, 5) / 4

    def value(self, p, path):
        return path.discount[-1] * torch.relu(100 - path.spot[-1]) * (path.low.amin() < p.barrier)


def read_quotes(path: Path) -> Quotes:
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        rows = [{str(k).strip().lower(): x for k, x in row.items()} for row in csv.DictReader(file)]
    if len(rows) < len(NAMES):
        raise ValueError(f"it has {len(rows)} quotes, and four numbers need at least four")

    def column(*names: str) -> np.ndarray:
        if not (name := next((x for x in names if x in rows[0]), None)):
            raise ValueError(f"it needs a column {' or '.join(names)}")
        for line, row in enumerate(rows, 2):
            try:
                is_usable = np.isfinite(number := float(row[name] or ""))
            except ValueError:
                is_usable = False
            if not is_usable or (number <= 0 and name not in ("rate", "zero_rate", "dividend")):
                raise ValueError(f"line {line} has {row[name]!r} for {name}: give a valid number")
        return np.array([float(row[name]) for row in rows])

    maturity = column("maturity", "days") / (1 if "maturity" in rows[0] else 365)
    rate, vol = column("rate", "zero_rate"), column("implied_vol")
    dividend = column("dividend") if "dividend" in rows[0] else 0 * rate
    if np.median(vol) > 3 or max(abs(rate).max(), abs(dividend).max()) > 0.5:
        raise ValueError("its vols or rates seem to be in percent: write 20% as 0.2")
    k = np.log(column("strike") / column("spot")) - (rate - dividend) * maturity
    return Quotes(maturity, k, vol, rate, dividend)


def implied_vol(t, k, vol, long_vol, skew, eta):
    """Returns that of the SSVI surface which `LocalVol` reprices."""
    theta = long_vol**2 * t + (vol**2 - long_vol**2) * (1 - np.exp(-2 * t)) / 2
    x = eta / np.sqrt(theta * (1 + theta) + 0.004) * k
    return np.sqrt(theta / 2 * (1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)) / t)


def fit(quotes: Quotes) -> dict[str, float]:
    """It seeks eta as a share of `2 / (1 + |skew|)`, which keeps the surface free of arbitrage."""

    def numbers(guess: np.ndarray) -> dict[str, float]:
        vol, long_vol, skew, share = map(float, guess)
        return dict(zip(NAMES, (vol, long_vol, skew, 2 * share / (1 + abs(skew))), strict=True))

    def residuals(guess: np.ndarray) -> np.ndarray:
        fitted = implied_vol(quotes.maturity, quotes.k, **numbers(guess))
        return quotes.weights * (fitted - quotes.vol)

    level = float(np.clip(np.median(quotes.vol), 0.02, 1.9))
    bounds = [0.01, 0.01, -0.99, 0], [2, 2, 0.99, 1]
    return numbers(least_squares(residuals, [level, level, -0.5, 0.5], bounds=bounds).x)


def draw(quotes: Quotes, smile: dict[str, float], path: Path) -> None:
    figure = Figure(figsize=(8, 5.5), dpi=130, layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    is_shown = quotes.weights >= LEAST_WEIGHT
    maturities = np.unique(quotes.maturity[is_shown])
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(maturities)))
    for maturity, colour in zip(maturities, colours, strict=True):
        rows = is_shown & (quotes.maturity == maturity)
        k, vol = quotes.k[rows], quotes.vol[rows]
        line = np.linspace(k.min(), k.max(), 100)
        fitted = 100 * implied_vol(maturity, line, **smile)
        upper.plot(line, fitted, color=colour, label=f"{maturity:.2f} years")
        upper.plot(k, 100 * vol, ".", color=colour)
        lower.plot(k, 100 * (implied_vol(maturity, k, **smile) - vol), ".", color=colour)
    upper.set(ylabel="implied vol, %", title="Quotes, and the fitted surface")
    lower.axhline(0, color="grey", linewidth=0.8)
    lower.set(xlabel="log(strike / forward)", ylabel="fit less quote, vol points")
    for axes in (upper, lower):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def barrier_price(model, market: dict[str, float], steps: int) -> tuple[float, float]:
    """Returns the price and its L2 error, from a pricer for nearby spots and barriers."""
    problem = DownAndInPut(model=model, domain={"spot": (95, 105), **market})
    pricer = lrv_lightning.fit(
        problem, M=256, proposal="cloud", steps=steps, test_size=64, measure_greeks=False
    )
    return pricer({"spot": 100, "barrier": BARRIER}).item(), pricer.metrics.errors.l2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "quotes", type=Path, nargs="?", default=Path(__file__).with_name("smile.csv")
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/smile.png"))
    parser.add_argument("--steps", type=int, default=150, help="of each training")
    options = parser.parse_args()
    try:
        quotes = read_quotes(options.quotes)
    except (OSError, ValueError) as error:
        parser.error(f"cannot use {options.quotes}: {error}")

    smile = fit(quotes)
    misses = implied_vol(quotes.maturity, quotes.k, **smile) - quotes.vol
    misses = 100 * misses[quotes.weights >= LEAST_WEIGHT]
    print(", ".join(f"{name} {value:.4f}" for name, value in smile.items()))
    print(
        f"Over the {len(misses)} of {len(quotes.k)} quotes that have some vega, the fit misses by "
        f"{np.sqrt(np.mean(misses**2)):.2f} vol points (L2), at most by {abs(misses).max():.2f}."
    )
    draw(quotes, smile, options.output)
    print(f"The fit and its residuals: {options.output}", flush=True)

    nearest = abs(quotes.maturity - 1).argmin()
    carry = {"rate": quotes.rate[nearest], "dividend": quotes.dividend[nearest]}
    flat = implied_vol(1, carry["dividend"] - carry["rate"], **smile)
    found = {
        "under the smile": barrier_price(LocalVol(), carry | smile, options.steps),
        f"at the strike's flat vol of {flat:.1%}": barrier_price(
            BlackScholes(), carry | {"vol": flat}, options.steps
        ),
    }
    print(f"A one-year put at 100, knocked in by a daily close below {BARRIER}:")
    for label, (price, error) in found.items():
        print(f"  {label:36}{price:8.3f}   (L2 error {error:.3f})")


if __name__ == "__main__":
    main()
