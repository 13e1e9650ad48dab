"""The River Cam study of Stigter and Beck (1995), retold on a simulated river.

    python examples/river.py

Biochemical oxygen demand is measured daily for 80 days. In a sunny spell algae add to it, through a
low-pass filter of the sunshine. Model I lacks that term, and model II has it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import rpe

DAYS, ALGAE = 80, 0.3
CANDIDATES = rpe.Model.load(Path(__file__).with_name("models") / "river.toml")


def weather(seed: int) -> pd.DataFrame:
    rng, day = np.random.default_rng(seed), np.arange(DAYS)

    def wandering(sd: float) -> np.ndarray:
        return sd * np.convolve(rng.standard_normal(DAYS + 4), np.ones(5) / 5**0.5, "valid")

    spell = 6 * ((day >= 30) & (day < 65))
    return pd.DataFrame(
        {
            "day": day,
            "flow": 0.6 * np.exp(wandering(0.3)),
            "bod_up": np.clip(3 + wandering(1), 0.5, None),
            "sun": np.clip(4 + spell + 2.5 * rng.standard_normal(DAYS), 0, 15),
            "temperature": 17 + wandering(2.5),
        }
    )


def with_light(table: pd.DataFrame, lag: float = 4.0) -> pd.DataFrame:
    """The paper's equation 77: sunshine, weighted by warmth and smoothed over some days."""
    warmed = table["sun"] * (table["temperature"] - 8) / 8
    return table.assign(light=warmed.ewm(alpha=1 / lag, adjust=False).mean())


def reach(algae: float | None) -> rpe.Model:
    """Model I, or with a first guess for the algae, model II."""
    rate = "flow / 1.51 * (bod_up - bod) - decay * bod"
    return rpe.Model(
        time="day",
        inputs=["flow", "bod_up", "light"],
        parameters={"decay": {"value": 0.3, "sd": 0.1, "min": 0}, "algae": algae},
        states={
            "bod": {
                "rate": rate if algae is None else rate + " + algae * max(light - 6, 0)",
                "initial": 2,
                "initial_sd": 0.5,
                "noise": 0.1,
            }
        },
        outputs={"bod_down": {"equals": "bod", "noise": 0.3}},
    )


def study(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The record, and each model's gain and decay rate by day."""
    inputs = with_light(weather(seed))
    record = inputs.assign(
        bod_down=reach(ALGAE).simulate(inputs, noise=True, seed=seed)["bod_down"]
    )
    columns = {}
    for name, model in (("I", reach(None)), ("II", reach(0.2))):
        history = rpe.RPE(model).run(record)
        columns[f"gain {name}"] = history.gain["bod.bod_down"]
        columns[f"decay {name}"] = history.params["decay"]
    return record, pd.DataFrame(columns)


if __name__ == "__main__":
    record, paths = study(seed=0)
    print("The sunny spell runs from day 30 to day 64. The true decay rate is 0.3.\n")
    print(paths.iloc[9::10].round(2).to_string())
    print(f"\nModel I, with three candidate terms:\n{rpe.diagnose(CANDIDATES, record)}")
    print(f"\nModel II:\n{rpe.diagnose(reach(0.2), record)}")
