"""The smoother, over the states that the filter went through.

It carries the gradient r and curvature N of the later readings' log-likelihood backwards (Bryson
and Frazier), which inverts nothing. With δ for the shift of the filter's mean,
    δ = P·r,    V = P - P·N·P.

That loses V where P is infinite or vast, as it is at the start. There it takes Rauch, Tung and
Striebel's step, with the next state T·z + noise as one more reading of z for the filter's own
`measurement_update`:    δ ← J·(δ + the next correction),    V ← P_left + J·V·Jᵀ.
"""

import math

from rpe._dynamics.equations import VALUE
from rpe._dynamics.readings import unwrap
from rpe._dynamics.system import keep_bounds, measure
from rpe._jit import Routine, kernel
from rpe._jit.block import Block, Indices, Matrix, Tensor, Vector, linked, local
from rpe._jit.status import OK
from rpe._linalg import dense
from rpe._linalg.belief import Belief, Observation, measurement_update, time_update
from rpe._linalg.factor import covariance_entry
from rpe.estimators.kalman.kalman_step import Kalman, advance, place

MOST_MAGNIFIED = 1e5  # round-off in V


class Smoother(Block):
    kalman: Kalman = linked()
    smoothed: Belief = linked()  # its mean is δ
    observation: Observation = linked()
    packed: Vector = linked("kept")
    snapshots: Matrix = linked("count", "kept")  # after each sample
    used: Indices = linked("count")  # the samples that were not skipped
    transitions: Tensor = linked("count", "size", "size")  # T from the sample before; or empty
    noises: Tensor = linked("count", "size", "size")  # Q, likewise
    means: Matrix = linked("count", "size")
    deviations: Matrix = linked("count", "size")
    outputs: Matrix = linked("count", "outputs")
    readings: Matrix = linked("count", "outputs")
    disturbances: Matrix = linked("count", "size")  # of the step after each sample
    inputs: Vector = local("input_count")
    surprise: Vector = local("size")
    is_off_course: int = local()  # a later correction was not the one that r and N assume
    has_next: int = local()
    adjoint: Vector = local("size")  # r
    curvature: Matrix = local("size", "size")  # N
    left: Matrix = local("size", "size")
    square: Matrix = local("size", "size")
    variance: Matrix = local("size", "size")
    work: Vector = local("size")


@Routine
def smooth(s: Smoother) -> int:
    k, size, time = s.kalman, len(s.surprise), 0.0
    for position in range(len(s.used) - 1, -1, -1):
        row, s.has_next = s.used[position], position < len(s.used) - 1
        dense.copy_vector(s.packed, s.snapshots[row])
        if s.has_next:
            _look_ahead(s, time, s.used[position + 1])
            dense.copy_vector(s.packed, s.snapshots[row])
        if s.is_off_course or not _step_by_curvature(s, position < 2 * size):
            _step_by_gain(s)
        for i in range(size):
            s.means[row, i] = k.belief.mean[i] + s.smoothed.mean[i]
        for i in range(size):
            s.disturbances[row, i] = s.surprise[i]
            for j in range(size):
                s.disturbances[row, i] -= s.observation.slopes[i, j] * s.smoothed.mean[j]
            s.surprise[i] = s.smoothed.mean[i] + k.correction[i]
        _record(s, row)
        _add_readings(s)
        s.is_off_course |= k.held_back
        time = k.sample.time
        dense.copy_vector(s.inputs, k.sample.inputs)
    return OK


@kernel
def _look_ahead(s: Smoother, time: float, row: int) -> None:
    """T and Q to the next sample: as they were kept, or from the filter's steps, taken again."""
    k = s.kalman
    if len(s.transitions):
        dense.copy(k.whole_transition, s.transitions[row])
        dense.copy(k.whole_noise, s.noises[row])
    else:
        k.sample.time, k.sample.number = time, row
        dense.copy_vector(k.sample.inputs, s.inputs)
        dense.set_diagonal(k.whole_transition, 1.0)
        dense.set_diagonal(k.whole_noise, 0.0)
        advance(k)
    dense.copy(s.observation.slopes, k.whole_transition)
    dense.copy(s.observation.covariance, k.whole_noise)
    dense.copy_vector(s.observation.errors, s.surprise)
    for i in range(len(s.adjoint)):  # r ← Tᵀ·r and N ← Tᵀ·N·T
        s.work[i] = 0.0
        for j in range(len(s.adjoint)):
            s.left[i, j] = k.whole_transition[j, i]
            s.work[i] += s.left[i, j] * s.adjoint[j]
    dense.copy_vector(s.adjoint, s.work)
    dense.transform(s.curvature, s.left, s.square)


