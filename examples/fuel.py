"""A regional panel of fuel use, after chapters 5 and 6 of Peterson (1975).

    python examples/fuel.py

Forty-eight simulated regions share their parameters. Each reports its gas, oil and electricity for
only five years, from a start that nobody knows, and a few of the figures are mistyped. The study
finds those, rejects a preliminary model, and chooses among three models of the reporting errors.
"""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rpe

TEXT = (Path(__file__).with_name("models") / "fuel.toml").read_text(encoding="utf-8")
DEMAND = rpe.Model.from_toml(TEXT)
PRELIMINARY = rpe.Model.load(Path(__file__).with_name("models") / "fuel_stocks.toml")
FUELS = list(DEMAND.outputs)
REGIONS, YEARS, TYPOS = 48, 5, 6
TRUTH = {
    "total_inertia": 0.7,
    "mix_inertia": 0.8,
    "wealth": 0.2,
    "heating": 0.15,
    "switching": -0.3,
    "base": 1.8,
    "gas_base": 0.15,
    "oil_base": 0.05,
    "shock": 0.02,
    "error": 0.02,
}
# The power of its use that the error in a figure for gas or oil grows with (section 6.5).
ERROR_MODELS = {"sd grows with use": 1.0, "variance grows with use": 0.5, "constant sd": 0.0}
USUAL_USE = 100


def with_errors(power: float) -> dict[str, Any]:
    """The model's keys. `error` is then the relative error at the usual use."""
    keys = tomllib.loads(TEXT) | {"constants": {"power": power, "usual": np.log(USUAL_USE)}}
    for output in keys["outputs"]["gas"], keys["outputs"]["oil"]:
        output["noise"] = f"error * exp((power - 1) * ({output['equals']} - usual))"
    return keys


def survey(rng: np.random.Generator, power: float = 1.0) -> pd.DataFrame:
    """The panel as it should have been typed, with fuels in their own units."""
    keys = with_errors(power)
    for state, usual in zip(keys["states"].values(), (6, 0.7, 0.2), strict=True):
        state |= {"initial": usual, "initial_sd": 0.4}  # known to the simulation alone
    world = rpe.Model(**keys).with_params(**TRUTH)

    regions = []
    for region in range(REGIONS):
        # Regions differ from each other more than from year to year.
        drivers = rng.normal(0, 0.3, 4) + rng.normal(0, 0.1, (YEARS, 4)).cumsum(axis=0)
        inputs = pd.DataFrame(drivers, columns=list(DEMAND.inputs)).assign(year=range(YEARS))
        history = world.simulate(inputs, noise=True, seed=rng.integers(2**32))
        regions.append(inputs.assign(region=region).join(np.exp(history[FUELS]).round(1)))
    return pd.concat(regions, ignore_index=True)


def mistype(figure: float, rng: np.random.Generator) -> float:
    """The decimal point slips, or the first digit is misread."""
    if rng.random() < 0.5:
        return round(figure * rng.choice([0.1, 10]), 2)
    text = str(figure)
    return float(text[0].translate(str.maketrans("123456789", "778983134")) + text[1:])


def with_typos(panel: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The panel as it was typed, and the list of what went wrong."""
    typed, planted = panel.copy(), []
    for sample in np.sort(rng.choice(len(panel), TYPOS, replace=False)):
        name = str(rng.choice(FUELS))
        typed.loc[sample, name] = mistype(panel.loc[sample, name], rng)
        planted.append((sample, name, panel.loc[sample, name], typed.loc[sample, name]))
    return typed, pd.DataFrame(planted, columns=["sample", "name", "right", "typed"])


def fit(panel: pd.DataFrame, robust: bool = False, model: rpe.Model = DEMAND) -> rpe.Fit:
    # In logarithms, an error of 2 % is the same in a large region as in a small one.
    logs = panel.assign(**np.log(panel[FUELS]))
    return rpe.FIMLOF(model).fit(logs, panel="region", robust=robust)


def study(seed: int) -> tuple[pd.DataFrame, rpe.Fit, rpe.Fit]:
    """The planted errors, a fit that trusts every figure, and one that does not."""
    rng = np.random.default_rng(seed)
    typed, planted = with_typos(survey(rng), rng)
    return planted, fit(typed), fit(typed, robust=True)


def structures(seed: int) -> dict[str, rpe.Fit]:
    """The preliminary model and the revised one, which is the true one here."""
    panel = survey(np.random.default_rng(seed))
    return {"preliminary": fit(panel, model=PRELIMINARY), "revised": fit(panel)}


def error_models(seed: int, power: float) -> pd.DataFrame:
    """The three rivals, best first, on a panel whose errors grow with this power of the use."""
    panel = survey(np.random.default_rng(seed), power)
    models = {name: rpe.Model(**with_errors(each)) for name, each in ERROR_MODELS.items()}
    return rpe.compare(**{name: fit(panel, model=model) for name, model in models.items()})


if __name__ == "__main__":
    planted, plain, robust = study(seed=0)
    print(f"The typing errors:\n{planted.to_string(index=False)}\n")
    # The errors inflate a plain fit's noise level, so the largest can hide the smaller ones.
    for title, result in (("A plain fit suspects", plain), ("A robust fit leaves out", robust)):
        suspects = result.bad_data()[["sample", "name", "kind", "score"]]
        print(f"{title}:\n{suspects.round(1).to_string(index=False)}\n")
    columns = {"truth": TRUTH, "plain": plain.params, "robust": robust.params}
    print(pd.DataFrame(columns | {"its std. error": robust.stderr}).round(3).to_string())
    print(f"\n{robust.validate()}")

    fits, shown = structures(seed=0), ["loglik", "parameters", "aic"]
    print(f"\nTwo structures:\n{rpe.compare(**fits)[shown].round(1).to_string()}")
    print(f"\nThe preliminary one's tests:\n{fits['preliminary'].validate()}")
    ranking = error_models(seed=0, power=0.5)[shown].round(1).to_string()
    print(f"\nThree error models, where in truth the variance grows with use:\n{ranking}")
