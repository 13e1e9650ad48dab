"""Changes in real records: `Monitor` beside river's drift detectors, one setting for all files.

Run from the checkout as `RPE_DATA=FOLDER python -m benchmarks.changes`, with the `benchmark` extra.

A labelled fault counts as found if an alarm falls within it. An alarm is false if it falls outside
every fault, and not within 60 samples after one, where the return to health is a change too. A
run of alarms at most 10 samples apart counts once. Nothing counts in the first 400 samples.
"""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from river import drift

import rpe

TRAINING, GRACE, BURST = 400, 60, 10
Record = tuple[np.ndarray, list[tuple[int, int]]]


def skab(folder: Path) -> Iterator[Record]:
    for path in sorted((folder / "skab").glob("*.csv")):
        table = pd.read_csv(path)
        labels = np.r_[0, table.get("anomaly", np.zeros(len(table))), 0]
        edges = np.flatnonzero(np.diff(labels)).reshape(-1, 2)
        yield table.iloc[:, 1:9].to_numpy(), [(start, end - 1) for start, end in edges]


def nab(folder: Path) -> Iterator[Record]:
    table = pd.read_csv(folder / "nab_machine_temperature" / "machine_temperature.csv")
    windows = pd.read_csv(folder / "nab_machine_temperature" / "windows.csv")
    inside = (table.index[table["timestamp"].between(w.start, w.end)] for w in windows.itertuples())
    yield table[["value"]].to_numpy(), [(rows[0], rows[-1]) for rows in inside]


def ours(outliers: bool) -> Callable[[np.ndarray], list[int]]:
    def detect(values: np.ndarray) -> list[int]:
        monitor = rpe.Monitor(rpe.ARX(2, constant=True, forgetting=0.998))
        alarms = monitor.run(values, keep=()).alarms
        return [alarm.sample for alarm in alarms if outliers or alarm.kind != "outlier"]

    return detect


def peer(make: Callable[[], Any]) -> Callable[[np.ndarray], list[int]]:
    """One detector a column, at its defaults, on values standardised by the first 400."""

    def detect(values: np.ndarray) -> list[int]:
        scaled = (values - values[:TRAINING].mean(axis=0)) / values[:TRAINING].std(axis=0)
        found = []
        for column in scaled.T.tolist():
            detector = make()
            for sample, value in enumerate(column):
                detector.update(value)
                found += [sample] * detector.drift_detected
        return found

    return detect


def score(detect: Callable[[np.ndarray], list[int]], records: list[Record]) -> str:
    delays, false = [], 0
    for values, faults in records:
        alarms = np.unique([sample for sample in detect(values) if sample >= TRAINING])
        for start, end in faults:
            delays += (alarms[(alarms >= start) & (alarms <= end)][:1] - start).tolist()
        for start, end in faults:
            alarms = alarms[(alarms < start) | (alarms > end + GRACE)]
        false += int((np.diff(alarms, prepend=-np.inf) > BURST).sum())
    total = sum(len(faults) for _, faults in records)
    delay = f"{np.median(delays):.0f}" if delays else "-"
    return f"found {len(delays)} of {total}, median delay {delay:>4}, false alarms {false}"


if __name__ == "__main__":
    methods = {
        "Monitor(ARX(2))": ours(outliers=True),
        "the same, outliers aside": ours(outliers=False),
        "river ADWIN": peer(drift.ADWIN),
        "river PageHinkley": peer(drift.PageHinkley),
        "river KSWIN": peer(lambda: drift.KSWIN(seed=0)),
    }
    for source in (skab, nab):
        records = list(source(Path(os.environ["RPE_DATA"])))
        print(f"{source.__name__.upper()}, {sum(len(values) for values, _ in records):,} samples")
        for title, detect in methods.items():
            print(f"  {title:26}{score(detect, records)}", flush=True)
