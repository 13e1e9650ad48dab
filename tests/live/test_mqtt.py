import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streams
from streams.live import open_sink, publisher
from streams.live.broker import Broker
from streams.options import Needs
from streams.reader import open_for
from tests.live.certificates import certify
from tests.live.peers import Mosquitto, as_rows, as_signals, estimates, take, until


def counted(start, stop):
    return [("plant/heater", {"t": t, "y": 2 * t}) for t in range(start, stop)]


@pytest.fixture(params=["5", "3.1.1"])
def version(request, monkeypatch):
    """Mosquitto knows both, so the older one is reached by failing the first greeting."""
    if request.param == "3.1.1":
        greet = Broker._greet
        monkeypatch.setattr(Broker, "_greet", lambda self, *a: not self.modern and greet(self, *a))


@pytest.mark.parametrize("topic, form", [("plant/heater", as_rows), ("plant/#", as_signals)])
def test_the_heater_record_gives_the_files_estimates(broker, heater, topic, form):
    with streams.open(f"{broker.url}/{topic}") as stream:
        broker.send(form(heater))
        table = take(stream, len(heater))
    assert estimates(table) == estimates(heater)
    assert len(table) == len(heater) and not stream.skipped


def test_bad_messages_are_counted_and_the_feed_goes_on(broker, caplog):
    with streams.open(f"{broker.url}/plant/+?wait=0") as stream:
        broker.send([("plant/a", b"\xff{"), ("plant/a", b"1" * 2_000_000), *counted(0, 3)])
        assert take(stream, 3)["t"].tolist() == [0, 1, 2]
        assert stream.skipped == {"malformed": 2}
    assert "1,000,000 bytes" in caplog.text


def test_only_what_was_marked_and_committed_is_forgotten(broker, version):
    url = f"{broker.url}/plant/heater?wait=0"
    with streams.open(url, durable=True) as stream:
        broker.send([("plant/heater", {"y": 1})])
        take(stream, 1)
        mark = stream.mark()
        broker.send([("plant/heater", {"y": 2})])
        take(stream, 1)
        stream.commit()
        assert stream.awaits_commit
    with streams.open(url, durable=True, resume=mark) as stream:
        assert take(stream, 1)["y"].tolist() == [2]


def test_a_run_that_stored_no_mark_finds_its_session(broker, version):
    url = f"{broker.url}/plant/heater?wait=0"
    with streams.open(url, durable=True) as stream:
        broker.send(counted(0, 5))
        take(stream, 5)
    broker.send(counted(5, 8))
    with streams.open(url, durable=True) as stream:
        assert take(stream, 8)["t"].tolist() == list(range(8))


def test_a_restart_of_the_broker_with_acknowledgements_owed(broker, version):
    with streams.open(f"{broker.url}/plant/heater?wait=0", durable=True) as stream:
        broker.send(counted(0, 10))
        take(stream, 10)
        broker.stop()
        broker.start()
        broker.send(counted(10, 100))

        def store():
            stream.mark()
            stream.commit()
            return True

        times = []
        while len(times) < 90:
            times += take(stream, also=store).get("t", pd.Series()).tolist()
        assert times == list(range(10, 100))
        assert stream.skipped == {"duplicate": 10}


def test_a_broker_that_is_not_up_yet_is_waited_for(tmp_path, caplog):
    broker = Mosquitto(tmp_path)
    with streams.open(f"{broker.url}/plant/heater?wait=0") as stream:
        assert next(stream.tables()).empty and "trying again" in caplog.text
        with broker:
            broker.send(counted(0, 1), retain=True)
            assert take(stream, 1)["y"].tolist() == [0]


