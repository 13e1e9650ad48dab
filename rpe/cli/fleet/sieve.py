"""From a batch to the rows that its units' estimators get: a single run's filter, for each unit."""

import dataclasses
import math
from typing import Any

import numpy as np

from rpe._core.estimator import Estimator
from rpe._jit.block import Indices
from rpe.cli.fleet.batch import AGAIN, DATE, ENDED, UNTIMED, Batch, Drop
from rpe.cli.fleet.unit import KINDS_IN_WORDS, Unit
from rpe.cli.running import row_filter
from rpe.cli.running.time_filter import Dropped, Timed
from rpe.model.clock import Clock
from rpe.model.table import Rows


class Sieve:
    """For one batch. While a row waits, it is a list of its line, its date and its values."""

    def __init__(self, batch: Batch, estimator: Estimator, strict: bool) -> None:
        self.batch, self._schema, self._strict = batch, estimator._schema, strict
        self._nanoseconds = estimator._clock.unit.value
        values = batch.values
        is_bad = row_filter.faults(Rows(values, None))
        is_bad |= (batch.kinds != UNTIMED) & np.isnan(values[:, -1])
        self._is_bad, self._kinds = is_bad.tolist(), batch.kinds.tolist()
        self._numbers, self._dates = values[:, -1].tolist(), batch.dates.tolist()
        self._texts = {line: {(0, column): text} for line, column, text in batch.texts[::-1]}
        self.drops: list[Drop] = []
        self._passed: list[Timed] = []
        self._freed_by: list[int] = []  # a row of the batch, for each of those

    def admit(self, unit: Unit, rows: range) -> int:
        """Give it its rows of the batch. Returns how many have passed so far, of all units."""
        clock, passed, freed_by = unit.clock, self._passed, self._freed_by
        for row in rows:
            kind, last, dropped = self._kinds[row], clock.last, None
            if kind != unit.kind or self._is_bad[row] or unit.failures == math.inf:
                found = self._unusual(unit, row, rows)
            elif kind == UNTIMED or self._strict:
                found = [(self._time(unit, row), row)]
            else:
                found, dropped = clock.admit(self._time(unit, row), row)
            if dropped:
                self.drop_timed(unit, row, dropped, last)
            passed += found
            freed_by += [row] * len(found)
        if clock.waiting:
            clock.ahead = clock.ahead and self._plain(clock.ahead)
            clock.behind = [*map(self._plain, clock.behind)]
        return len(passed)

    def _time(self, unit: Unit, row: int) -> float:
        if unit.kind < DATE:
            return float(self._numbers[row])
        return float((self._dates[row] - unit.origin) / self._nanoseconds)

    def _unusual(self, unit: Unit, row: int, rows: range) -> list[Timed]:
        kind = self._kinds[row]
        if kind == ENDED:
            return unit.clock.release()
        if kind == AGAIN:
            unit.clock.overlaps = unit.kind != UNTIMED
        elif unit.failures == math.inf:
            self._drop(unit, row, row, unit.problem)
        elif self._is_bad[row]:
            texts = self._texts.get(int(self.batch.lines[row]), {})
            one = Rows(self.batch.values[row : row + 1].copy(), None, texts)
            one.values[0, -1] = self._numbers[row] if kind != UNTIMED else 0.0
            self._drop(unit, row, row, row_filter.problem_of(one, self._schema))
        elif unit.kind != UNTIMED:
            given = KINDS_IN_WORDS.get(kind, "missing")
            self._drop(unit, row, row, f"its time is {given}, not {KINDS_IN_WORDS[unit.kind]}")
        else:
            return self._begin(unit, row, rows)
        return []

    def _begin(self, unit: Unit, row: int, rows: range) -> list[Timed]:
        """Its first time, from which dates count, is judged by any that follow."""
        unit.kind, unit.origin, unit.zone = self._kinds[row], self._dates[row], self.batch.zone
        alike = (r for r in range(row, rows.stop) if self._kinds[r] == unit.kind)
        first = [
            r
            for _, r in zip(range(row_filter.FIRST_TIMES), alike, strict=False)
            if not self._is_bad[r]
        ]
        times = np.array([self._time(unit, r) for r in first])
        if not self._strict and row_filter.starts_wild(times):
            given, unit.kind = self._label(unit, times[0]), UNTIMED
            self._drop(unit, row, row, f"the time {given} is far from those that follow")
            return []
        row_filter.expect_gap(unit.clock, times)
        return unit.clock.admit(float(times[0]), row)[0]

    def drop_timed(self, unit: Unit, row: int, dropped: list[Dropped], latest: float) -> None:
        for (time, own), why in dropped:
            given, last = (self._label(unit, t) for t in (time, latest))
            self._drop(unit, row, own, row_filter.time_problem(why, given, last))

    def _label(self, unit: Unit, time: float) -> Any:
        clock = Clock(self._schema.time_unit)
        clock.origin = unit.origin_date
        return clock.label(np.array([time]))[0]

    def _drop(self, unit: Unit, row: int, own: Any, problem: str) -> None:
        batch = self.batch
        line = batch.lines[own] if type(own) is int else own[0]
        unit.drop(problem)
        found = int(batch.places[row]), int(line), int(batch.units[row])
        self.drops.append(Drop(*found, problem))

    def _plain(self, timed: Timed) -> Timed:
        time, row = timed
        if type(row) is not int:
            return timed
        return time, [
            int(self.batch.lines[row]),
            self._dates[row],
            *self.batch.values[row].tolist(),
        ]

    def passed(self, kinds: Indices) -> Batch:
        """With the model's times. `kinds` are those of their units."""
        pairs = zip(self._passed, self._freed_by, strict=True)
        rows = self.batch.select(np.array([r if type(r) is int else f for (_, r), f in pairs], int))
        for i, (_, row) in enumerate(self._passed):
            if type(row) is not int:
                rows.lines[i], rows.dates[i], rows.values[i] = row[0], row[1], row[2:]
        rows.values[:, -1] = [time for time, _ in self._passed]
        places = self.batch.places[np.array(self._freed_by, int)]
        return dataclasses.replace(rows, places=places, kinds=kinds)
