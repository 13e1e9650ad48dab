"""The library: every term that is tried on a model, with a first guess for each knee and lag."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpe._jit.block import Vector
from rpe.diagnosis.library.draft import Draft, Place
from rpe.diagnosis.library.shapes import (
    ELABORATE,
    ELSEWHERE,
    KNOTS,
    PLAIN,
    UNUSUAL,
    USUAL,
    WIDTHS,
    centred,
    changes_sign,
    hats,
    knees_of,
    level_of,
    shapes_of,
)
from rpe.diagnosis.library.signals import MOST_STATES, Signals
from rpe.diagnosis.library.term import Entry, Term
from rpe.model.plan import Plan
from rpe.model.schema import SECONDS

LAG_RATIO, LONGEST_LAG = 1.8, 0.1  # between the lags that are tried; as a share of the record
MOST_IN_PRODUCTS = 6  # signals; of more, only an equation's own state is multiplied by the others
MOST_PARAMETERS = 16
FREE: Entry = {"value": 0.0}


class Catalogue:
    def __init__(self, draft: Draft, plan: Plan, signals: Signals, is_dated: bool) -> None:
        self.draft, self.plan, self.signals = draft, plan, signals
        is_stated = is_dated or "time_unit" in draft.keys
        units = [SECONDS[plan.schema.time_unit]] if is_stated else SECONDS.values()
        self.duration = float(np.ptp(signals["t"]))
        days = (86400 // unit for unit in units)
        self.days = [day for day in days if 3 * signals.gap < day < self.duration / 1.5]

    def __iter__(self) -> Iterator[Term]:
        for place in places(self.draft):
            if place.table == "inputs":
                yield from self._on_input(place) if place.name in self.signals.inputs else ()
                continue
            yield from self._added(place)
            yield from self._on_output(place) if place.table == "outputs" else ()
        outputs = (Place("outputs", name) for name in self.plan.schema.outputs)
        measured = self.draft.names_in(" ".join(map(self.draft.equation, outputs)))
        for name in followers(self.plan):
            for signal in self.signals.states + self._inputs_for(name in measured):
                yield from self._following(name, signal)
        for name, entry in self.draft.keys.get("states", {}).items():
            if "initial" in entry and not entry.keys() & {"initial_sd", "size"}:
                yield _other_start(name)

    def _inputs_for(self, is_in_output: bool) -> list[str]:
        """A controller passes a reading's noise to its input, which then seems to explain it."""
        return [u for u in self.signals.inputs if not (is_in_output and u in self.signals.fed_back)]

    def _added(self, place: Place) -> Iterator[Term]:
        signals, used = self.signals, self.draft.names_in(self.draft.equation(place))
        own = place.name if place.table == "states" and place.name in signals.states else ""
        inputs = self._inputs_for(place.table == "outputs")
        near = [x for x in signals.states if x in used or x == own] + inputs

        def added(label: str, shape: str, complexity: float, **more: Entry) -> Term:
            """The knees and such in `more` stand in braces in the shape."""
            signal = self.draft.names_in(shape) & {*signals.states, *signals.inputs}
            strangers = signal - used
            complexity += ELSEWHERE * (bool(strangers - {own}) + (place.table == "outputs"))
            told = shape.format(**{role: role for role in more})
            told = f"friction on {min(signal)}" if label == "friction" else told
            formula = "{size}" if shape == "1" else f"{{size}} * {shape}"
            name = f"{place.name}.{self.draft.key(place)} + {'constant' if shape == '1' else told}"
            shapes = (shape.format(**{role: entry["value"] for role, entry in more.items()}),)
            names = {"size": f"{place.name}_{label}"}
            opposes = label == "friction" and signal == {own}  # or it could stand in for a drag
            parameters = {"size": FREE | {"max": 0} if opposes else FREE, **more}
            return Term(name, place, formula, parameters, complexity, shapes, names=names)

        yield added("offset", "1", PLAIN)
        for s in signals.states + inputs:
            yield added(f"per_{s}", s, PLAIN)
            if s not in used:
                level = added(f"per_{s}", f"({s} - {{level}})", UNUSUAL, level=level_of(signals[s]))
                yield replace(level, shapes=(*level.shapes, "1"))
            if own and s != own:
                yield added(f"from_{s}", f"({s} - {own})", USUAL)
                yield added(f"from_{s}", f"({s} - {own}) * abs({s} - {own})", UNUSUAL)
        for s in near:
            for label, shape, complexity, more in shapes_of(s, signals[s], s in inputs):
                yield added(label, shape, complexity, **more)
        for a, b in itertools.combinations(near, 2):
            if len(near) <= MOST_IN_PRODUCTS or own in (a, b):
                yield added(f"per_{a}_{b}", f"{a} * {b}", UNUSUAL)
        for day in self.days:
            sine, cosine = (f"{wave}(2 * pi * t / {day})" for wave in ("sin", "cos"))
            cycle = added("cycle", sine, UNUSUAL)
            yield Term(
                f"{cycle.name.partition(' + ')[0]} + daily cycle",
                place,
                f"{{sine}} * {sine} + {{cosine}} * {cosine}",
                {"sine": FREE, "cosine": FREE},
                cycle.complexity,
                (sine, cosine),
                "add a daily cycle, {formula}, to {equation}",
            )

    def _lags(self) -> list[Entry]:
        """A difference equation's are counted in steps, and one step is a plain delay."""
        signals, longest = self.signals, LONGEST_LAG * self.duration
        unit, least = (signals.gap, 0.05) if signals.continuous else (1.0, 1.0)
        longest /= signals.gap if signals.continuous else signals.step
        count = math.ceil(math.log(max(longest / max(least, 0.3), 1.1), LAG_RATIO))
        lags = max(1.2 * least, 0.3) * unit * LAG_RATIO ** np.arange(count)
        return [{"value": float(lag), "min": float(f"{least * unit:.1g}")} for lag in lags]

    def _on_output(self, place: Place) -> Iterator[Term]:
        name, entry = place.name, self.draft.keys["outputs"][place.name]
        used, values = self.draft.names_in(str(entry["equals"])), self.signals.predictions[name][1]
        if entry.keys() & {"over", "period"} or used & {*self.draft.keys.get("noises", ())}:
            return
        reason = f"clip the readings of {name}: write {{formula}} for {{equation}}"
        yield from _saturations(place, values, reason)
        if not (self.plan.states and np.ptp(values)):
            return
        unit = "" if self.signals.continuous else " steps"
        for lag in self._lags():
            reason = f"give the sensor of {name} a lag of {{lag}}{unit}"
            yield Term(f"lag on {name}", place, "{lagged}", {"lag": lag}, USUAL, (), reason, "{it}")
            for s in self.signals.inputs:
                yield Term(
                    f"{name}.equals + lagged {s}",
                    place,
                    "{size} * {lagged}",
                    {"size": FREE, "lag": lag},
                    ELABORATE,
                    ("{it}",),
                    f"add {{size}} * {s}, through a lag of {{lag}}{unit}, to {{equation}}",
                    s,
                    names={"size": f"{name}_per_{s}", "lag": f"{s}_lag", "lagged": f"{s}_lagged"},
                )

    def _on_input(self, place: Place) -> Iterator[Term]:
        name, values, write = place.name, self.signals[place.name], ": write {formula} for "
        if self.plan.states and self.draft.lags(name) == {0} and not self.plan.longest_delay:
            reason = (
                f"let {name} act through a lag of {{lag}}{' steps' * (not self.plan.continuous)}"
            )
            for lag in self._lags():
                lagged = "{lagged}", {"lag": lag}, USUAL + ELSEWHERE, (), reason, name
                yield Term(f"lag on {name}", place, *lagged)
                if values[0]:
                    yield Term(f"lag on {name}", place, *lagged, starts_at_zero=True)
        if len(np.unique(values)) < 3:
            return
        yield from _saturations(place, values, f"let {name} saturate{write}{name}")
        reason = f"give {name} a dead band{write}{name}"
        for width in WIDTHS[:-1] * abs(values).max():
            band = (
                "{it} - clip({it}, -{band}, {band})"
                if values.min() < 0
                else "max({it} - {band}, 0)"
            )
            entries = {"band": {"value": float(width), "min": 0}}
            yield Term(f"dead band of {name}", place, band, entries, UNUSUAL, (), reason)
        title, reason = f"curve of {name}", f"let {name} act along a curve{write}{name}"
        # Far from 0, a plain square would mostly be an offset.
        is_far = abs(values).min() > np.ptp(values)
        square = f"{centred('{it}', values)}^2" if is_far else "{it}^2"
        square = "{it} * abs({it})" if changes_sign(values) else square
        bent = f"{{it}} + {{bend}} * {square}"
        yield Term(title, place, bent, {"bend": FREE}, USUAL, (square,), reason)
        if values.min() >= 0 and not is_far:
            top = f"{values.max():.2g}"
            shape = f"{{it}} * log(max({{it}} / {top}, 1e-9))"
            power = (
                f"{top} * (max({{it}}, 0) / {top})^{{power}}",
                {"power": {"value": 1.0, "min": 0.1}},
            )
            yield Term(title, place, *power, USUAL + ELSEWHERE, (shape,), reason)

    def _following(self, name: str, signal: str) -> Iterator[Term]:
        place, entry = Place("parameters", name), self.draft.entry(name)
        change = centred(signal, self.signals[signal])
        line = Term(
            f"{name} follows {signal}",
            place,
            f"{{it}} + {{slope}} * {change}",
            {"slope": FREE},
            USUAL + ELSEWHERE,
            (change,),
            f"let {name} follow {signal}: write {{formula}} for {name}",
            follows=signal,
            names={"slope": f"{name}_per_{signal}"},
        )
        yield line
        yield replace(
            line,
            formula=f"{{it}} * exp({{slope}} * {change})",
            shapes=(f"{entry['value']!r} * {change}",),
            complexity=UNUSUAL,
        )
        knots, shapes = hats(signal, self.signals[signal], KNOTS)
        if len(knots) > 3:
            middle = len(knots) // 2
            roles = [f"at_{i}" for i in range(1, len(knots) + 1)]
            heights = ", ".join(
                f"{{{'it' if i == middle else role}}}" for i, role in enumerate(roles)
            )
            bounds: Entry = {key: entry[key] for key in ("value", "min", "max") if key in entry}
            del roles[middle], shapes[middle]
            yield replace(
                line,
                formula=f"interp({signal}, {knots}, [{heights}])",
                parameters=dict.fromkeys(roles, bounds),
                shapes=tuple(shapes),
                complexity=ELABORATE + len(roles) / 2,
            )


