"""A folder of term sheets, each named by its file, and the groups in which they can be trained."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.products.notes import checking, sheet
from lrv_lightning.products.notes.note import FEW_DATES
from lrv_lightning.products.notes.terms import Terms

_MOST_SHEETS, _NAMED_MISTAKES = 5000, 50
_SUFFIXES = ".yaml", ".yml"


def is_folder(terms: object) -> bool:
    """Says whether `terms` name a folder of sheets, or are those of one as a pricer stores them."""
    if isinstance(terms, str | os.PathLike):
        return os.path.isdir(os.path.expanduser(terms))
    return isinstance(terms, Mapping) and "sheets" in terms


def files_in(folder: Path) -> list[Path]:
    try:
        found = [x for x in folder.iterdir() if x.suffix.lower() in _SUFFIXES]
    except OSError as error:
        raise LrvError(f"cannot read the folder {folder}: {error.strerror}.") from None
    return sorted(x for x in found if not x.name.startswith((".", "~")))


def read_folder(
    folder: Path, changes: Mapping[str, Any], require: Callable[[Terms], None]
) -> dict[str, Terms]:
    """Returns the sheets by name, or names every one that is bad or that fails `require`."""
    files, sheets, mistakes = files_in(folder), dict[str, Terms](), []
    if not 0 < len(files) <= _MOST_SHEETS:
        raise LrvError(f"{folder} has {len(files):,} files *.yaml: give 1 to {_MOST_SHEETS:,}.")
    names: dict[str, Path] = {}
    for file in files:
        try:
            if (other := names.setdefault(file.stem.casefold(), file)) != file:
                raise LrvError(f"it has the name of {other.name}: rename one.")
            sheets[file.stem] = sheet.read(file, changes)
            require(sheets[file.stem])
        except LrvError as error:
            mistakes.append(str(error) if str(file) in str(error) else f"{file}: {error}")
    if mistakes:
        named = "\n".join(mistakes[:_NAMED_MISTAKES])
        others = f"\nand {len(mistakes) - _NAMED_MISTAKES} more" * (len(mistakes) > _NAMED_MISTAKES)
        raise LrvError(f"{len(mistakes)} of {len(files)} term sheets are bad:\n{named}{others}")
    return sheets


def changed_sheets(
    folder: Path, trained: Mapping[str, Terms], changes: Mapping[str, Any]
) -> list[str]:
    """Returns the names of those whose files now say something else, or cannot be read."""

    def has_changed(file: Path) -> bool:
        try:
            return sheet.read(file, changes) != trained[file.stem]
        except LrvError:
            return True

    return [x.stem for x in files_in(folder) if x.stem in trained and has_changed(x)]


def restored(stored: Mapping[str, Any]) -> dict[str, Terms]:
    """The checks of a term sheet may have grown stricter, but what was trained was meant."""
    meant = {"meant": list(vars(Terms(())))}
    return {name: checking.checked({**terms, **meant}) for name, terms in stored.items()}


def group_of(terms: Terms) -> str:
    """Names what two sheets must have in common to share a payoff and its points."""
    words = ["issuer" if terms.call == "issuer" else "trigger", terms.watched]
    if terms.watched == "daily":
        words.append((terms.calendar or "weekdays") if terms.last_date else "years")
    words += ["long"] * (len(terms.dates) > FEW_DATES)
    return "".join(x if x.isalnum() else "_" for x in " ".join(words))


def groups_in_words(sheets: Mapping[str, Terms]) -> str:
    groups: dict[str, list[str]] = {}
    for name, terms in sheets.items():
        groups.setdefault(group_of(terms), []).append(name)
    lines = (f"  {key} ({len(names)}): {listing(names, 6)}" for key, names in groups.items())
    return "\n".join([f"The folder has {len(sheets):,} term sheets, in these groups:", *lines])
