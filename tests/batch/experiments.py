"""Planned experiments: a model with its true values, and the inputs."""

import numpy as np
import pandas as pd

import rpe
from tests import systems, wandering

_TANK = rpe.Model(
    inputs=["q"],
    parameters={"c": {"value": 0.3, "min": 0}, "k": 0.5, "h0": 2.0, "r": 0.05},
    states={"h": {"rate": "k * q - c * sqrt(h)", "initial": "h0", "min": 0}},
    outputs={"y": {"equals": "h", "noise": "r"}},
)
_AUTOREGRESSION = rpe.Model(
    parameters={"a": 0.8, "w": 1.0, "r": 0.7},
    states={"x": {"next": "a * x", "noise": "w"}},
    outputs={"y": {"equals": "x", "noise": "r"}},
)


def planned(name):
    rng, count = np.random.default_rng(0), np.arange(600)
    fast = wandering.FAST.with_params(a=-0.8, b=1.0)
    switching = pd.DataFrame({"t": 0.5 * count, "u": systems.switching(rng, len(count))})
    if name == "first order":
        return fast, switching
    if name == "every third reading":
        return fast.with_params(w=0.4), switching.assign(y=np.where(count % 3, np.nan, 0.0))
    if name == "no input, so no b":
        return fast.with_params(w=0.5), switching.assign(u=0.0)
    if name == "heater":
        inputs = {"Time": count, "Q1": 50 + 50 * np.sin(count / 48)}
        return systems.example("heater").with_params(gain=0.77, slow=154), pd.DataFrame(inputs)
    if name == "tank":
        return _TANK, pd.DataFrame(
            {"t": count[:200], "q": np.repeat(rng.uniform(0.5, 1.5, 10), 20)}
        )
    return _AUTOREGRESSION, pd.DataFrame({"t": count})


NAMES = ("first order", "every third reading", "no input, so no b", "heater", "tank", "noise alone")


def scatter(model, inputs, records):
    """The standard deviation of the estimates over so many simulated records."""
    found = []
    for seed in range(records):
        table = model.simulate(inputs.drop(columns="y", errors="ignore"), noise=True, seed=seed)
        if "y" in inputs:
            table["y"] += inputs["y"]
        found.append(rpe.FIMLOF(model).fit(table).params)
    return pd.DataFrame(found).std()
