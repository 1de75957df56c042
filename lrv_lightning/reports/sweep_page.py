"""A sweep's `report.html`: error against M for each problem, and a table of all jobs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from lrv_lightning.reports import figures, text
from lrv_lightning.reports.page import rendered, write_page
from lrv_lightning.reports.sweep import Job, labels

Points = dict[str, list[tuple[float, float]]]


def write(jobs: Sequence[Job], folder: Path) -> None:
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
        folder,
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
