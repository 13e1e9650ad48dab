"""What is remembered of a unit besides its estimator and monitor: its clock, and its counts."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from rpe.cli.fleet.batch import DATE, NUMBER, ZONED_DATE
from rpe.cli.running.session import MOST_FAILURES
from rpe.cli.running.time_filter import TimeFilter
from rpe.errors import DataError, Error, InputFault, ModelError
from rpe.monitoring.alarm import Alarm
from rpe.report.board import as_told

MOST_TOLD = 20  # of its latest alarms and verdicts
KINDS_IN_WORDS = {NUMBER: "a number", DATE: "a date with no zone", ZONED_DATE: "a date with a zone"}


@dataclass(slots=True)
class Unit:
    clock: TimeFilter = field(default_factory=TimeFilter)
    kind: int = 0  # of its times, once it has had a good one
    origin: int = 0  # its first date, in nanoseconds
    zone: str = ""
    alarms: dict[str, int] = field(default_factory=dict)  # by kind
    dropped: int = 0
    log: list[Any] = field(default_factory=list)  # of `Told`
    last_alarm: str = ""
    problem: str = ""  # with the last row that was dropped
    failures: float = 0  # of the model, in a row; ∞ for one after which it takes no more rows
    failed_at: int = -1  # its count of samples then

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(TimeFilter(**plain.pop("clock")), **plain)

    def as_plain(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def origin_date(self) -> pd.Timestamp | None:
        if self.kind < DATE:
            return None
        return pd.Timestamp(self.origin, tz=self.zone if self.kind == ZONED_DATE else None)

    def tell(self, alarms: list[Alarm], verdicts: list[Alarm]) -> None:
        for alarm in alarms:
            self.alarms[alarm.kind] = self.alarms.get(alarm.kind, 0) + 1
            self.last_alarm = str(alarm)
        self.log = [*self.log, *map(tuple, as_told(alarms, verdicts))][-MOST_TOLD:]

    def drop(self, problem: str) -> None:
        self.dropped, self.problem = self.dropped + 1, problem

    def refuse(self, error: Exception, samples: int) -> str:
        """Its estimator has not taken a row. Returns why."""
        if not isinstance(error, Error):
            self.failures = math.inf
            return f"the estimator failed with {error!r}"
        if not isinstance(error, DataError | InputFault):
            before = self.failures if samples == self.failed_at else 0
            self.failures = MOST_FAILURES if isinstance(error, ModelError) else before + 1
            self.failed_at = samples
        return error.reason

    def error(self, samples: int) -> str:
        """What would have ended a run of its own. Here it goes on trying, and may get over it."""
        is_failing = self.failures >= MOST_FAILURES and samples == self.failed_at
        return self.problem if is_failing or self.failures == math.inf else ""
