"""A term sheet in YAML. Every mistake is named with its line."""

import os
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.files import yaml_text
from lrv_lightning.products.notes.checking import TermError, checked
from lrv_lightning.products.notes.terms import Terms
from lrv_lightning.products.notes.values import LONGEST_VALUE

_MOST_BYTES, _MOST_DEPTH = 1 << 15, 2  # a mapping of lists
_LONGEST_PROBLEM = 200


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
        return checked({name: _typed(node) for name, node in nodes.items()} | dict(changes))
    except TermError as error:
        if error.term not in keys or error.term in changes:
            raise LrvError(f"{path}: {error}") from None
        items = nodes[error.term].value
        wrong = keys[error.term] if error.position is None else items[error.position]
        raise LrvError(f"{_place(path, wrong)}: {error}") from None


def _entries(path: Path) -> list[tuple[yaml.Node, yaml.Node]]:
    """Composes the file without building it, so that 070, `no` and dates stay as typed."""
    text = yaml_text(path, "term sheet", _MOST_BYTES)
    try:
        _require_flat(path, text)
        document = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or "it is no text"
        raise LrvError(
            f"{path}{line}: this is not YAML ({problem[:_LONGEST_PROBLEM]}). Write `term: value` "
            "on each line, with no indent before the term."
        ) from None
    if not isinstance(document, yaml.MappingNode):
        raise LrvError(f"{path} is no term sheet: write `term: value` on each line.")
    for key, node in document.value:
        if not isinstance(key, yaml.ScalarNode) or len(key.value) > LONGEST_VALUE:
            raise LrvError(f"{_place(path, key)}: this is no term's name. Write `term: value`.")
        if isinstance(node, yaml.SequenceNode):
            _require_no_decimal_comma(path, node)
    return list(document.value)


def _require_flat(path: Path, text: str) -> None:
    """Stops at the first list within a list, before any alias can multiply it."""
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MOST_DEPTH:
            raise LrvError(
                f"{_place(path, event)}: a term has one value or one list, with none in it."
            )


def _require_no_decimal_comma(path: Path, items: yaml.SequenceNode) -> None:
    """`[100%, 97,5%]` has three items for YAML. The spaces after its other commas give it away."""
    pairs = [(a, b) for a, b in pairwise(items.value) if a.end_mark.line == b.start_mark.line]
    tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == len(",")]
    is_parted_otherwise = len(tight) < len(pairs) or any(";" in str(a.value) for a, _ in pairs)
    for a, b in tight if is_parted_otherwise else ():
        found = re.search(r"(?<![\d./-])(\d+),(\d+ ?%?)(;.*)?$", f"{a.value},{b.value}")
        if found:
            whole, decimals, _ = found.groups()
            raise LrvError(
                f"{_place(path, b)}: in a list, the comma of {whole},{decimals} parts two items. "
                f"Write {whole}.{decimals} for one number, and `, ` between items."
            )


def _typed(node: yaml.Node) -> Any:
    def text(item: yaml.Node) -> str:
        return item.value if isinstance(item, yaml.ScalarNode) else "a nested list or mapping"

    return [text(x) for x in node.value] if isinstance(node, yaml.SequenceNode) else text(node)


def _place(path: Path, node: Any) -> str:
    return f"{path}, line {node.start_mark.line + 1}"
