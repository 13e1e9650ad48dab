"""The firm and the fuel panel of `examples`, over several records each."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from examples import firm, fuel


@pytest.fixture(scope="module")
def firms():
    return pd.concat([firm.study(seed) for seed in range(4)])


@pytest.fixture(scope="module")
def panels():
    return [fuel.study(seed) for seed in range(6)]


def places(table):
    return set(zip(table["sample"], table["name"], strict=True))


def test_the_firm_has_the_shape_of_senges():
    assert (len(firm.FIRM.states), len(firm.FIRM.outputs), len(firm.TRUTH)) == (9, 7, 13)


def test_only_fimlofs_intervals_hold_the_firms_parameters(firms):
    coverage = firms.xs("holds", axis=1, level=1).mean()
    assert coverage["FIMLOF"] > 0.85  # of 52 intervals, 95 % would be 0.95 ± 0.03
    assert coverage["least squares"] < 0.65
    assert coverage["naive simulation"] < 0.65


def test_fimlofs_estimates_are_the_closest(firms):
    ratios = firms.xs("estimate", axis=1, level=1).div(firms.index.map(firm.TRUTH), axis=0)
    assert (ratios - 1).abs().median().idxmin() == "FIMLOF"


def test_least_squares_is_the_regression_that_it_claims_to_be():
    record = firm.books(0)
    gap, change = record["trainees"] - record["workers"], record["workers"].diff().shift(-1)
    slope = (gap * change).sum() / (gap.iloc[:-1] ** 2).sum()
    tenure = firm.estimates("least squares", record).loc["tenure", "estimate"]
    assert tenure == pytest.approx(1 / slope, rel=1e-3)


def test_a_plain_fit_points_at_most_of_the_typing_errors(panels):
    found = sum(len(places(plain.bad_data()) & places(planted)) for planted, plain, _ in panels)
    assert found > 0.75 * fuel.TYPOS * len(panels)


def test_a_robust_fit_leaves_out_the_typing_errors_and_few_good_readings(panels):
    wronged = 0
    for planted, _, robust in panels:
        dropped = robust.bad_data()
        assert places(planted) <= places(dropped)
        wronged += len(places(dropped) - places(planted))
    assert wronged <= 0.1 * fuel.TYPOS * len(panels)


def test_a_robust_fit_recovers_what_the_typing_errors_spoil(panels):
    truth = pd.Series(fuel.TRUTH)
    misses = [(pd.Series(fit.params) - truth) / pd.Series(fit.stderr) for *_, fit in panels]
    assert np.mean(np.abs(misses) < 1.96) > 0.85
    assert all(plain.params["error"] > 3 * truth["error"] for _, plain, _ in panels)


def test_the_preliminary_model_is_rejected():
    fits = fuel.structures(1)
    assert not fits["preliminary"].validate().passed
    assert fits["revised"].aic < fits["preliminary"].aic - 100


@pytest.mark.parametrize("truth", ["sd grows with use", "constant sd"])
def test_the_likelihood_tells_the_error_models_apart(truth):
    assert fuel.error_models(1, fuel.ERROR_MODELS[truth])["aic"].idxmin() == truth


@pytest.mark.parametrize("example", [firm, fuel], ids=["firm", "fuel"])
def test_the_example_runs_as_a_script(example, capsys):
    runpy.run_path(Path(example.__file__), run_name="__main__")
    assert "truth" in capsys.readouterr().out
