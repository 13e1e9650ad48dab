"""The messages that a broker may yet send again, since it may not have had their receipts."""

from base64 import b64decode, b64encode
from collections import deque

SIZE = 8  # bytes of a digest
MOST = 65_535  # MQTT has no more packet ids, so no more can be unacknowledged
SECONDS = 120.0  # of listening, after which a receipt has arrived or the connection was found lost


class Receipts:
    """One string of digests, since a checkpoint after each batch must hold them all."""

    def __init__(self, saved: str) -> None:
        self.digests = bytearray(b64decode(saved))
        self._cuts: deque[tuple[float, int]] = deque()  # when there had been so many bytes in all
        self._forgotten = 0

    def mark(self) -> str:
        return b64encode(self.digests).decode()

    def expire(self, now: float) -> None:
        cuts, total = self._cuts, self._forgotten + len(self.digests)
        if not cuts or now > cuts[-1][0] + 1:
            cuts.append((now, total))
        end = max(self._forgotten, total - MOST * SIZE)
        while cuts and cuts[0][0] < now - SECONDS:
            end = max(end, cuts.popleft()[1])
        del self.digests[: end - self._forgotten]
        self._forgotten = end
