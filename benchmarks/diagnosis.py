"""How often `diagnose` names a missing term, and how often it accuses a correct model.

Run from the checkout as `python -m benchmarks.diagnosis [RECORDS]`. With `RPE_DATA`, it also tells
what is said of the public records.
"""

import os
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import rpe
from tests import systems
from tests.diagnosis.plants import PLANTS
from tests.diagnosis.river import TERMS, river_record

DISTURBANCE = 2.0  # its sd over the noise's; its pole is 0.99
FIRST_SEED = 100  # the library was built on lower ones


def library(seeds: range) -> None:
    print(
        f"Of {len(seeds)} records each: right, simulates, right if disturbed; accused, if disturbed"
    )
    totals = Counter()
    for name, plant in PLANTS.items():
        model, counts = plant.load(), Counter()
        for disturbance in (0, DISTURBANCE):
            for table, sd in plant.records(seeds, disturbance=disturbance):
                found = rpe.diagnose(model, table)
                is_named = found.improved is not None and found.candidates.index[0] in plant.names
                counts["right", disturbance] += is_named
                if found.improved and not disturbance:
                    errors = found.improved.simulate(table)["y"] - table["y"]
                    counts["simulates", 0] += np.sqrt(np.mean(errors**2)) < 1.3 * sd
            for table, _ in plant.records(seeds, on=0, disturbance=disturbance):
                counts["accused", disturbance] += not rpe.diagnose(model, table).adequate
        keys = [("right", 0), ("simulates", 0), ("right", DISTURBANCE)]
        keys += [("accused", 0), ("accused", DISTURBANCE)]
        print(f"{name:30}", *(f"{counts[key]:4}" for key in keys), flush=True)
        totals += counts
    print(f"{'all':30}", *(f"{totals[key] / len(seeds) / len(PLANTS):.1%}" for key in keys))


def river(seeds: range) -> None:
    model = systems.example("river")
    for term in TERMS:
        found = [rpe.diagnose(model, river_record(seed, term)) for seed in seeds]
        first = np.mean([d.candidates.index[0] == term and d.adequate is False for d in found])
        print(f"River: {term} is first in {first:.1%}")
    accused = np.mean([not rpe.diagnose(model, river_record(s, None)).adequate for s in seeds])
    print(f"River: the correct model is accused in {accused:.1%}")


def timing() -> None:
    plant = PLANTS["a squared loss"]
    (table, _), model = next(plant.records([FIRST_SEED], 2000)), plant.load()
    rpe.diagnose(model, table)
    start = time.process_time()
    found = rpe.diagnose(model, table)
    print(f"2,000 samples, {len(found.candidates)} terms: {time.process_time() - start:.1f} s")


def records(folder: str) -> None:
    for name, path in (
        ("tanks", "cascaded_tanks/train"),
        ("battery", "battery/nmc_drive_cycle"),
        ("lake", "sparkling_lake/sparkling"),
        ("building", "building_darkgreybox/building"),
    ):
        folders = systems.MODELS, Path(systems.__file__).parent / "models"
        model = rpe.Model.load(next(f for own in folders for f in own.glob(f"{name}.toml")))
        print(f"\n{name}: {rpe.diagnose(model, pd.read_csv(f'{folder}/{path}.csv'))}")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    timing()
    library(range(FIRST_SEED, FIRST_SEED + count))
    river(range(FIRST_SEED, FIRST_SEED + 10 * count))
    if folder := os.environ.get("RPE_DATA"):
        records(folder)
