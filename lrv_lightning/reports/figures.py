"""The reports' pictures."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from lrv_lightning.domain.parameters import family
from lrv_lightning.reports.evidence import Evidence
from lrv_lightning.reports.text import first_with_a_gamma

LEARNED, SOBOL, PLAIN, INK = "#1d5fbf", "#d9730d", "#7b8494", "#1c2430"
SERIES = (LEARNED, "#13937a", "#8a45c2", "#c2356f", "#3aa7d9", "#6b7d16")
_BINS, _PANELS = 8, 6
_LEFT, _RIGHT, _BOTTOM, _TOP, _NARROW_GAP = 0.85, 0.15, 0.52, 0.3, 0.22  # in inches
_SMALL_PANEL = 1.8  # inches
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 9}

Series = Mapping[str, Sequence[tuple[float, float]]]  # by label, points (M, error)


def canvas(
    width: float, height: float, columns: int = 1, legend: float = 0, **sharing: Any
) -> tuple[Figure, Any]:
    """Returns a figure with a row of panels, and so many inches for a `legend` on their right.

    Its margins are fixed, since matplotlib takes as long to find them as to draw.
    """
    figure = Figure(figsize=(width, height), dpi=150)
    gap = _NARROW_GAP if sharing.get("sharey") else _LEFT
    panel = (width - _LEFT - _RIGHT - legend - gap * (columns - 1)) / columns
    figure.subplots_adjust(
        left=_LEFT / width,
        right=1 - (_RIGHT + legend) / width,
        bottom=_BOTTOM / height,
        top=1 - _TOP / height,
        wspace=gap / panel,
    )
    panels = figure.subplots(1, columns, squeeze=False, **sharing).flatten()
    for axes in panels:
        _style(axes)
    return figure, panels


def grid(count: int, columns: int) -> tuple[Figure, Any]:
    """Returns a figure with so many small panels, in rows."""
    rows = -(-count // columns)
    height = _SMALL_PANEL * rows
    figure = Figure(figsize=(9, height), dpi=130)
    margins = {"left": 0.05, "right": 0.98, "bottom": _TOP / height, "top": 1 - _TOP / height}
    figure.subplots_adjust(**margins, wspace=0.25, hspace=0.42)
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in panels:
        _style(axes)
        axes.locator_params(nbins=4)
    return figure, panels


def _style(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#b8bec9")
    axes.tick_params(which="both", color="#b8bec9", labelcolor=INK, labelsize=9)
    axes.grid(color="#e9ecf1", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))  # so that the labels fit the margin


def learning_curve(run: Evidence) -> Figure:
    """Draws the held-out error against the step, beside those of untrained points."""
    figure, (axes,) = canvas(9, 3.3, legend=2)
    step, l2, largest, _ = run.curve.T
    baselines = run.header.metrics.baselines
    axes.plot(step, l2, color=LEARNED, linewidth=2.2, label="learned points, L2")
    axes.plot(step, largest, color=LEARNED, linewidth=1, alpha=0.45, label="learned points, max")
    axes.axhline(
        baselines["sobol"].l2, color=SOBOL, linestyle="--", label="best untrained Sobol, L2"
    )
    axes.axhline(baselines["mc"].l2, color=PLAIN, linestyle=":", label="plain Monte Carlo, L2")
    axes.set(xlabel="step", ylabel="error on unseen contracts", xlim=(0, step[-1]))
    if l2.min() > 0:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.yaxis.set_minor_locator(NullLocator())
    figure.legend(loc="center right", **_LEGEND)
    return figure


def error_map(run: Evidence) -> Figure:
    """Draws the error along each of the parameters that it depends on most."""
    box = run.header.box
    columns = dict(zip(box, run.params.T, strict=True))
    free = [name for name, (low, high) in box.items() if low < high] or list(box)[:1]
    free = [name for name in free if name not in run.header.choices] or free
    profiles = {name: _profile(columns[name], box[name], run.distances) for name in free}
    shown = sorted(profiles, key=lambda name: np.ptp(profiles[name][1]), reverse=True)[:_PANELS]
    figure, grid = canvas(9, 2.5, len(shown), sharey=True)
    for axes, name in zip(grid, shown, strict=True):
        edges, errors = profiles[name]
        axes.bar(edges[:-1], errors, 0.88 * np.diff(edges), align="edge", color=LEARNED, alpha=0.85)
        axes.axhline(run.header.metrics.errors.l2, color=INK, linewidth=0.8, linestyle="--")
        axes.set_xlabel(name, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=(1, 2, 5, 10)))
        axes.grid(False, axis="x")
    grid[0].set_ylabel("L2 error")
    return figure


def _profile(
    column: np.ndarray, ends: tuple[float, float], distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the edges of equal bins, and the L2 error in each."""
    counts, edges = np.histogram(column, _BINS, ends)
    sums, _ = np.histogram(column, edges, weights=distances**2)
    return edges, np.sqrt(sums / np.maximum(counts, 1))


