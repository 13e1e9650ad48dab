"""No single sample ends an estimator or spoils its estimates."""

import copy
import functools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import rpe
from tests import systems
from tests.estimators.subjects import SUBJECTS, assert_same, lagged

YEAR = 3.15e7
RECORD = systems.first_order_record(3, 400)
KINDS = ["RPE", "LEKF lags", "InnovationsFilter", "EKF joint", "UKF joint", "FLS", "RLS", "ARX"]
KINDS += ["BJ", "NARMAX"]


def spoiled(column, at, value, table=RECORD):
    table = table.copy()
    table.loc[at, column] = value
    return table


def shifted(at, by, table=RECORD):
    return table.assign(t=table["t"] + by * (table.index >= at))


def go_on(runner, table):
    """Drop each sample that is refused. Returns their number, and the alarms."""
    refused, alarms = 0, []
    for row in table.to_dict("records"):
        try:
            alarms += runner.update(row) or []
        except (rpe.DataError, rpe.DivergenceError):
            refused += 1
    return refused, alarms


@functools.cache
def clean(kind):
    estimator = SUBJECTS[kind].make()
    estimator.run(RECORD)
    return estimator


def assert_near(found, expected):
    for name, value in expected.params.items():
        assert abs(found.params[name] - value) < 2 * expected.stderr[name]
    np.testing.assert_allclose(found.state, expected.state, atol=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", ["u", "y"])
@pytest.mark.parametrize("at, value", [(200, 65535), (200, -1e100), (40, 1e9), (3, 1e9)])
def test_a_wild_value_changes_little_and_is_told(kind, column, at, value):
    estimator = SUBJECTS[kind].make()
    assert go_on(estimator, spoiled(column, at, value))[0] == 0
    assert_near(estimator, clean(kind))
    assert estimator.rejected == clean(kind).rejected + 1 and "left out" in estimator.notes[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "table, refused",
    [
        (spoiled("t", 200, YEAR), 0),
        (spoiled("t", 200, 1e300), 0),
        (spoiled("t", 200, -YEAR), 1),
        (shifted(200, -1000), 2),
        (shifted(200, -4), 7),
        (spoiled("t", 0, YEAR), 2),
    ],
)
def test_a_wild_time_or_a_reset_clock_costs_a_few_samples(kind, table, refused):
    estimator = SUBJECTS[kind].make()
    assert go_on(estimator, table)[0] == refused
    if kind != "BJ":  # too loosely determined for a lost sample not to show
        assert_near(estimator, clean(kind))


def runaway():
    """Its heat grows with its temperature, so it cannot come back from a huge input."""
    state = {"rate": "b * u - k * x + 0.01 * x**3 + 0.1 * sin(t)", "initial": 0, "noise": 0.02}
    return rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"k": {"value": 0.5, "min": 0.1}, "b": 0.7},
        states={"x": state},
        outputs={"y": {"equals": "x", "noise": 0.05}},
    )


@functools.cache
def runaway_record(gap=0.0):
    """The truth is k = 0.8 and b = 1. The plant sleeps through the gap, before sample 200."""
    rng, x, y = np.random.default_rng(0), 0.0, []
    t, u = 0.5 * np.arange(400) + gap * (np.arange(400) >= 200), systems.switching(rng, 400)
    for now, held in zip(t, u, strict=True):
        y.append(x + 0.05 * rng.standard_normal())

        def rate(t, x, held=held, now=now):
            return held - 0.8 * x + 0.01 * x**3 + 0.1 * np.sin(now + t)

        x = solve_ivp(rate, (0, 0.5), [x], rtol=1e-6).y[0, -1] + 0.014 * rng.standard_normal()
    return pd.DataFrame({"t": t, "u": u, "y": y})


LEARNERS = [rpe.RPE, rpe.LEKF, functools.partial(rpe.EKF, joint=True)]
LEARNERS += [functools.partial(rpe.UKF, joint=True)]


