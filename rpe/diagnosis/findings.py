"""Weighs the accounts of a model's errors against each other: a term, a movement, or neither."""

from typing import Any

import numpy as np
from scipy.stats import spearmanr

from rpe._jit.block import Matrix
from rpe.diagnosis.diagnosis import Account, Path
from rpe.diagnosis.library.draft import Draft
from rpe.diagnosis.library.signals import Signals
from rpe.diagnosis.library.term import Cycle, Declared
from rpe.diagnosis.load import evened
from rpe.diagnosis.movements import AS_GOOD, find_movements, path_of
from rpe.diagnosis.search.ranking import Ranking
from rpe.diagnosis.search.search import Progress, Search
from rpe.diagnosis.table import LEVELS, Row
from rpe.diagnosis.trial import Fits, Trial

OUTDONE = 1.5  # times a term's gain: a movement in time that gains so much may be its cause
FAR = 5.0  # times both its guess and its estimate: a parameter that a term moves so far is told
ONE_WAY = 0.95  # a signal's rank correlation with time, beyond which the two cannot be told apart
DISTURBED = 1.2  # times the error one step ahead: a free run that errs by more has a disturbance


class Findings:
    def __init__(
        self, base: Fits, declared: list[Declared], is_dated: bool, progress: Progress
    ) -> None:
        search, self._declared = Search(base, progress), {term.name for term in declared}
        if declared:
            search.among_declared(declared)
        if base.fitted.problem.model._door == "functions":
            unsaid = "No terms were tried: a model from functions must declare its candidates."
            search.notes += [unsaid] * (not declared)
        elif not Ranking(search).paying:
            search.in_library(is_dated)
        self.base, self.notes, self._ranking = search.base, search.notes, Ranking(search)

        progress("looking for parameters that move", None)
        self.movements = self._in_time = find_movements(self.base, None)
        paying = self._ranking.paying
        paying[:] = [trial for trial in paying if not self._is_outdone(trial)]
        self.cycle = paying[0] if paying and isinstance(paying[0].term, Cycle) else None
        paying[:] = [trial for trial in paying if not isinstance(trial.term, Cycle)]
        self.best = best = paying[0] if paying else None
        if best:
            left = find_movements(best, self._gain(best))
            self.movements = [each for each in left if each.parameter in base.fitted.named]
            self._note_rival(best)
            self._note_upheaval(best)
            self._note_feedback(best)
        fitted = self.base.fitted
        is_held = not fitted.is_exact and fitted.residuals.is_held_back(LEVELS["whiteness"])
        if is_held and not best:
            self.notes.append(
                "The data ask for values that a parameter's bounds or sd do not allow."
            )
        self.is_faulty = bool(best or self.movements or is_held or self.base.follows_inputs)

    def _gain(self, trial: Trial) -> float:
        return self._ranking.gains[trial].held_out

    def _is_outdone(self, trial: Trial) -> bool:
        """A signal that happens to drift with a parameter seems to explain part of its effect."""
        if not self._in_time or self._in_time[0].gain.held_out < OUTDONE * self._gain(trial):
            return False
        movement = self._in_time[0]
        costs = [
            each.cost_with(each.residuals.allowing(movement.course.columns(each)))
            for each in (self.base.fitted, trial.fitted)
        ]
        return min(costs[0], movement.cost) - costs[1] < self._gain(trial) / 2

    def _note_rival(self, best: Trial) -> None:
        if not (signal := best.term.follows):
            return
        values = Signals(best.fitted, {})[signal]
        is_one_way = abs(spearmanr(values, np.arange(len(values)))[0]) > ONE_WAY
        if is_one_way or any(m.gain.held_out > AS_GOOD * self._gain(best) for m in self._in_time):
            self.notes.append(
                f"A change over time would fit about as well as one with {signal}. To tell the two "
                f"apart, record {signal} going both up and down."
            )

    def _note_feedback(self, best: Trial) -> None:
        term, plan = best.term, best.fitted.problem.plan
        if term.place.table == "outputs" and plan.states and not term.driver:
            for name in sorted(
                Draft(best.fitted.problem.model).names_in(term.formula) & {*plan.schema.inputs}
            ):
                self.notes.append(
                    f"If a controller sets {name} from {term.place.name}, the first term may show "
                    "that feedback and not the plant."
                )

    def _note_upheaval(self, best: Trial) -> None:
        """A term can fit by giving the parameters other meanings than the user's."""
        guesses, before = self.base.fitted.problem.model.params, self.base.chosen.named
        after, errors = best.estimates()
        for name in self.base.fitted.problem.plan.parameters:
            sizes = [abs(guesses[name]), abs(before[name])]
            if abs(after[name]) > max(FAR * max(sizes), errors[name]) and guesses[name]:
                self.notes.append(
                    f"With the first term, {name} goes from {before[name]:.3g} to "
                    f"{after[name]:.3g}. If that cannot be so, bound it and diagnose again."
                )

    @property
    def follows(self) -> dict[str, str]:
        term = self.best.term if self.best else None
        own = {term.place.name: term.follows} if term and term.follows else {}
        return own | {m.parameter: m.signal for m in self.movements if m.parameter not in own}

    def errors(self) -> Matrix:
        """To be tested in time. A learned noise would hide where a parameter has moved."""
        if self.best or self._in_time:
            return (self.base.fitted if self.best else self._in_time[0].subject).errors
        errors, notes = evened(self.base.fitted)
        self.notes += notes
        return errors

    def rows(self) -> list[Row]:
        """Beside declared candidates, the library's terms are listed only if they pay."""
        cycles = {
            each.term.name for each in self._ranking.search.screened if isinstance(each.term, Cycle)
        }
        rows = [row for row in self._ranking.rows() if row.name not in cycles]
        return [r for r in rows if r.significant or r.name in self._declared or not self._declared]

    def account(self, times: Any) -> Account:
        fitted, free, after = self.base.fitted, self.base.free, self.best and self.best.free
        disturbed = np.flatnonzero(free.sizes > DISTURBED * fitted.sizes).tolist() if free else []
        return Account(
            outputs=fitted.problem.plan.schema.outputs,
            free_run=free.sizes if free else None,
            improved_run=after.sizes if after else None,
            one_step=fitted.sizes,
            disturbed=disturbed,
            follows_inputs=self.base.follows_inputs,
            shares={movement.parameter: movement.explains for movement in self.movements},
            steps={m.parameter: m.step for m in self.movements if m.step is not None},
            times=times,
            paths=[self._path(name, signal) for name, signal in self.follows.items()],
        )

    def _path(self, name: str, signal: str) -> Path:
        for movement in self.movements:
            if (movement.parameter, movement.signal) == (name, signal):
                return path_of(movement.subject, name, signal)
        assert self.best
        return path_of(self.base.chosen.under(self.best.fitted.noise), name, signal)
