"""`benchmarks/diagnosis.py` has the long versions of the river's figures."""

import numpy as np
import pandas as pd
import pytest

import rpe
from tests import systems
from tests.diagnosis.river import EXAMPLE, TERMS, river_record


@pytest.mark.parametrize("term", TERMS)
def test_the_missing_term_is_named_first(term):
    found = [rpe.diagnose(systems.example("river"), river_record(seed, term)) for seed in range(10)]
    assert sum(d.candidates.index[0] == term and d.adequate is False for d in found) >= 9
    estimates = [d.candidates.loc[term, "estimate"] for d in found]
    assert np.median(estimates) == pytest.approx(TERMS[term], rel=0.25)


def test_a_correct_model_is_seldom_accused():
    model = systems.example("river")
    verdicts = [rpe.diagnose(model, river_record(seed, None)).adequate for seed in range(20)]
    assert verdicts.count(True) >= 18  # 5 % is 1 ± 1


def test_the_cam_study():
    paths = pd.concat([EXAMPLE["study"](seed)[1] for seed in range(8)]).groupby("day").median()
    before, after = paths.loc[29], paths.loc[70]
    assert after["gain I"] > before["gain I"] + 0.4 and after["decay I"] < before["decay I"] - 0.08
    assert abs(after["gain II"] - before["gain II"]) < 0.15
    assert after["decay II"] == pytest.approx(0.3, abs=0.03)


def test_plain_terms_are_tried_and_worded():
    table = systems.first_order_record(0, 1000)
    table["y"] += 0.2 * table["u"]
    found = rpe.diagnose(systems.first_order(), table)
    best = found.candidates.iloc[0]
    assert best.name == "y.equals + u" and best["estimate"] == pytest.approx(0.2, abs=0.04)
    assert "* u to outputs.y.equals" in str(found) and found.adequate is False
    assert "x.rate + u" not in found.candidates.index  # b is that term already
    assert set(found.params) == {"a", "b"}


def test_p_values_are_those_of_an_f_test_times_the_number_tried():
    from statsmodels.api import OLS

    rng = np.random.default_rng(0)
    u = rng.standard_normal((100, 3))
    y = u @ [2, 0.3, 0] + rng.standard_normal(100)
    maybe = {"value": 0, "candidate": True}
    model = rpe.Model(
        inputs=["p", "q", "r"],
        parameters={"a": 1, "b": maybe, "c": maybe},
        outputs={"y": {"equals": "a * p + b * q + c * r"}},
    )
    ours = rpe.diagnose(model, pd.DataFrame(u, columns=[*"pqr"]).assign(y=y)).candidates.loc["b"]
    peer = OLS(y, u[:, :2]).fit()
    assert [ours["estimate"], ours["p_value"]] == pytest.approx(
        [peer.params[1], 2 * peer.pvalues[1]]
    )


def test_a_parameter_that_moves_is_named():
    table = systems.first_order_record(0, b=np.linspace(0.8, 1.2, 2000))
    assert rpe.diagnose(systems.first_order(), table).drifting == ["b"]


def test_a_failing_stretch_is_placed():
    table = systems.first_order_record(0)
    table.loc[700:759, "y"] += np.random.default_rng(1).normal(0, 1.5, 60)
    ((start, end),) = intervals = rpe.diagnose(systems.first_order(), table).intervals
    assert abs(start - 700) < 10 and abs(end - 759) < 10 and intervals[0].start_time == start / 2


def test_too_short_a_record_gives_no_verdict():
    for count in (0, 12):
        found = rpe.diagnose(systems.example("river"), river_record(0, "algae")[:count])
        assert found.adequate is None and "too short" in str(found)
        assert not found.candidates["significant"].any()


