"""Whether a user's payoff needs clouds, and whether they average it rightly."""

import warnings
from dataclasses import replace

from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.estimators.cloud_kernels import NoClouds
from lrv_lightning.graph.nodes import Untraceable
from lrv_lightning.graph.passes.decisions import code, decisions
from lrv_lightning.graph.passes.precision import widened
from lrv_lightning.kernels.torch.interpreter import interpreter
from lrv_lightning.payoff_checks.backends import mismatch, trial
from lrv_lightning.sampling import seeds

_SEGMENTS, _HALVINGS = 2048, 44
_JUMP = 1e-6  # of the values' size
_TINY_WIDTH = 1e-6


def jumps(estimator: Mean, draws: Draws) -> bool:
    """Says whether the payoff jumps in its sample.

    `where(s > k, s - k, 0)` decides, but does not jump.

    Random segments are halved down to a point where a decision flips.
    """
    try:
        graph = widened(estimator.graph())
    except Untraceable:
        return False
    if not (flips := decisions(graph)):
        return False
    function = interpreter(replace(graph, outputs=[code(graph, flips), *graph.outputs]))
    generator = seeds.generator("jumps")
    params = draws(_SEGMENTS, generator, edges=_SEGMENTS // 4)
    ends = params.new_empty(2, len(graph.sample), _SEGMENTS).normal_(0, 1.5, generator=generator)
    low, high = ends.mT
    first = function(params, low)[:, :1]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_same = function(params, middle)[:, :1] == first
        low = middle.where(is_same, low)
        high = high.where(is_same, middle)
    before, after = (function(params, x)[:, 1] for x in (low, high))
    size = before.abs() + before.nan_to_num(0, 0, 0).abs().mean()
    return bool(((after - before).abs() > _JUMP * size).any())


def require_faithful(cloud: Estimator, draws: Draws) -> None:
    """Tiny clouds must give eager PyTorch's values, and real ones be finite where those are."""
    product, backend = cloud.product, cloud.backend
    if not (cloud.cloud_kernels and runs_users_code(cloud)):
        return
    (term,) = cloud.layout.terms
    (kernel,) = cloud.compiled.kernels
    domain = product.domain
    params, samples = trial(draws, term.coordinates, backend.dtype)
    samples[..., -1] = _TINY_WIDTH
    with warnings.catch_warnings(action="ignore"):
        row = mismatch(kernel, term.on_vectors(domain), params, samples)
    if row is not None:
        raise NoClouds.because(
            product, f"tiny clouds miss its value at {domain.describe(params[row])}"
        )
    is_finite = kernel.each(params, samples).isfinite().all(1)
    samples[..., -1] = cloud.cloud_kernels.first_width(cloud.M)
    if len(broken := params[is_finite & ~kernel.each(params, samples).isfinite().all(1)]):
        raise NoClouds.because(
            product, f"its clouds have no finite mean at {domain.describe(broken[0])}"
        )
