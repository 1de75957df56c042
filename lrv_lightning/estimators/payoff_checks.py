"""Tests of a user's payoff: that it compiles faithfully, whether it jumps, and that it scales.

A run's judge uses the same kernels as its pricer, and so could not see their faults.
"""

import logging
import math
import warnings
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.backends.torch.interpreter import interpreter
from lrv_lightning.compiler.graph import Untraceable
from lrv_lightning.compiler.passes.arithmetic import widened
from lrv_lightning.compiler.passes.decisions import code, decisions
from lrv_lightning.compiler.tracing.tracer import Integrand
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.estimators.cloud_kernels import NoClouds

# A sample can lie within rounding of a jump by chance. This sends it elsewhere; a fault stays.
NUDGE = 1 + 1e-4
_SAMPLES, _NUMBERS = 4, 1 << 17  # of a contract; contracts x coordinates
_FEWEST_CONTRACTS, _MOST_CONTRACTS = 256, 4096
_ALWAYS_EAGER, _MOST_EAGER = 3, 12
_ROUNDING, _CANCELLATION = 1e-4, 1e-2  # of the values' size

_SEGMENTS, _HALVINGS = 2048, 44
_JUMP = 1e-6  # of the values' size
_TINY_WIDTH = 1e-6

log = logging.getLogger(__name__)

_FACTORS = (2**-7, 2**6)  # powers of two, which round nothing
_SCALED_CONTRACTS, _SCALED_SAMPLES, _SCALED_NUMBERS = 1024, 32, 1 << 21
_TOLERANCE = 1e-3  # of the values' size; the small factor magnifies any fixed amount


def trusted_backend(estimator: Estimator, draws: Draws) -> Backend:
    """Returns the estimator's backend, or `torch` if a fused kernel differs from PyTorch."""
    backend = estimator.backend
    if backend.name == "torch":
        return backend
    if where := mismatching_contract(estimator, draws):
        title = estimator.product.title
        backend.give_up_fusing(f"the fused kernel of {title} differs from eager PyTorch at {where}")
        return replace(backend, name="torch")
    return backend


def mismatching_contract(estimator: Estimator, draws: Draws) -> str | None:
    backend, product = estimator.backend, estimator.product
    if not runs_users_code(estimator):
        return None
    if estimator.cloud_kernels:  # whose own kernel gives other values, by design
        return mismatching_contract(estimator.on_points(), draws)
    priced_and_true = [estimator]
    if product.smoothing:
        priced_and_true.append(estimator.like(product=product.unsmoothed()))
    if Mean.suits(product) and estimator.estimates_price and not isinstance(estimator, Mean):
        priced_and_true.append(Mean(product.unsmoothed(), 1, backend))
    for each in priced_and_true:
        for term, kernel in zip(each.layout.terms, each.compiled.kernels, strict=True):
            if kernel.backend != "fused":
                continue
            params, samples = trial(draws, term.coordinates, backend.dtype)
            with warnings.catch_warnings(action="ignore"):
                row = mismatch(kernel, term.on_vectors(product.domain), params, samples)
            if row is not None:
                return product.domain.describe(params[row])
    return None