@kernel
def _add_readings(s: Smoother) -> None:
    e = s.kalman.observation
    for c in range(len(e.precisions) - 1, -1, -1):
        precision = e.precisions[c]
        if precision:
            add_reading(
                s.adjoint, s.curvature, s.work, e.rows[c], e.gains[c], e.scores[c], precision
            )


@kernel
def add_reading(
    r: Vector, n: Matrix, work: Vector, h: Vector, k: Vector, score: float, precision: float
) -> None:
    """r ← hᵀ·ε/s + Lᵀ·r and N ← hᵀ·h/s + Lᵀ·N·L, with L = I - k·h."""
    for i in range(len(r)):
        work[i] = 0.0
        for j in range(len(r)):
            work[i] += n[i, j] * k[j]
        score -= k[i] * r[i]
        precision += k[i] * work[i]
    for i in range(len(r)):
        r[i] += h[i] * score
        for j in range(len(r)):
            n[i, j] += h[i] * (h[j] * precision - work[j]) - work[i] * h[j]


@kernel
def _step_by_curvature(s: Smoother, is_early: bool) -> bool:
    """False, and nothing done, if round-off would spoil it. The last sample it always takes."""
    belief, smoothed, p, size = s.kalman.belief, s.smoothed, s.left, len(s.left)
    _fill_finite(p, belief)
    dense.copy(s.variance, p)
    dense.multiply(s.square, p, s.curvature)
    dense.add_product(s.variance, s.square, p, -1.0)
    is_sound = not belief.unknown
    for i in range(size):
        bound = 0.0
        for j in range(size):
            bound += abs(p[i, j]) * math.sqrt(abs(s.curvature[j, j]))
        is_sound &= bound * bound <= MOST_MAGNIFIED * p[i, i] or bound == 0.0
        is_sound &= not is_early or s.variance[i, i] * MOST_MAGNIFIED >= p[i, i]
    if not is_sound and s.has_next:
        return False
    for i in range(size):
        smoothed.mean[i] = 0.0
        for j in range(size):
            smoothed.mean[i] += p[i, j] * s.adjoint[j]
    smoothed.unknown = 0
    dense.set_diagonal(s.square, 0.0)
    _combine(s, s.square, s.variance)
    return True


@kernel
def _step_by_gain(s: Smoother) -> None:
    measurement_update(s.kalman.belief, s.observation)
    dense.copy_vector(s.smoothed.mean, s.observation.step)
    _fill_finite(s.left, s.kalman.belief)
    _combine(s, s.observation.gain, s.left)


@kernel
def _fill_finite(target: Matrix, belief: Belief) -> None:
    for i in range(len(target)):
        for j in range(i + 1):
            target[i, j] = target[j, i] = covariance_entry(belief.factor, i, j)


@kernel
def _combine(s: Smoother, gain: Matrix, added: Matrix) -> None:
    belief, smoothed, size = s.kalman.belief, s.smoothed, len(s.left)
    time_update(smoothed, gain, added)
    for c in range(min(belief.unknown, size - smoothed.unknown)):
        dense.copy_vector(smoothed.directions[smoothed.unknown], belief.directions[c])
        smoothed.unknown += 1


@kernel
def _record(s: Smoother, row: int) -> None:
    k, smoothed = s.kalman, s.smoothed
    for i in range(len(s.surprise)):
        s.deviations[row, i] = math.sqrt(covariance_entry(smoothed.factor, i, i))
        for c in range(smoothed.unknown):
            if abs(smoothed.directions[c, i]) > dense.CANCELLED:
                s.deviations[row, i] = math.inf
    keep_bounds(k.system, s.means[row], s.square[:0])
    place(k, s.means[row])
    k.system.order = VALUE
    measure(k.system)
    dense.copy_vector(s.outputs[row], k.system.measurement.value)
    unwrap(k.system, s.outputs[row], s.readings[row])
