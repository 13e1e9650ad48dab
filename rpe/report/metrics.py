"""A board or a roster as Prometheus's metrics."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.registry import Collector

from rpe.report import silence
from rpe.report.board import Board
from rpe.report.roster import Roster

SILENCE, SIGNAL_SILENCE = "Time since the last sample", "Time since the signal's last value"
STATUS = {"health": "Under 1 is normal", "in_fault": "Whether a fault stands"}
ESTIMATES = {
    "params": ("parameter", "Estimate"),
    "stderr": ("parameter_stderr", "Its standard error"),
    "state": ("state", "Estimated state"),
}


@dataclass(frozen=True)
class Kinds:
    """Those that are counted from 0, so that a rate sees the first of each."""

    alarms: tuple[str, ...] = ()
    drops: tuple[str, ...] = ()


class Metrics(Collector):
    def __init__(self, board: Board | Roster, kinds: Kinds) -> None:
        self.board, self.kinds = board, kinds

    def collect(self) -> Iterator[Any]:
        if isinstance(self.board, Roster):
            yield from self._totals(self.board.whole)
            yield from _of_units(self.board)
        else:
            yield from self._totals(self.board)
            yield from _of_run(self.board)

    def _totals(self, board: Board) -> Iterator[Any]:
        health = board.health()
        yield Counter("rpe_samples", "Samples taken", health["samples"])
        yield Counter("rpe_skipped", "Samples that could not be used", health["skipped"])
        yield Gauge("rpe_silence_seconds", SILENCE, health["seconds_since_sample"])
        for name, about, kinds, counts in (
            ("dropped", "Rows dropped", self.kinds.drops, health["dropped"]),
            ("alarms", "Alarms raised", self.kinds.alarms, board.alarm_counts),
        ):
            yield _family(
                Counter, name, about, ["kind"], _by({**dict.fromkeys(kinds, 0), **counts})
            )


def _of_run(board: Board) -> Iterator[Any]:
    figures, ages = board.figures, board.health()["seconds_since_signal"]
    yield _family(Gauge, "signal_silence_seconds", SIGNAL_SILENCE, ["name"], _by(ages))
    yield Gauge("rpe_loglik", "Running log-likelihood", figures.get("loglik", 0))
    if "health" in figures:
        yield from (Gauge(f"rpe_{key}", about, figures[key]) for key, about in STATUS.items())
        sizes = {(fault.kind, fault.name): fault.size for fault in figures["faults"]}
        yield _family(Gauge, "fault", "A standing fault's size", ["kind", "name"], sizes.items())
    for key, (name, about) in ESTIMATES.items():
        yield _family(Gauge, name, about, ["name"], _by(figures.get(key, {})))


def _of_units(roster: Roster) -> Iterator[Any]:
    yield _family(Gauge, "units", "Units", ["standing"], _by(roster.health()["units"]))
    overview = roster.overview()
    table, ages = overview.table, (time.time() - overview.hearing).clip(0).round(1)
    if table.empty:
        return

    def by_unit(values: Any, *labels: str) -> list[Any]:
        pairs = zip(table.index.tolist(), values.tolist(), strict=True)
        return [((unit, *labels), value) for unit, value in pairs]

    for key in "samples", "dropped", "alarms":
        yield _family(Counter, f"unit_{key}", "A unit's own", ["unit"], by_unit(table[key]))
    yield _family(Gauge, "unit_silence_seconds", SILENCE, ["unit"], by_unit(ages[:, silence.HEARD]))
    signals = enumerate(overview.signals, silence.SIGNALS)
    values = (pair for j, name in signals for pair in by_unit(ages[:, j], name))
    yield _family(Gauge, "signal_silence_seconds", SIGNAL_SILENCE, ["unit", "name"], values)
    for key, about in STATUS.items() if "health" in table else ():
        yield _family(Gauge, key, about, ["unit"], by_unit(table[key]))
    for key in "params", "stderr":
        names = [str(c).partition(".")[2] for c in table if str(c).startswith(f"{key}.")]
        values = (pair for name in names for pair in by_unit(table[f"{key}.{name}"], name))
        yield _family(Gauge, *ESTIMATES[key], ["unit", "name"], values)


def _by(values: Mapping[str, float]) -> list[Any]:
    return [((label,), value) for label, value in values.items()]


def _family(kind: Any, name: str, about: str, labels: list[str], values: Iterable[Any]) -> Any:
    family = kind(f"rpe_{name}", about, labels=labels)
    for own, value in values:
        family.add_metric(own, value)
    return family
