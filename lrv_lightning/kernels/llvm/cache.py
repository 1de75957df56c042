"""Compiled code in the user's cache folder. Whatever is wrong with it, the code is compiled anew.

Machine code runs with the user's rights, so it is read only from where no one else can write.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

VARIABLE = "LRV_LIGHTNING_CACHE"  # `off`, or another folder
_MOST_BYTES = 256 << 20
_SUFFIX, _SEAL_BYTES = ".kernel", 32
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_TRIMS_IN_A_FILLING = 32
_written: dict[Path, int] = {}  # the bytes that this process has added since it trimmed a folder


def cached(key: str, compile: Callable[[], bytes]) -> bytes:
    """Returns the code that was stored under `key`, or else compiles and stores it."""
    if (folder := _folder()) is None:
        return compile()
    path = folder / f"{key}{_SUFFIX}"
    with suppress(OSError):
        if code := _read(path):
            return code
    code = compile()
    with suppress(OSError):
        _write(path, code)
        _trim_now_and_then(folder, len(code))
    return code


def _folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "")
    if chosen.casefold() in ("off", "0", "false", "no") or not hasattr(os, "geteuid"):
        return None
    with suppress(OSError, RuntimeError):  # there may be no home
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = (Path(chosen) if chosen else home / "lrv_lightning").resolve()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()) and all(map(_is_safe_parent, folder.parents)):
            return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & _OTHERS_WRITE


def _is_safe_parent(folder: Path) -> bool:
    """In a sticky folder such as /tmp, others cannot replace what is ours."""
    status = folder.stat()
    is_closed = status.st_mode & stat.S_ISVTX or not status.st_mode & _OTHERS_WRITE
    return status.st_uid in (0, os.geteuid()) and bool(is_closed)


def _read(path: Path) -> bytes | None:
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        status = os.fstat(file.fileno())
        if not (_is_private(status) and stat.S_ISREG(status.st_mode)):
            return None
        seal, code = file.read(_SEAL_BYTES), file.read(_MOST_BYTES)
    with suppress(OSError):  # so that what is in use is trimmed last
        os.utime(path)
    return code if seal == _seal(path, code) else None


def _write(path: Path, code: bytes) -> None:
    """Another process sees the whole file or none."""
    descriptor, temporary = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_seal(path, code) + code)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _seal(path: Path, code: bytes) -> bytes:
    """Returns a hash that covers the name too, so that one kernel cannot pass for another."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _trim_now_and_then(folder: Path, added: int) -> None:
    """Trims after a process's first write, and then seldom, since that looks at every file."""
    written = _written.get(folder, _MOST_BYTES) + added
    is_due = written > _MOST_BYTES // _TRIMS_IN_A_FILLING
    _written[folder] = 0 if is_due else written
    if is_due:
        _trim(folder)


def _trim(folder: Path) -> None:
    """Deletes the files that were used longest ago, until the rest fit the bound."""
    statuses = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(_SUFFIX):
                with suppress(FileNotFoundError):  # another process renamed or deleted it
                    statuses[entry.path] = entry.stat()
    total = 0
    for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime_ns):
        total += statuses[path].st_size
        if total > _MOST_BYTES:
            Path(path).unlink(missing_ok=True)
