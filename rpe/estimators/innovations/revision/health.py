"""What the kept samples say of the estimates in hand, as notes. It changes nothing."""

import numpy as np

from rpe._core import notes
from rpe._jit.block import Matrix, Vector
from rpe.estimators.gauss_newton import residual_tests as tests
from rpe.estimators.innovations.revision.criterion import Residuals
from rpe.estimators.innovations.revision.refit import Revision
from rpe.model.delay_scan import repeats

# Nyblom's test at 1 in 100 if the equations fail, and 1 in 5,000 if not. Halves that differ by
# three standard errors reach the first.
MOVES, SURELY_MOVES = 4.5, 9.0


def free_run(revision: Revision) -> tuple[Matrix, Matrix] | None:
    """The kept rows and their errors, ∞ if the model is unstable; None with too few samples."""
    record = revision.record()
    if len(record.rows) <= revision.parameters.stop:
        return None
    with revision.simulation.over(record), np.errstate(all="ignore"):
        found = revision.simulation.simulate(_shown(revision))
    return record.rows, found.errors if found else record.rows[:, : revision.outputs] + np.inf


def free_run_sd(revision: Revision) -> Vector:
    """Of the free run's estimates, from its correlated errors alone."""
    variances = revision.simulation.covariance.diagonal()[revision.parameters]
    return np.sqrt(variances) * revision.free_run.widening


def doubts(revision: Revision) -> list[str]:
    record, plan, run = revision.record(), revision.startup.plan, revision.free_run
    found = [notes.SIMULATION_CHOSEN] * bool(run.is_shown and run.is_doubted)
    found += notes.on_repeats(repeats(plan, record.rows))
    if len(record.rows) < tests.LEAST_READINGS:
        return found
    with revision.prediction.over(record), revision.simulation.over(record):
        one_step = revision.prediction.residuals(_as_kept(revision, revision.learner.estimate))
        free = revision.simulation.simulate(_shown(revision))
    if one_step is None:
        return [*found, notes.CANNOT_PREDICT]
    m, readings = revision.outputs, record.rows[:, : revision.outputs]
    slopes = (free or one_step).gradients[:, :, revision.parameters]
    fails = tests.equations_fail(*one_step[:2], record.rows[:, m:-1], slopes)
    spreads = tests.spread(readings)
    shares = dict(zip(plan.schema.outputs, _rmse(free, m) / spreads, strict=True))
    # Without inputs, or with right equations, noise alone may explain a poor free run.
    limit = tests.BAD_RUN if fails else 1.0 if plan.schema.inputs and free else np.inf
    found += notes.on_free_run({name: share for name, share in shares.items() if share > limit})
    limit = MOVES if fails or run.is_shown else SURELY_MOVES
    moves = zip(plan.parameters, _moves(revision), strict=True)
    return found + notes.on_halves([name for name, size in moves if size > limit])


def _moves(revision: Revision) -> Vector:
    """How far each estimate has wandered, over the variance that noise and model error explain."""
    run, own = revision.free_run, revision.parameters
    criterion = revision.simulation if run.is_shown else revision.prediction
    wander = run.wander if run.is_shown else run.predictor_wander
    estimates = criterion.learner.estimate[own]
    variances = criterion.covariance.diagonal()[own] * run.widening**2
    variances += run.apart**2 / 4
    return 2 * (wander.squares / wander.weight + (estimates - wander.mean) ** 2) / variances


def _shown(revision: Revision) -> Vector:
    run = revision.free_run
    estimate = (run.learner if run.is_shown else revision.learner).estimate.copy()
    estimate[revision.parameters] = revision.shown()[0]
    return _as_kept(revision, estimate)


def _as_kept(revision: Revision, estimate: Vector) -> Vector:
    """A parameter that drifts had another value when the first samples were kept."""
    estimate, own = estimate.copy(), revision.parameters
    if revision.excerpt.is_closed and revision.excerpt.refitted:
        moves = [p.moves for p in revision.startup.plan.parameters.values()]
        estimate[own] = np.where(moves, revision.excerpt.reference, estimate[own])
    return estimate


def _rmse(found: Residuals | None, outputs: int) -> Vector:
    return np.full(outputs, np.inf) if found is None else tests.root_mean_square(found.errors)
