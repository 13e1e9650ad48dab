"""A subscription to variables of an OPC UA server."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import BadTooManyOperations, UaStatusCodeError

from streams.content import Content, Mark
from streams.errors import Unreadable
from streams.live.address import Address
from streams.live.feed import WAIT, Feed
from streams.live.opcua.changes import Changes
from streams.live.opcua.nodes import find_variables
from streams.live.opcua.security import FILES, Security
from streams.live.payloads import Payloads
from streams.options import Options
from streams.tally import Tally

PUBLISH_EVERY = 100  # milliseconds
QUEUE = 10_000  # changes of one variable that the server is asked to keep meanwhile
TIMEOUT = 10  # seconds, for an answer
MOST_ITEMS = ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
SERVER_TIME = ObjectIds.Server_ServerStatus_CurrentTime
REMEDIES = {
    ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignature"): (
        "Check the user and the password, in the URL or in OPCUA_USERNAME and OPCUA_PASSWORD."
    ),
    ("BadCertificate", "BadSecurity"): "Have the server trust cert, and check the option security.",
}

# Link reports each failure in one line; unconfigured, the client would add its tracebacks.
logging.getLogger("asyncua").addHandler(logging.NullHandler())


def open_feed(
    address: Address, options: Options, tally: Tally, saved: Mark, durable: bool
) -> Content:
    address.allow("node", "wait", "security", *FILES)
    if not address.host or not address.every("node"):
        raise Unreadable(
            "name a host, and variables or a folder, as in "
            "opc.tcp://localhost:4840?node=ns=2;s=Heater or ?node=Plant/Heater."
        )
    feed = Subscription(address, options, tally, saved)
    feed.link.start()
    feed.open_ended = not feed.link.connections
    return feed


class Subscription(Feed):
    def __init__(self, address: Address, options: Options, tally: Tally, saved: Mark) -> None:
        payloads = Payloads("#", Options(decimal=options.decimal))
        super().__init__(payloads, tally, saved, address.number("wait", WAIT))
        self._address = address
        self._security = Security(address)
        self._changes = Changes(self.name, self.inbox, not saved.get("messages"), self._wait)

    def session(self) -> None:
        try:
            asyncio.run(self._session())
        except UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            for starts, remedy in REMEDIES.items():
                if status.startswith(starts):
                    raise Unreadable(f"the server refused ({status}). {remedy}") from None
            raise

    async def _session(self) -> None:
        address = self._address
        host = f"[{address.host}]" if ":" in address.host else address.host
        url = f"opc.tcp://{host}:{address.port or 4840}{address.path}"
        client = Client(url, timeout=TIMEOUT, watchdog_intervall=TIMEOUT / 2)
        client.session_timeout = 60_000  # a killed run must not hold one of few sessions for long
        user, password = address.credentials("OPCUA")
        if user:
            client.set_user(user)
            client.set_password(password)
        await self._security.apply(client)
        await client.connect()
        try:
            variables = await find_variables(client, address.every("node"))
            if not self.link.connections:
                self.columns = list(dict.fromkeys(["time", *self.columns, *variables]))
            await self._subscribe(client, variables)
            self.link.established()
            await self._hold(client)
        finally:
            self._changes.flush()
            with suppress(Exception):  # the connection may be gone
                await client.disconnect()

    async def _subscribe(self, client: Client, variables: dict[str, Node]) -> None:
        self._changes.expect(variables)
        self._changes.set_clock(await _read(client, SERVER_TIME))
        subscription = await client.create_subscription(PUBLISH_EVERY, self._changes)
        # By default, a new reading that equals the last is not sent. Not all servers take a filter.
        every_reading = ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp)
        refused: dict[str, ua.StatusCode] = {}
        most = await _read(client, MOST_ITEMS) or len(variables)
        for trigger in (every_reading, None):
            names = list(refused or variables)
            results: list[Any] = []
            while nodes := [variables[name] for name in names[len(results) :][:most]]:
                try:  # no public call of the client takes a trigger
                    results += await subscription._subscribe(
                        nodes, mfilter=trigger, queuesize=QUEUE
                    )
                except BadTooManyOperations:  # a server need not state its limit
                    if not (most := len(nodes) // 2):
                        raise
            answers = zip(names, results, strict=True)
            refused = {name: code for name, code in answers if isinstance(code, ua.StatusCode)}
            if not refused:
                return
        name, code = refused.popitem()
        raise Unreadable(
            f"the server will not send {name!r} ({code.name}). Check the user's right to read it, "
            "or name the other variables one by one."
        )

    async def _hold(self, client: Client) -> None:
        start = checked = time.monotonic()
        while not self.link.closing.is_set():
            await asyncio.sleep(0.1)
            if self._changes.ended:
                raise ConnectionError("the connection was lost")
            if time.monotonic() - checked > 1:
                await client.nodes.server_state.read_value()
                self._changes.set_clock(await _read(client, SERVER_TIME))
                checked = time.monotonic()
            if time.monotonic() - start > 2:  # a variable may never report
                self._changes.flush()


async def _read(client: Client, node: int) -> Any:
    """None if the server does not have it."""
    with suppress(UaStatusCodeError):
        return await client.get_node(node).read_value()
    return None
