"""A book's risk as words, as a table of each scenario's P&L, and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from lrv_lightning.books.book import Book
from lrv_lightning.books.headers import labels_of
from lrv_lightning.core.errors import listing
from lrv_lightning.markets.scenarios import Scenarios
from lrv_lightning.pricing.priced_book import renamed
from lrv_lightning.pricing.risk import Revaluation, Risk
from lrv_lightning.reports import figures, pages, text

_SHOWN, _MOST_BINS = 5, 50
_SPOT_MOVES, _VOL_MOVES = (-0.3, -0.2, -0.1, -0.05, 0, 0.05, 0.1), (-0.02, 0, 0.04, 0.1)

Rows = list[tuple[str, ...]]


def input_notes(revalue: Revaluation, scenarios: Scenarios) -> list[str]:
    book, unused = revalue.portfolio, listing(map(repr, scenarios.unused))
    late = book.trades.past_the_quotes(revalue.engine.product, book.params)
    named = [f"{book.names[row]}: {why}." for row, why in list(late.items())[:_SHOWN]]
    more = [f"So do {len(late) - _SHOWN:,} more trades."] * (len(late) > _SHOWN)
    return [*book.notes, *[f"Scenario columns not used: {unused}."] * bool(unused), *named, *more]


def summary(risk: Risk) -> str:
    opening = f"{len(risk.trades):,} trades under {len(risk.pnl):,} scenarios."
    if risk.unpriced:
        missing = f"Rows with no price: {risk.unpriced:,}. So there is no total. The first are:"
        return "\n".join([opening, missing, *risk.reasons])
    tables = (text.table(x) for x in (_figure_rows(risk), _scenario_rows(risk), _trade_rows(risk)))
    return "\n\n".join([f"{opening} Value: {_money(risk, risk.value)}", *tables, *_remarks(risk)])


def with_pnl(scenarios: Scenarios, risk: Risk) -> Iterator[Book]:
    """Yields the scenarios' own rows, with their P&L and any of each trade."""
    added = {"pnl": risk.pnl}
    if risk.pnl_by_trade is not None:
        added |= {
            f"pnl {x}": y for x, y in zip(labels_of(risk.trades), risk.pnl_by_trade.T, strict=True)
        }
    start, headers = 0, [*renamed(scenarios.rows[0].headers, list(added)), *added]
    for rows in scenarios.rows:
        columns = [pa.array(x[start : start + len(rows)], from_pandas=True) for x in added.values()]
        yield replace(rows, headers=headers, columns=[*rows.columns, *columns])
        start += len(rows)


def write_risk_page(risk: Risk, revalue: Revaluation, notes: Sequence[str], path: Path) -> None:
    book = revalue.portfolio
    grid = Scenarios.on_a_grid(book.trades.market, _SPOT_MOVES, _VOL_MOVES)
    prices = np.concatenate([x.prices for x in revalue.blocks(grid)])
    ladder = (prices @ book.notionals / 100 - risk.value).reshape(len(_SPOT_MOVES), -1)
    rows = [("spot", *(f"vol {100 * x:+g}" for x in _VOL_MOVES))]
    rows += [
        (f"{x:+.0%}", *(_money(risk, z) for z in y))
        for x, y in zip(_SPOT_MOVES, ladder, strict=True)
    ]
    pages.write_page(
        "risk.html",
        path,
        as_of=book.trades.market.as_of,
        risk=risk,
        cards={
            "Value": _money(risk, risk.value),
            f"VaR at {_percent(risk.levels[0])}": _money(risk, risk.var[0]),
            f"Shortfall at {_percent(risk.levels[-1])}": _money(risk, risk.expected_shortfall[-1]),
        },
        tables={
            "figures": _figure_rows(risk),
            "scenarios": _scenario_rows(risk),
            "trades": _trade_rows(risk),
            "ladder": rows,
        },
        picture=pages.rendered(_picture(risk, ladder)),
        remarks=_remarks(risk),
        notes=[line for note in notes for line in note.splitlines()],
    )


def _money(risk: Risk, amount: float) -> str:
    """Amounts have cents, unless the book is worth millions."""
    decimals = 2 if abs(risk.values).sum() < 1e6 else 0
    return "no price" if np.isnan(amount) else f"{round(amount, decimals) + 0:,.{decimals}f}"


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _figure_rows(risk: Risk) -> Rows:
    rows: Rows = [("Loss", "learned points", "by simulation", "its standard error", "difference")]
    for i, (name, own) in enumerate(
        [("VaR", risk.var), ("Expected shortfall", risk.expected_shortfall)]
    ):
        for level, mine, true, error in zip(
            risk.levels, own, risk.reference[i], risk.reference_error[i], strict=True
        ):
            gap = f"{mine / true - 1:+.2%}" if true else ""
            rows.append(
                (
                    f"{name} at {_percent(level)}",
                    *(_money(risk, x) for x in (mine, true, error)),
                    gap,
                )
            )
    return rows


def _scenario_rows(risk: Risk) -> Rows:
    worst = risk.pnl.argsort(kind="stable")[:_SHOWN]
    return [
        ("Worst scenarios", "P&L"),
        *((_line(risk.scenarios[i]), _money(risk, risk.pnl[i])) for i in worst),
    ]


def _trade_rows(risk: Risk) -> Rows:
    parts, rows = risk.shortfall_by_trade, Rows()
    for i in (-parts).argsort(kind="stable")[:_SHOWN]:
        rows.append((_line(risk.trades[i]), _money(risk, risk.values[i]), _money(risk, parts[i])))
    return [
        ("Worst trades", "value", f"part of the shortfall at {_percent(risk.levels[-1])}"),
        *rows,
    ]


def _line(name: str) -> str:
    return " ".join(str(name).split())[:60]


def _remarks(risk: Risk) -> list[str]:
    remarks = [
        f"The simulation revalues the {len(risk.worst):,} worst scenarios without the learned "
        f"points. Rows outside the box, and so valued by simulation: {risk.simulated:,}."
    ]
    if len(risk.pnl) * (1 - risk.levels.max()) < 1 - 1e-9:
        remarks.append(
            f"With so few scenarios, those at {_percent(risk.levels.max())} are the worst loss."
        )
    return remarks


def _picture(risk: Risk, ladder: np.ndarray) -> Figure:
    """Draws the distribution of the P&L with its VaR, and the ladder."""
    figure, (left, right) = figures.canvas(9, 3.4, columns=2)
    unit, name = next(
        (x, y)
        for x, y in ((1e6, ", in millions"), (1e3, ", in thousands"), (1, ""))
        if x == 1 or np.nanmax(abs(ladder)) > 2 * x
    )
    left.hist(risk.pnl / unit, min(_MOST_BINS, len(risk.pnl) // 4 + 3), color=figures.LEARNED)
    for level, var, style in zip(risk.levels, risk.var, cycle(("-", "--", ":")), strict=False):
        left.axvline(
            -var / unit, color=figures.SOBOL, linestyle=style, label=f"VaR at {_percent(level)}"
        )
    left.set(xlabel=f"P&L{name}", ylabel="scenarios")
    for move, pnl, color in zip(_VOL_MOVES, ladder.T, figures.SERIES, strict=False):
        right.plot(
            100 * np.array(_SPOT_MOVES), pnl / unit, ".-", color=color, label=f"vol {100 * move:+g}"
        )
    right.set(xlabel="move of all spots, in percent", ylabel=f"P&L{name}")
    for axes in (left, right):
        axes.legend(frameon=False, fontsize=9, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
