"""A run's `report.html`: what a model validator needs, on one page."""

import math
from pathlib import Path

import numpy as np

from lrv_lightning.reports import figures, text
from lrv_lightning.reports.evidence import Evidence
from lrv_lightning.reports.page import Picture, rendered, write_page

_WORST = 5


def write(run: Evidence, folder: Path) -> dict[str, Picture]:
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
        folder,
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


def _bar_lengths(errors: list[float]) -> list[int]:
    """Returns percentages on a log scale that starts a decade below the least."""
    logs = [math.log10(error + 1e-30) for error in errors]
    return [round(100 * (x - min(logs) + 1) / (max(logs) - min(logs) + 1)) for x in logs]
