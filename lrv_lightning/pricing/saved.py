"""The file `pricer.safetensors`: tensors and some JSON. `docs/format.md` specifies it."""

import hashlib
import json
import os
import re
import shlex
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

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import write_whole
from lrv_lightning.core.metrics import Metrics, Record
from lrv_lightning.estimators import Estimator
from lrv_lightning.products.exercise import ExerciseRule

FILE_NAME = "pricer.safetensors"
FORMAT, VERSION = "lrv_lightning.pricer", 5
_SEALED_FROM = 3  # the first format whose checksum covers the whole file
_SEAL = re.compile(rb'"file_sha256":"\\"([0-9a-f]{64})')
_BLANK_SEAL = "0" * 64
_PROBE_ROUNDING = 2e-5  # of the values' size: well above what another processor's rounding gives
_TENSORS = ("samples", "log_weights", "widths")  # in the order of a cloud's numbers
_GROUP = "group."  # and a number: the bytes of that group's own file
_RULE = "rule."  # begins the name of each tensor of an exercise rule


class Part(Record):
    """A part is a problem or a proposal. Its name is looked up in a table, and never imported."""

    name: str
    built_in: bool
    settings: dict[str, Any]


class Probes(Record):
    """Probes are contracts, with the values that the pricer gave when it was saved."""

    params: list[list[float]]
    values: Annotated[list[list[float]], Field(min_length=1)]

    @property
    def tolerance(self) -> float:
        """A price may lie so far from its saved value."""
        return _PROBE_ROUNDING * float(np.abs(self.values).max())

    def are_given_by(self, price: Callable[[Tensor], Tensor]) -> bool:
        """Says whether `price` gives the saved values for the saved contracts."""
        params = torch.tensor(self.params, dtype=torch.float64, device="cpu")
        now, then = price(params).numpy(), np.array(self.values)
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
    wide_bumps: dict[str, Annotated[float, Field(gt=0)]] = {}  # by Greek, a share of its scale
    rule: dict[str, Any] | None = None  # of early exercise; its weights are among the tensors

    @property
    def ranges_in_words(self) -> dict[str, str]:
        def words(low: float, high: float, choice: object) -> str:
            if isinstance(choice, dict):
                return " or ".join(name for name, x in choice.items() if low <= x <= high)
            span = f"fixed at {low:g}" if low == high else f"{low:g} to {high:g}"
            return f"{span}, whole" if choice and low < high else span

        return {name: words(*ends, self.choices.get(name)) for name, ends in self.box.items()}


@dataclass(frozen=True)
class Saved:
    header: Header
    samples: Tensor
    log_weights: Tensor | None = None
    widths: Tensor | None = None  # only clouds have these two
    is_sealed: bool = True  # False if it comes from a file whose header has no checksum
    rule: ExerciseRule | None = None
    groups: tuple["Saved", ...] = ()  # of a folder of notes. The points above are the first one's.

    @classmethod
    def of(cls, header: Header, estimator: Estimator, learned: Tensor) -> "Saved":
        parts: dict[str, Any] = estimator.named_parts(learned)
        return cls(header, **parts, rule=estimator.product.exercise_rule)

    @property
    def learned(self) -> Tensor:
        """This one tensor was trained."""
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
        write_whole(path, self.to_bytes())

    def to_bytes(self) -> bytes:
        fields = self.header.model_dump(mode="json")
        fields |= {"format": FORMAT, "format_version": VERSION, "sha256": self.checksum}
        fields |= {"file_sha256": _BLANK_SEAL}
        metadata = {key: json.dumps(value) for key, value in fields.items()}
        of_rule = {_RULE + name: x for name, x in self.rule.tensors.items()} if self.rule else {}
        files = (torch.frombuffer(bytearray(x.to_bytes()), dtype=torch.uint8) for x in self.groups)
        of_groups = {f"{_GROUP}{number}": x for number, x in enumerate(files)}
        return _sealed(safetensors.torch.save(self._tensors | of_rule | of_groups, metadata))


def _sealed(content: bytes) -> bytes:
    """Returns the file with the checksum of its other bytes, or nothing if that has no place."""
    if not (place := _SEAL.search(content)):
        return b""
    before, after = content[: place.start(1)], content[place.end(1) :]
    checksum = hashlib.sha256(before + _BLANK_SEAL.encode() + after).hexdigest()
    return before + checksum.encode() + after


