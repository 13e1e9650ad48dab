"""One unit's clock: drops a lone wild time, and follows a reset once later rows agree.

Its verdicts depend only on the order of the rows, never on how they were cut into tables. Give the
rows that it passes to an estimator whose `_trusts_clock` is set, which then follows them back.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpe._core.recovery import AGREEING, FAR_BACK
from rpe._jit.block import Vector

LEAP = 5.0  # usual gaps, after which a row waits for the next; a wild time within costs so many
ABSURD = 1e4  # usual gaps: a last row that is so far ahead is dropped, with none to confirm it
MOST_BEHIND = 300  # rows that wait, if a coarse clock gives many the same time

LATE, WILD = "late", "wild"

Timed = tuple[float, Any]  # a time, and whatever the caller keeps with it
Dropped = tuple[Timed, str]  # and why: LATE or WILD


@dataclass(slots=True)
class TimeFilter:
    """`dataclasses.asdict` gives its state, in JSON's types if the rows are."""

    last: float = -math.inf  # the time of the last row that was passed on
    gap: float = 0.0  # the last two between such rows, other than 0
    earlier_gap: float = 0.0
    ahead: Timed | None = None
    behind: list[Timed] = field(default_factory=list)
    overlaps: bool = False  # the source starts again, so early rows are repeats and no reset

    @property
    def usual_gap(self) -> float:
        return max(self.gap, self.earlier_gap)

    @property
    def waiting(self) -> int:
        return len(self.behind) + (self.ahead is not None)

    def admit(self, time: float, row: Any) -> tuple[list[Timed], list[Dropped]]:
        """The rows to use now, in order, and those that are dropped. `time` must be finite."""
        if time < self.last:
            return self._admit_earlier((time, row))
        passed: list[Timed] = []
        dropped = self._drop_behind() if self.behind else []
        if self.ahead and time > self.last:
            if time < self.ahead[0]:
                dropped.append((self.ahead, WILD))
            else:
                passed.append(self._pass(self.ahead))
            self.ahead = None
        if math.inf > time - self.last > LEAP * self.usual_gap > 0.0:
            self.ahead = time, row
        else:
            passed.append(self._pass((time, row)))
        return passed, dropped

    def admit_ordered(self, times: Vector) -> int:
        """How many of these first rows pass as they are. It is `admit`, for many at once."""
        if self.waiting or len(times) < 2 or times[0] < self.last:
            return 0
        steps = np.diff(times)
        ordered = int(np.argmin(steps >= 0)) + 1 if steps.min() < 0 else len(times)
        count = int(np.searchsorted(times[:ordered], times[ordered - 1]))  # a later one confirms
        rises = np.flatnonzero(steps[: max(count - 1, 0)])[-2:]
        if len(rises) < 2:
            return 0
        self.earlier_gap, self.gap = steps[rises].tolist()
        self.last, self.overlaps = float(times[count - 1]), False
        return count

    def release(self) -> list[Timed]:
        """No row will come to confirm the one that is ahead, so it passes unless it is absurd."""
        if not (ahead := self.ahead) or ahead[0] - self.last > ABSURD * self.usual_gap:
            return []
        self.ahead = None
        return [self._pass(ahead)]

    def drop_waiting(self) -> list[Dropped]:
        dropped, self.ahead = [(self.ahead, WILD)] if self.ahead else [], None
        return self._drop_behind() + dropped

    def _pass(self, timed: Timed) -> Timed:
        if 0.0 < (gap := timed[0] - self.last) < math.inf:
            self.gap, self.earlier_gap = gap, self.gap
        self.last, self.overlaps = timed[0], False
        return timed

    def _drop_behind(self) -> list[Dropped]:
        dropped, self.behind = [(timed, LATE) for timed in self.behind], []
        return dropped

    def _admit_earlier(self, timed: Timed) -> tuple[list[Timed], list[Dropped]]:
        back, dropped = self.last - timed[0], list[Dropped]()
        if self.overlaps:
            return [], [(timed, LATE)]
        if self.behind:  # by their own gaps, since wild times may have spoiled the usual one
            agrees = 0.0 <= FAR_BACK * (timed[0] - self.behind[-1][0]) < back
            dropped = [] if agrees and len(self.behind) < MOST_BEHIND else self._drop_behind()
        self.behind.append(timed)
        if len({time for time, _ in self.behind}) < AGREEING:
            return [], dropped
        agreeing, self.behind = self.behind, []
        dropped += self.drop_waiting()
        return [*map(self._pass, agreeing)], dropped
