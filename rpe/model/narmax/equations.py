"""The keys of a model file that has a [narmax] table."""

import re
from typing import Any

import numpy as np

from rpe.errors import ModelError, shorten, suggest
from rpe.model import spec
from rpe.model.matrices import finite_array
from rpe.model.narmax.terms import Signals, Term, split_term

KEYS = (
    "inputs",
    "time",
    "time_unit",
    "dt",
    "innovation_cov",
    "fit_start",
    "columns",
    "narmax",
    "parameters",
)


class Equations:
    """Each coefficient is a parameter, named by its term. One that is not listed starts at 0."""

    def __init__(self, keys: dict[str, Any]) -> None:
        for key in ("states", "outputs"):
            if key in keys:
                raise ModelError(f"[narmax] stands in place of [{key}]; remove one of them")
        spec.read_table("a [narmax] model", keys, KEYS)
        self.texts = _texts(spec.read_table("narmax", keys["narmax"]))
        outputs = tuple(self.texts)
        inputs = spec.read_names("inputs", keys) if "inputs" in keys else _inputs(self.texts)
        residuals = [f"e_{name}" for name in outputs]
        spec.check_names({"narmax": outputs, "the residuals": residuals, "inputs": inputs})
        columns = spec.read_table("columns", keys.get("columns", {}))
        self.schema = spec.read_schema(keys, outputs, inputs, columns)
        self.signals = Signals(outputs, inputs)

        named: dict[Term, str] = {}
        for output, texts in enumerate(self.texts.values()):
            for text in texts:
                if (term := self.signals.read(text, output)) in named:
                    raise ModelError(f"the term {text!r} repeats {named[term]!r}; keep one")
                named[term] = self.signals.label(text, output)
        if not 0 < len(named) <= spec.MOST_NAMES:
            raise ModelError(f"a model takes 1 to {spec.MOST_NAMES} terms, not {len(named)}")
        self.terms, self.names = list(named), list(named.values())
        self.parameters = self._parameters(keys.get("parameters", {}))
        self.noise = _noise(keys.get("innovation_cov"), len(outputs))
        self.fits_start = keys.get("fit_start", False)
        if not isinstance(self.fits_start, bool):
            raise ModelError(f"fit_start is true or false, not {shorten(self.fits_start)}")

    def _parameters(self, given: Any) -> list[spec.Parameter]:
        for name, entry in spec.read_table("parameters", given).items():
            if name not in self.names:
                raise ModelError(f"the parameter {name!r} is no term; {suggest(name, self.names)}")
            if isinstance(entry, dict):
                spec.read_table(f"parameters.{name}", entry, ("value", "sd", "drift"))
                if isinstance(entry.get("drift"), str):
                    raise ModelError(
                        f"parameters.{name}.drift must be a number: only a model with [outputs] "
                        "can learn its drift"
                    )
        return [spec.read_parameter(f"parameters.{n}", given.get(n, 0.0)) for n in self.names]


def _texts(table: dict[str, Any]) -> dict[str, list[str]]:
    for output, terms in table.items():
        if not isinstance(terms, list):
            raise ModelError(
                f'{output!r} needs a list of terms, such as ["{output}[-1]", "u[-1]"], '
                f"not {shorten(terms)}"
            )
        for term in terms:
            split_term(term)
    return {output: [str(term).strip() for term in terms] for output, terms in table.items()}


def _inputs(texts: dict[str, list[str]]) -> tuple[str, ...]:
    """The other signals that the terms name, as they come; but u1, u2, ... by their numbers."""
    own = {"e", *texts, *(f"e_{output}" for output in texts)}
    used = (name for terms in texts.values() for term in terms for name, _ in split_term(term))
    names = [name for name in dict.fromkeys(used) if name not in own]
    if names and all(re.fullmatch("u[1-9][0-9]?", name) for name in names):
        return tuple(f"u{i + 1}" for i in range(max(int(name[1:]) for name in names)))
    return tuple(names)


def _noise(given: Any, outputs: int) -> Any:
    if given is None:
        return np.zeros((outputs, outputs))
    noise = np.atleast_2d(finite_array("innovation_cov", given))
    is_square = noise.shape == (outputs, outputs) and np.allclose(noise, noise.T, atol=0)
    if not is_square or np.linalg.eigvalsh(noise)[0] < -1e-12 * noise.max():
        raise ModelError(f"innovation_cov must be a covariance matrix, {outputs} by {outputs}")
    return noise
