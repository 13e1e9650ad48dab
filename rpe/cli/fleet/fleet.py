"""A whole fleet: its names, its shards, and the journal from which a lost shard is made again."""

import dataclasses
import logging
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpe._jit.block import Indices
from rpe.cli.fleet.batch import Batch, Outcome
from rpe.cli.fleet.cluster import Hosts, Lost
from rpe.cli.fleet.journal import Journal
from rpe.cli.fleet.shard import Setup
from rpe.errors import DataError
from rpe.report.roster import Overview

MOST_UNITS = 100_000  # or a sender of ever new names would fill the disk
MOST_LOSSES = 5  # of one shard, in one call
AT_ONCE = 100  # units whose snapshots or results travel together
# A snapshot costs about as much as taking 100 rows again, or a millisecond of refits.
JOURNAL_ROWS, LEAST_JOURNAL = 250, 20_000  # a unit, and in all
BATCH_ROWS = 100  # that a batch costs beyond its own
MOST_REDONE = 0.02  # seconds of a unit's refits and trials, that a restart may have to repeat


class Fleet:
    """Unit number n lives in shard n % count. The page's threads take turns with the run's."""

    def __init__(self, setup: Setup, hosts: Hosts, journal: Journal | None) -> None:
        self.setup, self._hosts, self._journal = setup, hosts, journal
        self.turn = threading.RLock()
        self._interruption, self._is_estimating = threading.Lock(), False
        self.names = journal.names() if journal else []
        self._numbers = {name: unit for unit, name in enumerate(self.names)}
        self._batches = deque(journal.batch_sizes() if journal else ())
        self._held = journal.snapshot_batches() if journal else {}
        self._last = max([0, *self._held.values(), *(number for number, _ in self._batches)])
        self._rows = sum(rows + BATCH_ROWS for _, rows in self._batches)
        self._redone: dict[int, float] = {}
        self._allowance = 0.0  # of snapshots, for the sake of a short journal
        self._unfilled = set(range(hosts.count))

    def restore(self) -> None:
        """Bring every unit to where the journal ends."""
        self.waiting()

    def close(self) -> None:
        """The page may still ask, but the shards are about to go."""
        with self.turn:
            self.names, self._numbers = [], {}

    def numbers(self, names: Sequence[str], admitted: Indices) -> Indices:
        """-1 for no unit. The names at the `admitted` places become units, while there is room."""
        with self.turn:
            for name in map(names.__getitem__, admitted.tolist()):
                if name not in self._numbers and len(self.names) < MOST_UNITS:
                    if self._journal and not self.names:
                        self._journal.set_setup(self.setup.described())
                    if self._journal:
                        self._journal.add_name(len(self.names), name)
                    self._numbers[name] = len(self.names)
                    self.names.append(name)
        return np.array([self._numbers.get(name, -1) for name in names], np.int64)

    def take(self, batch: Batch) -> Outcome:
        count, outcome = self._hosts.count, Outcome()
        parts = {shard: batch.select(batch.units % count == shard) for shard in range(count)}
        with self.turn:
            self._is_estimating = True
            for own in self._ask("take", {shard: (p,) for shard, p in parts.items() if len(p)}):
                outcome.extend(own)
            with self._interruption:
                self._is_estimating = False
            if self._journal:
                self._last += 1
                self._journal.add_batch(self._last, batch)
                self._batches.append((self._last, len(batch)))
                self._rows += len(batch) + BATCH_ROWS
                self._allowance += 2 * (len(batch) + BATCH_ROWS) / JOURNAL_ROWS
                self._renew(self._journal, outcome.seconds)
        return outcome

    def _renew(self, journal: Journal, seconds: dict[int, float]) -> None:
        """Take the snapshots that are due, and drop the batches that no unit needs any more."""
        self._redone |= {unit: self._redone.get(unit, 0.0) + s for unit, s in seconds.items()}
        self._snapshot(journal, [unit for unit in seconds if self._redone[unit] > MOST_REDONE])
        while self._rows > JOURNAL_ROWS * len(self.names) + LEAST_JOURNAL:
            number, rows = self._batches[0]
            units = np.unique(journal.batch(number).units).tolist()
            waiting = [unit for unit in units if self._held.get(unit, 0) < number]
            chosen = waiting[: int(self._allowance)]  # all at once would hold the feed up
            self._snapshot(journal, chosen)
            self._allowance -= len(chosen)
            if len(chosen) < len(waiting):
                return
            journal.drop_batch(self._batches.popleft()[0])
            self._rows -= rows + BATCH_ROWS
        self._allowance = 0.0

    def _snapshot(self, journal: Journal, units: list[int]) -> None:
        for contents in self._by_units("snapshots", units):
            journal.set_snapshots(self._last, contents.items())
            self._held |= dict.fromkeys(contents, self._last)
        for unit in units:
            self._redone.pop(unit, None)

    def commit(self, run: dict[str, Any]) -> None:
        assert self._journal
        self._journal.set_run(run)
        self._journal.commit()

    def interrupt(self) -> bool:
        """True if another thread's `take` has stored nothing. It then never will, nor return."""
        self._interruption.acquire()
        if not self._is_estimating:
            self._interruption.release()
        return self._is_estimating

    def overview(self) -> Overview:
        with self.turn:
            parts = [part for part in self._ask_all("overview") if len(part.table)]
        if not parts:
            return Overview()
        table = pd.concat([part.table for part in parts])
        table.index = pd.Index([self.names[unit] for unit in table.index])
        return Overview(table, np.vstack([part.hearing for part in parts]), parts[0].signals)

    def view(self, name: str) -> Any:
        """What one unit's page needs, or None."""
        with self.turn:
            if (unit := self._numbers.get(name)) is None:
                return None
            return self._ask("view", {unit % self._hosts.count: (unit,)})[0]

    def flush(self) -> Outcome:
        """At the end of the records: the alarms and rows still held back. No batch may follow."""
        outcome = Outcome()
        for part in self._by_units("flush", range(len(self.names))):
            outcome.extend(part)
        return outcome

    def waiting(self) -> int:
        """Rows that only wait for a later one to confirm their time."""
        return sum(self._ask_all("waiting"))

    def results(self, units: Sequence[int], has_notes: bool) -> dict[int, dict[str, Any]]:
        """A row for each. Notes take a while."""
        found: dict[int, Any] = dict.fromkeys(units)
        for part in self._by_units("results", units, has_notes):
            found |= part
        return found

    def _by_units(self, method: str, units: Sequence[int], *more: Any) -> Iterator[Any]:
        count = self._hosts.count
        for start in range(0, len(units), AT_ONCE * count):
            parts: dict[int, list[int]] = {}
            for unit in units[start : start + AT_ONCE * count]:
                parts.setdefault(unit % count, []).append(unit)
            yield from self._ask(method, {shard: (own, *more) for shard, own in parts.items()})

    def _ask_all(self, method: str) -> list[Any]:
        """But none before there is a unit, since the signals may be chosen from the first rows."""
        return self._ask(method, dict.fromkeys(range(self._hosts.count if self.names else 0), ()))

    def _ask(self, method: str, calls: dict[int, tuple[Any, ...]]) -> list[Any]:
        """The shards work at once. One that is lost is made again, and then asked again."""
        results: dict[int, Any] = {}
        with self.turn:
            for _ in range(MOST_LOSSES):
                ready = [s for s in calls if s not in results and self._fill(s)]
                waits = {shard: self._hosts.submit(shard, method, *calls[shard]) for shard in ready}
                for shard, wait in waits.items():
                    try:
                        results[shard] = wait()
                    except Lost as loss:
                        self._lose(shard, loss)
                if len(results) == len(calls):
                    return [results[shard] for shard in calls]
        raise DataError(f"workers died {MOST_LOSSES} times in a row; see their logs and memory")

    def _lose(self, shard: int, loss: Lost) -> None:
        logging.getLogger("rpe").warning(f"the worker {loss} is gone; its units move to another")
        self._unfilled.add(shard)

    def _fill(self, shard: int) -> bool:
        """Open it if need be, with its snapshots and the batches since. False if lost again."""
        if shard not in self._unfilled:
            return True
        hosts, journal = self._hosts, self._journal
        hosts.open(shard, dataclasses.replace(self.setup, shard=shard, shards=hosts.count))
        own = [unit for unit in self._held if unit % hosts.count == shard]
        held = np.array([self._held.get(unit, 0) for unit in range(len(self.names))])
        try:
            for start in range(0, len(own), AT_ONCE) if journal else ():
                assert journal
                contents = {unit: journal.snapshot(unit) for unit in own[start:][:AT_ONCE]}
                hosts.submit(shard, "restore", contents)()
            for number, _ in self._batches:
                assert journal
                batch = journal.batch(number)
                is_due = (batch.units % hosts.count == shard) & (held[batch.units] < number)
                if is_due.any():
                    hosts.submit(shard, "repeat", batch.select(is_due))()
        except Lost as loss:
            self._lose(shard, loss)
            return False
        self._unfilled.remove(shard)
        return True
