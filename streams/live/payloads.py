"""From a message to its readings."""

import functools
import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from streams.cells.dates import NAT, Form, form_of, parse
from streams.cells.numerals import Notation
from streams.cells.zones import to_utc, zone_named
from streams.errors import Unreadable, excerpt
from streams.live.inbox import MESSAGE_LIMIT, Message
from streams.live.rows import UNIT, Cell, Date, Time
from streams.live.topics import Route, Topics
from streams.options import Needs, Options
from streams.shaping.timing import header_for
from streams.shaping.words import SWITCH
from streams.tables.times import OPTION

TIME_KEYS = ("time", "timestamp", "ts", "datetime", "t")  # likeliest first
ARRIVAL = "arrival"
WORD = re.compile(r"[^\W\d][\w .:/-]{0,80}")
ZONED = re.compile(r"20\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,6})?(?:Z|[-+]\d\d:\d\d)")
EPOCH, MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
NO_READING = "neither a JSON object of readings nor a number"
MOST_ROUTES, MOST_FORMS = 200_000, 1_000  # topics, and lists of keys, that are remembered

_decode = json.JSONDecoder(parse_int=float).raw_decode

# The unit, the cells, the sender's time, and whether it is a row rather than one signal.
Reading = tuple[str | None, dict[str, Cell], Time | None, bool]


class Ignored(Exception):
    """A sound message that is of no use. Its arguments are a kind to count it under, and why."""


