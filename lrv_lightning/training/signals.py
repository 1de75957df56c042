"""SIGTERM and Ctrl-C, held back during a step so that the checkpoint is whole."""

import signal
import threading
from typing import Any, Self

_WATCHED = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BaseException):
    """The run was stopped by signal `number`. Unlike KeyboardInterrupt, Lightning lets it pass."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Signals:
    """Within this context a signal raises Interrupted, or while `deferred` is only `received`."""

    def __init__(self) -> None:
        self.received, self.deferred = 0, False
        self._is_main_thread = threading.current_thread() is threading.main_thread()

    def __enter__(self) -> Self:
        self._before = {number: signal.getsignal(number) for number in _WATCHED}
        self.install()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_main_thread:
            for number, handler in self._before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def install(self) -> None:
        if self._is_main_thread:
            for number in _WATCHED:
                signal.signal(number, self._handle)

    def release(self) -> None:
        """Ends the deferring, and acts on a signal that came meanwhile."""
        self.deferred = False
        if self.received:
            raise Interrupted(self.received)

    def _handle(self, number: int, _: Any) -> None:
        self.received = number
        if not self.deferred:
            raise Interrupted(number)
