"""What the commands share."""

import argparse
import gc
import logging
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lrv_lightning.core.errors import AccuracyWarning, LrvError, first_line
from lrv_lightning.core.progress import phase, phases_shown

PROGRAM = "python -m lrv_lightning"
SUBCOMMANDS = ("price", "market", "risk", "export", "report")
INCOMPLETE, REFUSED = 1, 2


class JobFailed(Exception):
    """A job of a sweep failed, or a run missed its tolerance, and has said why."""


def start_logging() -> None:
    log = logging.getLogger("lrv_lightning")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.propagate = False
    log.setLevel(logging.INFO)


@contextmanager
def loading_libraries(is_shown: bool = True) -> Iterator[None]:
    """Shows that a command is importing PyTorch, and spares it the garbage collector.

    The imports make a million objects that live for ever, and every collection would visit them.
    """
    if "torch" in sys.modules or not gc.isenabled():  # another program has called the command
        yield
        return
    gc.disable()
    try:
        with phases_shown(is_shown), phase("Loading the libraries"):
            yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Prints each warning as one line, without Python's file and source."""
    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        yield


def complain(error: LrvError) -> None:
    print(f"error: {error}", file=sys.stderr)


def refusal_of_the_system(error: Exception) -> LrvError | None:
    """Words an error that the disk or the memory caused. Any other is a fault of ours."""
    if isinstance(error, MemoryError) or re.search(
        "can't allocate memory|out of memory|bad_alloc", str(error)
    ):
        return LrvError("the memory ran out: lower M or batch_size, or allow this process more.")
    if isinstance(error, OSError) and error.strerror:
        name = f" {error.filename}" if error.filename else " a file"
        return LrvError(f"cannot use{name}: {error.strerror}. Choose another, or make room.")
    return None


def add_own_classes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", metavar="MODULE:CLASS", help="a problem of your own")
    parser.add_argument("--model", metavar="MODULE:CLASS", help="a model of your own")
    parser.add_argument("--proposal", metavar="MODULE:CLASS", help="an estimator of your own")


def own_classes(options: argparse.Namespace) -> list[Any]:
    """Returns the problem and the proposal. A model is found by its name, once it is imported."""
    if options.model:
        import_class(options.model)
    return [name and import_class(name) for name in (options.problem, options.proposal)]


def import_class(name: str | type) -> Any:
    """Imports what the user typed: `module.Class`, `module:Class` or `path/file.py:Class`."""
    if isinstance(name, type):
        return name
    source, _, attribute = str(name).rpartition(":")
    folder, dotted = os.getcwd(), name
    if source.endswith(".py"):
        folder = str(Path(source).resolve().parent)
        dotted = f"{Path(source).stem}:{attribute}"
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(dotted)
    except Exception as error:  # importing runs the user's module
        raise LrvError(
            f"cannot import {name} ({type(error).__name__}: {first_line(error)}). Write "
            "module.Class, for a module that is installed or in the current folder."
        ) from error
