"""What the live charts remember of a run, in fixed room: the latest samples, and older extremes."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix, Vector
from rpe.report.panels import as_drawn
from rpe.report.thinning import History, extremes

SAMPLE, TIME = 0, 1  # a row's first columns
LEFT, WHOLE = 0.7, 0.6  # of the room, after thinning; and the share of that for the latest samples
TABLES = (
    *("params", "stderr", "gain", "state", "state_sd", "prediction", "innovation", "gain_sd"),
    *("innovation_sd", "status", "signals"),
)

Names = dict[str, list[str]]  # of each table's columns, in a row's order
Zone = str | None  # None for times that are numbers, and "" for dates with no zone


@dataclass
class Trace:
    """A date is held as seconds since 1970."""

    names: Names
    zone: Zone
    room: Matrix
    count: int = 0

    @property
    def rows(self) -> Matrix:
        return self.room[: self.count]

    def extend(self, rows: Matrix) -> None:
        while len(rows):
            if self.count == len(self.room):
                left = self._thinned(int(LEFT * self.count))
                self.room[: len(left)], self.count = left, len(left)
            part, rows = np.split(rows, [len(self.room) - self.count])
            self.room[self.count : self.count + len(part)] = part
            self.count += len(part)

    def _thinned(self, most: int) -> Matrix:
        """The older a stretch is, the fewer rows it keeps; but it keeps its spikes."""
        if self.count <= most:
            return self.rows
        older, latest = np.split(self.rows, [-int(WHOLE * most)])
        tables = dict(self._split(older))
        counts = {"prediction": 1, "innovation": 2, "status": 1}
        telling = [c for key, n in counts.items() if key in tables for c in tables[key].T[:n]]
        places = -np.sqrt(latest[-1, SAMPLE] - older[:, SAMPLE])
        buckets = (most - len(latest) - 2) // (2 * max(len(telling), 1))
        return np.vstack([older[extremes(telling, places, buckets)], latest])

    def _split(self, rows: Matrix) -> Iterator[tuple[str, Matrix]]:
        ends = np.cumsum([TIME + 1, *map(len, self.names.values())])
        return zip(self.names, np.split(rows, ends, axis=1)[1:], strict=False)

    def tables(self, rows: Matrix) -> History:
        """Some of its rows, with the members of a trajectory, and `signals` and `innovation_sd`."""
        times = as_labels(rows[:, TIME], self.zone)
        found: dict[str, Any] = dict.fromkeys((*TABLES, "health", "faults"), pd.DataFrame())
        found |= {k: pd.DataFrame(part, times, self.names[k]) for k, part in self._split(rows)}
        found |= dict(found["status"].items())
        return SimpleNamespace(**found, alarms=[])

    def saved(self, most: int) -> dict[str, Any]:
        rows = base64.b64encode(self._thinned(most).astype("<f8").tobytes()).decode()
        return {"names": self.names, "zone": self.zone, "rows": rows}

    @classmethod
    def empty(cls, names: Names, zone: Zone, room: int) -> Self:
        return cls(names, zone, np.zeros((room, width_of(names))))

    @classmethod
    def restore(cls, saved: dict[str, Any], room: int) -> Self:
        trace = cls.empty(saved["names"], saved["zone"], room)
        values = np.frombuffer(base64.b64decode(saved["rows"]), "<f8")
        trace.extend(values.reshape(-1, trace.room.shape[1]))
        return trace


def width_of(names: Names) -> int:
    return TIME + 1 + sum(map(len, names.values()))


def zone_of(times: "pd.Index[Any]") -> Zone:
    return str(times.tz or "") if isinstance(times, pd.DatetimeIndex) else None


def as_numbers(times: "pd.Index[Any]") -> Vector:
    if isinstance(times, pd.DatetimeIndex):
        return times.to_numpy("datetime64[us]").astype(np.int64) / 1e6
    return as_drawn(times).to_numpy(float)


def as_labels(times: Vector, zone: Zone) -> "pd.Index[Any]":
    if zone is None:
        return pd.Index(times)
    dates = pd.DatetimeIndex(np.round(times * 1e6).astype("datetime64[us]"))
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates
