"""Reports and the live page, in a real browser."""

import contextlib
import json
import re
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import rpe
from rpe.cli.demo import FAULT, HEATER, records
from rpe.report import board
from rpe.report.server import Server
from tests import systems
from tests.cli.test_commands import MODEL, invoke
from tests.estimators.subjects import dated
from tests.monitors import faults

SCRIPT, BOLD, MATH = "<script>alert(1)</script>", "[bold]", "$x^$"
TABLE = faults.record(0, 1500, "offset 5", 1000)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("record.csv", index=False)


def errors(browser):
    return [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def text_of(browser, selector):
    return browser.execute_script(
        "return document.querySelector(arguments[0])?.innerText", selector
    )


@pytest.mark.parametrize(
    ("command", "verdict"),
    [
        (["demo"], "Something changed.*gain fell"),
        (["init", "record.csv"], "Poor: run on its inputs alone"),
        (["run", MODEL, "record.csv"], "Something changed.*y reads about 5"),
        (["run", MODEL, "record.csv", "--samples", 900], "No lasting change"),
        (["run", MODEL, "record.csv", "--by", "u"], "2 of 2 units ran to the end"),
        (["fit", MODEL, "record.csv"], "Poor: run on its inputs alone"),
        (["diagnose", MODEL, "record.csv"], "The model is not adequate"),
        (["simulate", MODEL, "record.csv"], "The simulation misses y"),
        (["select", "record.csv", "--elag", 0], "Poor: run on its inputs alone"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_every_command_writes_a_report_that_needs_no_network(command, verdict, browser):
    refused = invoke(*command, "--report", "no/folder.html")
    assert refused.exit_code == 2 and not refused.stdout and "no/folder.html" in refused.stderr
    assert invoke(*command, "--report", "report.html").exit_code == 0
    assert not re.search(r'(src|href)="(?!data:)', Path("report.html").read_text(encoding="utf-8"))
    browser.get(Path("report.html").resolve().as_uri())
    assert re.match(verdict, text_of(browser, "body"))
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    assert widths and min(widths) > 800 and not errors(browser)


def test_a_run_that_stops_early_still_reports():
    Path("record.csv").write_text(TABLE[:50].to_csv(index=False) + "25,1,oops\n")
    assert invoke("run", MODEL, "record.csv", "--strict", "--report", "r.html").exit_code == 2
    assert "The run stopped early" in Path("r.html").read_text(encoding="utf-8")


def awkward():
    """A black box whose columns and file have names that look like markup."""
    table = TABLE.assign(other=np.sin(TABLE.index**2)).set_axis(["t", BOLD, SCRIPT, MATH], axis=1)
    return table, ["arx:1,1,1", "<b>[red]$x^$.csv"], ["--y", SCRIPT, "--u", BOLD, "--u", MATH]


def test_names_stay_text_in_the_report_and_the_terminal(browser):
    table, places, options = awkward()
    table.to_csv(places[1], index=False)
    printed = invoke("run", *places, *options, "--report", "r.html").stdout
    browser.get(Path("r.html").resolve().as_uri())
    for name in (SCRIPT, BOLD, MATH):
        assert name in printed and name in text_of(browser, "body")
    assert places[1] in browser.title and not errors(browser)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


@contextlib.contextmanager
def serving(port, *arguments):
    command = [sys.executable, "-m", "rpe", "run", *arguments, "--follow", "--serve", str(port)]
    with open("log", "w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield wait_for(lambda: re.search(r"http://\S+", Path("log").read_text()))[0]
        finally:
            process.kill()


def fetch(url, **options):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            urllib.request.Request(url, **options)
        ) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, ""


def test_the_live_page_follows_the_run_and_its_restart(browser):
    table, places, options = awkward()
    arguments = [*places, *options, "--checkpoint", "state", "--checkpoint-every", "100"]

    def append(rows):
        table[rows].to_csv(places[1], index=False, header=not rows.start, mode="a")

    def shows(samples):
        wait_for(lambda: (text_of(browser, "#health") or "").startswith(f"{samples:,} samples"))
        last = "return document.querySelector('.js-plotly-plot')?.data[0].x.at(-1)"
        wait_for(lambda: browser.execute_script(last) == (samples - 1) / 2)

    append(slice(0, 900))
    with serving(0, *arguments) as url:
        assert url.startswith("http://127.0.0.1:")
        browser.get(url)
        browser.execute_script("window.wasNeverReloaded = true")
        shows(900)
        assert text_of(browser, "#alarms") == "None."
        assert len(browser.find_elements("css selector", "#charts .js-line")) >= 5
        append(slice(900, 1200))
        shows(1200)
        assert SCRIPT in text_of(browser, "#alarms") and "A fault stands" in text_of(browser, "h1")
        assert browser.find_elements("css selector", "#charts .shapelayer path")
        assert all(name in text_of(browser, "#charts") for name in (SCRIPT, BOLD, MATH))
        assert places[1] in text_of(browser, "#subject") and not errors(browser)
    wait_for(lambda: "cannot be reached" in text_of(browser, "h1"))
    append(slice(1200, 1500))
    with serving(url.split(":")[2].strip("/"), *arguments):
        shows(1500)
        assert browser.execute_script("return window.wasNeverReloaded")
        assert SCRIPT in text_of(browser, "#alarms")
        assert all(entry["source"] == "network" for entry in errors(browser))


def test_metrics_health_and_a_browser_that_never_reads():
    TABLE[:500].to_csv("record.csv", index=False)
    with serving(0, MODEL, "record.csv") as url, socket.socket() as stalled:
        port = int(url.split(":")[2].strip("/"))
        stalled.connect(("127.0.0.1", port))
        stalled.sendall(b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 5)
        TABLE[500:].to_csv("record.csv", index=False, header=False, mode="a")
        wait_for(lambda: json.loads(fetch(url + "health")[1])["samples"] == 1500)
        families = text_string_to_metric_families(fetch(url + "metrics")[1])
        found = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
        monitor = rpe.Monitor(rpe.RPE(systems.example("first_order")))
        alarms = monitor.run(TABLE).alarms
        assert found["rpe_parameter", "b"] == pytest.approx(monitor.estimator.params["b"])
        assert found["rpe_alarms_total", "sensor"] == sum(a.kind == "sensor" for a in alarms) > 0
        assert fetch(url + "state", method="POST")[0] == 405
        assert fetch(url + "state", headers={"Host": "elsewhere.example"})[0] == 403
        busy = invoke("run", MODEL, "record.csv", "--serve", port, "--out", "out.csv")
        assert busy.exit_code == 2 and f"port {port}" in busy.stderr and "in use" in busy.stderr
        assert not Path("out.csv").exists()


def test_the_board_is_bounded_and_tells_of_a_quiet_feed(monkeypatch):
    shown, level = board.Board("level"), rpe.RLS(["level"])
    assert shown.health()["status"] == "waiting"
    for count in [1] * 150 + [9000] * 10:
        shown.add(level.run(np.sin(np.arange(count)), np.ones(count)))
        assert shown._trace.count <= board.MOST_SAMPLES
    json.dumps(shown.state(), allow_nan=False)
    assert shown.health()["status"] == "ok"
    later = time.time() + 3600
    monkeypatch.setattr(board.time, "time", lambda: later)
    assert shown.health()["status"] == "stale" and "quiet" in shown.state()["verdict"]


@pytest.mark.parametrize("seed", range(0, 10, 2))
def test_the_demos_story_holds_for_any_noise(seed):
    model, (faulty, fanned) = rpe.Model.from_toml(HEATER), records(seed)
    alarms = rpe.Monitor(rpe.RPE(model)).run(faulty).alarms
    alarm = next(alarm for alarm in alarms if alarm.sample >= FAULT)
    assert alarm.sample < FAULT + 100 and alarm.name == "gain"
    assert rpe.diagnose(model, fanned).candidates.index[0] == "draught"


@pytest.mark.parametrize("table", [TABLE, dated(TABLE)], ids=["numbers", "dates"])
def test_the_live_charts_share_their_times_and_have_a_key(table, browser):
    shown, estimator = board.Board("record"), rpe.RPE(systems.first_order())
    charts = "[...document.querySelectorAll('.js-plotly-plot')]"

    def ranges_after(rows):
        shown.add(estimator.run(table[rows]))
        shown.tell([], shown.figures | {"samples": rows.stop})
        is_drawn = f"return {charts}.at(-1)?.data[0].x.length == {rows.stop}"
        wait_for(lambda: browser.execute_script(is_drawn))
        return browser.execute_script(f"return {charts}.map(chart => chart.layout.xaxis.range)")

    with Server("0", shown) as server:
        browser.get(server.url)
        first, *others = ranges_after(slice(0, 200))
        assert others == [first] * 4
        later, *others = ranges_after(slice(200, 300))
        assert others == [later] * 4 and later[1] > first[1]
        assert browser.execute_script(f"return {charts}[0].data[1].mode") == "markers"
        key = browser.find_element("id", "key").text
        assert "reading" in key and "prediction" in key and not errors(browser)
