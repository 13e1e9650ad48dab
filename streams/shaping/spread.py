"""Entries of signals, each at its own times, spread into a column for each."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from streams.cells.fields import Column
from streams.errors import Unreadable, excerpt
from streams.options import Needs
from streams.shaping.entries import Entries, Layout
from streams.shaping.timing import as_times, header_for, instants
from streams.shaping.words import SWITCH
from streams.tally import Tally

MOST_CELLS = 200_000_000
ROUNDS = 20  # entries for each other tag, after which one that has not come is worth a word


class Spreader:
    """A row is indexed by the line of its first entry. A signal with none at that time is NaN."""

    def __init__(self, layout: Layout, needs: Needs, time: str, tally: Tally) -> None:
        self._layout, self._needs, self._time, self._tally = layout, needs, time, tally
        self._last: dict[str, Any] = {}  # of the signals that are held
        self._last_by_unit: dict[str, dict[Any, Any]] = {}
        self._has_clashed = False
        self._absent, self._unwanted = set(needs.signals), set[str]()  # of a live source's tags
        self._seen, self._is_silent = 0, True

    def whole(self, table: pd.DataFrame) -> pd.DataFrame:
        """In order of time, unit after unit."""
        unit = header_for(self._needs.unit, table.columns)
        self._layout = self._layout.labelled(table, unit)
        entries = dict(self._layout.entries(table, unit))
        wanted = [header_for(name, entries) for name in self._needs.signals]
        if wanted and None not in wanted:
            entries = {name: own for name, own in entries.items() if name in wanted}
        elif self._layout.labels:
            logging.getLogger("streams").warning(
                "%s: it holds several series of one name, so each is named after its %s too. "
                "For commands, --by or --panel %s takes them as units.",
                self._tally.source,
                " and ".join(map(repr, self._layout.labels)),
                self._layout.labels[0],
            )
        return self._spread(table, entries, unit, in_order=False)

    def part(self, table: pd.DataFrame) -> pd.DataFrame:
        """Of a live source: neighbours with one time make a row, and the order stays."""
        unit = header_for(self._needs.unit, table.columns)
        entries = dict(self._layout.entries(table, unit))
        if wanted := [header_for(name, entries) for name in self._needs.signals]:
            self._unwanted |= entries.keys() - wanted
            entries = {name: own for name, own in entries.items() if name in wanted}
            self._absent -= {n for n, own in zip(self._needs.signals, wanted, strict=True) if own}
            self._seen += len(table)
            if self._absent and self._seen > ROUNDS * len(self._unwanted) > 0 and self._is_silent:
                self._is_silent = False
                logging.getLogger("streams").warning(
                    "%s: no tag %s has come yet; there are %s.",
                    self._tally.source,
                    " or ".join(map(repr, sorted(self._absent))),
                    excerpt(", ".join(sorted(self._unwanted)), 200),
                )
        return self._spread(table, entries, unit, in_order=True)

    def is_complete(self, table: pd.DataFrame) -> bool:
        """Whether these rows of one time leave nothing to wait for."""
        names = [name for name, _ in self._layout.entries(table, None)]
        return bool(self._needs.signals) and all(header_for(n, names) for n in self._needs.signals)

    def signals_by_row(self, table: pd.DataFrame, unit: str) -> tuple[list[list[str]], int]:
        """The needed ones that each row brings, and how many are needed."""
        found: list[list[str]] = [[] for _ in range(len(table))]
        for name, own in self._layout.entries(table, unit):
            for row in own.rows.tolist() if header_for(name, self._needs.signals) else ():
                found[row].append(name)
        return found, len(self._needs.signals)

    def _spread(
        self, table: pd.DataFrame, entries: dict[str, Entries], unit: str | None, in_order: bool
    ) -> pd.DataFrame:
        times = {time: as_times(table[time]) for time in {own.time for own in entries.values()}}
        moments = {time: instants(column) for time, column in times.items()}
        entries = {
            name: self._timed(table, own, moments[own.time]) for name, own in entries.items()
        }
        if not any(len(own.rows) for own in entries.values()):
            return pd.DataFrame({self._time: table[self._time].iloc[:0]})
        rows = np.concatenate([own.rows for own in entries.values()])
        when = np.concatenate([moments[own.time][own.rows] for own in entries.values()])
        units = pd.factorize(table[unit])[0][rows] if unit else np.zeros(len(rows), int)
        is_one_time = in_order and len(times) == 1
        order = np.argsort(rows, kind="stable") if is_one_time else np.lexsort((rows, when, units))
        is_new = np.r_[True, (np.diff(when[order]) != 0) | (np.diff(units[order]) != 0)]
        places, firsts = np.empty(len(rows), int), order[is_new]
        places[order] = np.cumsum(is_new) - 1
        if len(firsts) * len(entries) > MOST_CELLS:
            raise Unreadable(
                f"its {len(entries):,} tags at {len(firsts):,} times make too large a table. "
                "Export fewer tags, or name those that are needed."
            )
        tags = {self._layout.name(*pair) for pair in self._layout.values.items()}
        stacked = pd.concat([times[own.time].iloc[own.rows] for own in entries.values()])
        header = next(iter(self._layout.values.values()))
        columns: dict[str, Any] = {"time" if header in tags else header: stacked.array[firsts]}
        columns |= {unit: table[unit].array[rows[firsts]]} if unit else {}
        is_paced, start = np.full(len(firsts), not self._needs.paced_by), 0
        for name, own in entries.items():
            at, start = places[start : start + len(own.rows)], start + len(own.rows)
            values = _typed(table[own.value].to_numpy()[own.rows])
            column = np.full(len(firsts), np.nan, values.dtype)
            column[at] = values
            self._check(name, column[at], values, table.index[own.rows])
            if header_for(name, self._needs.held) and not (in_order and unit):
                column = self._held(name, column, at, units[firsts])
            is_paced[at] |= bool(header_for(name, self._needs.paced_by))
            columns[f"{name}_" if name in columns else name] = column
        columns |= {n: np.full(len(firsts), v) for n, v in self._last.items() if n not in columns}
        spread = pd.DataFrame(columns, table.index[rows[firsts]])
        if in_order and unit:
            self._hold_by_unit(spread, unit)
        return spread[is_paced] if in_order or is_paced.any() else spread

    def _timed(self, table: pd.DataFrame, own: Entries, moments: Column) -> Entries:
        untimed = np.isnan(moments[own.rows])
        lost = own.rows[untimed]
        for line, value in table[own.value].iloc[lost].dropna().items():
            self._tally.reject(f"the value {excerpt(str(value))} has no time. Give it one.", line)  # type: ignore[arg-type]
        return own._replace(rows=own.rows[~untimed])

    def _check(self, name: str, kept: Column, values: Column, lines: "pd.Index[Any]") -> None:
        if not self._has_clashed and (clash := (kept != values) & ~pd.isna(values)).any():
            self._has_clashed = True
            logging.getLogger("streams").warning(
                "%s, line %d: %r has another value for the same time further on. Here and below, "
                "the later is kept. If the clocks went back, set the timezone option.",
                *(self._tally.source, lines[clash][0], name),
            )

    def _hold_by_unit(self, spread: pd.DataFrame, unit: str) -> None:
        """Units take turns in a live source, and each has its own last values."""
        for name in spread.columns:
            if header_for(name, self._needs.held):
                self._last_by_unit.setdefault(name, {})
        for name, last in self._last_by_unit.items():
            values = spread[name].tolist() if name in spread else [np.nan] * len(spread)
            for row, own in enumerate(spread[unit].tolist()):
                value = values[row]
                last[own] = values[row] = value if value == value else last.get(own, value)
            spread[name] = values

    def _held(self, name: str, column: Column, at: Column, units: Column) -> Column:
        """An entry stands until the next, even one that says that the value is not known."""
        latest = np.full(len(column), -1)
        latest[at] = at
        latest = np.maximum.accumulate(latest)
        is_known = (latest >= 0) & (units[latest] == units)
        column = np.where(is_known, column[latest], self._last.get(name, np.nan))
        self._last[name] = column[-1]
        return column


def _typed(values: Column) -> Column:
    """As floats if they all are, and a switch as 1 and 0."""
    if values.dtype != object:
        return values.astype(float)
    words = {value for value in values.tolist() if not isinstance(value, float)}
    if not words:
        return values.astype(float)
    if not any(isinstance(value, float) and value == value for value in values.tolist()):
        states = {word: SWITCH[key] for word in words if (key := str(word).lower()) in SWITCH}
        return np.array([states.get(value, value) for value in values.tolist()], object)
    return values
