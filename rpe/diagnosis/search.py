"""Screens the terms, fits the likeliest in full, and ranks those by their gain on held-out data."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rpe.diagnosis.delays import SHIFTS, find_delays
from rpe.diagnosis.fitting.descent import fit_free_run
from rpe.diagnosis.fitting.fitted import Fitted, Problem
from rpe.diagnosis.library.catalogue import USUAL, Catalogue
from rpe.diagnosis.library.draft import Draft
from rpe.diagnosis.library.term import Declared, Term
from rpe.diagnosis.screening import Probes, Screened, screen, screened
from rpe.diagnosis.table import LEVELS, Row
from rpe.diagnosis.trial import Trial, share_explained, try_term

Progress = Callable[[str, float | None], None]

MOST_REFITS = 6  # of the best by their scores; lags, delays and a winner's other forms come on top
WORTH_A_FIT = 0.5  # a p-value, allowing for how many were tried
RIVAL = 0.2  # of the best score: a term with less is not fitted
SAME = 1e-3  # relative difference of two scores that shows them to be of one term


class Search:
    def __init__(self, base: Fitted, free: Fitted | None, progress: Progress) -> None:
        self.base, self.free, self.progress = base, free, progress
        self.trials: list[Trial] = []
        self.notes: list[str] = []
        self._rows: dict[str, Row] = {}
        self._odds: dict[str, float] = {}  # by name: the prior odds against that term

    @property
    def paying(self) -> list[Trial]:
        """Best first."""
        paying = (trial for trial in self.trials if self._pays(trial))
        return sorted(paying, key=lambda trial: -trial.merit)

    def _pays(self, trial: Trial) -> bool:
        return (
            self._chance(trial.term, trial.gain.chance) < LEVELS["candidates"] and trial.merit > 0
        )

    def _chance(self, term: Term, chance: float) -> float:
        """Bonferroni's, with more of the allowance for the plainer terms."""
        return min(chance * self._odds[term.name] * math.exp(term.complexity), 1.0)

    def among_declared(self, terms: list[Declared]) -> None:
        base, draft = self.base, Draft(self.base.problem.model)
        for term in terms:
            term.write(draft, term.values)
        problem = Problem(draft.model(), base.problem.record)
        freed = problem.at(problem.values_from(base.named), base.noise, base.ranges)
        found, names = [], np.array(problem.names)[problem.is_free]
        for term in terms:
            self._rows[term.name] = Row(term.name, "not tested")
            own = freed and base.residuals.own_part(freed.gradients[:, names == term.name])
            if own is not None and (score := base.residuals.score(own)):
                found.append(screened(term, score, base.residuals))
            else:
                self.notes.append(f"The data cannot tell {term.name} from the free parameters.")
        self._odds |= {term.name: len(found) for term in terms}
        self._list(found)
        found.sort(key=lambda each: -each.gain)
        self._fit([(each, base) for each in found[:MOST_REFITS]])

    def in_library(self, is_dated: bool, is_suspect: bool) -> None:
        """`is_suspect` says that the equations fail, so that some term should be fitted anyway."""
        self.progress("screening terms", None)
        base, probes = self.base, Probes(self.base)
        # A learned noise takes up much of a large missing term, and a free run does not.
        nears = [base] if self.free is None or base.noise.is_white else [base, self.free]
        views = [(near, probed) for near in nears if (probed := probes.at(near))]
        if not views or views[0][0] is not base:
            return self.notes.append("No terms were tried: the equations have no slope for some.")
        self.signals = signals = probes.signals(views[0][1])
        terms = [*Catalogue(Draft(base.problem.model), base.problem.plan, signals, is_dated)]
        if signals.left_out:
            self.notes.append(f"No terms were tried in {len(signals.left_out)} of the signals.")
        screens = [screen(probes, probed, probes.signals(probed), terms) for _, probed in views]
        total = sum(math.exp(-each.term.complexity) * _tries(each.term) for each in screens[0])
        total += math.exp(-USUAL) * len(SHIFTS) * len(signals.inputs)
        self._odds |= {term.name: total for term in terms}
        self._odds |= {f"delay of {name}": total for name in signals.inputs}
        self._list(screens[0])
        chances = [self._chance(each.term, each.chance) for found in screens for each in found]
        if not (is_suspect or min(chances, default=1.0) < WORTH_A_FIT):
            return None
        self._fit(_shortlist(screens, [near for near, _ in views]))
        self.progress("looking for dead time", None)
        delays = [*find_delays(base, signals.inputs)]
        for term, values, _ in sorted(delays, key=lambda delay: -delay[2])[:2]:
            self._keep(try_term(base, base, term, term.values, values))
        for winner in self.paying[:1]:
            tried = {
                trial.term.formula for trial in self.trials if trial.term.name == winner.term.name
            }
            forms = [each for each in screens[0] if each.term.name == winner.term.name]
            self._fit([(each, base) for each in forms if each.term.formula not in tried])
        return None

    def _fit(self, shortlist: list[tuple[Screened, Fitted]]) -> None:
        for i, (each, near) in enumerate(shortlist):
            self.progress(f"fitting {each.term.name}", i / len(shortlist))
            self._keep(try_term(self.base, near, each.term, each.values, {}))

    def _keep(self, trial: Trial | None) -> None:
        self.trials += [trial] if trial else []

    def _list(self, found: list[Screened]) -> None:
        for each in sorted(found, key=lambda each: each.gain - each.term.complexity):
            self._rows[each.term.name] = self._row(
                each.term, each.values, each.statistic, each.chance
            )

    def _row(self, term: Term, values: dict[str, float], statistic: float, chance: float) -> Row:
        plan, gap = self.base.problem.plan, self.base.problem.record.gap
        estimate = next(iter(values.values()), term.shift)
        estimate = round(estimate / gap) if "delay" in values else estimate
        meaning = term.meaning(values, "rate" if plan.continuous else "next")
        return Row(term.name, meaning, estimate, statistic, self._chance(term, chance))

    @functools.cache  # noqa: B019
    def free_run(self, trial: Trial) -> Fitted | None:
        return self.free and fit_free_run(trial.fitted)

    def explains(self, trial: Trial) -> float:
        """The share of the free run's squared error, or with none, of that one step ahead."""
        before, after = (
            (self.free, self.free_run(trial)) if self.free else (self.base, trial.fitted)
        )
        return share_explained(before.cost, after.cost, len(before.white)) if after else 0.0

    def rows(self) -> list[Row]:
        """Best first: those that pay, and then the others by their statistics."""
        rows, paying = dict(self._rows), self.paying
        for trial in sorted(self.trials, key=lambda trial: (trial in paying, trial.merit)):
            row = self._row(trial.term, trial.values, trial.gain.statistic, trial.gain.chance)
            more: dict[str, Any] = {"held_out": trial.gain.held_out}
            more |= (
                {"significant": True, "explains": self.explains(trial)} if trial in paying else {}
            )
            rows[row.name] = row._replace(**more)
        first = [rows.pop(name) for name in dict.fromkeys(trial.term.name for trial in paying)]
        return first + sorted(rows.values(), key=lambda row: -np.nan_to_num(row.statistic, nan=-1))


