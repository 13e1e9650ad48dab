"""Searches from one start or from many, under the options of `FIMLOF.fit`."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from rpe._jit.block import Vector
from rpe.batch.likelihood import Likelihood, Point
from rpe.batch.moving.levels import across_levels, level_places
from rpe.batch.search import ENOUGH, EXACT, ROUGH, Goal, Progress, Search
from rpe.batch.starts import (
    first_point,
    other_starts,
    starts_across_delays,
    warm_up,
    ways_off_saddle,
)
from rpe.errors import DataError

MOST_SCANS = 4
TRIAL = 30  # steps from another drift level; a better top shows within so many


@dataclass(frozen=True)
class Climber:
    starts: int
    max_steps: int
    progress: Progress | None

    def climb(
        self,
        likelihood: Likelihood,
        start: Point,
        goal: Goal = EXACT,
        moving: Any = None,
        steps: int | None = None,
    ) -> Search:
        if moving is None or moving.all():
            start = warm_up(likelihood, start)
        steps = min(steps or self.max_steps, self.max_steps)
        return Search(likelihood, start, steps, moving, self.progress, goal).run()

    def from_guesses(
        self, likelihood: Likelihood, guesses: Vector | None = None, goal: Goal = EXACT
    ) -> Search:
        """From the model's values, or those given in their place, and from any further starts."""
        first = first_point(likelihood, guesses)
        others = other_starts(likelihood.unknowns, self.starts - 1)
        start = self._without_drift(likelihood, first) if level_places(likelihood) else first
        best = self._across_delays(first, self._best(likelihood, start, others, goal), goal)
        return self._across_levels(first, best, goal)

    def _without_drift(self, likelihood: Likelihood, first: Point) -> Point:
        """The fit with constant parameters, and then the levels that suit it.

        From poor guesses, a high level would excuse them, and a path may run away for good.
        """
        _check_size(likelihood, first)
        is_level = np.isin(likelihood.unknowns.entries, list(level_places(likelihood)))
        still = likelihood.try_at(np.where(is_level, likelihood.unknowns.lower, first.vector))
        if still is None:
            return first
        still = self.climb(likelihood, warm_up(likelihood, still), ROUGH, ~is_level).best
        return across_levels(likelihood, still)

    def _across_levels(self, first: Point, best: Search, goal: Goal) -> Search:
        """With the other unknowns at their guesses, and then at the best that has been found."""
        likelihood = best.likelihood
        for turn in range(MOST_SCANS if level_places(likelihood) else 0):
            base = best.best if turn else first
            start = across_levels(likelihood, base)
            rival = best if start is base else self.climb(likelihood, start, ROUGH, steps=TRIAL)
            if rival.best.cost < best.best.cost - ENOUGH:
                best = self.climb(likelihood, rival.best, goal)
            elif turn:
                break
        return best

    def _across_delays(self, first: Point, best: Search, goal: Goal) -> Search:
        """With the other unknowns at their guesses, and then at the best that has been found."""
        likelihood = best.likelihood
        for turn in range(MOST_SCANS if likelihood.model._plan.delay_parameters else 0):
            before = top = best.best
            starts = starts_across_delays(likelihood, top if turn else first, top)
            for start in filter(None, map(likelihood.try_at, starts)):
                rival = self.climb(likelihood, start, ROUGH)
                top = min(top, rival.best, key=lambda point: point.cost)
            if top.cost < before.cost - ROUGH.aim:
                best = self.climb(likelihood, top, goal)
            elif turn:
                break
        return best

    def best(
        self,
        likelihood: Likelihood,
        vector: Vector | None,
        others: Iterable[Vector] = (),
        goal: Goal = EXACT,
    ) -> Search:
        """From a vector and from any others; or, with None, from the guesses."""
        if vector is None:
            return self.from_guesses(likelihood, goal=goal)
        return self._best(likelihood, likelihood.start_at(vector), others, goal)

    def _best(
        self, likelihood: Likelihood, first: Point, others: Iterable[Vector], goal: Goal
    ) -> Search:
        _check_size(likelihood, first)
        best = self.climb(likelihood, first, goal)
        for start in filter(None, map(likelihood.try_at, chain(others, ways_off_saddle(best)))):
            rival = self.climb(likelihood, start, goal)
            if rival.best.cost < best.best.cost - ENOUGH * best.converged:
                best = rival
        return best


def _check_size(likelihood: Likelihood, start: Point) -> None:
    count = int(np.sum(likelihood.unknowns.prior_precision == 0))
    if count > start.readings or not start.readings:
        spent = " after those that set the unknown initial states" * bool(likelihood.plan.unknown)
        raise DataError(
            f"there are more parameters ({count}) than readings ({start.readings}{spent}); "
            "fix some parameters, give them priors, or use more data"
        )
