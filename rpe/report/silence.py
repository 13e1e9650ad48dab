"""When a run, or each of many units, last had a sample, and each of its signals a value.

That is one row of numbers a unit. Times are seconds by the system's clock, so that a checkpoint
can hold them.
"""

from typing import Any

import numpy as np

from rpe._jit.block import Matrix

HEARD, USUAL_GAP, SIGNALS = 0, 1, 2  # a row's columns
STALE_SECONDS, STALE_GAPS = 60.0, 10  # a feed is stale after both
FADING = 0.9  # of the longest recent gap, at each new one


def heard(before: Matrix, has_value: Any, now: float) -> Matrix:
    """Samples have come, with values for these signals. A row of zeros is a new unit's."""
    is_new = before[:, HEARD] == 0
    after = np.full(before.shape, now)
    after[:, USUAL_GAP] = np.maximum(FADING * before[:, USUAL_GAP], now - before[:, HEARD])
    after[is_new, USUAL_GAP] = 0.0
    after[:, SIGNALS:] = np.where(has_value | is_new[:, None], now, before[:, SIGNALS:])
    return after


def statuses(rows: Matrix, now: float) -> Any:
    """`stale` for no samples, `silent` for samples with no value in them, and otherwise `ok`."""
    longest = np.maximum(STALE_SECONDS, STALE_GAPS * rows[:, USUAL_GAP])
    is_empty = now - rows[:, SIGNALS:].max(axis=1, initial=0.0) > longest
    return np.select([now - rows[:, HEARD] > longest, is_empty], ["stale", "silent"], "ok")