def greeks(run: Evidence) -> Figure:
    """Draws delta and gamma along a spot, with two standard errors of the reference as a band."""
    assert run.profile is not None
    figure, grid = canvas(9, 3.1, 2, legend=1.05)
    spot, *columns = run.profile.T
    name = first_with_a_gamma(run.header.metrics) or "the first parameter with a gamma"
    for axes, title, (learned, true, error) in zip(
        grid, ("delta", "gamma"), (columns[:3], columns[3:]), strict=True
    ):
        axes.fill_between(spot, true - 2 * error, true + 2 * error, color=SOBOL, alpha=0.2, lw=0)
        axes.plot(spot, learned, color=LEARNED, linewidth=2.2, label="learned")
        axes.plot(spot, true, "o", color=SOBOL, markersize=3.5, label="reference")
        axes.set(title=title, xlabel=name)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="center right", **_LEGEND)
    return figure


def points(run: Evidence) -> Figure:
    """Draws two coordinates before and after, and how far each point moved."""
    figure, (first, second, moves) = canvas(9, 3.1, 3)
    is_line = run.before.shape[1] == 1
    size = float(np.clip(3000 / len(run.before), 1.5, 22))
    second.sharex(first)
    second.sharey(first)
    for axes, title, at, colour in (
        (first, "before", run.before, SOBOL),
        (second, "after", run.after, LEARNED),
    ):
        height = (at[:, 0].argsort().argsort() + 0.5) / len(at) if is_line else at[:, 1]
        axes.scatter(at[:, 0], height, size, colour, linewidths=0, alpha=0.75)
        axes.set(title=title, xlabel="coordinate 1")
    first.set_ylabel("share of points below" if is_line else "coordinate 2")
    moves.scatter(
        run.before[:, 0], (run.after - run.before)[:, 0], size, INK, linewidths=0, alpha=0.6
    )
    moves.set(title="movement", xlabel="coordinate 1, before", ylabel="after minus before")
    return figure


def slope(series: Sequence[tuple[float, float]]) -> float | None:
    """Returns the slope of the least-squares line through log error against log M."""
    usable = np.array([point for point in series if point[1] > 0]).reshape(-1, 2)
    if len(set(usable[:, 0])) < 2:
        return None
    return float(np.polyfit(np.log(usable[:, 0]), np.log(usable[:, 1]), 1)[0])


