"""Progress bars for work that may be long. A short job shows none."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from tqdm import tqdm

_TICK_SECONDS = 1.0
_is_shown = ContextVar("is_shown", default=False)
_line: "ContextVar[tqdm | None]" = ContextVar("line", default=None)


@contextmanager
def phases_shown(is_shown: bool = True) -> Iterator[None]:
    """Within this, each `phase` shows on a terminal."""
    token = _is_shown.set(is_shown and _has_terminal())
    try:
        yield
    finally:
        _is_shown.reset(token)


@contextmanager
def phase(activity: str) -> Iterator[None]:
    """Shows the time that some work has taken so far. A phase within it borrows its line."""
    if not _is_shown.get():
        yield
    elif (outer := _line.get()) is not None:
        former, outer.desc = outer.desc, activity
        yield
        outer.desc = former
    else:
        with _new_line(activity):
            yield


@contextmanager
def _new_line(activity: str) -> Iterator[None]:
    bar = tqdm(desc=activity, bar_format="{desc} ({elapsed})", leave=False, delay=_TICK_SECONDS)
    token = _line.set(bar)
    try:
        with bar, ticking(bar):
            yield
    finally:
        _line.reset(token)


@contextmanager
def ticking(bar: tqdm) -> Iterator[None]:
    """Redraws a bar on a terminal each second, even while one step of it takes long."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK_SECONDS):
            bar.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    if not bar.disable and _has_terminal():
        bar.miniters, bar.dynamic_miniters = 0, False
        with suppress(RuntimeError):  # the system has no thread to spare
            ticker.start()
    try:
        yield
    finally:
        done.set()
        if ticker.is_alive():
            ticker.join()


@contextmanager
def row_bar(
    activity: str, rows: int | None, is_needed: bool = True, unit: str = "rows"
) -> Iterator[tqdm]:
    """Gives a bar over so many rows, or a counter if their number is not known."""
    is_shown = is_needed or _is_shown.get()
    options = {"unit": f" {unit}", "unit_scale": True, "delay": 1, "mininterval": 1}
    bar = tqdm(desc=activity, total=rows, leave=is_needed, disable=not is_shown, **options)
    with bar, ticking(bar):
        yield bar


@contextmanager
def step_bar(activity: str, steps: int, done: int, is_shown: bool) -> Iterator[tqdm]:
    """Gives the bar of a training. A log file gets a line every ten seconds."""
    layout = " {percentage:3.0f}% |{bar:20}| {n}/{total}{postfix}, {elapsed} gone, {remaining} left"
    options = {"bar_format": activity + layout, "mininterval": 0.2 if _has_terminal() else 10}
    with tqdm(total=steps, initial=done, disable=not is_shown, **options) as bar, ticking(bar):
        yield bar


def _has_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _renew_lock() -> None:
    tqdm.set_lock(threading.RLock())


# Another thread may hold tqdm's lock at a fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
