"""No number of a GPU is trusted unseen: each of its loops must first agree with the CPU's."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.cuda.card import Card, GpuFault
from lrv_lightning.kernels.cuda.loop import GpuLoop
from lrv_lightning.kernels.llvm.loop import CpuLoop
from lrv_lightning.kernels.loop import Loop, Results, require_fit
from lrv_lightning.kernels.program import Program

_CONTRACTS, _SAMPLES = 8, 1100  # more samples than a warp's largest chunk, and no multiple of it
_ROUNDING = {32: 1e-4, 64: 1e-9}  # of a number's size, by the samples' bits
_NUDGES = (0, 1, -1, 2, -2)  # of the samples, in units of that rounding
_NOISE = 4  # times what a nudge changes on the CPU
_LEAST_SIZE = 0.01  # of a number, as a share of the largest beside it: it may be a cancellation


class CheckedLoop(Loop):
    """This loop runs on the card, once its first contracts have agreed with the CPU's.

    If they do not, `give_up` is told why. Unless that raises, the CPU's loop takes over.
    """

    def __init__(self, program: Program, card: Card, give_up: Callable[[GpuFault], None]) -> None:
        self._program, self._give_up = program, give_up
        self._on_gpu = GpuLoop(program, card)
        self._trusted: Loop | None = None

    def bind(self, samples: Tensor) -> Callable[[Tensor], Results]:
        if self._trusted:
            return self._trusted.bind(samples)
        samples = samples.detach().clone()  # as packing would, so that later changes do not count
        bound = cache(lambda loop: loop.bind(samples))

        def run(params: Tensor) -> Results:
            if self._trusted is None and len(params):
                require_fit(self._program, params, samples.shape)
                self._trusted = self._judge(params, samples)
            return bound(self._trusted or self._on_gpu)(params)

        return run

    @cached_property
    def _on_cpu(self) -> Loop:
        with compiling.LOCK:
            return CpuLoop(self._program)

    def _judge(self, params: Tensor, samples: Tensor) -> Loop:
        """Returns the loop to trust, from a few contracts that are spread over the batch."""
        rows = slice(None, None, -(-len(params) // _CONTRACTS))
        samples = samples[rows] if samples.ndim == 3 else samples
        try:
            self._compare(params[rows].detach().cpu(), samples[..., :_SAMPLES, :].cpu())
        except GpuFault as fault:
            self._give_up(fault)
            return self._on_cpu
        return self._on_gpu

    def _compare(self, params: Tensor, samples: Tensor) -> None:
        """Raises if the two differ beyond rounding, however the samples are nudged.

        By chance a sample can lie within rounding of a jump. A nudge moves it away, and a fault
        stays. The nudges also show how much of a number is the noise of its rounding.
        """
        rounding = _ROUNDING[self._program.bits]
        sets = [samples * (1 + rounding * nudge) for nudge in _NUDGES]
        on_cpu = [_summary(self._on_cpu, params, x) for x in sets]
        on_gpu = [_summary(self._on_gpu, params, x) for x in sets]
        for part in range(len(on_cpu[0])):
            wanted, found = (torch.stack([x[part] for x in side]) for side in (on_cpu, on_gpu))
            if not wanted.numel():
                continue
            sizes = _largest(wanted).clamp(min=_LEAST_SIZE * float(_largest(wanted).max()))
            slack = rounding * sizes + _NOISE * _largest(wanted - wanted[0])
            agrees = ((found - wanted).abs() <= slack) | ~(found.isfinite() | wanted.isfinite())
            if (differs := ~agrees.any(0)).any():
                raise GpuFault(
                    f"a kernel gives {found[0][differs][0]:.6g} there, and "
                    f"{wanted[0][differs][0]:.6g} on the CPU"
                )


def _summary(loop: Loop, params: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the means, and two sums over the samples of each slope, as (contracts, numbers).

    One sum is weighted by each sample's place, so that their order counts.
    """
    means, slopes = loop.bind(samples)(params)
    slopes = slopes.double().expand(len(params), -1, -1)
    places = torch.linspace(0, 1, slopes.shape[2], dtype=torch.float64, device="cpu")
    return means, torch.cat([slopes.sum(2), slopes.abs() @ places], 1)


def _largest(numbers: Tensor) -> Tensor:
    """Returns the largest finite size of each number, over all nudges and contracts."""
    return numbers.nan_to_num(0, 0, 0).abs().amax((0, 1))
