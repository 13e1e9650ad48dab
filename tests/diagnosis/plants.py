"""Plants that each have one term more than their model, simulated in NumPy.

Every model also lists `decoy`, a slow signal that plays no part.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import rpe

PIECES = 10  # Runge-Kutta steps a sample
NOISE = 0.04  # of the output's own sd


def levels(rng, count, low, high, hold=25):
    lengths = rng.integers(hold // 3, 2 * hold, count)
    return np.repeat(rng.uniform(low, high, count), lengths)[:count]


def wander(rng, count, pole=0.99):
    """Stationary, with an sd of 1."""
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(count + 2000))[2000:]


def weather(rng, count):
    return (
        15
        + 5 * np.sin(np.arange(count) / rng.uniform(30, 70) + rng.uniform(0, 6))
        + 2 * wander(rng, count)
    )


@dataclass(frozen=True)
class Plant:
    model: str
    rates: Callable  # of (x, signals, t, on), where `on` is 1 with the term and 0 without
    inputs: Callable  # of (rng, count)
    names: tuple[str, ...]  # under which the library has this term
    states: int = 1
    reading: Callable = lambda x, on: x[0]
    delay: int = 0  # of u, in pieces

    def load(self):
        return rpe.Model.from_toml(self.model)

    def records(self, seeds, count=1200, on=1, disturbance=0.0):
        """Each with the noise's sd. `clean` is the plant's own answer, and `y` the reading."""
        randoms = [np.random.default_rng([seed, *self.names[0].encode()]) for seed in seeds]
        tables = [
            pd.DataFrame({**self.inputs(r, count), "decoy": weather(r, count)}) for r in randoms
        ]
        signals = {name: np.transpose([table[name] for table in tables]) for name in tables[0]}
        x, clean, h = np.zeros((self.states, len(tables))), [], 1 / PIECES
        for piece in range(count * PIECES):
            if piece % PIECES == 0:
                clean.append(self.reading(x, on))
            now = {name: series[piece // PIECES] for name, series in signals.items()}
            now["u"] = signals["u"][max(piece - on * self.delay, 0) // PIECES]
            half = x + h / 2 * np.array(self.rates(x, now, piece * h, on))
            x = x + h * np.array(self.rates(half, now, (piece + 0.5) * h, on))
        for table, own, random in zip(tables, np.transpose(clean), randoms, strict=True):
            sd = NOISE * own.std()
            y = own + sd * (random.standard_normal(count) + disturbance * wander(random, count))
            yield table.assign(t=np.arange(count, dtype=float), clean=own, y=y), sd


def one_state(rate, inputs=("u",), head="", **guesses):
    listed = "\n".join(
        f"{name} = {{ value = {value}, min = 0 }}" for name, value in guesses.items()
    )
    return f"""{head}time = "t"
