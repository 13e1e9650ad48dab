"""EKF and UKF on nonlinear models, against their textbook forms in NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import rpe
from tests import systems

both = pytest.mark.parametrize("kind", [rpe.EKF, rpe.UKF])


def scalar(equals, start, sd, noise=None, **keys):
    state = {"next": "x", "initial": start, "initial_sd": sd}
    return rpe.Model(states={"x": state}, outputs={"y": {"equals": equals, "noise": noise}}, **keys)


@pytest.mark.parametrize("speed, tolerance", [(1, 1e-6), (1e5, 2e-3)])
def test_the_continuous_discrete_ekf_integrates_the_riccati_equation(speed, tolerance):
    model = rpe.Model(
        constants={"speed": speed},
        states={
            "a": {"rate": "1 - a * b", "initial": 2, "initial_sd": 0.3, "noise": "0.2 * a"},
            "b": {"rate": "speed * (a - b)", "initial": 1, "noise": 0.1},
        },
        outputs={"y": {"equals": "a", "noise": 1}},
    )

    def rate(_, z):
        (a, b), p = z[:2], z[2:].reshape(2, 2)
        slopes = np.array([[-b, -a], [speed, -speed]])
        change = slopes @ p + p @ slopes.T + np.diag([(0.2 * a) ** 2, 0.01])
        return np.r_[1 - a * b, speed * (a - b), change.ravel()]

    end = solve_ivp(rate, (0, 2), [2, 1, 0.09, 0, 0, 0], "LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
    estimator = rpe.EKF(model)
    estimator.run([None, None], t=[0, 2])
    assert_allclose(estimator.state, end[:2], rtol=1e-6)
    assert_allclose(estimator.state_cov.ravel(), end[2:], rtol=tolerance)


def test_iterating_finds_the_most_probable_state():
    estimator = rpe.EKF(scalar("x^3", 1, 0.5, 0.1), iterations=30)
    estimator.update(5)
    best = minimize_scalar(lambda x: ((x - 1) / 0.5) ** 2 + ((5 - x**3) / 0.1) ** 2, (1, 2)).x
    assert estimator.state[0] == pytest.approx(best, rel=1e-7)
    assert estimator.state_cov[0, 0] == pytest.approx(1 / (4 + (3 * best**2 / 0.1) ** 2), rel=1e-6)
    assert estimator.prediction.tolist() == [1]


def test_the_ukf_equals_the_scaled_unscented_transform():
    model = rpe.Model(
        noises=["w"],
        states={
            "a": {"next": "sin(a) * b + a * exp(0.2 * w)", "initial": 1, "initial_sd": 0.3},
            "b": {"next": "a * a - b", "initial": 0.5, "initial_sd": 0.4},
        },
        outputs={"y": {"equals": "a", "noise": 1}},
    )
    estimator = rpe.UKF(model)
    estimator.run([None, None])
    spread = np.sqrt(3) * np.diag([0.3, 0.4, 1])  # α = 1 for these three directions
    a, b, w = (np.array([1, 0.5, 0]) + np.vstack([np.zeros(3), spread, -spread])).T
    points = np.c_[np.sin(a) * b + a * np.exp(0.2 * w), a * a - b]
    mean = points[1:].mean(axis=0)
    assert_allclose(estimator.state, mean)
    assert_allclose(estimator.state_cov, (points - mean).T * [2, *[1 / 6] * 6] @ (points - mean))


def test_the_ukf_has_a_squares_exact_moments():
    estimator = rpe.UKF(scalar("x^2", 3, 2))
    estimator.update(None)
    assert_allclose([estimator.prediction[0], estimator.innovation_cov[0, 0]], [13, 144 + 32])


def test_sigma_points_stay_in_the_equations_domain():
    history = rpe.UKF(scalar("log(x)", 1, 5, 0.1)).run(np.full(200, np.log(2)))
    assert history.state["x"].iloc[-1] == pytest.approx(2, abs=0.02)


@both
def test_noise_that_grows_with_the_state(kind):
    estimator = kind(scalar("x * (1 + 0.1 * v)", 20, 1, noises=["v"]))
    estimator.update(25)
    assert_allclose([estimator.innovation_cov[0, 0], estimator.state[0]], [5, 21])


@both
def test_an_unknown_state_behind_a_nonlinear_sensor(kind):
    estimator = kind(scalar("log(x)", None, None, 0.01))
    estimator.update(np.log(500))
    assert_allclose([estimator.state[0], estimator.state_cov[0, 0]], [500, 25])


@both
def test_joint_filters_learn_and_smooth_the_parameters(kind):
    table, estimator = systems.reactor_record(0, 400), kind(systems.reactor(noisy=True), joint=True)
    smoothed = estimator.smooth(table)
    filtered = estimator.run(table)
    assert estimator.params == pytest.approx(systems.REACTOR_TRUTH, rel=0.05)
    assert_allclose(smoothed.params.iloc[0], filtered.params.iloc[-1], rtol=1e-6)
    assert (smoothed.state_sd <= filtered.state_sd + 1e-9).all(axis=None)
    assert kind(systems.reactor(noisy=True)).params == {}


@both
def test_a_drifting_parameter_is_a_random_walk(kind):
    drifting = rpe.Model(
        parameters={"level": {"value": 0, "sd": 2, "drift": 0.5}},
        outputs={"y": {"equals": "level", "noise": 1}},
    )
    y = np.random.default_rng(0).standard_normal(30)
    ours = kind(drifting, joint=True).run(y, t=4 * np.arange(30))
    walk = rpe.EKF(rpe.Model.linear(1, 1, Q=1, R=1, P0=4)).run(y)
    assert_allclose(np.c_[ours.params, ours.stderr], np.c_[walk.state, walk.state_sd], atol=1e-12)


def test_sigma_points_keep_away_from_a_pole_at_a_bound():
    model = rpe.Model(
        parameters={"volume": {"value": 0.4, "min": 0.01}},
        outputs={"y": {"equals": "1 / volume", "noise": 0.1}},
    )
    assert rpe.UKF(model, joint=True).run(np.full(30, 2.0)).params["volume"].iloc[
        -1
    ] == pytest.approx(0.5, abs=0.01)
