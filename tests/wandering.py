"""Plants with one parameter that moves, and its true path."""

import numpy as np
import pandas as pd

import rpe
from tests import systems


def walk(rng, level, count, step=1.0, trend=False):
    path = np.cumsum(level * step**0.5 * rng.standard_normal(count))
    return step * np.cumsum(path) if trend else path


def with_drift(model, name, drift, trend=False):
    """`drift` is a number, or a table for the level q."""
    keys, is_named = model._keys["parameters"], isinstance(drift, dict)
    own = keys[name] | {"drift": "q" if is_named else drift, "trend": trend}
    return model._changed(parameters=keys | {name: own} | ({"q": drift} if is_named else {}))


def fast_gain(seed, level, count=4000, trend=False):
    """Stigter and Beck's test system, whose b wanders."""
    b = 1 + walk(np.random.default_rng([seed, 1]), level, count, 0.5, trend)
    return systems.first_order_record(seed, count, b=b), b


def _lagged(rng, gain, lag):
    u, x = np.repeat(rng.uniform(0.3, 1, len(gain) // 40 + 1), 40)[: len(gain)], [0.0]
    for pole, aim in zip(np.exp(-1 / lag), gain * u, strict=True):
        x.append(pole * x[-1] + (1 - pole) * aim)
    return pd.DataFrame({"u": u, "y": x[:-1] + rng.normal(0, 0.05, len(u))})


def slow_gain(seed, level, count=4000, trend=False):
    """A lag of 10 samples under an input that is never 0, so drift looks like a disturbance."""
    rng = np.random.default_rng(seed)
    gain = 2 + walk(rng, level, count, trend=trend)
    return _lagged(rng, gain, np.full(count, 10.0)), gain


def slow_lag(seed, level, count=4000, trend=False):
    """The same plant, where the lag wanders: the filter is then no longer linear."""
    rng = np.random.default_rng(seed)
    lag = 3 + abs(12 + walk(rng, level, count, trend=trend))
    return _lagged(rng, np.full(count, 2.0), lag), lag


FAST = rpe.Model(
    time="t",
    inputs=["u"],
    parameters={"a": {"value": -0.3}, "b": {"value": 0.5, "sd": 1}, "w": 0.2, "r": 0.3},
    states={"x": {"rate": "a * x + b * u", "initial": 0, "noise": "w"}},
    outputs={"y": {"equals": "x", "noise": "r"}},
)
SLOW = rpe.Model(
    inputs=["u"],
    parameters={"gain": {"value": 1}, "lag": {"value": 20, "min": 0.5}, "r": 0.1},
    states={"x": {"rate": "(gain * u - x) / lag", "initial": 0}},
    outputs={"y": {"equals": "x", "noise": "r"}},
)
# The model, the parameter that moves, and its records.
PLANTS = {
    "fast gain": (FAST, "b", fast_gain),
    "slow gain": (SLOW, "gain", slow_gain),
    "slow lag": (SLOW, "lag", slow_lag),
}


def idle_record(seed, idle, jitter=0.0, active=2000):
    """The input moves, rests and moves again, while b goes from 1 to 1.5 in the rest."""
    rng = np.random.default_rng([seed, 2])
    moving = systems.switching(rng, active)
    u = np.r_[moving, 1 + jitter * rng.standard_normal(idle), moving]
    b = np.interp(np.arange(len(u)), [active, active + idle], [1.0, 1.5])
    return systems.first_order_record(seed, u=u, b=b)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
