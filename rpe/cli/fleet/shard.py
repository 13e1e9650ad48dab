"""The units that one process holds. Their state follows from their snapshots and batches alone."""

import bisect
import dataclasses
import itertools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rpe import checkpoint
from rpe._core.feed import HISTORIES
from rpe._core.trajectory import History
from rpe._jit.block import Indices
from rpe.cli.fleet.batch import ENDED, UNTIMED, Batch, Drop, News, Outcome
from rpe.cli.fleet.group import Group, Pass
from rpe.cli.fleet.pages import Pages
from rpe.cli.fleet.sieve import Sieve
from rpe.cli.fleet.unit import Unit
from rpe.monitoring.ledger import Ledger
from rpe.monitoring.monitor import Monitor
from rpe.report.roster import Overview
from rpe.scale.many import figures_of
from rpe.scale.store import estimator_of

FIRST_GROUP, LARGEST_GROUP = 8, 1024  # units; each group doubles the room, up to that
CODEC = "lz4"


@dataclass(frozen=True)
class Setup:
    runner: Any  # as which every unit starts
    by: str
    strict: bool
    has_history: bool
    has_pages: bool
    folder: str | None  # for scratch files
    shard: int = 0
    shards: int = 1

    def described(self) -> dict[str, Any]:
        """In JSON's types. A snapshot is bare bytes, so the `arrays` must stay as they were."""
        shapes = [(key, array.shape) for key, array in self.runner._contents()[1].items()]
        found = {"settings": checkpoint.settings(self.runner) | {"--by": self.by}, "arrays": shapes}
        return json.loads(json.dumps(found))

    def layout(self, count: int = 0) -> History:
        """Room for the history of so many rows."""
        keep = HISTORIES * (self.has_history or self.has_pages)
        keep += ("innovation_sd",) * self.has_pages
        keep += ("status",) * bool(keep and isinstance(self.runner, Monitor))
        return estimator_of(self.runner)._history(count, keep)


