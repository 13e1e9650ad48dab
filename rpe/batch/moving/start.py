"""Where a drifting parameter's path starts.

If the equations are linear in it, it starts wholly unknown, and the likelihood is exact. Otherwise
a wide start would throw the extended filter off, so the start is one of the fit's unknowns.
"""

import numpy as np

from rpe.batch.sweep import Sweep
from rpe.estimators.drift.setup import driven_places
from rpe.estimators.kalman.kalman_init import KalmanInit
from rpe.model.plan import Plan, SymbolicPlan


def is_linear(plan: Plan) -> bool:
    """`plan` has only the parameters that move, here and below."""
    return bool(plan.parameters) and plan.has("jointly affine")


def start_variances(plan: Plan) -> dict[str, float]:
    """Of the starts that are left to the filter."""
    return {
        name: p.sd**2 if p.prior or not p.sd else np.inf
        for name, p in plan.parameters.items()
        if p.prior or not p.sd or is_linear(plan)
    }


def count_diffuse(plan: Plan) -> int:
    """The starts and slopes that each use up a reading."""
    slopes = is_linear(plan) * sum(p.trend for p in plan.parameters.values())
    return slopes + list(start_variances(plan).values()).count(np.inf)


def prepare_filter(plan: SymbolicPlan, sweep: Sweep, start: KalmanInit) -> None:
    kalman, parameters, first = sweep.kalman, plan.parameters, len(plan.origins)
    start.variances = np.array([start_variances(plan).get(name, 0.0) for name in parameters])
    if is_linear(plan):  # a bound would spoil the exact filter, so it only clips the path
        kalman.lower[first:], kalman.upper[first:] = -np.inf, np.inf
        kalman.trends.sd[...] = np.inf
    driven = driven_places(parameters, first, int(kalman.trends.first_slope))
    levels = {place: level for name, place in driven.items() if (level := parameters[name].level)}
    sweep.driven = np.array(list(levels), int)
    sweep.level_slots = np.array([plan.slots.index(level) for level in levels.values()], int)
