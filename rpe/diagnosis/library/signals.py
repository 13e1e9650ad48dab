"""A fitted model's inputs, states and time as series, and formulas of them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.signal import lfilter

from rpe._jit.block import Matrix, Vector
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.record import shifted
from rpe.estimators.gauss_newton.feedback import STEP, feedback_share
from rpe.model.symbolic.expression import Tree, parse

MOST_INPUTS, MOST_STATES = 8, 12  # that terms are made of
FEEDBACK, LEAST_STEPS = 0.1, 0.002  # shares of an input's surprises, and of its samples
STILL = 1e-9  # of its size: a signal that moves by less is constant

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "*": lambda *factors: functools.reduce(np.multiply, factors),
    "/": np.divide,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "list": lambda *items: items,
    "interp": np.interp,
    **{
        name: getattr(np, name)
        for name in ("abs", "sqrt", "exp", "log", "tanh", "sin", "cos", "clip")
    },
}

_parse = functools.lru_cache(4096)(parse)  # each place tries the same shapes


class Signals:
    """Each has two rows: its mean over the interval before each sample, and its value there."""

    def __init__(self, fitted: Fitted, means: Mapping[str, Vector]) -> None:
        """`means` are those of the states, where they are known better than from their ends."""
        record, plan = fitted.problem.record, fitted.problem.plan
        self.gap, self.continuous = record.gap, plan.continuous
        self.step = record.gap if plan.continuous else plan.schema.dt or record.gap
        self.series = {"t": self._both(record.times, True)}
        for name, values in zip(plan.schema.inputs, record.inputs.T, strict=True):
            if name not in plan.schema.impulses:
                self.series[name] = self._both(values, plan.interpolate)
        for name, values in zip(plan.states, fitted.states.T, strict=False):
            self.series[name] = self._both(values, True)
            self.series[name][0] = means.get(name, self.series[name][0])
        moving = [n for n, s in self.series.items() if np.ptp(s[1]) > STILL * abs(s[1]).max()]
        inputs = [name for name in plan.schema.inputs if name in moving]
        states = [name for name in plan.states if name in moving and "[" not in name]
        self.inputs, self.states = inputs[:MOST_INPUTS], states[:MOST_STATES]
        self.left_out = inputs[MOST_INPUTS:] + states[MOST_STATES:]
        self._errors = fitted.errors if plan.states else np.zeros((0, 0))
        predictions = (self._both(values, True) for values in fitted.predictions.T)
        self.predictions = dict(zip(plan.schema.outputs, predictions, strict=True))

    @functools.cached_property
    def fed_back(self) -> list[str]:
        """The inputs that a controller must be setting from the readings.

        An input that acts at once also goes with the present error. That counts only if the input
        has steps, between which its small moves could not have so much effect.
        """
        found = []
        for name, errors in itertools.product(self.inputs, self._errors.T):
            moves = abs(np.diff(self[name]))
            usual = np.median(moves)
            has_steps = usual > 0 and np.mean(moves > STEP * usual) > LEAST_STEPS
            if feedback_share(self[name], errors if has_steps else shifted(errors, 1)) > FEEDBACK:
                found.append(name)
        return found

    def _both(self, values: Vector, ramps: bool) -> Matrix:
        before = np.concatenate([values[:1], values[:-1]])
        return np.array([(before + values) / 2 if ramps and self.continuous else before, values])

    def __getitem__(self, name: str) -> Vector:
        return self.series[name][1]

    def evaluate(self, formula: str, it: Matrix | None = None) -> Matrix:
        """{it} in the formula stands for that series."""

        def work_out(tree: Tree) -> Any:
            if tree[0] in ("number", "name"):
                return tree[1] if tree[0] == "number" else named.get(tree[1], math.pi)
            parts = (work_out(part) for part in tree[1:] if isinstance(part, tuple))
            return _OPERATIONS[tree[0]](*parts)

        spare = "_".join(self.series) + "_" if "{" in formula else ""
        spare = spare.replace("[", "").replace("]", "")
        named = {**self.series, spare: it}
        return np.broadcast_to(work_out(_parse(formula.format(it=spare))), self.series["t"].shape)

    def lagged(self, series: Matrix, lag: float, starts_at_zero: bool) -> Matrix:
        """Through a first-order lag from rest, as if the samples were even."""
        kept = (
            math.exp(-self.gap / lag)
            if self.continuous
            else (1 - 1 / lag) ** (self.gap / self.step)
        )
        first = 0.0 if starts_at_zero else series[0, 0]
        return self._both(first + lfilter([1 - kept], [1, -kept], series[0] - first), True)


def number(value: float, spread: float) -> float:
    """To the second digit of the spread."""
    return float(round(value, 1 - math.floor(math.log10(spread)))) + 0.0
