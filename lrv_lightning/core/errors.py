"""The one exception that users see, a warning, and the wording that its messages share."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar

Option = TypeVar("Option")


class LrvError(ValueError):
    """This error reports bad input or a failed run. Its message names the cause and the remedy.

    >>> from lrv_lightning import load
    >>> load("nowhere")
    Traceback (most recent call last):
    lrv_lightning.core.errors.LrvError: there is no run at nowhere: give a run's folder or ...
    """


class AccuracyWarning(UserWarning):
    """A pricer works, but is less accurate than its user would assume."""


def listing(names: Iterable[object], most: int = 20) -> str:
    """Returns the names, comma separated, with a long tail cut."""
    words = [str(name) for name in names]
    tail = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + tail


def nearest(name: str, options: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Returns the option that `name` most likely misspells, if any."""
    folded = {option.casefold(): option for option in options}
    close = get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def unknown(what: str, name: object, options: Iterable[str]) -> LrvError:
    """Returns the error for a name that is none of `options`."""
    options = list(options)
    match = nearest(str(name), options)
    guess = f" Did you mean {match!r}?" if match else ""
    shown = listing(options, 16) if match else listing(options)
    choices = f"Choose from: {shown}." if options else "There are none to set."
    return LrvError(f"unknown {what} {name!r}.{guess} {choices}")


def choose(what: str, name: str, options: Mapping[str, Option]) -> Option:
    """Returns `options[name]`, or the error for an unknown name."""
    if not isinstance(name, str) or name not in options:
        raise unknown(what, name, options)
    return options[name]


def whole_number(key: str, value: float, least: int, most: int) -> int:
    """Returns `value` as an integer in `least..most`, or an error that names `key`."""
    if not isinstance(value, bool) and value in range(least, most + 1):
        return int(value)
    raise LrvError(f"{key}={value} is not allowed: use a whole number from {least} to {most}.")


def first_line(error: BaseException) -> str:
    """Returns the headline of another library's exception."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