@pytest.mark.parametrize("make", LEARNERS)
@pytest.mark.parametrize("at", [0, 200])
def test_case_56_one_input_of_65535_to_a_nonlinear_model(make, at):
    monitor = rpe.Monitor(make(runaway()))
    refused, alarms = go_on(monitor, spoiled("u", at, 65535, runaway_record()))
    assert [(a.kind, a.name) for a in alarms] == [("restart", "u" if at else "state")]
    assert refused <= (at == 0)
    assert monitor.estimator.params == pytest.approx({"k": 0.8, "b": 1}, rel=0.04)


@pytest.mark.parametrize("make", LEARNERS)
@pytest.mark.parametrize("model, table", [(runaway, lambda: runaway_record(YEAR)), (lagged, None)])
def test_case_57_a_years_gap_restarts_the_state_and_keeps_the_parameters(make, model, table):
    estimator, table = make(model()), table() if table else shifted(200, YEAR)
    estimator.run(table[:200])
    before, errors = estimator.params, estimator.stderr
    estimator.run(table[200:201].assign(y=np.nan))
    assert estimator.params == pytest.approx(before, abs=min(errors.values()) / 10)
    history = estimator.run(table[201:])
    assert estimator.samples == 400 and "restarted 1 time," in " ".join(estimator.notes)
    assert history.innovation["y"][20:].std() < (0.07 if model is runaway else 0.45)


def test_a_long_first_gap_is_no_measure_of_the_rest():
    estimator = rpe.RPE(runaway())
    go_on(estimator, spoiled("t", 0, -1e4, runaway_record()))
    assert estimator.params == pytest.approx({"k": 0.8, "b": 1}, rel=0.04)


@pytest.mark.parametrize("kind", ["RPE", "ARX"])
@pytest.mark.parametrize("length", [1, 30])
def test_a_huge_input_that_the_readings_bear_out_is_learned_from(kind, length):
    u = 0.01 * RECORD["u"].to_numpy(copy=True)
    u[200 : 200 + length] = 100
    estimator = SUBJECTS[kind].make()
    estimator.run(systems.first_order_record(3, u=u))
    name, truth = ("b", 1) if kind == "RPE" else ("b1", (1 - np.exp(-0.4)) / 0.8)
    assert estimator.params[name] == pytest.approx(truth, rel=0.03)
    assert not any("restarted" in note for note in estimator.notes)


def test_run_update_a_checkpoint_and_a_bank_recover_alike(tmp_path):
    table = spoiled("t", 300, YEAR, spoiled("u", 100, 65535))
    whole, single = (rpe.Monitor(rpe.RPE(systems.first_order())) for _ in range(2))
    bank = rpe.Bank(copy.copy(whole), 2)
    alarms = whole.run(table).alarms
    told = go_on(single, table[:101])[1]
    single.save(tmp_path / "state")
    single = rpe.load(tmp_path / "state")
    assert told + go_on(single, table[101:])[1] == alarms and len(alarms) == 2
    assert_same(single.estimator, whole.estimator)
    bank.run(*(np.array([RECORD[name], table[name]]) for name in ("y", "u", "t")))
    assert_same(bank[1].estimator, whole.estimator)
    assert not bank.errors and not bank[0].estimator.rejected


@pytest.mark.parametrize("at", [20, 600])
def test_a_wild_reading_neither_blinds_a_monitor_of_signals_nor_stands_as_a_fault(at):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(1400, 2)), columns=["a", "b"])
    table.loc[1200:, "a"] += 4
    history = rpe.Monitor().run(spoiled("a", at, 65535, table))
    assert not history.in_fault[700:1200].any() and history.in_fault[1250:].all()


@pytest.mark.parametrize("at", [0, 4, 100])
def test_a_sample_in_which_every_value_is_wild(at):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 2))
    y = np.roll(u, 1, 0) @ [[1, 3], [2, 4]] + 0.01 * rng.normal(size=(400, 2))
    u[at] = y[at] = 65535
    estimator = rpe.ARX(0, 1, 1)
    estimator.run(y, u)
    assert [*estimator.params.values()] == pytest.approx([1, 2, 3, 4], abs=0.01)


def test_two_unlike_wild_inputs_in_a_row_hide_no_later_one():
    estimator = SUBJECTS["RPE"].make()
    estimator.run(spoiled("u", [100, 101, 300], [-1e9, 4095, 4095]))
    assert estimator.rejected == 3
    assert_near(estimator, clean("RPE"))
