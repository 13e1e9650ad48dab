"""Readings with times of their own: aligned, put in order and counted once, for each unit."""

import heapq
import math
from collections import deque
from hashlib import blake2b
from itertools import islice
from typing import Any

from streams.content import Mark
from streams.errors import Unreadable
from streams.live.inbox import Message
from streams.live.receipts import SIZE, Receipts
from streams.live.rows import Row, Time, instant, is_label, kind_of, value_of
from streams.tally import Tally

MOST_MESSAGES, MOST_BYTES = 20_000, 16_000_000  # held at once
PER_UNIT, TIMES_PER_UNIT = 10, 2  # further messages for each unit, and of how many times
REMEMBERED = 1_000  # messages already passed on; an older repeat is dropped as late
AGREEING = 3  # times in a row that show a clock to have been reset
FAR_BACK = 20.0  # gaps; after a shorter step back, the clock is waited for
LEAP, FAR_AHEAD = 5.0, 1000.0  # gaps, past which a time that later ones fall short of was wild
MOST_BEHIND = 1_000  # messages that wait to show a reset

# All that came for one time: that, the rows, their messages' digests, and the size of those.
# It is replaced and never changed, so marks share it.
Slot = tuple[Time, list[Row], list[str], int]


class Unit:
    """One clock. Times are instants here."""

    def __init__(self) -> None:
        self.slots: dict[float, tuple[Slot, float]] = {}  # with when each is due
        self.keys: list[float] = []  # theirs, as a heap
        self.watermark = self.before = -math.inf  # the last two that were passed on
        self.gap = 0.0  # the usual one, which a few wild times cannot raise far
        self.digests: list[str] = []  # of the messages at the watermark
        self.behind: list[Slot] = []  # too far back to be stragglers
        self.number = 0  # of the latest message that was passed on
        self.topics: set[str] | None = set()  # that have ever been in time; None if not known
        self.marked: Any = None  # its mark, until it changes

    def mark(self, name: str | None) -> Any:
        times = [None if t == -math.inf else t for t in (self.watermark, self.before, self.gap)]
        times.append(self.number)
        slots = [slot for slot, _ in self.slots.values()]
        self.marked = name, times, self.digests, slots, self.behind[:]
        return self.marked


