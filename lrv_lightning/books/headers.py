"""How headers are compared, and what the user says of the columns."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from lrv_lightning.books.vocabulary import ALIASES
from lrv_lightning.domain.parameters import family
from lrv_lightning.products import Product


@lru_cache(maxsize=1024, typed=True)
def canonical(header: object) -> str:
    """Returns one spelling for `Vol of vol`, ` VOL_OF_VOL ` and `vol-of-vol`."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", str(header)).casefold()


def is_alias(product: Product, header: str, name: str) -> bool:
    """Says whether a header is a usual name for a parameter, as `sigma2` is for `vol2`.

    A header that states a unit, as `IV (%)` does, is no alias.
    """
    key, stem = re.sub("[./#]", "", canonical(header)), family(name)
    aliases = product.aliases.get(stem, ALIASES.get(stem))
    return bool(aliases and re.fullmatch(f"({aliases}){name[len(stem) :]}", key))


def labels_of(headers: Iterable[object]) -> list[str]:
    """Returns a name for each column that fits on one line, and that no other column has.

    Two columns called `IV` are `IV#1` and `IV#2`. A fifth column with no header is `#5`.
    """
    names = [" ".join(str(header).split()) for header in headers]
    totals, seen, labels = Counter(names), Counter[str](), []
    for position, name in enumerate(names, 1):
        seen[name] += 1
        if not name:
            labels.append(f"#{position}")
        elif totals[name] > 1:
            labels.append(f"{name}#{seen[name]}")
        else:
            labels.append(name)
    return labels


def positions_of(headers: Iterable[object], names: Iterable[object]) -> set[int]:
    """Returns the columns that `names` stand for: by label, or else by a header that is alike."""
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        return set()
    typed, positions = [str(header) for header in headers], set[int]()
    labels = labels_of(typed)
    for name in map(str, names):
        exact = {
            i for i, spellings in enumerate(zip(typed, labels, strict=True)) if name in spellings
        }
        alike = {i for i, header in enumerate(typed) if canonical(header) == canonical(name)}
        positions |= exact or alike
    return positions


@dataclass(frozen=True)
class ColumnOptions:
    """The keys of the mappings are parameters. Python's callers have `ignore` alone."""

    ignore: Iterable[object] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # the header that holds each
    values: Mapping[str, float] = field(default_factory=dict)  # of those that have no column
    reserved: Iterable[str] = ()  # headers that are used, though not for a parameter
    is_command_line: bool = False
    assets: int | None = None  # that the book names, if it does

    def ignoring(self, *labels: str) -> str:
        """Spells the option that sets these columns aside."""
        if self.is_command_line:
            return " ".join(flag("--ignore", label) for label in labels)
        return f"ignore={list(labels)!r}"


def flag(name: str, value: str) -> str:
    """Spells an option of the command so that it can be pasted into a shell."""
    joint = "=" if value.startswith("-") else " "
    return f"{name}{joint}{shlex.quote(value)}"
