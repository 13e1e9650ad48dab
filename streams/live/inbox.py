"""The bounded queue between a connection's thread and the reader."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from streams.tally import Tally

MESSAGE_LIMIT = 1_000_000  # bytes
MOST_MESSAGES, MOST_BYTES = 100_000, 64_000_000
BATCH = 5_000
GATHER = 0.005  # seconds left to the connection, so that a burst is not taken one by one
LOSSES = {
    "overflow": "a queue was full, as messages came faster than they were read",
    "oversized": f"a line of more than {MESSAGE_LIMIT:,} bytes",
    "partial": "part of a line, cut off where the connection began or ended",
    "banner": "a line before the first readings that is not their header",
    "session": "all that was sent while there was no connection, as the broker has not kept the "
    "session. Have it store sessions, and let no other client use this id",
}


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    acknowledge: Callable[[], object] | None = None  # if the sender keeps it until then
    arrived: int = field(default_factory=time.time_ns)
    is_retained: bool = False  # the broker had it in store, for nobody knows how long
    is_resent: bool = False  # it may have come before


class Inbox:
    """One thread puts and one takes. Each has its own count of bytes, so neither needs a lock."""

    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._bytes_in = self._bytes_out = 0
        self._lost: Counter[str] = Counter()
        self._losing = threading.Lock()
        self._filled, self._emptied = threading.Event(), threading.Event()
        self._closed = False

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: Message) -> None:
        """When full, a message that its sender keeps waits for room, and any other is dropped."""
        messages = self._messages
        while len(messages) >= MOST_MESSAGES or self._bytes_in - self._bytes_out >= MOST_BYTES:
            if self._closed:
                return
            if not message.acknowledge:
                return self.lose("overflow")
            self._emptied.wait(GATHER)
            self._emptied.clear()
        if not self._closed:
            if len(message.payload) > MESSAGE_LIMIT:
                message.payload = message.payload[: MESSAGE_LIMIT + 1]  # enough to be refused
            self._bytes_in += len(message.topic) + len(message.payload)
            messages.append(message)
            if not self._filled.is_set():
                self._filled.set()
        return None

    def lose(self, kind: str) -> None:
        with self._losing:
            self._lost[kind] += 1

    def take(self, timeout: float) -> list[Message]:
        self._filled.clear()
        if not self._messages:
            self._filled.wait(timeout)
        if timeout and 0 < len(self) < BATCH:
            time.sleep(GATHER)
        taken = [self._messages.popleft() for _ in range(min(len(self), BATCH))]
        self._bytes_out += sum([len(each.topic) + len(each.payload) for each in taken])
        self._emptied.set()
        return taken

    def report(self, tally: Tally) -> None:
        """Count the losses from the thread that takes the messages, which owns the tally."""
        with self._losing:
            lost, self._lost = self._lost, Counter()
        for kind in lost.elements():
            tally.drop(kind, LOSSES[kind])

    def close(self) -> None:
        self._closed = True
