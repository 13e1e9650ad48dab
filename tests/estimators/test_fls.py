import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import rpe

D, M = np.array([[2, 0.5], [0.5, 1]]), np.array([[1, -0.3], [-0.3, 3]])
WEIGHT, START = np.array([[1.0, 2], [2, 4]]), np.array([1.0, -1])  # a singular initial cost
GENERAL = rpe.Model(
    inputs=["u"],
    states={"p": {"next": "cos(t) * p + 0.3 * q + u"}, "q": {"next": "u * p + 0.9 * q - 1"}},
    outputs={"y1": {"equals": "p + u * q + t"}, "y2": {"equals": "sin(t) * q + 2"}},
)


def general_cost(y, u, mu, weight):
    """The cost is Σ (A·x - b)ᵀ·W·(A·x - b) over these three terms."""
    count, t = len(u), np.arange(len(u))
    f = [[[np.cos(k), 0.3], [u[k], 0.9]] for k in t[:-1]]
    steps = np.eye(2 * count - 2, 2 * count, 2) - np.pad(block_diag(*f), ((0, 0), (0, 2)))
    sensors = block_diag(*[[[1, u[k]], [0, np.sin(k)]] for k in t])
    return [
        (steps, np.c_[u[:-1], -np.ones(count - 1)].ravel(), np.kron(np.eye(count - 1), mu * D)),
        (sensors, (y - np.c_[t, np.full(count, 2)]).ravel(), np.kron(np.eye(count), M)),
        (np.eye(2, 2 * count), START, weight),
    ]


@pytest.mark.parametrize("mu", [0.01, 1, 1000])
@pytest.mark.parametrize("weight", [0 * WEIGHT, WEIGHT, WEIGHT + np.eye(2)])
def test_the_general_form_minimises_its_cost(mu, weight):
    rng = np.random.default_rng(0)
    y, u = rng.standard_normal((30, 2)), rng.uniform(-1, 1, 30)
    estimator = rpe.FLS(GENERAL, mu=mu, D=D, M=M, initial=START, initial_weight=weight)
    path = estimator.smooth(y, u).state.to_numpy().ravel()
    terms = general_cost(y, u, mu, weight)
    curvature, pull = sum(a.T @ w @ a for a, _, w in terms), sum(a.T @ w @ b for a, b, w in terms)
    assert abs(curvature @ path - pull).max() < 1e-10
    assert_allclose(path, np.linalg.solve(curvature, pull), atol=1e-9)
    assert_allclose(estimator.run(y, u).state.iloc[-1], path[-2:])
    costs = [(a @ path - b) @ w @ (a @ path - b) for a, b, w in terms[:2]]
    assert_allclose(estimator.frontier(y, u, mu=[mu]).iloc[0, :2] * [mu, 1], costs)


def test_weights_that_vary_in_time_minimise_their_cost():
    rng = np.random.default_rng(0)
    y, u = rng.standard_normal((30, 2)), rng.uniform(-1, 1, 30)
    dynamic, measured = (
        r @ r.transpose(0, 2, 1) + np.eye(2) for r in rng.normal(size=(2, 30, 2, 2))
    )
    estimator = rpe.FLS(GENERAL, mu=3, D=dynamic, M=measured)
    weights = block_diag(*3 * dynamic[:-1]), block_diag(*measured)
    terms = [(a, b, w) for (a, b, _), w in zip(general_cost(y, u, 3, 0), weights, strict=False)]
    curvature, pull = sum(a.T @ w @ a for a, _, w in terms), sum(a.T @ w @ b for a, b, w in terms)
    path = np.linalg.solve(curvature, pull)
    assert_allclose(estimator.smooth(y, u).state.to_numpy().ravel(), path, atol=1e-9)
    costs = [(a @ path - b) @ w @ (a @ path - b) for a, b, w in terms]
    assert_allclose(estimator.frontier(y, u, mu=[3]).iloc[0, :2] * [3, 1], costs)
    estimator.run(y[:10], u[:10])
    assert_allclose(copy.copy(estimator).run(y[10:], u[10:]).state.iloc[-1], path[-2:])


