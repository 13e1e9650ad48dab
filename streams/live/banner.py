"""Tells what a board prints as it boots from its header and its first readings."""

import re
from collections.abc import Callable

MOST_HELD = 200  # lines
NUMBER = re.compile(rb"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf|ovf)", re.I)
READING = re.compile(rb'"?(?:%b|\d[-\d:./TZ+ ]*\d?)?"?' % NUMBER.pattern, re.I)
HEXADECIMAL = re.compile(rb"\b0x[0-9a-f]", re.I)
PAIR = re.compile(rb"[a-z] ?[:=] ?\d+\s*(?:,|$)", re.I)  # as in "mode:DIO, clock div:1"
GREETING = re.compile(
    rb".*[.!]\s*|\W*(?:hello\b.*|[\w ]*\b(?:ready|boot(?:ing|ed)?|start(?:ing|ed)|ok|done)\W*)",
    re.I,
)


class Banner:
    """Holds lines until one is plainly data. Of those before, only its header is passed on."""

    def __init__(self, is_object: Callable[[bytes], bool], lose: Callable[[], None]) -> None:
        self._is_object, self._lose = is_object, lose
        self._held: list[bytes] = []

    def sift(self, line: bytes) -> tuple[list[bytes], list[bytes]] | None:
        """The header's lines and the first data, once they are known."""
        held = self._held
        held.append(line)
        if (first := self._first_data()) is None:
            if len(held) > MOST_HELD:
                del held[0]
                self._lose()
            return None
        header = [] if self._is_object(line) else _header_in(held[:first], held[first])
        for _ in range(first - len(header)):
            self._lose()
        self._held = []
        return header, held[first:]

    def _first_data(self) -> int | None:
        *earlier, line = self._held
        if self._is_object(line):
            return len(earlier)
        readings = [*map(_is_reading, _fields(line, line))]
        if not readings or (HEXADECIMAL.search(line) and not readings[0]):
            return None
        if all(readings) or (any(readings) and _mark(line) and _header_in(earlier, line)):
            return len(earlier)
        if not re.search(rb"\d", line):
            return None
        # Otherwise it takes a second line of the same form, as in "T1: 20.5".
        for place, other in enumerate(earlier):
            is_same = NUMBER.sub(b"", other) == NUMBER.sub(b"", line)
            is_alike = _mark(line) and [*map(_is_reading, _fields(other, line))] == readings
            if (is_same and (other != line or place == len(earlier) - 1)) or (
                is_alike and any(readings)
            ):
                return place
        return None


def _header_in(lines: list[bytes], data: bytes) -> list[bytes]:
    """The last run of lines with as many fields as the data, such as names and then units."""
    header: list[bytes] = []
    for line in reversed(lines):
        fields = _fields(line, data)
        is_fit = len(fields) == len(_fields(data, data)) and not any(map(_is_reading, fields))
        if is_fit and not (
            GREETING.fullmatch(line) or HEXADECIMAL.search(line) or PAIR.search(line)
        ):
            header.insert(0, line)
            if not _mark(data):  # any sentence of so many words would do as well
                break
        elif header:
            break
    return header if any(map(_is_reading, _fields(data, data))) else []


def _mark(line: bytes) -> bytes | None:
    return next((mark for mark in (b"\t", b";", b"|", b",") if mark in line), None)


def _fields(line: bytes, like: bytes) -> list[bytes]:
    mark, line = _mark(like), line.strip().lstrip(b"# ")
    return [field.strip() for field in line.removesuffix(mark or b"").split(mark)]


def _is_reading(field: bytes) -> bool:
    return bool(field and READING.fullmatch(field))
