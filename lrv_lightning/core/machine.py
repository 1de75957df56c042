"""The limits that this machine, or a container on it, sets on cores and memory."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS, _PROCESS = Path("/sys/fs/cgroup"), Path("/proc/self")
_MOST_CORES, _MOST_BYTES = 1 << 16, 10**12


@cache
def cores() -> int:
    """Returns the cores that the tightest control group allows, rounded up."""
    version_2 = _limits("", "cpu.max")
    version_1 = _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    quotas = [math.ceil(allowed / period) for allowed, period in (*version_2, *version_1)]
    return min([_MOST_CORES, *quotas])


def memory() -> int:
    """Returns the bytes that this process may use: under its control groups, and under `ulimit`."""
    limits = [_MOST_BYTES]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [numbers[0] for numbers in _limits(controller, file)]
    return min([*limits, *_room_under_ulimit()])


def _room_under_ulimit() -> Iterator[int]:
    """Libraries alone take gigabytes of address space, so what is in use does not count."""
    with suppress(OSError):
        limits, status = ((_PROCESS / name).read_text() for name in ("limits", "status"))
        for name, usage in (("address space", "VmSize"), ("data size", "VmData")):
            limit = re.search(rf"Max {name} +(\d+)", limits)
            if limit and (used := re.search(rf"{usage}:\s+(\d+) kB", status)):
                yield max(int(limit[1]) - 1024 * int(used[1]), 0)


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Returns the numbers in `files`, for each group around this process that sets such a limit."""
    for group in _groups(controller):
        folder = _CGROUPS.joinpath(controller, *group.parts[1:])
        with suppress(OSError, ValueError):  # a group without the limit has no file, or says "max"
            numbers = [int(word) for name in files for word in (folder / name).read_text().split()]
            if numbers and numbers[0] > 0:
                yield numbers


def _groups(controller: str) -> set[Path]:
    """Returns the group of this process under a controller, and all that hold it.

    Version 2 has one group for all controllers, whose line names none.
    """
    paths = [Path("/")]
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths += [Path(path)] if controller in controllers.split(",") else []
    return {group for path in paths for group in (path, *path.parents)}