def _other_start(state: str) -> Term:
    place, names = Place("initial", state), {"size": f"{state}_start"}
    reason = f"start {state} elsewhere: add {{size}} to states.{state}.initial"
    return Term(
        f"{state}.initial", place, "{size}", {"size": FREE}, USUAL, ("1",), reason, names=names
    )


def places(draft: Draft) -> list[Place]:
    """The equations that may gain a term, and the inputs that they use."""
    found = [Place("states", name) for name in draft.keys.get("states", ())][:MOST_STATES]
    found += [Place("outputs", name) for name in draft.keys["outputs"]][:MOST_STATES]
    return found + [Place("inputs", u) for u in draft.keys.get("inputs", ()) if draft.lags(u)]


def followers(plan: Plan) -> list[str]:
    """The parameters that may turn out to move."""
    free = (name for name, parameter in plan.parameters.items() if parameter.sd)
    return [name for name in free if name not in plan.delay_parameters][:MOST_PARAMETERS]


def _saturations(place: Place, values: Vector, reason: str) -> Iterator[Term]:
    name = f"saturation of {place.name}"
    for knee in knees_of(values):
        yield Term(name, place, "min({it}, {top})", {"top": knee}, UNUSUAL, (), reason)
        yield Term(name, place, "max({it}, {floor})", {"floor": knee}, UNUSUAL, (), reason)
    for limit in (WIDTHS * abs(values).max()).tolist() if changes_sign(values) else ():
        entries = {"limit": {"value": limit, "min": 0}}
        yield Term(name, place, "clip({it}, -{limit}, {limit})", entries, UNUSUAL, (), reason)
