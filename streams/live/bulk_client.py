"""paho's client, made quick for many small messages.

On its own it calls the system five times for each and twice more to acknowledge it, and under
MQTT 5 builds a table of all properties. That costs more than all else that is done with a reading.
"""

from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import MQTTErrorCode

CHUNK = 1 << 16  # bytes
PUBACK = 0x40


class Plain(NamedTuple):
    """In place of an `MQTTMessage` that has no properties."""

    topic: str
    payload: bytes
    qos: int
    mid: int
    retain: bool
    dup: bool


class BulkClient(Client):
    """For one connection. A private method that paho renames is just no longer overridden."""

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

    def _handle_publish(self) -> MQTTErrorCode:
        """The layout is that of section 3.3 in either version of the standard."""
        flags, packet = self._in_packet["command"], bytes(self._in_packet["packet"])
        qos, is_modern, receive = flags >> 1 & 3, self.protocol == MQTTv5, self.on_message
        end = 2 + int.from_bytes(packet[:2])  # of the topic, after which comes any packet id
        start = end + 2 * bool(qos) + is_modern
        is_plain = start <= len(packet) and not (is_modern and packet[start - 1])
        if qos > 1 or end == 2 or not (is_plain and receive and packet[2:end].isascii()):
            return super()._handle_publish()
        mid = int.from_bytes(packet[end : end + 2]) * qos
        found = packet[2:end].decode(), packet[start:], qos, mid, bool(flags & 1), bool(flags & 8)
        receive(self, None, Plain(*found))  # type: ignore[arg-type]
        if qos and not self._manual_ack:
            return self._send_puback(mid)
        return MQTTErrorCode.MQTT_ERR_SUCCESS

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
