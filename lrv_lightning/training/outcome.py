"""After training: measuring the points, and writing the run's results."""

import logging
import math
import platform
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lrv_lightning.checks.truth import Truth, require_finite
from lrv_lightning.errors import LrvError
from lrv_lightning.evaluation import baselines
from lrv_lightning.evaluation.errors import (
    by_value,
    measure,
    measure_refining,
    quality,
    scheme_bias,
)
from lrv_lightning.evaluation.greeks import GreekErrors, measure_greeks
from lrv_lightning.evaluation.network import train_network
from lrv_lightning.kernels.llvm.processor import host
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.metrics import Errors, Metrics
from lrv_lightning.pricing.model import Model
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.problems.base import Stream
from lrv_lightning.problems.targets import target_estimator
from lrv_lightning.reports import evidence, run_page
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.selection import has_improved

log = logging.getLogger(__name__)

_PROBES = 32
_SHARE_OF_GREEKS = 0.35  # of the training's arithmetic, which is about half of a run


@dataclass(frozen=True)
class Trained:
    start: Tensor
    start_design: str
    samples: Tensor
    stream: Stream
    truth: Truth
    board: TensorBoardLogger | None


@dataclass(frozen=True)
class Outcome:
    pricer: Pricer
    evidence: evidence.Evidence


def judge(plan: Plan, trained: Trained, state: Checkpoint) -> Outcome:
    estimator, truth, seed = plan.estimator, trained.truth, plan.settings.seed
    start, samples = estimator.tidy(trained.start), estimator.tidy(trained.samples)
    require_finite(
        plan.problem, truth.params, estimator.bind(samples)(truth.params), "the learned price"
    )
    kept_start = not has_improved(plan, start, samples)
    samples = start if kept_start else samples
    price, edges = estimator.bind(samples), plan.test(on_edges=True)
    values = price(truth.params)
    errors = measure_refining(values, truth)
    require_finite(plan.problem, truth.params, values - truth.values, "the payoff")
    assert errors is not None
    sobol = baselines.best_untrained(estimator, truth, seed)
    rivals: dict[str, Errors] = {
        name: sobol.errors if name == "sobol" else _rival(name, plan, trained)
        for name in plan.settings.baselines
    }
    greeks = _greeks(plan, samples, truth) if plan.settings.measure_greeks else None
    metrics = Metrics(
        errors=errors,
        edge_errors=measure_refining(price(edges.params), edges),
        errors_by_value=by_value(plan.problem.domain, values, truth),
        greek_errors=greeks.errors if greeks else None,
        greek_reference=greeks.reference if greeks else None,
        kept_start=kept_start,
        initial_errors=measure(estimator.bind(start)(truth.params), truth.values),
        baselines=rivals,
        reference=quality(truth, errors, scheme_bias(estimator, truth, seed, "bias")),
        train_seconds=state.train_seconds,
        backend=estimator.backend_name,
        problem=plan.problem.title,
        proposal=estimator.title,
        M=estimator.M,
        meaning_of_m=estimator.meaning_of_m,
        evaluations=estimator.evaluations,
        test_size=len(values),
        start_design=trained.start_design,
        sobol_design=sobol.description,
        settings=state.settings,
        command=state.command,
        versions=_versions(estimator.backend.device),
    )
    header = storage.Header(
        problem=storage.Part.model_validate(state.problem),
        box=plan.problem.domain.ranges,
        choices=plan.problem.domain.choices,
        proposal=storage.Part(
            name=estimator.title, built_in=estimator.is_built_in, settings=estimator.stored_settings
        ),
        M=estimator.M,
        metrics=metrics,
        probes=storage.Probes(
            params=truth.params[:_PROBES].tolist(), values=values[:_PROBES].tolist()
        ),
    )
    saved = storage.Saved.of(header, estimator, samples.cpu())
    on_cpu = replace(estimator.backend, device=torch.device("cpu"))
    normals = math.prod(estimator.noise_shapes[0])
    before, after = (estimator.split(points)[0][:, :normals] for points in (start, samples))
    arrays = truth.params, truth.values, values, before, after, greeks.profile if greeks else None
    return Outcome(
        Pricer(Model(saved, plan.problem, type(estimator), on_cpu)),
        evidence.gather(header, state.history, *arrays),
    )


def _greeks(plan: Plan, samples: Tensor, truth: Truth) -> GreekErrors | None:
    """A payoff that fails under a bump or a derivative costs the run these figures alone."""
    estimator, settings = plan.estimator, plan.settings
    assert settings.steps and settings.batch_size
    step = 3 * estimator.evaluations  # a gradient
    if not plan.trains_on_formula:
        step += target_estimator(estimator, settings.reference).evaluations
    work = _SHARE_OF_GREEKS * settings.steps * settings.batch_size * step
    level = settings.reference.level
    try:
        return measure_greeks(estimator, samples, truth.params, work, level, settings.seed)
    except LrvError as error:
        log.warning("The Greeks were not measured: %s", error)
        return None


def _rival(name: str, plan: Plan, trained: Trained) -> Errors:
    truth = trained.truth
    if name == "network":
        network = train_network(plan.problem.domain, trained.stream, plan.settings.network)
        return measure(network(truth.params), truth.values)
    return baselines.paper_baseline(name, plan.estimator, truth, plan.settings.seed)


def publish(outcome: Outcome, folder: Path | None, board: TensorBoardLogger | None) -> Pricer:
    """`metrics.json` is written last: it marks a finished run."""
    if folder is None or board is None:
        return outcome.pricer
    metrics = outcome.pricer.metrics
    outcome.pricer.save(folder)
    outcome.evidence.write(folder)
    for name, picture in run_page.write(outcome.evidence, folder).items():
        board.experiment.add_image(name, picture, metrics.settings["steps"], dataformats="HWC")
    chosen = {key: metrics.settings[key] for key in ("M", "steps", "batch_size", "seed")}
    for group in ("proposal", "reference", "init", "optimizer", "schedule"):
        chosen[group] = metrics.settings[group]["name"]
    final = {f"final/{name}": value for name, value in metrics.errors}
    final |= {f"final/edge_{name}": value for name, value in metrics.edge_errors or ()}
    board.log_hyperparams({"problem": metrics.problem, **chosen}, final, metrics.settings["steps"])
    board.experiment.close()
    evidence.write_metrics(metrics, folder)
    return outcome.pricer


def _versions(device: torch.device) -> dict[str, str]:
    from lrv_lightning import __version__

    libraries = {
        name: metadata.version(name) for name in ("torch", "lightning", "llvmlite", "scipy")
    }
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else host().name
    where = {"python": platform.python_version(), "processor": hardware}
    return {"lrv_lightning": __version__, **libraries, **where}