def convergence(learned: Series, rivals: Series) -> Figure:
    """Draws error against M on log axes, with each fitted slope in the legend."""
    figure, (axes,) = canvas(9, 4)
    figure.set_layout_engine("constrained")  # the legend is as wide as the user's labels
    solid = [(colour, "-", "o") for colour in SERIES]
    dashed = [(SOBOL, "--", "s"), (PLAIN, ":", "^"), (INK, "-.", "D")]
    sizes = set()
    for group, styles in ((learned, solid), (rivals, dashed)):
        for (label, series), (colour, line, marker) in zip(group.items(), cycle(styles)):
            xs, ys = np.array(series).T
            distinct, fitted = np.unique(xs), slope(series)
            label += "" if fitted is None else f"\nslope {fitted:.2f}"
            means = [np.sqrt(np.mean(ys[xs == x] ** 2)) for x in distinct]
            axes.plot(
                distinct,
                means,
                color=colour,
                linestyle=line,
                marker=marker,
                markersize=4.5,
                label=label,
            )
            sizes |= set(distinct)
    axes.set(xscale="log", yscale="log", xlabel="M", ylabel="L2 error")
    axes.set_xticks(sorted(sizes), [f"{size:.0f}" for size in sorted(sizes)])
    axes.xaxis.set_minor_locator(NullLocator())
    legend = figure.legend(loc="outside right center", **_LEGEND, labelspacing=0.9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def exercise_boundary(run: Evidence) -> Figure:
    """Draws simulated states where the rule stops and where it goes on, at the box's centre."""
    assert run.boundary is not None
    stops, state = run.boundary[:, 0] > 0, run.boundary[:, 1:]
    is_plane = state.shape[1] > 1
    shown = sorted({0, len(stops) // 2, len(stops) - 1}) if is_plane else []
    figure, grid = canvas(9, 3.2, max(len(shown), 1), legend=1, sharex=True, sharey=True)
    jitter = np.linspace(-0.35, 0.35, stops.shape[1])
    dates = np.arange(1, len(stops) + 1)[:, None] + jitter
    panels = [(state[i, 0], state[i, 1], stops[i]) for i in shown] or [(dates, state[:, 0], stops)]
    for axes, (x, y, is_stop) in zip(grid, panels, strict=True):
        for label, colour, chosen in (("goes on", "#b8bec9", ~is_stop), ("stops", SOBOL, is_stop)):
            axes.scatter(x[chosen], y[chosen], s=3, color=colour, linewidths=0, label=label)
    for axes, date in zip(grid, shown, strict=False):
        axes.set_title(f"date {date + 1}", fontsize=10)
        axes.set(xlabel="state 1", xlim=_central(state[:, 0]))
    if not is_plane:
        grid[0].set_xlabel("date")
        grid[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    grid[0].set(ylabel="state 2" if is_plane else "state", ylim=_central(state[:, -1]))
    legend = grid[0].get_legend_handles_labels()
    figure.legend(*legend, loc="center right", **_LEGEND, markerscale=4)
    return figure


def ages(run: Evidence) -> Figure:
    """Draws a note's value against its worst asset, with its levels marked."""
    assert run.ages is not None
    figure, (axes,) = canvas(9, 3.8, legend=1.4)
    for colour, curve in zip(SERIES, run.ages, strict=False):
        maturity, spots, prices = curve.T
        axes.plot(spots, prices, color=colour, linewidth=1.8, label=f"{maturity[0]:.2f} years left")
    levels: dict[float, list[str]] = {}
    for name in ("barrier", "coupon_barrier", "trigger", "trigger1"):
        level = sum(run.header.box.get(name, (0, 0))) / 2
        if spots[0] <= level <= spots[-1]:
            label = "first trigger" if family(name) == "trigger" else name.replace("_", " ")
            levels.setdefault(level, []).append(label)
    for level, names in levels.items():
        axes.axvline(level, color=PLAIN, linewidth=0.9, linestyle="--")
        place = {"xy": (level, 0.02), "xycoords": axes.get_xaxis_transform(), "xytext": (3, 0)}
        style = {"rotation": 90, "fontsize": 8, "color": INK, "textcoords": "offset points"}
        axes.annotate(f"{', '.join(names)} {level:g}", **place, **style)
    axes.set(xlabel="worst asset, in percent of its fixing", ylabel="value", xlim=spots[[0, -1]])
    figure.legend(loc="center right", **_LEGEND)
    return figure


def _central(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, (0.2, 99))
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin
