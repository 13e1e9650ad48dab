"""One run a checkpoint, by a lock that the system releases when its holder dies."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from rpe.errors import DataError


@contextlib.contextmanager
def locked(checkpoint: Path) -> Iterator[None]:
    """The lock is on a file beside it, since the checkpoint itself is replaced at each save."""
    target = checkpoint.resolve()
    path = target.with_name(f".{target.name}.lock")
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, str(checkpoint)) from None
        try:
            if not _take(descriptor):
                raise DataError(
                    f"another run is using {checkpoint}; stop it first, or name another checkpoint"
                )
            if not _is_at(descriptor, path):  # its last holder has just removed it
                continue
            try:
                yield
                return
            finally:
                with contextlib.suppress(OSError):
                    path.unlink()
        finally:
            os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
