"""The CPU's back end: a program as one vectorised, threaded loop."""

import ctypes
import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce

import llvmlite
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import cache, threads
from lrv_lightning.compiler.backends.kernel import Loop, OneContract, Results, require_fit
from lrv_lightning.compiler.backends.llvm.emitter import Emitter, Job
from lrv_lightning.compiler.backends.llvm.processor import MachineCode, Processor, host, object_code
from lrv_lightning.compiler.backends.llvm.stepping import SteppingEmitter
from lrv_lightning.compiler.backends.program import Program
from lrv_lightning.compiler.graph import Node, topological_order
from lrv_lightning.core.errors import LrvError

_WORK_PER_THREAD = 2_000_000  # scalar operations that repay waking a thread
_SHORT, _LONG, _LONGEST = 64, 500, 2000  # operations a sample
_WIDTH_OF_AVX512 = 16  # in float32; it has twice the registers of narrower vectors
_CHAIN_WIDTH = 3  # operations that can run at once, on average
_SMALL_STATE = 2  # four vectors of so many numbers still fit in the registers
_CACHE_BYTES = 1 << 19  # of samples that all contracts visit before the next ones are read


class CpuLoop(Loop):
    """Samples pass through this loop in *tiles*, as many side by side as it has lanes."""

    def __init__(self, program: Program, processor: Processor | None = None) -> None:
        processor = processor or host()
        self._program, self._network = program, program.network
        self._lanes = _lanes(program, 8 * processor.vector_bytes // program.bits)
        self._work_per_tile = self._lanes * program.operations
        self._code = _machine_code(program, self._lanes, processor)
        self._slopes = torch.empty(0, device="cpu")

    def bind(self, samples: Tensor) -> Callable[[Tensor], Results]:
        shape = samples.shape
        is_divisible = samples.ndim == 2 and not self._program.slopes
        parts = samples.split(self._samples_in_cache) if is_divisible else [samples]
        packed = [(self._pack(part), part.shape[-2]) for part in parts]

        def run(params: Tensor) -> Results:
            require_fit(self._program, params, shape)
            numbers = params.to("cpu", torch.float64).contiguous()
            if self._network:
                numbers = torch.cat([numbers, self._network(numbers)], 1)
            if len(packed) == 1:
                means, slopes = self._run(numbers, *packed[0])
            else:
                shares = (self._run(numbers, x, n).means * (n / shape[0]) for x, n in packed)
                means = reduce(torch.add, shares)
                slopes = means.new_empty(len(means), 0, shape[0])
            return Results(means.to(params.device), slopes.to(params.device))

        return run

    def bind_for_one(self, samples: Tensor) -> OneContract | None:
        if self._network or len(samples) > self._samples_in_cache:  # `bind` adds in another order
            return None
        given, found = (
            ctypes.c_double * n for n in (self._program.parameters, len(self._program.means))
        )
        points, count = self._pack(samples), len(samples)
        tiles = len(points)
        address = points.data_ptr()
        call = self._code.call

        def means(contract: Sequence[float], _kept: object = (points, self)) -> list[float]:
            params, results = given(*contract), found()
            addresses = ctypes.addressof(params), address, ctypes.addressof(results)
            job = Job(0, 1, 1, 1, tiles, count, 0, *addresses)
            call(ctypes.byref(job))
            _require_done(job)
            return results[:]

        return means

    @property
    def _samples_in_cache(self) -> int:
        tile_bytes = self._lanes * self._program.coordinates * self._program.bits // 8
        return max(_CACHE_BYTES // tile_bytes, 8) * self._lanes

    def _pack(self, samples: Tensor) -> Tensor:
        """Returns (..., samples, coordinates) as (..., tiles, coordinates, lanes)."""
        samples = samples.detach().to("cpu", self._program.dtype)
        if padding := -samples.shape[-2] % self._lanes:
            last = samples[..., -1:, :]
            samples = torch.cat([samples, last.expand(*last.shape[:-2], padding, -1)], -2)
        return samples.unflatten(-2, (-1, self._lanes)).mT.contiguous()

    def _run(self, params: Tensor, points: Tensor, samples: int) -> Results:
        program, rows, tiles = self._program, len(params), points.shape[-3]
        means = params.new_empty((rows, len(program.means)))
        slopes = self._room_for_slopes(rows, points)
        if rows:
            units = tiles if program.sums_rows else rows
            useful = 1 + rows * tiles * self._work_per_tile // _WORK_PER_THREAD
            team = min(threads.count(), units, useful)
            share = -(-units // (team * (1 if program.sums_rows else 16)))
            between_rows = tiles if points.ndim == 4 else 0
            buffers = params, points, means, slopes
            addresses = [x.data_ptr() for x in buffers]
            job = Job(0, share, units, rows, tiles, samples, between_rows, *addresses)
            self._code.run(job, team, *buffers)
            _require_done(job)
        if program.sums_rows:
            return Results(means, slopes.mT.flatten(0, 1)[:samples].T)
        return Results(means, slopes[..., :samples])

    def _room_for_slopes(self, rows: int, points: Tensor) -> Tensor:
        if self._program.sums_rows:
            return torch.zeros_like(points)
        shape = (rows, len(self._program.slopes), points.shape[-3] * self._lanes)
        if not self._program.may_overwrite:
            return points.new_empty(shape)
        if self._slopes.shape != shape:  # fresh pages of memory cost more than filling them
            self._slopes = points.new_empty(shape)
        return self._slopes


def _require_done(job: ctypes.Structure) -> None:
    """A thread that gets no memory for its tables claims no work."""
    if job.claimed < job.units:
        raise LrvError("there is no memory left for the tables of this payoff: free some.")


def _lanes(program: Program, width: int) -> int:
    """Says how many samples go through the loop together, where a register holds `width`.

    A short integrand, or one long chain of steps, would leave the processor waiting on latency.
    """
    if program.recurrence:
        return width * (4 if program.recurrence.state_size <= _SMALL_STATE else 2)
    nodes = [node for node in topological_order(program.integrand) if node.varies]
    if len(nodes) < _SHORT:
        return min(4 * width, 32)
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 1 + max((depths.get(x, 0) for x in node.inputs), default=0)
    if len(nodes) >= _CHAIN_WIDTH * max(depths.values()) or len(nodes) > _LONGEST:
        return width
    longest = 2 * _LONG if width >= _WIDTH_OF_AVX512 else _LONG
    return 4 * width if len(nodes) < longest else 2 * width


def _machine_code(program: Program, lanes: int, processor: Processor) -> MachineCode:
    graphs: list[Sequence[Node]] = [[*program.means, *program.slopes]]
    if recurrence := program.recurrence:
        setup, step, finish = recurrence.setup, recurrence.step, recurrence.finish
        graphs += [setup.outputs, step.outputs, step.parameters, step.sample, finish.sample]
    sizes = program.parameters, program.coordinates, len(program.means), program.sums_rows
    key = cache.key_of(_digest(graphs), sizes, program.bits, lanes, processor, llvmlite.__version__)

    def compile() -> bytes:
        emitter = (SteppingEmitter if recurrence else Emitter)(program, lanes, processor)
        return object_code(emitter.source(), processor)

    if not (place := _place_for(key)):
        place.append(MachineCode(cache.cached(key, compile), processor))
    return place[0]


@lru_cache(maxsize=256)
def _place_for(key: str) -> list[MachineCode]:
    """Returns where this process keeps the code of a key, once it is loaded."""
    return []


def _digest(graphs: Iterable[Sequence[Node]]) -> str:
    """Returns a hash of these lists of outputs, each of one graph."""
    digest = hashlib.sha256()
    for outputs in graphs:
        nodes = topological_order(outputs)
        places = {node: place for place, node in enumerate(nodes)}
        operations = [(x.op, [places[y] for y in x.inputs], x.value) for x in nodes]
        types = [(x.bits, x.exact, x.network and x.network.size) for x in nodes]
        digest.update(repr((operations, types, [places[y] for y in outputs])).encode())
    return digest.hexdigest()
