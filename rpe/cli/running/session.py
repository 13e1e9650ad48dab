"""One `rpe run`: tables go to the estimator, and its history and alarms go on as they come."""

import dataclasses
import os
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from rpe._core.feed import HISTORIES
from rpe.cli import console, files
from rpe.cli.running.outputs import Outputs
from rpe.cli.running.pace import Pace
from rpe.cli.running.resume import Checkpointer
from rpe.cli.running.row_filter import RowFilter
from rpe.cli.running.stopping import Stopped, Stopper
from rpe.cli.running.views import Views
from rpe.errors import DataError, Error, InputFault
from rpe.model.table import Rows
from rpe.monitoring.monitor import Monitor


@dataclasses.dataclass
class Session:
    runner: Any  # a monitor, or a bare estimator
    source: str
    row_filter: RowFilter
    outputs: Outputs
    views: Views
    checkpointer: Checkpointer
    pace: Pace | None
    limit: int | None  # of the samples in all

    def __post_init__(self) -> None:
        self.estimator, self.stream = self.row_filter.estimator, self.row_filter.stream
        self.monitor = self.runner if isinstance(self.runner, Monitor) else None
        self.row_filter.tally.counts.update(self.checkpointer.saved.get("rejected", {}))
        self.row_filter.tally.accept(self.estimator.samples)
        self._place, self._reader = self._mark(), ThreadPoolExecutor(1, "rpe reader")
        self.views.tell(self.outputs.earlier_alarms(), self.estimator, self.dropped, self.status)
        self.views.follow(self.estimator, lambda: self.dropped, self.checkpointer.saved)
        self._ahead: Future[pd.DataFrame | None] | None = None

    @property
    def dropped(self) -> dict[str, int]:
        return dict(Counter(self.stream.skipped) + self.row_filter.tally.counts.copy())

    @property
    def status(self) -> dict[str, Any]:
        names = ("health", "in_fault", "faults") if self.monitor else ()
        return {name: getattr(self.monitor, name) for name in names}

    def run(self) -> int:
        """Until the source ends, or a signal comes; returns its number."""
        with Stopper() as stopper, self._reader, console.progress() as show:
            try:
                while self._step(stopper):
                    show(f"{self.estimator.samples:,} samples", self.stream.progress)
            except Stopped:
                pass
            except Error as error:
                self._flush()
                self._report(error)
                raise
            if self.checkpointer.path:
                self._save()
            else:
                for table in self.stream.drain() if stopper.signal else ():
                    self._take(*self._sift(table))
            # After the checkpoint, so that a file that has grown goes on as if it had not ended.
            if not (self.checkpointer.path and (stopper.signal or self.stream.live)):
                self._flush()
        if not stopper.signal:
            self.row_filter.finish()
        self._report(None)
        return stopper.signal

    def _step(self, stopper: Stopper) -> bool:
        left = None if self.limit is None else self.limit - self.estimator.samples
        if left is not None and left <= 0:
            return False
        limits = (left, self.checkpointer.room, self.pace.rows if self.pace else None)
        most, ahead, self._ahead = min(filter(None, limits), default=None), self._ahead, None
        with stopper.waiting():
            table = ahead.result() if ahead else self._next_table(most)
        if table is None:
            self._place = self._mark()
            return False
        if len(table):
            rows, lines = self._sift(table)
            # Where no place need be kept, a file's next table is parsed while the kernel works.
            is_plain = most is None and not self.stream.live and os.path.isfile(self.source)
            if is_plain and len(table) > 1000:
                self._ahead = self._reader.submit(self._next_table, None)
            if self.pace:
                with stopper.waiting():
                    self.pace.wait_for(self._times(rows))
            self._take(rows, lines)
        self._place = self._mark()
        self.checkpointer.unsaved += len(table)
        if self.checkpointer.is_due or (self.checkpointer.path and self.stream.awaits_commit):
            self._save()
        return True

    def _next_table(self, most: int | None) -> pd.DataFrame | None:
        return next(self.stream.tables(most), None)

    def _sift(self, table: pd.DataFrame) -> tuple[Rows, Any]:
        with files.locating(self.stream.name, table.index, self.estimator.samples):
            return self.row_filter.sift(table)

    def _times(self, rows: Rows) -> Any:
        if rows.labels is not None:
            return rows.values[np.isfinite(rows.values[:, -1]), -1]
        return (self.estimator.samples + np.arange(len(rows.values))) * self.estimator._feed.dt

    def _take(self, rows: Rows, lines: Any) -> None:
        estimator = self.estimator
        keep = self.views.keep or HISTORIES * self.outputs.wants_history
        while len(lines):
            first = estimator.samples
            history, error = self.runner._run_until_error(rows, keep)
            if estimator.samples:
                self.outputs.begin(estimator._clock.origin)
            self.outputs.write(history)
            self.views.add(history)
            self.views.tell(history.alarms, estimator, self.dropped, self.status, history._verdicts)
            if error is None:
                return
            row = estimator.samples - first
            if self.row_filter.tally.strict or not isinstance(error, DataError | InputFault):
                with files.locating(self.stream.name, lines, first):
                    raise error
            self.row_filter.tally.accept(-1)
            self.row_filter.reject(error.reason, lines[row])
            rows, lines = rows.select(slice(row + 1, None)), lines[row + 1 :]

    def _mark(self) -> dict[str, Any]:
        if not self.checkpointer.path:
            return {}
        source = (files.identity(self.source), self.stream.mark())
        return {
            "source": source,
            "rejected": dict(self.row_filter.tally.counts),
            "time": self.row_filter.time,
        }

    def _save(self) -> None:
        self.checkpointer.save(self.runner, self._place | self.outputs.mark() | self.views.mark())
        self.stream.commit()

    def _flush(self) -> None:
        alarms, verdicts, _ = self.monitor._flush() if self.monitor else ([], [], [])
        self.outputs.tell(alarms, verdicts)
        self.views.tell(alarms, self.estimator, self.dropped, self.status, verdicts)

    def _report(self, error: Error | None) -> None:
        if self.estimator.samples:
            count = self.outputs.alarm_count if self.monitor else None
            self.views.write(self.estimator, count, self.dropped, error, self.status)
