"""The guarantee, through the real command."""

import json
import subprocess
import sys
import threading
from contextlib import contextmanager

import pandas as pd
import pytest

import rpe
import streams
from tests.cli.test_commands import invoke
from tests.live.peers import DEADLINE, HEATER, ROOT, as_rows, as_signals, estimates, take, until
from tests.live.soak import soak


@contextmanager
def running(*arguments):
    command = [sys.executable, "-m", "rpe", "run", HEATER, "--no-monitor", "--json", *arguments]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def result_of(process):
    printed, _ = process.communicate(timeout=DEADLINE)
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.parametrize("topic, form", [("plant/heater", as_rows), ("plant/#", as_signals)])
def test_kills_and_a_restart_of_the_broker_lose_and_repeat_nothing(
    broker, heater, tmp_path, topic, form
):
    expected = estimates(heater)
    out, messages = tmp_path / "out.csv", form(heater)
    size = len(messages) // len(heater) * 180
    parts = [messages[start : start + size] for start in range(0, len(messages), size)]
    command = [f"{broker.url}/{topic}", "--checkpoint", tmp_path / "run.npz", "--out", out]
    command += ["--samples", str(len(heater)), "--checkpoint-every", "100"]

    with running(*command):
        until(lambda: "Sending SUBACK" in broker.log)
    broker.send(parts[0])
    with running(*command):
        until(lambda: out.exists() and out.read_text().count("\n") > 100)
        saved = tmp_path / "run.npz"  # which is written after the rows
        until(lambda: saved.exists() and rpe.load(saved).samples)
        broker.send(parts[1] + parts[2])
    with running(*command) as process:
        until(lambda: broker.log.count("Received SUBSCRIBE") == 3)
        broker.stop()
        broker.start()
        broker.send(messages[3 * size :])
        result = result_of(process)

    assert result["params"] == expected
    assert result["samples"] == len(heater) and result["resumed_from"] > 0
    assert pd.read_csv(out).iloc[:, 0].tolist() == heater["Time"].tolist()


def test_estimates_go_out_by_mqtt(broker, heater, tmp_path):
    heater.to_csv(file := tmp_path / "heater.csv", index=False)
    url = f"{broker.url}/estimates"
    with streams.open(url) as stream, running(file, "--out", url) as process:
        result, table = result_of(process), take(stream, len(heater))
    assert table["params.gain"].iloc[-1] == result["params"]["gain"] and len(table) == len(heater)


def fed(broker, messages, *options):
    """The command's result, once it has subscribed and been sent these."""

    def send():
        until(lambda: "Sending SUBACK" in broker.log)
        broker.send(messages)

    (sender := threading.Thread(target=send)).start()
    result = invoke("run", HEATER, f"{broker.url}/plant/heater?wait=0", "--json", *options)
    sender.join()
    return result


def test_messages_with_no_time_suggest_their_arrival(broker):
    result = fed(broker, [("plant/heater", {"T1": 20, "Q1": 0})] * 5)
    assert result.exit_code == 2 and "time=arrival" in result.stderr


@pytest.mark.parametrize("at", [0, 30])
def test_case_55_in_a_feed(broker, at):
    rows = [{"Time": t + 3.15e7 * (t == at), "T1": 20 + t % 2 / 10, "Q1": 0} for t in range(62)]
    result = fed(broker, [("plant/heater", row) for row in [{"ok": 1}, *rows]], "--samples", 60)
    summary = json.loads(result.stdout)
    assert summary["samples"] == 60 and summary["skipped"] in (1, 2)


def test_a_short_soak(tmp_path):
    found = soak(tmp_path, seed=0, rows=3000, kills=2, restarts=1)
    assert min(found["mishaps"].values()) > 3
    assert not (found["deaths"] or found["unaccounted"] or found["used twice"])
    assert found["sound but dropped"] <= found["dropped"].get("late", 0)
    assert found["worst error in sd"] < 3 and not found["wild times used"]
