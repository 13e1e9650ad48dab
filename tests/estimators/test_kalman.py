"""EKF, UKF and the innovations filter on linear models, against peers and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import rpe
from tests import systems

both = pytest.mark.parametrize("kind", [rpe.EKF, rpe.UKF])
seeds, sizes = st.integers(0, 10_000), st.integers(1, 4)


def random_model(seed, n, m, count=40):
    rng = np.random.default_rng(seed)
    f, h, q, r, p = (rng.standard_normal(s) for s in ((n, n), (m, n), (n, n), (m, m), (n, n)))
    f *= rng.uniform(0.3, 1.05) / abs(np.linalg.eigvals(f)).max()
    matrices = {"F": f, "H": h, "Q": q @ q.T + 0.1 * np.eye(n), "R": r @ r.T + 0.1 * np.eye(m)}
    matrices |= {"G": rng.standard_normal((n, 1)), "D": rng.standard_normal((m, 1))}
    start = {"x0": rng.standard_normal(n), "P0": p @ p.T}
    return matrices, start, rng.standard_normal((count, m)), rng.standard_normal((count, 1))


def statsmodels_result(matrices, start, y, u):
    m, n = matrices["H"].shape
    peer = KalmanSmoother(m, n, tolerance=0)
    peer.bind(np.ascontiguousarray(y))
    peer["design"], peer["transition"], peer["selection"] = matrices["H"], matrices["F"], np.eye(n)
    peer["state_cov"], peer["obs_cov"] = matrices["Q"], matrices["R"]
    peer["state_intercept"], peer["obs_intercept"] = matrices["G"] @ u.T, matrices["D"] @ u.T
    peer.initialize_known(start["x0"], start["P0"]) if start else peer.initialize_diffuse()
    return peer.smooth()


def deviations(covariances):
    return np.sqrt(np.diagonal(covariances))


@both
@given(seeds, sizes, sizes)
def test_random_models_equal_statsmodels(kind, seed, n, m):
    matrices, start, y, u = random_model(seed, n, m)
    y[np.random.default_rng(seed).random(y.shape) < 0.2] = np.nan
    estimator = kind(rpe.Model.linear(**matrices, **start))
    peer = statsmodels_result(matrices, start, y, u)
    filtered, smoothed = estimator.run(y, u), estimator.smooth(y, u)
    for ours, theirs in (
        (estimator.loglik, peer.llf),
        (estimator.state_cov, peer.filtered_state_cov[:, :, -1]),
        (filtered.state, peer.filtered_state.T),
        (smoothed.state, peer.smoothed_state.T),
        (smoothed.state_sd, deviations(peer.smoothed_state_cov)),
    ):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@both
@given(seeds, sizes, st.integers(1, 2))
def test_a_diffuse_start_equals_generalised_least_squares(kind, seed, n, m):
    matrices, _, y, u = random_model(seed, n, m, count=12)
    f, h = matrices["F"], matrices["H"]
    steps = np.kron(np.eye(11, 12, 1), np.eye(n)) - np.kron(np.eye(11, 12), f)
    design = np.vstack([np.kron(np.eye(12), h), steps])
    target = np.r_[(y - u @ matrices["D"].T).ravel(), (u[:-1] @ matrices["G"].T).ravel()]
    whiten = np.linalg.inv(
        np.linalg.cholesky(block_diag(*[matrices["R"]] * 12, *[matrices["Q"]] * 11))
    )
    solver = np.linalg.pinv(whiten @ design)
    estimator = kind(rpe.Model.linear(**matrices))
    smoothed = estimator.smooth(y, u)
    assert_allclose(
        smoothed.state.to_numpy().ravel(), solver @ whiten @ target, rtol=1e-6, atol=1e-8
    )
    assert_allclose(smoothed.state_sd.to_numpy().ravel(), np.linalg.norm(solver, axis=1), rtol=1e-6)
    assert np.isinf(estimator.run(y, u).state_sd.iloc[0]).any() == (m < n)


@given(seeds, sizes, sizes)
def test_the_innovations_filter_agrees_once_settled(seed, n, m):
    matrices, start, y, u = random_model(seed, n, m, count=1500)
    model = rpe.Model.linear(**matrices, **start)
    full, frozen = rpe.EKF(model), rpe.InnovationsFilter(model)
    assert_allclose(*(e.run(y, u).prediction.iloc[-5:] for e in (frozen, full)), atol=1e-8)
    assert_allclose(frozen.innovation_cov, full.innovation_cov, rtol=1e-8)
    assert_allclose(frozen.gain, matrices["F"] @ full.gain, atol=1e-8)
    assert_allclose(*(e.forecast(6).sd for e in (frozen, full)), rtol=1e-8)


@both
def test_us_macro_equals_kfas(kind, record):
    y, reference = record("us_macro/kfas_input").iloc[:, 1:], record("us_macro/ref_kfas_smoothing")
    estimator = kind(rpe.Model.linear(np.eye(3), np.eye(3), Q=1, R=1, x0=0, P0=1e6))
    filtered, smoothed = estimator.run(y.to_numpy()), estimator.smooth(y.to_numpy())
    assert estimator.loglik == pytest.approx(-205310.9767, abs=5e-5)
    assert_allclose(filtered.state, reference[["a1", "a2", "a3"]], atol=1e-6, rtol=0)
    assert_allclose(smoothed.state, reference.filter(like="alphahat"), atol=1e-6, rtol=0)


@both
def test_published_likelihoods(kind, record):
    nile = kind(systems.example("nile").with_params(q=1469.1**0.5, r=15099**0.5))
    nile.run(record("nile/nile"))
    assert nile.loglik == pytest.approx(-632.5456, abs=5e-5)
    published = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.597112, "Ci": 18.94635}
    published |= {"sigw": 0.521344, "sigv": 0.034325, "Tw0": 26.594539}
    house = kind(systems.example("house").with_params(**published))
    house.run(record("building_armadillo/armadillo")[:-1])
    assert house.loglik == pytest.approx(331.0576, abs=1e-4)


def level(unit=1, **changes):
    variances = {key: value * unit**2 for key, value in ({"R": 1, "P0": 1} | changes).items()}
    return rpe.Model.linear(1, 1, x0=0, **variances)


@both
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_exact_cases(kind, unit):
    close = kind(
        rpe.Model.linear(np.eye(2), [[1, 1], [1, 1 + 1e-9]], R=1e-18 * unit**2, P0=unit**2)
    )
    close.update([0, 0])
    assert_allclose(close.state_cov / unit**2, [[0.4, -0.4], [-0.4, 0.4]], rtol=1e-3)

    perfect = kind(level(unit, R=0, Q=1)).run([3 * unit, 4 * unit])
    assert_allclose(perfect.state["x1"] / unit, [3, 4])
    assert (perfect.state_sd == 0).all(axis=None)

    pair = kind(rpe.Model.linear(np.eye(2), np.eye(2), R=unit**2, P0=unit**2))
    pair.update([0, 0])
    assert pair.loglik + 2 * np.log(unit) == pytest.approx(-2.53102, abs=1e-5)

    assert_allclose(kind(level(unit, Q=1)).run([2 * unit]).state, unit)
    assert_allclose(kind(level(unit, Q=2)).smooth([np.nan, 4 * unit]).state["x1"] / unit, [1, 3])


@both
def test_a_long_run_keeps_the_covariance_valid(kind):
    estimator = kind(rpe.Model.linear([[1, 1], [0, 1]], [1, 0], Q=1e-6, R=1, P0=1))
    estimator.run(np.random.default_rng(0).standard_normal(100_000), keep=())
    assert (estimator.state_cov == estimator.state_cov.T).all()
    assert np.linalg.eigvalsh(estimator.state_cov).min() > 0


@both
def test_a_perfect_reading_may_repeat_but_not_disagree(kind):
    estimator = kind(rpe.Model.linear(np.eye(2), [[0.3, 0.7], [0.6, 1.4]], P0=[[2, 1], [1, 3]]))
    estimator.run([[1, 2], [1, 2]])
    assert estimator.state @ [0.3, 0.7] == pytest.approx(1)
    with pytest.raises(rpe.DivergenceError, match=r"sample 2: .*'y1' to be known exactly"):
        estimator.update([1.5, 3])


@both
def test_a_state_that_nothing_shows_stays_unknown(kind):
    estimator = kind(rpe.Model.linear(np.eye(3), [[1, 0, 0], [0, 0.3, 0.7]], Q=1, R=1))
    y = np.random.default_rng(0).standard_normal((30, 2))
    for history in (estimator.run(y), estimator.smooth(y)):
        assert np.isinf(history.state_sd).all().tolist() == [False, True, True]
        assert (
            np.isfinite(history.state).all(axis=None) and np.isfinite(history.state_sd["x1"]).all()
        )
    assert np.isfinite(estimator.innovation_cov).all()


@both
def test_smoothing_a_system_with_no_noise_and_a_fast_mode(kind):
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    f = turn @ np.diag([0.99, 0.2]) @ turn.T
    y = np.random.default_rng(0).standard_normal(200)
    powers = np.array([np.linalg.matrix_power(f, k) for k in range(200)])
    covariance = np.linalg.inv(np.eye(2) + powers[:, 0].T @ powers[:, 0])
    smoothed = kind(rpe.Model.linear(f, [1, 0], R=1, P0=1)).smooth(y)
    assert_allclose(smoothed.state, powers @ covariance @ powers[:, 0].T @ y, atol=1e-6)
    assert_allclose(smoothed.state_sd.iloc[0], np.sqrt(covariance.diagonal()), rtol=1e-6)


@both
def test_a_noise_shared_with_the_reading_equals_one_carried_as_a_state(kind):
    shared = rpe.Model(
        noises=["e"],
        states={"x": {"next": "0.9 * x + 0.5 * e", "initial": 0, "initial_sd": 1, "noise": 0.2}},
        outputs={"y1": {"equals": "x + e", "noise": 0.1}},
    )
    carried = {"F": np.array([[0.9, 0.5], [0, 0]]), "H": np.ones((1, 2)), "Q": np.diag([0.04, 1])}
    carried |= {"R": 0.01 * np.eye(1), "G": np.zeros((2, 1)), "D": np.zeros((1, 1))}
    y = np.random.default_rng(0).standard_normal((200, 1))
    y[5] = np.nan
    peer = statsmodels_result(carried, {"x0": np.zeros(2), "P0": np.eye(2)}, y, np.zeros((200, 1)))
    estimator = kind(shared)
    assert_allclose(estimator.smooth(y).state["x"], peer.smoothed_state[0], atol=1e-9)
    assert_allclose(estimator.run(y).state["x"], peer.filtered_state[0], atol=1e-9)
    assert estimator.loglik == pytest.approx(peer.llf)
    assert_allclose(rpe.InnovationsFilter(shared).run(y).prediction.iloc[-1], estimator.prediction)


@both
def test_a_gap_of_several_steps_equals_missing_readings(kind):
    model = rpe.Model(
        dt=2,
        states={"x": {"next": "1.2 * x - 0.5 * x[-1]", "noise": 1}},
        outputs={"y": {"equals": "x", "noise": 0.5}},
    )
    table = pd.DataFrame({"t": 2.0 * np.arange(20), "y": np.sin(np.arange(20))})
    table.loc[[3, 4, 5, 11], "y"] = np.nan
    for method in ("run", "smooth"):
        full, gappy = (getattr(kind(model), method)(t).to_frame() for t in (table, table.dropna()))
        assert_allclose(gappy, full.loc[gappy.index], atol=1e-10)


def test_what_rpe_learned_can_be_frozen():
    model = rpe.Model(
        inputs=["u"],
        parameters={"a1": 0, "a2": 0, "b": 0},
        states={"x": {"next": "a1 * x + a2 * x[-1] + b * u", "initial": 0}},
        outputs={"y": {"equals": "x"}},
    )
    learner, fresh = rpe.RPE(model), systems.second_order_record(1)
    learner.run(systems.second_order_record(0))
    frozen = rpe.InnovationsFilter(model.with_params(**learner.params), learner.gain)
    history = frozen.run(fresh)
    assert list(history.gain) == ["x.y", "x[-1].y"]
    assert history.innovation["y"].var() == pytest.approx(0.2, rel=0.07)
    assert frozen.innovation_cov[0, 0] == pytest.approx(0.2, rel=0.1)


def test_a_rate_models_steady_gain_comes_from_the_first_gap():
    keys = {"states": {"x": {"rate": "-x", "initial": 0, "noise": 1}}}
    keys |= {"outputs": {"y": {"equals": "x", "noise": 0.5}}}
    table = pd.DataFrame({"t": 0.3 * np.arange(100), "y": np.cos(np.arange(100))})
    waiting, told, full = (
        kind(rpe.Model(**keys, dt=dt)).run(table)
        for kind, dt in (
            (rpe.InnovationsFilter, None),
            (rpe.InnovationsFilter, 0.3),
            (rpe.EKF, None),
        )
    )
    assert_allclose(waiting.prediction, told.prediction, atol=1e-12)
    assert_allclose(
        told.to_frame().iloc[-1][["gain.x.y", "state.x"]],
        full.to_frame().iloc[-1][["gain.x.y", "state.x"]],
    )


@pytest.mark.parametrize(
    "model",
    [
        rpe.Model.linear(np.diag([1.1, 0.5]), [0, 1], Q=1, R=1),
        rpe.Model.linear(1, 0, Q=1, R=1),
        rpe.Model.linear(0.5, 1),
        rpe.Model(
            states={"x": {"rate": "x", "noise": 1}}, outputs={"y": {"equals": "0", "noise": 1}}
        ),
    ],
)
def test_a_model_with_no_steady_state_gain_is_refused(model):
    with pytest.raises(rpe.ModelError, match="no steady-state gain"):
        rpe.InnovationsFilter(model)


def test_a_long_season_with_a_diffuse_start_and_gaps():
    n = 53  # a trend and 52 weeks
    f = block_diag([[1, 1], [0, 1]], np.eye(n - 2, k=-1))
    f[2, 2:] = -1
    matrices = {"F": f, "H": np.eye(1, n) + np.eye(1, n, 2), "R": np.eye(1)}
    matrices |= {"Q": np.diag([0.1, 0.01, 0.05, *[0] * (n - 3)]), "G": np.zeros((n, 1))}
    y, u = np.random.default_rng(0).standard_normal((150, 1)), np.zeros((150, 1))
    y[[3, 20, 21]] = np.nan
    peer = statsmodels_result(matrices | {"D": np.zeros((1, 1))}, None, y, u)
    assert_allclose(
        rpe.EKF(rpe.Model.linear(**matrices)).smooth(y, u).state, peer.smoothed_state.T, atol=1e-8
    )


@pytest.mark.parametrize("n, noise", [(30, 1), (2, 0)])
def test_smoothing_with_noise_of_low_rank(n, noise):
    matrices, start, y, u = random_model(0, n, 1, count=200)
    loading = np.random.default_rng(1).standard_normal(n)
    matrices |= {"Q": np.outer(loading, loading), "R": noise * np.eye(1)}
    smoothed = rpe.EKF(rpe.Model.linear(**matrices, **start)).smooth(y, u)
    peer = statsmodels_result(matrices, start, y, u)
    assert_allclose(smoothed.state, peer.smoothed_state.T, atol=1e-7)
    assert_allclose(smoothed.state_sd**2, np.diagonal(peer.smoothed_state_cov), atol=1e-7)


def test_a_frozen_filter_ignores_its_states_units_and_refuses_an_unstable_gain():
    def covariance(unit):
        f, q = [[0.9, 1 / unit], [-0.2 * unit, 0.5]], np.diag([1, unit**2])
        return rpe.InnovationsFilter(rpe.Model.linear(f, [1, 0], Q=q, R=1)).forecast(1).sd

    assert_allclose(covariance(1e6), covariance(1))
    with pytest.raises(rpe.ModelError, match="unstable"):
        rpe.InnovationsFilter(rpe.Model.linear(0.5, 1, R=1), 2)
