"""A pricer as a header and one file of C, with its checks and its Greeks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import made, replacing
from lrv_lightning.pricing.export import sources
from lrv_lightning.pricing.export.sources import library_name

if TYPE_CHECKING:
    from lrv_lightning.pricing.engine import Engine


def export(engine: Engine, folder: str | os.PathLike[str], name: str | None) -> tuple[Path, Path]:
    """Writes both the header and the source, or neither, and returns their paths."""
    name = library_name(name, engine.saved.header.problem.name)
    header, source = paths = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    try:
        for path in filter(Path.exists, paths):
            if sources.MARK.encode() not in path.read_bytes()[:1000]:
                raise LrvError(f"{path} exists, and is no exported pricer: choose another name.")
        texts = sources.render(engine, name)
        with made(header.parent), replacing(header) as first, replacing(source) as second:
            for file, text in zip((first, second), texts, strict=True):
                file.write(text.encode())
                file.flush()
    except OSError as error:
        raise LrvError(
            f"cannot use {error.filename}: {error.strerror}. Choose another folder."
        ) from error
    return paths
