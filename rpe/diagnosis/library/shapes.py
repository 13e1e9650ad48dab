"""The functions of one signal that terms are made of, with knees and knots to suit its range."""

from collections.abc import Iterator

import numpy as np

from rpe._jit.block import Vector
from rpe.diagnosis.library.signals import number
from rpe.diagnosis.library.term import Entry

# Complexities. A term's prior odds fall by a factor of e with each unit.
PLAIN, USUAL, UNUSUAL, ELABORATE = 0.0, 0.7, 1.5, 3.0
ELSEWHERE = 0.4  # more, for a term in an output; and again for a signal that its equation lacks

KNEES = np.array([0.04, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.96])  # shares of a signal's range
WIDTHS = np.array([0.04, 0.1, 0.2, 0.35, 0.55, 0.8])  # shares of its largest size
KNOTS = (0, 0.04, 0.2, 0.5, 0.8, 0.96, 1)  # quantiles of the signal that a curve follows
NEAREST_KNOTS = 0.03  # of its range
STICKING = 0.01  # of a speed's sd: friction turns over within this, which can be integrated


def hats(
    signal: str, values: Vector, quantiles: tuple[float, ...]
) -> tuple[list[float], list[str]]:
    """The knots of a piecewise linear curve, and the formula that each one's height multiplies."""
    ends, width = np.quantile(values, quantiles, method="nearest").tolist(), float(np.ptp(values))
    apart = [ends[0]]
    for end in ends[1:-1]:
        apart += [end] * (min(end - apart[-1], ends[-1] - end) > NEAREST_KNOTS * width)
    knots = [number(end, width / 10) for end in (*apart, ends[-1])]
    heights = np.eye(len(knots), dtype=int).tolist()
    return knots, [f"interp({signal}, {knots}, {row})" for row in heights]


def _centre(values: Vector) -> Entry:
    return {"value": number(float(values.mean()), 10 * float(values.std()))}


def centred(signal: str, values: Vector) -> str:
    centre = _centre(values)["value"]
    return f"({signal} {'-' if centre > 0 else '+'} {abs(centre):.15g})" if centre else signal


def level_of(values: Vector) -> Entry:
    """Near a signal's range."""
    width = float(np.ptp(values))
    low, high = (number(float(end), width) for end in (values.min() - width, values.max() + width))
    return _centre(values) | {"min": low, "max": high}


def changes_sign(values: Vector) -> bool:
    return bool(min(-values.min(), values.max()) > 0.05 * np.ptp(values))


def knees_of(values: Vector) -> list[Entry]:
    low, high = np.quantile(values, [0.002, 0.998])
    if not high > low:
        return []
    width = float(high - low)
    bounds = {
        "min": number(values.min() - width / 20, width),
        "max": number(high + width / 2, width),
    }
    return [{"value": knee} | bounds for knee in (low + KNEES * width).tolist()]


def shapes_of(
    s: str, values: Vector, is_input: bool
) -> Iterator[tuple[str, str, float, dict[str, Entry]]]:
    """Each one's label, formula, complexity and further parameters."""
    if len(np.unique(values)) < 3:
        return
    is_signed, largest = changes_sign(values), float(abs(values).max())
    yield "square", f"{s}^2", USUAL, {}
    yield "cube", f"{s}^3", UNUSUAL + ELSEWHERE, {}
    if is_signed:
        sticking, rarity = float(f"{STICKING * values.std():.1g}"), UNUSUAL * is_input
        yield "drag", f"{s} * abs({s})", USUAL, {}
        yield "friction", f"tanh({s} / {sticking})", USUAL + rarity, {}
        for width in (WIDTHS * largest / 2).tolist():
            more = {"value": width, "min": min(sticking / 2, width)}
            yield "friction", f"tanh({s} / {{width}})", UNUSUAL + rarity, {"width": more}
    elif values.mean() > 0:
        yield "root", f"sqrt(max({s}, 0))", USUAL + ELSEWHERE, {}
    for width in (WIDTHS * largest).tolist():
        more = {"value": width, "min": float(f"{largest * WIDTHS[0] / 2:.1g}")}
        if is_signed:  # any narrower, and it would be dry friction
            yield "beyond", f"({s} - clip({s}, -{{band}}, {{band}}))", ELABORATE, {"band": more}
        else:
            yield "most", f"{s} / ({{half}} + abs({s}))", ELABORATE, {"half": more}
    for knee in knees_of(values):
        yield "above", f"max({s} - {{knee}}, 0)", ELABORATE, {"knee": knee}
        yield "below", f"min({s} - {{knee}}, 0)", ELABORATE, {"knee": knee}
