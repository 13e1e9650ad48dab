"""Finds outages and gross errors, for every estimator that has a model.

An error is measured against the stream's own recent errors, so wrong noise levels reject nothing.
"""

import math
from typing import Any

import numpy as np

from rpe._dynamics.left_out import LEFT_OUT
from rpe._jit import kernel
from rpe._jit.block import Block, Indices, Matrix, Vector, fixed, kept, local

GROSS = 7.0  # deviations: no Gaussian noise reaches it, and a smaller error does little harm
SUSPECT = 3.5  # deviations that show, soon after an outage, that the state is lost
EARLY_DOUBT = 20.0  # the gate is about 1 + this/n times as wide after only n readings
LEVEL_RATE = 0.02  # the usual error is a mean over about 50 readings
MOST_IN_A_ROW = 3  # one more gross error is the plant's own doing
WILD = 50.0  # deviations: so far out, a run that jumps about is a garbled signal's
SMOOTH = 0.2  # of an error: the plant's own doing is within this of the last, or of their trend
MOST_GARBLED = 30  # in a row; one more is the sensor's new noise
BORNE_OUT = 0.5  # of a gross error: if the next accepted one is so large, both were real
RESOLUTION = 1e-13  # of a reading: a smaller sd is round-off, and the model claims to be exact
LEAST_PLACEHOLDER = 999.0  # in size
GRACE = 10  # readings within which an unmeasured state's error shows
LONG_OUTAGE = 4.0  # usual gaps with no input, after which the state counts as lost at once
HELD_BY_DESIGN = 0.3  # an input that is missing from such a share of samples is meant to hold
LEAST_GAPS, GAP_RATE = 8, 0.05  # the usual gap needs so many, and is a mean over about 20


class Guard(Block):
    distrusts_outages: int = fixed()  # otherwise only a large error shows that the state is lost
    has_inputs: int = fixed()  # that are held, and so go stale

    gaps: int = kept()
    usual_gap: float = kept()
    gap_deviation: float = kept()
    input_gap_rate: float = kept()
    outage: float = kept()  # usual gaps since the last reading, in which an input was not known
    longest_delay: float = local()
    stale_for: float = kept()  # the time until a delay has let the last outage through
    grace: int = kept()
    is_lost: int = kept()  # the state was restarted, and no reading has come since
    outages: int = kept()  # after which the state was found afresh
    is_counted: int = kept()  # the present one is among those
    counts: Vector = kept("outputs")
    level: Vector = kept("outputs")  # the mean squared error, over its stated variance
    in_a_row: Indices = kept("outputs")
    gross_error: Vector = kept("outputs")  # the latest
    gross_trend: Vector = kept("outputs")  # its change from the one before
    garbled: Indices = kept("outputs")  # in a row
    last: Vector = kept("outputs")  # accepted reading
    is_moving: Indices = kept("outputs")  # that differed from the one before
    placeholder: Vector = kept("outputs")  # a gross reading, left out for as long as it repeats
    rejected: int = kept()

    lacks_input: int = local()
    is_gross: Indices = local("outputs")
    is_borne_out: Indices = local("outputs")  # this reading shows that those left out were real


@kernel
def follow_gaps(g: Guard, gap: float) -> bool:
    """Whether this one is clearly longer than usual, even for irregular times."""
    is_long = g.gaps >= LEAST_GAPS and gap > 1.5 * g.usual_gap + 10 * g.gap_deviation
    if gap > 0.0:
        g.gaps += 1
        rate = GAP_RATE if g.gaps * GAP_RATE > 1 else 1 / g.gaps
        change = (min(gap, 3 * g.usual_gap) if is_long else gap) - g.usual_gap
        g.usual_gap += rate * change
        g.gap_deviation += rate * (abs(change) * (g.gaps > 1) - g.gap_deviation)
    return is_long


@kernel
def receive(g: Guard, readings: Vector, is_lacking: bool, gap: float, is_long: int) -> None:
    """Before the step: note any outage, and take placeholders away. `is_lacking`: of an input."""
    is_read = False
    for j in range(len(readings)):
        is_first = g.counts[j] < 2 and is_placeholder(readings[j])
        if is_first or readings[j] == g.placeholder[j]:
            readings[j], g.rejected = LEFT_OUT, g.rejected + 1
        is_read |= not math.isnan(readings[j])
    if is_read and (is_lacking or g.input_gap_rate > 1e-3):
        g.input_gap_rate += (is_lacking - g.input_gap_rate) / min(g.gaps + 1.0, 500.0)
    g.lacks_input = is_lacking and (g.input_gap_rate < HELD_BY_DESIGN or g.outage >= LONG_OUTAGE)
    long_gap, g.stale_for = gap * is_long, max(g.stale_for - gap, 0.0)
    if g.lacks_input or long_gap:
        g.grace, g.outage = GRACE, g.outage + max(long_gap / (g.usual_gap or 1.0), 1.0)
        g.stale_for = g.longest_delay if g.outage >= LONG_OUTAGE else g.stale_for
    if g.stale_for:
        g.grace, g.lacks_input = GRACE, 1


