import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import rpe
from rpe.diagnosis.fitting.fitted import Noise, Problem
from rpe.diagnosis.record import Record

MODEL = rpe.Model(
    inputs=["u"],
    parameters={"a": 0.7, "b": 1.0},
    states={
        "x": {"next": "a * x + b * u", "initial": 0},
        "z": {"next": "0.5 * z + x", "initial": 0},
    },
    outputs={"p": {"equals": "x + z"}, "q": {"equals": "z"}},
)
NOISE = Noise(*np.array([[0.3, 0.2], [0.1, 0.05], [0.4, 0.6], [20.0, 5.0]]))


@pytest.fixture(scope="module")
def fitted():
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(size=(200, 3)), np.arange(200)]
    rows[:, :2][random.random((200, 2)) < 0.2] = np.nan
    problem = Problem(MODEL, Record(rows, 2, np.zeros(200, bool)))
    return problem.at(problem.guess, NOISE, np.zeros(2))


def test_the_likelihood_is_that_of_statsmodels(fitted):
    rows, kept = fitted.problem.record.rows, np.exp(-1 / NOISE.lifetimes)
    peer = KalmanFilter(
        2,
        4,
        initialization="known",
        initial_state=np.zeros(4),
        initial_state_cov=np.diag([0, 0, *NOISE.disturbances**2]),
    )
    peer.bind(np.ascontiguousarray(rows[:, :2]))
    peer["transition"] = np.diag([0.7, 0.5, *kept]) + np.diag([1, 0, 0], -1)
    peer["design"], peer["selection"] = [[1, 1, 1, 0], [0, 1, 0, 1]], np.eye(4)
    peer["obs_cov"], peer["state_intercept"] = (
        np.diag(NOISE.readings**2),
        np.outer([1, 0, 0, 0], rows[:, 2]),
    )
    peer["state_cov"] = np.diag([*NOISE.process**2, *NOISE.disturbances**2 * (1 - kept**2)])
    ours = -np.sum(fitted.white**2 / 2 + fitted.log_sds + np.log(2 * np.pi) / 2)
    assert ours == pytest.approx(peer.loglike(), rel=1e-10)


def test_the_gradients_are_those_of_the_errors(fitted):
    for step, gradient in zip(1e-6 * np.eye(2), fitted.gradients.T, strict=True):
        up, down = (fitted.moved(fitted.values + sign * step).white for sign in (1, -1))
        assert (down - up) / 2e-6 == pytest.approx(gradient, abs=1e-6)
