"""Writing a file whole or not at all, and leaving no folder behind after a failure."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import IO

from lrv_lightning.core.errors import LrvError


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file that takes the place of `path` once it is complete and on the disk."""
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if path.is_file():
                draft.chmod(path.stat().st_mode)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Check that its folder exists, is writable and has room."
        raise LrvError(f"cannot write {path}: {error.strerror or error}. {remedy}") from error


def write_whole(path: Path, content: bytes | str) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def missing_folders(folder: Path) -> list[Path]:
    """Returns those that making `folder` would make, the innermost first."""
    return list(takewhile(lambda x: not os.path.exists(x), [folder, *folder.parents]))


def remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def made(folder: Path) -> Iterator[None]:
    """Makes a folder, and leaves no empty one behind if that or the work in it fails."""
    missing = missing_folders(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        remove_empty(missing)
        raise