def test_a_cheap_step_takes_the_whole_jump_and_too_few_weights_are_told():
    y, u, weights = np.repeat([0.0, 5], 5), np.ones(10), np.where(np.arange(9) == 4, 1e-9, 1)
    assert_allclose(rpe.FLS(1, mu=100, D=weights).smooth(y, u).params["u1"], y, atol=1e-5)
    short = rpe.FLS(1, M=weights)
    with pytest.raises(rpe.DataError, match="M has 9 weights, and 10 samples need 10"):
        short.smooth(y, u)
    short.run(y, u)
    assert "the last was used" in short.notes[-1]
    with pytest.raises(rpe.ModelError, match=r"M\[1\] must be positive definite"):
        rpe.FLS(2, M=[1, 0, 1])


def regression(count=300):
    """One coefficient jumps, and the other moves smoothly."""
    rng, k = np.random.default_rng(0), np.arange(count)
    path = np.c_[np.where(k < count // 2, 2.0, 4.0), np.sin(2 * np.pi * k / count)]
    u = rng.standard_normal((count, 2))
    return (u * path).sum(axis=1) + 0.05 * rng.standard_normal(count), u, path


def test_it_follows_a_jump_and_a_smooth_change():
    y, u, path = regression()
    found = rpe.FLS(["jumps", "glides"], mu=1).smooth(y, u).params
    away = abs(np.arange(300) - 149.5) > 10
    assert list(found) == ["jumps", "glides"]
    assert abs(found - path)[away].max(axis=None) < 0.15
    steps = np.diff(found, axis=0, prepend=found.iloc[:1], append=found.iloc[-1:])
    assert (
        abs(np.diff(steps, axis=0) + u * (y - (u * found).sum(axis=1).to_numpy())[:, None]).max()
        < 1e-10
    )


def test_the_frontier_is_convex_and_ends_at_least_squares():
    y, u, _ = regression()
    frontier = rpe.FLS(2).frontier(y, u, mu=10.0 ** np.arange(-2, 11))
    slopes = np.diff(frontier["measurement_cost"]) / np.diff(frontier["dynamic_cost"])
    assert (np.diff(frontier["dynamic_cost"]) < 0).all()
    assert ((-slopes > frontier.index[:-1]) & (-slopes < frontier.index[1:])).all()
    coefficients, (residual,), *_ = np.linalg.lstsq(u, y)
    end = frontier.iloc[-1]
    assert_allclose(
        end[["mean.u1", "mean.u2", "measurement_cost"]], [*coefficients, residual], atol=1e-3
    )
    assert end["sd.u1"] < 1e-5 and frontier["sd.u1"][1.0] == pytest.approx(1, abs=0.05)


def test_a_row_with_a_missing_regressor_is_left_out():
    y, u, _ = regression(40)
    u[[0, 17], 0] = np.nan
    whole = ~np.isnan(u[:, 0])
    assert_allclose(
        rpe.FLS(2).smooth(y, u).params[whole], rpe.FLS(2).smooth(y[whole], u[whole]).params
    )


@pytest.mark.parametrize(
    "options, words",
    [
        ({"mu": 0}, "mu"),
        ({"D": [[1, 2], [0, 1]]}, "D .* not symmetric"),
        ({"D": [[1, 1], [1, 1]]}, "D must be positive definite"),
        ({"M": [[1, 0], [0, 2]]}, "M must be 1 by 1"),
        ({"initial": [1, 2]}, "initial_weight"),
        (
            {"model": rpe.Model(states={"x": {"next": "x^2"}}, outputs={"y": {"equals": "x"}})},
            "linear",
        ),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(rpe.ModelError, match=words):
        rpe.FLS(**{"model": 2} | options)
