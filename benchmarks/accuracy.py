"""Long simulations: do the intervals hold the truth, and does anything diverge or wind up?

Run from the checkout as `python -m benchmarks.accuracy`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import rpe
from tests import systems

RECORDS = 300


def coverage(title: str, make: Callable[[], Any], records: list[Any], truth: Any) -> None:
    scores, failures = [], 0
    for record in records:
        estimator = make()
        try:
            estimator.run(record, keep=())
            scores.append(systems.scores(estimator, truth))
        except rpe.DivergenceError:
            failures += 1
    line = f"{title:42} diverged in {failures:3} of {len(records)}"
    if scores:
        held = (np.abs(scores) < 1.96).mean(axis=0)
        shares = ", ".join(f"{name} {share:.1%}" for name, share in zip(truth, held, strict=True))
        line += f"; 95 % interval holds {shares}; worst {np.abs(scores).max():.1f} s.e."
    print(line, flush=True)


def intervals() -> None:
    records = [systems.first_order_record(seed) for seed in range(RECORDS)]
    variants = [{}, {"forgetting": 0.99}, {"startup": 0}, {"textbook": True}]
    for options in variants:
        for kind in (rpe.RPE, rpe.LEKF):
            for start in (-0.1, -3.0):
                model = systems.example("first_order").with_params(a=start)
                title = f"{kind.__name__} from a = {start} {options or ''}"
                coverage(title, lambda: kind(model, **options), records, {"a": -0.8})  # noqa: B023
    for name in ("second_order", "reactor"):
        model, truth = getattr(systems, name)(), getattr(systems, f"{name.upper()}_TRUTH")
        records = [getattr(systems, f"{name}_record")(seed) for seed in range(100)]
        for kind in (rpe.RPE, rpe.LEKF):
            coverage(f"{kind.__name__} on {name}", lambda: kind(model), records, truth)  # noqa: B023


def idle_plant(idle: int = 1_000_000, active: int = 2000) -> None:
    """The input moves, stands still, and moves again. Meanwhile b has gone from 1 to 1.5."""
    moving = systems.switching(np.random.default_rng(0), active)
    u = np.r_[moving, np.ones(idle), moving]
    b = np.where(np.arange(len(u)) < active + idle, 1.0, 1.5)
    for noise in (1, 0):
        record = systems.first_order_record(1, b=b, u=u, noise=noise)
        for kind in (rpe.RPE, rpe.LEKF):
            for title, estimator in (
                ("forgetting 0.99", kind(systems.first_order(), forgetting=0.99)),
                ("drift 0.01", kind(systems.first_order(drift=0.01))),
            ):
                print(f"{kind.__name__}, {title}, {'noisy' if noise else 'no noise'}:", end="")
                for when, part in (("idle", record[:-active]), ("moving", record[-active:])):
                    estimator.run(part, keep=())
                    shown = (
                        f"{n} {v:.3f} ± {estimator.stderr[n]:.2g}"
                        for n, v in estimator.params.items()
                    )
                    print(f"  {when}: {', '.join(shown)}", end="")
                print(flush=True)


if __name__ == "__main__":
    intervals()
    idle_plant()
