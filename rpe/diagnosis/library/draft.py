"""A model's keys, being edited. The user's names and formulas stay as they were written."""

import copy
import re
import tomllib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rpe.model.model import Model
from rpe.model.schema import name_from
from rpe.model.symbolic.expression import parse

# A name, and its lag if it has one; not a function, and not the tail of a number.
_USE = re.compile(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*\()(?:\s*\[\s*(?:-\s*(\d+)|0)\s*\])?")
_NAMED = ("inputs", "noises", "constants", "define", "parameters", "states", "outputs", "implicit")


class Place(NamedTuple):
    table: str  # "states", "outputs", "parameters", "inputs", or a state's "initial"
    name: str


class Draft:
    def __init__(self, model: Model) -> None:
        is_matrices = model._door == "matrices"
        self.keys = tomllib.loads(model.to_toml()) if is_matrices else copy.deepcopy(model._keys)
        self.parameters: dict[str, Any] = self.keys.setdefault("parameters", {})
        self.step = "rate" if model._plan.continuous else "next"
        self._door, self._functions = "equations" if is_matrices else model._door, model._functions

    def model(self) -> Model:
        keys = {key: entry for key, entry in self.keys.items() if entry != {}}
        return Model._through(self._door, keys, self._functions)

    def new_name(self, wish: str) -> str:
        taken = {name for table in _NAMED for name in self.keys.get(table, ())}
        return name_from(wish, taken | {"t", "i", "pi", self.keys.get("time", "t")})

    def new_parameter(self, wish: str, entry: dict[str, Any]) -> str:
        self.parameters[name := self.new_name(wish)] = entry if len(entry) > 1 else entry["value"]
        return name

    def entry(self, name: str) -> dict[str, Any]:
        given = self.parameters[name]
        return given if isinstance(given, dict) else {"value": given}

    def key(self, place: Place) -> str:
        return self.step if place.table == "states" else "equals"

    def equation(self, place: Place) -> str:
        return str(self.keys[place.table][place.name][self.key(place)])

    def set_equation(self, place: Place, formula: str) -> None:
        self.keys[place.table][place.name][self.key(place)] = formula

    def add(self, place: Place, term: str) -> None:
        self.set_equation(place, f"{summand(self.equation(place))} + {term}")

    def _formulas(self) -> Iterator[tuple[dict[str, Any], str]]:
        for table, key in (("states", self.step), ("outputs", "equals"), ("implicit", "zero")):
            yield from ((entry, key) for entry in self.keys.get(table, {}).values())
        yield from ((self.keys["define"], name) for name in self.keys.get("define", ()))

    def lags(self, name: str) -> set[int]:
        """With which the equations use it."""
        texts = (str(entry[key]) for entry, key in self._formulas())
        return {int(lag or 0) for text in texts for used, lag in _USE.findall(text) if used == name}

    def substitute(self, name: str, formula: str | Callable[[int], str]) -> None:
        """Throughout the equations. A function is given each use's lag."""
        for entry, key in self._formulas():
            if isinstance(entry[key], str):
                entry[key] = substituted(entry[key], name, formula)

    def names_in(self, formula: str) -> set[str]:
        """Through the definitions too."""
        found, waiting = set[str](), [formula]
        while waiting:
            new = {name for name, _ in _USE.findall(waiting.pop())} - found
            waiting += [
                str(self.keys["define"][n]) for n in new if n in self.keys.get("define", ())
            ]
            found |= new
        return found


def substituted(text: str, name: str, formula: str | Callable[[int], str]) -> str:
    def replacement(use: re.Match[str]) -> str:
        if use[1] != name:
            return use[0]
        return formula if isinstance(formula, str) else formula(int(use[2] or 0))

    return _USE.sub(replacement, text)


def with_lag(name: str, lag: int) -> str:
    return f"{name}[-{lag}]" if lag else name


def summand(formula: str) -> str:
    """In parentheses if it is a comparison, which binds less tightly than a sum."""
    return formula.rstrip() if parse(f"{formula} + t")[0] == "+" else f"({formula})"


def enclosed(formula: str) -> str:
    """In parentheses, unless it is a name, a number or a call."""
    bare = formula
    while (shorter := re.sub(r"\([^()]*\)|\[[^\[\]]*\]", "", bare)) != bare:
        bare = shorter
    return formula if re.fullmatch(r"[\w.]*", bare) else f"({formula})"
