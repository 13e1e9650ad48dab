"""Real peers on loopback, and ways to wait for them."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

import rpe

ROOT = Path(__file__).parents[2]
HEATER = ROOT / "examples" / "models" / "heater.toml"
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
DEADLINE = 120


def until(condition, seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)


def take(stream, rows=0, also=lambda: True):
    """Read until there are so many rows, and the other condition holds."""
    found, tables = [], stream.tables()

    def enough():
        found.extend(next(tables).to_dict("records"))
        return len(found) >= rows and also()

    until(enough)
    return pd.DataFrame(found)


def estimates(table):
    estimator = rpe.RPE(rpe.Model.load(HEATER))
    estimator.run(table)
    return estimator.params


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    def __init__(self, folder, *settings):
        if not MOSQUITTO:
            pytest.skip("install Mosquitto (apt install mosquitto) to test MQTT")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._file, self._log = folder / "mosquitto.conf", folder / "mosquitto.log"
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            "persistence true",
            f"persistence_location {folder}/",
            "set_tcp_nodelay true",
            "max_queued_messages 10000",
            "log_type all",
            *(settings or ["allow_anonymous true"]),
        ]
        self._file.write_text("\n".join(lines) + "\n")

    @property
    def log(self):
        """Since the last start."""
        return self._log.read_text()

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen([MOSQUITTO, "-c", self._file], stderr=log)
        until(lambda: " running" in self.log or self._process.poll() is not None)
        assert self._process.poll() is None, self.log
        return self

    def stop(self, *_):
        self._process.terminate()
        self._process.wait(DEADLINE)

    __enter__, __exit__ = start, stop

    @contextmanager
    def client(self):
        client = Client(CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def send(self, messages, **options):
        """Publish (topic, payload) pairs, and return when the broker has them."""
        with self.client() as client:
            sent = [
                client.publish(topic, json.dumps(m) if isinstance(m, dict) else m, 1, **options)
                for topic, m in messages
            ]
            until(lambda: all(message.is_published() for message in sent))


def as_rows(table):
    return [("plant/heater", row) for row in table.to_dict("records")]


def as_signals(table):
    return [
        (f"plant/{name}", {"Time": row["Time"], "value": row[name]})
        for row in table.to_dict("records")
        for name in ("T1", "Q1")
    ]
