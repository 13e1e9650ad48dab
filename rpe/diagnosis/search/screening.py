"""Score tests for every term of the library, from one model that is compiled once.

That model has a *probe* in each place: a parameter that is added there and held at 0. A term's
gradient is the probe's, with each sample's part weighted by the term's value there.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rpe._jit.block import Matrix, Tensor, Vector
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.library.catalogue import places
from rpe.diagnosis.library.draft import Draft, Place, with_lag
from rpe.diagnosis.library.signals import Signals
from rpe.diagnosis.library.term import Term
from rpe.diagnosis.record import shifted
from rpe.diagnosis.residuals import Residuals, Score
from rpe.model.plan import SymbolicPlan
from rpe.model.symbolic.trees import value_of

HELD = {"value": 0.0, "sd": 0}
DISTINCT = 2e-3  # as in `residuals`, but above the error of taking a signal's mean over an interval
STRETCH = (
    0.5,
    2.0,
)  # of a term with no size, which stands for the knees or lags between its neighbours
NUMBERS_AT_ONCE = 1_000_000


class Screened(NamedTuple):
    term: Term
    values: dict[str, float]  # one Gauss-Newton step from none
    statistic: float
    chance: float  # of this term alone
    gain: float  # of log-likelihood, if the linearised model were exact

    @property
    def merit(self) -> float:
        return self.gain - self.term.complexity


class Probes:
    def __init__(self, base: Fitted) -> None:
        draft, plan, record = Draft(base.problem.model), base.problem.plan, base.problem.record
        # By place: each probe's name, and the samples by which that use of an input is late.
        self._probes: dict[Place, list[tuple[str, int]]] = {}
        self._own: dict[str, str] = {}  # these multiply a state in its own equation
        for place in places(draft):
            if place.table == "inputs":
                self._probe_input(draft, place, _delay_of(place.name, base) / record.gap)
                continue
            self._probes[place] = [(name := draft.new_parameter("probe", HELD), 0)]
            draft.add(place, name)
            if place.table == "states" and place.name in plan.states:
                self._own[place.name] = draft.new_parameter("probe", HELD)
                draft.add(place, f"{self._own[place.name]} * {place.name}")
        self._probes |= {Place("parameters", name): [(name, 0)] for name in plan.parameters}
        self.problem = base.problem.of(draft.model())
        self._columns = list(self.problem.plan.parameters)

    def _probe_input(self, draft: Draft, place: Place, delay: float) -> None:
        names = {lag: draft.new_parameter("probe", HELD) for lag in sorted(draft.lags(place.name))}
        draft.substitute(place.name, lambda lag: f"({with_lag(place.name, lag)} + {names[lag]})")
        self._probes[place] = [(name, lag + round(delay)) for lag, name in names.items()]

    def at(self, base: Fitted) -> Fitted | None:
        return self.problem.at(self.problem.values_from(base.named), base.noise, base.ranges)

    def signals(self, probed: Fitted) -> Signals:
        """A state's mean over an interval is its own probe's effect over that of a constant."""
        means, n = {}, probed.states.shape[1]
        for name, probe in self._own.items():
            i, constant = self.problem.plan.states.index(name), self._probes["states", name][0][0]  # type: ignore[index]
            above, below = (
                probed.filter.transitions[:, i, n + self._columns.index(p)]
                for p in (probe, constant)
            )
            values = probed.states[:, i]
            mean = np.where(below != 0, above / below, values)
            means[name] = mean.clip(
                2 * values.min() - values.max(), 2 * values.max() - values.min()
            )
        return Signals(probed, means)

    def responses(self, probed: Fitted, place: Place, series: Tensor) -> tuple[Tensor, Tensor]:
        """`series` are stacked along a last axis."""
        if place.table == "initial":
            drives = np.zeros((*probed.states.shape, 1))
            drives[
                0, np.equal(self.problem.plan.origins, self.problem.plan.states.index(place.name))
            ] = 1
            return drives, np.zeros((*probed.seen.shape, 1))
        parts = [
            probed.responses(
                self._columns.index(name), *(shifted(s, lag) if lag else s for s in series)
            )
            for name, lag in self._probes[place]
        ]
        drives, effects = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return drives, effects


def _delay_of(name: str, base: Fitted) -> float:
    plan = base.problem.plan
    assert isinstance(plan, SymbolicPlan)
    numbers = plan._resolved.slots | base.named
    lengths = [value_of(length, numbers) for u, length in plan._resolved.delays if u == name]
    return float(np.mean(lengths)) if lengths else 0.0


def changes_by(term: Term, signals: Signals) -> list[Matrix]:
    """What the term adds in its place, for each of its sizes."""
    table, name = term.place
    it = signals.predictions[name] if table == "outputs" else signals.series.get(name)
    if term.driver:
        driver = signals.evaluate(term.driver, it)
        return [
            signals.lagged(driver, term.values["lag"], term.starts_at_zero)
            - (driver if term.replaces else 0.0)
        ]
    if term.shapes:
        return [signals.evaluate(shape, it) for shape in term.shapes]
    return [signals.evaluate(term.formula.format(it="{it}", **term.values) + " - {it}", it)]


def screen(
    probes: Probes, probed: Fitted, signals: Signals, terms: Iterable[Term]
) -> list[Screened]:
    """The best of each form of each term that the free parameters cannot mimic."""
    best: dict[object, Screened] = {}
    residuals, room = (
        probed.residuals,
        max(NUMBERS_AT_ONCE // (probed.states.size + probed.seen.size), 1),
    )
    for place, group in itertools.groupby(terms, lambda term: term.place):
        while batch := list(itertools.islice(group, room)):
            changes = [changes_by(term, signals) for term in batch]
            series = np.stack([change for own in changes for change in own], axis=-1)
            series[~np.isfinite(series)] = 0.0
            own = residuals.own_part(
                probed.whiten(*probes.responses(probed, place, series)), DISTINCT
            )
            parts = np.split(np.asfortranarray(own), np.cumsum([*map(len, changes)])[:-1], axis=1)
            for term, part in _best_forms(batch, parts, residuals.left):
                found = (score := residuals.score(part)) and screened(term, score, residuals)
                key = term.form
                if found and (key not in best or found.gain > best[key].gain):
                    best[key] = found
    return [*best.values()]


def _explained(term: Term, estimate: float, explained: float) -> float:
    if term.shapes:
        return explained
    size = min(max(estimate, STRETCH[0]), STRETCH[1]) / (estimate or 1.0)
    return explained * size * (2 - size)


def _best_forms(
    terms: Sequence[Term], parts: Sequence[Matrix], errors: Vector
) -> Iterable[tuple[Term, Matrix]]:
    """Of those that differ only in a first guess, the likeliest."""
    best: dict[object, tuple[float, Term, Matrix]] = {}
    for term, part in zip(terms, parts, strict=True):
        along, information = float(errors @ part[:, 0]), float(np.sum(part[:, 0] ** 2)) or np.inf
        merit, key = (
            _explained(term, along / information, along**2 / information),
            term.form,
        )
        if key not in best or merit > best[key][0]:
            best[key] = merit, term, part
    return (entry[1:] for entry in best.values())


def screened(term: Term, score: Score, residuals: Residuals) -> Screened:
    values, count = term.values, len(term.parameters)
    explained = max(_explained(term, score.estimates[0], score.explained), 0.0)
    for role, step in zip(values, score.estimates[: len(term.shapes)].tolist(), strict=False):
        values[role] += -step / values["size"] if role == "level" else step
    level = term.parameters.get("level")
    if level and not level["min"] <= values["level"] <= level["max"]:
        values, explained = term.values, 0.0  # then it is an offset in disguise
    if values.get("size", 0.0) > term.parameters.get("size", {}).get("max", np.inf):
        values, explained = term.values, 0.0
    statistic = float(residuals.statistic(explained, count))
    gain = len(residuals.left) * np.log1p(statistic / (residuals.freedom - count)) / 2
    statistic /= score.unevenness
    return Screened(term, values, statistic, float(residuals.chance(statistic, count)), float(gain))
