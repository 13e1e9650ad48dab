"""The fleet's page in a real browser, and what /health and /metrics say of a fleet and of a run."""

import json
import re
import subprocess
import time
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver.support.select import Select

import rpe
from rpe.monitoring.alarm import KINDS
from rpe.report import silence
from rpe.report.roster import Overview, Roster
from rpe.report.server import Server
from rpe.report.trace import Trace
from streams.live.inbox import LOSSES
from tests import systems
from tests.fleet import units
from tests.fleet.units import QUICK, running
from tests.monitors import faults
from tests.report.test_pages import errors, fetch, text_of, wait_for

SCRIPT, IMAGE = "<script>window.ran = 1</script>", '"><img src=x onerror="window.ran = 1"> a&b#c/..'
CHARTS = "[...document.querySelectorAll('.js-plotly-plot')]"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def address():
    return wait_for(lambda: re.search(r"http://\S+", Path("log").read_text()))[0]


def health(url, query=""):
    return json.loads(fetch(f"{url}health{query}")[1] or "{}")


def metrics(url, query=""):
    families = text_string_to_metric_families(fetch(f"{url}metrics{query}")[1])
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def listed(browser):
    return browser.execute_script(
        "return [...document.querySelectorAll('#units tr')]"
        ".map(row => [row.cells[0].innerText, row.className])"
    )


def test_the_fleets_page_and_a_units_through_a_fault_and_a_restart(browser):
    tables = {name: faults.record(k, 900) for k, name in enumerate([SCRIPT, "pump 10", "pump 9"])}
    tables[IMAGE] = faults.record(3, 900)
    tables[IMAGE].loc[300:499, "y"] += 5
    tables["pump 10"].loc[200, "y"] = -9999  # a gross error, which is worth a note

    def append(rows):
        table = units.interleaved({name: table[rows] for name, table in tables.items()})
        table.to_csv("fleet.csv", index=False, header=not rows.start, mode="a")

    def span():
        return browser.execute_script(
            f"let x = {CHARTS}[0]?.data[0].x; return x && [x[0], x.at(-1)]"
        )

    arguments = ("fleet.csv", "--by", "loop", *QUICK, "--follow", "--checkpoint", "state")
    append(slice(0, 450))
    with running(*arguments, "--serve", 0, "--checkpoint-every", 100) as process:
        browser.get(url := address())
        wait_for(lambda: (text_of(browser, "#health") or "").startswith("1,800 samples"))
        others = [[name, "normal"] for name in (SCRIPT, "pump 9", "pump 10")]
        wait_for(lambda: listed(browser) == [[IMAGE, "fault"], *others])
        assert text_of(browser, "h1") == "4 units: 1 in fault."
        assert f"{IMAGE}: t = 15" in text_of(browser, "#alarms")
        assert not browser.execute_script("return window.ran || document.images.length")

        found, query = metrics(url), f"?unit={quote(IMAGE, '')}"
        assert found["rpe_in_fault", IMAGE] == 1 and found["rpe_in_fault", SCRIPT] == 0
        assert found["rpe_units", "fault"] == 1 and found["rpe_dropped_total", "late"] == 0
        assert found["rpe_parameter", "b", SCRIPT] == pytest.approx(1, abs=0.2)
        assert metrics(url, query)["rpe_fault", "sensor", "y"] == pytest.approx(5, abs=0.5)
        assert health(url, query)["samples"] == 450 and health(url)["units"]["normal"] == 3
        assert fetch(url + "state?unit=none")[0] == 404 and fetch(url + "state?last=x")[0] == 400
        notes = json.loads(fetch(url + "state?unit=pump+10")[1])["notes"]

        browser.find_element("css selector", "#units a").click()
        wait_for(lambda: span() == [0, 224.5])
        assert text_of(browser, "#unit") == IMAGE and "A fault stands" in text_of(browser, "h1")
        assert "input" in text_of(browser, "#charts")
        readings = browser.execute_script(f"return {CHARTS}[0].data[1].y")
        assert readings == pytest.approx(tables[IMAGE]["y"][:450].tolist())
        limits = f"return {CHARTS}[1].data.filter(t => t.name == 'limit').map(t => t.y.at(-1))"
        # The noise is 0.316 at the sensor, and a little more in the state.
        assert browser.execute_script(limits) == pytest.approx([-1.05, 1.05], abs=0.15)
        Select(browser.find_element("id", "range")).select_by_value("100")
        wait_for(lambda: span() == [124.5, 224.5])
        Select(browser.find_element("id", "range")).select_by_value("0")
        assert not errors(browser)
        process.kill()
    wait_for(lambda: "cannot be reached" in text_of(browser, "h1"))
    append(slice(450, 900))
    with running(*arguments, "--serve", url.split(":")[2].strip("/")):
        wait_for(lambda: span() == [0, 449.5] and text_of(browser, "h1") == "No fault stands.")
        assert "too high" in text_of(browser, "#alarms") and "ended" in text_of(browser, "#alarms")
        counts = {key: n for key, n in found.items() if key[0] == "rpe_alarms_total" and n}
        assert counts and all(metrics(url)[key] >= n for key, n in counts.items())
        assert not browser.execute_script("return window.ran || document.images.length")
        browser.get(url + "?unit=pump+10")
        assert notes and wait_for(lambda: text_of(browser, "#notes")).startswith(notes[0][:10])


