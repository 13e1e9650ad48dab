"""paho's client, with few calls to the system.

On its own it makes five for each message and two more to acknowledge it, and at each it may have
to wait for the interpreter's lock. That costs more than all else that is done with a reading.
"""

from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

CHUNK = 1 << 16  # bytes
PUBACK = 0x40


class BulkClient(Client):
    """For one connection. If paho renames its two socket methods, this is just its own client."""

    _received, _used, _unsent = b"", 0, b""

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._used == len(self._received):
            self._received, self._used = super()._sock_recv(max(bufsize, CHUNK)), 0
        part = self._received[self._used : self._used + bufsize]
        self._used += len(part)
        return part

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """All that was received, since the socket will not say that any is left."""
        while not (code := super().loop_read(max_packets)) and self._used < len(self._received):
            pass
        return code

    def _sock_send(self, buf: Any) -> int:
        """Acknowledgements that follow each other go out together."""
        if len(buf) == 4 and buf[0] == PUBACK and len(self._unsent) < CHUNK:
            self._unsent += buf
            return len(buf)
        self._send_held()
        return super()._sock_send(buf)

    def _send_held(self) -> None:
        while self._unsent:
            self._unsent = self._unsent[super()._sock_send(self._unsent) :]

    def want_write(self) -> bool:
        return bool(self._unsent) or super().want_write()

    def loop_write(self) -> MQTTErrorCode:
        code = super().loop_write()
        try:
            self._send_held()
        except BlockingIOError:
            pass
        except OSError:
            self._unsent = b""  # the next read finds the connection lost
        return code
