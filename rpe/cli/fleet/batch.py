"""Rows of many units as they came, and what became of them."""

import dataclasses
import io
import json
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from rpe._jit.block import Indices, Matrix
from rpe.monitoring.alarm import Alarm

UNTIMED, NUMBER, DATE, ZONED_DATE = range(4)  # the kinds of time
# Rows of these kinds only tell a unit that the source has ended, or starts again from its top.
ENDED, AGAIN = 4, 5
_ARRAYS = ("units", "places", "lines", "kinds", "dates", "values")


@dataclass(frozen=True)
class Batch:
    """A unit's state follows from its batches alone, so they serve as the journal."""

    units: Indices  # numbered in the order in which they appeared
    places: Indices  # in the whole batch
    lines: Indices
    kinds: Indices  # of each row's time
    dates: Indices  # nanoseconds since 1970, where the time is a date
    values: Matrix  # outputs, inputs, and the time if it is a number; ∞ for what is no number
    zone: str  # of the dates that have one
    arrived: float  # by the system's clock
    texts: Sequence[Any] = ()  # the line, column and text of each cell that is no number

    def __len__(self) -> int:
        return len(self.units)

    @classmethod
    def notice(cls, kind: int, units: int, width: int) -> Self:
        """ENDED or AGAIN, for all units."""
        every, none = np.arange(units), np.zeros(units, np.int64)
        return cls(every, every, none, none + kind, none, np.zeros((units, width)), "", time.time())

    def select(self, rows: Any) -> Self:
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        file.write(json.dumps([self.zone, self.arrived, self.texts]).encode() + b"\n")
        for name in _ARRAYS:
            np.save(file, getattr(self, name))
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        file = io.BytesIO(content)
        zone, arrived, texts = json.loads(file.readline())
        arrays = {name: np.load(file) for name in _ARRAYS}
        return cls(**arrays, zone=zone, arrived=arrived, texts=texts)


class News(NamedTuple):
    place: int  # of the row that brought it about
    unit: int
    alarms: list[Alarm]
    verdicts: list[Alarm]


class Drop(NamedTuple):
    place: int
    line: int
    unit: int
    problem: str


@dataclass
class Outcome:
    """`taken` and `history` come in parts. A row that had to wait has the place that freed it."""

    taken: list[Batch] = field(default_factory=list)  # with the model's times
    history: list[Matrix] = field(default_factory=list)
    news: list[News] = field(default_factory=list)
    drops: list[Drop] = field(default_factory=list)
    skipped: int = 0
    seconds: dict[int, float] = field(default_factory=dict)  # of Python's work, by unit

    def extend(self, other: "Outcome") -> None:
        self.taken += other.taken
        self.history += other.history
        self.news += other.news
        self.drops += other.drops
        self.skipped += other.skipped
        self.seconds |= other.seconds
