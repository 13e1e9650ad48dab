"""The smoother's time and memory for ten times the record.

Run from the checkout as `python -m benchmarks.smoothing`, with nothing else running.
"""

import tracemalloc

import numpy as np

import rpe
from benchmarks.timing import ratio, seconds

SHORT, LONG = 20_000, 200_000


def main() -> None:
    rng, estimator = np.random.default_rng(0), rpe.FLS(4, mu=100)
    y, u = rng.standard_normal(LONG), rng.standard_normal((LONG, 4))

    def timed(count: int) -> float:
        return seconds(lambda: estimator.smooth(y[:count], u[:count]))

    def peak(count: int) -> float:
        tracemalloc.start()
        timed(count)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    timed(10)
    times = ratio(lambda: timed(LONG), lambda: timed(SHORT), 7)[2]
    print(
        f"FLS.smooth, {LONG:,} / {SHORT:,} rows: "
        f"time {times:.1f}, memory {peak(LONG) / peak(SHORT):.1f}"
    )


if __name__ == "__main__":
    main()
