"""Compiled code in the user's cache folder. Whatever is wrong with it, the code is compiled anew.

Machine code runs with the user's rights, so it is read only from where no one else can write.
"""

import hashlib
import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from lrv_lightning.core.version import __version__

log = logging.getLogger(__name__)

VARIABLE = "LRV_LIGHTNING_CACHE"  # `off`, or another folder
_MOST_BYTES = 256 << 20
_SUFFIX, _SEAL_BYTES = ".kernel", 32
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_TRIMS_IN_A_FILLING = 32
_written: dict[Path, int] = {}  # the bytes that this process has added since it trimmed a folder


def _source_digest() -> str:
    compiler, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(compiler.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# A checkout changes under one version number, so the compiler's own source counts too. It is read
# as it is imported: an upgrade may replace the files while this process goes on compiling.
_COMPILER = __version__, np.__version__, _source_digest()


def key_of(*causes: object) -> str:
    """Returns the key of code that follows from our compiler and from these plain values."""
    return hashlib.sha256(repr((_COMPILER, causes)).encode()).hexdigest()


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
    try:
        folder = (
            Path(chosen).expanduser() if chosen else _cache_home() / "lrv_lightning"
        ).resolve()
        for missing in reversed([x for x in (folder, *folder.parents) if not x.exists()]):
            missing.mkdir(0o700, exist_ok=True)
        unsafe = [x for x in folder.parents if not _is_safe_parent(x)]
        if _is_private(folder.stat()) and not unsafe:
            return folder
        _say_once(f"others can write to {unsafe[0] if unsafe else folder}")
    except (OSError, RuntimeError) as error:  # there may be no home
        _say_once(str(error).rstrip("."))
    return None


def _cache_home() -> Path:
    """The XDG specification says to ignore a relative path."""
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return named if named.is_absolute() else Path.home() / ".cache"


@cache
def _say_once(cause: str) -> None:
    log.warning("Compiled code is not kept: %s. Set %s to another folder, or off.", cause, VARIABLE)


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
