"""A term written into the model and fitted in full, and what that gains."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rpe.diagnosis.fitting.descent import settle
from rpe.diagnosis.fitting.fitted import Fitted, Problem
from rpe.diagnosis.library.draft import Draft
from rpe.diagnosis.library.term import Term
from rpe.diagnosis.residuals import Residuals
from rpe.errors import ModelError

SHARES = (1.0, 0.3, 0.03)  # of the screening's step, from the best of which a fit starts


@dataclass(frozen=True)
class Gain:
    """Of a larger model over the base."""

    statistic: float
    chance: float  # of this model alone
    held_out: float  # of log-likelihood, on samples that neither was fitted to


Outcome = tuple[float, Residuals]  # a fit's cost, and what it leaves


def gain_over(before: Outcome, after: Outcome, count: int, unevenness: float) -> Gain:
    """By `count` more parameters. For linear regressions, the statistic is the F test's."""
    residuals, saved = before[1], before[0] - after[0]
    ratio = math.expm1(min(2 * max(saved, 0.0) / len(residuals.left), 500))
    statistic = (residuals.freedom - count) * ratio / unevenness
    held_out = saved + residuals.optimism() - after[1].optimism()
    return Gain(statistic, float(residuals.chance(statistic, count)), held_out)


@dataclass(frozen=True, eq=False)
class Trial:
    term: Term
    names: dict[str, str]  # of its parameters, by role
    fitted: Fitted
    gain: Gain

    @property
    def values(self) -> dict[str, float]:
        return {role: self.fitted.named[self.names[role]] for role in self.term.parameters}

    @property
    def merit(self) -> float:
        return self.gain.held_out - self.term.complexity


def share_explained(before: float, after: float, readings: int) -> float:
    """Of the squared errors, from two costs."""
    return max(-math.expm1(min(2 * (after - before) / readings, 0.0)), 0.0)


def try_term(
    base: Fitted, near: Fitted, term: Term, values: Mapping[str, float], others: Mapping[str, float]
) -> Trial | None:
    """From the values of `near` and then of `others`, under its noise. None if it will not run."""
    draft = Draft(base.problem.model)
    try:
        names = term.write(draft, values)
        problem = Problem(draft.model(), base.problem.record)
    except ModelError:  # such as a state in a formula that an initial value uses
        return None
    start = near.named | dict(others)
    if term.driver:
        start[f"first {names['lagged']}"] = _first_value(term, near)

    def at(share: float) -> Fitted | None:
        own = {names[r]: v + share * (values[r] - v) for r, v in term.values.items()}
        return problem.at(problem.values_from(start | own), near.noise, near.ranges)

    first = next(filter(None, map(at, SHARES if term.shapes else SHARES[:1])), None)
    if first is None:
        return None
    fitted = settle(first)
    is_new = np.isin(problem.names, [*names.values()])[problem.is_free]
    others_only = Residuals(fitted.white, fitted.gradients[:, ~is_new], fitted.samples)
    score = others_only.score(others_only.own_part(fitted.gradients[:, is_new][:, :1]))
    count, unevenness = max(len(term.parameters), 1), score.unevenness if score else 1.0
    gain = gain_over(
        (base.cost, base.residuals), (fitted.cost, fitted.residuals), count, unevenness
    )
    return Trial(term, names, fitted, gain)


def _first_value(term: Term, near: Fitted) -> float:
    plan, record = near.problem.plan, near.problem.record
    if term.driver in plan.schema.inputs:
        return float(record.inputs[0, plan.schema.inputs.index(term.driver)])
    return float(near.predictions[0, plan.schema.outputs.index(term.place.name)])
