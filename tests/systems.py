"""Test systems. Their records are made here with NumPy and SciPy, never by rpe itself."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import rpe

MODELS = Path(__file__).parents[1] / "examples" / "models"


def example(name):
    return rpe.Model.load(MODELS / f"{name}.toml")


def switching(rng, count, chance=0.3):
    """An input of ±1 that switches with the given chance at each sample."""
    return np.cumprod(np.where(rng.random(count) < chance, -1.0, 1.0))


def first_order_record(seed, count=2000, a=-0.8, b=1.0, u=None, noise=1.0):
    """dx/dt = a·x + b·u every 0.5, with state noise 0.1 a step. `b` may vary by the sample."""
    rng = np.random.default_rng(seed)
    u = switching(rng, count) if u is None else u
    pole = np.exp(0.5 * a)
    drive = (pole - 1) / a * b * u + noise * 0.1 * rng.standard_normal(len(u))
    y = lfilter([0, 1], [1, -pole], drive) + noise * 0.316 * rng.standard_normal(len(u))
    return pd.DataFrame({"t": 0.5 * np.arange(len(u)), "u": u, "y": y})


def first_order(a=-0.1, **b):
    """The example's model, with another first guess or more keys for b."""
    return rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"a": {"value": a, "sd": 1}, "b": {"value": 0.5, "sd": 1} | b},
        states={"x": {"rate": "a * x + b * u", "initial": 0}},
        outputs={"y": {"equals": "x", "noise": 0.316}},
    )


SECOND_ORDER_TRUTH = {"a1": 1.0, "a2": -0.2, "b": 0.6}


def second_order():
    """Equation 61 of Stigter and Beck (1995), in observer form."""
    return rpe.Model(
        inputs=["u"],
        parameters={"a1": 0, "a2": 0, "b": 0},
        states={
            "x1": {"next": "a1 * x1 + x2 + b * u", "initial": 0},
            "x2": {"next": "a2 * x1", "initial": 0},
        },
        outputs={"y": {"equals": "x1"}},
    )


def second_order_record(seed, count=2000):
    rng = np.random.default_rng(seed)
    u = switching(rng, count, 0.5)
    drive = lfilter([0, 0.6], [1], u) + np.sqrt(0.2) * rng.standard_normal(count)
    return pd.DataFrame({"u": u, "y": lfilter([1], [1, -1.0, 0.2], drive)})


REACTOR_TRUTH = {"k": 0.6, "decay": 0.3, "scale": 2.0}


def reactor(noisy=False):
    """A second-order reaction, with a sensor that saturates."""
    process, first, second = ({"noise": sd} if noisy else {} for sd in (0.02, 0.05, 0.1))
    return rpe.Model(
        inputs=["feed"],
        parameters={
            "k": {"value": 0.3, "min": 0},
            "decay": {"value": 0.6, "min": 0},
            "scale": 1.2,
        },
        states={
            "a": {"rate": "feed - k * a**2", "initial": 1} | process,
            "b": {"rate": "k * a**2 - decay * b", "initial": 0.5} | process,
        },
        outputs={
            "ya": {"equals": "a"} | first,
            "yb": {"equals": "scale * b / (1 + 0.1 * b)"} | second,
        },
    )


def reactor_record(seed, count=600):
    """Uneven times, noise in the process too, and a fifth of the readings missing."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.1, 0.9, count))
    feed = 1 + 0.7 * switching(rng, count, 0.15)
    states = [np.array([1.0, 0.5])]
    for gap, fed in zip(np.diff(t), feed, strict=False):

        def rate(_, x, fed=fed):
            return [fed - 0.6 * x[0] ** 2, 0.6 * x[0] ** 2 - 0.3 * x[1]]

        end = solve_ivp(rate, (0, gap), states[-1], rtol=1e-7, atol=1e-9).y[:, -1]
        states.append(end + 0.02 * np.sqrt(gap) * rng.standard_normal(2))
    a, b = np.transpose(states)
    y = np.c_[a, 2 * b / (1 + 0.1 * b)] + [0.05, 0.1] * rng.standard_normal((count, 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    return pd.DataFrame({"t": t, "feed": feed, "ya": y[:, 0], "yb": y[:, 1]})


def scores(estimator, truth):
    """Each estimate's error, in its own standard errors."""
    return np.array([(estimator.params[n] - truth[n]) / estimator.stderr[n] for n in truth])
