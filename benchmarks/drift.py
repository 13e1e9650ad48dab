"""Parameters that move: learned levels beside the best that hindsight can pick, and idle plants.

Run from the checkout as `python -m benchmarks.drift [online] [batch] [still] [idle]`.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import rpe
from tests import systems
from tests.wandering import FAST, PLANTS, idle_record, rms, with_drift

SEEDS = range(100, 120)
CASES = [  # the plant, the true level, and whether it drives a trend
    *(("fast gain", level, False) for level in (0.002, 0.01, 0.05)),
    *(("slow gain", level, False) for level in (0.001, 0.005, 0.02)),
    ("slow lag", 0.05, False),
    ("fast gain", 2e-5, True),
    ("slow gain", 2e-5, True),
]
FACTORS = 2.0 ** np.arange(-2, 2.1, 0.5)  # of the true level, that hindsight picks from
GUESS = {"value": 1.0}  # the same for every case, so 20 to 50,000 times too high
START = 200  # samples that do not count online


def online(model: rpe.Model, name: str, table: Any) -> tuple[Any, Any, Any]:
    estimator = rpe.RPE(model)
    history = estimator.run(table, keep=("params", "stderr"))
    return history.params[name][START:], history.stderr[name][START:], estimator


def batch(model: rpe.Model, name: str, table: Any) -> tuple[Any, Any, Any]:
    fit = rpe.FIMLOF(model).fit(table)
    return fit.paths[name], fit.paths_sd[name], fit


def tracking(follow: Callable[..., tuple[Any, Any, Any]], count: int) -> None:
    print(f"{follow.__name__}: error over that of the best level for all records; for each record")
    for plant, level, trend in CASES:
        model, name, make = PLANTS[plant]
        errors, rivals, held, levels = [], [], [], []
        for seed in SEEDS:
            table, truth = make(seed, level, count, trend)
            path, sd, found = follow(with_drift(model, name, GUESS, trend), name, table)
            truth = truth[-len(path) :]
            errors.append(rms(path - truth))
            held.append(np.mean(abs(path - truth) < 1.96 * sd))
            levels.append(found.params["q"] / level)
            if follow is batch:  # its estimates only save the search some steps
                model = model.with_params(**{n: found.params[n] for n in model.params if n != name})
            given = (with_drift(model, name, level * factor, trend) for factor in FACTORS)
            rivals.append([rms(follow(each, name, table)[0] - truth) for each in given])
            model = PLANTS[plant][0]
        ratios, best = errors / np.min(rivals, axis=1), min(map(rms, np.transpose(rivals)))
        print(
            f"  {plant}, {'trend' if trend else 'walk'} {level:<6g} {rms(errors) / best:.2f}; "
            f"median {np.median(ratios):.2f}, worst {ratios.max():.2f}. The band holds "
            f"{np.mean(held):.1%}. Level over the truth {np.median(levels):.2f}",
            flush=True,
        )


def still(records: int = 200) -> None:
    """How often a fit says that a constant gain moves."""
    model, zero, moves = with_drift(FAST, "b", GUESS), 0, 0
    for seed in range(records):
        notes = " ".join(rpe.FIMLOF(model).fit(systems.first_order_record(seed, 500)).notes)
        zero += "does not move" in notes
        moves += "does not move" not in notes and "no clear sign" not in notes
    print(f"a constant gain, {records} records: the level is 0 in {zero}, and it moves in {moves}")


def idle(samples: int = 200_000) -> None:
    """The truth for a is -0.8."""
    kinds: dict[str, Any] = {"RPE": rpe.RPE, "LEKF": rpe.LEKF}
    kinds |= {"EKF": lambda model: rpe.EKF(model, joint=True)}
    for title, kind in kinds.items():
        for drift, jitter in (0.02, 0.0), (0.02, 0.01), (GUESS, 0.0):
            found = []
            for seed in SEEDS[:10]:
                estimator = kind(with_drift(FAST, "b", drift))
                estimator.run(idle_record(seed, samples, jitter)[:-2000], keep=())
                found.append((estimator.params["a"], estimator.stderr["a"]))
            values, errors = np.transpose(found)
            print(
                f"{title}, drift {drift}, input's jitter {jitter}: a = {values.mean():.3f} ± "
                f"{errors.mean():.3f}, held in {sum(abs(values + 0.8) < 1.96 * errors)} of 10",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"online": lambda: tracking(online, 4000), "batch": lambda: tracking(batch, 1000)}
    parts |= {"still": still, "idle": idle}
    for part in sys.argv[1:] or parts:
        parts[part]()
