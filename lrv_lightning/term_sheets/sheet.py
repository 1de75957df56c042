"""A term sheet in YAML. Every mistake is named with its line."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from lrv_lightning.errors import LrvError
from lrv_lightning.term_sheets.terms import TermError, Terms

_MOST_BYTES = 1 << 20


def read(file: str | os.PathLike[str], changes: Mapping[str, Any]) -> Terms:
    """Returns the terms of the file, with `changes` in place of its own."""
    path = Path(file).expanduser()
    keys = dict[str, yaml.Node]()
    nodes = dict[str, yaml.Node]()
    for key, node in _entries(path):
        name = str(key.value).strip().casefold().replace(" ", "_").replace("-", "_")
        if name in keys:
            raise LrvError(
                f"{_place(path, key)}: `{name}` is given twice, first on line "
                f"{keys[name].start_mark.line + 1}. Keep one."
            )
        keys[name], nodes[name] = key, node
    try:
        return Terms.checked({name: _typed(node) for name, node in nodes.items()} | dict(changes))
    except TermError as error:
        if error.term not in keys or error.term in changes:
            raise LrvError(f"{path}: {error}") from None
        items = nodes[error.term].value
        wrong = keys[error.term] if error.position is None else items[error.position]
        raise LrvError(f"{_place(path, wrong)}: {error}") from None


def _entries(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    """Composes the file without building it, so that 070, `no` and dates stay as typed."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        document = (
            yaml.compose(_text(content), yaml.BaseLoader) if len(content) <= _MOST_BYTES else None
        )
    except OSError as error:
        raise LrvError(f"cannot read the term sheet {path}: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it is no text"
        raise LrvError(
            f"{path}{line}: this is not YAML ({problem}). Write `term: value` on each line, and "
            "indent with spaces."
        ) from None
    if not isinstance(document, yaml.MappingNode):
        raise LrvError(f"{path} is no term sheet: write `term: value` on each line.")
    return list(document.value)


def _text(content: bytes) -> str:
    """Only comments can hold more than ASCII, so any single-byte encoding will do."""
    is_wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace").replace("\xa0", " ")


def _typed(node: yaml.Node) -> Any:
    def text(item: yaml.Node) -> str:
        return item.value if isinstance(item, yaml.ScalarNode) else "a nested list or mapping"

    return [text(x) for x in node.value] if isinstance(node, yaml.SequenceNode) else text(node)


def _place(path: Path, node: yaml.Node) -> str:
    return f"{path}, line {node.start_mark.line + 1}"
