import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rpe


def rows(seed, count=60, n=3):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((count, n)) * 10 ** rng.uniform(-6, 6, n)
    return u @ (1 / u.std(axis=0)) + rng.standard_normal(count), u


def values(estimator):
    return list(estimator.params.values())


def ols(y, u):
    scales = u.std(axis=0)
    fit = sm.OLS(y, u / scales).fit()
    return fit.params / scales, fit.cov_params() / np.outer(scales, scales)


@given(st.integers(0, 10_000), st.integers(1, 5), st.sampled_from([None, 7, 25, 30]))
def test_equals_least_squares_in_any_units(seed, n, window):
    y, u = rows(seed, n=n)
    estimator = rpe.RLS(n, window=window)
    history = estimator.run(y, u)
    params, covariance = ols(y[-(window or 0) :], u[-(window or 0) :])
    assert_allclose(values(estimator), params, rtol=1e-8)
    assert_allclose(estimator.param_cov, covariance, rtol=1e-7)
    assert_allclose(history.params.iloc[n - 1], np.linalg.solve(u[:n], y[:n]), rtol=1e-7)


def test_equals_r_on_us_macro(record):
    table = record("us_macro/macrodata").assign(one=1)
    history = rpe.RLS(["one", "m1"], output="cpi").run(table)
    expected = record("us_macro/ref_rls_R")[["beta1", "beta2"]]
    assert_allclose(history.params.iloc[2:], expected, rtol=0, atol=1e-8)


def test_forgetting_is_weighted_least_squares_with_honest_errors():
    y, u = rows(0, 4000, 2)
    estimator, roots = rpe.RLS(2, forgetting=0.9), 0.9 ** (np.arange(4000)[::-1] / 2)
    history = estimator.run(y, u)
    assert_allclose(values(estimator), ols(y * roots, u * roots[:, None])[0], rtol=1e-8)
    scores = ((history.params - 1 / u.std(axis=0)) / history.stderr).iloc[50:]
    assert np.sqrt((scores**2).mean(axis=None)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("sd", [None, 10])
def test_forgetting_does_not_wind_up(unit, sd):
    estimator = rpe.RLS(1, forgetting=0.9, sd=sd)
    for slope in (2, 3):
        history = estimator.run(
            np.r_[np.zeros(10_000), np.full(50, slope * unit)],
            np.r_[np.zeros(10_000), np.full(50, unit)],
        )
        assert np.isfinite(history.params).all(axis=None)
        assert estimator.params["u1"] == pytest.approx(slope, abs=0.01)
    assert np.isfinite(history.stderr).all(axis=None)
    assert history.params["u1"].iloc[9_999] == pytest.approx(2, abs=0.01)


def test_a_huge_row_leaves_no_trace_once_out_of_the_window():
    y, u = rows(0)
    y[20], u[20] = 1e15 * y[20], -1e14 * u[20]
    estimator = rpe.RLS(3, window=25)
    estimator.run(y[:46], u[:46])
    assert_allclose(values(estimator), ols(y[21:46], u[21:46])[0], rtol=1e-9)


def test_drift_settles_on_the_kalman_filter():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((5000, 2))
    path = np.c_[np.cumsum(0.05 * rng.standard_normal(5000)), np.ones(5000)]
    y = (u * path).sum(axis=1) + 0.5 * rng.standard_normal(5000)
    model = rpe.Model(
        inputs=["u1", "u2"],
        states={"a": {"next": "a", "noise": 0.05}, "b": {"next": "b"}},
        outputs={"y": {"equals": "a * u1 + b * u2", "noise": 0.5}},
    )
    peer = rpe.EKF(model).run(y, u)
    for sd in (None, 5):
        ours = rpe.RLS(2, drift={"u1": 0.05}, sd=sd).run(y, u)
        assert_allclose(ours.params.iloc[2000:], peer.state.iloc[2000:], atol=0.02)
        assert_allclose(ours.stderr.iloc[-1], peer.state_sd.iloc[-1], rtol=0.05)


def test_a_prior_is_weighed_against_the_estimated_noise():
    rng = np.random.default_rng(0)
    y, u = 3 * rng.standard_normal(20) + 1, rng.standard_normal((20, 2))
    estimator = rpe.RLS(2, sd=0.5)
    assert estimator.stderr == {"u1": 0.5, "u2": 0.5}
    estimator.run(y, u)
    noise = sm.OLS(y, u).fit().scale
    assert_allclose(values(estimator), np.linalg.solve(u.T @ u + noise / 0.25 * np.eye(2), u.T @ y))


@pytest.mark.parametrize("forgetting", [1, 0.95])
def test_regressors_that_never_vary_have_infinite_errors(forgetting):
    rng = np.random.default_rng(0)
    u = np.c_[np.ones(5000), rng.standard_normal(5000), np.full(5000, 0.3), np.zeros(5000)]
    estimator = rpe.RLS(4, forgetting=forgetting)
    estimator.run(2 + 3 * u[:, 1] + 0.01 * rng.standard_normal(5000), u)
    assert np.isinf(list(estimator.stderr.values())).tolist() == [True, False, True, True]
    assert np.array([1, 1, 0.3, 0]) @ values(estimator) == pytest.approx(5, abs=0.01)


def test_a_row_with_a_missing_regressor_is_skipped():
    y, u = rows(0)
    u[[0, 30], 1] = np.nan
    estimator = rpe.RLS(3)
    estimator.run(y, u)
    whole = ~np.isnan(u[:, 1])
    assert (estimator.samples, estimator.skipped) == (60, 2)
    assert_allclose(values(estimator), ols(y[whole], u[whole])[0])


@pytest.mark.parametrize(
    "options, words",
    [
        ({"regressors": 0}, "regressors"),
        ({"regressors": ["a", "a"]}, "name of its own"),
        ({"forgetting": 1.5}, "forgetting"),
        ({"window": 1}, "window"),
        ({"window": 10, "forgetting": 0.9}, "choose one"),
        ({"drift": [1, 2, 3]}, "drift must be one number"),
        ({"drift": {"u3": 1}}, "unknown parameter 'u3'"),
        ({"sd": -1}, "sd"),
        ({"sd": 0}, "sd"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(rpe.ModelError, match=words):
        rpe.RLS(**{"regressors": 2} | options)


@pytest.mark.parametrize("options", [{"forgetting": 0.9}, {"window": 50}])
def test_an_overload_code_is_forgotten(options):
    y, u = rows(0, 3000, 2)
    clean, spoiled = rpe.RLS(2, **options), rpe.RLS(2, **options)
    clean.run(y, u)
    y[100] = u[200, 1] = 9.9e37
    spoiled.run(y, u)
    assert spoiled.params == pytest.approx(clean.params)
    assert spoiled.stderr == pytest.approx(clean.stderr)


def test_round_off_never_separates_collinear_regressors():
    rng = np.random.default_rng(0)
    celsius = rng.normal(0, 10, 20_000)
    estimator = rpe.RLS(3)
    estimator.run(
        celsius + rng.standard_normal(20_000), np.c_[np.ones(20_000), celsius, 32 + 1.8 * celsius]
    )
    assert np.isinf(list(estimator.stderr.values())).all() and np.abs(values(estimator)).max() < 2
