"""Several processes for one run: those that torchrun started, or ones started here.

Lightning's own launcher would run the command line again in each child, and with it a whole sweep.
"""

import os
import pickle
import re
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch import distributed, multiprocessing
from torch.multiprocessing.spawn import ProcessException

from lrv_lightning.compiler.backends import find_device, threads
from lrv_lightning.core.errors import LrvError, first_line
from lrv_lightning.training.signals import Interrupted

Value = TypeVar("Value")

_PATIENCE = 0.1  # seconds between two looks at the processes that are starting
_LONGEST_WAIT = timedelta(days=1)  # for the first rank, which learns any exercise rule alone


@dataclass(frozen=True)
class Team:
    """A process has this place among all those of a run.

    With no `port` and several ranks, torchrun rules.
    """

    rank: int = 0
    local_rank: int = 0
    per_node: int = 1
    nodes: int = 1
    port: int | None = None

    @property
    def size(self) -> int:
        return self.per_node * self.nodes

    def device_after(self, first: str) -> str:
        """The ranks of a node take consecutive GPUs, from the one that `first` names."""
        if not self.local_rank or (device := find_device(first)).type == "cpu":
            return first
        return f"cuda:{device.index + self.local_rank}"

    @contextmanager
    def connected(self, device: torch.device) -> Iterator[None]:
        """Meanwhile the ranks that torchrun started can `broadcast`. Lightning joins this group."""
        if self.size == 1:
            yield
            return
        if device.type == "cuda":
            torch.cuda.set_device(device)
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=_LONGEST_WAIT)
        try:
            yield
        finally:
            if distributed.is_initialized():
                distributed.destroy_process_group()

    def broadcast(self, value: Value) -> Value:
        """Returns the first rank's `value` on every rank."""
        values = [value]
        if self.size > 1:
            with self.explaining_a_lost_rank():
                distributed.broadcast_object_list(values, device=torch.device("cpu"))
        return values[0]

    @contextmanager
    def explaining_a_lost_rank(self) -> Iterator[None]:
        """Words the error by which a rank learns that another has ended."""
        try:
            yield
        except RuntimeError as error:
            if self.size == 1 or not re.search("gloo|nccl", str(error), re.IGNORECASE):
                raise
            raise LrvError(
                f"another process of this run has ended ({first_line(error)[-80:]}). "
                "Continue from the last checkpoint with resume=."
            ) from error

    def environment(self) -> Any:
        """Names the environment, or Lightning would take a Slurm job's tasks for its ranks."""
        return TorchElasticEnvironment() if self.size > 1 and not self.port else _OneMachine(self)

    @contextmanager
    def known_to_lightning(self) -> Iterator[None]:
        """Tells Lightning this rank, in place of SLURM_PROCID. Its loggers write on rank 0 only."""
        before, rank_zero_only.rank = rank_zero_only.rank, self.rank  # type: ignore[attr-defined]
        try:
            yield
        finally:
            rank_zero_only.rank = before  # type: ignore[attr-defined]


def torchrun_team() -> Team | None:
    if not TorchElasticEnvironment.detect():
        return None
    rank, local_rank, per_node, size = (
        int(os.environ[name]) for name in ("RANK", "LOCAL_RANK", "LOCAL_WORLD_SIZE", "WORLD_SIZE")
    )
    return Team(rank, local_rank, per_node, size // per_node)


def own_device(named: str) -> str:
    """Returns the device of this process, where the run's settings have `named` one."""
    return (torchrun_team() or Team()).device_after(named)


class _OneMachine(LightningEnvironment):
    creates_processes_externally = True
    main_address = "127.0.0.1"

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team

    @property
    def main_port(self) -> int:
        return self._team.port or 0

    def local_rank(self) -> int:
        return self._team.local_rank

    def node_rank(self) -> int:
        return 0


@contextmanager
def spawned(size: int, work: Callable[[Team], object]) -> Iterator[Team]:
    """Makes this process rank 0, while `work` runs as each other rank. They share the cores."""
    with socket.socket() as probe:
        probe.bind((_OneMachine.main_address, 0))
        team = Team(per_node=size, port=probe.getsockname()[1])
    share = max(threads.count() // size, 1)
    # A semaphore that a stopped run left behind would be reported after its last words.
    heard, ready = multiprocessing.get_context("spawn").Pipe(duplex=False)
    with heard, ready, ExitStack() as stack:
        try:
            arguments = pickle.dumps(work), team, share, ready
            with _deaf_to_ctrl_c():
                others = multiprocessing.spawn(_child, arguments, size - 1, join=False, daemon=True)
            for child in others.processes:
                stack.callback(child.join)
                stack.callback(child.kill)
            for _ in others.processes:
                while not heard.poll(_PATIENCE):
                    others.join(0)  # it raises for one that has failed
                heard.recv()
        except (pickle.PickleError, AttributeError, ProcessException) as error:
            cause = str(error).strip().splitlines()[-1]
            raise LrvError(
                f"trainer.devices={size}: another process could not start ({cause}). Put your "
                'classes in a module, and your script under `if __name__ == "__main__":`.'
            ) from error
        with threads.limited(share):
            yield team


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A child inherits this, and so learns of Ctrl-C from rank 0, between two steps."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _child(index: int, task: bytes, team: Team, share: int, ready: Any) -> None:
    work = pickle.loads(task)
    ready.send(None)
    with threads.limited(share), suppress(Interrupted, LrvError):  # rank 0 reports the same
        work(replace(team, rank=index + 1, local_rank=index + 1))
