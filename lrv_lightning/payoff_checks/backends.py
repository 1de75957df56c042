"""The fused kernels against eager PyTorch, on a user's own payoff.

A run's judge uses the same kernels as its pricer, and so could not see their faults.
"""

import warnings
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.graph.tracing.tracer import Integrand
from lrv_lightning.kernels import Backend, Kernel
from lrv_lightning.sampling import seeds

# A sample can lie within rounding of a jump by chance. This sends it elsewhere; a fault stays.
NUDGE = 1 + 1e-4
_SAMPLES, _NUMBERS = 4, 1 << 17  # of a contract; contracts x coordinates
_FEWEST_CONTRACTS, _MOST_CONTRACTS = 256, 4096
_ALWAYS_EAGER, _MOST_EAGER = 3, 12
_ROUNDING, _CANCELLATION = 1e-4, 1e-2  # of the values' size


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
