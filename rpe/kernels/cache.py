"""Where compiled code is kept between runs."""

import os
import tempfile
from pathlib import Path

import platformdirs


def cache_folder(*parts: str) -> Path:
    """A folder of the cache, which need not exist: under RPE_CACHE, or the user's cache."""
    return Path(os.environ.get("RPE_CACHE") or platformdirs.user_cache_dir("rpe"), *parts)


def is_writable(folder: Path) -> bool:
    """Create the folder if need be, and tell whether files can be put in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
