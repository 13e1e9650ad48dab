"""`FIMLOF.precision` beside the scatter of simulated fits.

Run from the checkout as `python -m benchmarks.precision`.
"""

import numpy as np

import rpe
from tests import wandering
from tests.batch import experiments

RECORDS = 400  # so a scatter is itself known to 3.5 %


def drifting(level: float = 0.03, count: int = 1000) -> None:
    """For the gain, the error is that at the end of its path."""
    model = wandering.FAST.with_params(a=-0.8, b=1.0, w=0.17, r=0.316)
    model, found = wandering.with_drift(model, "b", {"value": level}), []
    for seed in range(RECORDS):
        table, path = wandering.fast_gain(seed, level, count)
        estimates = rpe.FIMLOF(model).fit(table).params
        found.append([value - path[-1] * (name == "b") for name, value in estimates.items()])
    show("a gain that drifts", rpe.FIMLOF(model).precision(table), np.std(found, axis=0))


def show(title: str, foreseen: dict[str, float], scatter: np.ndarray) -> None:
    pairs = zip(foreseen.items(), scatter, strict=True)
    ratios = (
        f"{name} {sd / seen:.2f}" if sd < np.inf else f"{name} {sd}" for (name, sd), seen in pairs
    )
    print(f"{title:22} precision over scatter: {', '.join(ratios)}", flush=True)


if __name__ == "__main__":
    for name in experiments.NAMES:
        model, inputs = experiments.planned(name)
        scatter = experiments.scatter(model, inputs, RECORDS).to_numpy()
        show(name, rpe.FIMLOF(model).precision(inputs), scatter)
    drifting()
