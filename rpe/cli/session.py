"""One `rpe run`: tables go to the estimator, and its history and alarms go on as they come."""

import copy
import dataclasses
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TextIO

from rpe.cli import console
from rpe.errors import Error

if TYPE_CHECKING:
    import pandas as pd

MOST_LISTED = 10_000  # alarms in the JSON summary, so that memory stays bounded


@dataclasses.dataclass
class Session:
    estimator: Any
    monitor: Any  # or None
    write: Callable[["pd.DataFrame"], None] | None
    alarm_file: TextIO | None
    has_stdout: bool  # nothing else is printed there
    alarms: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    alarm_count: int = 0

    def take(self, table: "pd.DataFrame") -> None:
        runner, first = self.monitor or self.estimator, self.estimator.samples
        # A row that fails takes its table's history with it, so the rows before it are run again.
        before = copy.copy(runner) if self.write and len(table) > 1 else None
        try:
            history = runner.run(table) if self.write else runner.run(table, keep=())
        except Error:
            if self.write and before and (good := self.estimator.samples - first):
                self.write(before.run(table[:good]).to_frame().reset_index())
            raise
        if self.write:
            self.write(history.to_frame().reset_index())
        self._tell(history.alarms)

    def finish(self) -> None:
        self._tell(self.monitor.flush() if self.monitor else [])

    def _tell(self, alarms: list[Any]) -> None:
        for alarm in alarms:
            record = dataclasses.asdict(alarm)
            self.alarm_count += 1
            self.alarms += [record] * (self.alarm_count <= MOST_LISTED)
            print(
                console.printable(str(alarm)),
                file=sys.stdout if self.has_stdout else sys.stderr,
                flush=True,
            )
            if self.alarm_file:
                print(console.as_json(record), file=self.alarm_file, flush=True)
