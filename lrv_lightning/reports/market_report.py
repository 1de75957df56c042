"""A fitted market, as words and as a page with each smile against its quotes."""

import datetime
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lrv_lightning.core.errors import listing
from lrv_lightning.markets.fit import model_vols
from lrv_lightning.markets.market import Asset, Market
from lrv_lightning.markets.quotes import UNNEEDED, Quoted, log_growth
from lrv_lightning.models.surface import RATE_TENORS
from lrv_lightning.reports import figures, pages, text

_NAMED_LINES, _PANELS_A_ROW, _SMILE_POINTS = 8, 4, 60
_POOR_FIT = 0.01  # in vol


def summary(market: Market) -> str:
    blocks = []
    for asset in market.assets.values():
        table = [text.table(_expiry_rows(market, asset))] if asset.quoted else []
        blocks.append("\n".join([_headline(asset), *table, *_notes(asset, _NAMED_LINES)]))
    return "\n\n".join([f"The market of {market.as_of}", *blocks])


def accuracy(market: Market, rows_in_a_wing: int = 0) -> str:
    """Words what the fits miss, as `price` and `risk` print it beside the pricer's own error."""
    misses = listing(f"{name} {100 * x:.2f}" for name, x in market.misses.items())
    lines = [f"The fits miss their quotes, in vol points (L2): {misses}."] if misses else []
    for asset in market.assets.values():
        dropped = _left_out(asset.quoted).items() if asset.quoted else ()
        counts = listing(f"{len(x):,} {reason}" for reason, x in dropped)
        notes = [*asset.notes, *[f"Quotes left out: {counts}."] * bool(counts)]
        lines += [f"{asset.name}: {' '.join(notes)}"] * bool(notes)
    if rows_in_a_wing:
        lines.append(
            f"Rows with a trigger above every quoted strike: {rows_in_a_wing:,}. They rest on the "
            "right wing, where fits that are equally good can differ by half a point."
        )
    return "\n".join(lines) or "The market has flat vols, and so no fit."


def write_market_page(market: Market, path: Path) -> None:
    sections = [
        {
            "name": asset.name,
            "headline": _headline(asset),
            "notes": _notes(asset, 200),
            "rows": _expiry_rows(market, asset) if asset.quoted else [],
            "picture": asset.quoted and pages.rendered(_smiles(market, asset.quoted)),
        }
        for asset in market.assets.values()
    ]
    pages.write_page("market.html", path, as_of=market.as_of, sections=sections)


def _headline(asset: Asset) -> str:
    opening = f"{asset.name}, spot {asset.spot:g}"
    if not asset.quoted:
        return f"{opening}: a flat vol of {asset.shapes[0, 0]:.2%}."
    fit = asset.quoted.fit
    poor = " That is poor: look at the smiles." * (fit.miss > _POOR_FIT)
    miss = f"{100 * fit.miss:.2f} vol points (L2)"
    return f"{opening}: the fit misses {len(fit.vols):,} quotes by {miss}.{poor}"


def _left_out(quoted: Quoted) -> dict[str, np.ndarray]:
    return {reason: x for reason, x in quoted.left_out.items() if reason not in UNNEEDED}


def _notes(asset: Asset, most_lines: int) -> list[str]:
    notes = list(asset.notes)
    if quoted := asset.quoted:
        for reason, lines in _left_out(quoted).items():
            named = f"line{'s' * (len(lines) > 1)} {listing(np.unique(lines), most_lines)}"
            notes.append(f"Left out, {reason}: {len(lines):,} ({named}).")
        unneeded = [f"{len(quoted.left_out[x]):,} {x}" for x in UNNEEDED if x in quoted.left_out]
        notes += [f"Not needed: {listing(unneeded)}."] * bool(unneeded)
    return notes


def _expiry(market: Market, years: float) -> str:
    return str(market.as_of + datetime.timedelta(round(365 * years)))


def _expiry_rows(market: Market, asset: Asset) -> list[tuple[str, ...]]:
    fit = asset.fit
    expiries = np.unique(fit.quotes.years)
    growth = log_growth(expiries, lambda x: np.interp(x, RATE_TENORS, market.rates), asset.yields)
    at_the_money = model_vols(fit.shapes, expiries, np.ones(len(expiries)))
    rows: list[tuple[str, ...]] = [
        ("expiry", "years", "forward", "vol at it", "quotes", "miss", "largest")
    ]
    for years, forward, vol in zip(
        expiries, asset.spot * np.exp(growth), at_the_money, strict=True
    ):
        misses = 100 * np.nan_to_num(fit.vols - fit.quotes.vols)[fit.quotes.years == years]
        cells = (
            f"{len(misses):,}",
            f"{math.sqrt((misses**2).mean()):.2f}",
            f"{abs(misses).max():.2f}",
        )
        rows.append(
            (_expiry(market, years), f"{years:.2f}", f"{forward:.6g}", f"{vol:.2%}", *cells)
        )
    return rows


def _smiles(market: Market, quoted: Quoted) -> Figure:
    """Draws each expiry's fitted vols against the strike, with its bids and asks, or its mids."""
    quotes = quoted.fit.quotes
    expiries = np.unique(quotes.years)
    masks = [quotes.years == x for x in expiries]
    lines = np.array(
        [np.linspace(min(quotes.strikes[x]), max(quotes.strikes[x]), _SMILE_POINTS) for x in masks]
    )
    smiles = model_vols(quoted.fit.shapes, expiries.repeat(_SMILE_POINTS), lines.ravel())

    figure, panels = figures.grid(len(expiries), _PANELS_A_ROW)
    for axes, rows, line, smile in zip(
        panels, masks, lines, smiles.reshape(lines.shape), strict=True
    ):
        strikes, (bids, asks) = quoted.strikes[rows], 100 * quoted.sides[:, rows]
        if np.isnan(bids).all():
            axes.plot(strikes, 100 * quotes.vols[rows], ".", color=figures.SOBOL, markersize=5)
        for side in (bids, asks):
            axes.plot(strikes, side, "_", color=figures.SOBOL, markersize=3, markeredgewidth=0.8)
        axes.plot(
            line * strikes[0] / quotes.strikes[rows][0],
            100 * smile,
            color=figures.LEARNED,
            linewidth=1,
        )
        axes.set_title(_expiry(market, quotes.years[rows][0]), fontsize=9, pad=3)
    return figure
