"""A compiled program, and the ways to call it."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from lrv_lightning.graph.nodes import network_of, topological_order
from lrv_lightning.kernels import threads
from lrv_lightning.kernels.kernel import OneContract
from lrv_lightning.kernels.llvm.cache import cached
from lrv_lightning.kernels.llvm.emitter import Emitter, Job
from lrv_lightning.kernels.llvm.processor import MachineCode, Processor, object_code
from lrv_lightning.kernels.program import Program

_WORK_PER_THREAD = 2_000_000  # scalar operations that repay waking a thread


@lru_cache(maxsize=256)
def _place_for(key: str) -> list[MachineCode]:
    """Returns where this process keeps the code of a key, once it is loaded."""
    return []


class Loop:
    """`emitter` is called only if no code is known under the `key`.

    `more_operations` are those of one sample beyond the program's own.
    """

    def __init__(
        self,
        program: Program,
        key: str,
        emitter: Callable[[], Emitter],
        processor: Processor,
        lanes: int,
        more_operations: int = 0,
    ) -> None:
        nodes = topological_order([*program.means, *program.slopes])
        place = _place_for(key)
        self._program, self._network = program, network_of(nodes)
        self._work_per_tile = lanes * (len(nodes) + more_operations)
        if not place:
            code = cached(key, lambda: object_code(emitter().source(), processor))
            place.append(MachineCode(code, processor))
        self._code = place[0]

    def for_one(self, points: Tensor, samples: int) -> OneContract | None:
        """Returns the same on shared `points` for a single contract, with no tensor in its way."""
        if self._network:
            return None
        given, found = (
            ctypes.c_double * n for n in (self._program.parameters, len(self._program.means))
        )
        tiles = len(points)
        address = points.data_ptr()
        call = self._code.call

        def means(contract: Sequence[float], _kept: object = (points, self)) -> list[float]:
            params, results = given(*contract), found()
            addresses = ctypes.addressof(params), address, ctypes.addressof(results)
            call(ctypes.byref(Job(0, 1, 1, 1, tiles, samples, 0, *addresses)))
            return results[:]

        return means

    def __call__(
        self, params: Tensor, points: Tensor, samples: int, slopes: Tensor | None = None
    ) -> Tensor:
        """Returns the means (batch, outputs) over packed `points`, and fills any `slopes`."""
        program = self._program
        rows, (*sets, tiles, coordinates, _) = params.shape[0], points.shape
        fits = params.shape == (rows, program.parameters) and coordinates == program.coordinates
        if not fits or sets not in ([], [rows]):
            raise ValueError(f"shapes {params.shape} and {points.shape} do not fit this kernel")
        params = params.to("cpu", torch.float64).contiguous()
        if self._network:
            params = torch.cat([params, self._network(params)], 1)
        means = params.new_empty((rows, len(program.means)))
        if rows:
            units = tiles if program.sums_rows else rows
            useful = 1 + rows * tiles * self._work_per_tile // _WORK_PER_THREAD
            team = min(threads.count(), units, useful)
            share = -(-units // (team * (1 if program.sums_rows else 16)))
            buffers = [0 if x is None else x.data_ptr() for x in (params, points, means, slopes)]
            job = Job(0, share, units, rows, tiles, samples, tiles if sets else 0, *buffers)
            self._code.run(job, team, params, points, means, slopes)
        return means
