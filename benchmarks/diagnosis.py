"""How often `diagnose` names a river's missing term, and how often it accuses a correct model.

Run from the checkout as `python -m benchmarks.diagnosis`.
"""

import numpy as np

import rpe
from tests import systems
from tests.diagnosis.river import TERMS, river_record

RECORDS = 200


def main() -> None:
    model = systems.example("river")
    for term in TERMS:
        found = [rpe.diagnose(model, river_record(seed, term)) for seed in range(RECORDS)]
        first = np.mean([d.candidates.index[0] == term for d in found])
        flagged = np.mean([d.adequate is False for d in found])
        estimate = np.median([d.candidates.loc[term, "estimate"] for d in found])
        print(
            f"{term} = {TERMS[term]}: first in {first:.1%}, inadequate in {flagged:.1%}, "
            f"median estimate {estimate:.3f}"
        )
    for title, make, record in (
        ("river, its three candidates", model, lambda seed: river_record(seed, None)),
        (
            "first-order, plain terms",
            systems.first_order(),
            lambda seed: systems.first_order_record(seed, 500),
        ),
    ):
        accused = np.mean(
            [not rpe.diagnose(make, record(seed)).adequate for seed in range(RECORDS)]
        )
        print(f"A correct model ({title}) is accused in {accused:.1%}")


if __name__ == "__main__":
    main()
