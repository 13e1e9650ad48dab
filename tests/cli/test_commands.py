import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import rpe
from rpe.cli import app
from tests import systems
from tests.monitors import faults

MODEL = systems.MODELS / "first_order.toml"
TABLE = systems.first_order_record(0, 200)


def invoke(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.fixture
def source(tmp_path):
    TABLE.to_csv(tmp_path / "record.csv", index=False)
    return tmp_path / "record.csv"


def test_the_heater_command(data):
    result = invoke("run", systems.MODELS / "heater.toml", data / "tclab/sine_5min.csv")
    rows = {line.split()[0]: line.split()[1] for line in result.stdout.splitlines() if line}
    assert float(rows["gain"]) == pytest.approx(0.772, rel=0.03)
    assert rows["901"] == "samples,"


@pytest.mark.parametrize("method", ["rpe", "lekf"])
def test_run_gives_what_the_library_does(method, source, tmp_path):
    out = tmp_path / "out.csv"
    result = invoke(
        "run", MODEL, source, "--method", method, "--forgetting", 0.99, "--json", "--out", out
    )
    estimator = getattr(rpe, method.upper())(rpe.Model.load(MODEL), forgetting=0.99)
    expected = (monitor := rpe.Monitor(estimator)).run(TABLE).to_frame()
    names = ("samples", "params", "stderr", "loglik", "skipped", "rejected", "notes")
    summary = {name: getattr(estimator, name) for name in names}
    summary["free_run_rmse"] = estimator._free_run_rmse
    summary |= {"health": monitor.health, "in_fault": False, "faults": []}
    assert json.loads(result.stdout) == summary | {"state": {"x": estimator.state[0]}, "alarms": []}
    pd.testing.assert_frame_equal(pd.read_csv(out, index_col="t"), expected)


def test_standard_input_is_answered_row_by_row():
    command = [sys.executable, "-m", "rpe", "run", MODEL, "-", "--out", "-"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, bufsize=1) as process:
        process.stdin.write("# rig 3\n t , u , y\n2024-01-01T00:00:00,1,0\n")
        assert process.stdout.readline().startswith("t,params.a,params.b,")
        assert process.stdout.readline().startswith("2024-01-01T00:00:00.000000,-0.1,0.5,")
        process.stdin.write("2024-01-01T00:00:01,1,0.6\n")
        assert process.stdout.readline().startswith("2024-01-01T00:00:01.000000,")
    assert process.returncode == 0


def test_if_strict_a_bad_row_is_named_and_the_rows_before_it_are_written(source, tmp_path):
    lines = source.read_text().splitlines()
    source.write_text("\n".join([*lines[:51], "25,1,oops", *lines[52:]]))
    result = invoke("run", MODEL, source, "--strict", "--out", tmp_path / "out.csv")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "record.csv, line 52: sample 50: the output 'y' is 'oops'" in result.stderr
    assert len(pd.read_csv(tmp_path / "out.csv")) == 50


def test_bad_input_exits_2_and_harms_no_file(source, tmp_path):
    (tmp_path / "empty.csv").write_text("t,u,y\n")
    (old := tmp_path / "old.csv").write_text("kept")
    content = source.read_bytes()
    for arguments, words in (
        ([tmp_path / "none.toml", source], "none.toml"),
        ([MODEL, tmp_path / "none.csv", "--out", old], "none.csv"),
        ([source, source], "not valid TOML"),
        ([MODEL, tmp_path / "empty.csv"], "no samples"),
        ([systems.MODELS / "heater.toml", source, "--out", old], "the columns are 't', 'u', 'y'"),
        ([MODEL, source, "--out", source], "overwrite"),
        ([MODEL, source, "--out", tmp_path / "no" / "out.csv"], "No such file"),
        ([MODEL, source, "--out", "-", "--json"], "choose one"),
    ):
        for command in ("run", "simulate"):
            result = invoke(command, *arguments)
            assert (result.exit_code, result.stdout) == (2, "")
            assert words in result.stderr
    assert (source.read_bytes(), old.read_text()) == (content, "kept")


def test_simulate(source):
    expected = rpe.Model.load(MODEL).simulate(TABLE, noise=True, seed=3)
    written = invoke("simulate", MODEL, source, "--noise", "--seed", 3, "--out", "-").stdout
    assert_allclose(pd.read_csv(io.StringIO(written)), expected)
    misfit = rpe.Model.load(MODEL).simulate(TABLE)["y"] - TABLE["y"]
    rmse = json.loads(invoke("simulate", MODEL, source, "--json").stdout)["rmse"]
    assert rmse == pytest.approx({"y": (misfit**2).mean() ** 0.5})


def test_names_stay_text(source, tmp_path):
    (model := tmp_path / "m.toml").write_text('[outputs."=[bold]A1"]\nequals = "t"')
    assert "=[bold]A1" in invoke("simulate", model, source).stdout
    assert invoke("simulate", model, source, "--out", "-").stdout.startswith("t,'=[bold]A1\n")


def test_the_demo_finds_the_truth():
    result = json.loads(invoke("demo", "--json").stdout)
    for name, truth in result["truth"].items():
        assert result["params"][name] == pytest.approx(truth, abs=4 * result["stderr"][name])
        assert result["stderr"][name] < 0.02 * truth
    assert "std. error" in invoke("demo").stdout


@pytest.mark.parametrize(
    "arguments, estimator",
    [
        ([MODEL, "--method", "ekf"], lambda: rpe.EKF(rpe.Model.load(MODEL), joint=True)),
        ([MODEL, "--method", "UKF"], lambda: rpe.UKF(rpe.Model.load(MODEL), joint=True)),
        (["arx:2,2,3", "--y", "y", "--u", "u"], lambda: rpe.ARX(2, 2, 3)),
        (["arx:1", "--y", "y,u"], lambda: rpe.ARX(1, outputs=["y", "u"])),
        (["OE:1,1,1", "--constant"], lambda: rpe.OE(1, 1, 1, constant=True)),
        (["bj:1,0,1,1,1", "--forgetting", 0.99], lambda: rpe.BJ(1, 0, 1, 1, 1, forgetting=0.99)),
    ],
)
def test_other_methods_and_black_boxes(arguments, estimator, source):
    result = invoke("run", arguments[0], source, *arguments[1:], "--json", "--no-monitor")
    expected = estimator().run(TABLE).params.iloc[-1].to_dict()
    assert json.loads(result.stdout)["params"] == expected


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["arx:2,2"], "arx:na,nb,nk"),
        (["arx:2,-1,1"], "nb must be"),
        (["armx:1,1,1,1"], "did you mean 'armax'"),
        (["arx:1,1,1", "--u", "flow"], "no column 'flow'"),
        (["arx:1,1,1", "--method", "ekf"], "--method"),
        ([MODEL, "--y", "y"], "for black boxes"),
        ([MODEL, "--method", "ekf", "--forgetting", 0.9], "drift"),
    ],
)
def test_bad_choices_are_named(arguments, words, source):
    result = invoke("run", arguments[0], source, *arguments[1:])
    assert result.exit_code == 2 and words in result.stderr


