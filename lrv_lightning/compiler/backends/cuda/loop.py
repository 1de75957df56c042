"""A program on a GPU, which must agree with the CPU's before its first use."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.cuda.card import Card, GpuFault
from lrv_lightning.compiler.backends.cuda.source import ARRAYS, WARP, Source
from lrv_lightning.compiler.backends.kernel import Loop, Results, require_fit
from lrv_lightning.compiler.backends.llvm.loop import CpuLoop
from lrv_lightning.compiler.backends.program import Program
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError

_MOST_BYTES = 1 << 30  # of the tables and results of one launch
_MOST_WARPS = 1 << 30  # of one launch, whose kernels count them in 32 bits

_CONTRACTS, _SAMPLES = 8, 1100  # more samples than a warp's largest chunk, and no multiple of it
_ROUNDING = {32: 1e-4, 64: 1e-9}  # of a number's size, by the samples' bits
_NUDGES = (0, 1, -1, 2, -2)  # of the samples, in units of that rounding
_NOISE = 4  # times what a nudge changes on the CPU
_LEAST_SIZE = 0.01  # of a number, as a share of the largest beside it: it may be a cancellation


class GpuLoop(Loop):
    """Its kernels start to compile at once, and the first run waits for them."""

    def __init__(self, program: Program, card: Card) -> None:
        self._program, self._device = program, card.device
        self._source = Source(program)
        self._kernels = {x: card.compile(x, text) for x, text in self._source.kernels.items()}
        network = program.network
        self._network = network and network.to(card.device)

    def bind(self, samples: Tensor) -> Callable[[Tensor], Results]:
        shape = samples.shape
        # Neighbouring lanes read neighbouring numbers.
        points = samples.detach().to(self._device, self._program.dtype).mT.contiguous()

        def run(params: Tensor) -> Results:
            require_fit(self._program, params, shape)
            rows = self._rows_at_once(shape[-2])
            while True:
                try:
                    return self._in_chunks(params.detach(), points, rows)
                except torch.OutOfMemoryError:
                    if not (rows := min(rows, len(params)) // 2):
                        raise LrvError(
                            f"{self._device} has too little free memory for this work: free some, "
                            "take fewer contracts or samples at once, or use the CPU."
                        ) from None

        return run

    def _rows_at_once(self, count: int) -> int:
        program, chunks = self._program, -(-count // self._source.chunk)
        numbers = program.parameters + sum(self._source.row_sizes.values())
        numbers += chunks * len(program.means) + count * len(program.slopes)
        if self._network:  # each hidden layer, before and after its activation
            numbers += self._network.size + 4 * self._network.first_bias.numel()
        return max(min(_MOST_BYTES // (8 * numbers), _MOST_WARPS // chunks), 1)

    def _in_chunks(self, params: Tensor, points: Tensor, rows: int) -> Results:
        parts = []
        for start in range(0, max(len(params), 1), rows):
            some = slice(start, start + rows)
            means, slopes = self._launch(params[some], points[some] if points.ndim == 3 else points)
            if self._program.sums_rows:
                slopes = slopes.sum(0, keepdim=True, dtype=torch.float64)
            parts.append((means.to(params.device), slopes.to(params.device)))
        means, slopes = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return Results(means, slopes.sum(0).to(points.dtype) if self._program.sums_rows else slopes)

    def _launch(self, params: Tensor, points: Tensor) -> Results:
        program, rows, count = self._program, len(params), points.shape[-1]
        params = params.to(self._device, torch.float64).contiguous()
        if self._network:
            params = torch.cat([params, self._network(params)], 1)
        chunks = -(-count // self._source.chunk)
        arrays = {
            "params": params,
            "points": points,
            "sums": params.new_empty(rows, chunks, len(program.means)),
            "slopes": points.new_empty(rows, len(program.slopes), count),
        }
        for name, size in self._source.row_sizes.items():
            if size:
                dtype = torch.float32 if name.endswith("32") else torch.float64
                arrays[name] = params.new_empty(rows * size, dtype=dtype)
        between_rows = points.shape[1] * count if points.ndim == 3 else 0
        addresses = [arrays[x].data_ptr() if x in arrays else 0 for x in ARRAYS]
        steps = program.recurrence.rows if program.recurrence else 0
        threads = {"contracts": 1, "legs": 1, "steps": steps, "samples": chunks * WARP}
        for name, kernel in self._kernels.items():
            if rows * threads[name]:
                kernel.result()(rows * threads[name], [*addresses, rows, count, between_rows])
        return Results(arrays["sums"].sum(1), arrays["slopes"])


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
        with threads.COMPILING:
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
