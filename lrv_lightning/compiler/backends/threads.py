"""Our own threads, for compiled loops and for batches.

OpenMP's threads spin until the last has arrived, which is ruinous when another program holds a
core. These sleep, and nobody waits for one that has not begun.
"""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import TypeVar

import torch

from lrv_lightning.core import machine

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_AHEAD = 4
_local = threading.local()
# Payoffs are traced and compiled under this lock. A fork waits for it, so that a child inherits
# neither a held lock nor a compiler in mid-work.
COMPILING = threading.RLock()


def count() -> int:
    """Returns as many as PyTorch was given, within a container's quota."""
    return getattr(_local, "count", 0) or min(torch.get_num_threads(), machine.cores())


@contextmanager
def limited(ours: int | None = None, torchs: int = 1) -> Iterator[None]:
    """Meanwhile, and in the calling thread alone, our loops and PyTorch take so many threads."""
    before = getattr(_local, "count", 0)
    _local.count = ours or count()
    undo = _set_torchs(torchs)
    try:
        yield
    finally:
        _local.count = before
        undo()


single = partial(limited, 1)  # for small linear algebra, whose rounding would vary with the machine


def together(work: Callable[[], object], threads: int) -> None:
    """Calls `work` here and on up to `threads - 1` others. Each takes what is left of one job."""
    helpers = [_offered(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def ahead(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Does as `map`, and has the next few results made on other threads meanwhile."""
    if (threads := count()) == 1:
        yield from map(function, items)
        return
    items, pending = iter(items), deque[tuple[Item, Future[Result]]]()
    task = _alone(function)
    try:
        while True:
            wanted = min(threads + 1, _MOST_AHEAD) - len(pending)
            pending += [(x, _offered(partial(task, x))) for x in islice(items, wanted)]
            if not pending:
                return
            for i, (item, future) in enumerate(list(pending)):  # better to work than to wait
                if not pending[0][1].done() and future.cancel():
                    pending[i] = item, (done := Future[Result]())
                    done.set_result(task(item))
            yield pending.popleft()[1].result()
    finally:
        for _, future in pending:
            future.cancel()


def mapped(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Returns the result for each item, in order, and shares the work among our threads."""
    return list(ahead(function, items))


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Yields the items, and has the next one made on another thread while the last is in use."""
    if count() == 1:
        yield from items
        return

    def next_or_none() -> list[Item]:
        return list(islice(items, 1))

    following = next_or_none()
    while following:
        offer = _offered(next_or_none)
        try:
            yield following[0]
        finally:  # the iterator must be at rest before anyone closes it
            if not offer.cancel():
                offer.exception()
        following = next_or_none() if offer.cancelled() else offer.result()


def can_start_one() -> bool:
    """Says whether the system grants a new thread now, for a library that cannot do without."""
    try:
        threading.Thread(target=int).start()
    except RuntimeError:
        return False
    return True


def _alone(function: Callable[[Item], Result]) -> Callable[[Item], Result]:
    def task(item: Item) -> Result:
        with single():
            return function(item)

    return task


def _offered(work: Callable[[], Result]) -> Future[Result]:
    """Offers work to the pool. Whoever cancels the result in time must do that work instead."""
    offer = Future[Result]()

    def accept() -> None:
        if offer.set_running_or_notify_cancel():
            try:
                offer.set_result(work())
            except BaseException as error:
                offer.set_exception(error)

    try:
        _pool(count() - 1).submit(accept)
    except RuntimeError:
        # The system refused a thread, or the main one has ended. The pool may have queued the work
        # by then, and a new pool leaves that queue behind.
        _pool.cache_clear()
    return offer


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "lrv")


def _set_torchs(threads: int) -> Callable[[], object]:
    """OpenMP's and MKL's switches act on one thread. PyTorch's reaches a host's new ones too."""
    before, (openmp, mkl) = torch.get_num_threads(), _switches()
    openmp(threads)
    in_mkl = mkl(threads)
    return lambda: (openmp(before), mkl(in_mkl))


@cache
def _switches() -> tuple[Callable[[int], object], Callable[[int], int]]:
    try:
        library = ctypes.CDLL(torch._C.__file__)
        has_mkl = torch.backends.mkl.is_available()
        return library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local if has_mkl else int
    except (OSError, AttributeError):
        return torch.set_num_threads, int


def _after_fork() -> None:
    """A child inherits our pool without its threads."""
    _pool.cache_clear()
    COMPILING.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=COMPILING.acquire, after_in_parent=COMPILING.release, after_in_child=_after_fork
    )
