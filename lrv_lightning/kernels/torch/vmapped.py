"""The `torch` backend: the integrand under `vmap`, in chunks of bounded memory, on any device."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from lrv_lightning.errors import first_line
from lrv_lightning.graph.tracing.tracer import Integrand
from lrv_lightning.kernels import threads
from lrv_lightning.kernels.dry_run import explained, over_pairs
from lrv_lightning.kernels.kernel import Kernel, Linearization
from lrv_lightning.kernels.torch.promotion import promoting_as_eager
from lrv_lightning.kernels.torch.zeros import without_discarded_nan

log = logging.getLogger(__name__)

# Contracts x samples x coordinates in one chunk: near a CPU's cache, and enough to fill a GPU.
_CPU_CHUNK, _GPU_CHUNK = 1 << 21, 1 << 25
_OPERATIONS_PER_COORDINATE = 16  # whose results a derivative keeps


class TorchKernel(Kernel):
    """This kernel computes in the dtype of the samples.

    With `compiled`, chunks go through `torch.compile`.
    """

    backend = "torch"
    may_jump = True

    def __init__(
        self, integrand: Integrand, outputs: int, compiled: bool = False, operations: int = 0
    ) -> None:
        self._least_numbers = operations // _OPERATIONS_PER_COORDINATE
        self.outputs, integrand = outputs, promoting_as_eager(integrand)

        def twice(contract: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
            value = integrand(contract, sample)
            return value, value

        def sums(params: Tensor, samples: Tensor) -> Tensor:
            return over_pairs(integrand)(params, samples).sum(1, dtype=torch.float64)

        def slopes(params: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
            slope, value = over_pairs(jacrev(twice, argnums=1, has_aux=True))(params, samples)
            return value.sum(1, dtype=torch.float64), slope.permute(0, 2, 3, 1)

        def weighted(params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
            return (sums(params, samples) * weights).sum()

        def one_contract(contract: Tensor, samples: Tensor) -> Tensor:
            return sums(contract[None], samples)[0]

        prepare = _Compiled if compiled else _threaded

        def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
            return explained()(without_discarded_nan(prepare(function), function))

        self._sums = prepare(sums)
        self._own_sums = prepare(vmap(one_contract))
        self._integrand, self._slopes = integrand, derivative(slopes)
        self._pullback = derivative(grad(weighted, argnums=1))
        self._sensitivities = derivative(vmap(jacrev(one_contract), in_dims=(0, None)))

    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda params: self._mean(self._sums, params, samples, self.outputs)

    def each(self, params: Tensor, samples: Tensor) -> Tensor:
        result = samples.new_zeros(len(params), self.outputs, dtype=torch.float64)
        for rows, columns, (contracts, _) in self._chunks(params, samples[0]):
            result[rows] += self._own_sums(contracts, samples[rows, columns])
        return result / samples.shape[1]

    def outputs_of(self, params: Tensor, samples: Tensor) -> Tensor:
        own = 0 if samples.ndim == 3 else None
        mapped = vmap(vmap(self._integrand, in_dims=(None, 0)), in_dims=(0, own))
        return mapped(params.to(samples), samples).mT

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._mean(self._sensitivities, params, samples, self.outputs, params.shape[1])

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        sums = samples.new_zeros(len(params), self.outputs, dtype=torch.float64)
        jacobian = samples.new_empty(len(params), self.outputs, *samples.T.shape)
        for rows, columns, chunk in self._chunks(params, samples):
            part, jacobian[rows, ..., columns] = self._slopes(*chunk)
            sums[rows] += part
        return Linearization(sums / len(samples), jacobian.div_(len(samples)).flatten(2))

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        result = torch.zeros_like(samples)
        for rows, columns, chunk in self._chunks(params, samples):
            result[columns] += self._pullback(*chunk, weights[rows].detach())
        return result / len(samples)

    def _mean(
        self, sums: Callable[..., Any], params: Tensor, samples: Tensor, *shape: int
    ) -> Tensor:
        result = samples.new_zeros(len(params), *shape, dtype=torch.float64)
        for rows, _, chunk in self._chunks(params, samples):
            result[rows] += sums(*chunk)
        return result / len(samples)

    def _chunks(
        self, params: Tensor, samples: Tensor
    ) -> Iterator[tuple[slice, slice, tuple[Tensor, ...]]]:
        params, samples = params.detach().to(samples), samples.detach()
        numbers = max(samples.shape[1], self._least_numbers)
        pairs = max((_CPU_CHUNK if samples.is_cpu else _GPU_CHUNK) // numbers, 1)
        width = min(len(samples), pairs)
        height = pairs // width
        for top in range(0, len(params), height):
            for left in range(0, len(samples), width):
                rows = slice(top, top + height)
                columns = slice(left, left + width)
                yield rows, columns, (params[rows], samples[columns])


def _threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A run keeps PyTorch to one thread, but these operations are large enough for all."""

    def on_all(*tensors: Tensor) -> Any:
        with threads.limited(torchs=threads.count()):
            return function(*tensors)

    return on_all


class _Compiled:
    """This function runs under `torch.compile`, and goes back to eager for good if that fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._eager = function
        # Kernels share their code objects, and with them the limit of 8 variants, unless isolated.
        self._current = torch.compile(function, fullgraph=True, isolate_recompiles=True)  # type: ignore[call-overload]

    def __call__(self, *tensors: Tensor) -> Any:
        if self._current is not self._eager:
            try:
                return self._current(*tensors)
            except Exception as error:
                log.warning("torch.compile failed, so this runs eagerly: %s", first_line(error))
                self._current = self._eager
        return self._eager(*tensors)
