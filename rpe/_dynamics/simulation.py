"""Runs a model forward over given inputs, with or without noise."""

from rpe._dynamics.equations import DRAWN, NOISE, VALUE, evaluate
from rpe._dynamics.readings import note_readings, unwrap
from rpe._dynamics.system import MOST_STEPS, System, keep_bounds, stay, step, steps_until
from rpe._jit import Routine, call, kernel
from rpe._jit.block import Block, Indices, Matrix, Vector, linked, local
from rpe._jit.status import BAD_MEASUREMENT, GAP_TOO_LONG, OK, PREPARE, WHICH
from rpe._linalg import dense


class Simulation(Block):
    system: System = linked()
    times: Vector = linked("count")
    inputs: Matrix = linked("count", "inputs")
    states: Matrix = linked("count", "states")
    outputs: Matrix = linked("count", "outputs")
    readings: Matrix = linked("count", "outputs")  # NaN for none; they end totals, and unwrap
    is_always_read: Indices = local("output_count")  # the table has no column that says when
    taken: Vector = local("output_count")
    paths: Matrix = linked("count", "moving")  # of parameters, each held until the next sample
    path_slots: Indices = linked("moving")  # where they are in the system's values
    position: int = local()
    remaining: int = local()  # steps to the next sample; -1 before they are counted

    noisy: int = local()
    pieces: int = local()  # of an interval; the noise of each is drawn as Gaussian
    draws: Vector = linked("supply")  # standard normal; PREPARE asks for more
    drawn: int = local()
    noise: Vector = local("noises")
    goal: Vector = local("lagged_inputs")


@Routine
def simulate(run: Simulation) -> int:
    system, h = run.system, run.system.measurement
    most = len(system.noise) + run.pieces * len(system.state)
    order = DRAWN if run.noisy else VALUE
    while run.position < len(run.times):
        if run.noisy and run.drawn + most > len(run.draws):
            return PREPARE
        time, inputs = run.times[run.position], run.inputs[run.position]
        if run.remaining < 0:
            run.remaining = steps_until(system, time)
            if run.remaining > MOST_STEPS:
                return GAP_TOO_LONG
            if run.remaining == 0:
                stay(system, time, inputs)
        if run.remaining:
            status = _step(run, time, inputs)
            if status != OK:
                return status
            run.remaining -= 1
        if run.noisy:
            for i in range(len(run.noise)):
                run.noise[i] = _draw(run)
                # One draw serves a difference equation's reading and the step after it.
                system.noise[i] = 0.0 if system.continuous else run.noise[i]
        if run.remaining == 0:
            for j in range(len(run.path_slots)):
                system.values[run.path_slots[j]] = run.paths[run.position, j]
            keep_bounds(system, system.state, system.transition)
            if system.has_events:
                for j in range(len(run.taken)):
                    run.taken[j] = 0.0 if run.is_always_read[j] else run.readings[run.position, j]
                note_readings(system, run.taken)
                call(system.refresh)
            evaluate(h, system.state, system.inputs, system.values, run.noise, time, order)
            if system.wraps:
                unwrap(system, h.value, run.readings[run.position])
            bad = dense.first_bad(h.value)
            if bad >= 0:
                return BAD_MEASUREMENT + WHICH * bad
            dense.copy_vector(run.states[run.position], system.state)
            dense.copy_vector(run.outputs[run.position], h.value)
            run.position += 1
            run.remaining = -1
    return OK


@kernel
def _draw(run: Simulation) -> float:
    run.drawn += 1
    return float(run.draws[run.drawn - 1])


@kernel
def _step(run: Simulation, time: float, inputs: Vector) -> int:
    system = run.system
    if system.order < NOISE:
        return step(system, time, inputs, run.remaining)
    # Lags count samples, not pieces, so the pieces are given every lagged input outright.
    for i in range(len(run.goal)):
        run.goal[i] = inputs[i] if i < len(inputs) else system.inputs[i - len(inputs)]
    for piece in range(run.pieces if time > system.time else 1, 0, -1):
        status = step(system, time, run.goal, piece)
        if status != OK:
            return status
        _disturb(run, system.noise_cov)
    return OK


@kernel
def _disturb(run: Simulation, covariance: Matrix) -> None:
    """Add a draw from N(0, covariance) to the state."""
    dense.cholesky(covariance)
    for j in range(len(covariance)):
        draw = _draw(run)
        for i in range(j, len(covariance)):
            run.system.state[i] += covariance[i, j] * draw
