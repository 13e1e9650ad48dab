"""The re-linearised start: damped Gauss-Newton steps over the buffered samples, with the prior.

A recursion linearises each sample once, about the estimate of the moment, and its covariance then
remembers early samples as if that poor estimate had been right. Going over them again mends that.
"""

import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from rpe.estimators.engine import BATCH, FIRST_REVISION
from rpe.kernels.block import Matrix, Vector
from rpe.kernels.compiler import Call
from rpe.kernels.descent import Descent, descend
from rpe.kernels.lapack import routine_address
from rpe.kernels.learner import Learner
from rpe.kernels.misfit import CORE, Misfit, Pass
from rpe.kernels.noise import RESOLUTION
from rpe.kernels.status import OK

STARTUP = 3000
ALWAYS_REFIT = 54  # samples, however fast the drift
PANEL = 32  # columns that LAPACK may want to work on at once


def wants_refit(learner: Learner, rows: Matrix) -> bool:
    """A refit holds θ still, which is fair only while its drift is within its uncertainty."""
    if len(rows) <= ALWAYS_REFIT:
        return True
    variances = learner.factor.upper**2 @ learner.factor.diagonal
    return bool((learner.drift * (rows[-1, -1] - rows[0, -1]) <= 3 * variances).all())


def new_pass(learner: Learner, rows: Matrix) -> Pass:
    return Pass(rows=rows, count=len(rows), outputs=len(learner.errors), size=len(learner.step))


def refit(
    learner: Learner,
    run: Pass,
    replay: Call,
    readings: Matrix,
    *,
    first_guess: Vector,
    stated: Matrix,
    adapts: bool = True,
    loose: ArrayLike = False,
    props: ArrayLike = 0.0,
    other_starts: Iterable[Vector] = (),
) -> bool:
    """Leave the learner and the predictor at the best θ. False if no θ would do.

    `readings` is NaN where an error does not count. `Misfit` explains the other arguments.
    """
    seen, (count, m), size = ~np.isnan(readings), readings.shape, len(first_guess)
    ages = np.flip(np.flip(seen.any(axis=1)).cumsum()) - 1
    weights = learner.forgetting ** np.maximum(ages, 0)
    floor = RESOLUTION * learner.noise.peak if adapts else stated.diagonal()
    if not (seen & (floor > 0)).any():
        return False
    # Forgetting moves the prior's centre to the anchor, as in the recursion.
    moved = (1 - weights[0]) * (learner.anchor - first_guess)
    moved[: learner.first] = 0.0
    free, height = learner.prior_variance > 0, 2 * size + count * m
    sizes = {"size": size, "columns": size + 1, "one": 1}
    misfit = Misfit(
        **sizes,
        outputs=m,
        height=height,
        four=4,
        spare=PANEL * (size + 1),
        run=run,
        replay=replay,
        seen=seen,
        weights=weights,
        counts=weights @ seen,
        adapts=adapts,
        stated=stated,
        floor=floor,
        first_guess=first_guess,
        centre=first_guess + moved,
        sd=free * np.maximum(np.sqrt(learner.prior_variance), abs(moved) * loose / CORE),
        loose=loose,
        props=np.where(free, props, 0.0),
        dgeqrf=routine_address("dgeqrf"),
        words=(height, size + 1, PANEL * (size + 1), 0),
    )
    descent = Descent(
        **sizes,
        misfit=misfit,
        learner=learner,
        starts=[np.where(free, learner.estimate, first_guess), *other_starts],
        starts_afresh=round(math.log(count / FIRST_REVISION, 1.5)) % 3 == 1,  # every third time
        duration=run.rows[-1, -1] - run.rows[0, -1],
    )
    return _interruptibly(descend.bind(descent), misfit) == OK


def _interruptibly(search: Call, misfit: Misfit) -> int:
    """A kernel cannot hear Ctrl-C, so a long search runs in a thread while this one listens."""
    if len(misfit.weights) <= BATCH:
        return search.run()
    with ThreadPoolExecutor(1, "rpe refit") as pool:
        try:
            return pool.submit(search.run).result()
        finally:
            misfit.is_stopped = True
