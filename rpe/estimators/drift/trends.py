"""Smooth trends: a parameter follows its slope, and the slope is a random walk.

A step of the shortest length h so far is value ← value + h·slope, and then slope ← slope + noise,
which is statsmodels' smooth trend. A longer step gets the noise that several of those would gather.
"""

import math

from rpe._jit import kernel
from rpe._jit.block import Block, Indices, Vector, fixed, kept, local

REACH = 100  # steps over which a slope that is not yet known may move its parameter by its size


class Trends(Block):
    places: Indices = local("trends")  # of the parameters, among the unknowns
    first_slope: int = fixed()  # their slopes follow in the same order
    sd: Vector = local("trends")  # of the parameters; infinite if the slope starts diffuse
    shortest: float = kept()  # h; 0 before the first step


@kernel
def first_variance(t: Trends, j: int, span: float) -> float:
    """A slope's prior, which is due at the first step, since only that gives the scale of time."""
    if t.shortest > 0.0 or not span > 0.0 or t.sd[j] == math.inf:
        return 0.0
    slope = t.sd[j] / (REACH * span)
    return float(slope * slope)


@kernel
def note_span(t: Trends, span: float) -> None:
    if span > 0.0 and not 0.0 < t.shortest < span:
        t.shortest = span


@kernel
def shared_noise(t: Trends, span: float) -> float:
    """Over this span, the value takes so many times the slope's noise."""
    return float(span - t.shortest) / 2 if 0.0 < t.shortest < span else 0.0


@kernel
def own_noise(t: Trends, span: float) -> float:
    """And apart from that, it gathers so many times the slope's variance."""
    return shared_noise(t, span) * float(span + t.shortest) / 6
