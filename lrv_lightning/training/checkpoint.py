"""A run's folder, and its `checkpoints/last.ckpt`: all that it needs to go on, in plain types."""

import io
import logging
import shutil
import zipfile
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import made, write_whole
from lrv_lightning.pricing import saved
from lrv_lightning.reports import evidence

FILE_NAME = Path("checkpoints", "last.ckpt")
GROUPS = "groups"  # in the run of a folder of notes, it holds a run for each
VERSION = 4  # 1 has no trials of a tolerance, 2 none of proposals, and 3 no exercise rule

log = logging.getLogger(__name__)

_RESULTS = (evidence.METRICS, saved.FILE_NAME, evidence.FILE_NAME, evidence.PAGE, evidence.FAILURE)


@dataclass
class Checkpoint:
    """Before the first step it holds no points: the start follows from the settings."""

    problem: dict[str, Any]  # name, built_in, settings and domain
    settings: dict[str, Any]
    command: str
    global_step: int = 0
    state_dict: dict[str, Tensor] = field(default_factory=dict)
    optimizer_states: list[dict[str, Any]] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    train_seconds: float = 0.0
    trials: list[dict[str, Any]] = field(default_factory=list)  # of a tolerance; the last is above
    proposal_trials: list[dict[str, Any]] = field(default_factory=list)  # by which `auto` chose
    rule: dict[str, Any] = field(default_factory=dict)  # the step, weights and optimizer of one

    def write(self, folder: Path) -> None:
        content = io.BytesIO()
        torch.save({"format_version": VERSION, **vars(self)}, content)
        write_whole(folder / FILE_NAME, content.getvalue())

    def write_if_possible(self, folder: Path | None) -> None:
        """A run that cannot write goes on."""
        if folder is not None:
            try:
                self.write(folder)
            except LrvError as error:
                log.warning("The last checkpoint stays as it was: %s", error)


def read(folder: Path) -> Checkpoint:
    path = folder / FILE_NAME
    if not path.is_file():
        raise LrvError(f"resume={folder} is no run: it has no {FILE_NAME}. Give a run's folder.")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # PyTorch writes checksums, but does not check them
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
        is_newer = content["format_version"] > VERSION
        if not is_newer:
            known = {x.name for x in fields(Checkpoint)}
            return Checkpoint(**{name: x for name, x in content.items() if name in known})
    except Exception as error:  # unpickling fails in many ways
        raise LrvError(
            f"{path} is damaged or no checkpoint of ours: start the run anew."
        ) from error
    raise LrvError(f"{path} is from a newer release: upgrade lrv_lightning.")


def is_finished(folder: Path) -> bool:
    return (folder / evidence.METRICS).exists()


def claim(folder: Path, state: Checkpoint, overwrite: bool) -> None:
    """Makes `folder` that of a new run. Only a run that failed gives way unasked."""
    try:
        _require_free(folder, overwrite)
        with made((folder / FILE_NAME).parent):
            for path in [*(folder / x for x in _RESULTS), *folder.glob("events.out.tfevents.*")]:
                path.unlink(missing_ok=True)
            for inner in (folder / GROUPS).glob(f"*/{FILE_NAME.as_posix()}"):
                shutil.rmtree(inner.parents[1])
            state.write(folder)
    except OSError as error:
        raise LrvError(f"cannot use {folder}: {error.strerror}. Choose another folder.") from error


def _require_free(folder: Path, overwrite: bool) -> None:
    has_run = (folder / FILE_NAME).exists() and not (folder / evidence.FAILURE).exists()
    if not overwrite and (is_finished(folder) or (folder / saved.FILE_NAME).exists() or has_run):
        more = "add new notes to it with resume=true, " * (folder / GROUPS).is_dir()
        kind, also = (
            ("a finished", more) if is_finished(folder) else ("an unfinished", "resume it, ")
        )
        raise LrvError(
            f"{folder} holds {kind} run: {also}choose another folder, or set overwrite=true."
        )