def trial(draws: Draws, coordinates: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Returns contracts at round numbers, on the edges and inside, each with a few samples."""
    generator = seeds.generator("backend trial")
    count = min(max(_NUMBERS // coordinates, _FEWEST_CONTRACTS), _MOST_CONTRACTS)
    params = draws(count, generator, edges=count // 2)
    params[::2] = draws.rounded(params[::2], generator)
    shape = count, _SAMPLES, coordinates
    return params, 1.5 * torch.randn(shape, generator=generator, dtype=dtype, device="cpu")


def mismatch(kernel: Kernel, integrand: Integrand, params: Tensor, samples: Tensor) -> int | None:
    """Returns a row on which the two differ. `vmap` finds the suspects, and plain calls decide."""
    mapped = Backend("torch", dtype=samples.dtype).kernel(integrand, params[0], samples[0, 0])
    expected = mapped.each(params, samples)
    size = expected.nan_to_num(0, 0, 0).abs().mean(0)
    excess = _excess(kernel.each(params, samples), expected, size).amax(1)
    worst = excess.argsort(descending=True, stable=True)[:_MOST_EAGER]

    def differs(row: int, points: Tensor) -> bool:
        found = kernel.each(params[row, None], points[None])
        eager = _eager(integrand, params[row], points)
        slack = torch.zeros_like(eager)
        with suppress(RuntimeError):  # a payoff need not run in another dtype
            # Where PyTorch itself loses digits, the kernel may keep them or lose others.
            lost = 4 * (_eager(integrand, params[row], points.double()) - eager).abs()
            slack = torch.where(lost <= _CANCELLATION * size, lost, 0)
        return bool((_excess(found, eager, size) > slack).any())

    for row in (*worst[excess[worst] > 0].tolist(), *range(_ALWAYS_EAGER)):
        if differs(row, samples[row]) and differs(row, samples[row] * NUDGE):
            return int(row)
    return None


def _eager(integrand: Integrand, contract: Tensor, samples: Tensor) -> Tensor:
    values = [integrand(contract.to(w.dtype, copy=True), w.clone()) for w in samples]
    return torch.stack(values).detach().double().mean(0)


def _excess(found: Tensor, expected: Tensor, size: Tensor) -> Tensor:
    """Returns how far they differ beyond rounding. Where neither is finite, they agree."""
    excess = (found - expected).abs() - _ROUNDING * (size + expected.abs())
    return torch.where(found.isfinite() | expected.isfinite(), excess.nan_to_num(torch.inf), 0)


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


def require_scaling(estimator: Estimator, draws: Draws) -> None:
    """Refuses a true payoff that does not scale, and says so if only the priced one does not."""
    if not scaling_fault(estimator, draws):
        return
    product = estimator.product.unsmoothed()
    if Mean.suits(product):
        fault = scaling_fault(Mean(product, 1, estimator.backend), draws)
    elif estimator.estimates_price:
        fault = scaling_fault(estimator.like(product=product), draws)
    else:
        fault = None  # `scales_with` speaks of the price, and this estimates something else
    if fault:
        raise LrvError(
            f"{product.title}.scales_with={product.scales_with} does not hold: {fault}. Make each "
            "fixed amount, such as a rebate, a parameter and list it too, or remove scales_with."
        )
    log.warning(
        "%s scales, but not as it is priced (is `smoothing` an amount of money?), so contracts on "
        "another scale than the box's will be `outside`.",
        product.title,
    )


def scaling_fault(estimator: Estimator, draws: Draws) -> str | None:
    """Returns a contract whose value does not scale, in words, if one is found."""
    product, backend = estimator.product, estimator.backend
    if not runs_users_code(estimator) or not (money := product.money_columns):
        return None
    generator = seeds.generator("scaling trial")
    coordinates = sum(term.coordinates for term in estimator.layout.terms)
    count = max(min(_SCALED_CONTRACTS, _SCALED_NUMBERS // (_SCALED_SAMPLES * coordinates)), 16)
    params = draws(count, generator, edges=count // 2)
    # Off the ties between two ends, which the rounding of logarithms settles either way.
    params[:, money] *= 1 + 1e-3 * params[:, money].uniform_(generator=generator)
    normals = [
        1.5
        * params.new_empty(count, _SCALED_SAMPLES, math.prod(shape)).normal_(generator=generator)
        for shape in estimator.layout.noise_shapes
    ]

    def compared(factor: float, nudge: float) -> tuple[Tensor, Tensor]:
        """Says which values do not scale by `factor`, and by what each does."""
        scaled = params.clone()
        scaled[:, money] *= factor
        blocks = estimator.layout.from_normals([(x * nudge).to(backend.dtype) for x in normals])
        before, after = (estimator.compiled.each(x, blocks) for x in (params, scaled))
        size = before.abs() + before.nan_to_num(0, 0, 0).abs().mean(0)
        agrees = (after / factor - before).abs() <= _TOLERANCE * size
        return before.isfinite() & ~agrees, after / before

    for factor in _FACTORS:
        differs, ratio = compared(factor, 1)
        again, _ = compared(factor, NUDGE)
        if len(found := (differs & again).nonzero()):
            row, output = found[ratio[differs & again].isfinite().byte().argmax()]
            return (
                f"scaling them by {factor:g} scales the payoff by {ratio[row, output]:.4g} at "
                f"{product.domain.describe(params[row])}"
            )
    return None
