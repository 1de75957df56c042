"""What the user says of the columns, and how a message spells such a statement."""

import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ColumnOptions:
    """The keys of the mappings are parameters. Python's callers have `ignore` alone."""

    ignore: Iterable[object] = ()
    columns: Mapping[str, str] = field(default_factory=dict)  # the header that holds each
    values: Mapping[str, float] = field(default_factory=dict)  # of those that have no column
    reserved: Iterable[str] = ()  # headers that are used, though not for a parameter
    is_command_line: bool = False

    def ignoring(self, *labels: str) -> str:
        """Spells the option that sets these columns aside."""
        if self.is_command_line:
            return " ".join(flag("--ignore", label) for label in labels)
        return f"ignore={list(labels)!r}"


def flag(name: str, value: str) -> str:
    """Spells an option of the command so that it can be pasted into a shell."""
    joint = "=" if value.startswith("-") else " "
    return f"{name}{joint}{shlex.quote(value)}"
