"""RPE and the LEKF on simulated systems. `benchmarks/accuracy.py` has the long versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpe
from tests import systems

pytestmark = pytest.mark.parametrize("kind", [rpe.RPE, rpe.LEKF])
TRUTH = {"a": -0.8, "b": 1.0}


def after(estimator, table):
    estimator.run(table, keep=())
    return estimator


@pytest.mark.parametrize("start, forgetting", [(-0.1, 1), (-3, 1), (-0.1, 0.99)])
def test_errors_match_their_standard_errors(kind, start, forgetting):
    model = systems.first_order(start)
    tables = [systems.first_order_record(seed, 500) for seed in range(30)]
    scores = [systems.scores(after(kind(model, forgetting=forgetting), t), TRUTH) for t in tables]
    assert np.abs(scores).max() < 4
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.35  # 1 ± 0.13 by chance


def test_the_papers_discrete_system(kind):
    estimator = after(kind(systems.second_order()), systems.second_order_record(0))
    assert np.abs(systems.scores(estimator, systems.SECOND_ORDER_TRUTH)).max() < 3
    assert max(estimator.stderr.values()) < 0.05
    # An autoregression's predictor has its coefficients for a gain, and its noise for Λ.
    assert_allclose(estimator.gain.ravel(), [1.0, -0.2], atol=0.08)
    assert estimator.innovation_cov[0, 0] == pytest.approx(0.2, rel=0.1)


def test_nonlinear_with_two_outputs_uneven_times_and_missing_readings(kind):
    estimator = after(kind(systems.reactor()), systems.reactor_record(0))
    assert np.abs(systems.scores(estimator, systems.REACTOR_TRUTH)).max() < 3
    assert max(estimator.stderr.values()) < 0.05


@pytest.mark.parametrize("shape", ["step", "ramp"])
@pytest.mark.parametrize("keys, forgetting", [({}, 0.99), ({"drift": 0.02}, 1)])
def test_a_changing_parameter_is_tracked(kind, shape, keys, forgetting):
    k = np.arange(4000)
    b = np.where(k < 1200, 1.0, 2.0) if shape == "step" else 1 + k / 4000
    estimator = kind(systems.first_order(**keys), forgetting=forgetting)
    error = estimator.run(systems.first_order_record(0, 4000, b=b)).params["b"].to_numpy() - b
    for stretch in (slice(500, 1200), slice(1600, 2600), slice(2600, None)):
        assert np.sqrt(np.mean(error[stretch] ** 2)) < 0.15


@pytest.mark.parametrize("noise", [0, 1])
def test_an_idle_plant_winds_nothing_up(kind, noise):
    moving = systems.switching(np.random.default_rng(0), 1000)
    u = np.r_[moving, np.ones(100_000), moving]
    table = systems.first_order_record(
        0, u=u, b=1 + 0.5 * (np.arange(len(u)) > 100_999), noise=noise
    )
    estimator = after(kind(systems.first_order(), forgetting=0.99), table[:-1000])
    assert all(0.2 < sd <= 1 for sd in estimator.stderr.values())  # only b/a shows, and it says so
    assert estimator.params["b"] / estimator.params["a"] == pytest.approx(-1.25, abs=0.1)
    estimator.run(table[-1000:])
    assert estimator.params == pytest.approx({"a": -0.8, "b": 1.5}, abs=0.25 if noise else 0.01)


def test_drift_widens_a_parameter_by_the_root_of_time(kind):
    estimator = after(kind(systems.first_order(drift=0.05)), systems.first_order_record(0, 200))
    before = estimator.param_cov
    estimator.update(None, 1.0, 99.5 + 16)
    assert_allclose(estimator.param_cov - before, [[0, 0], [0, 0.05**2 * 16]], atol=1e-12)


def test_bounds_hold_and_fixed_parameters_stay_out(kind):
    table = systems.first_order_record(0, 500)
    history = kind(systems.first_order(max=0.7)).run(table)
    assert 0.69 < history.params["b"].iloc[-1] <= history.params["b"].max() <= 0.7
    fixed = after(kind(systems.first_order(value=1, fixed=True)), table)
    assert fixed.params == pytest.approx({"a": -0.8}, abs=0.08)


def test_the_predictor_stays_stable(kind):
    for seed in range(10):
        history = kind(systems.first_order(), startup=0).run(systems.first_order_record(seed, 200))
        poles = np.exp(0.5 * history.params["a"]) * (1 - history.gain["x.y"])
        assert poles.abs().max() <= 1 + 1e-3


def test_an_unstable_plant_in_closed_loop(kind):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(1000):
        y = x + 0.05 * rng.standard_normal()
        rows.append({"y": y, "u": -0.9 * y + rng.standard_normal()})
        x = 1.2 * x + rows[-1]["u"] + 0.1 * rng.standard_normal()
    model = rpe.Model(
        inputs=["u"],
        parameters={"a": 1.5, "b": 0.5},
        states={"x": {"next": "a * x + b * u", "initial": 0}},
        outputs={"y": {"equals": "x"}},
    )
    estimator = after(kind(model), pd.DataFrame(rows))
    assert np.abs(systems.scores(estimator, {"a": 1.2, "b": 1})).max() < 3


def test_a_regression_equals_least_squares(kind):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(400)
    y = 3 + 2 * u + 0.1 * rng.standard_normal(400)
    wide = {"value": 0, "sd": 100}
    model = rpe.Model(
        inputs=["u"], parameters={"b": wide, "c": wide}, outputs={"y": {"equals": "b * u + c"}}
    )
    estimator = kind(model, innovation_cov=0.01, adapt=False)
    estimator.run(y, u)
    rows = np.c_[u, np.ones(400)]
    covariance = np.linalg.inv(rows.T @ rows / 0.01 + np.eye(2) / 100**2)
    assert_allclose(list(estimator.params.values()), covariance @ rows.T @ y / 0.01, rtol=1e-6)
    assert_allclose(estimator.param_cov, covariance, rtol=1e-6)


def test_an_unknown_initial_state_is_found(kind):
    keys = systems.first_order()._keys
    model = rpe.Model(**keys | {"states": {"x": {"rate": "a * x + b * u"}}})
    table = systems.first_order_record(0, 500)
    table["y"] += 1000 * np.exp(-0.8 * table["t"])
    estimator = after(kind(model), table)
    assert estimator.params["a"] == pytest.approx(-0.8, abs=0.002)
    assert estimator.innovation_cov[0, 0] < 0.2


def test_an_empty_tank_does_not_stop_the_estimator(kind):
    model = rpe.Model(
        inputs=["u"],
        parameters={"k": {"value": 0.3, "min": 0}},
        states={"h": {"rate": "u - k * sqrt(max(h, 0))", "initial": 0}},
        outputs={"y": {"equals": "h", "noise": 0.02}},
    )
    table = model.simulate({"u": np.arange(300) // 30 % 2}, {"k": 0.5}, noise=True, seed=0)
    assert after(kind(model), table).params["k"] == pytest.approx(0.5, abs=0.005)


def test_forecast_bands_hold_the_noise_and_the_parameters(kind):
    model = rpe.Model(
        inputs=["u"],
        parameters={"b": {"value": 2, "sd": 0.3}},
        states={"x": {"next": "0.5 * x + b * u", "initial": 0}},
        outputs={"y": {"equals": "x"}},
    )
    estimator = kind(model, gain=0.4, gain_sd=0, innovation_cov=1, adapt=False)
    estimator.update(0.0, 1.0)
    ahead = estimator.forecast(3)
    response = np.array([1, 1.5, 1.75])
    assert_allclose(ahead.mean["y"], 2 * response)
    assert_allclose(ahead.sd["y"] ** 2, (0.3 * response) ** 2 + [1, 1.16, 1.2])
    assert ahead.mean.index.tolist() == [1, 2, 3]


def test_one_far_forecast_equals_many_near_ones(kind):
    estimator = after(kind(systems.first_order()), systems.first_order_record(0, 200))
    near, far = estimator.forecast(10), estimator.forecast({"t": [104.5], "u": [np.nan]})
    assert_allclose([far.mean.iloc[0], far.sd.iloc[0]], [near.mean.iloc[-1], near.sd.iloc[-1]])


@pytest.mark.parametrize(
    "options, words",
    [
        ({"forgetting": 0}, "forgetting"),
        ({"forgetting": 1.1}, "forgetting"),
        ({"forgetting": np.nan}, "forgetting"),
        ({"startup": -1}, "startup"),
        ({"startup": 100, "textbook": True}, "startup"),
        ({"gain": [[1, 2]]}, "gain must be 1 by 1"),
        ({"gain_sd": -1}, "gain_sd"),
        ({"innovation_cov": 0}, "innovation_cov"),
        ({"adapt": "no"}, "adapt"),
    ],
)
def test_bad_options_are_named(kind, options, words):
    with pytest.raises(rpe.ModelError, match=words):
        kind(systems.first_order(), **options)
