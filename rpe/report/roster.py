"""What the live page knows of a fleet: its units by health, and a board for any of them."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix
from rpe.errors import printable
from rpe.report import silence
from rpe.report.board import Board

PAGE = 100  # units
MOST_ESTIMATES = 4  # columns of them
STANDINGS = ("stopped", "fault", "quiet", "normal")  # worst first


@dataclass
class Overview:
    """Every unit's latest figures.

    `table` is indexed by their names, and has `samples`, `skipped`, `alarms`, `dropped`, `faults`
    (in words), `sensors` (a `sensor_status`), `error`, a monitor's `health` and `in_fault`, and
    columns named like `params.gain`. `hearing` has their rows of `silence`.
    """

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    hearing: Matrix = field(default_factory=lambda: np.zeros((0, silence.SIGNALS)))
    signals: tuple[str, ...] = ()

    def statuses(self, now: float) -> Any:
        """As in each one's `/health`."""
        if self.table.empty:
            return np.array([], str)
        heard, table = silence.statuses(self.hearing, now), self.table
        cases = [table["error"] != "", heard == "stale", table["sensors"] != ""]
        cases += [table["samples"] == 0]
        sensors = table["sensors"].to_numpy(str)
        return np.select(cases, ["stopped", "stale", sensors, "waiting"], heard)

    def standings(self, now: float) -> Any:
        """Numbers in STANDINGS."""
        if self.table.empty:
            return np.array([], int)
        statuses = self.statuses(now)
        cases = [statuses == "stopped", self.table["faults"] != "", statuses != "ok"]
        return np.select(cases, [0, 1, 2], 3)


class Roster:
    """`whole` stands for all units together. The run supplies the two functions."""

    def __init__(self, subject: str) -> None:
        self.whole = Board(subject)
        self.overview: Callable[[], Overview] = Overview
        self.unit: Callable[[str], Board | None] = lambda name: None
        self._ranks: dict[str, int] = {}

    def health(self) -> dict[str, Any]:
        health, overview, now = self.whole.health(), self.overview(), time.time()
        counts = np.bincount(overview.standings(now), minlength=len(STANDINGS)).tolist()
        del health["seconds_since_signal"]
        if health["status"] == "ok" and (overview.statuses(now) != "ok").any():
            health["status"] = "degraded"
        if "health" in overview.table:
            health["health"] = float(overview.table["health"].max())
            health["in_fault"] = bool(overview.table["in_fault"].any())
        return health | {"units": dict(zip(STANDINGS, counts, strict=True))}

    def state(self, find: str = "", page: int = 0) -> dict[str, Any]:
        """One page of the units whose names hold `find`, in JSON's types."""
        overview, now, whole = self.overview(), time.time(), self.whole.state()
        table, standings = overview.table, overview.standings(now)
        found = np.flatnonzero([find.casefold() in name.casefold() for name in table.index])
        # Units that are normal stay in the order of their names, so that they hold still.
        health = table["health"].to_numpy() if "health" in table else np.zeros(len(table))
        keys = self._by_name(table.index), -np.where(health < 1, 0.0, health), standings
        found = found[np.lexsort([key[found] for key in keys])]
        pages = max(-(-len(found) // PAGE), 1)
        page = min(max(page, 0), pages - 1)
        chosen = found[page * PAGE :][:PAGE]
        shown = [c for c in table if str(c).startswith("params.")][:MOST_ESTIMATES]
        ages = now - overview.hearing[:, silence.HEARD]
        units = [
            _as_row(table.index[i], row, STANDINGS[standings[i]], ages[i], shown)
            for i, row in zip(chosen, table.iloc[chosen].to_dict("records"), strict=True)
        ]
        if len(table) and self.whole.health()["status"] != "stale":
            whole["verdict"], whole["tone"] = _verdict(np.bincount(standings, minlength=4).tolist())
        state = {key: whole[key] for key in ("verdict", "tone", "health", "subject", "log")}
        state["estimates"] = [str(name).removeprefix("params.") for name in shown]
        return state | {"units": units, "found": len(found), "page": page, "pages": pages}

    def _by_name(self, names: "pd.Index[Any]") -> Any:
        """Their ranks, with pump 9 before pump 10."""

        def key(name: str) -> str:
            return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())

        if len(ranks := self._ranks) != len(names):
            ranks = self._ranks = {name: i for i, name in enumerate(sorted(names, key=key))}
        return np.array([ranks.get(name, 0) for name in names], int)


def _as_row(name: str, row: Any, standing: str, age: float, shown: list[Any]) -> dict[str, Any]:
    health = f"{row['health']:.2f}" if "health" in row else ""
    cells = [health, f"{row['samples']:,}", f"{max(age, 0):,.0f} s ago", f"{row['alarms']:,}"]
    cells += [f"{row['dropped']:,}", *(f"{row[c]:.4g}" if row["samples"] else "" for c in shown)]
    about = printable(row["error"] or row["faults"] or standing)
    return {"unit": name, "name": printable(name), "standing": standing, "cells": [about, *cells]}


def _verdict(counts: list[int]) -> tuple[str, str]:
    whole = f"{sum(counts):,} unit{'s' * (sum(counts) != 1)}"
    words = ("stopped", "in fault", "quiet")
    if troubles := [f"{n:,} {word}" for n, word in zip(counts, words, strict=False) if n]:
        return f"{whole}: {', '.join(troubles)}.", "bad"
    return f"{whole}, and no fault stands.", "good"
