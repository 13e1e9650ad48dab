"""The first-order system, healthy or with one lasting fault."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests import systems

NOISES = ("Gaussian", "Student-t", "rounded")
# What changes, and the kind and name of the alarm that it should raise.
FAULTS = {
    "b - 30 %": ({"b": 0.7}, "parameter", "b"),
    "b + 30 %": ({"b": 1.3}, "parameter", "b"),
    "a + 50 %": ({"a": -1.2}, "parameter", "a"),
    "a - 50 %": ({"a": -0.4}, "parameter", "a"),
    "offset 0.3": ({"offset": 0.3}, "sensor", "y"),
    "offset 5": ({"offset": 5.0}, "sensor", "y"),
    "b × 5": ({"b": 5.0}, "parameter", "b"),
    "noise × 2": ({"sd": 0.632}, "noise", "y"),
    "noise × 5": ({"sd": 1.58}, "noise", "y"),
    "noise ÷ 3": ({"sd": 0.105}, "noise", "y"),
}
HEALTHY = {"a": -0.8, "b": 1.0, "offset": 0.0, "sd": 0.316}


def record(seed, count, fault=None, onset=0, noise="Gaussian", sign=1):
    rng = np.random.default_rng(seed)
    u = systems.switching(rng, count)
    white = rng.standard_normal((2, count))
    if noise == "Student-t":
        white = rng.standard_t(5, (2, count)) * np.sqrt(3 / 5)
    y, state = np.empty(count), np.zeros(1)
    after = HEALTHY | (FAULTS[fault][0] if fault else {})
    for part, plant in ((slice(onset), HEALTHY), (slice(onset, None), after)):
        pole = np.exp(0.5 * plant["a"])
        drive = (pole - 1) / plant["a"] * plant["b"] * u[part] + 0.1 * white[0, part]
        if len(drive):
            x, state = lfilter([0, 1], [1, -pole], drive, zi=state)
            y[part] = x + plant["offset"] + plant["sd"] * white[1, part]
    if noise == "rounded":
        y = np.round(y / 0.316) * 0.316
    return pd.DataFrame({"t": 0.5 * np.arange(count), "u": sign * u, "y": sign * y})


def is_named(alarms, fault):
    return bool(alarms) and (alarms[0].kind, alarms[0].name) == FAULTS[fault][1:]
