"""All that a back end does: compile a program, pack samples for it, and run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lrv_lightning.kernels.kernel import OneContract
from lrv_lightning.kernels.program import Program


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