inputs = {[*inputs, "decoy"]}
[parameters]
{listed}
[states.x]
rate = "{rate}"
initial = 0
[outputs.y]
equals = "x"
"""


LAG = one_state("(gain * u - x) / tau", gain=1, tau=5)
TWO = one_state("(gain * u + share * air - x) / tau", ("u", "air"), gain=1, share=0.3, tau=5)
CART = """time = "t"
inputs = ["u", "decoy"]
[parameters]
mass = { value = 4, min = 0.1 }
damping = { value = 0.5, min = 0 }
spring = { value = 0.1, min = 0 }
[states.position]
rate = "speed"
initial = 0
[states.speed]
rate = "(u - damping * speed - spring * position) / mass"
initial = 0
[outputs.y]
equals = "position"
"""


def valve(rng, count):
    return {"u": levels(rng, count, 0, 10)}


def force(rng, count):
    return {"u": levels(rng, count, -3, 3)}


def with_air(rng, count):
    return valve(rng, count) | {"air": weather(rng, count)}


def lag(drive):
    return lambda x, s, t, on: [(drive(x[0], s, t, on) - x[0]) / 12]


def cart(loss):
    return lambda x, s, t, on: [x[1], (s["u"] - 0.8 * x[1] - 0.15 * x[0] - on * loss(*x)) / 5]


PLANTS = {
    "a rate that follows the air": Plant(
        one_state("b * u - k * x", ("u", "air"), b=0.1, k=0.2),
        lambda x, s, t, on: [0.2 * s["u"] - 0.08 * (1 + on * 0.03 * (s["air"] - 15)) * x[0]],
        with_air,
        ("k follows air", "x.rate + x * air"),
    ),
    "a squared loss": Plant(
        LAG, lag(lambda x, s, t, on: 2 * s["u"] - on * 0.04 * x**2), valve, ("x.rate + x^2",)
    ),
    "a slow sensor": Plant(
        LAG,
        lambda x, s, t, on: [(2 * s["u"] - x[0]) / 12, (x[0] - x[1]) / 3],
        valve,
        ("lag on y", "lag on u"),
        states=2,
        reading=lambda x, on: x[on],
    ),
    "a curved valve": Plant(
        LAG,
        lag(lambda x, s, t, on: 2 * s["u"] + on * 0.15 * s["u"] ** 2),
        valve,
        ("curve of u", "x.rate + u^2"),
    ),
    "a pump that saturates": Plant(
        LAG,
        lag(lambda x, s, t, on: 2 * np.minimum(s["u"], 10 - 2.5 * on)),
        valve,
        ("saturation of u",),
    ),
    "a dead band": Plant(
        LAG,
        lag(lambda x, s, t, on: 2 * (s["u"] - on * s["u"].clip(-0.6, 0.6))),
        force,
        ("dead band of u",),
    ),
    "dead time": Plant(LAG, lag(lambda x, s, t, on: 2 * s["u"]), valve, ("delay of u",), delay=34),
    "a daily cycle": Plant(
        one_state("(gain * u - x) / tau", head='time_unit = "h"\n', gain=1, tau=5),
        lag(lambda x, s, t, on: 2 * s["u"] + on * 2 * np.sin(2 * np.pi * t / 24 + 1)),
        valve,
        ("x.rate + daily cycle", "y.equals + daily cycle"),
    ),
    "dry friction": Plant(
        CART,
        cart(lambda position, speed: 0.3 * np.sign(speed)),
        force,
        ("speed.rate + friction on speed",),
        states=2,
    ),
    "drag": Plant(
        CART,
        cart(lambda position, speed: 0.4 * speed * abs(speed)),
        force,
        ("speed.rate + speed * abs(speed)",),
        states=2,
    ),
    "a leak by Torricelli's law": Plant(
        LAG,
        lag(lambda x, s, t, on: 2 * s["u"] - on * 3 * np.sqrt(x.clip(0))),
        lambda rng, count: {"u": levels(rng, count, -3, 10, 40).clip(0.3)},
        ("x.rate + sqrt(max(x, 0))",),
    ),
    "an overflow": Plant(
        LAG,
        lag(lambda x, s, t, on: 2 * s["u"] - on * 2 * (x - 13).clip(0)),
        valve,
        ("x.rate + max(x - knee, 0)",),
    ),
    "a slow actuator": Plant(
        TWO,
        lambda x, s, t, on: [
            (2 * (x[1] if on else s["u"]) + 0.8 * s["air"] - x[0]) / 12,
            (s["u"] - x[1]) / 4,
        ],
        lambda rng, count: {
            "u": np.r_[0, levels(rng, count - 1, 0, 10)],
            "air": levels(rng, count, 0, 20),
        },
        ("lag on u",),
        states=2,
    ),
    "an input that was left out": Plant(
        one_state("(gain * u - x) / tau", ("u", "air"), gain=1, tau=5),
        lag(lambda x, s, t, on: 2 * s["u"] + on * 0.2 * s["air"]),
        lambda rng, count: valve(rng, count) | {"air": levels(rng, count, 0, 20, 60)},
        ("x.rate + air", "x.rate + (air - x)"),
    ),
}
