"""Whether an input answers to a fit's errors, as under a controller (Granger, 1969)."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from rpe._jit.block import Matrix, Vector

PAST = 8  # samples
LEVEL = 1e-4
STEP = 6.0  # times an input's median surprise


def feedback_share(u: Vector, errors: Vector) -> float:
    """Of what its own past does not foretell of the input, what the errors do; 0 if not clearly."""
    if len(u) < 10 * PAST:
        return 0.0
    own, seen = (sliding_window_view(x, PAST + 1) for x in (u - u.mean(), np.nan_to_num(errors)))
    known, now = np.c_[own[:, :-1], np.ones(len(own))], own[:, -1]

    def surprises(terms: Matrix, rows: Any) -> Vector:
        return now[rows] - terms[rows] @ np.linalg.lstsq(terms[rows], now[rows])[0]

    # Steps of the input, or of a set point, would drown out what lies between them.
    sizes = abs(surprises(known, slice(None)))
    is_calm = sizes <= STEP * np.median(sizes)
    alone, both = (surprises(terms, is_calm) for terms in (known, np.c_[known, seen]))
    share = 1 - (both @ both) / (alone @ alone + 1e-300)
    is_clear = chdtrc(PAST + 1, len(alone) * share) < LEVEL and alone.std() > 1e-9 * u.std()
    return float(share) if is_clear else 0.0
