"""Outages, gross errors, stated weights, and starts that are short or idle."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lfilter

import rpe
from tests import systems

LEARNERS = {"RPE": rpe.RPE, "LEKF": rpe.LEKF, "EKF": lambda model: rpe.EKF(model, joint=True)}
both = pytest.mark.parametrize("kind", [rpe.RPE, rpe.LEKF])


def lag(constant="", **noise):
    return rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"a": 0.5, "b": 2} | ({"c": 0} if constant else {}),
        states={"x": {"rate": f"-a*x + b*u{constant}", "noise": noise.get("state", 0)}}
        if noise
        else {"x": {"rate": f"-a*x + b*u{constant}"}},
        outputs={"y": {"equals": "x"} | ({"noise": noise["reading"]} if noise else {})},
    )


def lag_record(u, constant=0.0, state=0.0, reading=0.05):
    """dx/dt = -x + u + constant, every 0.1."""
    rng, pole = np.random.default_rng(0), np.exp(-0.1)
    drive = (1 - pole) * (u + constant) + state * np.sqrt(0.1) * rng.standard_normal(len(u))
    y = lfilter([0, 1], [1, -pole], drive) + reading * rng.standard_normal(len(u))
    return pd.DataFrame({"t": 0.1 * np.arange(len(u)), "u": u, "y": y})


def after(estimator, table):
    estimator.run(table, keep=())
    return estimator


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("is_deleted", [False, True])
def test_an_outage_under_a_slow_input(name, is_deleted):
    table = lag_record(np.sin(2 * np.pi * np.arange(6000) / 288), 0.5, 0.03, 0.003)
    table.loc[790:933, ["u", "y"]] = np.nan
    model = lag(" + c", state=0.03, reading=0.003)
    found = after(LEARNERS[name](model), table.dropna() if is_deleted else table)
    assert abs(found.params["a"] - 1) < 3 * found.stderr["a"] < 0.12
    assert [note for note in found.notes if "after 1 gap" in note]


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("is_monitored", [False, True])
@pytest.mark.parametrize("row, value", [(0, -9999), (5, -9999), (899, -9999), (899, 7.3)])
def test_a_gross_reading_is_as_good_as_none(name, is_monitored, row, value):
    table = lag_record(systems.switching(np.random.default_rng(1), 1500, 0.05))
    found = []
    for reading in value, np.nan:
        table.loc[row, "y"] = reading
        found.append(LEARNERS[name](lag(reading=0.05)))
        after(rpe.Monitor(found[-1]) if is_monitored else found[-1], table)
    spoilt, clean = found
    assert spoilt.params == pytest.approx(clean.params, abs=0.1 * clean.stderr["a"])
    assert spoilt.params == pytest.approx({"a": 1, "b": 1}, abs=0.03)
    assert (spoilt.rejected, clean.rejected) == (1, 0)
    assert spoilt.notes[0].startswith("1 reading was left out")


@pytest.mark.parametrize("name", [*LEARNERS, "fit"])
@pytest.mark.parametrize("row", [0, 700])
def test_a_code_in_an_input_is_as_good_as_none(name, row):
    table, found = lag_record(systems.switching(np.random.default_rng(1), 1500, 0.05)), []
    for value in -9999, np.nan:
        table.loc[row, "u"], model = value, lag(reading=0.05)
        is_batch = name == "fit"
        found.append(
            rpe.FIMLOF(model).fit(table) if is_batch else after(LEARNERS[name](model), table)
        )
    assert found[0].params == pytest.approx(found[1].params, rel=1e-9)
    assert "left out" in found[0].notes[0]


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("least", [-500, 10])
def test_a_burst_of_garbled_readings_is_left_out(name, least):
    table = lag_record(systems.switching(np.random.default_rng(1), 1500, 0.05))
    table.loc[700:711, "y"] = np.random.default_rng(2).uniform(least, 500, 12)
    found = after(LEARNERS[name](lag(reading=0.05)), table)
    assert found.params == pytest.approx({"a": 1, "b": 1}, abs=0.03)
    assert found.rejected == 12


@both
@pytest.mark.parametrize("row", [0, 1, 5])
def test_an_early_spike_is_found_in_hindsight(kind, row):
    table = lag_record(systems.switching(np.random.default_rng(1), 500, 0.05))
    table.loc[row, "y"] = 40
    found = after(kind(lag()), table)
    assert found.rejected == 1 and found.params == pytest.approx({"a": 1, "b": 1}, abs=0.04)


@both
def test_readings_that_later_ones_bear_out_are_kept(kind):
    """The first move after a rest is a surprise, when a tight prior has the gain far too low."""
    table = lag_record(np.r_[np.zeros(200), np.full(100, 50.0)])
    model = lag(reading=0.05)
    tight = {"a": {"value": 1, "fixed": True}, "b": {"value": 0.1, "sd": 0.01}}
    assert after(kind(model._changed(parameters=tight)), table).rejected == 0


@both
def test_stated_weights_give_weighted_least_squares(kind):
    rng = np.random.default_rng(0)
    u, sd = rng.standard_normal(2000), rng.choice([0.1, 10], 2000)
    y = 2 * u + sd * rng.standard_normal(2000)
    outputs = {"y": {"equals": "b * u", "noise": "sd"}}
    model = rpe.Model(inputs=["u", "sd"], parameters={"b": 1}, outputs=outputs)
    found, precision = after(kind(model), {"u": u, "sd": sd, "y": y}), np.sum((u / sd) ** 2)
    assert found.params["b"] == pytest.approx(np.sum(u * y / sd**2) / precision, abs=3e-4)
    assert found.stderr["b"] == pytest.approx(precision**-0.5, rel=0.1)


@both
@pytest.mark.parametrize("first", [1e-15, 1e-4, 6])
def test_a_catchment_whatever_its_first_rain(kind, first):
    rng = np.random.default_rng(0)
    rain = np.r_[first, rng.exponential(6, 1500) * (rng.random(1500) < 0.4)]
    store, quick, flows = 50.0, 0.0, []
    for fall in rain:
        runoff = fall * (store / 100) ** 2
        flows.append(0.3 * (quick + runoff))
        store, quick = 0.97 * store + fall - runoff, 0.7 * (quick + runoff)
    model = rpe.Model(
        inputs=["P"],
        parameters={"cap": 200, "k": 0.15},
        define={"r": "P * (S / cap)^2"},
        states={
            "S": {"next": "0.97 * S + P - r", "initial": 50},
            "q": {"next": "(1 - k) * (q + r)", "initial": 0},
        },
        outputs={"y": {"equals": "k * (q + r)"}},
    )
    found = after(kind(model), {"P": rain, "y": flows + 0.05 * rng.standard_normal(len(rain))})
    assert found.params == pytest.approx({"cap": 100, "k": 0.3}, rel=0.01) and not found.notes


@both
@pytest.mark.parametrize("seed", range(3))
def test_fourteen_readings_of_an_epidemic(kind, seed):
    days = np.arange(14.0)

    def ill(rates):
        def spread(_, x):
            return [-rates[0] * x[0] * x[1] / 763, (rates[0] * x[0] / 763 - rates[1]) * x[1]]

        return solve_ivp(spread, (0, 13), [762, 1], t_eval=days, rtol=1e-9, atol=1e-9).y[1]

    y = ill([1.66, 0.45]) + 5 * np.random.default_rng(seed).standard_normal(14)
    model = rpe.Model(
        time="t",
        parameters={"beta": {"value": 0.8, "min": 0}, "gamma": {"value": 0.2, "min": 0}},
        states={
            "S": {"rate": "-beta * S * I / 763", "initial": 762},
            "I": {"rate": "(beta * S / 763 - gamma) * I", "initial": 1},
        },
        outputs={"y": {"equals": "I"}},
    )
    batch = least_squares(lambda rates: ill(rates) - y, [1.66, 0.45]).x
    assert [*after(kind(model), {"t": days, "y": y}).params.values()] == pytest.approx(batch, 0.03)


@pytest.mark.parametrize(
    "kind, times",
    [
        (rpe.RPE, np.linspace(0, 40, 300)),
        pytest.param(rpe.LEKF, np.r_[0, np.logspace(-4, 3, 299)], marks=pytest.mark.slow),
    ],
)
def test_robertsons_kinetics(kind, times):
    truth = {"k1": 0.04, "k2": 3e7, "k3": 1e4}

    def rates(_, x):
        first, second, third = 0.04 * x[0], 3e7 * x[1] ** 2, 1e4 * x[1] * x[2]
        return [third - first, first - second - third, second]

    exact = solve_ivp(rates, times[[0, -1]], [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-14).y
    readings = exact * (1 + 0.01 * np.random.default_rng(0).standard_normal(exact.shape))
    guesses = {"k1": 0.06, "k2": 2e7, "k3": 1.4e4}
    model = rpe.Model(
        time="t",
        parameters={name: {"value": value, "min": 0} for name, value in guesses.items()},
        states={
            "A": {"rate": "k3 * B * C - k1 * A", "initial": 1},
            "B": {"rate": "k1 * A - k2 * B^2 - k3 * B * C", "initial": 0},
            "C": {"rate": "k2 * B^2", "initial": 0},
        },
        outputs={name.lower(): {"equals": name} for name in "ABC"},
    )
    found = after(kind(model), {"t": times} | dict(zip("abc", readings, strict=True)))
    assert (abs(systems.scores(found, truth)) < 4).all()
    assert found.params == pytest.approx(truth, rel=0.05)
