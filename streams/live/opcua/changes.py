"""An OPC UA subscription's notifications, as messages of one signal each."""

import json
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import ua
from asyncua.common.node import Node

from streams.live.inbox import Inbox, Message
from streams.live.link import LOG
from streams.tally import MOST_TOLD

OVERFLOW = 0x480  # in a status code: the server's queue dropped the values before this one
BAD = 0x80000000
NULL_YEARS = (1601, 9999)  # of the least and the greatest date, which stand for none
COARSE = timedelta(seconds=1.5)  # a server's CurrentTime may be so much behind its clock
LEAST_LEAD = 0.1  # seconds


class Changes:
    """A subscription opens with each variable's present value, however long ago it was set.

    With `align`, those values form one row at the latest of their times, so that an old set point
    does not start the record long before the readings.
    """

    def __init__(self, source: str, inbox: Inbox, align: bool, wait: float) -> None:
        self._source, self._inbox, self._align = source, inbox, align
        self._most_lead = timedelta(seconds=max(wait, LEAST_LEAD))
        self._server_lead = timedelta()  # of its clock over ours
        self._fast: set[str] = set()  # the variables whose clocks are ahead of the server's
        self._names: dict[Node, str] = {}
        self._last: dict[str, tuple[Any, datetime]] = {}
        self._unheard: set[str] = set()
        self._opening: list[tuple[str, Any, datetime, bool]] = []
        self.ended = False

    def expect(self, variables: dict[str, Node]) -> None:
        self._names = {node: name for name, node in variables.items()}
        self._unheard = set(variables)
        self.ended = False

    def datachange_notification(self, node: Node, _: object, data: Any) -> None:
        change: ua.DataValue = data.monitored_item.Value
        status = change.StatusCode.value if change.StatusCode is not None else 0
        if status & OVERFLOW == OVERFLOW:
            self._inbox.lose("overflow")
        value = None if status & BAD or change.Value is None else change.Value.Value
        value = value if isinstance(value, int | float | str) else None
        name = self._names[node]
        time = self._time_of(name, change)
        first = name in self._unheard
        self._unheard.discard(name)
        if not first or (value is not None and self._last.get(name) != (value, time)):
            self._opening.append((name, value, time, first))
        self._last[name] = value, time
        if not self._align or not self._unheard:
            self.flush()

    def set_clock(self, server_time: datetime | None) -> None:
        if time := _real(server_time):
            lead = time - datetime.now(UTC)
            self._server_lead = lead if abs(lead) > COARSE else timedelta()

    def _time_of(self, name: str, change: ua.DataValue) -> datetime:
        """The source's, unless that is in the server's future and would make the others late."""
        now = datetime.now(UTC) + self._server_lead
        source, server = _real(change.SourceTimestamp), _real(change.ServerTimestamp)
        if server and server > now + COARSE:  # a copy of the source's
            server = None
        if source is None:
            return server or now
        if source - (server or now + COARSE) > self._most_lead and name not in self._fast:
            self._fast.add(name)
            if len(self._fast) <= MOST_TOLD:
                LOG.warning(
                    "%s: the clock of %r is %.3g s ahead of the server's, whose time is used for "
                    "it unless all are ahead. Set that clock",
                    *(self._source, name, (source - (server or now)).total_seconds()),
                )
        is_odd = name in self._fast and len(self._fast) < len(self._names)
        return min(source, server or now) if is_odd else source

    def status_change_notification(self, _: object) -> None:
        self.ended = True

    def flush(self) -> None:
        latest = max((time for _, _, time, first in self._opening if first), default=None)
        # A variable that has changed since must keep its order.
        changed = {name for name, _, _, first in self._opening if not first}
        for name, value, time, first in self._opening:
            if self._align and latest and name not in changed:
                time = latest
            payload = json.dumps({"time": time.isoformat(), "value": value})
            self._inbox.put(Message(name, payload.encode(), is_retained=first))
        self._opening, self._align = [], False


def _real(time: datetime | None) -> datetime | None:
    if not isinstance(time, datetime) or not NULL_YEARS[0] < time.year < NULL_YEARS[1]:
        return None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
