"""A Gaussian belief that may know nothing along some directions, and the two things done to it.

Its covariance is U·D·Uᵀ + κ·A·Aᵀ with κ → ∞: the exact diffuse start of Koopman (1997), in factors.
"""

import math
from typing import Any

import numpy as np

from rpe._jit import kernel
from rpe._jit.block import Block, Matrix, Vector, kept, linked, local, scratch
from rpe._linalg import dense
from rpe._linalg import factor as udu
from rpe._linalg.factor import Factor, bierman_update, thornton_update

FAINT = 1e-14  # of a direction's length: round-off
UNROLLED = 6  # states


class Belief(Block):
    factor: Factor = linked()
    mean: Vector = kept("size")
    directions: Matrix = kept("size", "size")  # the columns of A, one a row
    unknown: int = kept()  # how many of them there are
    rows: Matrix = scratch("size", "twice")
    weights: Vector = scratch("twice")
    effects: Vector = scratch("size")
    variances: Vector = scratch("size")

    def is_in_range(self, saved: dict[str, Any]) -> Any:
        return saved["unknown"] <= len(self.mean)


class Observation(Block):
    """Readings of H·z with noise covariance R, and what `measurement_update` made of them."""

    slopes: Matrix = scratch("channels", "size")
    covariance: Matrix = scratch("channels", "channels")
    errors: Vector = scratch("channels")  # NaN where missing
    resolution: float = local()  # a perfect reading with less relative variance tells nothing new

    step: Vector = scratch("size")  # for the mean; equal to gain·errors
    gain: Matrix = scratch("size", "channels")
    loglik: float = scratch()  # of the readings that the belief could predict
    surplus: Vector = scratch("channels")  # errors left in readings that told nothing new

    # Kept, for the smoother.
    rows: Matrix = kept("channels", "both")  # [H I], decorrelated
    gains: Matrix = kept("channels", "size")  # of the decorrelated readings, each in its turn
    precisions: Vector = kept("channels")  # 1 / its variance; 0 if it was not used
    scores: Vector = kept("channels")  # its error over its variance


def new_belief(size: int) -> Belief:
    factor = Factor(size=size, upper=np.eye(size))
    return Belief(size=size, twice=2 * size + 1, factor=factor)


def new_observation(size: int, channels: int, resolution: float = 0.0) -> Observation:
    return Observation(size=size, channels=channels, both=size + channels, resolution=resolution)


@kernel
def effect(row: Vector, direction: Vector) -> float:
    """row·direction, or exactly 0 if that is only round-off."""
    gains, losses = 0.0, 0.0
    for i in range(len(direction)):
        term = row[i] * direction[i]
        gains, losses = gains + max(term, 0.0), losses - min(term, 0.0)
    return dense.difference(gains, losses)


@kernel
def is_unknown(belief: Belief, row: Vector) -> bool:
    """Whether row·z has infinite variance. Leaves row·A in `effects`."""
    found = False
    for c in range(belief.unknown):
        belief.effects[c] = effect(row, belief.directions[c])
        found |= belief.effects[c] != 0.0
    return found


@kernel
def time_update(belief: Belief, transition: Matrix, noise: Matrix) -> None:
    """P ← T·P·Tᵀ + Q. Destroys Q."""
    dense.cholesky(noise)
    propagate_factor(belief, transition, noise)
    propagate_diffuse(belief, transition)


@kernel
def propagate_factor(belief: Belief, transition: Matrix, root: Matrix) -> None:
    """Given Q's root. Its zero columns are left out, unless loops of a known length save more."""
    p, size = belief.factor, len(transition)
    width = size
    for j in range(size):
        belief.weights[j] = p.diagonal[j]
        for i in range(size):
            total = transition[i, j]
            for k in range(j):
                total += transition[i, k] * p.upper[k, j]
            belief.rows[i, j] = total
            belief.rows[i, width] = root[i, j]
        belief.weights[width] = 1.0
        width += size <= UNROLLED or root[j, j] > 0.0
    thornton_update(p, belief.rows, belief.weights[:width])


@kernel
def propagate_diffuse(belief: Belief, transition: Matrix) -> None:
    size = len(transition)
    for c in range(belief.unknown):
        for i in range(size):
            belief.effects[i] = effect(transition[i], belief.directions[c])
        dense.copy_vector(belief.directions[c], belief.effects)
    orthonormalise(belief)


