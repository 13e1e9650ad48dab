"""Readings with no times of their own, aligned by when they arrive."""

from streams.content import Mark
from streams.live.payloads import find_time_key
from streams.live.rows import Date, Row, is_label


class Arrivals:
    """Signals share a row until one of them repeats or `span` seconds have passed.

    Their row gets the time of its first arrival, unless one of them is the time. A whole row gets
    its time of arrival only if `stamp` is set.
    """

    def __init__(self, span: float, stamp: bool, saved: Mark) -> None:
        self._span, self._stamp = span, stamp
        self._open: Row | None = saved.get("open")
        self._latest: int = saved.get("latest", 0)  # when the last row began, in nanoseconds
        self._due = span
        self._resumed = self._open is not None
        self._closed: list[Row] = saved.get("closed", [])[:]

    @property
    def is_empty(self) -> bool:
        return not (self._open or self._closed)

    def mark(self) -> Mark:
        return {"open": self._open, "latest": self._latest, "closed": self._closed[:]}

    def add(self, row: Row, whole: bool, arrived: int, now: float) -> None:
        near = self._resumed or arrived - self._latest <= self._span * 1e9
        cells = self._open["cells"] if self._open else {}
        repeats = any(not is_label(c, cells[n]) for n, c in row["cells"].items() if n in cells)
        if self._open and near and not whole and not repeats:
            self._open = Row(number=self._open["number"], cells=self._open["cells"] | row["cells"])
            return
        self._close()
        self._latest = max(arrived, self._latest)  # the system's clock may be set back
        if whole:
            self._closed.append(self._stamped(row) if self._stamp else row)
        else:
            self._open, self._due = row, now + self._span

    def release(self, now: float) -> list[Row]:
        if self._due <= now:
            self._close()
        rows, self._closed = self._closed, []
        return rows

    def _close(self) -> None:
        if row := self._open:
            timed = find_time_key(row["cells"]) and not self._stamp
            self._closed.append(row if timed else self._stamped(row))
        self._open, self._resumed = None, False

    def _stamped(self, row: Row) -> Row:
        time = Date(nanoseconds=self._latest // 1000 * 1000, zoned=True)
        return Row(number=row["number"], cells=row["cells"] | {"time": time})
