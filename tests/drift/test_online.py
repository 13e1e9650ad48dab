"""Levels that are learned from the stream, trends, and idle plants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import rpe
from tests import systems
from tests.drift.test_paths import GAIN, GUESS, LEVEL
from tests.wandering import FAST, PLANTS, fast_gain, idle_record, rms, walk, with_drift

KINDS = {
    "RPE": rpe.RPE,
    "LEKF": rpe.LEKF,
    "EKF": lambda model: rpe.EKF(model.with_params(w=0.17, r=0.316), joint=True),
    "UKF": lambda model: rpe.UKF(model.with_params(w=0.17, r=0.316), joint=True),
}


@pytest.fixture(autouse=True)
def general_code(monkeypatch):
    """Compiling for these long records would take longer than running them."""
    monkeypatch.setenv("RPE_SPECIALIZE", "0")


@pytest.mark.parametrize("plant, level", [("fast gain", 0.01), ("slow gain", 0.005)])
def test_the_learned_level_tracks_as_well_as_the_best_with_hindsight(plant, level):
    model, name, make = PLANTS[plant]
    records = [make(seed, level) for seed in range(3)]

    def error(drift):
        runs = (rpe.RPE(with_drift(model, name, drift)).run(t).params[name] - p for t, p in records)
        return rms([each[200:] for each in runs])

    assert error(GUESS) < 1.15 * min(error(level * factor) for factor in (0.5, 1, 2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level, trend", [(0.005, False), (0.05, False), (3e-4, True)])
def test_every_estimator_of_parameters_learns_the_level(kind, level, trend):
    table, path = fast_gain(0, level, 6000, trend)
    estimator = KINDS[kind](with_drift(FAST, "b", GUESS, trend))
    assert estimator.params["q"] == 1
    history = estimator.run(table)
    assert abs(np.log(estimator.params["q"] / level)) < 3 * estimator.stderr["q"] / level
    assert 0.5 < estimator.learned.params["q"] / level < 2 and not estimator.notes
    assert np.mean(abs(history.params["b"] - path) < 1.96 * history.stderr["b"]) > 0.85


def test_a_level_follows_a_plant_that_becomes_restless():
    rng = np.random.default_rng(0)
    b = 1 + np.r_[np.zeros(10_000), walk(rng, 0.05, 3000, 0.5)]
    levels = rpe.RPE(GAIN).run(systems.first_order_record(0, len(b), b=b)).params["q"].to_numpy()
    assert levels[9999] < 0.002 and levels[-1] == pytest.approx(0.05, rel=0.3)


def test_a_level_keeps_its_bounds_and_a_fixed_one_is_a_number():
    table = fast_gain(0, 0.05, 500)[0]
    capped = rpe.RPE(with_drift(FAST, "b", {"value": 0.001, "max": 0.01})).run(table)
    assert capped.params["q"].max() == 0.01
    named, plain = (with_drift(FAST, "b", d) for d in ({"value": 0.05, "fixed": True}, 0.05))
    assert_allclose(rpe.RPE(named).run(table).params, rpe.RPE(plain).run(table).params)


def test_a_trend_is_statsmodels_filter_once_its_start_is_forgotten():
    rng = np.random.default_rng(0)
    y = walk(rng, 0.1, 200, trend=True) + rng.standard_normal(200)
    ours = rpe.EKF(with_drift(LEVEL, "level", 0.1, True), joint=True).run(y)
    peer = UnobservedComponents(y, "smooth trend", use_exact_diffuse=True).filter([1, 0.01])
    assert_allclose(ours.params["level"][120:], peer.filtered_state[0, 120:], atol=1e-6)
    assert_allclose(ours.stderr["level"][120:] ** 2, peer.filtered_state_cov[0, 0, 120:])


def test_rpe_carries_a_trend_over_a_gap_as_the_kalman_filter_does():
    t = np.r_[0:300, 330:360]
    y = 0.1 * t + np.random.default_rng(0).standard_normal(len(t))
    model = with_drift(LEVEL, "level", 0.01, True)
    ours = rpe.RPE(model, adapt=False, startup=0).run(y, t=t)
    theirs = rpe.EKF(model, joint=True).run(y, t=t)
    assert_allclose(ours.params, theirs.params, atol=1e-8)
    assert_allclose(ours.stderr, theirs.stderr, atol=1e-8)


@pytest.mark.parametrize("kind", ["RPE", "EKF"])
@pytest.mark.parametrize("jitter", [0, 0.01])
def test_an_idle_stretch_leaves_the_constants_alone(kind, jitter):
    table, estimator = idle_record(0, 30_000, jitter), KINDS[kind](with_drift(FAST, "b", 0.03))
    estimator.run(table[:2000], keep=())
    before, error = estimator.params["a"], estimator.stderr["a"]
    estimator.run(table[2000:-2000], keep=())
    assert abs(estimator.params["a"] - before) < error / 2 and estimator.stderr["a"] > 0.9 * error
    assert abs(systems.scores(estimator, {"a": -0.8, "b": 1.5})).max() < 3
    estimator.run(table[-2000:], keep=())
    assert estimator.stderr["a"] < 0.85 * error  # and it learns again


def test_a_slow_response_under_a_still_input_is_not_idle():
    model = with_drift(FAST, "b", 1e-6).with_params(a=-0.003, b=0.02, w=0)
    table = model.simulate({"t": np.arange(1500), "u": 1.0}, {"a": -0.002}, noise=True, seed=0)
    errors = rpe.EKF(model, joint=True).run(table).stderr["a"].to_numpy()
    assert errors[-1] < errors[500] / 4


def test_a_drift_that_hides_wrong_equations_is_told():
    table = fast_gain(0, 0.01, 2000)[0]
    estimator = rpe.RPE(GAIN)
    estimator.run(table.assign(y=table["y"].shift(1)))
    assert "Even with the drift" in estimator.notes[-1]


def test_a_monitor_takes_a_learned_drift_as_normal():
    history = rpe.Monitor(rpe.RPE(GAIN)).run(fast_gain(0, 0.02, 3000)[0])
    assert len(history.alarms) <= 2 and history.params["q"].iloc[-1] == pytest.approx(0.02, rel=0.5)


def test_those_that_cannot_learn_a_level_say_so():
    with pytest.raises(rpe.ModelError, match="learns no drift"):
        rpe.RPE(GAIN, textbook=True)
    with pytest.raises(rpe.ModelError, match="must be a number"):
        rpe.Model(narmax={"y": ["y[-1]"]}, parameters={"y[-1]": {"value": 0, "drift": "q"}})
