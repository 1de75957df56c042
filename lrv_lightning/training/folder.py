"""Claiming a run folder without spoiling what is in it."""

from pathlib import Path

from lrv_lightning.errors import LrvError
from lrv_lightning.files import made
from lrv_lightning.pricing import saved
from lrv_lightning.reports import evidence
from lrv_lightning.training import checkpoint

_RESULTS = (evidence.METRICS, saved.FILE_NAME, evidence.FILE_NAME, evidence.PAGE, evidence.FAILURE)


def is_finished(folder: Path) -> bool:
    return (folder / evidence.METRICS).exists()


def claim(folder: Path, state: checkpoint.Checkpoint, overwrite: bool) -> None:
    """Makes `folder` that of a new run. Only a run that failed gives way unasked."""
    try:
        _require_free(folder, overwrite)
        with made((folder / checkpoint.FILE_NAME).parent):
            for path in [*(folder / x for x in _RESULTS), *folder.glob("events.out.tfevents.*")]:
                path.unlink(missing_ok=True)
            state.write(folder)
    except OSError as error:
        raise LrvError(f"cannot use {folder}: {error.strerror}. Choose another folder.") from error


def _require_free(folder: Path, overwrite: bool) -> None:
    has_run = (folder / checkpoint.FILE_NAME).exists() and not (folder / evidence.FAILURE).exists()
    if not overwrite and (is_finished(folder) or (folder / saved.FILE_NAME).exists() or has_run):
        kind, also = ("a finished", "") if is_finished(folder) else ("an unfinished", "resume it, ")
        raise LrvError(
            f"{folder} holds {kind} run: {also}choose another folder, or set overwrite=true."
        )