def _tries(term: Term) -> int:
    """A knee or a lag is tried at several values, which count for about so many tests."""
    return 1 if len(term.shapes) == len(term.parameters) else 3


def _shortlist(screens: list[list[Screened]], nears: list[Fitted]) -> list[tuple[Screened, Fitted]]:
    """In turn from each screening. A score understates a lag, so the best of each is added."""
    ranked = [
        [(each, near) for each in _distinct(found)]
        for found, near in zip(screens, nears, strict=True)
    ]
    strong = [[p for p in pairs if p[0].gain >= RIVAL * pairs[0][0].gain] for pairs in ranked]
    chosen: dict[str, tuple[Screened, Fitted]] = {}
    for pair in filter(None, itertools.chain(*itertools.zip_longest(*strong))):
        if len(chosen) < MOST_REFITS:
            chosen.setdefault(pair[0].term.name, pair)
    for table in ("outputs", "inputs"):
        lags = (
            p
            for p in ranked[0]
            if p[0].term.formula == "{lagged}" and p[0].term.place.table == table
        )
        for pair in itertools.islice(lags, 1):
            chosen.setdefault(pair[0].term.name, pair)
    return [*chosen.values()]


def _distinct(found: list[Screened]) -> list[Screened]:
    """Best first, and of those that are one term in two guises, only the plainer."""
    kept: list[Screened] = []
    for each in sorted(found, key=lambda each: each.term.complexity):
        if each.gain > 0 and not any(abs(other.gain / each.gain - 1) < SAME for other in kept):
            kept.append(each)
    return sorted(kept, key=lambda each: each.term.complexity - each.gain)