class Timeline:
    """Holds each time's readings until `wait` after the first of them came."""

    def __init__(self, wait: float, tally: Tally, saved: Mark) -> None:
        self._wait, self._tally = wait, tally
        self._units: dict[str | None, Unit] = {}
        self._due: deque[tuple[float, Unit]] = deque()  # one for each slot
        self._messages = self._bytes = self._strangers = 0
        self._passed = dict.fromkeys(saved.get("passed", ()))
        self._receipts = Receipts(saved.get("receipts", ""))
        self._kind: str | None = saved.get("kind")
        self._ready: list[Row] = saved.get("ready", [])[:]
        for name, times, digests, slots, behind in saved.get("units") or _as_units(saved):
            unit = self._units[name] = Unit()
            times = [-math.inf if t is None else t for t in times]
            unit.watermark, unit.before, unit.gap = times[:3]
            unit.number = times[3] if times[3:] else 0
            unit.digests, unit.behind, unit.topics = digests, [*map(tuple, behind)], None
            for slot in slots:
                self._hold(unit, tuple(slot), 0.0)

    def mark(self) -> Mark:
        units = [unit.marked or unit.mark(name) for name, unit in self._units.items()]
        passed, ready = [*self._passed], self._ready[:]
        own = {"units": units, "passed": passed, "kind": self._kind, "ready": ready}
        return own | {"receipts": self._receipts.mark()}

    def add(self, name: str | None, row: Row, time: Time, message: Message, now: float) -> None:
        if kind_of(time) != self._kind:
            self._change_kind(kind_of(time))
        self._strangers = 0
        if (unit := self._units.get(name)) is None:
            unit = self._units[name] = Unit()
        key, topic, unit.marked = instant(time), message.topic, None
        receipt = blake2b(f"{topic}\0".encode() + message.payload, digest_size=SIZE).digest()
        slot = time, [row], [digest := receipt.hex()], len(topic) + len(message.payload)
        if unit.watermark == -math.inf and _is_far_before(unit, key, topic):
            self._pass_all(unit)  # or it would be sorted in front of them
        is_known = key <= unit.watermark or key in unit.slots
        if (message.is_resent and receipt in self._receipts.digests) or (
            is_known and self._is_repeat(unit, key, digest)
        ):
            return self._tally.drop("duplicate", f"a repeat for {value_of(time)}", row["number"])
        self._receipts.digests += receipt
        if key < unit.watermark:
            return self._add_earlier(unit, slot, message, now)
        if unit.behind:
            self._drop_behind(unit)
        if unit.topics is not None:
            unit.topics.add(topic)
        return self._hold(unit, slot, now)

    def release(self, now: float) -> list[Row]:
        """The rows that are due, or for which there is no more room."""
        due, most = self._due, MOST_MESSAGES + PER_UNIT * (len(self._units) - 1)
        times = MOST_MESSAGES + TIMES_PER_UNIT * (len(self._units) - 1)
        while due and (
            due[0][0] <= now
            or len(due) > times
            or self._messages > most
            or self._bytes > MOST_BYTES
        ):
            when, unit = due.popleft()
            if when > now and unit.keys:
                self._pass_first(unit)
            while unit.keys and unit.slots[unit.keys[0]][1] <= now:
                self._pass_first(unit)
        for unit in self._units.values() if now == math.inf else ():
            self._pass_all(unit)
            self._drop_behind(unit)
        if len(self._passed) > REMEMBERED:
            self._passed = dict.fromkeys([*self._passed][-REMEMBERED:])
        if now < math.inf:
            self._receipts.expire(now)
        rows, self._ready = self._ready, []
        return rows

    def _change_kind(self, kind: str) -> None:
        """The very first message may have been the stray one."""
        self._strangers += 1
        if self._kind and (self._strangers < AGREEING or len(self._passed) >= AGREEING):
            raise Unreadable(f"its time is {kind}, not {self._kind}. Send one kind.")
        for unit in self._units.values():
            self._pass_all(unit)
            self._drop_behind(unit)
        self._kind, self._units = kind, {}

    def _is_repeat(self, unit: Unit, key: float, digest: str) -> bool:
        if key in unit.slots and digest in unit.slots[key][0][2]:
            return True
        is_behind = any(digest in slot[2] for slot in unit.behind)
        return is_behind or digest in unit.digests or digest in self._passed

    def _add_earlier(self, unit: Unit, slot: Slot, message: Message, now: float) -> None:
        """It is late, unless the next ones show that the clock is really there."""
        key = instant(slot[0])
        back, last_gap = unit.watermark - key, unit.watermark - unit.before
        is_far = back > FAR_BACK * unit.gap or (key > unit.before and last_gap > 2 * unit.gap)
        is_far |= unit.gap > FAR_BACK * (key - unit.before) > 0  # its only gap was the wild one
        # A sender that has always lagged says nothing about the others' clock.
        has_lagged = unit.topics is not None and message.topic not in unit.topics and unit.gap > 0
        if message.is_retained or has_lagged or not is_far:
            return self._drop_late(slot)
        if unit.behind:
            step = key - instant(unit.behind[-1][0])
            is_near = abs(step) * LEAP < back or key > unit.before > -math.inf
            if not is_near or len(unit.behind) >= MOST_BEHIND:
                self._drop_behind(unit)
        unit.behind.append(slot)
        if len({instant(each[0]) for each in unit.behind}) >= AGREEING:
            self._pass_all(unit)
            agreeing, unit.behind = unit.behind, []
            unit.watermark = unit.before = -math.inf
            for each in agreeing:
                self._hold(unit, each, now)
        return None

    def _hold(self, unit: Unit, slot: Slot, now: float) -> None:
        time, rows, digests, size = slot
        key = instant(time)
        self._messages += len(digests)
        self._bytes += size
        if held := unit.slots.get(key):
            (_, earlier, known, taken), due = held
            rows = _joined(earlier, rows[0], time)
            unit.slots[key] = (time, rows, known + digests, taken + size), due
        else:
            unit.slots[key] = slot, now + self._wait
            heapq.heappush(unit.keys, key)
            self._due.append((now + self._wait, unit))

    def _remove(self, unit: Unit, key: float) -> Slot:
        slot, unit.marked = unit.slots.pop(key)[0], None
        self._messages -= len(slot[2])
        self._bytes -= slot[3]
        return slot

    def _pass_first(self, unit: Unit) -> None:
        key = heapq.heappop(unit.keys)
        _, rows, digests, _ = slot = self._remove(unit, key)
        gap, number = key - unit.watermark, rows[0]["number"]
        # A wild time waits here until all the true ones that came after it have left.
        is_wild = number < unit.number and math.inf > gap > FAR_AHEAD * unit.gap > 0
        if is_wild and not (unit.keys and unit.keys[0] - key < LEAP * unit.gap):
            self._drop(slot, "malformed", "far ahead of those around it")
            return
        self._ready += rows
        for digest in digests:
            self._passed[digest] = None
        if key == unit.watermark:
            unit.digests = (unit.digests + digests)[-REMEMBERED:]
            return
        if gap < math.inf:
            unit.gap = min(gap, 2 * unit.gap or gap)
        unit.number = max(unit.number, number)
        if not math.inf > min(gap, unit.watermark - unit.before) > FAR_AHEAD * unit.gap > 0:
            unit.before = unit.watermark  # but it stays before a run of wild times
        unit.watermark, unit.digests = key, digests

    def _pass_all(self, unit: Unit) -> None:
        while unit.keys:
            self._pass_first(unit)

    def _drop_behind(self, unit: Unit) -> None:
        for slot in unit.behind:
            self._drop_late(slot)
        unit.behind, unit.marked = [], None

    def _drop_late(self, slot: Slot) -> None:
        remedy = f"Check the sender's clock, or raise wait={self._wait:g} in the URL"
        self._drop(slot, "late", f"before one that was passed on. {remedy}")

    def _drop(self, slot: Slot, kind: str, words: str) -> None:
        for _ in slot[2]:
            problem = f"its time {value_of(slot[0])} is {words}."
            self._tally.drop(kind, problem, slot[1][0]["number"])


def _is_far_before(unit: Unit, key: float, topic: str) -> bool:
    """Than the first times that are held. At the start, another topic's may well be."""
    if len(unit.slots) < AGREEING or not (unit.gap or unit.topics in (None, {topic})):
        return False
    first, second, third = sorted(islice(unit.slots, AGREEING))
    return key < first - FAR_AHEAD * min(second - first, third - second)


def _joined(rows: list[Row], new: Row, time: Time) -> list[Row]:
    """A second reading of a signal at one time starts a second row."""
    cells, added = rows[-1]["cells"], new["cells"]
    shared = (name for name in added if name in cells)
    if all(added[n] is time or is_label(added[n], cells[n]) for n in shared):
        return [*rows[:-1], Row(number=rows[-1]["number"], cells=cells | added)]
    return [*rows, new]


def _as_units(saved: Mark) -> list[Any]:
    """A mark from before there were units."""
    if "slots" not in saved:
        return []
    slots = [(s["time"], s["rows"], s["digests"], s["size"]) for s in saved["slots"]]
    watermark = None if saved["watermark"] is None else instant(saved["watermark"])
    return [(None, [watermark, None, 0.0], saved["passed"], slots, [])]
