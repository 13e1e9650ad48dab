"""Where a run's estimates and alarms go, as they come."""

import collections
import contextlib
import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import streams
from rpe._core.trajectory import Trajectory
from rpe.cli import console, files
from rpe.errors import DataError, printable
from rpe.monitoring.alarm import Alarm
from streams.sinks import is_url

MOST_LISTED = 1000  # the latest alarms, for the summary and the checkpoint
ALARM_TYPES: Any = {"sample": "int64", "onset": "int64", "size": float}


class Outputs(contextlib.ExitStack):
    def __init__(
        self, out: str | None, alarms: str | None, has_stdout: bool, saved: dict[str, Any]
    ) -> None:
        """`saved` is an earlier `mark()`, or empty."""
        super().__init__()
        self.has_stdout = has_stdout  # nothing else is printed there
        self.alarms = collections.deque[dict[str, Any]](saved.get("listed", ()), MOST_LISTED)
        self.alarm_count: int = saved.get("alarm_count", 0)
        self._places = {key: place for key, place in (("out", out), ("alarms", alarms)) if place}
        self._saved, self._sinks = saved, dict[str, Any]()
        self._has_begun = False
        self._folder: Path | None = None  # the checkpoint's
        self._has_status: bool = saved.get("has_status", "out" not in saved)  # format 1 had none

    def earlier_alarms(self) -> list[Alarm]:
        """Those that the checkpoint listed."""
        alarms = [Alarm(**listed) for listed in self._saved.get("listed", ())]
        dated = (a for a in alarms if isinstance(a.time, str))
        return [dataclasses.replace(a, time=pd.Timestamp(a.time)) for a in dated] or alarms

    def open(self, checkpoint: Path | None = None) -> None:
        """An output that has moved along with the `checkpoint` is still the same one."""
        self._folder = checkpoint and checkpoint.resolve().parent
        marks = {key: self._mark_for(key, place) for key, place in self._places.items()}
        for key, place in self._places.items():
            default = "csv" if key == "out" else "jsonl"
            sink = streams.create(place, default=default, resume=marks[key])
            self._sinks[key] = self.enter_context(sink)

    def _mark_for(self, key: str, place: str) -> Any:
        """Where to carry on. A run that resumes never replaces a file that it cannot carry on."""
        name, mark = self._saved.get(key, (None, None))
        if name == files.identity(place) or self._saved.get(f"{key}_nearby") == self._nearby(place):
            return mark
        written = [Path(place), Path(f"{place}.spool")]
        if not (self._saved and any(path.is_file() and path.stat().st_size for path in written)):
            return None
        if mark and mark.get("size") and Path(name).suffix == Path(place).suffix:
            return mark  # the sink knows its file by a checksum, and refuses any other
        raise DataError(
            f"{place} exists, and is not what this checkpoint's run was writing; move it away, or "
            "choose another name"
        )

    def _nearby(self, place: str) -> str:
        """Its path from the checkpoint's folder."""
        with contextlib.suppress(ValueError):  # on another drive
            if self._folder and not (place == "-" or is_url(place)):
                return os.path.relpath(files.identity(place), self._folder)
        return files.identity(place)

    @property
    def wants_history(self) -> bool:
        return "out" in self._places

    def write(self, history: Trajectory) -> None:
        times = history.params.index
        if self.wants_history and len(times):
            table = history.to_frame()
            if not self._has_status:
                table = table.drop(columns=["health", "in_fault"], errors="ignore")
            table.index = times.astype(float) if times.dtype.kind in "iuO" else times
            self._sinks["out"].write(table.reset_index())
        self.tell(history.alarms, history._verdicts)

    def begin(self, dates: Any) -> None:
        """There are data, so an old alarm file may go. `dates` is the first, if there are any."""
        if "alarms" in self._sinks and not self._has_begun:
            example = Alarm(0, 0.0 if dates is None else dates, 0, "", "", 0.0)
            self._sinks["alarms"].write(_as_table([example])[:0])
        self._has_begun = True

    def tell(self, alarms: list[Alarm], verdicts: list[Alarm]) -> None:
        """Verdicts on earlier alarms are only printed."""
        self.alarm_count += len(alarms)
        self.alarms += (console.as_plain(dataclasses.asdict(alarm)) for alarm in alarms)
        file = sys.stdout if self.has_stdout else sys.stderr
        for told in sorted(verdicts + alarms, key=lambda each: each.sample) if verdicts else alarms:
            print(printable(str(told)), file=file, flush=True)
        if alarms and "alarms" in self._sinks:
            self._sinks["alarms"].write(_as_table(alarms))

    def mark(self) -> dict[str, Any]:
        marks: dict[str, Any] = {
            k: (files.identity(self._places[k]), s.mark()) for k, s in self._sinks.items()
        }
        marks |= {f"{key}_nearby": self._nearby(self._places[key]) for key in self._sinks}
        marks |= {"listed": list(self.alarms), "alarm_count": self.alarm_count}
        return marks | {"has_status": self._has_status}


def _as_table(alarms: list[Alarm]) -> pd.DataFrame:
    return pd.DataFrame(map(dataclasses.asdict, alarms)).astype(ALARM_TYPES)
