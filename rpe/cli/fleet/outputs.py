"""Where a fleet's estimates and alarms go: a single run's files, with a column for the unit."""

import dataclasses
import sys
from typing import Any

import numpy as np
import pandas as pd

from rpe._core.trajectory import History
from rpe._jit.block import Indices, Vector
from rpe.cli import console
from rpe.cli.fleet.batch import DATE, NUMBER, ZONED_DATE, Outcome
from rpe.cli.running.outputs import ALARM_TYPES, Outputs
from rpe.errors import printable
from rpe.monitoring.alarm import Alarm

FIELDS = [field.name for field in dataclasses.fields(Alarm)]


class FleetOutputs(Outputs):
    """Rows and alarms are in the order of the source, however that was cut into batches."""

    def __init__(self, by: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._by, self._zone = by, "UTC"
        self._kind: int | None = self._saved.get("kind_of_time")  # of most of the first rows

    def mark(self) -> dict[str, Any]:
        return super().mark() | {"kind_of_time": self._kind}

    def write_rows(self, outcome: Outcome, layout: History, names: list[str], time: Any) -> None:
        def joined(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in outcome.taken])

        if not sum(map(len, outcome.taken)):
            return
        self._zone = outcome.taken[0].zone if joined("kinds").max() == ZONED_DATE else self._zone
        self._kind = self._kind or int(np.bincount(joined("kinds").clip(NUMBER)).argmax())
        if not self._has_begun:
            self._has_begun = True
            self._write_alarms([], [])
        if self.wants_history:
            order = np.argsort(joined("places"), kind="stable")
            kinds, dates, values, units = (
                joined(name)[order] for name in ("kinds", "dates", "values", "units")
            )
            layout.values = np.vstack(outcome.history)[order]
            table = layout.trajectory(pd.RangeIndex(len(order))).to_frame()
            table.insert(0, time, self._times("out", kinds, dates, values[:, -1]), True)
            table.insert(0, self._by, [names[unit] for unit in units.tolist()], True)
            self._sinks["out"].write(table)

    def tell_news(self, outcome: Outcome, names: list[str]) -> None:
        file, alarms, units = sys.stdout if self.has_stdout else sys.stderr, [], []
        for news in sorted(outcome.news, key=lambda news: news.place):
            for told in sorted(news.verdicts + news.alarms, key=lambda each: each.sample):
                print(printable(f"{names[news.unit]}: {told}"), file=file, flush=True)
            alarms += news.alarms
            units += [names[news.unit]] * len(news.alarms)
        if alarms:
            self.alarm_count += len(alarms)
            self._write_alarms(alarms, units)

    def _write_alarms(self, alarms: list[Alarm], units: list[str]) -> None:
        column = "unit" if self._by in FIELDS else self._by
        plain = [{column: u} | dataclasses.asdict(a) for u, a in zip(units, alarms, strict=True)]
        self.alarms += map(console.as_plain, plain)
        if "alarms" in self._sinks:
            table = pd.DataFrame(plain, columns=[column, *FIELDS]).astype(ALARM_TYPES)
            parts = np.array([_parts_of(alarm.time) for alarm in alarms], object).reshape(-1, 3).T
            kinds, dates = parts[:2].astype(np.int64)
            table["time"] = self._times("alarms", kinds, dates, parts[2].astype(float))
            self._sinks["alarms"].write(table)

    def _times(self, key: str, kinds: Indices, dates: Indices, numbers: Vector) -> Any:
        """Units may differ in their kind of time. Parquet can hold only one in a column."""
        kinds, stamps = kinds.clip(NUMBER), dates.view("datetime64[ns]").astype("datetime64[us]")
        is_usual = kinds == self._kind
        if is_usual.all() or self._places[key].lower().endswith((".parquet", ".pq")):
            if self._kind == NUMBER:
                return np.where(is_usual, numbers, np.nan)
            found: Any = pd.DatetimeIndex(stamps).where(is_usual)
            return found.tz_localize("UTC").tz_convert(self._zone) if self._kind != DATE else found
        texts = np.char.add(np.datetime_as_string(stamps), np.where(kinds > DATE, "Z", ""))
        return np.where(kinds == NUMBER, numbers.astype(object), texts.astype(object))


def _parts_of(time: Any) -> tuple[int, int, float]:
    if isinstance(time, pd.Timestamp):
        return DATE if time.tz is None else ZONED_DATE, time.value, 0.0
    return NUMBER, 0, float(time)