def test_passwords(tmp_path, monkeypatch, caplog):
    (users := tmp_path / "users").touch(0o600)
    broker = Mosquitto(tmp_path, f"password_file {users}")
    subprocess.run(["mosquitto_passwd", "-b", users, "ann", "s3cret#?@/"], check=True)
    place = f"127.0.0.1:{broker.port}/plant"
    with broker:
        with pytest.raises(streams.StreamError, match="MQTT_PASSWORD") as refusal:
            streams.open(f"mqtt://ann:s3cret@{place}")
        with streams.open(f"mqtt://ann:s3cret#?@%2F@{place}?wait=0", durable=True) as stream:
            monkeypatch.setenv("MQTT_USERNAME", "ann")
            monkeypatch.setenv("MQTT_PASSWORD", "s3cret#?@/")
            with open_sink(f"mqtt://{place}") as sink:
                sink.write(pd.DataFrame({"y": [1.5]}))
            assert take(stream, 1)["y"].tolist() == [1.5]
            assert "s3cret" not in f"{refusal.value}{stream.name}{stream.mark()}{caplog.text}"


def test_tls(tmp_path):
    (server, key), (client, client_key) = certify(tmp_path, "broker"), certify(tmp_path, "client")
    settings = f"certfile {server}", f"keyfile {key}", f"cafile {client}"
    with Mosquitto(tmp_path, *settings, "require_certificate true", "allow_anonymous true") as b:
        url = f"mqtts://127.0.0.1:{b.port}/plant"
        for untrusted in (url, f"{url}?ca={client}"):
            with pytest.raises(streams.StreamError, match=r"not trusted.*ca=FILE"):
                streams.open(untrusted)
        with pytest.raises(streams.StreamError, match="cert and key"):
            streams.open(f"{url}?ca={server}")
        url += f"?ca={server}&cert={client}&key={client_key}"
        with streams.open(url) as stream, open_sink(url) as sink:
            sink.write(pd.DataFrame({"y": [1.5]}))
            assert take(stream, 1)["y"].tolist() == [1.5]


def test_a_certificate_for_another_host_is_refused(tmp_path):
    server, key = certify(tmp_path, "broker", address="127.0.0.2")
    broker = Mosquitto(tmp_path, f"certfile {server}", f"keyfile {key}")
    with broker, pytest.raises(streams.StreamError, match="mismatch"):
        streams.open(f"mqtts://127.0.0.1:{broker.port}/plant?ca={server}")


def test_the_sink_sends_one_object_a_row(broker, version):
    table = pd.DataFrame({"at": pd.to_datetime(["2024-01-31 12:00Z", None]), "y": [np.nan, 0.1]})
    got = []
    with broker.client() as client, open_sink(f"{broker.url}/out") as sink:
        client.on_message = lambda _c, _u, message: got.append((message.qos, message.payload))
        client.subscribe("out", 1)
        until(lambda: "SUBACK" in broker.log)
        sink.write(table)
        sink.mark()
        until(lambda: len(got) == 2)
    assert [(qos, json.loads(payload)) for qos, payload in got] == [
        (1, {"at": "2024-01-31T12:00:00+00:00", "y": None}),
        (1, {"at": None, "y": 0.1}),
    ]


def test_the_sink_outlasts_a_restart_of_the_broker(broker):
    with streams.open(f"{broker.url}/out?wait=0") as stream, open_sink(f"{broker.url}/out") as sink:
        broker.stop()
        sink.write(pd.DataFrame({"t": range(300)}))
        broker.start()
        sink.mark()
        assert take(stream, 300)["t"].tolist() == list(range(300))


def test_the_sink_gives_up_on_a_broker_that_stays_away(tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "TIMEOUT", 0.1)
    monkeypatch.setattr(publisher, "MOST_PENDING", 5)
    sink = open_sink(f"{Mosquitto(tmp_path).url}/out")
    with sink, pytest.raises(streams.StreamError, match="5 rows are unsent"):
        sink.write(pd.DataFrame({"t": range(9)}))


def test_the_sink_reports_a_forbidden_topic(tmp_path):
    (rights := tmp_path / "rights").write_text("topic read out\n")
    broker = Mosquitto(tmp_path, "allow_anonymous true", f"acl_file {rights}")
    with broker, open_sink(f"{broker.url}/out") as sink:
        sink.write(pd.DataFrame({"t": [0]}))
        with pytest.raises(streams.StreamError, match="right to write"):
            sink.mark()


