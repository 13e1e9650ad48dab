"""Connections to an MQTT broker, for feeds and sinks alike."""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from paho.mqtt.client import Client, ConnectFlags, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streams.errors import Unreadable
from streams.live.address import Address
from streams.live.bulk_client import BulkClient
from streams.live.tls import context_for

TIMEOUT = 20  # seconds, for an answer, and of silence before a ping
WINDOW = 40_000  # unacknowledged messages that an MQTT 5 broker may send
FOR_EVER = 0xFFFFFFFF
PASSING = ("Server unavailable", "Server busy", "Quota exceeded", "Connection rate exceeded")


class Connection:
    """One client for one connection, so that no packet id is ever used on the next."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.answer: ReasonCode | None = None
        self.ended = threading.Event()
        self.has_session = False  # the broker had one for this client
        client.on_connect = self._hear
        client.on_disconnect = lambda *_: self.ended.set()

    def _hear(self, _c: Client, _u: object, flags: ConnectFlags, why: ReasonCode, _p: Any) -> None:
        self.has_session, self.answer = flags.session_present, why

    def expect(self, answered: Callable[[], object]) -> None:
        deadline = time.monotonic() + TIMEOUT
        while not answered():
            if self.ended.wait(0.005) and not answered():
                raise ConnectionResetError(
                    "the broker hung up. Check whether this port needs mqtts://"
                )
            if time.monotonic() > deadline:
                raise TimeoutError("the broker does not answer")

    def hold(self, closing: threading.Event, check: Callable[[], None] = lambda: None) -> None:
        while not closing.wait(0.1):
            check()
            if self.ended.is_set():
                raise ConnectionError("the connection was lost")

    def end_session(self) -> None:
        wishes = Properties(PacketTypes.DISCONNECT)  # type: ignore[no-untyped-call]
        wishes.SessionExpiryInterval = 0
        self.client.disconnect(properties=wishes)


class Broker:
    """Speaks MQTT 5, whose larger window rides out bursts, or else 3.1.1."""

    def __init__(self, address: Address) -> None:
        self.topic = address.path[1:]
        if not address.host or not self.topic or "\0" in self.topic:
            raise Unreadable("name a host and a topic, as in mqtt://localhost/plant/heater.")
        self._tls = context_for(address)
        self._place = address.host, address.port or (8883 if self._tls else 1883)
        self._user, self._password = address.credentials("MQTT")
        self.modern = True

    @contextmanager
    def connect(
        self, client_id: str, expiry: int, prepare: Callable[[Client], None]
    ) -> Iterator[Connection]:
        """The session outlasts the connection by `expiry` s; in 3.1.1, for ever or not at all."""
        for self.modern in (True, False):
            connection = Connection(self._client(client_id, expiry))
            prepare(connection.client)
            try:
                if self._greet(connection, expiry):
                    yield connection
                    return
            finally:
                connection.client.disconnect()
                connection.client.loop_stop()
                # Without the cycle through this callback, the client closes its sockets at once.
                connection.client.on_connect = connection.client.on_disconnect = None

    def _client(self, client_id: str, expiry: int) -> Client:
        client = BulkClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if self.modern else expiry != FOR_EVER,
            protocol=MQTTv5 if self.modern else MQTTv311,
            reconnect_on_failure=False,
        )
        if self._tls:
            client.tls_set_context(self._tls)
        if self._user:
            client.username_pw_set(self._user, self._password or None)
        return client

    def _greet(self, connection: Connection, expiry: int) -> bool:
        """False if the broker may know only the older protocol."""
        client = connection.client
        if self.modern:
            wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            wishes.SessionExpiryInterval, wishes.ReceiveMaximum = expiry, WINDOW
            client.connect(*self._place, TIMEOUT, clean_start=False, properties=wishes)
        else:
            client.connect(*self._place, TIMEOUT)
        if isinstance(channel := client.socket(), socket.socket):
            channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        client.loop_start()
        try:
            connection.expect(lambda: connection.answer is not None)
        except ConnectionResetError:
            if self.modern:
                return False
            if self._tls:  # TLS 1.3 judges the client only after the handshake
                raise Unreadable(
                    "the broker hung up after the TLS handshake. Give it a certificate that it "
                    "trusts, with the options cert and key."
                ) from None
            raise
        answer = str(connection.answer)
        if answer == "Unsupported protocol version" and self.modern:
            return False
        if answer in PASSING:
            raise ConnectionError(f"the broker says: {answer}")
        if answer != "Success":
            raise Unreadable(
                f"the broker refused the connection ({answer}). Check the user and the password, "
                "in the URL or in MQTT_USERNAME and MQTT_PASSWORD."
            )
        return True
