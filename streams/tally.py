"""Counts and reports the rows that are dropped."""

import logging
from collections import Counter

from streams.errors import Unreadable

NO_SAMPLES = ("duplicate", "ignored", "retained", "session", "banner")  # kinds that count none
KINDS = ("malformed", "late", "overflow", "oversized", "partial", "gap", "summary", "message")
MOST_TOLD = 10  # of one kind; then only the hundredth, the thousandth and so on
WINDOW = 100  # rows over which failures must not be the majority


class Tally:
    """Reports go to the logger "streams", as warnings."""

    def __init__(self, source: str, strict: bool) -> None:
        self.source, self.strict = source, strict
        self.counts: Counter[str] = Counter()
        self.outlasts_junk = False  # a feed that has had one good row is never given up
        self._good = self._malformed = 0

    def accept(self, rows: int) -> None:
        self._good += rows

    def reject(self, problem: str, line: int | None = None) -> None:
        """Skip a malformed row. Raises if strict, or if most rows so far were malformed."""
        if self.strict:
            raise Unreadable(problem, line)
        self._malformed += 1
        self.drop("malformed", problem, line)
        if self._malformed >= WINDOW and self._is_junk():
            raise Unreadable(f"most rows cannot be read. The last: {problem}", line)

    def drop(self, kind: str, problem: str, line: int | None = None) -> None:
        """Count what is lost for any reason, such as "late", "duplicate" or "overflow"."""
        self.counts[kind] += 1
        count = self.counts[kind]
        if count <= MOST_TOLD or str(count).rstrip("0") == "1":
            place = self.source if line is None else f"{self.source}, line {line}"
            more = f" ({count:,} {kind} so far; not each is told)" * (count >= MOST_TOLD)
            logging.getLogger("streams").warning("%s: skipped: %s%s", place, problem, more)

    def finish(self) -> None:
        """At the end of the source."""
        if self._is_junk():
            total = self._malformed + self._good
            raise Unreadable(f"most rows cannot be read: {self._malformed:,} of {total:,}.")

    def _is_junk(self) -> bool:
        return self._malformed > self._good and not (self.outlasts_junk and self._good > 0)
