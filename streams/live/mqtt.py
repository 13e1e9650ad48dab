"""A subscription to an MQTT broker."""

import os
import re
import secrets
import socket
import sys
from functools import partial
from hashlib import blake2b
from time import time_ns

import pandas as pd
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from streams.content import Content, Mark
from streams.errors import Unreadable
from streams.live.address import Address
from streams.live.broker import FOR_EVER, Broker
from streams.live.feed import WAIT, Feed
from streams.live.inbox import Message
from streams.live.link import LOG
from streams.live.payloads import ARRIVAL, Payloads
from streams.options import Options
from streams.tally import Tally

PATTERN = re.compile(r"(?:(?:\+|[^/+#]*)/)*(?:\+|#|[^/+#]*)")
BRIEFLY = 300  # seconds: a session that no later run will want still rides out a reconnection


def open_feed(
    address: Address, options: Options, tally: Tally, saved: Mark, durable: bool
) -> Content:
    address.allow("time", "wait", "unit", "client_id", "ca", "cert", "key")
    feed = Subscription(address, options, tally, saved, durable)
    feed.link.start()
    return feed


class Subscription(Feed):
    def __init__(
        self, address: Address, options: Options, tally: Tally, saved: Mark, durable: bool
    ) -> None:
        self._broker = Broker(address)
        if not PATTERN.fullmatch(self._broker.topic):
            raise Unreadable("a wildcard must be a whole level, and # the last, as in plant/+/#.")
        time_key = address.option("time")
        if not (unit := address.option("unit") or "0").isdecimal():
            raise Unreadable("unit must count to one of the topic's wildcards, as in unit=1.")
        payloads = Payloads(self._broker.topic, options, time_key, int(unit))
        super().__init__(payloads, tally, saved, address.number("wait", WAIT), time_key == ARRIVAL)
        self._durable = durable
        known = address.option("client_id") or saved.get("client_id")
        self._client_id = known or "rpe" + (
            _this_job(self.name) if durable else secrets.token_hex(10)
        )
        self._expiry = FOR_EVER if known or durable else BRIEFLY
        self._id_is_stored = bool(known) or not durable
        self._has_subscribed: bool = saved.get("has_subscribed", bool(saved.get("messages")))
        if saved.get("client_id", self._client_id) != self._client_id:
            self._has_subscribed = False

    @property
    def awaits_commit(self) -> bool:
        return super().awaits_commit or not self._id_is_stored

    def commit(self) -> None:
        self._id_is_stored = True
        super().commit()

    def mark(self, unused: pd.DataFrame) -> Mark:
        return super().mark(unused) | {
            "client_id": self._client_id,
            "has_subscribed": self._has_subscribed,
        }

    def session(self) -> None:
        with self._broker.connect(self._client_id, self._expiry, self._prepare) as connection:
            if self._has_subscribed and not connection.has_session:
                self._has_subscribed = False
                self.inbox.lose("session")
            granted: list[ReasonCode] = []
            client, topic = connection.client, self._broker.topic
            client.on_subscribe = lambda _c, _u, _id, reasons, _p: granted.extend(reasons)
            if self._broker.modern:
                once = SubscribeOptions.RETAIN_SEND_IF_NEW_SUB
                client.subscribe(topic, options=SubscribeOptions(qos=1, retainHandling=once))
            else:
                client.subscribe(topic, qos=1)
            # A backlog can come before the answer, and fill the inbox.
            connection.expect(lambda: granted or len(self.inbox))
            self._check(granted)
            self.link.established()
            connection.hold(self.link.closing, partial(self._check, granted))
            if self._expiry == BRIEFLY and self._broker.modern:
                connection.end_session()

    def _check(self, granted: list[ReasonCode]) -> None:
        """The answer to the subscription, if it has come."""
        if not granted:
            return
        if (answer := granted.pop()).is_failure:
            raise Unreadable(
                f"the broker refused the subscription ({answer}). Check the topic, and the user's "
                "right to read it."
            )
        self._has_subscribed = True
        if answer.value == 0:
            LOG.warning(
                "%s: the broker grants only QoS 0, so what is sent during an outage or a restart "
                "is lost, and not counted. Have it allow QoS 1",
                self.name,
            )

    def _prepare(self, client: Client) -> None:
        client.manual_ack_set(self._durable)
        client.on_message = self._receive

    def _receive(self, client: Client, _: object, message: MQTTMessage) -> None:
        kept = self._durable and message.qos > 0
        acknowledge = partial(client.ack, message.mid, message.qos) if kept else None
        flags = bool(message.retain), bool(message.dup)
        self.inbox.put(
            Message(message.topic, bytes(message.payload), acknowledge, time_ns(), *flags)
        )


def _this_job(name: str) -> str:
    """The same for the same command, so that a run killed before any mark finds its session.

    Other commands on this topic must not take that session over. URLs may hold passwords.
    """
    arguments = [argument for argument in sys.argv[1:] if "://" not in argument]
    job = ascii([socket.gethostname(), os.getcwd(), name, arguments])
    return blake2b(job.encode(), digest_size=10).hexdigest()
