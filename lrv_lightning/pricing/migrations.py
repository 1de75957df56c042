"""All that the pricers and checkpoints of earlier releases need, to open in this one."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.graph import Node, Untraceable, rewritten
from lrv_lightning.compiler.passes.arithmetic import free
from lrv_lightning.compiler.tracing.tracer import Integrand, trace
from lrv_lightning.core.errors import AccuracyWarning
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Cloud, Mean
from lrv_lightning.estimators.cloud_kernels import MOMENTS
from lrv_lightning.pricing.engine import PointsEngine
from lrv_lightning.pricing.saved import Probes, Saved, damaged
from lrv_lightning.products import AsianOption, HestonCall, Note, Product
from lrv_lightning.products.notes import checking
from lrv_lightning.products.notes.folder import is_folder
from lrv_lightning.products.notes.terms import Terms

# What a run had, if it was stored before the setting existed.
_FORMER_SETTINGS: dict[type[Product], dict[str, Any]] = {
    HestonCall: {"scheme": "milstein"},
    AsianOption: {"fixings": 12},
    Note: {"as_in_format_4": True, "holidays": None},
}
_FORMER_BLOCK = 128  # contracts in one solve of Gauss-Newton
_FORMER_LAST_DAY = 0.002  # the least maturity in a note's default box of format 4
_BOX_DRAWS, _LEAST_CHANCE = 2048, 1e-12


def problem_settings(
    kind: type[Product], stored: Mapping[str, Any], box: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the settings of a stored problem, with its box as `domain`."""
    settings = {**stored, "domain": dict(box)}
    for base, former in _FORMER_SETTINGS.items():
        if issubclass(kind, base):
            settings = former | settings
    if issubclass(kind, Note) and not is_folder(settings["terms"]):
        # The checks of a term sheet may have grown stricter, but what was trained was meant.
        settings["terms"] = {**settings["terms"], "meant": list(vars(Terms(())))}
        if settings["as_in_format_4"] and box["maturity"][0] == _FORMER_LAST_DAY:
            last_payment = min(1 - box["payment_lag"][1], 0) / 365
            settings["domain"]["maturity"] = last_payment, box["maturity"][1]
    return settings


def run_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the settings of a checkpoint, under which its run goes on as it began."""
    optimizer, proposal = stored["optimizer"], stored["proposal"]
    if optimizer["name"] == "gauss_newton":
        optimizer = {"block": _FORMER_BLOCK} | optimizer
    if proposal["name"] == Cloud.option and not stored.get("tolerance"):
        proposal = {"rule": MOMENTS} | proposal if "basis" in proposal else proposal
    return {"edge_share": 0, **stored, "optimizer": optimizer, "proposal": proposal}


def migrate(saved: Saved, product: Product) -> Saved:
    """A note of format 4 gains what is `unpaid`, and loses the probes that it priced wrongly."""
    header, domain = saved.header, product.domain
    if not isinstance(product, Note) or "as_in_format_4" in header.problem.settings:
        return saved
    params = torch.tensor(header.probes.params, dtype=torch.float64, device="cpu")
    params = torch.nn.functional.pad(params, (0, len(domain.names) - len(header.box)))

    # It priced neither a date that is today, nor a spot below a watched barrier.
    p = domain.view(params)
    is_kept = (product.dates(p) != 0).all(-1) & domain.is_valid(params)
    if product.sheet.is_watched_on_the_way:
        is_kept &= (p.spot.reshape(len(params), -1).amin(1) >= p.barrier) | (p.knocked_in > 0)
    values = [x for x, keeps in zip(header.probes.values, is_kept, strict=True) if keeps]
    changes = {
        "box": domain.ranges,
        "problem": header.problem.model_copy(update={"settings": product.stored_settings}),
        "probes": Probes(params=params[is_kept].tolist(), values=values),
    }
    return replace(saved, header=header.model_copy(update=changes))


def warn_if_outdated(product: Product) -> None:
    """Says what a note's points of format 4 were not trained on."""
    if not (isinstance(product, Note) and product.as_in_format_4):
        return
    terms, causes = checking.checked(product.terms), []
    if terms.final_trigger_has_an_effect:
        causes.append(f"its last date now calls from {terms.triggers[-1]:g}, with any premium")
    if terms.watched == "daily" and terms.last_date:
        causes.append("its barrier is now watched on weekdays, not on 252 even closes a year")
    if causes:
        message = (
            f"this {product.title} would now train to other prices: {', and '.join(causes)}. It "
            "keeps its old ones, so train it again."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=5)


def was_miscompiled(engine: PointsEngine) -> bool:
    """Runs with no edge errors had a compiler that rewrote all arithmetic and ignored casts."""
    metrics, samples = engine.saved.header.metrics, engine.saved.samples
    if metrics.edge_errors is not None:
        return False
    shared_its_points = metrics.backend != "fused" or metrics.proposal != Mean.option
    if shared_its_points and _changes_its_arguments(engine):
        return True
    careless = engine.estimator.like(backend=_Careless(dtype=samples.dtype))
    try:
        return engine.saved.header.probes.are_given_by(careless.compiled.bind(samples))
    except Untraceable:  # it took some payoffs that it could not honour
        return metrics.backend == "fused"


def _changes_its_arguments(engine: PointsEngine) -> bool:
    product = engine.product
    if not Mean.suits(product):
        return False
    with torch.inference_mode(False):
        p = product.domain.view(product.domain.centre.to(product.dtype))
        w = torch.ones(product.noise_shape, dtype=product.dtype, device="cpu")
        product.payoff(p, w)
        return bool(w._version or p[product.domain.names[0]]._version)


@dataclass(frozen=True)
class _Careless(Backend):
    def kernel(self, integrand: Integrand, contract: Tensor, sample: Tensor) -> Kernel:
        traced = trace(integrand, contract.to(self.dtype), sample.to(self.dtype))
        return self.run(rewritten(traced, _carelessly))


def _carelessly(node: Node, x: Node, *others: Node) -> Node:
    if node.op in ("cast", "trunc"):
        return x
    return 1 - x.apply("erfc") if node.op == "erf" else free(node, x, *others)


def check_unsealed_box(engine: PointsEngine, path: object) -> None:
    """Refuses a box from which the saved contracts, which are uniform draws, cannot have come.

    Of n draws, all lie within a share s of their law with a chance of at most `n s^(n - 1)`.
    """
    domain, probes = engine.product.domain, engine.saved.header.probes.params
    if {len(probe) for probe in probes} != {len(domain.names)}:
        raise damaged(path, "its saved contracts do not fit its box")
    lowest, highest = np.min(probes, 0), np.max(probes, 0)
    draws = engine.draws(_BOX_DRAWS, seeds.generator("box check")).numpy()
    shares = ((draws >= lowest) & (draws <= highest)).mean(0)
    is_unlikely = len(probes) * (shares + 1 / _BOX_DRAWS) ** (len(probes) - 1) < _LEAST_CHANCE
    is_wrong = (lowest < domain.low) | (highest > domain.high) | is_unlikely
    if is_wrong.any():
        name = domain.names[is_wrong.argmax()]
        raise damaged(path, f"its range of {name} is not the one that it was tested on")
