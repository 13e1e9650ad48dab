"""Follow a battery's state of charge and resistance through a drive cycle.

    python examples/battery.py [SLOW_DISCHARGE.csv DRIVE_CYCLE.csv]

Both files have the columns t (s), current (A, negative on discharge) and voltage (V), as in
About:Energy's validation records for its 12.5 Ah NMC cell. Without files, a cell is simulated.
The slow discharge serves as the open-circuit curve. The filter starts 30 points off in its charge.
"""

import sys

import numpy as np
import pandas as pd

import rpe
import streams


def charge_drawn(record: pd.DataFrame) -> pd.Series:
    """In ampere-seconds."""
    return (-record["current"].shift() * record["t"].diff()).fillna(0).cumsum()


def cell(slow: pd.DataFrame, charge: float, charge_sd: float) -> rpe.Model:
    """An open-circuit voltage, a resistance, and one slower RC pair."""
    capacity = charge_drawn(slow).iloc[-1]
    knots = np.linspace(0, 1, 201)
    volts = np.interp(1 - knots, charge_drawn(slow) / capacity, slow["voltage"])
    # Past "full" the curve keeps its slope, or an estimate that overshot would see no way back.
    knots, volts = np.r_[knots, 2], np.r_[volts, volts[-1] + 1]
    return rpe.Model(
        inputs=["current"],
        constants={"capacity": capacity},
        define={"open_circuit": f"interp(charge, {knots.round(3).tolist()}, {volts.tolist()})"},
        parameters={
            "resistance": {"value": 0.01, "min": 0, "drift": 2e-5},
            "slow_resistance": {"value": 0.005, "min": 0},
            "lag": {"value": 60, "fixed": True},
        },
        states={
            "charge": {"rate": "current / capacity", "initial": charge, "initial_sd": charge_sd},
            "sag": {"rate": "(slow_resistance * current - sag) / lag", "initial": 0, "noise": 1e-3},
        },
        outputs={
            "voltage": {"equals": "open_circuit + sag + resistance * current", "noise": 0.005}
        },
    )


def simulated_records() -> tuple[pd.DataFrame, pd.DataFrame]:
    left = np.linspace(1, 0, 500)
    volts = 3.4 + 0.5 * left + 0.3 * left**3 - 0.6 * np.exp(-25 * left)
    slow = pd.DataFrame({"t": 72_000 * (1 - left), "current": -0.625, "voltage": volts})
    current = np.repeat(np.random.default_rng(0).uniform(-18, 8, 400), 20)
    truth = {"resistance": 0.006, "slow_resistance": 0.003}
    return slow, cell(slow, 1, 0).simulate({"current": current}, truth, noise=True, seed=0)


def follow(slow: pd.DataFrame, drive: pd.DataFrame) -> pd.DataFrame:
    history = rpe.EKF(cell(slow, 0.7, 0.3), joint=True, iterations=5).run(drive)
    counted = 1 - charge_drawn(drive) / charge_drawn(slow).iloc[-1]
    return pd.DataFrame(
        {
            "charge %": 100 * history.state["charge"],
            "counted from full %": 100 * counted.to_numpy(),
            "resistance mΩ": 1000 * history.params["resistance"],
            "± mΩ": 1000 * history.stderr["resistance"],
            "error mV": 1000 * history.innovation["voltage"],
        }
    )


if __name__ == "__main__":
    result = follow(*(map(streams.read, sys.argv[1:]) if sys.argv[1:] else simulated_records()))
    print(result.iloc[:: len(result) // 12].round(2).to_string())
    print(f"\none-step error: {result['error mV'].iloc[1:].std():.1f} mV")
