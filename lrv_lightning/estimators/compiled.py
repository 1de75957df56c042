"""An estimator on its kernels: values and derivatives, for given samples."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from lrv_lightning.estimators.terms import Layout
from lrv_lightning.kernels import Kernel, Linearization

Function = Callable[[Tensor], Tensor]


class Compiled:
    """Each term has one kernel. `combine` is None where the values are the summed means."""

    def __init__(self, layout: Layout, kernels: list[Kernel], combine: Function | None) -> None:
        self._layout, self.kernels, self.combine = layout, kernels, combine

    @property
    def backend_name(self) -> str:
        return "+".join(sorted({kernel.backend for kernel in self.kernels}))

    def start_compiling(self, jacobian: bool = False) -> None:
        for kernel in self.kernels:
            kernel.start_compiling(jacobian)

    def __call__(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns values (batch, k), differentiable in both arguments."""
        return self._values([kernel(params, block) for kernel, block in self._pairs(samples)])

    def bind(self, samples: Tensor) -> Function:
        """Returns the quickest function from `params` to values, for fixed samples."""
        return self._joined([x.bind(block) for x, block in self._pairs(samples.detach())])

    def bind_for_bumps(self, samples: Tensor) -> Function:
        """Does as `bind`, through each kernel's `bind_for_bumps`."""
        return self._joined([x.bind_for_bumps(block) for x, block in self._pairs(samples.detach())])

    def _joined(self, means: Sequence[Function]) -> Function:
        return lambda params: self._values([mean(params) for mean in means])

    def each(self, params: Tensor, blocks: Sequence[Tensor]) -> Tensor:
        """Returns values where each contract has its own (batch, count, coordinates) a term."""
        pairs = zip(self.kernels, blocks, strict=True)
        return self._values([kernel.each(params, block) for kernel, block in pairs])

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        """Returns values with their Jacobian, whose columns the layout can `unravel`."""
        terms = [kernel.linearize(params, block) for kernel, block in self._pairs(samples.detach())]
        means = _total([x.values for x in terms])
        jacobians = [x.jacobian for x in terms]
        jacobian = torch.cat(jacobians, 2) if len(terms) > 1 else jacobians[0]
        return Linearization(self._values([means]), self._chain(lambda: means, jacobian))

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns the derivative in the parameters, sample by sample: (batch, k, parameters)."""
        pairs = list(self._pairs(samples))
        slopes = _total([kernel.sensitivities(params, block) for kernel, block in pairs])
        return self._chain(lambda: _total([k.bind(block)(params) for k, block in pairs]), slopes)

    def _pairs(self, samples: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
        return zip(self.kernels, self._layout.split(samples), strict=True)

    def _values(self, means: list[Tensor]) -> Tensor:
        return self.combine(_total(means)) if self.combine else _total(means)

    def _chain(self, means: Callable[[], Tensor], slopes: Tensor) -> Tensor:
        """Carries derivatives of the means (batch, outputs, n) through `combine`."""
        if not self.combine:
            return slopes
        with torch.inference_mode(False):
            outer = torch.func.jacrev(lambda x: self._values([x]).sum(0))(means().clone())
        columns = outer.to(slopes.dtype).permute(2, 1, 0)[..., None]
        result = columns[0] * slopes[:, :1]
        for output in range(1, len(columns)):
            result.addcmul_(columns[output], slopes[:, output, None])
        return result


def _total(means: list[Tensor]) -> Tensor:
    return reduce(torch.add, means)
