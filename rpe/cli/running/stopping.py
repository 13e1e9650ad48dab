"""Ctrl-C and SIGTERM, put off until the estimator, the source and the outputs agree."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from typing import Any, NoReturn, Self

PATIENCE = 1.0  # seconds after a signal, for the work in hand to end


class Stopped(BaseException):
    pass


class Stopper:
    """A signal ends a wait at once, and other work when it is done, unless Ctrl-C comes twice."""

    def __init__(self) -> None:
        self.signal = 0
        self._is_waiting, self._deadline = False, 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._before = {
                n: signal.signal(n, self._note) for n in (signal.SIGINT, signal.SIGTERM)
            }
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _note(self, number: int, _: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        is_first, self.signal = not self.signal, number
        self._deadline = self._deadline or time.monotonic() + PATIENCE
        if is_first and self._is_waiting:
            raise Stopped

    def outlasts(self, work: Future[Any]) -> bool:
        """Wait for another thread's work. True if a signal came, and it did not end in time."""
        try:
            while wait([work], PATIENCE / 20).not_done:
                if self.signal and time.monotonic() > self._deadline:
                    return True
        except KeyboardInterrupt:
            return True
        return False

    def exit_now(self) -> NoReturn:
        """With that work still running, which a normal exit would wait for."""
        sys.stdout.flush()
        os._exit(128 + self.signal)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        self._is_waiting = True
        try:
            if self.signal:
                raise Stopped
            yield
        finally:
            self._is_waiting = False
