"""The `torch` backend: the integrand under `vmap`, in chunks of bounded memory, on any device."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.dry_run import explained, over_pairs
from lrv_lightning.compiler.backends.kernel import Kernel, Linearization
from lrv_lightning.compiler.backends.torch.modes import promoting_as_eager, without_discarded_nan
from lrv_lightning.compiler.tracing.tracer import Integrand

# Contracts x samples x coordinates in one chunk: near a CPU's cache, and enough to fill a GPU.
_CPU_CHUNK, _GPU_CHUNK = 1 << 21, 1 << 25
_OPERATIONS_PER_COORDINATE = 16  # whose results a derivative keeps


class TorchKernel(Kernel):
    """This kernel computes on `device`, in the dtype of the samples."""

    backend = "torch"
    may_jump = True

    def __init__(
        self, integrand: Integrand, outputs: int, device: torch.device, operations: int = 0
    ) -> None:
        self._device = device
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

        def derivative(function: Callable[..., Any]) -> Callable[..., Any]:
            guarded = explained()(without_discarded_nan(_threaded(function), function))
            return _outside_inference_mode(guarded)

        self._sums = _threaded(sums)
        self._own_sums = _threaded(vmap(one_contract))
        self._integrand, self._slopes = integrand, derivative(slopes)
        self._pullback = derivative(grad(weighted, argnums=1))
        self._sensitivities = derivative(vmap(jacrev(one_contract), in_dims=(0, None)))

    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda params: self._mean(self._sums, params, samples, self.outputs)

    def each(self, params: Tensor, samples: Tensor) -> Tensor:
        samples = samples.to(self._device)
        result = self._zeros(len(params), self.outputs)
        for rows, columns, (contracts, _) in self._chunks(params, samples[0]):
            result[rows] += self._own_sums(contracts, samples[rows, columns])
        return result.to(params.device) / samples.shape[1]

    def outputs_of(self, params: Tensor, samples: Tensor) -> Tensor:
        samples, own = samples.to(self._device), 0 if samples.ndim == 3 else None
        mapped = vmap(vmap(self._integrand, in_dims=(None, 0)), in_dims=(0, own))
        return mapped(params.to(samples), samples).mT.to(params.device)

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._mean(self._sensitivities, params, samples, self.outputs, params.shape[1])

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        sums = self._zeros(len(params), self.outputs)
        jacobian = sums.new_empty(len(params), self.outputs, *samples.T.shape, dtype=samples.dtype)
        for rows, columns, chunk in self._chunks(params, samples):
            part, jacobian[rows, ..., columns] = self._slopes(*chunk)
            sums[rows] += part
        results = sums / len(samples), jacobian.div_(len(samples)).flatten(2)
        return Linearization(*(x.to(params.device) for x in results))

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        result = torch.zeros_like(samples, device=self._device)
        weights = weights.detach().to(self._device)
        for rows, columns, chunk in self._chunks(params, samples):
            result[columns] += self._pullback(*chunk, weights[rows])
        return result.to(samples.device) / len(samples)

    def _mean(
        self, sums: Callable[..., Any], params: Tensor, samples: Tensor, *shape: int
    ) -> Tensor:
        result = self._zeros(len(params), *shape)
        for rows, _, chunk in self._chunks(params, samples):
            result[rows] += sums(*chunk)
        return result.to(params.device) / len(samples)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._device)

    def _chunks(
        self, params: Tensor, samples: Tensor
    ) -> Iterator[tuple[slice, slice, tuple[Tensor, ...]]]:
        samples = samples.detach().to(self._device)
        params = params.detach().to(samples)
        numbers = max(samples.shape[1], self._least_numbers)
        pairs = max((_CPU_CHUNK if samples.is_cpu else _GPU_CHUNK) // numbers, 1)
        width = min(len(samples), pairs)
        height = pairs // width
        for top in range(0, len(params), height):
            for left in range(0, len(samples), width):
                rows = slice(top, top + height)
                columns = slice(left, left + width)
                yield rows, columns, (params[rows], samples[columns])


def _outside_inference_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Within it, PyTorch 2.11 gives derivatives of 0."""

    def on_copies(*tensors: Tensor) -> Any:
        with torch.inference_mode(False):
            return function(*(x.clone() for x in tensors))

    return on_copies


def _threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """A run keeps PyTorch to one thread, but these operations are large enough for all."""

    def on_all(*tensors: Tensor) -> Any:
        with threads.limited(torchs=threads.count()):
            return function(*tensors)

    return on_all