def test_a_candidate_that_a_free_parameter_can_mimic_gives_no_verdict():
    keys = systems.first_order()._keys
    keys = keys | {"states": {"x": {"rate": "a * x + (b + more) * u", "initial": 0}}}
    keys |= {"parameters": keys["parameters"] | {"more": {"value": 0, "candidate": True}}}
    found = rpe.diagnose(rpe.Model(**keys), systems.first_order_record(0, 500))
    assert found.adequate is None and "cannot tell more from" in str(found)
    assert np.isnan(found.candidates.loc["more", "p_value"])


def test_a_record_without_noise_accuses_nothing():
    assert rpe.diagnose(systems.first_order(), systems.first_order_record(0, 500, noise=0)).adequate


def test_tanks_without_their_overflow(record):
    found = rpe.diagnose(systems.example("tanks"), record("cascaded_tanks/train"))
    assert found.adequate is False
    assert any(start <= 181 and end >= 140 for start, end in found.intervals)
    assert sum(end - start for start, end in found.intervals) < 300
    test, before = (
        record("cascaded_tanks/test"),
        systems.example("tanks").with_params(**found.params),
    )
    errors = [rpe.score(model, test)["rmse"].item() for model in (before, found.improved)]
    assert errors[1] < 0.9 * errors[0]


def test_the_nile(record):
    model = rpe.Model(
        time="year", parameters={"level": 1000}, outputs={"volume": {"equals": "level"}}
    )
    found = rpe.diagnose(model, record("nile/nile"))
    assert found.drifting == ["level"] and abs(found.intervals[0].start_time - 1898) <= 3


def test_gaps_in_the_inputs_accuse_nothing_but_a_binding_bound_does():
    table = systems.first_order_record(0, 1000)
    assert rpe.diagnose(systems.first_order(max=0.6), table).adequate is False
    table.loc[200:230, "u"] = np.nan
    assert rpe.diagnose(systems.first_order(), table.drop(range(600, 620))).adequate


def lagging(delay):
    return rpe.Model(
        inputs=["u"],
        parameters={"a": 0.8, "b": 1.0},
        states={"x": {"next": f"a * x + b * u{f'[-{delay}]' * bool(delay)}", "initial": 0}},
        outputs={"y": {"equals": "x", "noise": 0.3}},
    )


@pytest.mark.parametrize(("true", "written"), [(1, 0), (5, 0), (11, 0), (7, 3), (2, 9)])
def test_dead_time_is_found(true, written):
    u = np.repeat(np.random.default_rng(1).normal(size=60), 10)
    found = rpe.diagnose(lagging(written), lagging(true).simulate({"u": u}, noise=True, seed=0))
    assert found.candidates.loc["delay of u", "estimate"] == true - written
    assert ("shorten" in found.candidates.loc["delay of u", "meaning"]) == (true < written)


def test_dead_time_is_found_with_no_parameter_free():
    u = np.repeat(np.random.default_rng(1).normal(size=60), 10)
    known = lagging(0)._changed(parameters={}, constants={"a": 0.8, "b": 1.0})
    found = rpe.diagnose(known, lagging(3).simulate({"u": u}, noise=True, seed=0))
    assert found.candidates.loc["delay of u", "estimate"] == 3


def test_a_fitted_model_does_not_count_its_record_twice():
    u = np.random.default_rng(1).normal(size=400)
    table = lagging(0).simulate({"u": u}, noise=True, seed=0)
    fit = rpe.FIMLOF(lagging(0)).fit(table)
    assert rpe.diagnose(fit.model, table).stderr == pytest.approx(fit.stderr, rel=0.12)


def test_a_noisy_stretch_is_called_so():
    random = np.random.default_rng(0)
    table = lagging(0).simulate({"u": random.normal(size=600)})
    table["y"] += random.normal(size=600) * np.where(np.arange(600) < 450, 0.3, 0.9)
    (note,) = rpe.diagnose(lagging(0), table).notes
    assert float(note.partition("scatter ")[2].split()[0]) == pytest.approx(3, rel=0.25)
