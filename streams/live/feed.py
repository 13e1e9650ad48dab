"""From a connection's messages to tables, with a mark that holds all that lies between."""

import math
import time
from collections.abc import Callable, Iterator

import pandas as pd

from streams.content import Content, Mark
from streams.errors import Unreadable, excerpt, naming
from streams.live.arrivals import Arrivals
from streams.live.inbox import Inbox, Message
from streams.live.link import LOG, Link
from streams.live.payloads import Ignored, Payloads
from streams.live.rows import Row, table_of
from streams.live.timeline import Timeline
from streams.tally import Tally

WAIT = 1.0  # seconds for which a reading is held, unless the URL says otherwise
TICK, IDLE = 0.05, 0.5  # seconds between looks at what is held, and between empty tables
SILENCE = 10.0  # seconds after which a mistyped topic is worth a hint
MOST_COLUMNS = 1_000
MOST_OWED = 20_000  # acknowledgements, while further messages wait


class Feed(Content):
    """A protocol supplies `session`, which fills `inbox`; see `Link`."""

    live = True
    open_ended = True

    def __init__(
        self, payloads: Payloads, tally: Tally, saved: Mark, wait: float, stamp: bool = False
    ) -> None:
        self.name = tally.source
        self.columns = list(saved.get("columns", ()))
        self.inbox = Inbox()
        self.link = Link(self.name, self.session)
        self._payloads, self._tally, self._wait = payloads, tally, wait
        self._timeline = Timeline(wait, tally, saved.get("timeline", {}))
        payloads.has_times = bool(saved.get("timeline", {}).get("kind"))
        self._stamp, self._known = stamp, set(self.columns)
        stored = saved.get("unit_arrivals", [(None, saved.get("arrivals", {}))])
        self._arrivals = {unit: Arrivals(wait / 4, stamp, mark) for unit, mark in stored}
        self._arriving = dict(self._arrivals)  # those that may hold rows
        self._arrival_marks = {unit: (unit, mark) for unit, mark in stored}
        self._count: int = saved.get("messages", 0)
        tally.outlasts_junk = True
        tally.accept(self._count)
        self._ready: list[Row] = list(saved.get("ready", ()))
        self._given: list[Row] = []  # the last table
        self._owed: list[Callable[[], object]] = []  # acknowledgements
        self._marked = 0  # how many of them the last mark covers
        self._now = 0.0  # seconds of listening, by which held readings fall due
        self._connections = 1

    def session(self) -> None:
        raise NotImplementedError

    def tables(self) -> Iterator[pd.DataFrame]:
        looked = told = time.monotonic()
        with naming(self.name):
            while True:
                self.link.check()
                messages = self.inbox.take(TICK)
                before, looked = looked, time.monotonic()
                self._advance(looked - before)
                self._absorb(messages)
                self._release(self._now)
                if self._ready or (messages and self._owed) or looked - told >= IDLE:
                    yield self._table()
                    told = time.monotonic()

    def drain(self) -> Iterator[pd.DataFrame]:
        self.close()
        with naming(self.name):
            while messages := self.inbox.take(0):
                self._absorb(messages)
        self._release(math.inf)
        if self._ready:
            yield self._table()

    def mark(self, unused: pd.DataFrame) -> Mark:
        self._marked = len(self._owed)
        return {
            "columns": self.columns[:],
            "messages": self._count,
            "ready": self._given[len(self._given) - len(unused) :] + self._ready,
            "timeline": self._timeline.mark(),
            "unit_arrivals": [*self._arrival_marks.values()],
        }

    @property
    def awaits_commit(self) -> bool:
        # A broker's window may be a single message, so they wait only for those that have come.
        return len(self._owed) >= (MOST_OWED if len(self.inbox) else 1)

    def commit(self) -> None:
        covered, self._owed = self._owed[: self._marked], self._owed[self._marked :]
        self._marked = 0
        for acknowledge in covered:
            acknowledge()

    def close(self) -> None:
        self.inbox.close()
        self.link.close()

    def _advance(self, elapsed: float) -> None:
        """Count only the time in which a straggler could have reached us."""
        if self.link.connections > self._connections:
            self._connections = self.link.connections
            self._now -= 2 * self._wait  # the senders have to reconnect too
        if self.link.up and not len(self.inbox):
            # While the reader was busy, the broker may have been waiting for it.
            before = self._now
            self._now += min(elapsed, max(self._wait / 5, TICK))
            if before < SILENCE <= self._now and not self._count:
                LOG.warning("%s: connected, but nothing has come yet. Check the URL", self.name)

    def _absorb(self, messages: list[Message]) -> None:
        self.inbox.report(self._tally)
        for message in messages:
            self._count += 1
            try:
                self._place(message)
            except Unreadable as fault:
                self._tally.reject(f"on {excerpt(message.topic)}, {fault}", self._count)
            except Ignored as reason:
                kind, why = reason.args
                self._tally.drop(kind, f"on {excerpt(message.topic)}, {why}", self._count)
            else:
                self._tally.accept(1)
            if message.acknowledge:
                self._owed.append(message.acknowledge)

    def _place(self, message: Message) -> None:
        unit, cells, sent, whole = self._payloads.read(message)
        new = []
        if not cells.keys() <= self._known:
            self._known = set(self.columns)
            new = [name for name in cells if name not in self._known]
            if new and len(self._known) + len(new) > MOST_COLUMNS:
                raise Unreadable(
                    f"it would make over {MOST_COLUMNS:,} columns. Ask for fewer topics."
                )
        row: Row = {"number": self._count, "cells": cells}
        if sent is not None:
            self._timeline.add(unit, row, sent, message, self._now)
        else:
            if unit not in self._arrivals:
                self._arrivals[unit] = Arrivals(self._wait / 4, self._stamp, {})
            arrivals = self._arriving[unit] = self._arrivals[unit]
            arrivals.add(row, whole, message.arrived, self._now)
        self.columns += new

    def _release(self, now: float) -> None:
        untimed = [row for each in self._arriving.values() for row in each.release(now)]
        self._arrival_marks |= {unit: (unit, each.mark()) for unit, each in self._arriving.items()}
        self._arriving = {unit: each for unit, each in self._arriving.items() if not each.is_empty}
        if "time" not in self.columns and any("time" in row["cells"] for row in untimed):
            self.columns.insert(0, "time")
        self._ready += self._timeline.release(now) + untimed

    def _table(self) -> pd.DataFrame:
        table = table_of(self._ready, self.columns)
        self._given, self._ready = self._ready, []
        return table
