"""From a source's tables to an estimator's rows, less those that it would refuse."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rpe._core.recovery import AGREEING
from rpe._jit.block import Vector
from rpe._linalg.dense import LARGEST
from rpe.cli.intake import ARRIVAL_HINT, Intake
from rpe.cli.running.time_filter import ABSURD, WILD, Dropped, Timed, TimeFilter
from rpe.errors import DataError, Error, listing
from rpe.model.clock import holds_dates
from rpe.model.faults import check_rows
from rpe.model.schema import Schema
from rpe.model.table import Rows, time_column
from streams.errors import naming
from streams.sinks import is_url
from streams.tally import Tally

if TYPE_CHECKING:
    from rpe._core.estimator import Estimator

MOST_PARTIAL_ROWS = 200  # rows of a feed in which every column of the model must have appeared
FIRST_TIMES = 8  # by which the very first is judged
AT_ONCE, ONE_BY_ONE = 4096, 4  # rows that the clock's filter takes in turn, the quick way and not

Numbered = tuple[Rows, "pd.Index[Any]"]  # with their lines


class RowFilter:
    """If strict, it passes everything on, and the estimator stops at the first bad row."""

    def __init__(
        self, estimator: "Estimator", stream: Any, intake: Intake, strict: bool, time: str | None
    ) -> None:
        self.estimator, self.stream, self.tally = estimator, stream, Tally(stream.name, strict)
        self.time: Hashable | None = time  # its header, once known
        self.clock = TimeFilter(float(estimator._sample.time) if estimator.samples else -np.inf)
        self._intake, self._rows_seen, self._untimed = intake, 0, 0
        self.tally.outlasts_junk = is_url(stream.name)
        estimator._trusts_clock = not strict
        estimator._set_recovery(not strict)

    def sift(self, table: pd.DataFrame) -> Numbered:
        """The good rows. A few may wait for a later table, which shows whether their time is."""
        estimator, table = self.estimator, self._intake.take(table)
        self.time = self.time or self._intake.guess
        estimator._meet(table.drop(columns=self._intake.guess) if self._intake.guess else table)
        if self.stream.open_ended:
            table = self._completed(table)
            if not len(table):
                return self.from_plain([])
        if self.time is None and (found := time_column(estimator._schema, table)) is not None:
            self.time = found.name
        while True:
            rows, lines = estimator._rows(table, None, self._times(table)), table.index
            if self.tally.strict:
                return rows, lines
            is_bad = faults(rows)
            if estimator.samples or not len(lines):
                break
            if is_bad[0]:
                self._refuse(rows, 0, lines[0])
            elif rows.labels is not None and starts_wild(rows.values[~is_bad, -1]):
                self.reject(f"the time {rows.labels[0]} is far from those that follow", lines[0])
            else:
                break
            table = table.iloc[1:]  # dates count from the first good row
        start = 0
        for row in np.flatnonzero(is_bad).tolist():
            self.tally.accept(row - start)
            self._refuse(rows, row, lines[row])
            start = row + 1
        self.tally.accept(len(lines) - start)
        rows, lines = (rows.select(~is_bad), lines[~is_bad]) if start else (rows, lines)
        return (rows, lines) if rows.labels is None else self._in_time(rows, lines)

    def release(self) -> Numbered:
        """At the end, a row that was waiting for the next."""
        return self.from_plain([row for _, row in self.clock.release()])

    def drop_waiting(self) -> None:
        self._drop(self.clock.drop_waiting(), self.clock.last)

    def from_plain(self, plain: list[list[float]], is_timed: bool = True) -> Numbered:
        """Rows as `as_plain` gives them."""
        table = np.array(plain, float).reshape(len(plain), len(self.estimator._feed.entry) + 1)
        values = table[:, 1:].copy()
        labels = self.estimator._clock.label(values[:, -1]).rename(self.time) if is_timed else None
        return Rows(values, labels), pd.Index(table[:, 0].astype(int))

    def _in_time(self, rows: Rows, lines: "pd.Index[Any]") -> Numbered:
        assert rows.labels is not None
        times, clock = rows.values[:, -1], self.clock
        expect_gap(clock, times)
        carried: list[list[float]] = []  # that waited in an earlier table
        places: list[Any] = []  # in this table; the carried ones follow it

        def plain(timed: Timed) -> Timed:
            time, row = timed
            return time, [int(lines[row]), *rows.values[row].tolist()] if type(row) is int else row

        at = 0
        while at < len(times):
            if count := clock.admit_ordered(times[at : at + AT_ONCE]):
                places.append(np.arange(at, at := at + count))
            for place in range(at, at := min(at + ONE_BY_ONE, len(times))):
                last, (passed, dropped) = clock.last, clock.admit(float(times[place]), place)
                self._drop([(plain(timed), why) for timed, why in dropped], last)
                for _, row in passed:
                    is_own = isinstance(row, int)
                    places.append([row if is_own else len(times) + len(carried)])
                    carried += [] if is_own else [row]
        clock.ahead, clock.behind = clock.ahead and plain(clock.ahead), [*map(plain, clock.behind)]
        which = np.concatenate(places) if places else np.zeros(0, int)
        if not carried and len(which) == len(times):
            return rows, lines
        if carried:
            earlier, earlier_lines = self.from_plain(carried)
            assert earlier.labels is not None
            labels = rows.labels.append(earlier.labels).rename(rows.labels.name)
            rows = Rows(np.r_[rows.values, earlier.values], labels)
            lines = lines.append(earlier_lines)
        return rows.select(which), lines[which]

    def _drop(self, dropped: list[Dropped], latest: float) -> None:
        for (time, row), why in dropped:
            given, last = (self._label(t) for t in (time, latest))
            self.tally.accept(-1)
            self.reject(time_problem(why, given, last), row[0])

    def _label(self, time: float) -> Any:
        return self.estimator._clock.label(np.array([time]))[0]

    def reject(self, problem: str, line: int) -> None:
        with naming(self.stream.name):
            self.tally.reject(problem, int(line))

    def finish(self) -> None:
        with naming(self.stream.name):
            self.tally.finish()
        self._intake.finish()

    def _refuse(self, rows: Rows, row: int, line: int) -> None:
        self.reject(problem_of(rows.select(slice(row, row + 1)), self.estimator._schema), line)

    def _times(self, table: pd.DataFrame) -> "pd.Index[Any] | None":
        """Dates or numbers, as before; a cell of the other kind is missing."""
        estimator = self.estimator
        if self.time is None:
            return None
        header = (
            self.time if self.time in table else estimator._schema.find(str(self.time), [*table])
        )
        times, origin = pd.Index(table[header]), estimator._clock.origin
        if not estimator.samples or (origin is not None) == holds_dates(times):
            return times
        is_other = times.notna().all() and (origin is None or times.dtype.kind == "f")
        if is_other and self.tally.outlasts_junk and estimator.samples < AGREEING:
            # A feed changes its kind of time only if its very first messages were the strays.
            self.tally.counts["malformed"] += estimator.samples
            estimator.reset()
            self.clock = TimeFilter()
            return times
        if origin is not None:
            return pd.DatetimeIndex([pd.NaT] * len(times), tz=origin.tz, name=header)
        return pd.Index([c if isinstance(c, int | float) else np.nan for c in times], name=header)

    def _completed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A signal that a feed has not sent yet is missing, but not for ever."""
        schema, headers = self.estimator._schema, list(table.columns)
        names = (*schema.outputs, *schema.inputs)
        found = [schema.match(name, headers) for name in names]
        absent = [schema.header(n) for n, own in zip(names, found, strict=True) if own is None]
        self._rows_seen += len(table)
        if (
            absent
            and self._rows_seen > MOST_PARTIAL_ROWS
            and self.estimator.samples <= self._rows_seen
        ):
            raise DataError(
                f"{self._rows_seen} rows have come with no {listing(absent)}; they have "
                f"{listing(headers)}. Name the right one with --column NAME=HEADER"
            )
        if not self.estimator.samples:
            if table.drop(columns=[h for h in headers if h not in found]).isna().all(axis=None):
                for line in table.index:  # such as a status; it must not settle what the time is
                    self.tally.drop("ignored", "it has none of the signals", int(line))
                return table[:0]
            if is_url(self.stream.name) and self._lacks_time(table):
                return table[:0]
        if self.time is not None and self.time not in table and self.estimator.samples:
            absent.append(str(self.time))
        return table.reindex(columns=[*headers, *absent]) if absent else table

    def _lacks_time(self, table: pd.DataFrame) -> bool:
        """Before the first sample. It is an error once a few rows agree."""
        schema = self.estimator._schema
        try:
            return bool(schema.time) and schema.find(str(schema.time), [*table]) is None
        except DataError as error:
            hint = f". {ARRIVAL_HINT}" * self.stream.name.startswith("mqtt")
            self._untimed += len(table)
            if self._untimed >= AGREEING or self.tally.strict:
                raise DataError(error.reason + hint) from None
            for line in table.index:
                self.reject(f"it has no {schema.time!r}{hint}", line)
            return True


