import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import rpe
from rpe.estimators.narmax import subsets
from tests.cli.test_commands import invoke
from tests.narmax import plants


def misfit(matrix, target, chosen):
    return np.linalg.lstsq(matrix[:, chosen], target)[1][0]


@given(seed=st.integers(0, 1000))
def test_each_step_is_the_best_that_refitting_finds(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(9, 6)) * 10.0 ** rng.integers(-3, 4, 6), rng.normal(size=9)
    for (old, _), (_, after) in itertools.pairwise(subsets.eliminate(matrix, target)):
        fewer = itertools.combinations(old, len(old) - 1)
        assert after == pytest.approx(min(misfit(matrix, target, list(c)) for c in fewer))
    for (old, _), (_, after) in itertools.pairwise(subsets.include(matrix, target)):
        more = ([*old, j] for j in range(6) if j not in old)
        assert after == pytest.approx(min(misfit(matrix, target, c) for c in more))
    for chosen, after in subsets.exchange(matrix, target, [0, 1], lambda m, n: m + n / 2, 3):
        assert after == pytest.approx(misfit(matrix, target, chosen)) and len(chosen) <= 3


@given(seed=st.integers(0, 1000), most=st.integers(1, 8))
def test_the_exhaustive_search_finds_what_trying_every_subset_does(seed, most):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(11, 8)) + 3 * rng.normal(size=(11, 1)), rng.normal(size=11)
    every = [list(c) for n in range(1, most + 1) for c in itertools.combinations(range(8), n)]
    best = min(every, key=lambda c: misfit(matrix, target, c) + len(c) / 2)
    start = [0], misfit(matrix, target, [0])
    found = subsets.exhaust(matrix, target, start, lambda m, n: m + n / 2, most)
    assert found == (best, pytest.approx(misfit(matrix, target, best)))


def test_the_exhaustive_method_is_for_few_candidates():
    found = rpe.NARMAX.select(*quadratic(), ylag=2, ulag=2, criterion=10, method="exhaustive")
    assert {*found.terms} == {"1", "y[-1]", "u[-2]", "y[-2]*u[-1]"}
    assert found.path["step"].iloc[-1] == "exhaustive"
    with pytest.raises(rpe.ModelError, match="up to 30 candidates, and there are 35"):
        rpe.NARMAX.select(*quadratic(), ylag=2, ulag=2, degree=3, method="exhaustive")


def quadratic(count=600, noise=0.05):
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, count), rng.normal(0, noise, count)
    for k in range(2, count):
        y[k] += 0.2 + 0.5 * y[k - 1] + u[k - 2] - 0.3 * y[k - 2] * u[k - 1]
    return y, u


TRUE = ["1", "y[-1]", "u[-2]", "y[-2]*u[-1]"]


@pytest.mark.parametrize("method", ["both", "backward", "forward", "expansion"])
def test_every_method_finds_a_clear_structure(method):
    found = rpe.NARMAX.select(*quadratic(), method=method, criterion=12)
    assert found.terms == TRUE and found.path["terms"].iloc[-1] == 4
    count = 598
    criterion = -2 * found.loglik - count * (1 + np.log(2 * np.pi)) + 12 * 4
    assert found.path["criterion"].iloc[-1] == pytest.approx(criterion)


def test_more_candidates_than_samples_are_taken_by_expansion():
    found = rpe.NARMAX.select(*quadratic(300), ylag=8, ulag=8, elag=1, degree=3, criterion=25)
    assert found.terms == TRUE and set(found.path["step"]) == {"expansion"}


def test_a_record_without_noise():
    assert rpe.NARMAX.select(*quadratic(noise=0), degree=3).terms == TRUE


def test_the_criteria_and_max_terms_set_the_size():
    y, u = quadratic()
    aic, usual, bic, two = (
        len(rpe.NARMAX.select(y, u, ylag=4, ulag=4, degree=3, **options).terms)
        for options in ({"criterion": "aic"}, {}, {"criterion": "BIC"}, {"max_terms": 2})
    )
    assert aic > usual >= bic >= 4 and two == 2


@pytest.mark.parametrize("levels", [(-1, 1), (0, 5), (2, 3)])
def test_of_collinear_candidates_the_simplest_is_kept(levels):
    rng = np.random.default_rng(0)
    u = rng.choice(levels, 500).astype(float)
    y = lfilter([0, 1], [1, -0.5], u + rng.normal(0, 0.05, 500))
    y[200:220] = np.nan
    found = rpe.NARMAX.select(y, u, ylag=1, ulag=1, degree=3, criterion=12)
    assert found.params == pytest.approx({"y[-1]": 0.5, "u[-1]": 1}, abs=0.02)


def test_two_inputs_and_two_outputs_with_correlated_noise():
    found = rpe.NARMAX.select(*plants.pair(0), ylag=1, ulag=1, elag=1, criterion=12)
    assert len(found.params) <= 9  # of 56 candidates, one may come in by chance
    for name, terms in plants.PAIR.items():
        for term, value in terms.items():
            assert (
                abs(found.params[f"{name}: {term}"] - value) < 4 * found.stderr[f"{name}: {term}"]
            )
    np.testing.assert_allclose(found.innovation_cov, plants.PAIR_NOISE, rtol=0.1)
    assert found.validate().passed and found.validate(*plants.pair(1)).passed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ylag": 50, "ulag": 50, "degree": 5}, "96,560,646 candidate terms.*change the degree"),
        ({"ylag": 9, "degree": 3, "method": "backward"}, "all 364 candidates.*expansion"),
        ({"method": "forwards"}, "did you mean 'forward'"),
        ({"criterion": "mdl"}, "aic"),
        ({"ylag": [0]}, "ylag"),
        ({"candidates": ["w[-1]"]}, "unknown signal 'w'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(rpe.ModelError, match=words):
        rpe.NARMAX.select(*quadratic(), **options)


def test_the_silverbox(record):
    train = record("silverbox/train")
    model = rpe.NARMAX.select(train, ylag=7, ulag=7, degree=3, direct=True, max_terms=40)
    assert len(model.terms) <= 40
    for name, most in (("test_multisine", 0.5e-3), ("test_arrow", 0.7e-3)):
        test = record(f"silverbox/{name}")
        errors = (model.simulate(test["u"], test["y"][:50]) - test["y"])[50:]
        assert np.sqrt(np.mean(errors**2)) <= most


def test_the_command_writes_a_model_that_the_others_take(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, u = quadratic()
    stamps = pd.date_range("2024-01-01", periods=600, freq="10s")
    table = pd.DataFrame({"Stamp": stamps, "Flow (l/s)": u, "Level [m]": y})
    table.drop(range(300, 310)).to_csv("tank.csv", index=False)
    select = ("select", "tank.csv", "--y", "level [m]", "--u", "Flow (l/s)", "--criterion", "12")
    printed = invoke(*select).stdout
    assert "\nLevel = 0." in printed and "*Level[-2]*Flow[-1]" in printed and "pass all" in printed
    found = json.loads(invoke(*select, "--json").stdout)
    assert found["file"] == "narmax_2.toml" and len(found["terms"]) == 4
    for command in ("run", "fit", "simulate"):
        result = json.loads(invoke(command, "narmax.toml", "tank.csv", "--json").stdout)
        assert result["params"] == pytest.approx(found["params"], abs=0.005)
    assert result["rmse"]["Level"] < 0.1
    assert json.loads(invoke("diagnose", "narmax.toml", "tank.csv", "--json").stdout)["adequate"]
