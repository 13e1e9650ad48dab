"""The Kalman filter's belief at the first sample."""

import math

from rpe._dynamics.initial_state import InitialState
from rpe._dynamics.system import begin
from rpe._jit import Call, Routine, call
from rpe._jit.block import Block, Matrix, Vector, linked, local
from rpe._jit.status import OK
from rpe._linalg import dense
from rpe._linalg.factor import thornton_update
from rpe.estimators.kalman.kalman_step import Kalman


class KalmanInit(Block):
    kalman: Kalman = linked()
    directions: Matrix = linked("unknown", "states")  # along which nothing is known
    variances: Vector = linked("joint")  # of the parameters that are carried; may be infinite
    fits_initial: int = (
        local()
    )  # the model is nonlinear, so it matters where the unknown states start
    initial_state: InitialState = linked()
    fit_initial: Call = linked()
    rows: Matrix = local("states", "initial_noises")
    weights: Vector = local("initial_noises")


@Routine
def initialise_belief(o: KalmanInit) -> int:
    system, sample, belief = o.kalman.system, o.kalman.sample, o.kalman.belief
    g, p, n = system.initial, belief.factor, len(system.state)
    dense.fill_vector(belief.mean, 0.0)
    dense.fill_vector(p.diagonal, 0.0)
    dense.set_diagonal(p.upper, 1.0)
    dense.set_diagonal(belief.directions, 0.0)
    for j in range(len(o.variances)):
        belief.mean[n + j], p.diagonal[n + j] = system.values[j], o.variances[j]

    dense.fill_vector(o.weights, 0.0)
    status = begin(system, sample.time, sample.inputs, o.weights)
    if status != OK:
        return status
    if o.fits_initial:
        readings = o.kalman.first_readings if o.kalman.looks_ahead else sample.readings
        dense.copy_vector(o.initial_state.readings, readings)
        call(o.fit_initial)
    dense.copy(o.rows, g.loading)
    dense.fill_vector(o.weights, 1.0)
    thornton_update(p, o.rows, o.weights)
    belief.unknown = len(o.directions)
    for i in range(n):
        belief.mean[i] = g.value[i] + (o.initial_state.offset[i] if o.fits_initial else 0.0)
        for j in range(n, n + len(o.variances)):
            p.upper[i, j] = g.jacobian[i, j]
        for c in range(belief.unknown):
            belief.directions[c, i] = o.directions[c, i]
    trends, first_slope = o.kalman.trends, n + len(o.variances)
    for j in range(n, o.kalman.first_noise):
        if (p.diagonal[j] if j < first_slope else trends.sd[j - first_slope]) == math.inf:
            for i in range(n if j < first_slope else 0):
                belief.directions[belief.unknown, i] = g.jacobian[i, j]
            belief.directions[belief.unknown, j], p.diagonal[j] = 1.0, 0.0
            belief.unknown += 1
    trends.shortest = 0.0
    return OK
