"""A fleet's side of the live page."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rpe.cli.fleet.batch import Outcome
from rpe.cli.fleet.fleet import Fleet
from rpe.cli.fleet.pages import board_of
from rpe.report import silence
from rpe.report.board import Board
from rpe.report.roster import Overview, Roster

FRESH = 0.5  # seconds for which an overview serves, at least
SHARE = 0.1  # of the time, that making overviews may take
PATIENCE = 2.0  # seconds to wait for a turn; /health must answer during a long refit too


class Live:
    def __init__(
        self,
        roster: Roster,
        fleet: Fleet,
        dropped: Callable[[], dict[str, int]],
        saved: dict[str, Any],
    ) -> None:
        self._fleet, self._whole = fleet, roster.whole
        self._overview, self._due, self._is_current = Overview(), 0.0, False
        self._whole.dropped = dropped
        if "page" in saved:
            self._whole.restore(saved["page"])
        roster.overview, roster.unit = self._latest, self._unit

    def tell(self, outcome: Outcome, samples: int, skipped: int) -> None:
        whole, self._is_current = self._whole, False
        alarms, verdicts = (
            [
                dataclasses.replace(told, message=f"{self._fleet.names[news.unit]}: {told}")
                for news in outcome.news
                for told in getattr(news, kind)
            ]
            for kind in ("alarms", "verdicts")
        )
        whole.tell(alarms, whole.figures | {"samples": samples, "skipped": skipped}, verdicts)
        if any(map(len, outcome.taken)):
            has_value = any((~np.isnan(part.values[:, :-1])).any() for part in outcome.taken)
            before = np.zeros((1, silence.SIGNALS + 1)) if whole.hearing is None else whole.hearing
            whole.hearing = silence.heard(before, has_value, time.time())

    def mark(self) -> dict[str, Any]:
        return {"page": self._whole.saved()}

    def _latest(self) -> Overview:
        is_due = not self._is_current and time.monotonic() > self._due
        if is_due and self._fleet.turn.acquire(timeout=PATIENCE):
            try:
                began, self._is_current = time.monotonic(), True
                self._overview = self._fleet.overview()
                self._due = began + max(FRESH, (time.monotonic() - began) / SHARE)
            finally:
                self._fleet.turn.release()
        return self._overview

    def _unit(self, name: str) -> Board | None:
        view = self._fleet.view(name)
        return view and board_of(view, self._whole.subject)
