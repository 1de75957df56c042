"""Progress bars for work that may be long. A short job shows none."""

import os
import threading

from tqdm import tqdm


def row_bar(activity: str, rows: int | None, is_needed: bool = True) -> tqdm:
    """Returns a bar over so many rows, or a counter if their number is not known."""
    return tqdm(
        desc=activity,
        total=rows,
        unit=" rows",
        unit_scale=True,
        delay=1,
        mininterval=1,
        disable=not is_needed,
    )


def _renew_lock() -> None:
    tqdm.set_lock(threading.RLock())


# Another thread may hold tqdm's lock at a fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
