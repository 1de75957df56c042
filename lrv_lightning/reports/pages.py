"""Self-contained HTML pages of a run and of a sweep. Everything from a user is escaped."""

import base64
import io
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lrv_lightning.core.files import write_whole
from lrv_lightning.core.metrics import figure
from lrv_lightning.pricing.saved import Saved
from lrv_lightning.reports import figures, text
from lrv_lightning.reports.evidence import PAGE, Evidence
from lrv_lightning.reports.sweep import Job, labels

_WORST = 5

Points = dict[str, list[tuple[float, float]]]


@dataclass(frozen=True)
class Picture:
    """A picture is a figure as a PNG file, with its size in pixels."""

    png: bytes
    width: int
    height: int

    @property
    def data_url(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lrv_lightning.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["figure"] = figure
_TEMPLATES.filters["plain"] = "{:.6g}".format
_TEMPLATES.filters["count"] = "{:,}".format


def rendered(drawing: Figure) -> Picture:
    canvas = FigureCanvasAgg(drawing)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    content = io.BytesIO()
    image.save(content, "png", compress_level=3)
    return Picture(content.getvalue(), image.width, image.height)


def write_page(template: str, path: Path, **context: Any) -> None:
    write_whole(path, _TEMPLATES.get_template(template).render(context))


def write_run_page(run: Evidence, folder: Path) -> dict[str, Picture]:
    """Writes the page, and returns its pictures by name."""
    metrics, distances = run.header.metrics, run.distances
    drawings = [figures.learning_curve, figures.error_map, figures.points]
    if run.profile is not None:
        drawings.append(figures.greeks)
    if run.boundary is not None:
        drawings.append(figures.exercise_boundary)
    if run.ages is not None:
        drawings.append(figures.ages)
    pictures = {draw.__name__: rendered(draw(run)) for draw in drawings}
    rows = text.error_rows(metrics)
    worst = distances.argsort()[::-1][:_WORST]
    write_page(
        "run.html",
        folder / PAGE,
        header=run.header,
        ranges=run.header.ranges_in_words,
        run=metrics,
        rows=zip(rows, _bar_lengths([errors.l2 for _, errors in rows]), strict=True),
        verdict=text.verdict(metrics),
        is_disappointing=text.is_disappointing(metrics),
        gain=text.gain(metrics),
        notes=text.reference_notes(metrics),
        greek_rows=text.greek_rows(metrics),
        trials=text.trial_rows(metrics.search.trials) if metrics.search else [],
        proposal_trials=text.trial_rows(metrics.proposal_trials or []),
        choice_notes=text.choice_notes(metrics),
        greek_notes=text.greek_notes(metrics),
        pictures=pictures,
        percentiles=np.percentile(distances, (50, 99)),
        worst={
            "distances": distances[worst],
            "values": run.values[worst],
            "truth": run.truth[worst],
            "params": run.params[worst].T,
        },
    )
    return pictures


def write_book_page(saved: Saved, folder: Path) -> None:
    """Writes the page of a folder of notes, which leads to those of its groups."""
    metrics = saved.header.metrics
    write_page(
        "book.html",
        folder / PAGE,
        run=metrics,
        verdict=text.verdict(metrics),
        errors=text.error_table(metrics),
        groups=[x.header.problem.settings["terms"]["group"] for x in saved.groups],
        notes=text.note_rows(metrics),
    )


def _bar_lengths(errors: list[float]) -> list[int]:
    """Returns percentages on a log scale that starts a decade below the least."""
    logs = [math.log10(error + 1e-30) for error in errors]
    return [round(100 * (x - min(logs) + 1) / (max(logs) - min(logs) + 1)) for x in logs]


def write_sweep_page(jobs: Sequence[Job], folder: Path) -> None:
    """Writes a sweep's page: its table, and each problem's error against M."""
    learned: dict[str, Points] = defaultdict(lambda: defaultdict(list))
    rivals: dict[str, Points] = defaultdict(lambda: defaultdict(list))
    for job, label in zip(jobs, labels(jobs), strict=True):
        if run := job.metrics:
            # Baselines depend on the proposal's and the problem's settings: a plot for each.
            words = label.split()[2:]
            shape = [word for word in words if word.startswith(("problem.", "proposal."))]
            title = " ".join([f"{run.problem} by {run.proposal}", *shape])
            series = "\n".join(word for word in words if word not in shape) or text.LEARNED
            learned[title][series].append((run.M, run.errors.l2))
            for name in ("sobol", "mc"):
                rivals[title][text.BASELINES[name]].append((run.M, run.baselines[name].l2))
    write_page(
        "sweep.html",
        folder / PAGE,
        name=folder.resolve().name,
        pictures={
            title: rendered(figures.convergence(learned[title], rivals[title])) for title in learned
        },
        slopes={
            title: {x: figures.slope(y) for x, y in (learned[title] | rivals[title]).items()}
            for title in learned
        },
        headers=text.SWEEP_HEADERS,
        rows=text.sweep_rows(jobs),
        troubles=[job for job in jobs if job.trouble],
    )
