import asyncio
import threading
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.user_managers import User, UserRole

import streams
from streams.live.opcua.subscription import MOST_ITEMS
from tests.live.certificates import certify
from tests.live.peers import DEADLINE, estimates, free_port, take, until

START = datetime(2024, 1, 31, tzinfo=UTC)


class Users:
    def get_user(self, _, username=None, password=None, certificate=None):
        known = username is None or (username, password) == ("ann", "s3cret")
        return User(role=UserRole.User) if known else None


class Plant:
    """A server with a folder Heater, which holds T1 and Q1."""

    def __init__(self, folder):
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self.certificate, self._key = certify(folder, "server")
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.do(self._build())

    def do(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(DEADLINE)

    async def _build(self):
        server = self.server = Server(user_manager=Users())
        await server.init()
        server.set_endpoint(self.url)
        await server.load_certificate(self.certificate)
        await server.load_private_key(self._key)
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt])
        await server.register_namespace("urn:plant")
        folder = await server.nodes.objects.add_folder("ns=2;s=Heater", "2:Heater")
        await folder.add_property("ns=2;s=Maker", "2:Maker", "nobody")
        for name in ("T1", "Q1"):
            await folder.add_variable(f"ns=2;s={name}", f"2:{name}", 0.0)
        await server.start()

    async def _stop(self):
        await self.server.stop()
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)

    def write(self, seconds, status=ua.StatusCodes.Good, **values):
        for name, value in values.items():
            time = START + timedelta(seconds=seconds)
            reading = ua.DataValue(ua.Variant(float(value)), ua.StatusCode(status), time)
            self.do(self.server.write_attribute_value(ua.NodeId(name, 2), reading))

    def close(self):
        self.do(self._stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("plant"))
    yield plant
    plant.close()


@pytest.fixture
def plant(server):
    server.write(0, T1=20, Q1=50)
    return server


def test_the_heater_record_gives_the_files_estimates(plant, heater):
    first, *rest = heater.to_dict("records")
    plant.write(first["Time"], T1=first["T1"], Q1=first["Q1"])
    with streams.open(f"{plant.url}?node=ns=2;s=Heater") as stream:
        assert stream.columns == ["time", "T1", "Q1"] and not stream.open_ended
        for row in rest:
            plant.write(row["Time"], T1=row["T1"], Q1=row["Q1"])
        table = take(stream, len(heater))
    assert len(table) == len(heater) and not stream.skipped
    assert estimates(table.rename(columns={"time": "Time"})) == pytest.approx(estimates(heater))


@pytest.mark.parametrize("node", ["ns=2;s=T1", "nsu=urn:plant;s=T1", "Heater/T1"])
def test_ways_to_name_a_variable(plant, node):
    with streams.open(f"{plant.url}?node={node}&wait=0") as stream:
        assert take(stream, 1).to_dict("records") == [{"time": START, "T1": 20}]


def test_an_old_set_point_joins_the_first_row_and_a_bad_status_is_missing(plant):
    plant.write(-1e6, Q1=40)
    with streams.open(f"{plant.url}?node=ns=2;s=T1&node=ns=2;s=Q1") as stream:
        plant.write(1, ua.StatusCodes.BadSensorFailure, T1=99)
        plant.write(2, T1=21)
        table = take(stream, 3)
    assert table["time"].tolist() == list(pd.date_range(START, periods=3, freq="s"))
    np.testing.assert_equal(table[["T1", "Q1"]].values.T, [[20, np.nan, 21], [40, np.nan, np.nan]])


def test_a_lost_connection_is_made_again(plant, caplog):
    async def hang_up():
        for transport in list(plant.server.iserver.asyncio_transports):
            transport.close()

    with streams.open(f"{plant.url}?node=Heater&wait=0.2") as stream:
        take(stream, 1)
        plant.do(hang_up())
        until(lambda: ": connected" in caplog.text)
        plant.write(1, T1=21)
        assert take(stream, 1)["T1"].tolist() == [21] and not stream.skipped


