"""Some units in one store, whose rows pass through one runner as a bank's do."""

import contextlib
import ctypes
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpe._core.checkpoint import restore_arrays
from rpe._core.recovery import Restart
from rpe._core.trajectory import History
from rpe._jit import status as codes
from rpe._jit.block import Indices, Matrix
from rpe._jit.routine import is_compiling
from rpe.cli.fleet.spill import Spill
from rpe.cli.fleet.unit import Unit
from rpe.errors import Error
from rpe.monitoring.alarm import Alarm, when
from rpe.monitoring.monitor import Monitor
from rpe.scale.bank_loop import run_chosen
from rpe.scale.store import Store, estimator_of, named_blocks
from rpe.scale.worker import Job, Worker


@dataclass
class Pass:
    """Rows, with each unit's together and in their order, and what came of them."""

    values: Matrix
    slots: Indices  # of the units
    ends: Indices  # of each one's rows
    is_timed: bool
    history: History
    news: list[tuple[int, list[Alarm], list[Alarm]]] = field(default_factory=list)  # by row
    # By row: why, and how many samples the unit then had.
    refused: dict[int, tuple[Exception, int]] = field(default_factory=dict)
    seconds: dict[int, float] = field(default_factory=dict)  # of Python's work, by slot


class Group(Worker):
    def __init__(self, first: Any, size: int, folder: str | None, strict: bool) -> None:
        self.spill = Spill(folder)
        super().__init__(Store(first, size, {}, self.spill.zeros))
        self._run_chosen = run_chosen.bind(self.loop).run
        self._arrays = [*self.store.copied.values(), *self.store.pointed.values()]
        length = self.feed.fields["rows"].slot + 1  # in the table, it follows the address
        self.loop.row_count = self.feed.addresses[0] + ctypes.sizeof(ctypes.c_int64) * length
        self.units = [Unit() for _ in range(size)]
        self._restarts: list[Alarm] = []
        self.estimator._trusts_clock, self.estimator._on_restart = not strict, self._note_restart
        self.estimator._set_recovery(not strict)

    def run(self, work: Pass) -> None:
        loop, layout = self.loop, work.history
        self.aim(Job(work.values[None], work.is_timed, False, layout, layout.values[None]), False)
        loop.chosen, loop.bounds = work.slots, np.r_[0, work.ends]
        loop.at = 0
        while loop.at < len(work.slots):
            self.feed.rows, self.feed.history = work.values, layout.values
            status = self._run_chosen() if is_compiling() else codes.DECLINED
            if status != codes.OK:
                began, slot = time.process_time(), int(work.slots[loop.at])
                self._finish(work, int(loop.at), status)
                work.seconds[slot] = time.process_time() - began
                loop.at += 1
        self.feed.rows = self.feed.history = np.empty((0, 0))
        self.spill.release()

    def _finish(self, work: Pass, at: int, status: int) -> None:
        """Answer the kernel as a single run would, to the end of one unit's rows."""
        feed, estimator, end = self.feed, self.estimator, int(work.ends[at])
        take, slot = estimator._take_many.call.run, int(work.slots[at])
        with self.unit(slot, is_loaded=status != codes.DECLINED):
            feed.rows = work.values[:end]
            if status == codes.DECLINED:  # there is no compiled code, so it has yet to begin
                feed.position, feed.owes_record = self.loop.bounds[at], 0
                status = take()
            while status != codes.OK:
                try:
                    if status := estimator._serve(status, take):
                        raise estimator._error(status, {})
                except Error as error:
                    work.refused[int(feed.position)] = error, estimator.samples
                    feed.position, feed.owes_record = feed.position + 1, 0
                except Exception as error:  # the unit's state is now in doubt, but no other's
                    work.refused |= dict.fromkeys(range(int(feed.position), end), (error, -1))
                    feed.position = end
                self._collect(work, min(int(feed.position), end - 1))
                status = take()

    def _collect(self, work: Pass, row: int) -> None:
        alarms, verdicts, self._restarts = list[Alarm](), self._restarts, []
        if isinstance(self.runner, Monitor):
            alarms, verdicts, _ = self.runner._attendant.ledger.collect()
        if alarms or verdicts:
            work.news.append((row, alarms, verdicts))

    def _note_restart(self, restart: Restart) -> None:
        """With no monitor to raise an alarm, it is only told."""
        estimator = self.estimator
        sample, now = estimator.samples - 1, estimator._clock.label(np.r_[self.feed.sample.time])[0]
        found = sample, "restart", restart.name, restart.size, ()
        self._restarts.append(Alarm(sample, now, *found, f"{when(now)}: {restart}"))

    @contextlib.contextmanager
    def unit(self, slot: int, is_loaded: bool = False) -> Iterator[Any]:
        """The runner as that unit. What is done to it stays."""
        if not is_loaded:
            self.store.load(self.runner, slot)
        self.store.point(self.runner, slot)
        estimator_of(self.runner)._clock.origin = self.units[slot].origin_date
        try:
            yield self.runner
        finally:
            self.store.unload(self.runner, slot)
            self.spill.release(slot)

    def check(self) -> None:
        """Kernels index by the counters that have been filled in."""
        arrays = self.store.arrays
        restore_arrays(named_blocks(self.runner), arrays, dict.fromkeys(arrays))
        self.spill.release()

    def dump(self, slot: int) -> bytes:
        content = b"".join(array[slot].tobytes() for array in self._arrays)
        self.spill.release(slot)
        return content

    def fill(self, slot: int, content: memoryview) -> None:
        for array in self._arrays:
            own = array[slot, ...]
            own[...] = np.frombuffer(content, own.dtype, own.size).reshape(own.shape)
            content = content[own.nbytes :]
        self.spill.release(slot)
