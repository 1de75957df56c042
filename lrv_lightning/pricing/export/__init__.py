"""A pricer as a header and one file of C, with its checks and its Greeks."""

import os
from pathlib import Path

from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.core.files import made, replacing
from lrv_lightning.pricing.engine import Engine, PointsEngine
from lrv_lightning.pricing.export import sources
from lrv_lightning.pricing.export.sources import library_name
from lrv_lightning.pricing.groups import GroupsEngine


def export(engine: Engine, folder: str | os.PathLike[str], name: str | None) -> tuple[Path, ...]:
    """Writes a header and a source, for each group of a folder if it has several."""
    name = library_name(name, engine.saved.header.problem.name)
    if isinstance(engine, PointsEngine):
        return _export_points(engine, folder, name)
    assert isinstance(engine, GroupsEngine)
    if changed := engine.product.changed_sheets():
        raise LrvError(f"the sheets {listing(changed)} have changed: run again with resume=true.")
    paths: list[Path] = []
    for number, group in enumerate(engine.groups, 1):
        paths += _export_points(group, folder, f"{name}_{number}" if engine.groups[1:] else name)
    return tuple(paths)


def _export_points(
    engine: PointsEngine, folder: str | os.PathLike[str], name: str
) -> tuple[Path, Path]:
    """Writes both the header and the source, or neither, and returns their paths."""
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
