"""Ratios of times, measured side by side in one run."""

import statistics
import time
from collections.abc import Callable


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def ratio(slow: Callable[[], float], fast: Callable[[], float], rounds: int) -> tuple[float, ...]:
    """The medians of two timings, taken in turns so that both see one load, and their ratio."""
    pairs = [(slow(), fast()) for _ in range(rounds)]
    above, below = (statistics.median(times) for times in zip(*pairs, strict=True))
    return above, below, above / below