def test_alarms_are_printed_and_written(source, tmp_path):
    table = faults.record(0, 1200, "offset 5", 1000)
    table.to_csv(source, index=False)
    (expected,) = rpe.Monitor(rpe.RPE(rpe.Model.load(MODEL))).run(table).alarms
    assert invoke("run", MODEL, source).stdout.startswith(f"{expected}\n")
    result = invoke("run", MODEL, source, "--json", "--alarms", tmp_path / "alarms.jsonl")
    written = [json.loads(line) for line in (tmp_path / "alarms.jsonl").read_text().splitlines()]
    assert written == json.loads(result.stdout)["alarms"]
    assert [(a["kind"], a["onset"], a["size"]) for a in written] == [
        ("sensor", 1000, expected.size)
    ]
    assert invoke("run", MODEL, source, "--alarms", source).exit_code == 2


def test_diagnose_writes_the_mended_model_with_its_comments(source, tmp_path):
    model, out = tmp_path / "mine.toml", tmp_path / "better.toml"
    model.write_text(Path(MODEL).read_text().replace("[outputs.y]", "[outputs.y]  # my sensor"))
    assert "was not written" in invoke("diagnose", model, source, "--out", out).stderr
    assert not out.exists()
    TABLE.assign(y=TABLE["y"] + 2).to_csv(source, index=False)
    assert invoke("diagnose", model, source, "--out", out).exit_code == 0
    assert "[outputs.y]  # my sensor" in out.read_text()
    assert rpe.Model.load(out).params["y_offset"] == pytest.approx(2, abs=0.1)
    assert invoke("diagnose", out, source).stdout.startswith("The model is adequate")


def test_diagnose(source):
    assert invoke("diagnose", MODEL, source).stdout.startswith("The model is adequate")
    TABLE.assign(y=TABLE["y"] + TABLE["u"]).to_csv(source, index=False)
    found = json.loads(invoke("diagnose", MODEL, source, "--json").stdout)
    assert found["adequate"] is False and found["candidates"][0]["name"] == "y.equals + u"
