"""The keys of a model file, checked one by one and turned into a `Spec`."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpe.errors import ModelError, shorten, suggest
from rpe.model.schema import SECONDS, Schema

MOST_NAMES = 500  # of each kind
MOST_TEXT = 1_000_000  # characters, in a file or in all the expressions

KEYS = (
    *("inputs", "time", "time_unit", "dt", "hold", "constants", "define"),
    *("parameters", "states", "outputs", "noises", "columns", "narmax", "simulation", "implicit"),
)
SECTIONS = ("constants", "define", "parameters", "states", "outputs", "columns", "implicit")
PARAMETER_FLAGS = ("candidate", "prior", "per_unit", "trend")
PARAMETER_KEYS = ("value", "sd", "min", "max", "fixed", "drift", *PARAMETER_FLAGS)
STATE_KEYS = ("rate", "next", "initial", "initial_sd", "noise", "jump", "min", "max", "size")
OUTPUT_KEYS = ("equals", "noise", "period", "over")
IMPLICIT_KEYS = ("zero", "guess", "size")

Formula = str | float


@dataclass(frozen=True)
class Parameter:
    value: float
    sd: float
    lower: float
    upper: float
    drift: float
    held: bool
    candidate: bool
    loose: bool  # its sd is only the default
    prior: bool = False
    per_unit: bool = False
    trend: bool = False  # the drift drives its slope
    level: str | None = None  # the parameter whose value `drift` is

    @property
    def moves(self) -> bool:
        return bool(self.drift or self.level or self.trend)


@dataclass(frozen=True)
class Spec:
    schema: Schema
    continuous: bool
    interpolate: bool
    constants: dict[str, float]
    define: dict[str, Formula]
    parameters: dict[str, Parameter]
    states: dict[str, dict[str, Formula]]
    outputs: dict[str, dict[str, Formula]]
    noises: tuple[str, ...]
    implicit: dict[str, dict[str, Formula]]
    sizes: dict[str, int]  # of the states and implicit quantities that are arrays

    def elements(self, names: Iterable[str]) -> list[tuple[str, str, int | None]]:
        """The label, name and index of each, with arrays written out."""
        indices = {name: range(1, size + 1) for name, size in self.sizes.items()}
        return [(element(n, i), n, i) for n in names for i in indices.get(n, [None])]


def element(name: str, index: int | None) -> str:
    return name if index is None else f"{name}[{index}]"


def plain(value: Any, depth: int = 0) -> Any:
    """A private copy in TOML's own types. None means that a key is absent."""
    if depth > 4:
        raise ModelError("the model's tables are nested too deeply; see the model file's keys")
    if isinstance(value, Mapping):
        return {key: plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def read_spec(keys: dict[str, Any]) -> Spec:
    read_table("the model", keys, KEYS)
    sections = {section: read_table(section, keys.get(section, {})) for section in SECTIONS}
    inputs, noises = read_names("inputs", keys), read_names("noises", keys)
    states = {n: _formulas(f"states.{n}", v, STATE_KEYS) for n, v in sections["states"].items()}
    outputs = {n: _formulas(f"outputs.{n}", v, OUTPUT_KEYS) for n, v in sections["outputs"].items()}
    if not outputs:
        raise ModelError('the model has no outputs; add [outputs.NAME] with equals = "..."')
    for name, output in outputs.items():
        if "equals" not in output:
            raise ModelError(f'outputs.{name} has no equation; add equals = "..."')
        if name in inputs:
            raise ModelError(f"{name!r} is both an input and an output; rename one")
        if "over" in output and output["over"] not in ("sum", "mean"):
            raise ModelError(
                f'outputs.{name}.over is "sum" or "mean", not {shorten(output["over"])}'
            )
    implicit = {
        n: _formulas(f"implicit.{n}", v, IMPLICIT_KEYS) for n, v in sections["implicit"].items()
    }
    for name in (name for name, entry in implicit.items() if "zero" not in entry):
        raise ModelError(f'implicit.{name} has no equation; add zero = "...", which it makes 0')
    constants = {n: _number(f"constants.{n}", v) for n, v in sections["constants"].items()}
    sizes = _sizes("states", states, constants) | _sizes("implicit", implicit, constants)
    named = {kind: sections[kind] for kind in ("constants", "define", "parameters", "states")}
    kinds = {"inputs": inputs, "noises": noises, "implicit": implicit, **named}
    check_names(kinds)
    if sizes and any("i" in names for names in kinds.values()):
        raise ModelError("in a model with a size, i counts the elements; rename the other i")
    return Spec(
        schema=read_schema(keys, tuple(outputs), inputs, sections["columns"]),
        continuous=_is_continuous(states),
        interpolate=_choice("hold", keys, ("constant", "linear")) == "linear",
        constants=constants,
        define={n: _formula(f"define.{n}", v) for n, v in sections["define"].items()},
        parameters=_parameters(sections["parameters"], constants),
        states=states,
        outputs=outputs,
        noises=noises,
        implicit=implicit,
        sizes=sizes,
    )


def _sizes(
    table: str, entries: dict[str, dict[str, Formula]], constants: dict[str, float]
) -> dict[str, int]:
    sizes = {}
    for name, given in ((n, keys["size"]) for n, keys in entries.items() if "size" in keys):
        size = constants.get(given, 0.0) if isinstance(given, str) else given
        if not (size >= 1 and size.is_integer()):
            raise ModelError(
                f"{table}.{name}.size is a whole number from 1, or the name of such a constant, "
                f"not {shorten(given)}"
            )
        sizes[name] = int(size)
    if sum(sizes.get(name, 1) for name in entries) > MOST_NAMES:
        raise ModelError(
            f"with their sizes, the {table} entries are past the limit of {MOST_NAMES}"
        )
    return sizes


def read_schema(
    keys: dict[str, Any], outputs: tuple[str, ...], inputs: tuple[str, ...], columns: dict[str, Any]
) -> Schema:
    time = _text("time", keys["time"]) if "time" in keys else None
    if time in outputs:
        raise ModelError(f"{time!r} is both the time and an output; rename one")
    read_table("columns", columns, (*outputs, *inputs, time or "t"))
    dt = _number("dt", keys["dt"]) if "dt" in keys else None
    if dt is not None and dt <= 0:
        raise ModelError(f"dt must be greater than 0, not {dt:g}")
    headers = {name: _text(f"columns.{name}", header) for name, header in columns.items()}
    if time is None and "t" in headers and "t" not in (*outputs, *inputs):
        time = "t"
    return Schema(outputs, inputs, time, _choice("time_unit", keys, tuple(SECONDS)), dt, headers)


def _is_continuous(states: dict[str, dict[str, Formula]]) -> bool:
    for name, state in states.items():
        if ("rate" in state) == ("next" in state):
            raise ModelError(f"states.{name} needs one equation: either rate or next")
        if "initial_sd" in state and "initial" not in state:
            raise ModelError(f"states.{name} has initial_sd but no initial; give both or neither")
    rates = [name for name, state in states.items() if "rate" in state]
    if rates and len(rates) < len(states):
        other = next(name for name in states if name not in rates)
        raise ModelError(f"states.{rates[0]} has rate but states.{other} has next; use one kind")
    return bool(rates)


def check_names(kinds: Mapping[str, Iterable[str]]) -> None:
    seen: dict[str, str] = {}
    for kind, names in kinds.items():
        for name in names:
            if not re.fullmatch(r"[^\W\d]\w*", name):
                raise ModelError(
                    f"{shorten(name)} in {kind} is no name: use letters, digits and _. "
                    'A column with another header goes under [columns], as name = "Header"'
                )
            if name in seen:
                raise ModelError(f"{name!r} is declared twice, in {seen[name]} and in {kind}")
            seen[name] = kind


def _parameters(given: dict[str, Any], constants: dict[str, float]) -> dict[str, Parameter]:
    """With each named drift looked up."""
    found = {name: read_parameter(f"parameters.{name}", entry) for name, entry in given.items()}
    for name, level in [(name, p.level) for name, p in found.items() if p.level]:
        if level in constants:
            size = _deviation(f"constants.{level}", constants[level])
            found[name] = replace(found[name], drift=size, level=None)
            continue
        if level not in found:
            raise ModelError(
                f"parameters.{name}.drift is a number or a parameter's name, and {shorten(level)} "
                f"is neither; {_missing_level(level, [n for n in found if n != name])}"
            )
        if found[level].moves:
            raise ModelError(f"{level!r} is the drift of {name!r}, so it cannot drift itself")
        size = _deviation(f"parameters.{level}, the drift of {name!r},", found[level].value)
        if found[level].upper <= 0:
            raise ModelError(f"{level!r} is the drift of {name!r}, so its max must be above 0")
        found[name] = replace(found[name], drift=size)
        found[level] = replace(found[level], lower=max(found[level].lower, 0.0))
    return found


def _missing_level(level: str, others: list[str]) -> str:
    if not level.isidentifier():
        return _fix("drift", level).removeprefix("; ") or "it cannot be a formula"
    hint = suggest(level, others)
    return hint if hint.endswith("?") else f"add {level} = 0.01, or any guess, to [parameters]"


def read_parameter(where: str, given: Any) -> Parameter:
    keys = read_table(where, given, PARAMETER_KEYS) if isinstance(given, dict) else {"value": given}
    if "value" not in keys:
        raise ModelError(f"{where} has no value; give a first guess")
    value = _number(f"{where}.value", keys["value"])
    lower = _number(f"{where}.min", keys.get("min", -math.inf), finite=False)
    upper = _number(f"{where}.max", keys.get("max", math.inf), finite=False)
    if lower >= upper:
        raise ModelError(f"{where}: min must be less than max; to hold it, use fixed = true")
    if not lower <= value <= upper:
        raise ModelError(f"{where}: the value {value:g} is outside [{lower:g}, {upper:g}]")
    for flag in ("fixed", *PARAMETER_FLAGS):
        if not isinstance(keys.get(flag, False), bool):
            raise ModelError(f"{where}.{flag} must be true or false, not {shorten(keys[flag])}")
    held = keys.get("fixed", False) or keys.get("candidate", False)
    level = _text(f"{where}.drift", keys["drift"]) if isinstance(keys.get("drift"), str) else None
    drift = 0.0 if level else _deviation(f"{where}.drift", keys.get("drift", 0))
    if keys.get("trend") and "drift" not in keys:
        raise ModelError(
            f'{where} has a trend, so it needs a drift: drift = "NAME" to have it fitted, or '
            "drift = 0 for a straight line"
        )
    if held and (drift or level or keys.get("trend")):
        raise ModelError(f"{where} is held at its value, so it cannot drift; remove one key")
    sd = _deviation(f"{where}.sd", keys.get("sd", abs(value) or 1))
    if keys.get("prior") and not (sd and "sd" in keys):
        raise ModelError(f"{where} is a prior, so it needs an sd above 0; to hold it, use fixed")
    flags = {flag: keys.get(flag, False) for flag in PARAMETER_FLAGS}
    loose = "sd" not in keys
    return Parameter(value, sd, lower, upper, drift, held, loose=loose, level=level, **flags)


def read_table(where: str, given: Any, allowed: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ModelError(f"{where} must be a table of keys, not {shorten(given)}")
    if len(given) > MOST_NAMES:
        raise ModelError(f"{where} has {len(given)} entries, past the limit of {MOST_NAMES}")
    for key in given:
        _text(f"a key in {where}", key)
        if allowed is not None and key not in allowed:
            if key in KEYS and "inputs" not in allowed:
                raise ModelError(f"the key {key!r} is in {where}; move it above the first [table]")
            raise ModelError(f"unknown key {shorten(key)} in {where}; {suggest(key, allowed)}")
    return given


def read_names(key: str, keys: dict[str, Any]) -> tuple[str, ...]:
    given = keys.get(key, [])
    if not isinstance(given, list):
        raise ModelError(f'{key} must be a list of names, such as ["u"], not {shorten(given)}')
    if len(given) > MOST_NAMES:
        raise ModelError(f"{key} has {len(given)} entries, past the limit of {MOST_NAMES}")
    return tuple(_text(f"each of {key}", name) for name in given)


def _formulas(where: str, given: Any, allowed: Collection[str]) -> dict[str, Formula]:
    table = read_table(where, given, allowed)
    for key in ("noise", "initial_sd"):
        if not isinstance(table.get(key, ""), str):
            _deviation(f"{where}.{key}", table[key])
    given = {
        k: v for k, v in table.items() if (k, v) not in (("min", -math.inf), ("max", math.inf))
    }
    return {key: _formula(f"{where}.{key}", value) for key, value in given.items()}


def _formula(where: str, given: Any) -> Formula:
    return given if isinstance(given, str) else _number(where, given)


def _choice(key: str, keys: dict[str, Any], choices: tuple[str, ...]) -> str:
    given = _text(key, keys.get(key, choices[0]))
    if given not in choices:
        raise ModelError(f"{key} cannot be {shorten(given)}; {suggest(given, choices)}")
    return given


def _text(where: str, given: Any) -> str:
    if not isinstance(given, str) or not given:
        raise ModelError(f"{where} must be some text, not {shorten(given)}")
    return given


def _deviation(where: str, given: Any) -> float:
    value = _number(where, given)
    if not 0 <= value < 1e150:
        raise ModelError(f"{where} is a standard deviation, from 0 to 1e150; it is {value:g}")
    return value


def _fix(where: str, given: Any) -> str:
    """For something else that stands in a number's place."""
    path = where.split(".")
    if len(path) > 1 and path[1] in KEYS:
        return f"; move {path[1]} above the first [table]"
    if not isinstance(given, str):
        return ""
    if re.fullmatch(r"[-+−]?\d+[.,]?\d*([eE][-+]?\d+)?|[-+−]?[.,]\d+", given.strip()):
        return f"; write {float(given.replace(',', '.').replace('−', '-'))!r}, with no quotes"
    return "; a formula goes under [define]" * (path[0] in ("constants", "parameters"))


def _number(where: str, given: Any, finite: bool = True) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise ModelError(f"{where} must be a number, not {shorten(given)}{_fix(where, given)}")
    try:
        value = float(given)
    except OverflowError:
        value = math.inf
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ModelError(f"{where} must be a finite number, not {value}")
    return value
