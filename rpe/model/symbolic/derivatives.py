"""Symbolic derivatives of a structure, by sympy.

Every function is a class of our own that knows only its derivative. Sympy then applies the sum,
product and chain rules, and never rewrites an expression into one with another domain.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sympy
from sympy.core.parameters import distribute

from rpe.model.symbolic.expression import COMPARISONS, Tree
from rpe.model.symbolic.structure import Structure
from rpe.model.symbolic.trees import LEAVES

Expr = Any


class Primitive(sympy.Function):  # type: ignore[misc]
    operation: str

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _eval_derivative(self, variable: Expr) -> Expr:
        if self.operation == "root":
            return _root_rule(self, variable)
        if self.operation not in _RULES:  # comparisons, sign and a table's slope are flat
            return sympy.S.Zero
        return _RULES[self.operation](*self.args, *(_differentiate(a, variable) for a in self.args))


_CLASSES: dict[str, Any] = {}


def _call(kind: str, *arguments: Expr) -> Expr:
    if kind == "**" and arguments[1].is_Number and float(arguments[1]) in (0.0, 1.0):
        return arguments[0] if float(arguments[1]) else sympy.S.One
    if kind == "where" and arguments[1] == arguments[2]:
        return arguments[1]
    if kind not in _CLASSES:
        _CLASSES[kind] = type(f"Primitive{kind}", (Primitive,), {"operation": kind})
    return _CLASSES[kind](*arguments)


def _inverse(x: Expr) -> Expr:
    return _call("inverse", x)


def _power_rule(x: Expr, y: Expr, dx: Expr, dy: Expr) -> Expr:
    # At x = 0 a root has no slope and xʸ·log x is 0·∞. "finite" puts 0 in their place, so that an
    # empty tank does not poison the sensitivities.
    slope = y * _call("**", x, y - 1)
    if not (y.is_Number and y >= 1):
        slope = _call("finite", slope)
    return slope * dx + _call("finite", _call("**", x, y) * _call("log", x)) * dy


def split_root(root: Expr) -> tuple[tuple[Expr, ...], ...]:
    """Its block's unknowns, zeros and guesses."""
    count = len(root.args) // 3
    return tuple(root.args[1 + i * count :][:count] for i in range(3))


@functools.lru_cache(256)
def newton_rows(unknowns: tuple[Expr, ...], zeros: tuple[Expr, ...]) -> list[list[Expr]]:
    return [[*_gradient(zero, [*unknowns]), zero] for zero in zeros]


def _root_rule(root: Expr, variable: Expr) -> Expr:
    """The implicit function theorem: dz = -(∂g/∂z)⁻¹·dg, or 0 where that does not exist."""
    unknowns, zeros, _ = split_root(root)
    changes = [_differentiate(zero, variable) for zero in zeros]
    if variable in unknowns or all(change == 0 for change in changes):
        return sympy.S.Zero
    solved = {
        z: _call("root", _build(("number", i)), *root.args[1:]) for i, z in enumerate(unknowns)
    }
    rows = zip(newton_rows(unknowns, zeros), changes, strict=True)
    entries = [entry.xreplace(solved) for row, change in rows for entry in (*row[:-1], change)]
    return -_call("finite", _call("solve", root.args[0], *entries))


# Each rule takes the arguments and then their derivatives.
_RULES: dict[str, Callable[..., Expr]] = {
    "**": _power_rule,
    "inverse": lambda x, dx: -(_inverse(x) ** 2) * dx,
    "exp": lambda x, dx: _call("exp", x) * dx,
    "log": lambda x, dx: _inverse(x) * dx,
    "sqrt": lambda x, dx: _call("finite", _inverse(_call("sqrt", x)) / 2) * dx,
    "sin": lambda x, dx: _call("cos", x) * dx,
    "cos": lambda x, dx: -_call("sin", x) * dx,
    "tan": lambda x, dx: (1 + _call("tan", x) ** 2) * dx,
    "tanh": lambda x, dx: (1 - _call("tanh", x) ** 2) * dx,
    "log10": lambda x, dx: _inverse(x) * dx / math.log(10),
    "asin": lambda x, dx: _call("finite", _inverse(_call("sqrt", 1 - x**2))) * dx,
    "acos": lambda x, dx: -_call("finite", _inverse(_call("sqrt", 1 - x**2))) * dx,
    "atan": lambda x, dx: _inverse(1 + x**2) * dx,
    "atan2": lambda y, x, dy, dx: _call("finite", _inverse(x**2 + y**2)) * (x * dy - y * dx),
    "sinh": lambda x, dx: _call("cosh", x) * dx,
    "cosh": lambda x, dx: _call("sinh", x) * dx,
    "erf": lambda x, dx: 2 / math.sqrt(math.pi) * _call("exp", -(x**2)) * dx,
    "abs": lambda x, dx: _call("sign", x) * dx,
    "min": lambda x, y, dx, dy: _call("where", _call(">", x, y), dy, dx),
    "max": lambda x, y, dx, dy: _call("where", _call("<", x, y), dy, dx),
    "where": lambda test, x, y, _, dx, dy: _call("where", test, dx, dy),
    "interp": lambda x, table, dx, _: _call("slope", x, table) * dx,
}


