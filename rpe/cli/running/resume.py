"""A run's checkpoint: its estimator and monitor, and its place in the source and the outputs."""

import time
from pathlib import Path
from typing import Any

import streams
from rpe import checkpoint
from rpe._core.checkpoint import Arrays, Header, write
from rpe.atomic import remove_drafts
from rpe.cli import console, files
from rpe.errors import DataError
from streams.options import Needs
from streams.reader import open_for
from streams.sinks import is_url

LONGEST = 30.0  # seconds for which samples may go unsaved


class Checkpointer:
    """With no path it keeps nothing."""

    def __init__(self, path: Path | None, every: int) -> None:
        self.path, self.every = path, every
        self.saved: dict[str, Any] = {}  # what the run that came before left
        self.resumed_from: int | None = None
        self.starts_again = False  # the source has no stored place, and may repeat what was taken
        self.unsaved, self._since = 0, time.monotonic()

    def restore(self, runner: Any) -> Any:
        """The stored estimator or monitor, which must have been set up as this one is."""
        if self.path is None:
            return runner
        if self.path.exists():
            stored, self.saved = checkpoint.read(self.path)
            if difference := checkpoint.difference(stored, runner):
                raise DataError(
                    f"{self.path} was saved with {difference}; run as before, or name another "
                    "checkpoint to start afresh"
                )
            runner = stored
            self.resumed_from = getattr(runner, "estimator", runner).samples
            console.say(f"resumed from sample {self.resumed_from:,}")
        remove_drafts(self.path)
        return runner

    def open(self, needs: Needs, source: str, **options: Any) -> Any:
        """The source, at the stored place. Another, such as the next day's, starts at its top."""
        name, mark = self.saved.get("source", (None, None))
        options["durable"] = options["marks"] = self.path is not None
        if name is None or name == files.identity(source):
            self.starts_again = not (mark or is_url(source))
            return open_for(needs, source, resume=mark, **options)
        if mark and Path(source).is_file() and not is_url(name):
            try:
                return open_for(needs, source, resume=mark, **options)  # it may only have moved
            except streams.StreamError:
                pass
        console.say(f"the checkpoint was reading {name}; this source is read from its start")
        self.starts_again = not is_url(source)
        return open_for(needs, source, **options)

    @property
    def room(self) -> int | None:
        """How many more rows until the next is due."""
        return max(self.every - self.unsaved, 1) if self.path else None

    @property
    def is_due(self) -> bool:
        is_stale = self.unsaved and time.monotonic() - self._since > LONGEST
        return bool(self.path and (self.unsaved >= self.every or is_stale))

    def save(self, runner: Any, run: dict[str, Any]) -> None:
        self.write(runner._contents(), run)

    def write(self, contents: tuple[Header, Arrays], run: dict[str, Any]) -> None:
        assert self.path is not None
        write(self.path, contents[0] | {"run": run}, contents[1])
        self.note_saved()

    def note_saved(self) -> None:
        self.unsaved, self._since = 0, time.monotonic()