def locate(run: str | os.PathLike[str]) -> Path:
    path = Path(run)
    if not os.path.exists(path):
        raise LrvError(f"there is no run at {path}: give a run's folder or its {FILE_NAME}.")
    if not path.is_dir():
        return path
    if (path / FILE_NAME).is_file():
        return path / FILE_NAME
    if (path / "checkpoints").is_dir():
        raise LrvError(
            f"{path} has no pricer, as its run has not finished: "
            f"continue with {shlex.quote(f'resume={path}')}."
        )
    inner = next(path.glob(f"*/{FILE_NAME}"), None)
    remedy = f"one run, such as {inner.parent}" if inner else "the folder that a run printed"
    raise LrvError(f"{path} holds no {FILE_NAME}: give {remedy}.")


def read(path: Path) -> Saved:
    return parse(_content(path), path)


def parse(content: bytes, path: object) -> Saved:
    """Returns what the bytes of a pricer's file hold. `path` names it in errors."""
    length = int.from_bytes(content[:8], "little")
    metadata = json.loads(content[8 : 8 + length])["__metadata__"]
    version = _version(path, metadata.get("format_version", ""))
    is_sealed = version >= _SEALED_FROM or "file_sha256" in metadata
    if is_sealed and _sealed(content) != content:
        raise damaged(path, "it does not match its checksum")
    try:
        stored = safetensors.torch.load(content)
    except (SafetensorError, KeyError, RuntimeError):
        raise _truncated(path) from None
    try:
        header = Header.model_validate({key: json.loads(text) for key, text in metadata.items()})
    except (ValidationError, ValueError, RecursionError):
        raise damaged(path, "its description cannot be read") from None
    tensors = {name: stored[name].clone() for name in _TENSORS if name in stored}
    is_float = all(x.dtype in (torch.float32, torch.float64) for x in tensors.values())
    if (
        "samples" not in tensors
        or not is_float
        or json.dumps(_digest(tensors)) != metadata.get("sha256")
    ):
        raise damaged(path, "its samples do not match their checksum")
    count = sum(name.startswith(_GROUP) for name in stored)
    groups = tuple(parse(stored[f"{_GROUP}{i}"].numpy().tobytes(), path) for i in range(count))
    rule = _rule(path, header, stored)
    return Saved(header, **tensors, is_sealed=is_sealed, rule=rule, groups=groups)


def _rule(path: object, header: Header, stored: dict[str, Tensor]) -> ExerciseRule | None:
    if header.rule is None:
        return None
    tensors = {x.removeprefix(_RULE): y.clone() for x, y in stored.items() if x.startswith(_RULE)}
    try:
        return ExerciseRule.of(header.rule, tensors)
    except (KeyError, TypeError):
        raise damaged(path, "its exercise rule is incomplete") from None


def _content(path: Path) -> bytes:
    """Returns the bytes of a file, if it is a pricer's."""
    foreign = LrvError(f"{path} is not a pricer of lrv_lightning: give a run's {FILE_NAME}.")
    try:
        with path.open("rb") as file:
            opening = file.read(10)
        with safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
        if metadata.get("format") != json.dumps(FORMAT):
            raise damaged(path, "it has no format") if "probes" in metadata else foreign
        return path.read_bytes()
    except OSError as error:
        raise LrvError(f"cannot read {path}: {error.strerror or error}.") from error
    except SafetensorError:
        raise foreign if len(opening) == 10 and opening[8:] != b'{"' else _truncated(path) from None


def _truncated(path: object) -> LrvError:
    return LrvError(f"{path} is truncated or damaged: copy it again from its run.")


def damaged(path: object, symptom: str) -> LrvError:
    return LrvError(f"{path} is damaged: {symptom}. Copy it again from its run.")


def _version(path: object, version: str) -> int:
    if not version.isdecimal():
        raise damaged(path, "it has no format version")
    if int(version) > VERSION:
        raise LrvError(
            f"{path} has format {version}, newer than this release reads ({VERSION}): "
            "upgrade lrv_lightning."
        )
    return int(version)


def _digest(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(x.numpy().tobytes() for x in tensors.values())).hexdigest()
