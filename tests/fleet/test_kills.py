"""The guarantees, through the real command: on a followed file, a pipe, a broker and a cluster."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import streams
from tests.cli.test_commands import MODEL, app, invoke
from tests.fleet import units
from tests.fleet.units import FILES, QUICK, assert_as_own_runs, ending, rows_written, running
from tests.live.peers import until
from tests.monitors import faults

KEPT = (*QUICK, *FILES, "--json", "--checkpoint", "state")


def append(rows):
    rows.to_csv("growing.csv", index=False, header=not os.path.exists("growing.csv"), mode="a")


def total(own):
    return sum(summary["samples"] for summary, _, _ in own.values())


def test_kills_and_a_move_lose_and_repeat_nothing(table, own, tmp_path):
    os.mkdir("first"), os.chdir("first")
    arguments = ("growing.csv", "--by", "loop", *KEPT, "--checkpoint-every", 150)
    append(table[:2000])
    for least in 400, 1300:
        with running(*arguments, "--follow"):
            until(lambda least=least: rows_written() > least)
            second = invoke("run", MODEL, *arguments)
            assert second.exit_code == 2 and "another run" in second.stderr
    os.rename(tmp_path / "first", tmp_path / "moved")
    append(table[2000:])
    found = units.outcome("run", MODEL, *arguments)
    assert_as_own_runs(found, own)
    assert found[0]["resumed_from"] > 1000


def test_a_pipe_with_no_live_option_still_gives_a_row_for_each_unit(table):
    with running("-", "--by", "loop", "--out", "out.csv", stdin=subprocess.PIPE) as process:
        process.communicate(table.groupby("loop").head(30).to_csv(index=False).encode())
    assert sorted(pd.read_csv("out.csv")["loop"].str.lstrip("'")) == sorted(set(table["loop"]))


def test_a_pipe_is_taken_as_it_comes_and_may_start_again(table, own):
    lines = Path("fleet.csv").read_bytes().splitlines(keepends=True)
    with running("-", "--by", "loop", *KEPT, stdin=subprocess.PIPE) as process:
        process.stdin.write(b"".join(lines[:501]))
        process.stdin.flush()
        until(lambda: rows_written() == 500)
        process.send_signal(signal.SIGTERM)
        process.wait(120)
        assert ending(process, 143)[0]["samples"] == 500
    again = b"".join(lines[:50] + lines[501:])
    result = CliRunner().invoke(app, ["run", str(MODEL), "-", "--by", "loop", *KEPT], again)
    assert_as_own_runs((json.loads(result.stdout), *units.written()), own)


SLOW = """
import time, rpe.cli
from rpe.cli.fleet.shard import Shard
take = Shard.take
def slow(shard, batch):
    if batch.lines.max() > 600:
        open("busy", "w").close()
        time.sleep(600)
    return take(shard, batch)
Shard.take = slow
rpe.cli.main()
"""


def test_a_signal_in_a_long_step_keeps_its_rows(table, own):
    arguments = ("run", MODEL, "fleet.csv", "--by", "loop", *KEPT)
    with subprocess.Popen([sys.executable, "-c", SLOW, *arguments]) as process:
        try:
            until(lambda: os.path.exists("busy"))
            process.terminate()
            assert process.wait(120) == 143
        finally:
            process.kill()
    found = units.outcome(*arguments)
    assert_as_own_runs(found, own)
    assert 0 < found[0]["resumed_from"] < 600


def test_a_broker_and_a_kill(broker):
    """The clocks lie far apart, and the names would be one if they were read as numbers."""
    names = ("89014103211118510720", "89014103211118510721", "<b>")
    tables = {name: faults.record(k, 250, "offset 5", 200) for k, name in enumerate(names)}
    tables = {name: t.assign(t=t["t"] + 1e5 * k) for k, (name, t) in enumerate(tables.items())}
    own = units.own_runs(tables, "run", MODEL, *QUICK)
    messages = [("plant/all", row) for row in units.interleaved(tables).to_dict("records")]
    url = f"{broker.url}/plant/+?wait=0.1"
    arguments = (url, "--by", "loop", *KEPT, "--samples", len(messages))
    with running(*arguments):
        until(lambda: "Sending SUBACK" in broker.log)
        broker.send([*messages[:400], ("plant/junk", "{")])
        until(lambda: rows_written() > 100)
    broker.send(messages[400:])
    found = units.outcome("run", MODEL, *arguments)
    # With a checkpoint, a feed's end is no end of the record, so faults may still be on trial.
    assert found[0]["dropped"]["malformed"] == 1
    for name, (_, history, _) in own.items():
        part = found[1][found[1]["loop"] == name].drop(columns="loop").reset_index(drop=True)
        assert part.equals(history)


def test_a_topic_names_the_unit_of_each_signal(broker):
    tables = {name: faults.record(k, 60) for k, name in enumerate("ab")}
    own = units.own_runs(tables, "run", MODEL, *QUICK)
    arguments = ("run", MODEL, f"{broker.url}/plant/+/+?unit=1&client_id=fleet", "--by", "unit")
    with streams.open(arguments[2]):  # so that the broker keeps the messages
        pass
    broker.send(
        (f"plant/{row['loop']}/{name}", {"t": row["t"], "value": row[name]})
        for row in units.interleaved(tables).to_dict("records")
        for name in "uy"
    )
    assert_as_own_runs(units.outcome(*arguments, *QUICK, "--samples", 120), own, "unit")


def listeners(process):
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    found = {p: [c.laddr for c in p.net_connections() if c.status == "LISTEN"] for p in family}
    return {member: places for member, places in found.items() if places}


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="two workers need two cores")
def test_two_workers_with_one_killed_and_no_http(table, own):
    append(table[:1200])
    arguments = ("growing.csv", "--by", "loop", *QUICK, *FILES, "--json", "--follow")
    with running(*arguments, "--cluster", "local", "--samples", total(own)) as process:
        until(lambda: rows_written() > 1150)
        found = listeners(process)
        # Dask's own protocol needs one for the scheduler, and one for each nanny and worker.
        assert [len(places) for places in found.values()] == [3, 1, 1]
        assert all(a.ip == "127.0.0.1" and a.port != 8787 for ps in found.values() for a in ps)
        append(table[1200:2400])
        until(lambda: rows_written() > 1200)
        [*found][1].kill()
        append(table[2400:])
        assert_as_own_runs(ending(process), own)
    assert "its units move to another" in Path("log").read_text()