def test_a_reused_client_id_brings_no_other_devices_readings(broker, version):
    with streams.open(f"{broker.url}/plant/other?client_id=me"):
        pass
    with streams.open(f"{broker.url}/plant/heater?client_id=me&wait=0") as stream:
        broker.send([("plant/other", {"t": 0, "y": 99}), *counted(1, 3)])
        assert take(stream, 2)["y"].tolist() == [2, 4] and stream.skipped == {"ignored": 1}


def test_a_lost_session_is_told_and_a_kept_one_is_not(broker, version, tmp_path, caplog):
    url = f"{broker.url}/plant/heater?wait=0"
    with streams.open(url, durable=True) as stream:
        mark = stream.mark()
    with streams.open(url, durable=True, resume=mark) as stream:
        broker.send(counted(0, 1))
        assert len(take(stream, 1)) and not stream.skipped
        broker.stop()
        (tmp_path / "mosquitto.db").unlink()
        broker.start()
        take(stream, also=lambda: stream.skipped == {"session": 1})
    assert "has not kept the session" in caplog.text


def test_a_grant_of_qos_0_is_told(tmp_path, version, caplog):
    broker = Mosquitto(tmp_path, "allow_anonymous true", "max_qos 0")
    with broker, streams.open(f"{broker.url}/plant", durable=True):
        assert "only QoS 0" in caplog.text


def test_a_refusal_that_comes_after_a_backlog_is_told(tmp_path, caplog):
    """Only Mosquitto's dynamic security refuses a subscription."""
    if not (plugin := next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)):
        pytest.skip("Mosquitto's dynamic security plugin is not installed")

    def allow(subscribing):
        rights = {"publishClientSend": True, "publishClientReceive": True, "subscribe": subscribing}
        (tmp_path / "rights").write_text(json.dumps({"defaultACLAccess": rights}))

    allow(True)
    settings = f"plugin {plugin}", f"plugin_opt_config_file {tmp_path / 'rights'}"
    with Mosquitto(tmp_path, "allow_anonymous true", *settings) as broker:
        url = f"{broker.url}/plant/heater?client_id=me"
        with streams.open(url):
            pass
        broker.send(counted(0, 5000))
        broker.stop()
        allow(False)
        with streams.open(url):
            broker.start()
            until(lambda: "refused the subscription" in caplog.text)


def test_a_retained_message_with_no_time_is_no_fresh_reading(broker, version):
    broker.send([("plant/y", "20"), ("plant/u", "50")], retain=True)
    with open_for(Needs(("y", "u"), held=("u",)), f"{broker.url}/plant/+?wait=0") as stream:
        assert take(stream, 1).drop(columns="time").to_dict("records") == [{"u": 50}]
        broker.send([("plant/y", "21")], retain=True)
        assert take(stream, 1)["y"].tolist() == [21] and stream.skipped == {"retained": 1}


def test_text_topics_under_a_wildcard_end_nothing(broker):
    status = [("plant/pump", "on"), ("plant/link", "offline")] * 100
    with open_for(Needs(("y", "valve")), f"{broker.url}/plant/#?wait=0") as stream:
        broker.send([*status, ("plant/valve", "off"), ("plant/valve", "ON")])
        assert take(stream, 2)["valve"].tolist() == [0, 1] and stream.skipped == {"ignored": 200}


def test_one_units_clock_and_silence_hold_up_no_other(broker):
    with streams.open(f"{broker.url}/plant/+?unit=1&wait=0.1") as stream:
        broker.send([("plant/fast", {"t": 1e9, "y": 0})])
        take(stream, 1)
        broker.send([(f"plant/{unit}", {"t": t, "y": 1}) for t in range(3) for unit in "ab"])
        table = take(stream, 6)
    assert table.groupby("unit")["t"].agg(list).to_dict() == {"a": [0, 1, 2], "b": [0, 1, 2]}
