"""Replays a file at a multiple of real time."""

import time

import numpy as np

from rpe._jit.block import Vector

BEAT = 0.05  # seconds of replay in one table


class Pace:
    def __init__(self, seconds: float) -> None:
        """`seconds` is how long one unit of the model's time should take."""
        self.seconds, self.rows = seconds, 1  # how many rows to ask for next
        self._origin: float | None = None
        self._last = np.nan

    def wait_for(self, times: Vector) -> None:
        """Until the last of these is due."""
        if not len(times):
            return
        if times[0] < self._last or (np.diff(times) < 0).any():  # the clock was reset
            self._origin, self._last, times = None, np.nan, times[-1:]
        if self._origin is None:
            self._origin = time.monotonic() - times[0] * self.seconds
        lasts, self._last = (times[-1] - self._last) * self.seconds, times[-1]
        if lasts >= 0:
            self.rows = int(np.clip(len(times) * BEAT / (lasts + 1e-9), 1, 2 * len(times)))
        while (left := self._origin + times[-1] * self.seconds - time.monotonic()) > 0:
            time.sleep(min(left, 60))
