"""What a larger model gains over a smaller one."""

import math
from typing import NamedTuple

import numpy as np

from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.residuals import Residuals

STRETCHES = 40  # that are dealt to the folds
LONG_STRETCHES = 10  # the same for a free run, whose errors change slowly

Outcome = tuple[float, Residuals]  # a fit's cost, and what it leaves


class Gain(NamedTuple):
    statistic: float
    chance: float  # of this model alone
    held_out: float  # of log-likelihood, on samples that neither was fitted to


def gain_over(before: Outcome, after: Outcome, count: int, unevenness: float) -> Gain:
    """By `count` more parameters. For linear regressions, the statistic is the F test's."""
    residuals, saved = before[1], before[0] - after[0]
    ratio = math.expm1(min(2 * max(saved, 0.0) / len(residuals.left), 500))
    statistic = (residuals.freedom - count) * ratio / unevenness
    held_out = saved + residuals.optimism(STRETCHES) - after[1].optimism(STRETCHES)
    return Gain(statistic, float(residuals.chance(statistic, count)), held_out)


def gain_by(base: Fitted, larger: Fitted, new: list[str]) -> Gain:
    """`new` names the further parameters."""
    is_new = np.isin(larger.problem.names, new)[larger.problem.is_free]
    others = Residuals(larger.white, larger.gradients[:, ~is_new], larger.samples)
    scores = (others.score(own[:, None]) for own in others.own_part(larger.gradients[:, is_new]).T)
    unevenness = float(np.mean([score.unevenness for score in scores if score] or 1.0))
    outcomes = (base.cost, base.residuals), (larger.cost, larger.residuals)
    return gain_over(*outcomes, max(len(new), 1), unevenness)


def share_explained(before: float, after: float, readings: int) -> float:
    """Of the squared errors, from two costs."""
    return 0.0 - math.expm1(min(2 * (after - before) / readings, 0.0))


def held_out_share(base: Fitted, larger: Fitted) -> float:
    """Of a free run's squared errors."""
    costs = [run.cost + run.residuals.optimism(LONG_STRETCHES) for run in (base, larger)]
    return share_explained(costs[0], costs[1], len(base.white))
