"""Runs that nobody watches: wild times, a second start, a moved folder, and signals."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rpe
from rpe.cli.running.lock import locked
from rpe.cli.running.time_filter import TimeFilter
from tests.cli import killing
from tests.cli.test_commands import MODEL, invoke
from tests.estimators.test_recovery import RECORD, YEAR, runaway, runaway_record, shifted, spoiled


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RECORD.to_csv("record.csv", index=False)
    return tmp_path


def run(table, *options, model=MODEL):
    if table is not None:
        table.to_csv("record.csv", index=False)
    result = invoke("run", model, "record.csv", "--json", *options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def dated(table):
    return table.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(table["t"], "s"))


@pytest.mark.parametrize("form", [dated, pd.DataFrame])
@pytest.mark.parametrize(
    "at, by", [(0, YEAR), (0, -YEAR), (1, YEAR), (1, -YEAR), (200, 5), (399, YEAR)]
)
def test_case_55_a_row_with_a_wild_time_is_dropped_and_counted(form, at, by):
    expected = run(form(RECORD.drop(at)))
    found = run(form(spoiled("t", at, RECORD["t"][at] + by)))
    assert found == expected | {"skipped": 1, "dropped": {"malformed": 1}}


@pytest.mark.parametrize("form", [dated, pd.DataFrame])
def test_a_reset_clock_is_followed_and_a_stop_at_any_row_changes_nothing(form):
    table = form(shifted(300, -1000, shifted(200, 60, spoiled("t", 100, YEAR))))
    expected = run(table, "--out", "whole.csv")
    assert (expected["samples"], expected["dropped"]) == (399, {"malformed": 1})
    assert [(a["kind"], a["sample"]) for a in expected["alarms"]] == [("restart", 299)]
    for end in (100, 101, 102, 201, 301, 302, 303, 400):
        found = run(table[:end], "--out", "out.csv", "--checkpoint", "state")
    assert found == expected | {"resumed_from": 302}
    assert Path("out.csv").read_bytes() == Path("whole.csv").read_bytes()


def test_wild_times_that_confirm_each_other_do_not_hold_the_clock():
    found = run(spoiled("t", [200, 201, 202], [1e11, 2e11, 3e11]))
    assert found["samples"] >= 399 and [a["name"] for a in found["alarms"]] == ["time"]


def test_a_source_that_starts_again_is_no_reset():
    expected = run(None)
    RECORD[:300].to_csv("first.csv", index=False)
    invoke("run", MODEL, "first.csv", "--checkpoint", "state")
    found = run(RECORD[100:], "--checkpoint", "state")
    assert found["samples"] == 401 and found["dropped"] == {"malformed": 199}
    assert found["params"] == pytest.approx(expected["params"], rel=0.01)


def test_the_clocks_filter_is_the_same_for_many_rows_at_once():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([0, 1, 1, 1, 1, 1, 1, 2, 40, -3, -500], 3000)).astype(float)
    times[rng.integers(3000, size=50)] += 1e6
    slow, quick, expected, found, at = TimeFilter(), TimeFilter(), [], [], 0
    for number, time in enumerate(times):
        expected += [row for _, row in slow.admit(time, number)[0]]
    while at < len(times):
        found += range(at, at := at + quick.admit_ordered(times[at : at + 20]))
        found += [row for _, row in quick.admit(times[at], at)[0]]
        quick, at = TimeFilter(**json.loads(json.dumps(dataclasses.asdict(quick)))), at + 1
    assert found == expected and len(found) > 1500


@pytest.mark.parametrize("options", [[], ["--no-monitor"]])
def test_cases_56_and_57_the_run_goes_on_and_says_why(options):
    Path("model.toml").write_text(runaway().to_toml())
    spoiled("u", 100, 65535, runaway_record(YEAR)).to_csv("record.csv", index=False)
    for more in (["--samples", 101], []):
        result = invoke("run", "model.toml", "record.csv", "--checkpoint", "state", *options, *more)
    assert result.exit_code == 0
    assert "u had the wild value 65535" in result.output and "too long to cross" in result.output
    saved = rpe.load("state")
    assert getattr(saved, "estimator", saved).params == pytest.approx({"k": 0.8, "b": 1}, rel=0.04)


def test_case_58_a_second_start_is_refused_until_the_first_is_killed(here):
    options = ("--checkpoint", "state", "--out", "out.csv")
    with killing.start("record.csv", here, *options, "--follow") as first:
        out = here / "out.csv"
        killing.wait_for(lambda: out.exists() and out.read_bytes().count(b"\n") > 400, first)
        before, second = out.read_bytes(), invoke("run", MODEL, "record.csv", *options)
        first.kill()
    assert second.exit_code == 2 and "another run is using state" in second.stderr
    assert out.read_bytes() == before and run(None, *options)["samples"] == 400


def test_the_lock_is_the_files_under_any_name():
    os.symlink("state", "link")
    with locked(Path("state")), pytest.raises(rpe.DataError), locked(Path("link")):
        pass


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_case_59_a_moved_folder_carries_on(kind, here, monkeypatch):
    run(None, "--out", f"whole.{kind}")
    options = ("--checkpoint", "state", "--out", f"out.{kind}", "--alarms", "alarms.jsonl")
    (here / "old").mkdir()
    monkeypatch.chdir(here / "old")
    run(RECORD, *options, "--samples", 250)
    monkeypatch.chdir(shutil.move(here / "old", here / "new"))
    assert run(None, *options)["resumed_from"] == 250
    read = getattr(pd, f"read_{kind}")
    pd.testing.assert_frame_equal(read(f"out.{kind}"), read(here / f"whole.{kind}"))


@pytest.mark.parametrize("flag", ["--out", "--alarms"])
@pytest.mark.parametrize("name", ["other.csv", "other.jsonl", "other.parquet"])
def test_a_resume_overwrites_no_file(flag, name):
    run(None, "--checkpoint", "state", "--out", "out.csv", "--samples", 100)
    Path(name).write_text("precious\n")
    result = invoke("run", MODEL, "record.csv", "--checkpoint", "state", flag, name)
    assert result.exit_code == 2 and Path(name).read_text() == "precious\n"


SLOW = """
import sys, time
from rpe._core.estimator import Estimator
from rpe.cli import main

usual, pause = Estimator._run_until_error, float(sys.argv.pop())

def slowly(self, rows, keep):
    time.sleep(pause * len(rows.values) * (self.samples > 0))
    return usual(self, rows, keep)

Estimator._run_until_error = slowly
main()
"""


@pytest.mark.parametrize("number, pause", [(signal.SIGINT, 0.02), (signal.SIGTERM, 1000)])
def test_case_60_a_slow_model_stops_and_saves(number, pause, here):
    """The second never ends its step, as if in a long refit."""
    expected, out = run(None, "--out", "whole.csv"), here / "out.csv"
    options = ["--checkpoint", "state", "--out", "out.csv"]
    command = [sys.executable, "-c", SLOW, "run", MODEL, "record.csv", *options, str(pause)]
    with subprocess.Popen(command) as process:
        killing.wait_for(lambda: out.exists() and out.stat().st_size, process)
        process.send_signal(number)
    found = run(None, *options)
    assert process.returncode == 128 + number and 0 < found.pop("resumed_from") < 400
    assert found == expected and out.read_bytes() == Path("whole.csv").read_bytes()
