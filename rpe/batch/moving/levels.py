"""The search for drift levels, and the test of whether one is needed at all."""

import numpy as np

from rpe._jit.block import Indices
from rpe.batch.likelihood import Likelihood, Point
from rpe.batch.search import ROUGH, Search, noise_matched

DECADES = np.arange(-12.0, 7)  # about a level's guess; a trend's level goes as the unit of time^1.5
MOST_STEPS = 100  # of the fit with no drift


def level_places(likelihood: Likelihood) -> dict[str, Indices]:
    """Of the levels that are estimated."""
    named, unknowns = {p.level for p in likelihood.plan.parameters.values()}, likelihood.unknowns
    pairs = zip(unknowns.names, unknowns.places.T, strict=True)
    return {name: places for name, places in pairs if name in named}


def across_levels(likelihood: Likelihood, point: Point) -> Point:
    """The best of a wide scan of each level in turn, which may be the point itself.

    Nobody can guess a level, and far from its top the likelihood is flat, or has a top at 0.
    """
    unknowns = likelihood.unknowns
    for places in level_places(likelihood).values():
        base, guess = point.vector, unknowns.first[places[0]] or unknowns.sd[places[0]]
        for decade in DECADES:
            vector = base.copy()
            vector[places] = guess * 10**decade
            if trial := likelihood.try_at(vector.clip(unknowns.lower, unknowns.upper)):
                matched = likelihood.try_at(noise_matched(unknowns, trial))
                point = min(point, trial, matched or trial, key=lambda each: each.cost)
    return point


def evidence(likelihood: Likelihood, top: Point, places: Indices) -> float:
    """Twice the log-likelihood that is lost if this level is 0, and all else is fitted again."""
    vector, moving = top.vector.copy(), np.ones(len(top.vector), bool)
    vector[places], moving[places] = 0.0, False
    if (start := likelihood.try_at(vector)) is None:
        return np.inf
    start = min(
        start,
        likelihood.try_at(np.where(moving, noise_matched(likelihood.unknowns, start), 0.0))
        or start,
        key=lambda each: each.cost,
    )
    still = Search(likelihood, start, MOST_STEPS, moving, goal=ROUGH).run().best
    return max(2 * (still.cost - top.cost), 0.0)
