"""Small inputs with exact answers, of kinds that other filter libraries have got wrong."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rpe
from tests import systems

# With no gain and a known Λ, an innovations form is the Kalman filter of a constant.
AS_KALMAN = {"gain": 0, "gain_sd": 0, "adapt": False}
FILTERS = {
    "RPE": lambda model: rpe.RPE(model, **AS_KALMAN),
    "LEKF": lambda model: rpe.LEKF(model, **AS_KALMAN),
    "EKF": rpe.EKF,
    "EKF iterated": lambda model: rpe.EKF(model, iterations=2),
    "UKF": rpe.UKF,
}


@pytest.fixture(params=FILTERS)
def make(request):
    return FILTERS[request.param]


@pytest.fixture(params=[1, 1e-6, 1e6])
def unit(request):
    return request.param


def constant(unit=1, **changes):
    return rpe.Model.linear(**{"F": 1, "H": 1, "R": unit**2, "x0": 0, "P0": unit**2} | changes)


def test_one_reading(make, unit):
    estimator = make(constant(unit))
    estimator.update(2 * unit)
    assert estimator.state == pytest.approx([unit], rel=1e-12, abs=0)
    assert estimator.loglik + np.log(unit) == pytest.approx(-2.26551, abs=1e-5)
    assert estimator.forecast(1).sd.iloc[0, 0] / unit == pytest.approx(1.22474, abs=1e-5)


def test_one_of_two_sensors_missing(make, unit):
    estimator = make(constant(unit, H=[[1], [1]]))
    estimator.update([2 * unit, np.nan])
    assert_allclose([estimator.state[0], estimator.state_cov[0, 0]], [unit, 0.5 * unit**2])
    assert estimator.loglik + np.log(unit) == pytest.approx(-2.26551, abs=1e-5)


def test_infinity_is_refused(make, unit):
    estimator = make(constant(unit))
    estimator.update(unit)
    with pytest.raises(rpe.DataError, match="sample 1: the output 'y1' is inf"):
        estimator.update(np.inf)
    assert_allclose(estimator.state, 0.5 * unit)


@pytest.mark.parametrize("y", [2, 2.0, [2.0], np.float32(2), np.array(2), np.array([[2]])])
def test_any_kind_of_number(make, y):
    estimator = make(rpe.Model.linear([[1]], [[1]], Q=[[0]], R=[[1]], x0=[0], P0=[[1]]))
    estimator.update(y)
    assert estimator.state.tolist() == [1.0]


@pytest.mark.parametrize("chunks", [[[1, 2, 3]], [[1], [2, 3]], [[1, 2], [], [3]]])
def test_any_chunks(make, unit, chunks):
    estimator = make(constant(unit))
    for chunk in chunks:
        estimator.run(np.array(chunk) * unit)
    assert_allclose([estimator.state[0], estimator.state_cov[0, 0]], [1.5 * unit, 0.25 * unit**2])


def test_resuming_in_a_new_process(make, tmp_path):
    estimator = make(constant())
    estimator.run([1, 2])
    estimator.save(tmp_path / "state")
    code = "import rpe; e = rpe.load('state'); e.update(3); print(*e.state, *e.state_cov[0])"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert_allclose([*map(float, printed.split())], [1.5, 0.25])


def test_a_failed_equation_is_named_with_its_sample(make):
    model = rpe.Model(
        states={"x": {"next": "sqrt(x)", "initial": -1}}, outputs={"y": {"equals": "x", "noise": 1}}
    )
    for attempt in (lambda: make(model).run([0, 0]), lambda: model.simulate(2)):
        with pytest.raises(rpe.DivergenceError, match=r"sample 1: states\.x\.next .* x = -1"):
            attempt()


def test_a_fast_mode_settles_in_one_step(make, unit):
    model = rpe.Model(
        constants={"goal": unit},
        states={"x": {"rate": "1000 * (goal - x)", "initial": 0}},
        outputs={"y": {"equals": "x", "noise": unit}},
    )
    estimator = make(model)
    estimator.run([None, None])
    assert_allclose([estimator.state[0], model.simulate(2)["x"][1]], unit, rtol=1e-12)


@pytest.mark.parametrize("kind", [rpe.RPE, rpe.LEKF])
@pytest.mark.parametrize("stated", [True, False])
def test_learning_does_not_depend_on_units(kind, stated):
    def learned(unit, tick):
        model = rpe.Model(
            inputs=["u"],
            parameters={"a": -0.1 / tick, "b": 0.5 * unit / tick},
            states={"x": {"rate": "a * x + b * u", "noise": 0.1 * unit / tick**0.5 * stated}},
            outputs={"y": {"equals": "x", "noise": 0.3 * unit * stated}},
        )
        table, estimator = systems.first_order_record(0, 300), kind(model, forgetting=0.995)
        estimator.run(table["y"] * unit, table["u"], table["t"] * tick)
        values = np.array([[*estimator.params.values()], [*estimator.stderr.values()]])
        return values * [tick, tick / unit]

    for units in ((1e-6, 1), (1e6, 1e6), (1e6, 1e-6)):
        assert_allclose(learned(*units), learned(1, 1), rtol=1e-6)
