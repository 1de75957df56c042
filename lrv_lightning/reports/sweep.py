"""The jobs below a folder, and the series that they form."""

import json
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import Metrics
from lrv_lightning.reports import evidence

_GROUPS = ("optimizer", "reference", "init", "schedule")
_NO_SERIES = (
    "M",
    "seed",
    "problem",
    "proposal",
    "trainer.progress",
    "trainer.checkpoint_seconds",
    "baselines",
)


@dataclass(frozen=True)
class Job:
    name: str
    metrics: Metrics | None = None
    trouble: str | None = None  # why it has no metrics


def find_jobs(folder: Path) -> list[Job]:
    markers = (evidence.METRICS, evidence.FAILURE, "checkpoints")
    folders = {path.parent for marker in markers for path in folder.rglob(marker)}
    if folder in folders:
        raise LrvError(f"the run in {folder} {_job(folder, folder).trouble}")
    if not folders:
        raise LrvError(f"{folder} holds no run: give the folder of a run or a sweep.")
    jobs = [_job(path, folder) for path in folders]
    return sorted(jobs, key=lambda job: re.sub(r"\d+", lambda x: x[0].zfill(12), job.name))


def _job(path: Path, root: Path) -> Job:
    name = str(path.relative_to(root))
    if (path / evidence.METRICS).exists():
        try:
            return Job(name, evidence.read_metrics(path))
        except LrvError as error:
            return Job(name, trouble=f"cannot be read: {error}")
    if (path / evidence.FAILURE).exists():
        command, _, reason = (path / evidence.FAILURE).read_text(errors="replace").partition("\n")
        return Job(name, trouble=f"failed (`{command}`): {reason.strip()}")
    return Job(name, trouble=f"is unfinished: continue it with {shlex.quote(f'resume={path}')}")


def labels(jobs: Sequence[Job]) -> list[str]:
    """Returns what sets each job apart, M and seed aside. Jobs of one label form a series."""
    choices = [_choices(job.metrics) if job.metrics else {} for job in jobs]
    result = []
    for job, chosen in zip(jobs, choices, strict=True):
        run = job.metrics
        peers = [
            x
            for j, x in zip(jobs, choices, strict=True)
            if j.metrics and run and j.metrics.problem == run.problem
        ]
        differing = [f"{k}={v}" for k, v in chosen.items() if any(x.get(k) != v for x in peers)]
        result.append(" ".join([run.problem, run.proposal, *differing]) if run else "")
    return result


def _choices(run: Metrics) -> dict[str, str]:
    """Returns the groups' options, and the keys that the user set."""
    chosen = {group: str(run.settings[group]["name"]) for group in _GROUPS}
    if run.command.startswith("python "):
        pairs = (word.partition("=") for word in shlex.split(run.command))
        chosen = {key: value for key, _, value in pairs if value and key[0] != "-"} | chosen
    else:
        chosen |= {key: json.dumps(run.settings[key]) for key in ("steps", "batch_size")}
    return {key: value for key, value in chosen.items() if key not in _NO_SERIES}