@pytest.mark.parametrize("node", ["ns=2;s=T9", "Heater/T9", "nsu=urn:other;s=T1", "i=x"])
def test_an_unknown_node(plant, node):
    with pytest.raises(streams.StreamError, match="has no node"):
        streams.open(f"{plant.url}?node={node}")


def test_passwords_and_certificates(plant, tmp_path, monkeypatch, caplog):
    certificate, key = certify(tmp_path, "client")
    url = f"{plant.url}?node=Heater&wait=0.2&cert={certificate}&key={key}"
    trusting = f"{url}&server_cert={plant.certificate}"
    for wrong, message in {
        url: "needs three files",
        f"{url}&server_cert={certificate}": "not the one in server_cert",
        f"{trusting}&security=Aes256_Sha256_RsaPss": "only security=Basic256Sha256 or None",
        trusting.replace("://", "://ann:s3cret2@"): "OPCUA_PASSWORD",
    }.items():
        with pytest.raises(streams.StreamError, match=message) as refusal:
            streams.open(wrong)
        assert "s3cret" not in str(refusal.value)
    monkeypatch.setenv("OPCUA_PASSWORD", "s3cret")
    with streams.open(trusting.replace("://", "://ann@")) as stream:
        assert take(stream, 1)["T1"].tolist() == [20]
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize("is_stated", [True, False])
def test_more_variables_than_one_call_may_name(plant, monkeypatch, is_stated):
    async def build():
        folder = await plant.server.nodes.objects.add_folder(2, f"Many {is_stated}")
        for number in range(150):
            await folder.add_variable(2, f"v{number}", float(number))
        await plant.server.get_node(MOST_ITEMS).write_value(100 * is_stated, ua.VariantType.UInt32)

    async def limited(request):
        calls.append(len(request.ItemsToCreate))
        if calls[-1] > 100:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return await create(request)

    service, calls = plant.server.iserver.subscription_service, []
    create = service.create_monitored_items
    monkeypatch.setattr(service, "create_monitored_items", limited)
    plant.do(build())
    with streams.open(f"{plant.url}?node=Many {is_stated}&wait=0.2") as stream:
        assert take(stream, 1).iloc[0, 1:].tolist() == list(range(150))
    assert calls == ([100, 50] if is_stated else [150, 75, 75])


def test_variables_below_a_variable(plant):
    async def build():
        folder = await plant.server.nodes.objects.add_folder(2, "Line")
        loop = await folder.add_variable(2, "Loop", 1.0)
        await loop.add_variable(2, "PV", 2.0)
        await loop.add_property(2, "EURange", 3.0)

    plant.do(build())
    for node in ("Line", "Line/Loop"):
        with streams.open(f"{plant.url}?node={node}&wait=0.2") as stream:
            assert take(stream, 1).iloc[0, 1:].to_dict() == {"Loop": 1, "Loop/PV": 2}


def test_a_null_source_timestamp_gives_way_to_the_servers(plant):
    with streams.open(f"{plant.url}?node=Heater/T1&wait=0") as stream:
        take(stream, 1)
        plant.write((datetime(1601, 1, 1, tzinfo=UTC) - START).total_seconds(), T1=21)
        (time,) = take(stream, 1)["time"]
    assert abs(time - datetime.now(UTC)) < timedelta(minutes=5)


def test_one_fast_clock_makes_no_other_late(plant, caplog):
    with streams.open(f"{plant.url}?node=Heater&wait=0.3") as stream:
        found = [take(stream, 1)]
        for value in (1, 2):
            now = (datetime.now(UTC) - START).total_seconds()
            plant.write(now, Q1=value)
            plant.write(now + 600, T1=value)
            found.append(take(stream, 2))
    table = pd.concat(found[1:])
    assert table["Q1"].dropna().tolist() == table["T1"].dropna().tolist() == [1, 2]
    assert not stream.skipped and "the clock of 'T1' is 600 s ahead" in caplog.text
