"""`rpe run` on a broker's feed, through kills, restarts, wild values and times, junk, silence."""

import json
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pandas as pd

from tests import systems
from tests.live.peers import DEADLINE, ROOT, Mosquitto, until

TRUTH = {"a": -0.8, "b": 1.0}
TOPIC, YEAR = "plant/unit", 3.15e7
JUNK = [b"", b"\xff\xfe", b"offline", b"[1, 2]", b'{"t": 1', b'{"t": "soon", "y": 1}', b'{"ok": 1}']


def messages(rng, rows):
    """Each with the time that it must have in the output, or None; and the mishaps' counts."""
    table = systems.first_order_record(int(rng.integers(1 << 30)), rows)
    silence, reset = rng.integers(rows // 10, rows - 20, 2)
    table["t"] += 1e6 + 3600.0 * (table.index >= silence) - 5e5 * (table.index >= reset)
    found, counts = [], Counter()
    for number, row in enumerate(table.to_dict("records")):
        kinds = ["", "input", "reading", "time", "junk"]
        kind = rng.choice(kinds, p=[0.988, *[0.003] * 4]) if number < rows - 20 else ""
        counts[str(kind)] += 1
        if kind in ("input", "reading"):
            row["u" if kind == "input" else "y"] = float(rng.choice([65535, -1e9, 1e30, 4095]))
        elif kind == "time":
            row["t"] += float(rng.choice([-YEAR, YEAR, 1e12]) * rng.uniform(1, 2))
        elif kind == "junk":
            found.append((JUNK[rng.integers(len(JUNK))], None))
        found.append((json.dumps(row), None if kind == "time" else row["t"]))
    return found, counts


def soak(folder, seed, rows, kills, restarts):
    rng, out = np.random.default_rng(seed), folder / "out.csv"
    sent, mishaps = messages(rng, rows)
    events = rng.permutation(["kill"] * kills + ["restart"] * restarts + ["silence"]).tolist()
    ends = [*np.sort(rng.integers(1, len(sent), len(events))), len(sent)]
    deaths = 0
    with Mosquitto(folder, "allow_anonymous true", "max_queued_messages 0") as broker:
        command = [sys.executable, "-m", "rpe", "run", systems.MODELS / "first_order.toml"]
        command += [f"{broker.url}/{TOPIC}?wait=0.2", "--checkpoint", folder / "state", "--json"]
        command += ["--out", out, "--alarms", folder / "alarms.jsonl"]

        def start():
            subscribed = broker.log.count("Received SUBSCRIBE")
            with (folder / "log").open("ab") as log:
                run = subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=log)
            until(lambda: broker.log.count("Received SUBSCRIBE") > subscribed or run.poll())
            return run

        process = start()
        try:
            for event, begin, end in zip([*events, ""], [0, *ends], ends, strict=False):
                broker.send([(TOPIC, payload) for payload, _ in sent[begin:end]])
                time.sleep(1 if event == "silence" else rng.uniform(0, 0.5))
                deaths += process.poll() is not None
                if event == "restart":
                    broker.stop()
                    broker.start()
                elif event == "kill" or process.poll() is not None:
                    process.kill()
                    process.communicate()
                    process = start()
            last = f"\n{sent[-1][1]:.10g},".encode()
            until(lambda: (out.exists() and last in out.read_bytes()[-1000:]) or process.poll())
            process.send_signal(signal.SIGTERM)
            summary = json.loads(process.communicate(timeout=DEADLINE)[0])
        finally:
            process.kill()
            process.communicate()
    return tally(summary, sent, pd.read_csv(out)["t"]) | {"deaths": deaths, "mishaps": mishaps}


def tally(summary, sent, written):
    """A message that the broker sends again may be counted again, but never used again."""
    sound = {stamp for _, stamp in sent if stamp is not None}
    counted = sum(n for kind, n in summary.get("dropped", {}).items() if kind != "duplicate")
    errors = [(summary["params"][n] - true) / summary["stderr"][n] for n, true in TRUTH.items()]
    return {
        "sent": len(sent),
        "used": summary["samples"],
        "dropped": summary.get("dropped", {}),
        "unaccounted": max(len(sent) - summary["samples"] - counted, 0),
        "used twice": int(written.duplicated().sum()) + abs(len(written) - summary["samples"]),
        "sound but dropped": len(sound - set(written)),
        "wild times used": len(set(written) - sound),
        "params": summary["params"],
        "worst error in sd": max(map(abs, errors)),
    }
