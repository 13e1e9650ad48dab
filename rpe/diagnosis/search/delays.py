"""Looks for dead time by fitting the model again with an input's column shifted.

A score test cannot find it: the fit absorbs most of a delay in its time constants.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from rpe.diagnosis.fitting.descent import descend
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.library.draft import Draft, Place, with_lag
from rpe.diagnosis.library.shapes import USUAL
from rpe.diagnosis.library.term import Term

SHIFTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # samples
MOST_ROWS, MOST_INPUTS = 3000, 6
MOST_MISSES = 6  # shifts in a row that are no better than the best
TRIALS = 4  # of each fit, which has only to show whether its shift is near


def find_delays(base: Fitted, inputs: list[str]) -> Iterator[tuple[Term, dict[str, float], float]]:
    """For each input, the term, the values to fit it from, and what its shift gained."""
    plan, record = base.problem.plan, base.problem.record
    draft, delayed = Draft(base.problem.model), {name for name, _ in plan._resolved.delays}  # type: ignore[attr-defined]
    used = [name for name in inputs if draft.lags(name) and name not in delayed]
    for name in used[:MOST_INPUTS]:
        lags = draft.lags(name)
        shift, found, gain = _best_shift(base, plan.schema.inputs.index(name), -min(lags))
        if found and plan.continuous and lags == {0}:
            yield _dead_time(name, max(shift, 0.5) * record.gap, record.gap), found.named, gain
        elif found and shift:
            step = 1 if plan.continuous else round(record.gap / (plan.schema.dt or record.gap))
            yield _whole_samples(name, shift * max(step, 1), min(lags)), found.named, gain


def _dead_time(name: str, length: float, gap: float) -> Term:
    most = float(f"{2 * length + 2 * gap:.2g}")
    entry = {"value": length, "min": 0, "max": most}
    reason = f"delay {name} by {{delay}}: write {{formula}} for {name}"
    place, formula = Place("inputs", name), "delay({it}, {delay})"
    return Term(f"delay of {name}", place, formula, {"delay": entry}, USUAL, (), reason)


def _whole_samples(name: str, shift: int, lag: int) -> Term:
    reason = f"delay {name} by {shift} more sample(s), as in {with_lag(name, lag + shift)}"
    reason = reason if shift > 0 else f"shorten the delay of {name} by {-shift} sample(s)"
    return Term(
        f"delay of {name}", Place("inputs", name), "{it}", {}, USUAL, (), reason, shift=shift
    )


def _best_shift(base: Fitted, j: int, least: int) -> tuple[int, Fitted | None, float]:
    record = base.problem.record.first(MOST_ROWS)

    @functools.cache
    def fitted(shift: int) -> Fitted | None:
        problem = base.problem.of(base.problem.model, record.with_input_delayed(j, shift))
        start = problem.at(base.values, base.noise, base.ranges)
        return start and descend(start, TRIALS)

    def cost(shift: int) -> float:
        return found.cost if (found := fitted(shift)) else math.inf

    best, most, misses = 0, len(record.rows) // 5, 0
    for shift in (size for size in SHIFTS if size <= most):
        best, misses = (shift, 0) if cost(shift) < cost(best) else (best, misses + 1)
        if misses == MOST_MISSES:
            break
    best = min((best, *(max(-size, least) for size in SHIFTS)), key=cost)
    while (better := min((best, max(best - 1, least), min(best + 1, most)), key=cost)) != best:
        best = better
    return best, fitted(best), float(np.nan_to_num(cost(0) - cost(best)))
