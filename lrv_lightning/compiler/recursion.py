"""Recursion whose outcome does not depend on how much of Python's stack its caller has left."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A pass that goes deeper falls back, so this number is part of what a stored pricer means.
MOST_LEVELS = 320
_LEVELS_ON_A_STACK = 16
_local = threading.local()


class TooDeep(Exception):
    """A pass has gone through over `MOST_LEVELS` nested operations."""


def recursive(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Counts the levels of a recursion, and goes on on a fresh thread's stack after every few."""

    @wraps(function)
    def counted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (level := getattr(_local, "level", 0) + 1) > MOST_LEVELS:
            raise TooDeep

        def call() -> Result:
            _local.level = level
            try:
                return function(*arguments, **keywords)
            finally:
                _local.level = level - 1

        if level % _LEVELS_ON_A_STACK:
            return call()
        with ThreadPoolExecutor(1) as fresh:
            return fresh.submit(call).result()

    return counted
