"""Finds a wild value: far outside all that its signal has shown, and borne out by nothing.

The guard cannot see a wild input, since the readings are sound and only the prediction is off. Nor
does it serve black boxes, or judge a stream's first values.
"""

import math

from rpe._core.guard import GROSS, MOST_IN_A_ROW, SUSPECT, is_placeholder
from rpe._jit import kernel
from rpe._jit.block import Block, Indices, Vector, kept, local

FAR = 5.0  # widths of its range; a nearer spike weighs no more than about 100 samples
FAR_FIRST = 30.0  # times the second reading: a first one that is less may be a fast decay's
EARLY = 16  # samples, before which a range says little; a spike is judged once so many more came
PLAIN = 1000.0  # times the largest of the others: so wild a one need not wait
ASTRAY = 3.0  # widths of the readings' range: an early error that speaks against an input's spike
HORIZON = 64  # samples, and then any delay, within which an input's effect shows


class Spikes(Block):
    """Its columns are the outputs, and then the inputs."""

    has_model: int = local()  # whose first guess predicts the readings' size
    looks_back: int = local()  # the estimator's refits find early readings that are wrong
    longest_delay: float = local()

    lowest: Vector = kept("columns")  # but for the spike
    highest: Vector = kept("columns")
    count: int = kept()
    stirred: int = kept()  # the count at which an input was last far out
    pending: int = kept()  # how many columns have a spike
    value: Vector = kept("columns")  # of the spike; NaN for none
    number: Indices = kept("columns")  # the count at which it came
    time: Vector = kept("columns")
    in_a_row: Indices = kept("columns")  # far values, up to the latest; 0 once the signal is back
    was_used: Indices = kept("outputs")  # a reading's spike
    early_error: Vector = kept("outputs")  # the largest since an input's early spike
    left_out: Indices = kept("columns")  # of the sample that is about to be taken again
    calm_lowest: Vector = kept("outputs")  # a reading beyond these bears an input out
    calm_highest: Vector = kept("outputs")
    calm_variance: Vector = kept("outputs")  # of the innovations, before an input's spike

    last: Vector = local("outputs")  # the readings before the sample in hand
    last_variance: Vector = local("outputs")  # of their innovations


@kernel
def note(s: Spikes, entry: Vector) -> bool:
    """Before the step. True if the entry holds a new spike of an input."""
    is_new = False
    s.count += 1
    for c in range(len(s.value)):
        value = entry[c]
        if s.lowest[c] <= value <= s.highest[c]:
            s.in_a_row[c] = 0
        elif not math.isnan(value):
            is_new |= _note_outside(s, c, value, entry[len(s.value)]) and c >= len(s.last)
    return is_new


@kernel
def _note_outside(s: Spikes, c: int, value: float, time: float) -> bool:
    if s.lowest[c] > s.highest[c]:
        s.lowest[c] = s.highest[c] = value
        return False
    first = s.lowest[c]
    if s.count == 2 and abs(first) > (FAR_FIRST if c < len(s.last) else FAR) * abs(
        value
    ):  # the very first may be the wild one
        s.lowest[c] = s.highest[c] = value
        _open(s, c, first, time)
        s.number[c] = 1
        if c < len(s.last):
            s.was_used[c] = not (s.has_model and is_placeholder(first))
        return False
    is_far = _is_far(s, c, value)
    is_believed = is_far and s.in_a_row[c] >= (MOST_IN_A_ROW if c < len(s.last) else 1)
    if is_believed and c >= len(s.last) and s.count > EARLY and s.in_a_row[c] < MOST_IN_A_ROW:
        # The range waits, since one wild value in it would hide all later ones.
        ratio = value / s.value[c]
        if ratio < 1 / FAR or ratio > FAR:  # it does not agree, so the first was alone
            s.in_a_row[c] = 0
        else:
            forget(s, c)
            s.in_a_row[c] += 1
        return False
    if is_believed or not is_far:
        if is_believed:
            forget(s, c)
        _widen(s, c, value)
        s.in_a_row[c] = 0
        return False
    if s.number[c] <= EARLY and abs(s.value[c]) > abs(value):  # the first has yet to be judged
        _widen(s, c, value)
        return False
    if s.count <= 2 * EARLY and not math.isnan(s.value[c]):
        _widen(s, c, s.value[c])
    _open(s, c, value, time)
    s.in_a_row[c] += 1
    return True


