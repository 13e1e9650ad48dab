"""An estimator as its monitor sees it: all that a monitor may know of it, or do to it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rpe._core.engine import Watcher
from rpe._core.estimator import Estimator
from rpe._jit import Call
from rpe._jit.block import Matrix, Vector
from rpe.errors import ModelError


class Watched:
    """It holds the estimator's present blocks, so a monitor takes a new one at each `attach`."""

    def __init__(self, estimator: Estimator, watcher: Watcher) -> None:
        self._estimator, self._watcher, estimator._watcher = estimator, watcher, watcher
        self.sample, self.feed = estimator._sample, estimator._feed
        self.outputs, self.parameters = estimator._schema.outputs, estimator._parameters
        self.inputs = estimator._schema.inputs
        self.learned_gains = len(estimator._report.gain_sd)
        self.learns_noise = estimator._learns_noise
        self.window = estimator._arguments.get("window")
        self.forgetting = estimator._arguments.get("forgetting", 1.0)
        self.move, self.loosen, self.rewind = estimator._move, estimator._loosen, estimator._rewind

    def connect(self, screen: Call, run_tests: Call, offsets: Vector, status: Vector) -> None:
        """`screen` sees a sample before it is used, and `run_tests` once it has been accepted."""
        self.sample.screen, self.feed.run_tests = screen, run_tests
        self.sample.offsets, self.sample.status = offsets, status
        self._estimator._start_driving()

    def give(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Only samples that come this way are watched."""
        if self._estimator._watcher is not self._watcher:
            raise ModelError("another Monitor has taken this one's estimator; give each a copy")
        self.set_watching(True)
        try:
            return method(*arguments, **options)
        finally:
            self.set_watching(False)

    def set_watching(self, flag: bool) -> None:
        self._estimator._watched[0] = flag

    @contextlib.contextmanager
    def looking_back(self, is_held: bool) -> Iterator[None]:
        """For past samples, taken again unwatched. If held, they teach nothing and are undone."""
        feed, sample = self.feed, self.sample
        packed, before = feed.packed.copy(), (feed.entry.copy(), feed.timed, sample.watched)
        feed.timed, feed.recovers, sample.watched, sample.is_held = 1, 0, 0, is_held
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            (feed.entry, feed.timed, sample.watched), sample.is_held = before, 0
            feed.recovers = self._estimator._recovers
            if is_held:
                feed.packed[...] = packed

    def label(self, time: float) -> Any:
        """A time as the user gave it: a number or a date."""
        clock = self._estimator._clock
        return float(time) if clock.origin is None else clock.label(np.array([time]))[0]

    def estimates(self) -> tuple[Vector, Vector]:
        """And their standard errors."""
        report = self._estimator._described()
        return report.params.copy(), np.sqrt(report.param_cov.diagonal())

    def bounds(self) -> Matrix:
        """The parameters' lower ones, and their upper ones."""
        known = self._estimator._expectations()
        pairs = [known[n][2:] if n in known else (-math.inf, math.inf) for n in self.parameters]
        return np.array(pairs).reshape(-1, 2).T
