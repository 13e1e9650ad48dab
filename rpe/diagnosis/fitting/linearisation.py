"""Runs a model along a record, and keeps its slopes at every sample.

The filter's corrections keep the run near the plant. With no noise in the states there are none,
and it is a free run.
"""

import math

from rpe._dynamics.equations import VALUE
from rpe._dynamics.readings import note_readings, unwrap
from rpe._dynamics.system import (
    MOST_STEPS,
    System,
    evaluate_at,
    keep_bounds,
    measure,
    stay,
    step,
    steps_until,
)
from rpe._jit import Routine, kernel
from rpe._jit.block import Block, Matrix, Vector, linked, local, passing
from rpe._jit.status import GAP_TOO_LONG, OK
from rpe._linalg import dense
from rpe.diagnosis.fitting.whitening import Filter, renew_gains, take_readings

MOST_HALVINGS = 10  # of a correction that leaves the equations' domain


class Linearisation(Block):
    system: System = linked()  # at its first sample
    filter: Filter = linked()  # its readings are whole rows, and its slopes are filled in here
    path: Matrix = passing("count", "states")  # before each sample's correction
    corrections: Matrix = passing("count", "states")
    predictions: Matrix = passing("count", "outputs")  # without the disturbances

    errors: Matrix = local("tracked", 1)
    effects: Matrix = local("outputs", 1)
    chained: Matrix = local("states", "variables")
    point: Vector = local("states")


@Routine
def linearise_along(run: Linearisation) -> int:
    system, f, h = run.system, run.filter, run.system.measurement
    m, last = len(run.effects), f.readings.shape[1] - 1
    dense.set_diagonal(run.errors, 0.0)
    for k in range(len(f.spans)):
        row, transition = f.readings[k], f.transitions[k]
        status = _advance(run, transition, row[last], row[m:last])
        note_readings(system, row[:m])
        if k == 0:
            dense.copy(transition, system.initial.jacobian)
        keep_bounds(system, system.state, transition)
        status = status or measure(system)
        if status != OK:
            return status
        unwrap(system, h.value, row[:m])
        dense.copy_vector(run.path[k], system.state)
        dense.copy_vector(run.predictions[k], h.value)
        dense.copy(f.slopes[k], h.jacobian)
        for j in range(m):
            run.effects[j, 0] = 0.0 if math.isnan(row[j]) else row[j] - h.value[j]
        if f.renews:
            renew_gains(f, k)
        take_readings(f, k, run.errors, run.effects)
        _correct(run, run.corrections[k])
    return OK


@kernel
def _advance(run: Linearisation, transition: Matrix, time: float, inputs: Vector) -> int:
    system, n = run.system, len(run.point)
    steps = steps_until(system, time)
    if steps > MOST_STEPS:
        return GAP_TOO_LONG
    if steps == 0:
        stay(system, time, inputs)
    dense.set_diagonal(transition, 1.0)
    for remaining in range(steps, 0, -1):
        status = step(system, time, inputs, remaining)
        if status != OK:
            return status
        if remaining == steps:
            dense.copy(transition, system.transition)
            continue
        dense.multiply(run.chained, system.transition, transition)
        for i in range(n):
            for j in range(transition.shape[1]):
                transition[i, j] = run.chained[i, j] + (system.transition[i, j] if j >= n else 0.0)
    return OK


@kernel
def _correct(run: Linearisation, correction: Vector) -> None:
    """Move the state by its estimated error, as far as the equations are defined."""
    system, share = run.system, 1.0
    for _ in range(MOST_HALVINGS):
        for i in range(len(correction)):
            run.point[i] = system.state[i] - share * run.errors[i, 0]
        keep_bounds(system, run.point, system.transition[:0])
        if system.linear or evaluate_at(system, system.dynamics, run.point, VALUE) < 0:
            break
        share /= 2
    for i in range(len(correction)):
        correction[i] = run.point[i] - system.state[i]
        system.state[i] = run.point[i]
        run.errors[i, 0] += correction[i]
