"""The excerpt's samples as a record, and what is done to them between updates."""

import numpy as np

from rpe._core.guard import GROSS
from rpe._dynamics.left_out import leave_out
from rpe._jit.block import Indices, Matrix, Vector
from rpe.estimators.innovations.replay import LOST, NONE, RESTARTED
from rpe.estimators.innovations.revision.criterion import Record
from rpe.estimators.innovations.revision.excerpt import FRESH, Excerpt
from rpe.model.plan import Plan

UNGUARDED = 32  # first samples, in which the guard had little to compare with
SPARED = 4  # a quarter of the samples and of the inputs' moves; it widens errors by a sixth
SD_PER_MEDIAN = 1.48  # of a Gaussian error's size


def kept_rows(e: Excerpt) -> tuple[Indices, Indices]:
    """Their slots and their places in those, in order of time."""
    length = e.rows.shape[1]
    slots = np.argsort(e.numbers, kind="stable")[np.count_nonzero(e.numbers == 0) :]
    count = max(len(slots) - 1, 0) * length + int(e.filled)
    return np.repeat(slots, length)[:count], np.tile(np.arange(length), len(slots))[:count]


def as_record(e: Excerpt, plan: Plan) -> Record:
    m, (slots, places) = len(e.recursion.sample.readings), kept_rows(e)
    rows, numbers = e.rows[slots, places], e.numbers[slots]
    marks = np.where(rows[:, -1] == FRESH, RESTARTED, np.where(rows[:, -1], LOST, NONE))
    marks = np.where(np.diff(numbers, prepend=0) > 1, slots, marks)
    record = Record(rows[:, : -m - 1].copy(), rows[:, -m - 1 : -1].copy(), marks, e.states)
    for start in (
        np.flatnonzero((marks >= 0) | (marks == RESTARTED)) if plan.has_events or plan.lags else ()
    ):
        _skip_unknown_past(record, int(start), plan)
    if skips_start(record.rows, plan):
        _skip_unknown_past(record, 0, plan)
    return record


def skips_start(rows: Matrix, plan: Plan) -> bool:
    """A plant that is not at rest had unknown inputs. But a step test has nothing to spare."""
    if not (plan.unknown and plan.longest_delay and len(rows)):
        return False
    times, inputs = rows[:, -1], rows[:, len(plan.schema.outputs) : -1]
    end = int(np.searchsorted(times, times[0] + plan.longest_delay))
    moves = np.diff(inputs, axis=0) ** 2
    return SPARED * end < len(times) and all(SPARED * moves[:end].sum(0) <= moves.sum(0))


def _skip_unknown_past(record: Record, start: int, plan: Plan) -> None:
    """Just after samples that are gone, delayed inputs and totals still reach back into them."""
    rows, marks = record.rows[start:], record.marks[start:]
    is_known = np.r_[rows[:, -1] >= rows[0, -1] + plan.longest_delay, True]
    end = max(int(is_known.argmax()), plan.lags)
    leave_out(rows[:, : len(plan.schema.outputs)], slice(end))
    if 0 < end < len(marks) and marks[end] == NONE:
        marks[end] = LOST
    for j in plan.totals:
        leave_out(rows[:, j], np.flatnonzero(~np.isnan(rows[:, j]))[:1])


def drop_later(e: Excerpt) -> None:
    """Its counters have been put back, so the stretches that came after them must go."""
    is_later = e.numbers > (e.count - e.filled) // e.rows.shape[1] + 1
    e.numbers[is_later] = e.precisions[is_later] = 0


def credit(e: Excerpt, precisions: Matrix) -> None:
    """Replace what each stretch is thought to have taught, given that of each sample."""
    slots = kept_rows(e)[0]
    firsts = np.flatnonzero(np.diff(slots, prepend=-1))
    e.precisions[slots[firsts]] = np.nan_to_num(np.add.reduceat(precisions, firsts))


def drop_early_errors(e: Excerpt, record: Record, errors: Matrix) -> bool:
    """Drop first readings that stand apart from their neighbours and leave a large error."""
    (slots, places), guard = kept_rows(e), e.recursion.sample.guard
    before = int(guard.rejected)
    for j, sizes in enumerate(abs(errors).T):
        if np.isnan(sizes).all():
            continue
        gate = GROSS * SD_PER_MEDIAN * np.nanmedian(sizes)
        rows = np.flatnonzero(~np.isnan(record.rows[: UNGUARDED + 4, j]))
        for i, row in enumerate(rows[:-2]):
            is_large = (sizes[row : rows[i + 2] + 1] > gate).any()
            if is_large and _stands_apart(record.rows[rows, j], i, gate):
                leave_out(e.rows, (slots[row], places[row], j))
                guard.rejected += 1
    return bool(guard.rejected > before)


def _stands_apart(readings: Vector, i: int, gate: float) -> bool:
    near = np.sort(np.delete(readings, i)[max(i - 2, 0) :][:4])
    spread = np.ptp(near[:-1] if readings[i] > near[-1] else near[1:])  # one more may be gross
    return bool(abs(readings[i] - np.median(near)) > max(gate, GROSS / 2 * spread))
