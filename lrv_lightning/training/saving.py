"""The end of a run: its pricer, and what it leaves in its folder."""

import math
import platform
from collections.abc import Mapping
from contextlib import closing
from importlib import metadata

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

from lrv_lightning.compiler.backends.llvm.processor import host
from lrv_lightning.core.metrics import Metrics, Search, Trial, figure
from lrv_lightning.core.progress import phase
from lrv_lightning.core.settings import Settings
from lrv_lightning.core.version import __version__
from lrv_lightning.estimators import Estimator
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.engine import PointsEngine
from lrv_lightning.reports import evidence, pages
from lrv_lightning.reports.pages import Picture
from lrv_lightning.training.callbacks import Progress
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.judging import Judgement

_PROBES = 32


def describe(
    estimator: Estimator,
    settings: Settings,
    start_design: str,
    judgement: Judgement,
    state: Checkpoint,
    search: Search | None,
    kept_sobol: bool,
) -> storage.Header:
    """Returns the header of the pricer's file: what was trained, how, and with what errors."""
    domain, error = estimator.product.domain, judgement.figures["errors"].l2
    if search and (error <= search.tolerance or not search.shortfall):  # the test has the last word
        missed = f"validation met it, but the test gave {figure(error)}, so ask for a little less"
        search = search.model_copy(
            update={"shortfall": missed if error > search.tolerance else None}
        )
    asked = {key: state.settings.get(key) for key in ("tolerance", "max_M", "max_seconds")}
    metrics = Metrics(
        **judgement.figures,
        search=search,
        proposal_trials=[Trial(**x) for x in state.proposal_trials] or None,
        kept_sobol=kept_sobol,
        train_seconds=state.train_seconds,
        backend=estimator.compiled.backend_name,
        problem=estimator.product.title,
        proposal=estimator.title,
        M=estimator.M,
        meaning_of_m=estimator.meaning_of_m,
        evaluations=estimator.layout.evaluations,
        start_design=start_design,
        settings=settings.model_dump(mode="json") | asked,
        command=state.command,
        versions=_versions(estimator.backend.device),
    )
    return storage.Header(
        problem=storage.Part.model_validate(state.problem),
        box=domain.ranges,
        choices=domain.choices,
        proposal=storage.Part(
            name=estimator.title, built_in=estimator.is_built_in, settings=estimator.stored_settings
        ),
        M=estimator.M,
        metrics=metrics,
        rule=rule.description if (rule := estimator.product.exercise_rule) else None,
        wide_bumps=metrics.greek_bumps or {},
        probes=storage.Probes(
            params=judgement.test.params[:_PROBES].tolist(),
            values=judgement.values[:_PROBES].tolist(),
        ),
    )


@phase("Writing the pricer and its report")
def save(
    estimator: Estimator,
    header: storage.Header,
    judgement: Judgement,
    history: list[dict[str, float]],
    progress: Progress,
) -> PointsEngine:
    """Returns the engine, and writes the run's folder if it has one.

    `metrics.json` is written last: it marks a finished run.
    """
    saved = storage.Saved.of(header, estimator, judgement.samples.cpu())
    engine = PointsEngine(saved, estimator.product, type(estimator), estimator.backend.on_cpu)
    if not (folder := progress.folder) or not (board := progress.board):
        return engine
    layout, test = estimator.layout, judgement.test
    normals = math.prod(layout.noise_shapes[0])
    before, after = (
        layout.split(x.cpu())[0][:, :normals] for x in (judgement.start, judgement.samples)
    )
    kept = evidence.gather(
        header,
        history,
        test.params,
        test.values,
        judgement.values,
        before,
        after,
        profile=judgement.profile,
        ages=judgement.ages,
        boundary=judgement.boundary,
    )
    saved.write(folder / storage.FILE_NAME)
    kept.write(folder)
    _log_pictures(board, pages.write_run_page(kept, folder), header.metrics.settings["steps"])
    _log_errors(board, header.metrics)
    evidence.write_metrics(header.metrics, folder)
    return engine


def _log_pictures(board: TensorBoardLogger, pictures: Mapping[str, Picture], step: int) -> None:
    """Gives TensorBoard the page's own PNG files. `add_image` would encode each again."""
    with closing(FileWriter(board.log_dir)) as writer:
        for name, picture in pictures.items():
            image = Summary.Image(
                encoded_image_string=picture.png, width=picture.width, height=picture.height
            )
            writer.add_summary(Summary(value=[Summary.Value(tag=name, image=image)]), step)


def _log_errors(board: TensorBoardLogger, metrics: Metrics) -> None:
    """Gives TensorBoard the run's settings and final errors, for its table of runs."""
    chosen = {key: metrics.settings[key] for key in ("M", "steps", "batch_size", "seed")}
    for group in ("proposal", "reference", "init", "optimizer", "schedule"):
        chosen[group] = metrics.settings[group]["name"]
    final = {f"final/{name}": value for name, value in metrics.errors}
    final |= {f"final/edge_{name}": value for name, value in metrics.edge_errors or ()}
    if gap := metrics.exercise_gap:
        final |= {"final/exercise_gap": gap.mean}
    board.log_hyperparams({"problem": metrics.problem, **chosen}, final, metrics.settings["steps"])
    board.experiment.close()


def _versions(device: torch.device) -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("torch", "lightning", "llvmlite", "scipy")
    }
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else host().name
    where = {"python": platform.python_version(), "processor": hardware}
    return {"lrv_lightning": __version__, **libraries, **where}
