"""Puts a system at its first sample."""

import numpy as np

from rpe.kernels.block import Matrix, Vector
from rpe.kernels.equations import JACOBIAN, NOISE
from rpe.kernels.status import BAD_INITIAL, OK, WHICH
from rpe.kernels.system import System
from rpe.model.plan import Plan, evaluate_here


def begin(plan: Plan, system: System, time: float, inputs: Vector) -> int:
    """Set the clock and the initial state, 0 where unknown. `system.initial` holds its slopes."""
    system.time, system.running = time, 0
    system.state = np.zeros(len(plan.origins))
    system.inputs = np.tile(inputs, plan.lags + 1)
    g = system.initial
    evaluate_here(system, g, NOISE)
    bad = ~np.isfinite(np.c_[g.value, g.jacobian, g.loading]).all(axis=1)
    if bad.any():
        return BAD_INITIAL + WHICH * int(bad.argmax())
    system.state = g.value
    return OK


def unknown_directions(plan: Plan) -> Matrix:
    """A column for each unknown initial state, with ones at it and at its past values."""
    return np.asarray(np.equal.outer(plan.origins, plan.unknown), float)


def guess_unknown(plan: Plan, system: System, readings: Vector) -> Vector:
    """What to add to the state so that its unknown entries explain the first readings.

    In a nonlinear model 0 is often singular. There, states that no reading shows start at the
    mean of those that one does, or at 1.
    """
    directions, known, h = unknown_directions(plan), system.state.copy(), system.measurement
    seen = ~np.isnan(readings)

    def misfit(guess: Vector) -> tuple[Vector, Matrix]:
        system.state = known + directions @ guess
        evaluate_here(system, h, JACOBIAN)
        return (readings - h.value)[seen], h.jacobian[seen, : len(known)] @ directions

    guess = np.full(len(plan.unknown), 0.0 if plan.has("affine") else 1.0)
    errors, slopes = misfit(guess)
    visible = abs(slopes).sum(axis=0) > 0
    for _ in range(50):
        if not (visible.any() and np.isfinite(slopes).all() and np.isfinite(errors).all()):
            break
        step = np.linalg.lstsq(slopes, errors)[0]
        for share in 0.5 ** np.arange(30):
            trial = misfit(guess + share * step)
            if np.hypot.reduce(abs(trial[0])) < np.hypot.reduce(abs(errors)):
                guess, (errors, slopes) = guess + share * step, trial
                break
        else:
            break
    if visible.any() and not plan.has("affine"):
        guess[~visible] = guess[visible].mean()
    system.state = known
    return directions @ guess
