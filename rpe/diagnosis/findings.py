"""Weighs the accounts of a model's errors against each other: a term, a movement, or neither."""

import numpy as np

from rpe._jit.block import Matrix
from rpe.diagnosis.diagnosis import Account, Path
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.library.term import Declared
from rpe.diagnosis.mending import inputs_predict_errors
from rpe.diagnosis.movements import AS_GOOD, Movement, find_movements, path_of
from rpe.diagnosis.search import Progress, Search
from rpe.diagnosis.table import LEVELS, Row
from rpe.diagnosis.trial import Trial

OUTDONE = 1.5  # times a term's gain: a movement in time that gains so much may be its cause
DISTURBED = 1.2  # times the error one step ahead: a free run that errs by more has a disturbance


class Findings:
    def __init__(
        self,
        base: Fitted,
        free: Fitted | None,
        declared: list[Declared],
        is_dated: bool,
        progress: Progress,
    ) -> None:
        self.base, self.free = base, free
        self.search = search = Search(base, free, progress)
        self.notes = search.notes
        self._follows_inputs = not base.is_exact and inputs_predict_errors(base, free)
        if declared:
            search.among_declared(declared)
        self._declared = {term.name for term in declared}
        if base.problem.model._door == "functions":
            unsaid = "No terms were tried: a model from functions must declare its candidates."
            self.notes += [unsaid] * (not declared)
        elif not search.paying:
            search.in_library(is_dated, self._follows_inputs)

        progress("looking for parameters that move", None)
        self._in_time = find_movements(base, free, None)
        search.trials = [trial for trial in search.trials if not self._is_outdone(trial)]
        self.best = best = next(iter(search.paying), None)
        self.movements = self._in_time
        if best:
            self.movements = find_movements(best.fitted, search.free_run(best), best.gain.held_out)
            self.movements = [m for m in self.movements if m.parameter in base.named]
            self._note_rival(best)
        self._is_held_back = base.residuals.is_held_back(LEVELS["whiteness"])
        if self._is_held_back and not best:
            self.notes.append(
                "The data ask for values that a parameter's bounds or sd do not allow."
            )

    def _is_outdone(self, trial: Trial) -> bool:
        """A signal that happens to drift with a parameter seems to explain part of its effect."""
        if not self._in_time or self._in_time[0].gain.held_out < OUTDONE * trial.gain.held_out:
            return False
        fitted, course = trial.fitted, self._in_time[0].course
        left = [each.residuals.allowing(course.columns(each)) for each in (self.base, fitted)]
        costs = [each.cost_with(own) for each, own in zip((self.base, fitted), left, strict=True)]
        return min(costs[0], self._in_time[0].cost) - costs[1] < trial.gain.held_out / 2

    def _note_rival(self, best: Trial) -> None:
        for movement in self._in_time[:1]:
            if movement.gain.held_out > AS_GOOD * best.gain.held_out and best.term.follows:
                self.notes.append(
                    f"A change of {movement.parameter} over time would fit about as well. To tell "
                    f"the two apart, record {best.term.follows} going both up and down."
                )

    @property
    def is_faulty(self) -> bool:
        return bool(self.best or self.movements or self._is_held_back or self._follows_inputs)

    @property
    def follows(self) -> dict[str, str]:
        own = (
            {self.best.term.place.name: self.best.term.follows}
            if self.best and self.best.term.follows
            else {}
        )
        return own | {m.parameter: m.signal for m in self.movements if m.parameter not in own}

    @property
    def errors(self) -> Matrix:
        """A learned noise would hide where a parameter has moved."""
        return (self._in_time[0].subject if self._in_time and not self.best else self.base).errors

    def rows(self) -> list[Row]:
        """Beside declared candidates, the library's terms are listed only if they pay."""
        rows = self.search.rows()
        return [r for r in rows if r.significant or r.name in self._declared or not self._declared]

    def account(self) -> Account:
        base, free, best = self.base, self.free, self.best
        shares = {movement.parameter: movement.explains for movement in self.movements}
        paths = [self._path(name, signal) for name, signal in self.follows.items()]
        errors = None if free is None else free.sizes
        after = best and self.search.free_run(best)
        outputs = base.problem.plan.schema.outputs
        disturbed = [] if free is None else np.flatnonzero(free.sizes > DISTURBED * base.sizes)
        return Account(
            outputs=outputs,
            free_run=errors,
            improved_run=after.sizes if after else None,
            one_step=base.sizes,
            disturbed=[int(j) for j in disturbed],
            follows_inputs=self._follows_inputs,
            shares=shares,
            paths=paths,
        )

    def _path(self, name: str, signal: str) -> Path:
        movement: Movement | None = next((m for m in self.movements if m.parameter == name), None)
        if movement and movement.signal == signal:
            return path_of(movement.subject, name, signal)
        assert self.best
        return path_of(self.base.under(self.best.fitted.noise), name, signal)
