"""What the contracts that were saved with a pricer say of its payoff and of its box."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.errors import AccuracyWarning, LrvError
from lrv_lightning.estimators import Mean
from lrv_lightning.graph.nodes import Node, Untraceable, rewritten
from lrv_lightning.graph.passes.precision import free
from lrv_lightning.graph.tracing.tracer import Integrand, trace
from lrv_lightning.kernels import Backend, Kernel
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.pricing.saved import damaged
from lrv_lightning.sampling import seeds

_BOX_DRAWS, _LEAST_CHANCE = 2048, 1e-12


def check_probes(engine: Engine) -> None:
    if engine.gives_its_probes():
        return
    if not _was_miscompiled(engine):
        raise LrvError(
            f"the payoff of {engine.product.title} has changed since it was trained: it no longer "
            "gives the prices saved with these points. Restore it, or train again."
        )
    warnings.warn(
        f"the release that trained this pricer computed the payoff of {engine.product.title} "
        "wrongly. Its prices now follow PyTorch, but its points were fitted to the wrong ones and "
        "its measured errors do not apply: train it again.",
        AccuracyWarning,
        stacklevel=5,
    )


def check_box(engine: Engine, path: object) -> None:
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


def _was_miscompiled(engine: Engine) -> bool:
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


def _changes_its_arguments(engine: Engine) -> bool:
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
