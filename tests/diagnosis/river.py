"""The river of `examples/models/river.toml`, simulated in NumPy with one term at work, or none."""

import runpy

import numpy as np

from tests import systems

EXAMPLE = runpy.run_path(systems.MODELS.parent / "river.py")
TERMS = {"algae": 0.3, "warmth": 0.1, "runoff": 1.0}  # each at its `sd` in the model file


def river_record(seed, term):
    table, rng = EXAMPLE["weather"](seed), np.random.default_rng([seed, 1])
    algae, warmth, runoff = (size * (name == term) for name, size in TERMS.items())
    bod = [2 + 0.5 * rng.standard_normal()]
    for day in table[:-1].itertuples():
        loss = day.flow / 1.51 + 0.3 + warmth * (day.temperature - 17)
        source = day.flow / 1.51 * day.bod_up + algae * max(day.sun - 6, 0) + runoff * day.flow
        sd = 0.1 * np.sqrt(-np.expm1(-2 * loss) / (2 * loss))
        bod.append(bod[-1] * np.exp(-loss) - source * np.expm1(-loss) / loss + rng.normal(0, sd))
    return table.assign(bod_down=bod + 0.3 * rng.standard_normal(len(bod)))
