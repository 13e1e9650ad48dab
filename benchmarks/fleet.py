"""A live fleet's messages a second and its memory, beside a subscriber that only parses the JSON.

Both read the same burst at QoS 1 from a Mosquitto on loopback. The units are copies of one that
has had 4,000 samples, since starting 10,000 afresh takes most of an hour; each then gets its own
noise. Give the numbers of units as arguments to run fewer.
"""

import contextlib
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy.signal import lfilter

from rpe.cli.fleet.journal import Journal
from rpe.errors import DataError
from tests import systems
from tests.live.peers import Mosquitto, until

MODEL, STARTED, MESSAGES = systems.MODELS / "first_order.toml", 4_000, 200_000
BARE = """
import json, sys
from paho.mqtt.client import CallbackAPIVersion, Client
count = 0
def receive(client, _, message):
    global count
    json.loads(message.payload)
    count += 1
    if count == int(sys.argv[2]):
        print("done", file=sys.stderr, flush=True)
client = Client(CallbackAPIVersion.VERSION2)
client.on_message, client.on_connect = receive, lambda *_: client.subscribe("plant/+", 1)
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_forever()
"""


class Cost(NamedTuple):
    seconds: float
    processor: float  # seconds
    memory: int  # resident bytes at the most, mapped files included


def burst(units: int, count: int, first: int) -> bytes:
    """PUBLISH packets, made beforehand, since a client would be the slowest part."""
    rng, steps, pole = np.random.default_rng(0), count // units, np.exp(-0.4)
    u = rng.choice([-1.0, 1.0], (steps, units))
    u[0] = 0.0  # as the started unit was left: at rest
    drive = (1 - pole) / 0.8 * u + 0.1 * rng.standard_normal(u.shape)
    y = lfilter([0, 1], [1, -pole], drive, axis=0) + 0.316 * rng.standard_normal(u.shape)
    packets = []
    for number, (k, unit) in enumerate(np.ndindex(u.shape)):
        topic = f"plant/loop{unit}".encode()
        row = {"t": (first + k) / 2, "u": u[k, unit], "y": round(y[k, unit], 4)}
        head = struct.pack(f"!H{len(topic)}sH", len(topic), topic, 1 + number % 65535)
        body = head + json.dumps(row).encode()
        packets.append(bytes([0x32, len(body)]) + body)
    return b"".join(packets)


def command(source: str, *options: str) -> list[Any]:
    return [sys.executable, "-m", "rpe", "run", MODEL, source, "--by", "unit", *options]


def start_units(folder: Path, units: int, *options: str) -> None:
    inputs = np.r_[systems.switching(np.random.default_rng(0), STARTED - 20), np.zeros(20)]
    table = systems.first_order_record(0, u=inputs).assign(unit="loop0")
    table.to_csv(folder / "first.csv", index=False)
    once = "from rpe.cli.fleet import fleet; fleet.MOST_REDONE = -1; fleet.JOURNAL_ROWS = 1; "
    once += "fleet.LEAST_JOURNAL = 0; import rpe.cli; rpe.cli.main()"  # a snapshot after each batch
    words = [
        sys.executable,
        "-c",
        once,
        *command("first.csv", "--checkpoint", "state", *options)[3:],
    ]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    for name in "out.csv", "alarms.jsonl":
        (folder / name).unlink(missing_ok=True)
    with contextlib.closing(Journal(folder / "state")) as journal:
        content, batch = journal.snapshot(0), journal.snapshot_batches()[0]
        for unit in range(1, units):
            journal.add_name(unit, f"loop{unit}")
            journal.set_snapshots(batch, [(unit, content)])
        journal.set_run({"samples": 0})
        journal.commit()


@contextlib.contextmanager
def broker(folder: Path) -> Iterator[Mosquitto]:
    """With no log of each message, and no limit to its queues."""
    mosquitto, file = Mosquitto(folder), folder / "mosquitto.conf"
    settings = file.read_text().replace("log_type all", "log_type information\nlog_type subscribe")
    file.write_text(
        settings.replace("messages 10000", "messages 0").replace("ence true", "ence false")
    )
    with mosquitto:
        yield mosquitto


