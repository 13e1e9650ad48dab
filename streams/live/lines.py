"""Whole lines from a connection that may begin and end in the middle of one."""

import json
import re

from streams.live.banner import Banner
from streams.live.inbox import MESSAGE_LIMIT, Inbox, Message

LINE_END = re.compile(rb"\r\n?|\n")
SEPARATOR = re.compile(rb"\s*[,;|]\s*|\s+")
NAMES = re.compile(rb'[#"\s]*[A-Za-z\xc2-\xf4][^\0{}]*')
NUMBER = re.compile(rb"(?:^|[\s,;|:=])[-+.]?\d")


class Lines:
    """A connection's first line is kept if it looks whole, and otherwise counted as partial."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._header: list[bytes] | None = None  # None until data have been passed on
        self._banner = Banner(_is_object, lambda: inbox.lose("banner"))
        self.begin(quiet=True)

    def begin(self, quiet: bool) -> None:
        """`quiet` if the device was not sending when the port was opened."""
        self._quiet, self._first = quiet, True
        self._doubtful: bytes | None = None
        self._partial = b""
        self._overlong = False

    def end(self) -> None:
        if self._partial or self._doubtful:
            self._inbox.lose("partial")
        self.begin(quiet=False)

    def add(self, chunk: bytes) -> None:
        *lines, self._partial = LINE_END.split(self._partial + chunk)
        for line in lines:
            if self._overlong:
                self._overlong = False
            elif line.strip():
                self._judge(line)
        if len(self._partial) > MESSAGE_LIMIT:
            if not self._overlong:
                self._inbox.lose("oversized")
            self._partial, self._overlong = b"", True

    def _judge(self, line: bytes) -> None:
        first, self._first = self._first, False
        if self._doubtful is not None:
            if len(SEPARATOR.split(self._doubtful)) == len(SEPARATOR.split(line)):
                self._pass(self._doubtful)
            else:
                self._inbox.lose("partial")
            self._doubtful = None
        if not first or _is_object(line) or _is_header(line):
            self._pass(line)
        elif self._quiet and not line.rstrip().endswith(b"}"):
            self._doubtful = line  # a slow device may have paused within it
        else:
            self._inbox.lose("partial")

    def _pass(self, line: bytes) -> None:
        if len(line) > MESSAGE_LIMIT:
            self._inbox.lose("oversized")
        elif self._header is not None:
            if line not in self._header:  # a device that restarts repeats it
                self._inbox.put(Message("", line))
        elif found := self._banner.sift(line):
            self._header = found[0]
            for each in found[0] + found[1]:
                self._inbox.put(Message("", each))


def _is_header(line: bytes) -> bool:
    return bool(NAMES.fullmatch(line)) and not NUMBER.search(line)


def _is_object(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False