def as_plain(rows: Rows, lines: "pd.Index[Any]") -> list[list[float]]:
    """Each row's line and then its values, for a checkpoint."""
    plain: list[list[float]] = np.c_[lines, rows.values].tolist()
    return plain


def faults(rows: Rows) -> Any:
    is_bad: Any = np.zeros(len(rows.values), bool)
    if not np.nanmax(abs(rows.values), initial=0.0) <= LARGEST:
        is_bad = (abs(rows.values) > LARGEST).any(axis=1)
    return is_bad if rows.labels is None else is_bad | np.isnan(rows.values[:, -1])


def problem_of(row: Rows, schema: Schema) -> str:
    """Of one that `faults` has found."""
    try:
        check_rows(row, schema)
    except Error as error:
        return error.reason.rpartition("; ")[0]  # the remedy is being applied
    return "a value is too large to be a reading"


def time_problem(why: str, given: Any, last: Any) -> str:
    if why == WILD:
        return f"the time {given} is far ahead of those around it"
    return f"time runs backwards, from {last} to {given}"


def expect_gap(clock: TimeFilter, times: Vector) -> None:
    """From the first times, if it knows none yet."""
    if not clock.usual_gap and (steps := np.diff(times[:FIRST_TIMES])).any():
        clock.gap = clock.earlier_gap = float(np.median(abs(steps[steps != 0])))


def starts_wild(times: Vector) -> bool:
    """The first time has none before it to be judged by."""
    steps = np.diff(times[:FIRST_TIMES])
    if len(steps) < AGREEING or (steps[1:] < 0).any() or not steps[1:].any():
        return False
    return bool(-steps[0] > steps[1:].sum() or steps[0] > ABSURD * steps[1:].max())
