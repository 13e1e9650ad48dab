import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rpe
from tests import systems
from tests.cli.test_commands import MODEL, invoke

UNITS = ["p1", "=p2", "bad", "p4"]


@pytest.fixture(scope="module")
def plant():
    tables = [
        systems.first_order_record(i, 200, b=1 + i).assign(loop=n) for i, n in enumerate(UNITS)
    ]
    tables[2].loc[50, "y"] = np.inf
    return pd.concat(tables).sort_values("t", kind="stable").reset_index(drop=True)


@pytest.fixture
def folder(plant, tmp_path):
    for i, (_, table) in enumerate(plant.groupby("loop", sort=False)):
        table.to_csv(tmp_path / f"{i}.csv", index=False)
    (tmp_path / "4.csv").write_text("")
    return tmp_path


def monitor():
    return rpe.Monitor(rpe.RPE(systems.first_order()))


def test_each_unit_gets_its_own_replay(plant):
    results = rpe.run_many(monitor(), plant, by="Loop")
    assert results.index.tolist() == UNITS and results["samples"].tolist() == [200, 200, 50, 200]
    assert results["error"].notna().tolist() == [False, False, True, False]
    assert "sample 50: the output 'y' is inf" in results.loc["bad", "error"]
    single = monitor()
    single.run(plant[plant["loop"] == "p4"])
    assert results.loc["p4", "params.b"] == single.estimator.params["b"]


def test_files_are_units(plant, folder):
    expected = rpe.run_many(monitor(), plant, by="loop")["params.b"].tolist()
    for data in (folder, folder / "*.csv", sorted(folder.iterdir())):
        results = rpe.run_many(monitor(), data)
        assert results["params.b"][:4].tolist() == pytest.approx(expected)
        assert "4.csv" in results["error"].iloc[4]
    assert rpe.run_many(monitor(), folder, by="loop").index.names == ["file", "loop"]
    for data, by, words in (
        (plant, None, "needs by="),
        (plant, "x", "no column"),
        ("no*", None, "no units"),
    ):
        with pytest.raises(rpe.DataError, match=words):
            rpe.run_many(monitor(), data, by)


def test_a_cluster_gives_the_same_also_when_a_worker_is_killed(plant, folder, tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    log = str(tmp_path_factory.mktemp("readers"))

    def read(path):
        """The first worker to take up the second file dies there and then."""
        import streams

        Path(log, f"{Path(path).name} {os.getpid()}").touch()
        if len(list(Path(log).glob("1.csv *"))) == 1 and path.endswith("1.csv"):
            os.kill(os.getpid(), signal.SIGKILL)
        return streams.read(path)

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        by_table = rpe.run_many(monitor(), plant, "loop", client)
        by_files = rpe.run_many(monitor(), folder, client=client, read=read)
    pd.testing.assert_frame_equal(
        by_table, rpe.run_many(monitor(), plant, "loop"), check_exact=True
    )
    pd.testing.assert_frame_equal(by_files, rpe.run_many(monitor(), folder), check_exact=True)
    readers = os.listdir(log)
    assert sum(name.startswith("1.csv") for name in readers) == 2
    assert not any(name.endswith(f" {os.getpid()}") for name in readers)


def test_the_command(plant, folder):
    plant.to_csv(table := folder / "plant.txt", index=False)
    out = folder / "units.txt"
    found = json.loads(invoke("run", MODEL, table, "--by", "loop", "--json", "--out", out).stdout)
    assert [unit["loop"] for unit in found["units"]] == UNITS
    assert found["units"][3]["params"]["b"] == pytest.approx(4, rel=0.1)
    assert "'=p2" in out.read_text()
    result = invoke("run", MODEL, folder / "0.csv", folder / "4.csv")
    assert result.exit_code == 0 and "2 units" in result.stdout and "4.csv" in result.stderr
    assert invoke("run", MODEL, table, table, "--by", "loop", "--follow").exit_code == 2
    shared = invoke("run", MODEL, table, "--by", "loop", "--json", "--cluster", "local")
    assert json.loads(shared.stdout) == found
