"""What every back end computes, and the loop that a compiling one makes of a program."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lrv_lightning.compiler.backends.program import Program

OneContract = Callable[[Sequence[float]], list[float]]  # from its parameters to its means
PLAIN_OPERATIONS = 3  # that a plain path spends on one coordinate


@dataclass(frozen=True)
class Linearization:
    """A linearization has values (batch, outputs), and their slopes in the samples.

    That axis runs coordinate by coordinate, in the order of `samples.T.flatten()`.
    """

    values: Tensor
    jacobian: Tensor

    def is_finite(self, count: int | None = None) -> Tensor:
        """Says for the first `count` contracts, or for all, whether each has only numbers."""
        return (self.values[:count] + self.jacobian[:count].sum(2)).isfinite().all(1)


class Kernel(ABC):
    """`params` is (batch, parameters) and `samples` (samples, coordinates). Means are float64.

    Arguments may lie on any device. Results lie with the `params`, and a pullback with the samples.
    """

    backend: str
    outputs: int
    may_jump: bool  # False when the integrand is known to be continuous
    effort: float = 1  # of one coordinate, beside that of a plain path; set where it is far more
    payoff_columns: Collection[int] = ()  # the parameters that `bind_for_bumps` bumps cheaply

    def start_compiling(self, jacobian: bool = False) -> None:  # noqa: B027
        """Starts on the code of its values, and of any `jacobian`. A GPU's compiles meanwhile."""

    @abstractmethod
    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        """Returns the function from `params` to means (batch, outputs) over these samples."""

    def bind_for_bumps(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        """Does as `bind` but for rounding, and may be quicker on many bumps of a few contracts."""
        return self.bind(samples)

    def bind_for_one(self, samples: Tensor) -> OneContract | None:
        """Returns a quicker `bind` for one contract of plain numbers, if this backend has one."""
        return None

    @abstractmethod
    def each(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns the means where each contract has its own (batch, samples, coordinates)."""

    @abstractmethod
    def outputs_of(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns (batch, outputs, samples), unaveraged. `samples` are as for `each`, or shared."""

    @abstractmethod
    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        """Returns the means and their Jacobian in the samples, which a next call may reuse."""

    @abstractmethod
    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        """Returns the derivative of `(weights * means).sum()` in the samples."""

    @abstractmethod
    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns the integrand's mean slope in each parameter: (batch, outputs, parameters)."""

    def __call__(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns the means, differentiable once in both arguments, in bounded memory."""
        return _Mean.apply(self, params, samples)


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, params: Tensor, samples: Tensor) -> Tensor:
        ctx.kernel = kernel
        ctx.save_for_backward(params, samples)
        return kernel.bind(samples)(params)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        params, samples = ctx.saved_tensors
        by_params = by_samples = None
        if ctx.needs_input_grad[1]:
            by_params = (weights[..., None] * ctx.kernel.sensitivities(params, samples)).sum(1)
        if ctx.needs_input_grad[2]:
            by_samples = ctx.kernel.pullback(params, samples, weights)
        return None, by_params, by_samples


class Results(NamedTuple):
    """The results of a program lie on the device of the contracts that it was given."""

    means: Tensor  # (batch, means), in float64
    slopes: Tensor  # (batch, slopes, samples), or (slopes, samples) if the program sums its rows


class Loop(ABC):
    """A loop is a compiled program."""

    @abstractmethod
    def bind(self, samples: Tensor) -> Callable[[Tensor], Results]:
        """Packs the samples, and returns what runs contracts (batch, parameters) over them.

        `samples` is (samples, coordinates), or has one such set for each contract.
        """

    def bind_for_one(self, samples: Tensor) -> OneContract | None:
        """Returns what gives the means of one contract of plain numbers, if that is quicker."""
        return None


Compiler = Callable[[Program], Loop]


def require_fit(program: Program, params: Tensor, samples: tuple[int, ...]) -> None:
    """Compiled code checks no bounds, so its callers check these shapes."""
    *sets, _, coordinates = samples
    fits = params.shape[1:] == (program.parameters,) and coordinates == program.coordinates
    if not fits or sets not in ([], [len(params)]):
        raise ValueError(f"shapes {params.shape} and {samples} do not fit this kernel")
