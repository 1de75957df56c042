"""The file `pricer.safetensors`: one tensor and some JSON. `docs/format.md` specifies it."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import safetensors.torch
import torch
from pydantic import Field, ValidationError
from safetensors import SafetensorError, safe_open
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.files import write_whole
from lrv_lightning.pricing.metrics import Metrics, Record

FILE_NAME = "pricer.safetensors"
FORMAT, VERSION = "lrv_lightning.pricer", 1


class Part(Record):
    """A problem or a proposal. The name is looked up in a table, and never imported."""

    name: str
    built_in: bool
    settings: dict[str, Any]


class Probes(Record):
    """Contracts with the values that the pricer gave when it was saved."""

    params: list[list[float]]
    values: Annotated[list[list[float]], Field(min_length=1)]


class Header(Record):
    """Each field is one entry of the file's metadata."""

    problem: Part
    box: dict[str, tuple[float, float]]
    proposal: Part
    M: int
    metrics: Metrics
    probes: Probes


@dataclass(frozen=True)
class Saved:
    header: Header
    samples: Tensor

    def write(self, path: Path) -> None:
        fields = self.header.model_dump(mode="json")
        fields |= {"format": FORMAT, "format_version": VERSION, "sha256": _digest(self.samples)}
        metadata = {key: json.dumps(value) for key, value in fields.items()}
        write_whole(path, safetensors.torch.save({"samples": self.samples.contiguous()}, metadata))


def locate(run: str | os.PathLike[str]) -> Path:
    path = Path(run)
    if not path.exists():
        raise LrvError(f"there is no run at {path}: give a run's folder or its {FILE_NAME}.")
    if not path.is_dir():
        return path
    if (path / FILE_NAME).is_file():
        return path / FILE_NAME
    if (path / "checkpoints").is_dir():
        raise LrvError(f"{path} has no pricer, as its run has not finished: continue with resume=.")
    inner = next(path.glob(f"*/{FILE_NAME}"), None)
    remedy = f"one run, such as {inner.parent}" if inner else "the folder that a run printed"
    raise LrvError(f"{path} holds no {FILE_NAME}: give {remedy}.")


def read(path: Path) -> Saved:
    foreign = LrvError(f"{path} is not a pricer of lrv_lightning: give a run's {FILE_NAME}.")
    try:
        with path.open("rb") as file:
            opening = file.read(10)
        with safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            if metadata.get("format") != json.dumps(FORMAT):
                raise foreign
            _check_version(path, metadata.get("format_version", ""))
            samples = stored.get_tensor("samples").clone()
    except OSError as error:
        raise LrvError(f"cannot read {path}: {error.strerror or error}.") from error
    except SafetensorError:
        if len(opening) == 10 and opening[8:] != b'{"':
            raise foreign from None
        raise LrvError(f"{path} is truncated or damaged: copy it again from its run.") from None
    try:
        header = Header.model_validate({key: json.loads(text) for key, text in metadata.items()})
    except (ValidationError, ValueError, RecursionError):
        raise damaged(path, "its description cannot be read") from None
    is_float = samples.dtype in (torch.float32, torch.float64)
    if not is_float or json.dumps(_digest(samples)) != metadata.get("sha256"):
        raise damaged(path, "its samples do not match their checksum")
    return Saved(header, samples)


def damaged(path: object, symptom: str) -> LrvError:
    return LrvError(f"{path} is damaged: {symptom}. Copy it again from its run.")


def _check_version(path: Path, version: str) -> None:
    if not version.isdecimal():
        raise damaged(path, "it has no format version")
    if int(version) > VERSION:
        raise LrvError(
            f"{path} has format {version}, newer than this release reads ({VERSION}): "
            "upgrade lrv_lightning."
        )


def _digest(samples: Tensor) -> str:
    return hashlib.sha256(samples.contiguous().numpy().tobytes()).hexdigest()
