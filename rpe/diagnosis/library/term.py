"""One change to a model's equations: how it is written in, and how it is told."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rpe.diagnosis.library.draft import Draft, Place, enclosed, substituted, summand, with_lag
from rpe.model.symbolic.expression import parse

Entry = dict[str, Any]  # a parameter's keys in a model file


@dataclass(frozen=True, eq=False)
class Term:
    """`formula` names its new parameters in braces. It adds to an equation, or else has {it}: what
    it replaces. A lag's formula has {lagged}, a new state that follows `driver`."""

    name: str  # other forms of the same idea share it
    place: Place
    formula: str
    parameters: dict[str, Entry]
    complexity: float  # the log-likelihood by which it must beat the plainest term
    # What each of the first parameters multiplies. With none, the term has no size to be fitted.
    shapes: tuple[str, ...] = ()
    reason: str = ""  # it leads the wording
    driver: str = ""
    starts_at_zero: bool = False  # the lag does, as under an input that comes on in the first row
    follows: str = ""  # the signal that a parameter follows
    shift: int = 0  # samples by which an input is delayed
    names: dict[str, str] = field(default_factory=dict)  # wished for the new parameters

    @property
    def replaces(self) -> bool:
        is_added = self.place.table in ("states", "outputs") and bool(self.shapes)
        return not is_added

    @property
    def form(self) -> tuple[str, str, bool]:
        """Terms of one form differ only in their first guesses."""
        return self.name, self.formula, self.starts_at_zero

    @property
    def values(self) -> dict[str, float]:
        return {role: entry["value"] for role, entry in self.parameters.items()}

    def write(self, draft: Draft, values: Mapping[str, float]) -> dict[str, str]:
        """Returns the name that each role in braces was given."""
        table, name = self.place
        names = {
            role: draft.new_parameter(
                self.names.get(role, f"{name}_{role}"), _at(entry, values[role])
            )
            for role, entry in self.parameters.items()
        }
        if self.driver:
            names["lagged"] = draft.new_name(self.names.get("lagged", f"{name}_lagged"))
        state = self._lag_state(draft, names["lagged"], names["lag"]) if self.driver else None

        def formula(it: str) -> str:
            return self.formula.format(it=it, **names)

        if table == "parameters":
            now = names["now"] = draft.new_name(f"{name}_now")
            draft.substitute(name, now)
            draft.keys.setdefault("define", {})[now] = formula(name)
        elif table == "inputs":
            draft.substitute(name, lambda lag: enclosed(formula(with_lag(name, lag + self.shift))))
        elif table == "initial":
            entry = draft.keys["states"][name]
            entry["initial"] = f"{summand(str(entry['initial']))} + {formula('')}".removeprefix(
                "0 + "
            )
        elif self.replaces:
            draft.set_equation(self.place, formula(draft.equation(self.place)))
        else:
            draft.add(self.place, formula(""))
        if state:
            draft.keys["states"][names["lagged"]] = state
        return names

    def _lag_state(self, draft: Draft, name: str, lag: str) -> Entry:
        """It starts at rest, if the model says where that is."""
        driver = draft.equation(self.place) if self.driver == "{it}" else self.driver
        change = f"({summand(driver)} - {name}) / {lag}"
        state: Entry = {draft.step: change if draft.step == "rate" else f"{name} + {change}"}
        states, initial = draft.keys["states"], "0" if self.starts_at_zero else driver
        for other, entry in states.items():
            if "initial" in entry and not entry.keys() & {"initial_sd", "size"}:
                initial = substituted(initial, other, enclosed(str(entry["initial"])))
        if not draft.names_in(initial) & {*states, *draft.keys.get("implicit", ())}:
            initial = initial.removesuffix(" + 0").removeprefix("0 + ")
            state["initial"] = tree[1] if (tree := parse(initial))[0] == "number" else initial
        return state

    def meaning(self, values: Mapping[str, float], step: str) -> str:
        table, name = self.place
        numbers = {role: f"{value:.3g}" for role, value in values.items()}
        equation = f"{table}.{name}.{step if table == 'states' else 'equals'}"
        it = "..." if table == "outputs" else with_lag(name, max(self.shift, 0))
        formula = self.formula.format(it=it, lagged=f"lagged {self.driver}", **numbers)
        formula = formula.replace("+ -", "- ").replace("- -", "+ ")
        if not self.reason:
            return f"add {formula} to {equation}"
        return self.reason.format(formula=formula, equation=equation, **numbers)


class Declared(Term):
    """A parameter that the model marks as a candidate. Its one role is `size`."""

    def write(self, draft: Draft, values: Mapping[str, float]) -> dict[str, str]:
        draft.parameters[self.name] = _at(self.parameters["size"], values["size"])
        return {"size": self.name}


class Cycle(Term):
    """A steady swing of a reading that no signal explains. It counts as a disturbance."""


def _at(entry: Entry, value: float) -> Entry:
    inside = min(max(value, entry.get("min", -math.inf)), entry.get("max", math.inf))
    return entry | {"value": inside}
