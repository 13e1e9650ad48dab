"""A source's tables, rearranged as far as a reader's needs call for."""

import logging
from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np
import pandas as pd

from streams.cells.fields import Column
from streams.cells.headers import QUALITY, hints_at_time
from streams.errors import Unreadable
from streams.options import Needs
from streams.shaping.entries import find_layout
from streams.shaping.spread import Spreader
from streams.shaping.timing import header_for, instants, is_newest_first, steps_of, time_header
from streams.shaping.words import Words
from streams.sources.source import Source
from streams.tables.quality import is_quality
from streams.tally import Tally

CHUNK_ROWS = 1 << 15
MANY_COLUMNS = 200  # beyond which those that are not needed are let go
LONE_ROWS = 100  # of one signal at the start of a pipe, which show that the others come after it
LATE = 0.25  # the share of rows out of order that shows the same


class Arranger:
    """Whatever must be put in another order is held in memory, and all else passes through."""

    def __init__(
        self, source: Source, tally: Tally, needs: Needs, pointwise: bool, spent: Collection[str]
    ) -> None:
        """`spent` has the columns from which the time was derived."""
        self._source, self._tally, self._needs = source, tally, needs
        self._pointwise, self._spent = pointwise, spent
        self.open_ended = False

    def tables(self, tables: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for first in tables:
            if len(first):
                break
            yield first
        else:
            return
        time = time_header(first, self._needs)
        if unused := self._unused(first, time):
            first = first.drop(columns=unused)
            tables = (table.drop(columns=unused, errors="ignore") for table in tables)
        words = Words(self._source.name)
        for table in self._arranged(first, tables, time):
            yield words.removed(table, but=[time]) if self._needs.wide else table

    def _unused(self, first: pd.DataFrame, time: str | None) -> list[str]:
        """Those that would be taken for signals, or that would cost time."""
        needs, headers = self._needs, list(map(str, first.columns))
        if needs.wide:
            return []
        if not needs.signals:
            flags = [h for h in headers if QUALITY.fullmatch(h) and is_quality(h, first[h])]
            return [name for name in (*self._spent, *flags) if name not in (time, needs.unit)]
        wanted = [header_for(name, headers) for name in needs.signals]
        if len(headers) <= MANY_COLUMNS or None in wanted:
            return []
        kept = {*wanted, time, header_for(needs.unit, headers), header_for(needs.time, headers)}
        numbers = [h for h, kind in zip(headers, first.dtypes, strict=True) if kind.kind in "if"]
        return [h for h in numbers[MANY_COLUMNS // 10 :] if h not in kept and not hints_at_time(h)]

    def _arranged(
        self, first: pd.DataFrame, rest: Iterator[pd.DataFrame], time: str | None
    ) -> Iterator[pd.DataFrame]:
        source, needs, tables = self._source, self._needs, chain([first], rest)
        if time is None:
            if needs.wide and find_layout(first.assign(_row=0), "_row", needs, self._pointwise):
                raise Unreadable("its tags have no column of times by which to line them up.")
            return tables
        unit = header_for(needs.unit, first.columns)
        times = _within_units(first, instants(first[time]), unit)
        if layout := find_layout(first, time, needs, self._pointwise):
            spreader = Spreader(layout, needs, time, self._tally)
            rows = len(first) / max(first[unit].nunique(), 1) if unit else len(first)
            is_lone = rows >= LONE_ROWS and len([*layout.entries(first, None)]) == 1
            is_unordered = (times < np.fmax.accumulate(times)).mean() > LATE
            if source.growing and is_unordered:
                raise Unreadable("its tags are not in order of time. Read it without follow.")
            must_wait = is_unordered or is_lone or (needs.unit and not needs.units_mingle)
            if source.growing or (source.live and not must_wait):
                self.open_ended = True
                if unit:
                    return _by_unit(spreader, tables, time, unit)
                return _as_they_come(spreader, tables, time)
            return _chunks(spreader.whole(_whole(tables)))
        if is_newest_first(times):
            if source.growing:
                raise Unreadable("its newest row comes first. Read it without follow.")
            logging.getLogger("streams").info(
                "%s: the newest row comes first, so it is read from the bottom up.", source.name
            )
            tables = _chunks(_whole(tables).iloc[::-1])  # type: ignore[assignment]
        if needs.wide and not source.live:
            table = _whole(tables)
            times = instants(table[time])
            is_sorted = (steps_of(times) >= 0).all()
            return _chunks(table if is_sorted else table.iloc[np.argsort(times, kind="stable")])
        return tables


def _within_units(table: pd.DataFrame, times: Column, unit: str | None) -> Column:
    """Times with only the steps from a unit's row to its next, since each has its own clock."""
    if unit is None:
        return times
    codes = pd.factorize(table[unit])[0]
    steps = pd.Series(times).groupby(codes).diff().fillna(0).to_numpy()
    return steps[np.argsort(codes, kind="stable")].cumsum()


def _as_they_come(
    spreader: Spreader, tables: Iterator[pd.DataFrame], time: str
) -> Iterator[pd.DataFrame]:
    """The rows of the latest time wait until all signals have come, or a later time has."""
    held: list[pd.DataFrame] = []
    for table in tables:
        if len(table):
            table = _whole(iter([*held, table]))
            times = instants(table[time])
            start = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])[-1]
            start = len(table) if spreader.is_complete(table.iloc[start:]) else start
            table, held = table.iloc[:start], [table.iloc[start:]] * int(start < len(table))
        yield spreader.part(table) if len(table) else pd.DataFrame()
    yield from map(spreader.part, held)


def _by_unit(
    spreader: Spreader, tables: Iterator[pd.DataFrame], time: str, unit: str
) -> Iterator[pd.DataFrame]:
    """The same for each of several units, whose entries mingle."""
    held: list[pd.DataFrame] = []
    for table in tables:
        if len(table):
            table = _whole(iter([*held, table]))
            signals, wanted = spreader.signals_by_row(table, unit)
            times, ready = instants(table[time]).tolist(), list[int]()
            waiting: dict[int, list[int]] = {}
            for row, own in enumerate(pd.factorize(table[unit])[0].tolist()):
                if own in waiting and times[waiting[own][0]] != times[row]:
                    ready += waiting.pop(own)
                waiting.setdefault(own, []).append(row)
                if wanted and len({name for r in waiting[own] for name in signals[r]}) == wanted:
                    ready += waiting.pop(own)
            rest = sorted(chain(*waiting.values()))
            table, held = table.iloc[ready], [table.iloc[rest]] * bool(rest)
        yield spreader.part(table) if len(table) else pd.DataFrame()
    yield from (
        spreader.part(t.iloc[np.argsort(pd.factorize(t[unit])[0], kind="stable")]) for t in held
    )


def _whole(tables: Iterator[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table for table in tables if len(table)])


def _chunks(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    return (table.iloc[start : start + CHUNK_ROWS] for start in range(0, len(table), CHUNK_ROWS))
