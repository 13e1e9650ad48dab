"""The Kalman filter of a model that is linearised along a record, for many series at once.

With a the error of the states, and d that of each output's disturbance,

    a ← Φ·a + drive + w,    d ← ρ·d + noise,    series = H·a + d + effect + v.

The filter's innovations, over their sd, are the whitened series. Least squares on them is
generalised least squares, as in de Jong's (1991) augmented filter.
"""

import math

from rpe._jit import Routine, kernel
from rpe._jit.block import Block, Indices, Matrix, Tensor, Vector, linked, local, passing
from rpe._jit.status import OK
from rpe._linalg import dense

LONG_GAP = 1.5  # usual gaps; over more, a state forgets some of its noise


class Filter(Block):
    readings: Matrix = passing("count", "width")  # NaN for none
    spans: Vector = passing("count")  # since the last sample, in usual gaps
    restarts: Indices = passing("count")  # the state is not known here
    transitions: Tensor = passing("count", "states", "variables")  # Φ, then by the parameters
    slopes: Tensor = passing("count", "outputs", "variables")  # H, likewise

    # Variances: of the states' noise in a usual gap, and then of each disturbance itself.
    levels: Vector = local("tracked")
    reading_noise: Vector = local("outputs")
    lifetimes: Vector = local("outputs")  # of the disturbances, in usual gaps
    ranges: Vector = local("states")  # variances at a restart

    renews: int = local()  # the next three are to be worked out, and not taken as they are
    decays: Matrix = passing("count", "outputs")  # ρ
    gains: Tensor = passing("count", "outputs", "tracked")  # for one reading after another
    sds: Matrix = passing("count", "outputs")
    covariance: Matrix = local("tracked", "tracked")
    work: Matrix = local("tracked", "tracked")


class Whitening(Block):
    filter: Filter = linked()
    drives: Tensor = passing("count", "states", "series")
    effects: Tensor = passing("count", "outputs", "series")  # replaced by the whitened series
    errors: Matrix = passing("tracked", "series")  # a and d
    moved: Matrix = passing("states", "series")


@Routine
def whiten(w: Whitening) -> int:
    f, errors, n = w.filter, w.errors, len(w.moved)
    for k in range(len(f.spans)):
        if f.renews:
            renew_gains(f, k)
        dense.multiply(w.moved, f.transitions[k], errors[:n])
        for i in range(n):
            for c in range(errors.shape[1]):
                error = w.moved[i, c] + w.drives[k, i, c]
                errors[i, c] = 0.0 if abs(error) < dense.NEGLIGIBLE else error
        take_readings(f, k, errors, w.effects[k])
    return OK


@kernel
def take_readings(f: Filter, k: int, errors: Matrix, effects: Matrix) -> None:
    """Let the disturbances decay, whiten each series' effects, and correct its errors."""
    n, count = len(f.ranges), errors.shape[1]
    for j in range(len(effects)):
        decay = f.decays[k, j]
        for c in range(count):
            error = decay * errors[n + j, c]
            errors[n + j, c] = 0.0 if abs(error) < dense.NEGLIGIBLE else error
    for j in range(len(effects)):
        if math.isnan(f.readings[k, j]):
            continue
        slopes, gains, precision = f.slopes[k, j], f.gains[k, j], 1 / f.sds[k, j]
        for c in range(count):
            innovation = effects[j, c] + errors[n + j, c]
            for i in range(n):
                innovation += slopes[i] * errors[i, c]
            for i in range(len(errors)):
                errors[i, c] -= gains[i] * innovation
            effects[j, c] = innovation * precision


@kernel
def renew_gains(f: Filter, k: int) -> None:
    p, n, spread = f.covariance, len(f.ranges), f.work[0]
    _carry_covariance(f, k)
    for j in range(len(f.lifetimes)):
        if math.isnan(f.readings[k, j]):
            continue
        slopes = f.slopes[k, j, :n]
        for i in range(len(p)):
            spread[i] = dense.dot(slopes, p[i]) + p[i, n + j]
        variance = max(dense.dot(slopes, spread) + spread[n + j], 0.0) + f.reading_noise[j]
        f.sds[k, j] = math.sqrt(variance)
        for i in range(len(p)):
            gain = f.gains[k, j, i] = spread[i] / variance
            for h in range(i + 1):
                entry = p[i, h] - gain * spread[h]
                p[i, h] = p[h, i] = 0.0 if abs(entry) < dense.NEGLIGIBLE**2 else entry


@kernel
def _carry_covariance(f: Filter, k: int) -> None:
    p, n, span, phi = f.covariance, len(f.ranges), f.spans[k], f.transitions[k]
    for j in range(len(f.lifetimes)):
        is_as_before = k > 1 and span == f.spans[k - 1]
        f.decays[k, j] = f.decays[k - 1, j] if is_as_before else math.exp(-span / f.lifetimes[j])
    if k == 0:
        dense.set_diagonal(p, 0.0)
        dense.fill_vector(f.decays[0], 0.0)
    dense.multiply(f.work[:n], phi, p[:n])
    for i in range(len(p)):
        for h in range(i + 1):
            if i < n:
                entry = dense.dot(phi[i, :n], f.work[h])
            elif h < n:
                entry = f.decays[k, i - n] * f.work[h, i]
            else:
                entry = f.decays[k, i - n] * f.decays[k, h - n] * p[i, h]
            p[i, h] = p[h, i] = entry
    for i in range(n):
        kept, length = min(max(phi[i, i] * phi[i, i], 1e-12), 0.999), span
        if span > LONG_GAP:
            length = max(span * (kept - 1) / math.log(kept), 1.0)
        p[i, i] += length * f.levels[i] + f.restarts[k] * f.ranges[i]
    for j in range(len(f.lifetimes)):
        p[n + j, n + j] += (1 - f.decays[k, j] * f.decays[k, j]) * f.levels[n + j]
