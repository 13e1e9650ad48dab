"""What every command does to a source's tables, and says of their times, before using them."""

from shlex import quote
from typing import Any

import numpy as np
import pandas as pd

from rpe.cli import console
from rpe.errors import DataError, shorten
from rpe.model.clock import holds_dates
from rpe.model.model import Model
from rpe.model.schema import Schema
from rpe.model.table import time_column
from streams.cells.headers import DERIVED, names_time, unit_in
from streams.options import Needs
from streams.shaping.timing import FEWEST, finer_time, instants, likely_time, unit_column
from streams.shaping.words import Words
from streams.tables.calendars import UNIX_SPAN

REPEATED = 0.25  # the share of rows with the time of the row before, from which that is told
ARRIVAL_HINT = "If the messages have no time, put time=arrival in the URL"
FEWEST_LATE = 3  # rows; fewer are strays, whatever column they differ in


def schema_of(subject: Any) -> Schema | None:
    """Of a model, an estimator or a monitor; None if it will take whatever signals there are."""
    subject = getattr(subject, "estimator", subject)
    return subject._schema if getattr(subject, "_knows_signals", lambda: True)() else None


def needs_of(subject: Any, unit: str | None = None, time: str | None = None) -> Needs:
    if (schema := schema_of(subject)) is None:
        return Needs(unit=unit)
    outputs, inputs = (tuple(map(schema.header, n)) for n in (schema.outputs, schema.inputs))
    held = tuple(schema.header(name) for name in schema.inputs if name not in schema.impulses)
    subject = getattr(subject, "estimator", subject)
    plan = subject._form if isinstance(subject, Model) else getattr(subject, "_plan", None)
    steps_by_row = not (getattr(plan, "continuous", False) or schema.dt)
    time = time or (schema.time and schema.header(schema.time))
    return Needs((*outputs, *inputs), time, unit, held, outputs if steps_by_row else ())


class Intake:
    """With no `schema`, the signals are yet to be chosen from the tables."""

    def __init__(
        self, name: str, needs: Needs, schema: Schema | None, stops: bool, words: bool = True
    ) -> None:
        """It `stops` at several units, or else only tells. `words` become missing values."""
        self._name, self._needs, self._schema, self._stops = name, needs, schema, stops
        self._words = Words(name) if words else None
        self._time: Any = None  # its header in the source, once known
        self.guess: str | None = None  # the same, if only its values show it, so no model would
        self._before: pd.DataFrame | None = None
        self._first_unit: tuple[str, Any] | None = (
            None  # its column and its name, if there are more
        )
        self._rows, self._said = 0, set[str]()

    def take(self, table: pd.DataFrame) -> pd.DataFrame:
        if not len(table):
            return table
        schema, headers = self._schema, list(table.columns)
        names = (*schema.outputs, *schema.inputs) if schema else ()
        signals = [str(h) for name in names if schema and (h := schema.match(name, headers))]
        if self._time is None:
            self._find_time(table, signals)
        if self._words and (signals or not names):
            table = self._words.removed(table, signals, but=[self._time, self._needs.unit])
        if self._time in table and not self._needs.unit:
            self._check_order(table, signals)
        self._rows += len(table)
        return table

    def timed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With a time that was guessed under a header that any model finds."""
        return table.rename(columns={self.guess: "time"}) if self.guess else table

    def of_one_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._first_unit is None:
            return table
        column, name = self._first_unit
        self._say("draft", f"the model is drafted from the rows whose {column} is {name}")
        return table[table[column] == name].drop(columns=column)

    def finish(self) -> None:
        if not self._words:
            return
        counts = +self._words.counts
        for name in counts.keys() - self._words.numeric:
            raise DataError(
                f"the column {name!r} holds words such as {shorten(self._words.examples[name])} "
                "and no number; name another with --column NAME=HEADER, or write numbers for them"
            )
        if counts:
            each = ", ".join(f"{count:,} in {name!r}" for name, count in counts.most_common(5))
            console.say(f"words taken as missing values: {each}" + ", ..." * (len(counts) > 5))

    def _find_time(self, table: pd.DataFrame, signals: list[str]) -> None:
        given = self._schema or Schema(self._needs.signals or ("T",) * ("T" in table), ())
        try:
            times = time_column(given, table)
        except DataError:  # whoever takes the table says what is wrong, or settles it
            return
        if self._needs.time and not given.time:
            self._time = given.match(self._needs.time, list(table))
        elif times is not None:
            self._time = times.name
            self._check_unit(given, times)
        elif not self._rows:
            self._without_time(given, table, likely_time(table, [*signals, *given.outputs]))

    def _without_time(self, schema: Schema, table: pd.DataFrame, likely: str | None) -> None:
        if likely and not schema.dt and "time" not in table:
            self._time = self.guess = likely
            self._say("time", f"the time is taken to be {likely!r}, as that rises steadily")
            return
        other = DERIVED if DERIVED in table else next(filter(names_time, table.columns), likely)
        message = "there is no time column, so row numbers stand for the time"
        if schema.dt:
            message = f"with no time column named, the rows count as dt = {schema.dt:g} apart"
        remedy = f"give --column {quote('time=' + (other or 'HEADER'))}"
        remedy = remedy if self._schema else 'give it the header "time"'
        remedy += f". {ARRIVAL_HINT}" * self._name.startswith("mqtt")
        self._say("time", f"{message}; if a column does hold the time, {remedy}")

    def _check_unit(self, schema: Schema, times: "pd.Index[Any]") -> None:
        is_unix = times.dtype.kind in "if" and UNIX_SPAN[0] < times[0] < UNIX_SPAN[1]
        unit = unit_in(str(times.name)) or ("s" if times.name == DERIVED or is_unix else None)
        if schema.time_unit not in ("s", unit) and unit and not holds_dates(times):
            self._say(
                "unit",
                f"{times.name!r} is in {unit}, and so are the model's times and rates; its "
                f"time_unit of {schema.time_unit} converts only dates",
            )

    def _check_order(self, table: pd.DataFrame, signals: list[str]) -> None:
        """A unit may start just where a table does, so the one before is looked at too."""
        before, self._before = self._before, table
        parts = [table] if before is None or self._time not in before else [before, table]
        times = np.concatenate([instants(part[self._time]) for part in parts])
        if "order" in self._said or len(times) < FEWEST or (times[1:] > times[:-1]).all():
            return
        is_late = times < np.fmax.accumulate(times)
        runs_back = is_late.sum() >= FEWEST_LATE
        if not runs_back and (repeated := (times[1:] == times[:-1]).mean()) < REPEATED:
            return
        both = pd.concat(parts)
        if unit := unit_column(both, times, [self._time, *signals]):
            fault = "repeats"
            if runs_back:
                fault = f"runs backwards at line {both.index[is_late][0]}"
            problem = (
                f"time {fault}, as the rows are of several units, which the column {unit!r} tells "
                f"apart; take each on its own with rpe run --by {quote(unit)}, or all together "
                f"with rpe fit --panel {quote(unit)}"
            )
            if runs_back and self._stops:
                raise DataError(problem)
            self._first_unit = unit, both[unit].iloc[0]
            self._say("order", problem)
        elif not runs_back:
            finer = finer_time(both, self._time)
            if not (finer and self._schema is None):
                self._say(
                    "order",
                    f"{repeated:.0%} of the rows have the same {self._time!r} as the row before, "
                    "so no time passes between them. If another column has finer times, give "
                    f"--column {quote('time=' + (finer or 'HEADER'))}",
                )

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            console.say(f"{self._name}: {message}")
