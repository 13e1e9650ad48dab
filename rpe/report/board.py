"""What the live page knows of a run, or of one unit. The server's threads do the drawing."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix
from rpe.errors import printable
from rpe.report import silence
from rpe.report.charts import charts_of, stamps
from rpe.report.panels import times_of
from rpe.report.thinning import History
from rpe.report.trace import TABLES, Trace, as_numbers, zone_of

MOST_SAMPLES, SAVED_SAMPLES, MOST_ALARMS = 20_000, 2_000, 100
NOTES_SHARE = 0.05  # of the time, that working out the notes may take


class Told(NamedTuple):
    """An alarm, or a verdict on one. Its time is as in a trace."""

    sample: int
    time: float
    name: str
    text: str
    is_alarm: bool


def as_told(alarms: Sequence[Any], verdicts: Sequence[Any]) -> list[Told]:
    return sorted(
        (
            Told(a.sample, _as_number(a.time), a.name, printable(str(a)), is_alarm)
            for some, is_alarm in ((verdicts, False), (alarms, True))
            for a in some
        ),
        key=lambda each: each.sample,
    )


def _as_number(moment: Any) -> float:
    return float(moment if isinstance(moment, int | float) else as_numbers(pd.Index([moment]))[0])


class Board:
    """`dropped` and `notes` are asked when they are wanted, since the run may then be waiting."""

    def __init__(self, subject: str) -> None:
        self.subject, self._lock, self._drawing = subject, threading.Lock(), threading.Lock()
        self.figures: dict[str, Any] = {"samples": 0, "skipped": 0, "params": {}, "stderr": {}}
        self.alarm_counts: Counter[str] = Counter()
        self.signals: Sequence[str] = ()
        self.hearing: Matrix | None = None  # see `silence`
        self.dropped: Callable[[], dict[str, int]] = dict
        self.notes: Callable[[], list[str]] = list
        self._trace: Trace | None = None
        self._log: deque[Told] = deque(maxlen=MOST_ALARMS)
        self._began, self._version, self._count = time.time(), 0, 0
        self._drawn: tuple[Any, dict[str, Any]] = None, {}
        self._noted: tuple[int, float, list[str]] = -1, 0.0, []  # version, next turn, notes

    def add(self, history: History) -> None:
        if not len(history):
            return
        times, tables = times_of(history), vars(history) | history._details
        if len(history.health):
            tables["status"] = pd.concat([history.health, history.in_fault], axis=1)
        tables = {key: tables[key] for key in TABLES if len(tables.get(key, ()))}
        names = {key: [*map(str, table)] for key, table in tables.items()}
        numbers = self._count + np.arange(len(times))
        rows = [numbers, as_numbers(times), *(table.to_numpy(float) for table in tables.values())]
        with self._lock:
            trace, zone = self._trace, zone_of(times)
            if trace is None or trace.names != names or (trace.zone is None) != (zone is None):
                trace = self._trace = Trace.empty(names, zone, MOST_SAMPLES)
            trace.extend(np.column_stack(rows))
            self._count += len(times)
        self._hear(history._details.get("signals", history.innovation))

    def _hear(self, signals: pd.DataFrame) -> None:
        before = self.hearing
        if before is None:
            before = np.zeros((1, silence.SIGNALS + signals.shape[1]))
        self.signals = [*map(str, signals)]
        self.hearing = silence.heard(before, signals.notna().to_numpy().any(axis=0), time.time())

    def tell(
        self, alarms: list[Any], figures: dict[str, Any], verdicts: Sequence[Any] = ()
    ) -> None:
        told = as_told(alarms[-MOST_ALARMS:], verdicts[-MOST_ALARMS:])
        with self._lock:
            self._log.extend(told)
            self.alarm_counts = self.alarm_counts + Counter(alarm.kind for alarm in alarms)
            self.figures, self._version = figures, self._version + 1

    def saved(self) -> dict[str, Any]:
        """In JSON's types."""
        with self._lock:
            trace = self._trace and self._trace.saved(SAVED_SAMPLES)
            return {"trace": trace, "log": [*self._log], "alarms": dict(self.alarm_counts)}

    def restore(self, saved: dict[str, Any]) -> None:
        trace = saved["trace"] and Trace.restore(saved["trace"], MOST_SAMPLES)
        self.show(trace, saved["log"], saved["alarms"])

    def show(self, trace: Trace | None, log: Iterable[Any], alarm_counts: dict[str, int]) -> None:
        with self._lock:
            self._trace, self.alarm_counts = trace, Counter(alarm_counts)
            self._log = deque((Told(*each) for each in log), MOST_ALARMS)
            self._count = int(trace.rows[-1, 0]) + 1 if trace and trace.count else 0

    def health(self) -> dict[str, Any]:
        figures, now, hearing = self.figures, time.time(), self.hearing
        if is_waiting := hearing is None:
            hearing = np.full((1, silence.SIGNALS + len(self.signals)), self._began)
            hearing[0, silence.USUAL_GAP] = 0.0
        assert hearing is not None
        status = str(silence.statuses(hearing, now)[0])
        if status != "stale":
            kinds = (fault.kind for fault in figures.get("faults", ()))
            status = sensor_status(kinds) or ("waiting" if is_waiting else status)
        ages = np.maximum(now - hearing[0], 0.0).round(1).tolist()
        return {
            "status": "stopped" if figures.get("error") else status,
            "seconds_since_sample": ages[silence.HEARD],
            "seconds_since_signal": dict(zip(self.signals, ages[silence.SIGNALS :], strict=False)),
            **{key: figures[key] for key in ("samples", "skipped")},
            "dropped": self.dropped(),
            **{key: figures[key] for key in ("health", "in_fault") if key in figures},
        }

    def state(self, last: float = math.inf) -> dict[str, Any]:
        """All that the page shows, in JSON's types. The charts are of the `last` span of time."""
        with self._drawing:
            drawn, notes = self._draw(last), self._notes()
        health = self.health()
        verdict, tone = self._verdict(health["status"])
        facts = [f"{health['samples']:,} samples"]
        facts += [f"the last {health['seconds_since_sample']:.0f} s ago"] * (
            self.hearing is not None
        )
        counts = {"skipped": health["skipped"], **health["dropped"]}
        facts += [f"{count:,} {kind}" for kind, count in counts.items() if count]
        words = {"verdict": verdict, "health": ", ".join(facts) + ".", "subject": self.subject}
        words = {key: printable(text) for key, text in words.items()}
        return drawn | words | {"tone": tone, "notes": [*map(printable, notes)]}

    def _verdict(self, status: str) -> tuple[str, str]:
        if status == "stopped":
            return f"This unit has stopped: {self.figures['error']}.", "bad"
        if status == "stale":
            return "The feed has gone quiet.", "bad"
        if faults := self.figures.get("faults"):
            more = f" {len(faults) - 1} more stand too." if faults[1:] else ""
            return f"A fault stands. {faults[-1]}.{more}", "bad"
        if status == "silent":
            return "Rows come, but with no values in them.", "bad"
        if status == "waiting":
            return f"Waiting for the {'next' if self.figures['samples'] else 'first'} sample.", ""
        return "No fault stands.", "good"

    def _notes(self) -> list[str]:
        version, turn, notes = self._noted
        if version != self._version and (began := time.monotonic()) >= turn:
            version, notes = self._version, self.notes()
            self._noted = version, began + (time.monotonic() - began) / NOTES_SHARE, notes
        return notes

    def _draw(self, last: float) -> dict[str, Any]:
        with self._lock:
            figures, log, trace = self.figures, [*self._log], self._trace
            if (key := (self._version, last)) == self._drawn[0]:
                return self._drawn[1]
            trace = trace and Trace(trace.names, trace.zone, trace.rows.copy(), trace.count)
        rows = [
            (n, f"{v:.5g}", f"{figures['stderr'][n]:.2g}") for n, v in figures["params"].items()
        ]
        rows = rows or [(name, f"{v:.5g}", "") for name, v in figures.get("state", {}).items()]
        drawn: dict[str, Any] = {"panels": [], "ranges": [], "alarms": [], "estimates": rows}
        if trace:
            blamed = [name for f in figures.get("faults", ()) for name in (f.name, *f.alternatives)]
            alarms = [told for told in log if told.is_alarm]
            times = stamps(np.array([alarm.time for alarm in alarms]), trace.zone)
            drawn |= charts_of(trace, last, blamed)
            drawn["alarms"] = [
                {"time": time, "name": alarm.name, "text": alarm.text}
                for time, alarm in zip(times, alarms, strict=True)
            ]
        drawn["log"] = [told.text for told in log]
        # The page draws again only if this changes; it must not depend on which board drew it.
        drawn["version"] = f"{figures['samples']} {last} {drawn['log'][-1:]} {rows}"
        self._drawn = key, drawn
        return drawn


def sensor_status(kinds: Iterable[str]) -> str:
    """Of a run with standing faults of these kinds; empty if none of them is in `/health`."""
    found = {*kinds}
    return next((kind for kind in ("silent", "stuck") if kind in found), "")
