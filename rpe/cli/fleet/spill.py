"""Large arrays with a row for each unit, which lie in a scratch file and not in memory.

Most of a unit's state is past samples, kept for refits and trials. A step only appends to them,
so all but a few of their pages may stay on the disk.
"""

import math
import mmap
import os
import tempfile
from typing import Any

import numpy as np

from rpe.errors import DataError

NEARBY = 1 << 16  # bytes that the system maps along with a page that is read


class Spill:
    def __init__(self, folder: str | None) -> None:
        self._folder = folder if folder and os.path.isdir(folder) else tempfile.gettempdir()
        self._maps: list[tuple[mmap.mmap, int]] = []  # each with the bytes of a row

    def zeros(self, shape: tuple[int, ...], dtype: Any = float) -> Any:
        row = math.prod(shape[1:]) * np.dtype(dtype).itemsize
        if row < mmap.PAGESIZE:
            return np.zeros(shape, dtype)
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                # Room is taken now, since a write through a map cannot report a full disk.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, row * shape[0])
                file.truncate(row * shape[0])
                mapped = mmap.mmap(file.fileno(), row * shape[0])
        except OSError as error:
            raise DataError(
                f"there is no room in {self._folder} for more units ({error.strerror}); free some "
                "there, or put the checkpoint on a larger disk"
            ) from None
        if hasattr(mmap, "MADV_RANDOM"):
            mapped.madvise(mmap.MADV_RANDOM)
        self._maps.append((mapped, row))
        return np.frombuffer(mapped, dtype).reshape(shape)

    def release(self, row: int | None = None) -> None:
        """Give the pages of one row, or of all, back to the system. Their contents stay."""
        for mapped, size in self._maps if hasattr(mmap, "MADV_DONTNEED") else ():
            if row is None:
                mapped.madvise(mmap.MADV_DONTNEED)
            else:
                start = max(row * size - NEARBY, 0) // mmap.PAGESIZE * mmap.PAGESIZE
                mapped.madvise(mmap.MADV_DONTNEED, start, (row + 1) * size + NEARBY - start)
