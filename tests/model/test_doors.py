"""Models from matrices and from Python functions."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import dlsim

import rpe
from tests import systems


def test_matrices_simulate_as_scipy_does():
    rng = np.random.default_rng(0)
    f, g, h, d = (rng.standard_normal(s) for s in ((60, 60), (60, 2), (3, 60), (3, 2)))
    x0, u = rng.standard_normal(60), rng.standard_normal((20, 2))
    table = rpe.Model.linear(f / 10, h, G=g, D=d, x0=x0).simulate(
        pd.DataFrame(u, columns=["u1", "u2"])
    )
    assert_allclose(table[["y1", "y2", "y3"]], dlsim((f / 10, g, h, d, 1), u, x0=x0)[1])


def test_matrices_have_a_text_form_with_the_same_noise():
    model = rpe.Model.linear(
        [[0.5, 1], [0, -0.2]], [1, 0], Q=[[1, 0.5], [0.5, 2]], R=0.3, G=[0, 1], x0=[1, 2], P0=4
    )
    table = model.simulate({"u1": np.sin(np.arange(50))}, noise=True, seed=0)
    expected = rpe.RPE(model).run(table).to_frame()
    written = rpe.Model.from_toml(model.to_toml())
    assert_allclose(rpe.RPE(written).run(table).to_frame(), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"Q": [[1, 2]]}, "Q must be 2 by 2"),
        ({"Q": [[1, 2], [0, 1]]}, "Q .* not symmetric"),
        ({"Q": [[1e-12, 2e-12], [2e-12, 1e-12]]}, "Q .* negative eigenvalue"),
        ({"R": -1}, "R .* negative"),
        ({"F": [[1, 2]]}, "F must be"),
        ({"H": [1, 2, 3]}, "H must be any by 2"),
        ({"G": [1, 0], "D": [[1, 2]]}, "D must be 1 by 1"),
        ({"x0": [1, 2, 3]}, "x0 must be"),
        ({"P0": np.inf}, "P0 .* not finite"),
        ({"F": "identity"}, "F must be an array"),
    ],
)
def test_bad_matrices_are_named(changes, words):
    with pytest.raises(rpe.ModelError, match=words):
        rpe.Model.linear(**{"F": np.eye(2), "H": [1, 0]} | changes)


def reactor_rate(x, u, p, t):
    k, decay, _ = p
    return [u[0] - k * x["a"] ** 2, k * x[0] ** 2 - decay * x[1]]


def reactor_outputs(x, u, p, t):
    return np.array([x[0], p["scale"] * x[1] / (1 + p["soft"] * x[1])])


def reactor():
    return rpe.Model.from_functions(
        rate=reactor_rate,
        equals=reactor_outputs,
        inputs=["feed"],
        constants={"soft": 0.1},
        parameters=systems.reactor()._keys["parameters"],
        states={"a": {"initial": 1}, "b": {"initial": 0.5}},
        outputs=["ya", "yb"],
    )


def test_functions_learn_what_the_same_equations_do(tmp_path):
    table, model = systems.reactor_record(0, 20), reactor()
    estimator = rpe.RPE(model, startup=0)
    estimator.run(table[:10])
    estimator.save(tmp_path / "state")
    with pytest.raises(rpe.ModelError, match="model=model"):
        rpe.load(tmp_path / "state")
    with pytest.raises(rpe.ModelError, match="no text form"):
        model.to_toml()
    resumed = rpe.load(tmp_path / "state", model=model).run(table[10:])
    expected = rpe.RPE(systems.reactor(), startup=0).run(table)
    assert_allclose(resumed.params, expected.params.iloc[10:], rtol=1e-4)


def test_a_parameter_of_the_noise_is_estimated_only_if_a_function_uses_it():
    model = rpe.Model.from_functions(
        equals=lambda x, u, p, t: p["level"],
        parameters={"r": 1, "level": 2},
        outputs={"y": {"noise": "r * level"}},
    )
    assert rpe.RPE(model).params == {"level": 2}


def halving(next_state):
    return rpe.Model.from_functions(
        next=next_state, equals=lambda x, u, p, t: x, states={"x": {"initial": 4}}, outputs=["y"]
    )


def test_an_exception_in_a_function_is_passed_on_with_its_sample():
    estimator = rpe.RPE(halving(lambda x, u, p, t: [math.sqrt(1.5 - t)]))
    with pytest.raises(rpe.DivergenceError, match=r"sample 3: states\.x\.next raised") as caught:
        estimator.run([4, 1, 1, 1, 1])
    assert isinstance(caught.value.__cause__, ValueError) and estimator.samples == 3


def test_a_function_that_returns_too_much_is_named():
    with pytest.raises(rpe.ModelError, match="next returned 2 value"):
        halving(lambda x, u, p, t: [1, 2]).simulate(3)
