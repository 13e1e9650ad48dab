"""A fleet's checkpoint: an SQLite file with a snapshot of each unit, and the batches since.

Writing every unit at each save would take far too long. A batch is small, and taking it again
gives the same bits, so a save adds only those; snapshots are renewed a few at a time.
"""

import contextlib
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from rpe.checkpoint import FLEET
from rpe.cli.fleet.batch import Batch
from rpe.cli.fleet.changes import changed, changes
from rpe.errors import DataError

APPLICATION, VERSION = int.from_bytes(b"rpef"), 2
SCHEMA = (
    "CREATE TABLE setup (checksum INTEGER, content)",
    "CREATE TABLE runs (save INTEGER PRIMARY KEY, checksum INTEGER, content)",
    "CREATE TABLE names (unit INTEGER PRIMARY KEY, name TEXT)",
    "CREATE TABLE snapshots (unit INTEGER PRIMARY KEY, batch INTEGER, checksum INTEGER, content)",
    "CREATE TABLE batches (batch INTEGER PRIMARY KEY, rows INTEGER, checksum INTEGER, content)",
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)


def _is_journal(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return file.read(len(FLEET)) == FLEET


class Journal:
    """Nothing counts until `commit`. With no path, it lasts as long as the process."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.name = "the fleet's scratch file" if path is None else os.fspath(path)
        if path and os.path.exists(path) and os.path.getsize(path) and not _is_journal(path):
            raise DataError(f"{path} is no checkpoint of a fleet; run as before, or name another")
        self._run: dict[str, Any] = {}  # as last stored
        self._room = 0  # bytes of its changes that may yet be
        place = os.path.abspath(path) if path else ""
        with self._naming():
            self._file = sqlite3.connect(place, 0, isolation_level=None, check_same_thread=False)
        try:
            self._open()
        except BaseException:
            self._file.close()
            raise

    def _open(self) -> None:
        self._do("PRAGMA locking_mode = EXCLUSIVE")
        [(application,)], [(version,)] = (
            self._do(f"PRAGMA {name}") for name in ("application_id", "user_version")
        )
        is_new = not self._do("SELECT name FROM sqlite_master")
        if not is_new and application != APPLICATION:
            raise DataError(f"{self.name} is a database, but no rpe checkpoint; name another")
        if version > VERSION:
            raise DataError(f"{self.name} has format version {version}; upgrade rpe")
        for setting in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = OFF"):
            self._do(f"PRAGMA {setting}")
        for statement in ("BEGIN IMMEDIATE", *SCHEMA * is_new):
            self._do(statement)

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_BUSY:
                raise DataError(f"{self.name} is in use by another run; stop that first") from None
            raise DataError(f"{self.name}: {error}") from None

    def _do(self, statement: str, *values: Any) -> list[Any]:
        with self._naming():
            return self._file.execute(statement, values).fetchall()

    def _checked(self, checksum: int, content: bytes) -> bytes:
        if not isinstance(content, bytes) or zlib.crc32(content) != checksum:
            raise DataError(f"{self.name} is damaged; restore a copy, or name another checkpoint")
        return content

    def setup(self) -> Any:
        """None until there is a unit."""
        found = self._do("SELECT checksum, content FROM setup")
        return json.loads(self._checked(*found[0])) if found else None

    def set_setup(self, setup: Any) -> None:
        content = json.dumps(setup).encode()
        self._do("INSERT INTO setup VALUES (?, ?)", zlib.crc32(content), content)

    def run(self) -> dict[str, Any]:
        """Its places in the source and the outputs, and its counts. Empty before the first save."""
        run: dict[str, Any] = {}
        for found in self._do("SELECT checksum, content FROM runs ORDER BY save"):
            run = changed(run, json.loads(self._checked(*found)))
        return run

    def set_run(self, run: dict[str, Any]) -> None:
        """Only what has changed, until that adds up to more than the whole."""
        if is_whole := self._room <= 0:
            self._do("DELETE FROM runs")
        content = json.dumps(changes(None if is_whole else self._run, run)).encode()
        self._do("INSERT INTO runs VALUES (NULL, ?, ?)", zlib.crc32(content), content)
        self._run, self._room = run, len(content) if is_whole else self._room - len(content)

    def names(self) -> list[str]:
        return [name for (name,) in self._do("SELECT name FROM names ORDER BY unit")]

    def add_name(self, unit: int, name: str) -> None:
        self._do("INSERT INTO names VALUES (?, ?)", unit, name)

    def snapshot_batches(self) -> dict[int, int]:
        """By unit, the last batch that its snapshot holds."""
        return dict(self._do("SELECT unit, batch FROM snapshots"))

    def snapshot(self, unit: int) -> bytes:
        [found] = self._do("SELECT checksum, content FROM snapshots WHERE unit = ?", unit)
        return self._checked(*found)

    def set_snapshots(self, batch: int, contents: Iterable[tuple[int, bytes]]) -> None:
        for unit, content in contents:
            values = unit, batch, zlib.crc32(content), content
            self._do("REPLACE INTO snapshots VALUES (?, ?, ?, ?)", *values)

    def batch_sizes(self) -> list[tuple[int, int]]:
        """Each one's number and rows, oldest first."""
        return self._do("SELECT batch, rows FROM batches ORDER BY batch")

    def batch(self, number: int) -> Batch:
        [found] = self._do("SELECT checksum, content FROM batches WHERE batch = ?", number)
        return Batch.from_bytes(self._checked(*found))

    def add_batch(self, number: int, batch: Batch) -> None:
        content = batch.to_bytes()
        values = number, len(batch), zlib.crc32(content), content
        self._do("INSERT INTO batches VALUES (?, ?, ?, ?)", *values)

    def drop_batch(self, number: int) -> None:
        self._do("DELETE FROM batches WHERE batch = ?", number)

    def commit(self) -> None:
        self._do("COMMIT")
        self._do("BEGIN IMMEDIATE")

    def close(self) -> None:
        self._file.close()
