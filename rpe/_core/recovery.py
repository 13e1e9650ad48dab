"""Goes on after a sample that the recursion cannot take: restarts the state, keeps the parameters.

All that it remembers is in the estimator's blocks, so it serves a bank's streams too.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rpe._core import spikes
from rpe._core.checkpoint import saved_arrays
from rpe._core.guard import GRACE, LEAST_GAPS
from rpe._jit import status as codes
from rpe.errors import Error

AGREEING = 3  # samples in a row, rising in time, that show a clock to have been reset
FAR_BACK = 20.0  # gaps; after a shorter step back, the clock is waited for
MOST_LOST = 100  # rows; an early spike is judged within so many

# The others are the fault of the sample itself, of a delay's settings, or of the printed LEKF.
MENDABLE = (
    *(codes.GAP_TOO_LONG, codes.BAD_DYNAMICS, codes.BAD_MEASUREMENT),
    *(codes.STALLED, codes.STATE_OVERFLOW, codes.OVERFLOW, codes.BAD_INPUT, codes.BAD_JUMP),
)
REMEDIES = {
    "value": "which was left out",
    "state": "so the state was restarted and the parameters kept",
    "initial": "so the state was restarted from its initial value and the parameters kept",
    "whole": "so the estimator began again without its first samples",
}


class Restart(NamedTuple):
    """Why the state was restarted, or a value left out."""

    name: str  # of the signal to blame, or "time", or "state"
    size: float  # that signal's value, or the step in time
    cause: str
    level: str = "state"  # a key of REMEDIES

    def __str__(self) -> str:
        return f"{self.cause}, {REMEDIES[self.level]}"


class Recovery:
    """Of one estimator, from one status. It is made when needed, and then dropped."""

    def __init__(self, estimator: Any, status: int) -> None:
        self.estimator, self.feed, self.sample = estimator, estimator._feed, estimator._sample
        self.column, self.code = divmod(status, codes.WHICH)
        self.spikes, self.time = self.feed.spikes, float(self.feed.entry[-1])
        self.step = self.time - float(self.sample.time)
        self.names = (*estimator._schema.outputs, *estimator._schema.inputs)
        self.gap = self._usual_gap()

    def attempt(self, take: Callable[[], int]) -> tuple[int, Restart] | None:
        """Have `take` try the sample again, and return its status; or else change nothing."""
        if not (restart := self._diagnose()):
            return None
        number, undo, entry = int(self.feed.samples), self._snapshot(), self.feed.entry.copy()
        is_own = self.code == codes.OWN_SPIKE
        levels = ["state", "initial", *["whole"] * (number <= spikes.EARLY)]
        levels = ["value"] if is_own else levels if restart.level == "state" else [restart.level]
        try:
            for level in levels:
                self._mend(level)
                if is_own or self._can_go_on():
                    status = self._retake(take)
                    if self.feed.samples > number:
                        return status, restart._replace(level=level)
                undo()
                self.feed.entry = entry
        except BaseException:
            if self.feed.samples == number:
                undo()
            raise
        return None

    def _retake(self, take: Callable[[], int]) -> int:
        """A garbled sample may hold several wild values."""
        for _ in self.names:
            column, code = divmod(status := take(), codes.WHICH)
            if code != codes.OWN_SPIKE:
                break
            self._leave_out(column)
        return status

    def _leave_out(self, column: int) -> None:
        self.spikes.left_out[column] = 1
        self.sample.guard.rejected += 1

    def _forget_spikes(self, columns: Any) -> None:
        """Wherever past entries are kept, a value from the middle of the range stands in."""
        feed, s, inputs = self.feed, self.spikes, self.sample.inputs
        for column in np.flatnonzero(columns & ~np.isnan(s.value)).tolist():
            wild, usual = s.value[column], s.lowest[column] / 2 + s.highest[column] / 2
            for rows in (feed.buffer[: feed.buffered], *self.estimator._kept_rows()):
                rows[..., column][rows[..., column] == wild] = usual
            inputs[inputs == wild] = usual
            spikes.forget(s, column)
            s.in_a_row[column] = 0

    def _diagnose(self) -> Restart | None:
        feed, s, code = self.feed, self.spikes, self.code
        if code == codes.TIME_BACKWARDS:
            return self._follow_clock()
        if code == codes.OWN_SPIKE:
            return self._blame(feed.entry[self.column])
        if code == codes.PAST_SPIKE:
            return self._blame(s.value[self.column], s.number[self.column] <= spikes.EARLY)
        if code not in MENDABLE or not feed.begun:
            return None
        if code == codes.STALLED and self.gap == self.step and not self.sample.guard.usual_gap:
            return None  # a trial over the same gap would stall as long; the next sample will tell
        if code == codes.GAP_TOO_LONG and self.step < (first := self.sample.guard.usual_gap):
            return Restart("time", float(first), "the first gap was too long to cross", "whole")
        if code == codes.GAP_TOO_LONG or self.step > FAR_BACK * self.sample.guard.usual_gap > 0:
            return Restart("time", self.step, "the gap before this sample was too long to cross")
        for column in range(len(self.sample.readings), len(self.names)):
            if not math.isnan(s.value[column]) and s.value[column] != feed.entry[column]:
                self.column, self.code = column, codes.PAST_SPIKE
                return self._blame(s.value[column], s.number[column] <= spikes.EARLY)
        if code in (codes.BAD_INPUT, codes.BAD_JUMP):
            return None
        return Restart("state", 0.0, "the model diverged")

    def _blame(self, value: float, is_early: bool = False) -> Restart:
        name = self.names[self.column]
        words = f"{name} had the wild value {value:.6g}"
        return Restart(name, float(value), words, "whole" if is_early else "state")

    def _follow_clock(self) -> Restart | None:
        """At once if the last time was a lone leap, and otherwise when enough samples agree."""
        feed, usual, back = self.feed, self.sample.guard.usual_gap, -self.step
        is_lone = self.time >= feed.previous_time and back > FAR_BACK * usual > 0
        gap = self.time - float(feed.refused_time)
        agrees = feed.refused_at == feed.samples and 0 <= FAR_BACK * gap < back
        feed.refusals = feed.refusals + (gap > 0) if agrees else 1
        if not (is_lone or feed.refusals >= AGREEING or self.estimator._trusts_clock):
            return None
        words = "the last sample's time was wild" if is_lone else "the clock went back"
        return Restart("time", self.step, words, "whole" if feed.samples <= AGREEING else "state")

    def refuse(self) -> None:
        """A later sample may show what the usual gap is, or that the clock was reset."""
        self.feed.refused_time, self.feed.refused_at = self.time, self.feed.samples

    def _snapshot(self) -> Callable[[], None]:
        copies = {key: a.copy() for key, a in saved_arrays(self.estimator._blocks).items()}
        buffer = self.feed.buffer[: self.feed.buffered].copy()

        def undo() -> None:
            for key, array in saved_arrays(self.estimator._blocks).items():
                array[...] = copies[key]
            self.feed.buffer[: len(buffer)] = buffer[: len(self.feed.buffer)]

        return undo

    def _mend(self, level: str) -> None:
        feed, sample, guard, s = self.feed, self.sample, self.sample.guard, self.spikes
        if level == "value":
            self._leave_out(self.column)
            return
        if self.code == codes.PAST_SPIKE:
            guard.rejected += 1
            self._forget_spikes(s.number == s.number[self.column])
        feed.restarts += 1
        if level == "whole":
            self._start_again()
            return
        if self.step < 0:
            feed.first_time += self.step * (self.time < feed.previous_time)
            sample.time = self.time
        if self.step < 0 or guard.gaps < LEAST_GAPS:  # so early, it would pass for the usual gap
            feed.last_used = self.time - self.gap
        sample.is_fresh, guard.grace, guard.is_lost, guard.is_counted = 1, GRACE, 1, 1
        guard.stale_for = guard.longest_delay
        with np.errstate(all="ignore"):
            self.estimator._restart(is_initial=level == "initial")

    def _start_again(self) -> None:
        """As new, but for the counts. A model's stated start held at the first sample, so it
        crosses as many rows as were lost, with no readings."""
        estimator, feed, sample = self.estimator, self.feed, self.sample
        count, self.spikes.early_error = int(feed.samples), 0.0
        self._forget_spikes(True)
        lost = min(count + max(feed.refusals - 1, 0) * (self.step < 0), MOST_LOST)
        fresh = saved_arrays(estimator._from_arguments(estimator._arguments)._blocks)
        stay = ("spikes.", "feed.samples", "feed.restarts", "guard.rejected", "sample.inputs")
        for key, array in saved_arrays(estimator._blocks).items():
            if not key.startswith(stay):
                array[...] = fresh[key]
        feed.revise_at, feed.first_time = min(feed.revise_at, len(feed.buffer)), self.time
        with self._trying(is_held=False):
            feed.entry[: len(sample.readings)], feed.samples = np.nan, 0
            for back in range(lost if sample.is_guarded else 0, 0, -1):
                feed.entry[-1] = self.time - back * self.gap
                estimator._take_entry()
        feed.skipped = feed.samples = count
        sample.time = min(sample.time, self.time) if feed.begun else self.time

    @contextlib.contextmanager
    def _trying(self, is_held: bool) -> Iterator[None]:
        """For made-up entries, which no monitor sees."""
        feed, sample = self.feed, self.sample
        before = feed.entry.copy(), feed.timed, sample.watched
        feed.timed, feed.recovers, sample.watched, sample.is_held = 1, 0, 0, is_held
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            (feed.entry, feed.timed, sample.watched), feed.recovers, sample.is_held = before, 1, 0

    def _usual_gap(self) -> float:
        feed = self.feed
        since = self.time - float(feed.refused_time) if feed.refused_at == feed.samples else 0.0
        gaps = (self.sample.guard.usual_gap, self.step, since)
        return float(min((gap for gap in gaps if gap > 0), default=0.0))

    def _can_go_on(self) -> bool:
        """A restart takes no step, so it would hide a model that fails at every one."""
        take, undo = self.estimator._take_entry, self._snapshot()
        try:
            with self._trying(is_held=True):
                if take() != codes.OK:
                    return False
                entry = self.feed.entry
                entry[: len(self.sample.readings)], entry[-1] = np.nan, self.time + self.gap
                return bool(take() == codes.OK)
        except Error:
            return False
        finally:
            undo()
