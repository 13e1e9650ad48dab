import numpy as np
import pandas as pd
import pytest

import rpe
from tests.batch import experiments
from tests.wandering import FAST, fast_gain, with_drift

LINE = rpe.Model(
    inputs=["u"],
    parameters={"c": 1, "k": 2, "r": 0.5},
    outputs={"y": {"equals": "c + k * u", "noise": "r"}},
)


def test_a_regression_has_its_closed_form_and_empty_cells_are_not_read():
    u, is_read = np.linspace(0, 1, 150), np.arange(150) % 3 > 0
    columns = np.c_[np.ones(150), u][is_read]
    expected = [*3 * np.linalg.inv(columns.T @ columns).diagonal() ** 0.5, 3 / 200**0.5]
    found = rpe.FIMLOF(LINE).precision({"u": u, "y": np.where(is_read, 7, np.nan)}, {"r": 3})
    assert found == pytest.approx(dict(zip("ckr", expected, strict=True)))


def test_what_an_experiment_cannot_tell_is_infinite():
    found = rpe.FIMLOF(LINE).precision({"u": np.ones(200)})
    assert found == pytest.approx({"c": np.inf, "k": np.inf, "r": 0.5 / 20})


def test_it_agrees_with_the_scatter_of_fits():
    model, inputs = experiments.planned("first order")
    model = model.with_params(w=0.4)
    ratios = pd.Series(rpe.FIMLOF(model).precision(inputs)) / experiments.scatter(model, inputs, 60)
    assert ratios.between(0.75, 1.25).all()  # a scatter of 60 is itself known to 9 %


def test_a_level_that_is_hardly_told_from_zero_gets_more_than_the_bound(monkeypatch):
    model, inputs = experiments.planned("every third reading")
    found = rpe.FIMLOF(model).precision(inputs)
    monkeypatch.setattr("rpe.batch.design.precision.VAGUE", np.inf)
    bound = rpe.FIMLOF(model).precision(inputs)
    assert found["r"] > 1.1 * bound["r"] and found["b"] == pytest.approx(bound["b"], rel=0.1)


def test_a_drifting_parameter_has_the_error_at_the_end_of_its_path():
    table = fast_gain(0, 0.05, 8000)[0]
    fit = rpe.FIMLOF(with_drift(FAST, "b", {"value": 1})).fit(table)
    assert rpe.FIMLOF(fit.model).precision(table) == pytest.approx(fit.stderr, rel=0.3)


def test_units_add_up():
    u = np.linspace(0, 1, 100)
    both = rpe.FIMLOF(LINE).precision({"u": [*u, *u], "site": [0] * 100 + [1] * 100}, panel="site")
    assert both["k"] * 2**0.5 == pytest.approx(rpe.FIMLOF(LINE).precision({"u": u})["k"])


def test_it_needs_a_noise_and_the_inputs():
    with pytest.raises(rpe.ModelError, match="states none"):
        rpe.FIMLOF(LINE._changed(outputs={"y": {"equals": "c + k * r"}})).precision({"u": [1]})
    with pytest.raises(rpe.DataError, match="needs a table"):
        rpe.FIMLOF(LINE).precision(100)
    with pytest.raises(rpe.DataError, match="no column 'u'"):
        rpe.FIMLOF(LINE).precision({"v": [1, 2]})