@kernel
def is_placeholder(reading: float) -> bool:
    """What loggers write for no reading. Alone, it condemns only a stream's first readings."""
    found = abs(reading) >= 1e30 or reading == -32768.0
    for nines in (-999.0, -9999.0, -99999.0, -999999.0):
        found |= reading == nines or reading == nines - 0.9
    return found


@kernel
def find_gross(g: Guard, readings: Vector, errors: Vector, covariance: Matrix) -> bool:
    """Fill in `is_gross`. True if an outage has lost the state."""
    is_lost = g.distrusts_outages > 0 and g.has_inputs > 0 and g.outage >= LONG_OUTAGE
    is_lost, is_read, is_suspect = is_lost or g.is_lost > 0, False, False
    for j in range(len(readings)):
        g.is_gross[j] = g.is_borne_out[j] = 0
        if math.isnan(readings[j]):
            continue
        is_read, count, level = True, g.counts[j], max(g.level[j], 1.0)
        is_exact = not covariance[j, j] > (RESOLUTION * g.last[j]) ** 2
        square = 0.0 if is_exact else errors[j] * errors[j] / covariance[j, j]
        if square > SUSPECT * SUSPECT * level and count:
            gate = GROSS * GROSS * level * (1 + EARLY_DOUBT * EARLY_DOUBT / (count * count))
            if g.grace and g.has_inputs and not is_placeholder(readings[j]):
                is_suspect = True
                continue
            # A reading that has hardly moved is not to blame for its error.
            has_jumped = abs(readings[j] - g.last[j]) > abs(errors[j]) / 2
            is_wild = square * GROSS * GROSS > gate * WILD * WILD
            if square > gate and has_jumped and _extends_run(g, j, errors[j], is_wild):
                g.is_gross[j] = 1
                g.placeholder[j] = (
                    readings[j] if g.is_moving[j] or is_placeholder(readings[j]) else math.nan
                )
                continue
            g.level[j] = square if square > gate else g.level[j]
            g.is_borne_out[j] = g.in_a_row[j] > 0 and errors[j] / g.gross_error[j] > BORNE_OUT
        g.counts[j], g.in_a_row[j], g.placeholder[j] = count + 1, 0, math.nan
        g.is_moving[j], g.last[j], g.garbled[j] = readings[j] != g.last[j], readings[j], 0
        rate = LEVEL_RATE if count * LEVEL_RATE > 1 else 1 / (count + 1)
        g.level[j] += rate * (square * (not is_lost) - g.level[j])
    is_lost = is_read and (is_lost or is_suspect)
    g.is_lost *= not is_read
    if is_read and g.grace:
        g.outages += is_lost and not g.is_counted
        g.grace, g.outage = g.grace - 1, g.outage * g.lacks_input
        g.is_counted = g.grace > 0 and (is_lost or g.is_counted > 0)
    for j in range(len(readings) * is_lost):
        g.is_gross[j] *= is_placeholder(readings[j])
    return is_lost


@kernel
def _extends_run(g: Guard, j: int, error: float, is_wild: bool) -> bool:
    """Whether a run of gross errors has room for this one. Garbled ones start it afresh."""
    trend = error - g.gross_error[j] * (g.in_a_row[j] > 0)
    is_rough = min(abs(trend), abs(trend - g.gross_trend[j])) > SMOOTH * abs(error)
    if g.in_a_row[j] and is_wild and is_rough and g.garbled[j] < MOST_GARBLED:
        g.in_a_row[j], g.garbled[j] = 0, g.garbled[j] + 1
    if g.in_a_row[j] == MOST_IN_A_ROW:
        return False
    g.in_a_row[j], g.gross_error[j], g.gross_trend[j] = g.in_a_row[j] + 1, error, trend
    return True


@kernel
def is_coded(value: float, last: float) -> bool:
    """An input that has jumped to a placeholder, and so is missing."""
    return is_placeholder(value) and not abs(value - last) < abs(value) / 2


def placeholders_in(table: Matrix) -> Any:
    """Flags for those that no other value of their column comes near."""
    flags = np.zeros(table.shape, bool)
    for found, column in zip(flags.T, table.T, strict=True):
        large = column[np.isfinite(column) & (abs(column) >= LEAST_PLACEHOLDER)]
        for code in filter(is_placeholder, np.unique(large)):
            distances = abs(column[column != code] - code)
            found |= (column == code) & ~(distances < abs(code) / 2).any()
    return flags
