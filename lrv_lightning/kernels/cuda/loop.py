"""A program on a GPU. With its contracts on the card, nothing here waits for the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.kernels.cuda.card import Card
from lrv_lightning.kernels.cuda.source import ARRAYS, WARP, Source
from lrv_lightning.kernels.loop import Loop, Results, require_fit
from lrv_lightning.kernels.program import Program

_MOST_BYTES = 1 << 30  # of the tables and results of one launch
_MOST_WARPS = 1 << 30  # of one launch, whose kernels count them in 32 bits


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
