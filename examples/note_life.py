"""Revalues a note over its life and under scenarios, with its Greeks, and draws the result.

lrv problem=note problem.terms=examples/step_down.yaml hydra.run.dir=outputs/flat
python examples/note_life.py outputs/flat
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lrv_lightning

DAYS, LEVELS = 240, (72, 85, 100, 112)  # of the worst asset, in percent of its fixing
SPOT_SHOCKS = np.linspace(-0.25, 0.1, 8)
VOL_SHOCKS = np.linspace(-0.05, 0.1, 4)
COLOURS = ("#c2356f", "#d9730d", "#1d5fbf", "#13937a")
LEAD = 5  # of each further asset over the worst


def usual_contract(box: dict[str, tuple[float, float]]) -> dict[str, float]:
    """Returns the centre of the box, with nothing missed, hit or unpaid."""
    centre = {name: (low + high) / 2 for name, (low, high) in box.items()}
    centre |= {name: 0.25 for name in box if name.rstrip("12345") in ("vol", "long_vol")}
    return centre | {name: 0 for name in ("missed", "knocked_in", "unpaid") if name in box}


def family(box: dict[str, tuple[float, float]], stem: str) -> list[str]:
    return [name for name in box if name.rstrip("12345") == stem]


def with_worst_at(box: dict[str, tuple[float, float]], level: np.ndarray) -> dict[str, np.ndarray]:
    """The first asset is the worst."""
    spots = enumerate(family(box, "spot"))
    return {name: np.clip(level + LEAD * min(i, 1), *box[name]) for i, name in spots}


def over_its_life(pricer: lrv_lightning.Pricer) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Returns the years left (days,), and the value and Greeks as (levels, days)."""
    box, worst = pricer.box, family(pricer.box, "spot")[0]
    left = np.linspace(1 / 365, box["maturity"][1], DAYS)
    book = usual_contract(box) | with_worst_at(box, np.array(LEVELS)[:, None]) | {"maturity": left}
    greeks = pricer.greeks(book)
    return left, {
        "value": pricer(book),
        "delta of the worst asset": greeks[f"d_{worst}"],
        "its gamma": greeks[f"d2_{worst}"],
    }


def under_scenarios(pricer: lrv_lightning.Pricer) -> np.ndarray:
    """Returns the profit (vol shocks, spot shocks) of the new note, with its worst asset at 100."""
    box = pricer.box
    today = usual_contract(box) | with_worst_at(box, np.array(100.0))
    today["maturity"] = box["maturity"][1]
    shocked = {x: np.clip(today[x] * (1 + SPOT_SHOCKS), *box[x]) for x in family(box, "spot")}
    shocked |= {x: np.clip(today[x] + VOL_SHOCKS[:, None], *box[x]) for x in family(box, "vol")}
    if "v0" in box:
        shocked["v0"] = np.clip((today["v0"] ** 0.5 + VOL_SHOCKS[:, None]) ** 2, *box["v0"])
    return pricer(today | shocked) - pricer(today)


def draw(left: np.ndarray, curves: dict[str, np.ndarray], profits: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(10, 5.6), dpi=120, layout="constrained")
    *panels, heat = figure.subplots(2, 2).flatten()
    for axes, (title, rows) in zip(panels, curves.items(), strict=True):
        for level, colour, row in zip(LEVELS, COLOURS, rows, strict=True):
            axes.plot(left, row, color=colour, linewidth=1.3, label=f"worst asset at {level}")
        axes.set(title=title, xlabel="years left", xlim=(left[-1], 0))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )

    reach = abs(profits).max()
    heat.imshow(
        profits, cmap="RdBu", vmin=-1.6 * reach, vmax=1.6 * reach, aspect="auto", origin="lower"
    )
    for (row, column), profit in np.ndenumerate(profits):
        heat.text(column, row, f"{profit:+.1f}", ha="center", va="center", fontsize=9)
    heat.set_xticks(range(len(SPOT_SHOCKS)), [f"{round(100 * x):+d}%" for x in SPOT_SHOCKS])
    heat.set_yticks(range(len(VOL_SHOCKS)), [f"{round(100 * x):+d}" for x in VOL_SHOCKS])
    heat.set(title="profit of the new note", xlabel="all spots", ylabel="vol points")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run of problem=note")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/note_life.png"))
    options = parser.parse_args()
    try:
        pricer = lrv_lightning.load(options.run)
    except lrv_lightning.LrvError as error:
        parser.error(str(error))
    if pricer.metrics.problem != "note":
        parser.error(f"{options.run} is a run of {pricer.metrics.problem}, not of note")

    start = time.perf_counter()
    left, curves = over_its_life(pricer)
    profits = under_scenarios(pricer)
    print(
        f"{curves['value'].size:,} revaluations with all Greeks and {profits.size} scenarios took "
        f"{time.perf_counter() - start:.1f} s, with compiling. The L2 error of a price is "
        f"{pricer.metrics.errors.l2:.3f}, on a notional of 100."
    )
    print(pricer.metrics.roughness or "No Greek is known to be rough.")
    draw(left, curves, profits, options.output)
    print(f"The picture: {options.output}")


if __name__ == "__main__":
    main()