class Shard:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._count = setup, 0
        self._groups: list[Group] = []
        self._pages: list[Pages] = []  # for each, if there is a live page
        self._starts = [0]  # of the groups, among this shard's units; and their end

    def _find(self, unit: int) -> tuple[int, int]:
        """Its group's number, and its slot there."""
        setup, own = self._setup, unit // self._setup.shards
        while own >= self._starts[-1]:
            size = min(max(self._starts[-1], FIRST_GROUP), LARGEST_GROUP)
            group = Group(setup.runner, size, setup.folder, setup.strict)
            self._pages += [Pages(group, setup.layout())] if setup.has_pages else []
            self._groups.append(group)
            self._starts.append(self._starts[-1] + size)
        self._count = max(self._count, own + 1)
        number = bisect.bisect(self._starts, own) - 1
        return number, own - self._starts[number]

    def take(self, batch: Batch) -> Outcome:
        outcome, batch = Outcome(), batch.select(np.argsort(batch.units, kind="stable"))
        self._find(int(batch.units[-1]))
        own = batch.units // self._setup.shards
        for number, (start, end) in enumerate(itertools.pairwise(own.searchsorted(self._starts))):
            if start < end:
                slots = own[start:end] - self._starts[number]
                self._take_group(number, slots, batch.select(slice(start, end)), outcome)
        return outcome

    def repeat(self, batch: Batch) -> None:
        """What came of it has been told already."""
        self.take(batch)

    def _take_group(self, number: int, slots: Indices, batch: Batch, outcome: Outcome) -> None:
        group = self._groups[number]
        sieve = Sieve(batch, group.estimator, self._setup.strict)
        slots, starts = np.unique(slots, return_index=True)
        units = [group.units[slot] for slot in slots.tolist()]
        spans = itertools.starmap(range, itertools.pairwise([*starts.tolist(), len(batch)]))
        ends = np.array([*map(sieve.admit, units, spans)])
        counts, skipped = np.diff(ends, prepend=0), group.store.arrays["feed.skipped"]
        rows = sieve.passed(np.repeat([unit.kind for unit in units], counts))
        outcome.drops += sieve.drops
        if len(rows):
            history, is_timed = self._setup.layout(len(rows)), batch.kinds[0] != UNTIMED
            work = Pass(rows.values, slots[counts > 0], ends[counts > 0], is_timed, history)
            before = skipped.sum()
            group.run(work)
            outcome.skipped += int(skipped.sum() - before)
            self._note(number, np.repeat(slots, counts), rows, work, outcome)
        if self._pages:
            self._pages[number].greet(slots, batch.arrived)

    def _note(self, number: int, slots: Indices, rows: Batch, work: Pass, outcome: Outcome) -> None:
        group, is_taken = self._groups[number], np.ones(len(rows), bool)
        for row, alarms, verdicts in work.news:
            group.units[slots[row]].tell(alarms, verdicts)
            outcome.news.append(News(int(rows.places[row]), int(rows.units[row]), alarms, verdicts))
        for row, refusal in work.refused.items():
            unit, is_taken[row] = group.units[slots[row]], False
            unit.drop(problem := unit.refuse(*refusal))
            found = int(rows.places[row]), int(rows.lines[row]), int(rows.units[row])
            outcome.drops.append(Drop(*found, problem))
        outcome.seconds |= {self._number(number, slot): s for slot, s in work.seconds.items()}
        rows, history = rows.select(is_taken), work.history.values[is_taken]
        if self._pages and len(rows):
            self._pages[number].add(slots[is_taken], rows, history)
        outcome.taken.append(rows)
        outcome.history += [history] * self._setup.has_history

    def _number(self, group: int, slot: Any) -> Any:
        return (self._starts[group] + slot) * self._setup.shards + self._setup.shard

    def waiting(self) -> int:
        return sum(unit.clock.ahead is not None for group in self._groups for unit in group.units)

    def snapshots(self, units: list[int]) -> dict[int, bytes]:
        """Each is a line of JSON, and then the arrays, compressed."""
        found = {}
        for unit in units:
            number, slot = self._find(unit)
            group, ledger = self._groups[number], self._groups[number].store.ledgers.get(slot)
            page = self._pages[number].dump(slot) if self._pages else b""
            state = group.dump(slot)
            header = [group.units[slot].as_plain(), ledger and ledger.as_plain()]
            head = json.dumps([*header, len(state), len(page)]).encode()
            found[unit] = head + b"\n" + pa.compress(state + page, CODEC, asbytes=True)
        return found

    def restore(self, snapshots: dict[int, bytes]) -> None:
        for unit, content in snapshots.items():
            (number, slot), (head, _, packed) = self._find(unit), content.partition(b"\n")
            group, (own, ledger, state, page) = self._groups[number], json.loads(head)
            arrays = memoryview(pa.decompress(packed, state + page, CODEC, asbytes=True))
            group.units[slot] = Unit.from_plain(own)
            if ledger:
                group.store.ledgers[slot] = Ledger.from_plain(ledger)
            if self._pages and page:
                self._pages[number].fill(slot, arrays[state:])
            group.fill(slot, arrays[:state])
        for number in {self._find(unit)[0] for unit in snapshots}:
            self._groups[number].check()

    def flush(self, units: list[int]) -> Outcome:
        outcome = Outcome()
        width = len(estimator_of(self._setup.runner)._feed.entry)
        notice = Batch.notice(ENDED, len(units), width)
        notice = dataclasses.replace(notice, units=np.array(units), places=np.array(units))
        sieve = Sieve(notice, estimator_of(self._setup.runner), False)
        for row, unit in enumerate(units):
            number, slot = self._find(unit)
            group, own = self._groups[number], self._groups[number].units[slot]
            sieve.drop_timed(own, row, own.clock.drop_waiting(), own.clock.last)
            if isinstance(group.runner, Monitor) and slot in group.store.ledgers:
                with group.unit(slot) as monitor:
                    alarms, verdicts, _ = monitor._flush()
                own.tell(alarms, verdicts)
                outcome.news += [News(unit, unit, alarms, verdicts)] * bool(alarms or verdicts)
        outcome.drops = sieve.drops
        return outcome

    def results(self, units: list[int], has_notes: bool) -> dict[int, dict[str, Any]]:
        found = {}
        for unit in units:
            number, slot = self._find(unit)
            own = self._groups[number].units[slot]
            with self._groups[number].unit(slot) as runner:
                estimator = estimator_of(runner)
                row = figures_of(estimator) | {"dropped": own.dropped}
                if isinstance(runner, Monitor):
                    row |= {"alarms": sum(own.alarms.values()), "last_alarm": own.last_alarm}
                    row |= {"health": runner.health, "in_fault": runner.in_fault}
                    row["faults"] = [*map(dataclasses.asdict, runner.faults)]
                error = own.error(estimator.samples) if estimator.samples else own.problem
                notes = estimator.notes if has_notes else []
            found[unit] = row | {"notes": notes, "error": error or None}
        return found

    def overview(self) -> Overview:
        parts = [
            pages.overview(self._number(number, np.arange(min(self._count, end) - start)))
            for number, (pages, (start, end)) in enumerate(
                zip(self._pages, itertools.pairwise(self._starts), strict=True)
            )
        ]
        if not parts:
            return Overview()
        table, hearing = pd.concat(p.table for p in parts), np.vstack([p.hearing for p in parts])
        return Overview(table, hearing, parts[0].signals)

    def view(self, unit: int) -> dict[str, Any]:
        number, slot = self._find(unit)
        return self._pages[number].view(slot)
