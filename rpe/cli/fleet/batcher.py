"""From a source's tables to batches. One unit's odd row must not change how another's are read."""

import contextlib
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpe._core.estimator import Estimator
from rpe._jit.block import Indices, Vector
from rpe.cli.fleet.batch import DATE, NUMBER, UNTIMED, ZONED_DATE, Batch
from rpe.cli.intake import ARRIVAL_HINT, Intake
from rpe.cli.running.row_filter import MOST_PARTIAL_ROWS
from rpe.errors import DataError, listing
from rpe.model.clock import Clock, as_number, is_date
from rpe.model.schema import Schema
from rpe.model.table import rows_from_table, time_column
from streams.tally import Tally


class Times(NamedTuple):
    kinds: Indices
    dates: Indices
    numbers: Vector  # 0 for a date, and NaN for what is neither


class Batcher:
    def __init__(
        self, estimator: Estimator, by: str, stream: Any, intake: Intake, tally: Tally
    ) -> None:
        self._estimator, self._by, self._stream = estimator, by, stream
        self._intake, self.tally = intake, tally
        self.time: Hashable | None = None  # its header, once known
        self.rows_seen = 0  # while a column was yet to appear; -1 once all have
        self._zone, self._hint = "UTC", f". {ARRIVAL_HINT}" * stream.name.startswith("mqtt")

    def named(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Indices, list[str]]:
        """The rows that name a unit, without that column; and each one's place among the names."""
        table = self._intake.take(table)
        if (header := Schema((), ()).match(self._by, [*table])) is None:
            self._lacks(table, f"no column {self._by!r} of units; the columns are {listing(table)}")
            table = table.assign(**{(header := self._by): np.nan})
        codes, cells = pd.factorize(table[header])
        names = [_as_name(cell) for cell in cells.tolist()]
        is_named = np.array([*map(bool, names), False])[codes]
        for line in table.index[~is_named]:
            self.drop("malformed", f"it has no {self._by!r} to name its unit", line)
        table = table.drop(columns=header)[is_named]
        if len(table):
            guess = self._intake.guess
            self._estimator._meet(table.drop(columns=guess) if guess else table)
        return table, codes[is_named], names

    def batch(
        self,
        table: pd.DataFrame,
        codes: Indices,
        names: list[str],
        numbers: Callable[[Sequence[str], Indices], Indices],
    ) -> Batch:
        """Of what `named` gave. `numbers` is the fleet's."""
        schema = self._estimator._schema
        signals = (*schema.outputs, *schema.inputs)
        absent = [schema.header(name) for name in signals if schema.match(name, [*table]) is None]
        if absent and self._stream.open_ended:
            remedy = "Name the right one with --column NAME=HEADER"
            self._lacks(table, f"no {listing(absent)}; the columns are {listing(table)}. {remedy}")
            table = table.reindex(columns=[*table, *absent])
        rows = rows_from_table(schema, Clock("s"), 1, table, np.zeros(len(table)))
        values, lines = rows.values, table.index.to_numpy(np.int64)
        cells = rows.unreadable.items()
        texts = [(int(lines[row]), column, str(cell)[:100]) for (row, column), cell in cells]
        # A message with none of the signals, such as a gateway's status, makes no new unit.
        is_empty = np.isnan(values[:, :-1]).all(axis=1) & self._stream.open_ended
        units = numbers(names, pd.unique(codes[~is_empty]))[codes]
        for row in np.flatnonzero(units < 0).tolist():
            if is_empty[row]:
                self.tally.drop("ignored", "it has none of the signals", int(lines[row]))
            else:
                self.drop("overflow", "there are too many units for one more", int(lines[row]))
        kinds, dates, values[:, -1] = self._times(table)
        if not absent and ((kinds == UNTIMED) | ~np.isnan(values[:, -1])).any():
            self.rows_seen = -1
        found = units, np.arange(len(table)), lines, kinds, dates, values
        return Batch(*found, self._zone, time.time(), texts).select(units >= 0)

    def drop(self, kind: str, problem: str, line: int | None) -> None:
        """However many rows are bad, the units that send good ones go on."""
        if self.tally.strict:
            raise DataError(f"{self._stream.name}, line {line}: {problem}")
        self.tally.drop(kind, problem, line)

    def _lacks(self, table: pd.DataFrame, what: str) -> None:
        """A column that a feed has not sent yet is missing, but not for ever."""
        self.rows_seen += len(table) * (self.rows_seen >= 0)
        if not self._stream.open_ended or self.rows_seen > MOST_PARTIAL_ROWS:
            raise DataError(f"there is {what}")

    def _times(self, table: pd.DataFrame) -> Times:
        schema, count = self._estimator._schema, len(table)
        if self.time is None:
            try:
                found = time_column(schema, table)
            except DataError as error:
                self._lacks(table, f"no usable time: {error}{self._hint}")
                return self._read(pd.Series(np.nan, table.index))
            self.time = self._intake.guess or (None if found is None else found.name)
        if self.time is None:
            return Times(np.full(count, UNTIMED), np.zeros(count, np.int64), np.full(count, np.nan))
        header = self.time if self.time in table else schema.match(str(self.time), [*table])
        if header is None:
            self._lacks(
                table, f"no column {self.time!r}; the columns are {listing(table)}{self._hint}"
            )
        times = self._read(pd.Series(np.nan, table.index) if header is None else table[header])
        if self._stream.open_ended and not schema.time:
            self._look_further(table, times)
        return times

    def _look_further(self, table: pd.DataFrame, times: Times) -> None:
        """Some senders may have another key for the time."""
        while (rows := np.flatnonzero(np.isnan(times.numbers))).size:
            table, found = table.drop(columns=self.time, errors="ignore"), None
            rest = table.iloc[rows].dropna(axis=1, how="all")
            with contextlib.suppress(DataError):
                found = time_column(self._estimator._schema, rest)
            if found is None:
                return
            for whole, part in zip(times, self._read(pd.Series(found)), strict=True):
                whole[rows] = part
            table = table.drop(columns=found.name)

    def _read(self, column: "pd.Series[Any]") -> Times:
        count = len(column)
        times = Times(np.full(count, NUMBER), np.zeros(count, np.int64), np.full(count, np.nan))
        if column.dtype.kind in "fiu":
            times.numbers[:] = column.to_numpy(float, na_value=np.nan)
        elif column.dtype.kind == "m":
            times.numbers[:] = pd.TimedeltaIndex(column) / self._estimator._clock.unit
        elif column.dtype.kind == "M":
            dates, zone = column.dt.tz_convert(None) if column.dt.tz else column, column.dt.tz
            fits = dates.between(pd.Timestamp.min.ceil("D"), pd.Timestamp.max.floor("D")).to_numpy()
            times.kinds[fits], times.numbers[fits] = ZONED_DATE if zone else DATE, 0.0
            times.dates[fits] = dates[fits].to_numpy("datetime64[ns]").view(np.int64)
            self._zone = str(zone or self._zone)
        else:
            for row, cell in enumerate(column.tolist()):
                if is_date(cell) and cell is not pd.NaT:
                    with contextlib.suppress(ValueError, OverflowError, TypeError):
                        date = pd.Timestamp(cell)
                        times.dates[row], times.numbers[row] = date.value, 0.0
                        times.kinds[row] = DATE if date.tz is None else ZONED_DATE
                elif (number := as_number(cell)) is not None:
                    times.numbers[row] = number
        return times


def _as_name(cell: Any) -> str:
    """A file's 7 may be read as 7.0 in one table, and as 7 in the next."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