def roster_of(count):
    roster, names = Roster("many"), [f"loop {number}" for number in range(count)]
    table = pd.DataFrame({"samples": 5, "alarms": 0, "dropped": 0, "health": 0.5}, names)
    table = table.assign(in_fault=False, faults="", sensors="", error="")
    table.loc[["loop 7", "loop 8"], ["health", "faults"]] = [[1.5, "y: noise"], [9, "y: noise"]]
    table.loc["loop 9", "error"] = "it diverged"
    hearing = silence.heard(np.zeros((count, 3)), True, time.time())
    hearing[6] = silence.heard(np.zeros((1, 3)), True, time.time() - 3600)
    roster.overview, roster.whole.hearing = lambda: Overview(table, hearing, ("y",)), hearing[:1]
    return roster


def test_ten_thousand_units_are_paged_and_found(browser):
    with Server("0", roster_of(10_000)) as server:
        browser.get(server.url)
        first = wait_for(lambda: listed(browser))
        assert [int(name[5:]) for name, _ in first[:7]] == [9, 8, 7, 6, 0, 1, 2]
        assert [kind for _, kind in first[:5]] == ["stopped", "fault", "fault", "quiet", "normal"]
        assert len(first) == 100 and health(server.url)["status"] == "degraded"
        browser.find_element("id", "next").click()
        wait_for(lambda: listed(browser)[0][0] == "loop 100")
        browser.find_element("id", "find").send_keys("P 9999")
        wait_for(lambda: listed(browser) == [["loop 9999", "normal"]])
        assert not errors(browser)


def test_a_single_runs_drops_and_silent_signals_show_and_its_charts_outlast_it():
    table, arguments = faults.record(0, 300), (*QUICK, "--serve", 0, "--checkpoint", "state")

    def send(text):
        process.stdin.write(text.encode())
        process.stdin.flush()

    with running("-", *arguments, stdin=subprocess.PIPE) as process:
        url = address()
        counters = {k: v for k, v in metrics(url).items() if k[0].endswith("_total")}
        assert {("rpe_alarms_total", kind) for kind in KINDS} < counters.keys()
        assert {("rpe_dropped_total", kind) for kind in ("malformed", *LOSSES)} < counters.keys()
        assert not any(counters.values())
        send("t,u,y\n0,1,inf\n")
        wait_for(lambda: health(url)["dropped"] == {"malformed": 1})
        send("too,many,fields,here\n")
        wait_for(lambda: metrics(url)["rpe_dropped_total", "malformed"] == 2)
        assert health(url)["status"] == "waiting" and health(url)["samples"] == 0
        send(table[:299].to_csv(index=False, header=False))
        wait_for(lambda: health(url)["samples"] == 299)
        wait_for(lambda: health(url)["seconds_since_sample"] > 0.5)
        send("149.5,1,\n")
        wait_for(lambda: health(url)["samples"] == 300)
        ages = {key[1]: v for key, v in metrics(url).items() if "signal_silence" in key[0]}
        assert ages["y"] > ages["u"] + 0.3
        process.stdin.close()
        process.wait(120)
    with running("-", *arguments, stdin=subprocess.PIPE) as process:
        url = address()
        send("t,u,y\n150,1,0\n")
        wait_for(lambda: health(url)["samples"] == 301)
        panels = {(p["name"], p["about"]): p for p in json.loads(fetch(url + "state")[1])["panels"]}
        assert panels["u", "input"]["line"][:299] == table["u"][:299].tolist()
        estimator = rpe.RPE(systems.example("first_order"), startup=100)
        estimator.run(table[:299])
        limit = 3 * estimator.innovation_cov.item() ** 0.5
        assert panels["y", "innovations"]["upper"][298] == pytest.approx(limit)


def test_rows_with_no_values_are_silence():
    rows = silence.heard(np.zeros((1, 4)), True, 1000.0)
    for now in np.arange(1001.0, 1100):
        rows = silence.heard(rows, np.array([False, False]), now)
    assert [silence.statuses(rows, now)[0] for now in (1050, 1100, 1200)] == [
        "ok",
        "silent",
        "stale",
    ]


def test_a_trace_keeps_the_start_the_latest_and_a_spike_however_it_is_fed():
    errors = np.random.default_rng(0).normal(size=50_000)
    errors[1234] = 40
    rows = np.c_[np.arange(50_000), np.arange(50_000) / 2, errors]
    whole, pieces = (Trace.empty({"innovation": ["y"]}, None, 1000) for _ in range(2))
    whole.extend(rows)
    for part in np.array_split(rows, 777):
        pieces.extend(part)
    assert np.array_equal(whole.rows, pieces.rows) and np.array_equal(
        whole.rows[-400:], rows[-400:]
    )
    for trace in whole, Trace.restore(json.loads(json.dumps(whole.saved(200))), 1000):
        assert trace.rows[0, 0] == 0 and trace.rows[:, 2].max() == 40
        assert np.diff(trace.rows[:, 0]).max() < 0.1 * len(rows)
