"""After training: measuring the points, and writing the run's results."""

import platform
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lrv_lightning.checks.truth import Truth, require_finite
from lrv_lightning.evaluation import baselines
from lrv_lightning.evaluation.errors import measure, measure_refining, quality, scheme_bias
from lrv_lightning.evaluation.network import train_network
from lrv_lightning.kernels.llvm.processor import host
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.metrics import Errors, Metrics
from lrv_lightning.pricing.model import Model
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.problems.base import Stream
from lrv_lightning.reports import evidence, run_page
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.selection import has_improved

_PROBES = 32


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
    metrics = Metrics(
        errors=errors,
        edge_errors=measure_refining(price(edges.params), edges),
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
        proposal=storage.Part(
            name=estimator.title, built_in=estimator.is_built_in, settings=estimator.settings
        ),
        M=estimator.M,
        metrics=metrics,
        probes=storage.Probes(
            params=truth.params[:_PROBES].tolist(), values=values[:_PROBES].tolist()
        ),
    )
    saved = storage.Saved(header, samples.cpu())
    on_cpu = replace(estimator.backend, device=torch.device("cpu"))
    before, after = (estimator.split(points)[0] for points in (start, samples))
    return Outcome(
        Pricer(Model(saved, plan.problem, type(estimator), on_cpu)),
        evidence.gather(header, state.history, truth.params, truth.values, values, before, after),
    )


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
