"""Files that are written whole or not at all, folders that a failure removes, and typed YAML."""

import json
import os
import re
import secrets
import unicodedata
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


def yaml_text(path: Path, kind: str, most_bytes: int) -> str:
    """Returns a typed file with plain spaces for tabs and their kin, and one after each key."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise LrvError(f"cannot read the {kind} {path}: {error.strerror}.") from None
    if len(content) > most_bytes:
        raise LrvError(f"{path} is over the limit of {most_bytes:,} bytes for a {kind}.")
    text = unicodedata.normalize("NFKC", content.decode(json.detect_encoding(content), "replace"))
    # In a code page, only comments and a space that does not break hold more than ASCII.
    text = re.sub(r"[\t\u200b\ufeff]|(?<=\d)\ufffd(?=%)", " ", text)
    return re.sub(r"(?m)^( *[A-Za-z_ ]+:)(?=\S)", r"\1 ", text)