@kernel
def _open(s: Spikes, c: int, value: float, time: float) -> None:
    s.pending += math.isnan(s.value[c])
    s.value[c], s.number[c], s.time[c] = value, s.count, time
    if c < len(s.last):
        s.was_used[c] = 0
    else:
        s.stirred = s.count


@kernel
def _widen(s: Spikes, c: int, value: float) -> None:
    s.lowest[c], s.highest[c] = min(s.lowest[c], value), max(s.highest[c], value)


@kernel
def _size(s: Spikes, c: int) -> float:
    return max(abs(s.lowest[c]), abs(s.highest[c]))


@kernel
def _is_far(s: Spikes, c: int, value: float) -> bool:
    reach = FAR * ((s.highest[c] - s.lowest[c]) * (s.count > EARLY) or _size(s, c))
    return not s.lowest[c] - reach <= value <= s.highest[c] + reach


@kernel
def _is_plain(s: Spikes, c: int) -> bool:
    return bool(abs(s.value[c]) > PLAIN * _size(s, c))


@kernel
def is_wild(s: Spikes, c: int) -> bool:
    """Whether the column has a spike, and other values to measure it by."""
    is_pending = not math.isnan(s.value[c])
    return is_pending and _size(s, c) > 0.0 and _is_far(s, c, s.value[c])


@kernel
def note_calm(s: Spikes, j: int) -> None:
    margin = (s.highest[j] - s.lowest[j]) / 2
    s.calm_lowest[j], s.calm_highest[j] = s.lowest[j] - margin, s.highest[j] + margin
    s.calm_variance[j] = s.last_variance[j]


@kernel
def refutes_input(s: Spikes, c: int, j: int, reading: float, error: float, variance: float) -> bool:
    """After the step: the prediction has followed an input's spike, and this reading has not."""
    if s.number[c] <= EARLY:
        s.early_error[j] = max(s.early_error[j], abs(error) * math.isnan(s.value[j]))
        return False
    if not s.calm_lowest[j] <= reading <= s.calm_highest[j]:
        if math.isnan(s.value[j]) or abs(error) < abs(reading - s.last[j]) / 2:
            _widen(s, c, s.value[c])
            forget(s, c)
        return False
    # Until the input is back, it may be a step, and a first guess at its gain may be far off.
    is_sure = s.in_a_row[c] == 0 or error * error > SUSPECT * SUSPECT * variance or _is_plain(s, c)
    is_gross = error * error > GROSS * GROSS * s.calm_variance[j]
    has_moved = abs(reading - s.last[j]) > abs(error) / 2
    return is_gross and is_sure and not has_moved and is_wild(s, c)


@kernel
def refutes_reading(s: Spikes, j: int, error: float, variance: float) -> bool:
    """After a step that used a reading's spike: nothing foretold it."""
    s.was_used[j] = is_off = not abs(error) < abs(s.value[j] - s.highest[j]) / 2
    if s.count <= EARLY or not is_wild(s, j):
        return False
    if not 0 < s.stirred > s.count - HORIZON:  # the spike itself may have widened a prior
        variance = min(variance, s.last_variance[j])
    if is_off and not error * error < GROSS * GROSS * variance:
        return True
    _widen(s, j, s.value[j])
    forget(s, j)
    return False


@kernel
def has_spoiled_start(s: Spikes, c: int) -> bool:
    """An early spike has proved lone and wild, after it was used."""
    if not (s.number[c] <= EARLY and s.in_a_row[c] == 0 and is_wild(s, c)):
        return False
    is_plain = _is_plain(s, c)
    if s.count <= s.number[c] + (MOST_IN_A_ROW if is_plain else EARLY):
        return False
    if c < len(s.last):
        return s.was_used[c] > 0 and (is_plain or not s.looks_back)
    is_refuted = is_plain and not s.has_model
    for j in range(len(s.last) * s.has_model):
        is_refuted |= s.early_error[j] > ASTRAY * (s.highest[j] - s.lowest[j]) >= 0.0
    return is_refuted


@kernel
def expire(s: Spikes, c: int, time: float) -> None:
    """One that did no harm is forgotten, unless it is all that its signal has shown."""
    if s.count > s.number[c] + HORIZON and not 0.0 <= time - s.time[c] < s.longest_delay:
        if not is_wild(s, c):
            _widen(s, c, s.value[c])
        forget(s, c)


@kernel
def forget(s: Spikes, c: int) -> None:
    s.pending -= not math.isnan(s.value[c])
    s.value[c] = math.nan
