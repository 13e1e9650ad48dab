"""A small fleet with a trouble in each unit, and what each unit's own run makes of it."""

import contextlib
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd

from tests.cli.test_commands import MODEL, invoke
from tests.monitors import faults

QUICK = ("--startup", "100")  # few refits
FILES = ("--out", "out.csv", "--alarms", "alarms.jsonl")
SAME = ("samples", "params", "stderr", "state", "loglik", "rejected", "notes", "health", "faults")


def records(count=600):
    found = {
        name: faults.record(seed, count, fault, count // 2).astype(object)
        for seed, (name, fault) in enumerate(
            {
                "sound": None,
                "=offset": "offset 5",
                "gain": "b × 5",
                "times": None,
                "junk": None,
            }.items()
        )
    }
    found["sound"].loc[200, "y"] += 9
    times, junk = found["times"], found["junk"]
    times.loc[150, "t"] += 3e7  # a year ahead
    times.loc[250:, "t"] += 40  # a silence
    times.loc[400:, "t"] -= 200  # a reset
    times.loc[450, "t"] -= 2  # a straggler
    junk.loc[100, "y"], junk.loc[120, "y"], junk.loc[140, "t"] = "Bad", "12 kW", np.nan
    junk.loc[300, "u"], junk["t"] = 65535.0, junk["t"] + 1e6
    return found | {"late": faults.record(9, count // 4)}


def interleaved(tables):
    """In a random order that keeps each unit's own. The last unit comes only at the end."""
    rng, parts = np.random.default_rng(0), []
    for name, table in tables.items():
        first = 0.7 * (name == [*tables][-1])
        parts.append(table.assign(loop=name, at=np.sort(rng.uniform(first, 1, len(table)))))
    return pd.concat(parts, ignore_index=True).sort_values("at").drop(columns="at")


def written():
    """The history as text, so that every digit counts, and the alarms."""
    with open("alarms.jsonl") as file:
        return pd.read_csv("out.csv", dtype=str), [*map(json.loads, file)]


def outcome(*arguments):
    result = invoke(*arguments, "--json", *FILES)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout), *written()


def own_runs(tables, *command):
    found = {}
    for name, table in tables.items():
        table.to_csv("own.csv", index=False)
        found[name] = outcome(*command, "own.csv")
    for name in FILES[1::2]:  # or else a test that waits for rows would find these
        os.remove(name)
    return found


def assert_as_own_runs(fleet, own, by="loop"):
    summary, history, alarms = fleet
    rows = {row[by]: row for row in summary["units"]}
    assert rows.keys() == own.keys()
    for name, (own_summary, own_history, own_alarms) in own.items():
        for key in own_summary.keys() & {*SAME}:
            assert rows[name].get(key, {}) == own_summary[key], (name, key)
        part = history[history[by].str.removeprefix("'") == name].drop(columns=by)
        pd.testing.assert_frame_equal(part.reset_index(drop=True), own_history)
        assert [a for a in alarms if a[by] == name] == [{by: name} | a for a in own_alarms]
    assert summary["samples"] == len(history)


@contextlib.contextmanager
def running(*arguments, command=("run", MODEL), **options):
    """On two cores at most, so that a local cluster has no more workers than that."""

    def on_two_cores():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

    options |= {"preexec_fn": on_two_cores} if "--cluster" in arguments else {}
    words = [sys.executable, "-m", "rpe", *map(str, (*command, *arguments))]
    with (
        open("log", "w") as log,
        subprocess.Popen(words, stdout=subprocess.PIPE, stderr=log, **options) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def rows_written():
    with contextlib.suppress(OSError), open("out.csv", "rb") as file:
        return file.read().count(b"\n") - 1
    return 0


def ending(process, status=0):
    printed = process.communicate(timeout=120)[0]
    with open("log") as log:
        assert process.returncode == status, log.read()
    return json.loads(printed), *written()
