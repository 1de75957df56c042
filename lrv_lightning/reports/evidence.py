"""What a finished run keeps for its report: the test contracts, the curve and the first points."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
from pydantic import ValidationError
from safetensors import SafetensorError
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import write_whole
from lrv_lightning.core.metrics import Metrics
from lrv_lightning.pricing import saved

FILE_NAME = "evaluation.safetensors"
METRICS, PAGE, FAILURE = "metrics.json", "report.html", "failure.txt"
CURVE = ("step", "held_out/l2", "held_out/max", "train/loss")
_MOST_POINTS = 4096


@dataclass(frozen=True)
class Evidence:
    """The evidence is all that a run's report is drawn from."""

    header: saved.Header
    curve: np.ndarray  # (looks, CURVE)
    params: np.ndarray  # (test contracts, parameters)
    truth: np.ndarray  # (test contracts, k)
    values: np.ndarray
    before: np.ndarray  # (samples, at most 2 coordinates)
    after: np.ndarray
    # (contracts, 7): a spot, then delta and gamma, each as learned, true and the latter's error.
    profile: np.ndarray | None = None
    # (dates, 1 + n, paths): whether the exercise rule stops, and the state.
    boundary: np.ndarray | None = None
    ages: np.ndarray | None = None  # (ages, points, 3): a note's maturity, worst asset and price

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.values - self.truth, axis=1)

    def write(self, folder: Path) -> None:
        arrays = {key: x for key, x in vars(self).items() if isinstance(x, np.ndarray)}
        write_whole(folder / FILE_NAME, safetensors.numpy.save(arrays))


def gather(
    header: saved.Header,
    history: list[dict[str, float]],
    params: Tensor,
    truth: Tensor,
    values: Tensor,
    before: Tensor,
    after: Tensor,
    **optional: Tensor | None,
) -> Evidence:
    curve = np.array([[look.get(key, np.nan) for key in CURVE] for look in history])
    tensors = params, truth, values, before[:_MOST_POINTS, :2], after[:_MOST_POINTS, :2]
    present = {name: _array(x) for name, x in optional.items() if x is not None}
    return Evidence(header, curve, *map(_array, tensors), **present)


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().contiguous().numpy()


def read(folder: Path) -> Evidence:
    header = saved.read(saved.locate(folder)).header
    try:
        return Evidence(header, **safetensors.numpy.load_file(folder / FILE_NAME))
    except (OSError, SafetensorError, TypeError) as error:
        raise LrvError(
            f"{folder / FILE_NAME} is missing or damaged: copy the whole run."
        ) from error


def write_metrics(metrics: Metrics, folder: Path) -> None:
    write_whole(folder / METRICS, json.dumps(metrics.model_dump(mode="json"), indent=2) + "\n")


def read_metrics(folder: Path) -> Metrics:
    try:
        return Metrics.model_validate_json((folder / METRICS).read_bytes())
    except (OSError, ValidationError) as error:
        raise LrvError(f"{folder / METRICS} is missing or damaged: copy the whole run.") from error