def cost(folder: Path, words: Callable[[Mosquitto], list[Any]], packets: bytes, end: str) -> Cost:
    """From the first message until the process prints `end`."""
    with (
        broker(folder) as peer,
        (folder / "log").open("w") as log,
        subprocess.Popen(words(peer), cwd=folder, stdout=log, stderr=log) as child,
        socket.create_connection(("127.0.0.1", peer.port)) as sender,
    ):
        try:
            process, memory = psutil.Process(child.pid), 0
            until(lambda: "plant/+" in peer.log, 900)
            sender.sendall(b"\x10\x0d\0\4MQTT\4\2\0\0\0\1p")
            sender.recv(4)
            began, used = time.perf_counter(), sum(process.cpu_times()[:2])
            threading.Thread(target=discard, args=[sender], daemon=True).start()
            sender.sendall(packets)
            while end not in (said := (folder / "log").read_text()):
                if child.poll() is not None:
                    raise DataError(said)
                memory = max(memory, process.memory_info().rss)
                time.sleep(0.02)
            return Cost(time.perf_counter() - began, sum(process.cpu_times()[:2]) - used, memory)
        finally:
            child.kill()


def discard(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while connection.recv(1 << 16):
            pass


def fleet(units: int, count: int, first: int, *options: str) -> tuple[Cost, int]:
    """And the checkpoint's bytes. The run says when it has taken and saved all, as it sums up."""
    told = "from rpe.cli.fleet import command; import rpe.cli, time; "
    told += "command._results = lambda *_, **__: (print('done', flush=True), time.sleep(60)); "
    told += "rpe.cli.main()"

    def words(peer: Mosquitto) -> list[Any]:
        source, last = f"{peer.url}/plant/+?unit=1", ("--samples", str(count))
        given = command(source, "--checkpoint", "state", *last, *options)[3:]
        return [sys.executable, "-c", told, *given]

    with tempfile.TemporaryDirectory() as place:
        if first:
            start_units(Path(place), units, *options)
        found = cost(Path(place), words, burst(units, count, first), "done")
        return found, os.path.getsize(Path(place) / "state")


def bare(units: int) -> Cost:
    def words(peer: Mosquitto) -> list[Any]:
        return [sys.executable, "-c", BARE, str(peer.port), str(MESSAGES)]

    with tempfile.TemporaryDirectory() as place:
        return cost(Path(place), words, burst(units, MESSAGES, STARTED), "done")


def main(sizes: list[int]) -> None:
    print(f"{'':42}{'a second':>9}{'ratio':>7}{'by CPU':>8}{'kB a unit':>11}{'on disk':>9}")
    for options in (), ("--out", "out.csv", "--alarms", "alarms.jsonl", "--serve", "0"):
        # The same burst, so that the messages in hand do not count as the units' memory.
        base = fleet(10, MESSAGES, STARTED, *options)[0].memory
        for units in sizes:
            peer, (own, disk) = bare(units), fleet(units, MESSAGES, STARTED, *options)
            print(f"{'A bare subscriber':42}{MESSAGES / peer.seconds:9,.0f}")
            each = (own.memory - base) / (units - 10) / 1e3
            print(
                f"{f'{units:,} units, --checkpoint' + ', and the rest' * bool(options):42}"
                f"{MESSAGES / own.seconds:9,.0f}{peer.seconds / own.seconds:7.2f}"
                f"{peer.processor / own.processor:8.2f}{each:11.1f}"
                f"{disk / units / 1e3:9.0f}   (the process: {own.memory / 1e6:.0f} MB)",
                flush=True,
            )
    own = fleet(100, 100 * 300, 0)[0]
    print(f"{'100 new units, their first 300 samples':42}{100 * 300 / own.seconds:9,.0f}")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [1_000, 10_000])
