"""The door for Python functions of (x, u, p, t). Their derivatives are central differences.

Initial values and noise levels are still formulas. They are compiled as a model whose equations
are all zero, and each call adds the user's function to that.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rpe._dynamics.equations import JACOBIAN, SIGNATURE, Equations
from rpe._dynamics.system import System
from rpe._jit.block import Vector
from rpe.errors import ModelError, suggest
from rpe.model.plan import SymbolicPlan
from rpe.model.spec import Spec, read_spec
from rpe.model.symbolic.structure import resolve

Function = Callable[[Any, Any, Any, float], Any]

STEP = 6e-6  # the cube root of round-off, which balances it against the truncation error


class Named(np.ndarray[Any, Any]):
    """An array whose entries can also be had by name: p[0] or p["gain"]."""

    names: dict[str, float] = {}  # noqa: RUF012 - shared by slices, and never changed

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self.names:
            raise KeyError(f"unknown name {key!r}; {suggest(key, self.names)}")
        return self.names[key]


def _named(names: Iterable[str], values: Vector, extra: dict[str, float] | None = None) -> Named:
    array = values.copy().view(Named)
    array.names = dict(zip(names, values, strict=True)) | (extra or {})
    return array


def function_spec(keys: dict[str, Any], kind: str) -> Spec:
    """States and outputs may be lists of names, or tables without their equations."""
    completed = dict(keys)
    for table, key in (("states", kind), ("outputs", "equals")):
        given = keys.get(table, {})
        if isinstance(given, list) and all(isinstance(name, str) for name in given):
            given = {name: {} for name in given}
        if not isinstance(given, dict) or not all(isinstance(v, dict) for v in given.values()):
            raise ModelError(f"{table} must be a list of names, or a dict of tables by name")
        for name, entry in given.items():
            if entry.keys() & {"rate", "next", "equals"}:
                raise ModelError(f"{table}.{name} has an equation, but the function gives that")
        completed[table] = {name: {**entry, key: "0"} for name, entry in given.items()}
    return read_spec(completed)


class FunctionPlan(SymbolicPlan):
    def __init__(self, spec: Spec, dynamics: Function | None, measurement: Function) -> None:
        self.spec = spec
        self.functions = {"dynamics": dynamics, "measurement": measurement}
        resolved = resolve(spec, in_use=self._parameters_in_use())
        if resolved.lags or len(resolved.origins) > len(spec.states):
            raise ModelError("a model from functions has no lags; carry the past as a state")
        if resolved.formulas.totals or spec.sizes or spec.implicit:
            raise ModelError("over, size and [implicit] are for equations, not for functions")
        super().__init__(spec, resolved)
        self.schema = replace(self.schema, impulses=self._impulses())
        self.unused = ()  # the functions may use any

    def has(self, trait: str) -> bool:
        return False

    def call(self, name: str, x: Vector, u: Vector, p: Vector, t: float) -> Vector:
        spec, function = self.spec, self.functions[name]
        if function is None:
            return np.zeros(0)
        names = spec.states if name == "dynamics" else spec.outputs
        p = _named(spec.parameters, p, spec.constants)
        with np.errstate(all="ignore"):
            result = function(_named(spec.states, x), _named(spec.schema.inputs, u), p, t)
        value = np.asarray(result, float).ravel()
        if result is None or len(value) != len(names):
            key = "equals" if name == "measurement" else "rate" if spec.continuous else "next"
            found = "None" if result is None else f"{len(value)} value(s)"
            raise ModelError(f"{key} returned {found}; it must give one for each of {[*names]}")
        return value

    def _parameters_in_use(self) -> frozenset[str]:
        """A parameter of a noise formula may be in the functions too: try them to find out."""
        spec, used = self.spec, set()
        p = np.array([parameter.value for parameter in spec.parameters.values()])
        x, u = (1 + np.arange(len(names)) / 7 for names in (spec.states, spec.schema.inputs))
        for function in self.functions:
            for i, name in enumerate(spec.parameters):
                moved = p.copy()
                moved[i] += 0.01 * spec.parameters[name].sd
                with contextlib.suppress(Exception):  # the trial point may be outside its domain
                    change = self.call(function, x, u, moved, 1) - self.call(function, x, u, p, 1)
                    if (abs(change) > 0).any():
                        used.add(name)
        return frozenset(used)

    def _impulses(self) -> tuple[str, ...]:
        """Of the inputs that are in a jump and in no other formula, those that no function uses."""
        spec = self.spec
        p = np.array([parameter.value for parameter in spec.parameters.values()])
        x, u = (1 + np.arange(len(names)) / 7 for names in (spec.states, spec.schema.inputs))

        def is_used(name: str) -> bool:
            blanked = np.where(np.equal(spec.schema.inputs, name), np.nan, u)
            with contextlib.suppress(Exception):
                pairs = ([self.call(f, x, v, p, 1) for v in (u, blanked)] for f in self.functions)
                return not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
            return True

        return tuple(name for name in self.schema.impulses if not is_used(name))

    def attach(self, name: str, equations: Equations) -> None:
        super().attach(name, equations)
        if name in self.functions:
            callback = equations.members["callback"] = _Callback(self, name, equations)
            equations.address = ctypes.cast(callback.entry, ctypes.c_void_p).value or 0

    def cause(self, system: System) -> BaseException | None:
        callbacks = [g.members["callback"] for g in (system.dynamics, system.measurement)]
        errors = [callback.error for callback in callbacks if callback.error is not None]
        for callback in callbacks:
            callback.error = None
        return errors[0] if errors else None


class _Callback:
    """An exception cannot cross a kernel: it is kept, and the kernel sees NaN."""

    def __init__(self, plan: FunctionPlan, name: str, equations: Equations) -> None:
        self.plan, self.name, self.equations = plan, name, equations
        self.order = [plan.slots.index(name) for name in plan.spec.parameters]
        self.formulas = SIGNATURE(int(equations.address))
        self.entry = SIGNATURE(self)
        self.error: BaseException | None = None

    def __call__(self, *arguments: Any) -> int:
        plan, g = self.plan, self.equations
        try:
            if self.error is not None and not isinstance(self.error, Exception):
                raise self.error  # an interrupt: fail until the step has given up
            self.error = None
            t, order = arguments[-2:]
            if order >= JACOBIAN:
                g.jacobian[...] = 0
            self.formulas(*arguments)
            lengths = (len(plan.states), len(plan.schema.inputs), len(plan.values))
            x, u, values = map(_read, arguments[:3], lengths)
            point = np.concatenate([x, values])

            def function(point: Vector) -> Vector:
                return plan.call(self.name, point[: len(x)], u, point[len(x) :][self.order], t)

            value = function(point)
            g.value[...] += value
            if order >= JACOBIAN:
                for j in range(g.jacobian.shape[1]):
                    g.jacobian[:, j] += slope(function, point, j, value)
        except BaseException as error:
            self.error = error
            g.value[...] = np.nan
        return 0


def _read(address: int | None, length: int) -> Vector:
    return np.frombuffer(ctypes.string_at(address or 0, 8 * length))


def slope(function: Callable[[Vector], Vector], point: Vector, j: int, value: Vector) -> Vector:
    """The step is relative to the variable, and widened while round-off would swamp its effect."""

    def at(step: float) -> Vector:
        moved = point.copy()
        moved[j] += step
        try:
            return function(moved)
        except (ArithmeticError, ValueError):
            return np.full_like(value, np.nan)

    widest = STEP * max(abs(point[j]), 1.0)
    step = STEP * abs(point[j]) or STEP * (abs(point).max() or 1.0)
    with np.errstate(all="ignore"):
        while True:
            above, below = at(step), at(-step)
            if step >= widest or not (abs(above - below) <= 1e-8 * abs(value)).all():
                break
            step = min(step * 1e4, widest)
        central = (above - below) / (2 * step)
        # At the edge of the function's domain, one side has to do.
        sided = np.where(np.isfinite(above), above - value, value - below) / step
    return np.where(np.isfinite(central), central, sided)
