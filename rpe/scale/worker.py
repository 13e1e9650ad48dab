"""One thread's runner, through which a bank's streams pass in turn."""

import copy
import ctypes
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rpe._core.trajectory import History
from rpe._jit import Call
from rpe._jit import status as codes
from rpe._jit.block import Block, Tensor
from rpe._jit.routine import is_compiling
from rpe._jit.specialize.arena import address_of
from rpe.errors import Error
from rpe.model.table import Rows
from rpe.monitoring.alarm import Alarm
from rpe.monitoring.monitor import Monitor
from rpe.scale.bank_loop import BankLoop, run_streams
from rpe.scale.store import Store, blocks_of, estimator_of


@dataclass
class Job:
    rows: Tensor  # streams by samples by [outputs, inputs, time]
    is_timed: bool
    passes_over: bool  # rows whose time is NaN
    layout: History
    history: Tensor
    errors: dict[int, Error] = field(default_factory=dict)
    alarms: dict[int, list[Alarm]] = field(default_factory=dict)


class Worker:
    def __init__(self, store: Store) -> None:
        self.store, self.runner = store, _feeding(copy.copy(store.first))
        self.estimator = estimator_of(self.runner)
        self.estimator._gather()  # so that its arrays stay where they are
        self.blocks, self.feed = blocks_of(self.runner), self.estimator._feed
        memmove = ctypes.cast(ctypes.memmove, ctypes.c_void_p).value
        self.loop = BankLoop(feed=self.feed, memmove=memmove)
        self.run_streams = run_streams.bind(self.loop).run
        copied = (_copy(self.blocks[i], name, array) for (i, name), array in store.copied.items())
        self.copies = [word for move in copied for word in move]

    def prepare(self, job: Job, count: int) -> None:
        """Before any thread starts, since new code is tried on the first stream."""
        specializer = self.estimator._take_many
        specializer.expect(count, waits=True)
        if specializer.candidate:
            self.aim(job)
            self.store.load(self.runner, 0)
            self.feed.position = self.feed.owes_record = 0
            specializer.check()

    def aim(self, job: Job, has_own_rows: bool = True) -> None:
        """Unless each stream `has_own_rows`, all share the first's rows and history."""
        feed, estimator = self.feed, self.estimator
        self.store.point(self.runner, 0)
        feed.rows, feed.history, feed.columns = job.rows[0], job.history[0], job.layout.starts
        feed.timed, feed.passes_over = job.is_timed, job.passes_over
        estimator._report.detail, feed.describes = job.layout.detail, job.layout.needs_report
        arrays = [(self.blocks[i], name, array) for (i, name), array in self.store.pointed.items()]
        arrays += [(feed, "rows", job.rows), (feed, "history", job.history)] * has_own_rows
        pointers = [word for place in arrays if place[2].size for word in _pointer(*place)]
        self._set(estimator._take_many.call, self.copies + pointers, self.copies)

    def _set(self, routine: Call, inward: list[int], outward: list[int]) -> None:
        loop = self.loop
        loop.target = np.array(routine.target)
        loop.inward, loop.outward = np.array(inward), np.array(outward, np.int64)

    def take(self, job: Job, start: int, end: int) -> None:
        loop = self.loop
        loop.stream, loop.end = start, end
        while loop.stream < end and (
            status := self.run_streams() if is_compiling() else codes.DECLINED
        ):
            self._serve(job, int(loop.stream), status)
            loop.stream += 1
            self.aim(job)

    def _serve(self, job: Job, stream: int, status: int) -> None:
        """Answer the kernel as a single estimator would, and finish the stream's rows."""
        store, runner = self.store, self.runner
        if status == codes.DECLINED:  # no compiled code, so the stream has yet to begin
            store.load(runner, stream)
            self.feed.position = self.feed.owes_record = status = 0
        if store.params:  # Python's half must know the stream's own model
            runner = _feeding(store.fresh(stream))
            for block, source in zip(blocks_of(runner), self.blocks, strict=True):
                for name, array in block.storage.items():
                    if not block.fields[name].comes_and_goes:
                        array[...] = source.storage[name]
        store.point(runner, stream)
        history = copy.copy(job.layout)
        history.values = job.history[stream]
        try:
            estimator_of(runner)._carry_on(history, Rows(job.rows[stream], None), status)
        except Error as error:
            job.errors[stream] = error
            history.values[estimator_of(runner)._feed.position :] = np.nan
        finally:  # on Ctrl-C too, the stream stands at its last whole sample
            store.unload(runner, stream)
            if isinstance(runner, Monitor) and (alarms := runner._collect()):
                job.alarms[stream] = alarms

    def describe(self, name: str, detail: int) -> Any:
        """One member of the report, for every stream."""
        store, report = self.store, self.estimator._report
        found, report.detail = np.zeros((store.size, *report.members[name].shape)), detail
        if is_compiling():
            self._set(self.estimator._describe, self.copies, _copy(report, name, found))
            self.loop.stream, self.loop.end = 0, store.size
            self.run_streams()
        for stream in range(0 if is_compiling() else store.size):
            store.load(self.runner, stream)
            found[stream] = self.estimator._described(detail).members[name]
        return found


def _feeding(runner: Any) -> Any:
    if isinstance(runner, Monitor):
        runner._watched.set_watching(True)
    return runner


def _copy(block: Block, name: str, streams: Any) -> list[int]:
    own = block.members[name]
    return [address_of(own), address_of(streams), own.nbytes, own.nbytes] * (own.size > 0)


def _pointer(block: Block, name: str, streams: Any) -> list[int]:
    entry = block.addresses[0] + 8 * block.fields[name].slot
    return [entry, address_of(streams), streams.strides[0], 0]