def _differentiate(expression: Expr, variable: Expr) -> Expr:
    if expression.is_Add:
        return sympy.Add(*(_differentiate(term, variable) for term in expression.args))
    if not expression.has_free(variable):
        return sympy.S.Zero
    return expression.diff(variable, simplify=False)


def symbol(kind: str, index: int = 0) -> Expr:
    return sympy.Symbol(f"{kind}{index}")


def _build(tree: Tree) -> Expr:
    kind = tree[0]
    if kind == "number":
        return sympy.Integer(tree[1]) if tree[1] in (-1, 0, 1) else sympy.Float(tree[1])
    if kind in LEAVES:
        return symbol(*tree)
    parts = [_build(part) for part in tree[1:]]
    if kind in ("+", "*"):
        return (sympy.Add if kind == "+" else sympy.Mul)(*parts)
    if kind == "/":
        return parts[0] * _inverse(parts[1])
    if kind == "clip":
        return _call("min", _call("max", parts[0], parts[1]), parts[2])
    return _call(kind, *parts)


@dataclass(frozen=True)
class Derived:
    """One vector function. All but `drawn` are taken at w = 0."""

    drawn: list[Expr]
    value: list[Expr]
    jacobian: list[list[Expr]]
    loading: list[list[Expr]]


@functools.lru_cache(maxsize=4)
def derive(structure: Structure) -> tuple[dict[str, Derived], dict[str, bool]]:
    """The functions by name, and the traits that `Plan.has` explains."""
    states = [symbol("x", i) for i in range(len(structure.dynamics))]
    variables = states + [symbol("p", i) for i in range(structure.estimated)]

    def function(drawn: list[Expr], noise_count: int) -> Derived:
        quiet = {symbol("w", i): sympy.S.Zero for i in range(noise_count)}
        value = [row.xreplace(quiet) for row in drawn]
        loading = [[entry.xreplace(quiet) for entry in _gradient(row, [*quiet])] for row in drawn]
        return Derived(drawn, value, [_gradient(row, variables) for row in value], loading)

    with distribute(False):  # 0.001·(t - 1e9) must not become 0.001·t - 1e6
        initial = function([*map(_build, structure.initial)], structure.initial_noises)
        dynamics = function([*map(_build, structure.dynamics)], structure.noises)
        measurement = function([*map(_build, structure.measurement)], structure.noises)
        functions = {"initial": initial, "dynamics": dynamics, "measurement": measurement}
        jump = functions["jump"] = function([*map(_build, structure.jump)], 0)
        guards = [*map(_build, structure.guards)]
        events = [*map(_build, structure.delays + structure.switches), *guards]
        functions["events"] = function(events + [_differentiate(g, symbol("t")) for g in guards], 0)

        symbols = set().union(*(row.free_symbols for row in dynamics.drawn + measurement.drawn))
        inputs = {s for s in symbols if s.name[0] == "u"}
        noises = {s for s in symbols if s.name[0] == "w"}
        changing = {*states, *noises, *(inputs if structure.interpolate else ())}
        exact = structure.continuous and all(
            not row.has_free(symbol("t")) and _is_linear(row, changing, set())
            for row in dynamics.drawn
        )
        if exact:
            rows = [
                sympy.Add(*(slope * x for slope, x in zip(row, states, strict=False)))
                for row in dynamics.jacobian
            ]
            functions["homogeneous"] = function(rows, 0)
        rows = dynamics.value + measurement.value + jump.value
        varying = symbols.union(*(row.free_symbols for row in jump.value))
        varying = {s for s in varying if s.name[0] in "us"} | {symbol("t")}
        affine, linear = (
            all(_is_linear(row, {*states}, others) for row in rows) for others in (set(), varying)
        )
        starts = rows + initial.value
        jointly = affine and all(_is_linear(row, {*variables}, set()) for row in starts)
        jointly &= not any(row.free_symbols & {*variables} for row in events)
    moving = {*variables, *varying}
    loadings = (entry for f in (dynamics, measurement) for row in f.loading for entry in row)
    steady = not any(entry.free_symbols & moving for entry in loadings)
    switched = structure.continuous and any(
        call.operation in ("sign", "floor", *COMPARISONS) and call.free_symbols & {*states}
        for row in dynamics.value
        for call in row.atoms(Primitive)
    )
    traits = {"affine": affine, "linear": linear, "exact": exact, "steady": steady}
    return functions, traits | {"switched": switched, "jointly affine": jointly}


def _gradient(expression: Expr, variables: list[Expr]) -> list[Expr]:
    present = expression.free_symbols
    return [_differentiate(expression, v) if v in present else sympy.S.Zero for v in variables]


def _is_linear(expression: Expr, variables: set[Expr], varying: set[Expr]) -> bool:
    """Affine in the variables, with coefficients that are free of the `varying` symbols."""
    if any(call.free_symbols & variables for call in expression.atoms(Primitive)):
        return False
    slopes = _gradient(expression, [*variables])
    return not any(slope.free_symbols & (variables | varying) for slope in slopes)
