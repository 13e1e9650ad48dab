"""The Rauch-Tung-Striebel smoother, over the states that the filter went through.

The next state, T·z + noise, is treated as one more reading of z. The filter's own `condition` then
gives the smoother's gain J and what is left of P, also where P is singular or infinite:
    δ ← J·(δ + the next correction),    V ← P_left + J·V·Jᵀ.
Carrying the shift δ from the filtered mean, not the mean, keeps round-off from growing backwards.
"""

import math

from rpe.kernels import dense
from rpe.kernels.belief import Belief, Evidence, carry, condition
from rpe.kernels.block import Block, Indices, Matrix, Vector, linked, local
from rpe.kernels.compiler import Routine, kernel
from rpe.kernels.equations import VALUE
from rpe.kernels.factor import covariance_entry
from rpe.kernels.kalman import Kalman, advance, place
from rpe.kernels.status import OK
from rpe.kernels.system import measure


class Smoother(Block):
    kalman: Kalman = linked()
    smoothed: Belief = linked()  # its mean is δ
    evidence: Evidence = linked()
    memory: Vector = linked("kept")
    memories: Matrix = linked("count", "kept")  # after each sample
    used: Indices = linked("count")  # the samples that were not skipped
    means: Matrix = linked("count", "size")
    deviations: Matrix = linked("count", "size")
    outputs: Matrix = linked("count", "outputs")
    disturbances: Matrix = linked("count", "size")  # of the step after each sample
    inputs: Vector = local("input_count")
    surprise: Vector = local("size")
    left: Matrix = local("size", "size")


@Routine
def smooth(s: Smoother) -> int:
    k, size, time = s.kalman, len(s.surprise), 0.0
    dense.set_diagonal(s.evidence.gain, 0.0)
    for position in range(len(s.used) - 1, -1, -1):
        row, is_last = s.used[position], position == len(s.used) - 1
        dense.copy_vector(s.memory, s.memories[row])
        if not is_last:
            _look_ahead(s, time)
            dense.copy_vector(s.memory, s.memories[row])
            condition(k.belief, s.evidence)
        _combine(s)
        for i in range(size):
            shift = s.smoothed.mean[i] = 0.0 if is_last else s.evidence.step[i]
            s.means[row, i] = k.belief.mean[i] + shift
        for i in range(size):
            s.disturbances[row, i] = s.surprise[i]
            for j in range(size):
                s.disturbances[row, i] -= s.evidence.slopes[i, j] * s.smoothed.mean[j]
            s.surprise[i] = s.smoothed.mean[i] + k.correction[i]
        _record(s, row)
        time = k.sample.time
        dense.copy_vector(s.inputs, k.sample.inputs)
    return OK


@kernel
def _look_ahead(s: Smoother, time: float) -> None:
    """Repeat the filter's steps to the next sample, which succeeded before, for their T and Q."""
    k = s.kalman
    k.sample.time = time
    dense.copy_vector(k.sample.inputs, s.inputs)
    dense.set_diagonal(k.whole_transition, 1.0)
    dense.set_diagonal(k.whole_noise, 0.0)
    advance(k)
    dense.copy(s.evidence.slopes, k.whole_transition)
    dense.copy(s.evidence.covariance, k.whole_noise)
    dense.copy_vector(s.evidence.errors, s.surprise)


@kernel
def _combine(s: Smoother) -> None:
    belief, smoothed, size = s.kalman.belief, s.smoothed, len(s.left)
    for i in range(size):
        for j in range(size):
            s.left[i, j] = covariance_entry(belief.factor, i, j)
    carry(smoothed, s.evidence.gain, s.left)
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
    place(k, s.means[row])
    k.system.order = VALUE
    measure(k.system)
    dense.copy_vector(s.outputs[row], k.system.measurement.value)
