"""One run of a fleet: tables go to the units, and their histories and alarms go on as they come."""

import base64
import dataclasses
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from rpe.cli import console, files
from rpe.cli.fleet.batch import AGAIN, DATE, ENDED, Batch, Outcome
from rpe.cli.fleet.batcher import Batcher
from rpe.cli.fleet.fleet import Fleet
from rpe.cli.fleet.live import Live
from rpe.cli.fleet.outputs import FleetOutputs
from rpe.cli.running.pace import Pace
from rpe.cli.running.resume import Checkpointer
from rpe.cli.running.session import FIRST_SLICE, SLICE
from rpe.cli.running.stopping import Stopped, Stopper
from rpe.errors import shorten
from rpe.report.roster import Roster
from rpe.scale.store import estimator_of

GROWTH = 4  # of the rows in a batch, from one to the next


@dataclasses.dataclass
class FleetSession:
    fleet: Fleet
    source: str
    stream: Any
    batcher: Batcher
    outputs: FleetOutputs
    roster: Roster | None
    checkpointer: Checkpointer
    pace: Pace | None
    limit: int | None  # of the samples in all

    def __post_init__(self) -> None:
        saved, self._estimator = self.checkpointer.saved, estimator_of(self.fleet.setup.runner)
        self.samples: int = saved.get("samples", 0)
        self._skipped: int = saved.get("skipped", 0)
        self.batcher.tally.counts.update(saved.get("rejected", {}))
        self.batcher.rows_seen = -bool(self.samples)
        self._live = None
        if self.roster:
            self._live = Live(self.roster, self.fleet, lambda: self.dropped, saved)
            self._live.tell(Outcome(), self.samples, self._skipped)
        self._stopper, self._worker = Stopper(), ThreadPoolExecutor(1, "rpe fleet")
        self._slice, self._latest, self._place = FIRST_SLICE, -np.inf, self._mark()

    @property
    def dropped(self) -> dict[str, int]:
        return dict(Counter(self.stream.skipped) + self.batcher.tally.counts.copy())

    def run(self) -> int:
        """Until the source ends, or a signal comes; returns its number."""
        has_checkpoint = bool(self.checkpointer.path)
        with self._stopper as stopper, self._worker, console.progress() as show:
            if unused := self.checkpointer.saved.get("unused"):
                self._take(Batch.from_bytes(base64.b64decode(unused)))
            if self.checkpointer.starts_again:
                self._notify(AGAIN)
            try:
                while self._step():
                    text = f"{self.samples:,} samples of {len(self.fleet.names):,} units"
                    show(text, self.stream.progress)
            except Stopped:
                pass
            if has_checkpoint:
                self._save()
            elif stopper.signal and self.stream.live:
                for table in self.stream.drain():
                    self._take_table(table)
                self._notify(ENDED)
            # After the checkpoint, so that a file that has grown goes on as if it had not ended.
            if not (has_checkpoint and (stopper.signal or self.stream.live)):
                self._pass_on(self.fleet.flush())
        return stopper.signal

    def _step(self) -> bool:
        left = None if self.limit is None else self.limit - self.samples
        if left is not None and left <= 0:
            return False
        if left is not None and (left := left - self.fleet.waiting()) <= 0:
            before, left = self.samples, 1
            self._notify(ENDED)  # the rows that wait are the last, so none will confirm them
            if self.samples > before:
                return True
        limits = (self._slice, left, self.checkpointer.room, self.pace.rows if self.pace else None)
        most = min(filter(None, limits))
        with self._stopper.waiting():
            table = next(self.stream.tables(most), None)
        if table is None:
            self._notify(ENDED)
        else:
            self._take_table(table)
            self.checkpointer.unsaved += len(table)
        self._place = self._mark()
        if self.checkpointer.is_due or (self.checkpointer.path and self.stream.awaits_commit):
            self._save()
        return table is not None

    def _take_table(self, table: pd.DataFrame) -> None:
        if not len(table) or not len((named := self.batcher.named(table))[0]):
            return
        batch = self.batcher.batch(*named, self.fleet.numbers)
        if self.pace and len(batch) and not self._stopper.signal:
            with self._stopper.waiting():
                self.pace.wait_for(self._times(batch))
        began = time.perf_counter()
        self._take(batch)
        if (lasted := time.perf_counter() - began) > SLICE or len(table) >= self._slice:
            wanted = len(table) * SLICE / (lasted + 1e-9)
            self._slice = int(np.clip(wanted, FIRST_SLICE, GROWTH * self._slice))

    def _times(self, batch: Batch) -> Any:
        """The latest so far of any unit, in the model's unit of time."""
        dates = batch.dates / self._estimator._clock.unit.value
        times = np.where(batch.kinds >= DATE, dates, batch.values[:, -1])
        if self.batcher.time is None:
            rows = self.samples + np.arange(len(batch))
            times = rows / len(self.fleet.names) * self._estimator._feed.dt
        times = np.fmax.accumulate(np.r_[self._latest, times[np.isfinite(times)]])
        self._latest = times[-1]
        return times[1:]

    def _notify(self, kind: int) -> None:
        self._take(Batch.notice(kind, len(self.fleet.names), len(self._estimator._feed.entry)))

    def _take(self, batch: Batch) -> None:
        """In another thread, since a kernel hears no signal, and refits may take minutes."""
        if not len(batch):
            return
        work = self._worker.submit(self.fleet.take, batch)
        if self._stopper.outlasts(work) and self.fleet.interrupt():
            if self.checkpointer.path:
                self._place = self._mark()
                self._save(batch)
            self.outputs.close()
            kept = "; the checkpoint holds its rows" * bool(self.checkpointer.path)
            console.say(f"stopped in the middle of a long step{kept}")
            self._stopper.exit_now()
        self._pass_on(work.result())

    def _pass_on(self, outcome: Outcome) -> None:
        names, header = self.fleet.names, self.batcher.time or self._estimator._schema.time or "t"
        self.samples += sum(map(len, outcome.taken))
        self._skipped += outcome.skipped
        self.outputs.write_rows(outcome, self.fleet.setup.layout(), names, header)
        self.outputs.tell_news(outcome, names)
        for drop in sorted(outcome.drops):
            self.batcher.drop(
                "malformed", f"{shorten(names[drop.unit])}: {drop.problem}", drop.line
            )
        if self._live:
            self._live.tell(outcome, self.samples, self._skipped)

    def _mark(self) -> dict[str, Any]:
        if not self.checkpointer.path:
            return {}
        # Apart, since only dicts and long lists are searched for what has changed.
        source = {"name": files.identity(self.source), "mark": self.stream.mark()}
        return {"place": source, "rejected": dict(self.batcher.tally.counts)}

    def _save(self, unused: Batch | None = None) -> None:
        own = {"samples": self.samples, "skipped": self._skipped, "time": self.batcher.time}
        own["unused"] = unused and base64.b64encode(unused.to_bytes()).decode()
        own |= self._live.mark() if self._live else {}
        self.fleet.commit(self._place | own | self.outputs.mark())
        self.checkpointer.note_saved()
        self.stream.commit()
