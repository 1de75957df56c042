"""The file `pricer.safetensors`: tensors and some JSON. `docs/format.md` specifies it."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import safetensors.torch
import torch
from pydantic import Field, ValidationError
from safetensors import SafetensorError, safe_open
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Cloud, Estimator
from lrv_lightning.files import write_whole
from lrv_lightning.metrics import Metrics, Record

FILE_NAME = "pricer.safetensors"
FORMAT, VERSION = "lrv_lightning.pricer", 2
_PROBE_ROUNDING = 2e-5  # of the values' size: well above what another processor's rounding gives
_TENSORS = ("samples", "log_weights", "widths")  # in the order of a cloud's numbers


class Part(Record):
    """A problem or a proposal. The name is looked up in a table, and never imported."""

    name: str
    built_in: bool
    settings: dict[str, Any]


class Probes(Record):
    """Contracts with the values that the pricer gave when it was saved."""

    params: list[list[float]]
    values: Annotated[list[list[float]], Field(min_length=1)]

    @property
    def tolerance(self) -> float:
        """How far a price may lie from its saved value."""
        return _PROBE_ROUNDING * float(np.abs(self.values).max())

    def are_given_by(self, price: Callable[[Tensor], Tensor], device: torch.device) -> bool:
        """Whether `price` gives the saved values for the saved contracts."""
        params = torch.tensor(self.params, dtype=torch.float64, device=device)
        now, then = price(params).cpu().numpy(), np.array(self.values)
        return now.shape == then.shape and bool(abs(now - then).max() <= self.tolerance)


class Header(Record):
    """Each field is one entry of the file's metadata."""

    problem: Part
    box: dict[str, tuple[float, float]]
    choices: dict[str, dict[str, float] | list[float]] = {}  # each OneOf and Whole
    proposal: Part
    M: int
    metrics: Metrics
    probes: Probes

    @property
    def ranges_in_words(self) -> dict[str, str]:
        def words(low: float, high: float, choice: object) -> str:
            if isinstance(choice, dict):
                return " or ".join(name for name, x in choice.items() if low <= x <= high)
            span = f"fixed at {low:g}" if low == high else f"{low:g} to {high:g}"
            return span + ", whole" * bool(choice and low < high)

        return {name: words(*ends, self.choices.get(name)) for name, ends in self.box.items()}


@dataclass(frozen=True)
class Saved:
    header: Header
    samples: Tensor
    log_weights: Tensor | None = None
    widths: Tensor | None = None  # only clouds have these two

    @classmethod
    def of(cls, header: Header, estimator: Estimator, learned: Tensor) -> "Saved":
        if not isinstance(estimator, Cloud):
            return cls(header, learned)
        points = learned[:, : -1 - estimator.weighted].reshape(-1, *estimator.product.noise_shape)
        log_weights = learned[:, -2].clone() if estimator.weighted else None
        return cls(header, points.clone(), log_weights, learned[:, -1].clone())

    @property
    def learned(self) -> Tensor:
        """The one tensor that was trained."""
        if self.widths is None:
            return self.samples
        return torch.cat([x.reshape(len(self.widths), -1) for x in self._tensors.values()], 1)

    @property
    def checksum(self) -> str:
        return _digest(self._tensors)

    @property
    def _tensors(self) -> dict[str, Tensor]:
        return {name: x.contiguous() for name in _TENSORS if (x := getattr(self, name)) is not None}

    def write(self, path: Path) -> None:
        """In the oldest format that holds it, so that earlier releases read what they can price."""
        header = self.header
        settings = [*header.problem.settings.values(), *header.proposal.settings.values()]
        is_plain = self.widths is None and not (header.choices or _holds_arrays(settings))
        version, fields = 1 if is_plain else VERSION, header.model_dump(mode="json")
        fields |= {"format": FORMAT, "format_version": version, "sha256": self.checksum}
        metadata = {key: json.dumps(value) for key, value in fields.items()}
        write_whole(path, safetensors.torch.save(self._tensors, metadata))


def _holds_arrays(value: object) -> bool:
    return (
        any(map(_holds_arrays, value)) if isinstance(value, list | tuple) else type(value) is dict
    )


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
            names = ["samples", *(name for name in _TENSORS[1:] if name in stored.keys())]  # noqa: SIM118
            tensors = {name: stored.get_tensor(name).clone() for name in names}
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
    is_float = all(x.dtype in (torch.float32, torch.float64) for x in tensors.values())
    if not is_float or json.dumps(_digest(tensors)) != metadata.get("sha256"):
        raise damaged(path, "its samples do not match their checksum")
    return Saved(header, **tensors)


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


def _digest(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(x.numpy().tobytes() for x in tensors.values())).hexdigest()