class Payloads:
    """Reads the messages of the topics that match `pattern`.

    `time_key` is None to look for the usual keys, or ARRIVAL to take no time from a payload.
    """

    def __init__(
        self, pattern: str, options: Options, time_key: str | None = None, unit: int = 0
    ) -> None:
        self._route = functools.lru_cache(MOST_ROUTES)(Topics(pattern, unit).route)
        self._key_among = functools.lru_cache(MOST_FORMS)(find_time_key)
        self._header_for = functools.lru_cache(MOST_FORMS)(header_for)
        self._encoding, self._needs = options.encoding or "utf-8", options.needs or Needs()
        self._notation = Notation(options.decimal or ".")
        self._dayfirst = options.dayfirst
        self._zone = zone_named(options.timezone) if options.timezone else None
        # By unit: instants, to tell apart the hour that comes twice.
        self._recent: dict[str | None, list[int]] = {}
        self._time_key = time_key
        self.has_times = False  # some message had its own

    def read(self, message: Message) -> Reading:
        if (route := self._route(message.topic)) is None:
            raise Ignored(
                "ignored",
                "it comes from an earlier subscription under this client_id. Choose another id.",
            )
        if len(message.payload) > MESSAGE_LIMIT:
            raise Unreadable(f"it is over the limit of {MESSAGE_LIMIT:,} bytes. Send less at once.")
        unit, signal, _ = route
        content, by = self._content(message.payload), self._needs.unit
        named = content.pop(by, None) if by and isinstance(content, dict) else None
        if named is not None and (unit is None or by != UNIT):
            unit = named = str(named).removesuffix(".0" * (type(named) is float))
        cells: dict[str, Cell]
        if not isinstance(content, dict):
            cells, time, whole = {route.name: self._bare(content, route)}, None, False
        else:
            key = self._key_among(tuple(content)) if self._time_key is None else self._time_key
            cells, time, whole = content, None, not signal or "value" not in content
            if key is not None and self._time_key != ARRIVAL:
                if key not in content:
                    raise Unreadable(f"it has no key {key!r}. Check the URL's option time.")
                time, self.has_times = self._time(content.pop(key), unit), True
                cells = {key: time}
                if not whole and key.lower() not in ("t", "time"):
                    cells["time"] = time  # one column that every signal fills, and models look for
            if not whole:
                content = {
                    signal if k == "value" else f"{signal}/{k}": v for k, v in content.items()
                }
            cells = content if time is None else cells | content
        if time is None and message.is_retained:
            cells, whole = self._still_true(cells), False
        if by and named is not None:
            cells[by] = named
        if route.unit is not None:
            cells[UNIT] = route.unit
        return unit, cells, time, whole

    def _bare(self, cell: float | str | None, route: Route) -> float | None:
        """Beside the readings, a wildcard often matches topics that tell a device's status."""
        needs, name = self._needs, route.name
        is_wanted = header_for(name, (*needs.signals, needs.time, *TIME_KEYS)) is not None
        is_word, is_switch = isinstance(cell, str), str(cell).lower() in SWITCH
        if is_word and not (is_switch or (route.signal and WORD.fullmatch(str(cell)))):
            raise Unreadable(f"{excerpt(str(cell))} is {NO_READING}.")
        is_stray = (is_word and not is_switch) or (self.has_times and (is_word or needs.signals))
        if route.signal and not is_wanted and (is_stray or (is_word and needs.signals)):
            raise Ignored("ignored", f"{excerpt(str(cell))} is no reading that is needed.")
        return SWITCH.get(cell.lower()) if isinstance(cell, str) else cell

    def _still_true(self, cells: dict[str, Cell]) -> dict[str, Cell]:
        """Of a retained message with no time: an input holds, but a reading may be of any age."""
        held = {name: cell for name, cell in cells.items() if header_for(name, self._needs.held)}
        if not held:
            raise Ignored("retained", "the broker had it in store, and it has no time.")
        return held

    def _content(self, payload: bytes) -> dict[str, Any] | float | str | None:
        text = payload.decode(self._encoding, "replace").removeprefix("\ufeff").strip()
        content: Any = text
        try:
            parsed, end = _decode(text)
            content = parsed if end == len(text) else text
            if isinstance(content, dict):
                named = self._unit_in(content) if self._needs.unit else {}
                cells = content if _is_plain(content, text) else dict(self._flattened(content))
                if cells:
                    return cells | named if named else cells
        except (ValueError, RecursionError):
            pass
        if text and not isinstance(content, dict | list):
            return self._cell(content)
        raise Unreadable(f"{excerpt(text)} is {NO_READING}.")

    def _unit_in(self, content: dict[str, Any]) -> dict[Any, Any]:
        """Take out the key that names the unit, whose digits are no number."""
        by = self._needs.unit
        if (key := self._header_for(by, tuple(content))) is None:
            return {}
        name = content.pop(key)
        return {
            by: _storable(name) if isinstance(name, str) else name if type(name) is float else None
        }

    def _flattened(self, content: dict[str, Any], above: str = "") -> Iterator[tuple[str, Cell]]:
        for key, value in content.items():
            if isinstance(value, dict):
                yield from self._flattened(value, f"{above}{key}.")
            else:
                yield _storable(above + key), self._cell(value)

    def _cell(self, value: Any) -> float | str | None:
        if isinstance(value, list):
            return json.dumps(value)
        if isinstance(value, str):
            if (number := self._notation.number(value.strip())) is None:
                return _storable(value)
            value = number
        return float(value) if value is not None and math.isfinite(value) else None

    def _time(self, cell: float | str | None, unit: str | None) -> Time:
        if isinstance(cell, float):
            return cell
        text = (cell or "").strip()
        if ZONED.fullmatch(text):  # the usual form, which is worth a quicker way
            with suppress(ValueError):
                microseconds = (datetime.fromisoformat(text) - EPOCH) // MICROSECOND
                return Date(nanoseconds=1000 * microseconds, zoned=True)
        if (form := form_of(text)) and (stamp := self._stamp(text, form)) != NAT:
            return self._date(text, stamp, form.zoned, unit)
        raise Unreadable(
            f"its time {excerpt(text)} is no number or date. Name another key with time=KEY in "
            "the URL, or use time=arrival."
        )

    def _date(self, text: str, stamp: int, zoned: bool, unit: str | None) -> Date:
        if self._zone and not zoned:
            recent = self._recent.setdefault(unit, [])
            stamp, zoned = int(to_utc(np.array([stamp]), self._zone, recent)[0]), True
            if stamp == NAT:
                raise Unreadable(f"{text!r} never was in {self._zone}, as the clocks went forward.")
        return Date(nanoseconds=stamp, zoned=zoned)

    def _stamp(self, text: str, form: Form) -> int:
        """The first date that can be read one way only settles the order of day and month."""
        if form.format == "ISO8601":
            with suppress(ValueError, OverflowError):  # a hundred times faster than a column of one
                return pd.Timestamp(text).value
        by_month, by_day = (int(parse(np.array([text], object), form, o)[0]) for o in (False, True))
        if self._dayfirst is None and by_day != by_month:
            if NAT not in (by_day, by_month):
                raise Unreadable(f"{text!r} may have the day or the month first. Use {OPTION}.")
            self._dayfirst = by_month == NAT
        return by_day if self._dayfirst else by_month


def find_time_key(cells: Iterable[str]) -> str | None:
    """In any letter case, except that T is more often a temperature.

    >>> find_time_key({"t": 0, "Timestamp": 0}), find_time_key({"T": 21.5})
    ('Timestamp', None)
    """
    keys = {key.lower(): key for key in cells if key != "T"}
    return next((keys[key] for key in TIME_KEYS if key in keys), None)


def _is_plain(content: dict[str, Any], text: str) -> bool:
    """It holds only finite numbers and dates, under keys that need no mending."""
    for value in content.values():
        if value - value if type(value) is float else not ZONED.fullmatch(str(value)):
            return False
    return "\\u" not in text


def _storable(text: str) -> str:
    """JSON can spell half a surrogate pair, which no file can hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