@kernel
def orthonormalise(belief: Belief) -> None:
    """Only the directions' span counts. Left alone they would grow, and turn nearly parallel."""
    a, count = belief.directions, 0
    for c in range(belief.unknown):
        before = _length(a[c])
        for other in range(count):
            share = effect(a[c], a[other])
            for i in range(a.shape[1]):
                a[c, i] = dense.difference(a[c, i], share * a[other, i])
        length = _length(a[c])
        if length > FAINT * before:
            for i in range(a.shape[1]):
                a[count, i] = a[c, i] / length if abs(a[c, i]) > FAINT * length else 0.0
            count += 1
    belief.unknown = count


@kernel
def _length(vector: Vector) -> float:
    return math.sqrt(effect(vector, vector))


@kernel
def measurement_update(belief: Belief, observation: Observation) -> None:
    """Take the readings one at a time. Changes the covariance; the mean is left to the caller."""
    e, p = observation, belief.factor
    m, size = e.slopes.shape
    for j in range(m):
        for i in range(size + m):
            e.rows[j, i] = e.slopes[j, i] if i < size else 1.0 * (i - size == j)
    udu.decorrelate(e.covariance, e.errors, e.rows)
    dense.fill_vector(e.step, 0.0)
    dense.fill_vector(e.surplus, 0.0)
    dense.fill_vector(e.precisions, 0.0)
    dense.set_diagonal(e.gain, 0.0)
    e.loglik = 0.0
    has_perfect = False
    for j in range(m):
        has_perfect |= not e.covariance[j, j] > 0.0
    for i in range(size if has_perfect else 0):
        belief.variances[i] = udu.covariance_entry(p, i, i)
    for j in range(m):
        row, error, noise = e.rows[j], e.errors[j], e.covariance[j, j]
        if math.isnan(error):
            continue
        for i in range(size if j else 0):
            error -= row[i] * e.step[i]
        if is_unknown(belief, row):
            _resolve(belief, row, noise)
        elif noise > 0.0 or _is_news(belief, row, e.resolution):
            variance = bierman_update(p, row, noise)
            e.loglik += udu.log_density(error, variance)
            e.precisions[j], e.scores[j] = 1 / variance, error / variance
        else:
            e.surplus[j] = error
            dense.fill_vector(e.gains[j], 0.0)
            continue
        dense.copy_vector(e.gains[j], p.vector)
        for i in range(size):
            e.step[i] += p.vector[i] * error
        for k in range(j + 1):
            share = row[size + k]
            for i in range(size if k < j else 0):
                share -= row[i] * e.gain[i, k]
            for i in range(size):
                e.gain[i, k] += p.vector[i] * share


@kernel
def _is_news(belief: Belief, row: Vector, resolution: float) -> bool:
    p, left, before = belief.factor, 0.0, 0.0
    for j in range(len(p.diagonal)):
        f = 0.0
        for i in range(j + 1):
            f += row[i] * p.upper[i, j]
        left += f * f * p.diagonal[j]
        before += row[j] * row[j] * belief.variances[j]
    return left > resolution * before and left > 1e-280


@kernel
def _resolve(belief: Belief, row: Vector, noise: float) -> None:
    """Spend a reading on one unknown direction: P ← (I - k·h)·P·(I - k·h)ᵀ + k·r·kᵀ."""
    p, a, f = belief.factor, belief.directions, belief.effects
    size, last = len(p.diagonal), belief.unknown - 1
    for c in range(last):  # rotate, so that the reading sees only the last direction
        if f[c] != 0.0:
            length = math.hypot(f[c], f[last])
            cosine, sine, f[last] = f[last] / length, f[c] / length, length
            for i in range(size):
                unseen = dense.difference(cosine * a[c, i], sine * a[last, i])
                a[c, i], a[last, i] = unseen, cosine * a[last, i] + sine * a[c, i]
    belief.unknown = last
    for i in range(size):
        belief.rows[i, size] = p.vector[i] = a[last, i] / f[last]
    belief.weights[size] = noise
    for j in range(size):
        seen = 0.0
        for i in range(j + 1):
            seen += row[i] * p.upper[i, j]
        for i in range(size):
            belief.rows[i, j] = p.upper[i, j] - p.vector[i] * seen
        belief.weights[j] = p.diagonal[j]
    thornton_update(p, belief.rows, belief.weights[: size + 1])


@kernel
def fill_covariance(belief: Belief, target: Matrix, first: int) -> None:
    """The block of the covariance that starts at `first`. An unknown entry's variance is ∞."""
    for i in range(len(target)):
        for j in range(i + 1):
            target[i, j] = target[j, i] = udu.covariance_entry(belief.factor, first + i, first + j)
        for c in range(belief.unknown):
            if belief.directions[c, first + i] != 0.0:
                target[i, i] = math.inf
