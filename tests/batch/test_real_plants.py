"""A fit on records as plants give them: it is right, or it says why it may not be."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import rpe
from tests import plants

STEP = 0.1
POLE = np.exp(-STEP)


@functools.cache
def lag(stated=False, constant=False, **state):
    """The truth is a = b = 1."""
    return rpe.Model(
        time="t",
        inputs=["u"],
        parameters=_guesses(stated, constant),
        states={"x": {"rate": "-a*x + b*u" + " + c" * constant} | _noise("q", stated) | state},
        outputs={"y": {"equals": "x"} | _noise("r", stated)},
    )


def _guesses(stated, constant):
    names = "ab" + "c" * constant + "qr" * stated
    return {name: {"a": 0.5, "b": 2, "c": 0}.get(name, 0.1) for name in names}


def _noise(name, stated):
    return {"noise": name} if stated else {}


def lag_record(count=1000, process=0.1, reading=0.05, seed=0, u=None):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], count // 20), 20) if u is None else u
    upsets = process * np.sqrt((1 - POLE**2) / 2) * rng.standard_normal(len(u))
    y = lfilter([0, 1], [1, -POLE], (1 - POLE) * u + upsets) + reading * rng.standard_normal(len(u))
    return pd.DataFrame({"t": STEP * np.arange(len(u)), "u": u, "y": y})


def fit(model, table, **options):
    return rpe.FIMLOF(model).fit(table, **options)


def tells(found, words):
    return any(words in note for note in found.notes)


def scores(found):
    return np.array([abs(found.params[name] - 1) / found.stderr[name] for name in "ab"])


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("deleted", [False, True])
def test_an_outage_of_the_input_is_not_bridged(stated, deleted):
    u = np.sin(2 * np.pi * STEP * np.arange(6000) / 28.8)
    table = lag_record(process=0.03, reading=0.003, u=u)
    table.loc[790:933, ["u", "y"]] = np.nan
    found = fit(lag(stated, constant=True), table.dropna() if deleted else table)
    assert found.params["a"] == pytest.approx(1, abs=0.03)
    assert tells(found, "1 outage, after sample 789")


def test_a_gap_over_which_the_input_stood_still_is_no_outage():
    table = lag_record(u=np.repeat([1.0, -1, 1, -1, 1], 200))
    found = fit(lag(stated=True), table.drop(index=range(420, 560)))
    blank = table.assign(y=table.y.mask(table.index.isin(range(420, 560))))
    assert found.loglik == pytest.approx(fit(lag(stated=True), blank).loglik, abs=1e-6)
    assert not tells(found, "outage")


@pytest.mark.parametrize("row", [0, 5, 899, 999])
def test_a_placeholder_is_as_if_it_were_missing_and_is_told(row):
    table = lag_record()
    found, blank = (
        fit(lag(), table.assign(y=table.y.mask(table.index == row, v))) for v in (-9999, np.nan)
    )
    assert found.params == pytest.approx(blank.params, rel=1e-3)
    assert (found.rejected, blank.rejected) == (1, 0)
    assert found.bad_data()["sample"].tolist() == [row]
    assert tells(found, f"left out: 1 reading of 'y', at sample {row}.")


@pytest.mark.parametrize("row", [0, 5, 899])
def test_under_a_stated_noise_a_placeholder_stays_in_and_is_told_first(row):
    table = lag_record()
    table.loc[row, "y"] = -9999
    found = fit(lag(stated=True), table)
    assert found.rejected == 0
    assert (
        f"IN this fit, and may have ruined it: 1 reading of 'y', at sample {row}." in found.notes[0]
    )


@pytest.mark.parametrize(("size", "rejected"), [(4, 0), (12, 1)])
def test_only_an_error_far_beyond_the_noise_is_gross(size, rejected):
    table = lag_record(process=0)
    table.loc[500, "y"] = lag_record(process=0, reading=0).y[500] + size * 0.05
    assert fit(lag(), table).rejected == rejected


def test_a_stated_noise_keeps_its_exact_likelihood():
    """Whatever the record holds: here a spike, a cycle and an offset."""
    table = lag_record(300)
    table["y"] += 0.5 * np.sin(3 * table.t) + 5 * (table.index == 99) + (table.index > 250)
    found = fit(lag(stated=True, initial=0), table)
    a, b, q, r = (found.params[name] for name in "abqr")
    t, pole = table.t.to_numpy(), np.exp(-a * STEP)
    mean = lfilter([0, (1 - pole) * b / a], [1, -pole], table.u)
    shared = np.exp(-a * abs(t - t[:, None])) - np.exp(-a * (t + t[:, None]))
    covariance = q**2 / (2 * a) * shared + r**2 * np.eye(len(t))
    assert found.loglik == pytest.approx(multivariate_normal(mean, covariance).logpdf(table.y))


def test_a_stated_noise_that_is_too_simple_is_doubted():
    model = rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"a": 0.5, "b": 2, "r": 0.1},
        states={"x": {"rate": "-a*x + b*u"}},
        outputs={"y": {"equals": "x", "noise": "r"}},
    )
    assert tells(fit(model, lag_record(process=0.2)), "times too small")
    assert fit(model, lag_record(process=0)).notes == []


def test_intervals_hold_under_process_noise_that_the_model_does_not_state():
    fits = [fit(lag(), lag_record(300, 0.2, seed=seed)) for seed in range(100)]
    assert 0.91 <= np.mean([scores(found) < 1.96 for found in fits]) <= 0.99
    assert sum(bool(found.notes) for found in fits) <= 4


def test_a_clean_record_gets_least_squares_and_its_errors():
    table = lag_record(process=0)

    def errors(p):
        pole = np.exp(-p[0] * STEP)
        return lfilter([0, (1 - pole) * p[1] / p[0]], [1, -pole], table.u) - table.y

    best, found = least_squares(errors, [1, 1], xtol=1e-12), fit(lag(initial=0), table)
    stderr = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * np.mean(best.fun**2))
    assert list(found.params) == ["a", "b", "y_noise"]
    assert [found.params[name] for name in "ab"] == pytest.approx(best.x, rel=1e-6)
    assert [found.stderr[name] for name in "ab"] == pytest.approx(stderr, rel=0.02)
    assert found.notes == []


def test_an_uncertain_start_is_no_statement_of_noise():
    found = fit(lag(initial=0, initial_sd=0.1), lag_record())
    assert found.converged
    assert (scores(found) < 3).all()
    assert found.params["y_noise"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("start", [{}, {"initial": 0}])
@pytest.mark.parametrize("guess", [-0.5, 0.2])
def test_an_unstable_plant_in_closed_loop(start, guess):
    rng, pole, x, rows = np.random.default_rng(0), np.exp(0.5 * STEP), 0.0, []
    for k, aim in enumerate(np.repeat(rng.choice([-1.0, 1.0], 50), 20)):
        y = x + 0.02 * rng.standard_normal()
        rows.append((STEP * k, u := 1.5 * (aim - y), y))
        x = pole * x + 4 * (pole - 1) * u
    model = rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"a": guess, "b": 1},
        states={"x": {"rate": "a*x + b*u"} | start},
        outputs={"y": {"equals": "x"}},
    )
    found = fit(model, pd.DataFrame(rows, columns=["t", "u", "y"]))
    assert found.converged
    assert [found.params["a"], found.params["b"]] == pytest.approx([0.5, 2], rel=0.01)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_a_cycle_in_the_readings_costs_no_precision(scale):
    table = lag_record(process=0)
    clean, cyclic = fit(lag(), table), table.assign(y=table.y + 0.3 * np.sin(np.pi * table.t / 2))
    found = fit(lag(), cyclic.assign(y=scale * cyclic.y, u=scale * cyclic.u))
    for name in "ab":
        assert found.params[name] == pytest.approx(clean.params[name], abs=clean.stderr[name])
        assert found.stderr[name] == pytest.approx(clean.stderr[name], rel=0.1)
    (cycle,) = found._choice.cycles
    assert [cycle.period, *cycle.amplitudes] == pytest.approx([4, 0.3 * scale], rel=0.03)
    assert "a cycle of period" in found.summary()


def test_a_misfit_at_the_inputs_own_period_is_no_cycle():
    """With `a` held wrong, the errors are a sine that `b` could partly explain."""
    model = rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"b": 2},
        states={"x": {"rate": "-3*x + b*u"}},
        outputs={"y": {"equals": "x"}},
    )
    assert fit(model, lag_record(process=0, u=np.sin(np.arange(1000) / 10)))._choice.cycles == []


def test_wrong_equations_get_values_that_simulate_and_a_note():
    """The plant has a second, slow lag."""
    table = lag_record(2000, process=0, reading=0.002)
    table["y"] += lfilter([0, 0.01], [1, -0.99], table.u)

    def errors(p):
        pole = np.exp(-p[0] * STEP)
        return lfilter([0, (1 - pole) * p[1] / p[0]], [1, -pole], table.u) - table.y

    best, found = least_squares(errors, [1, 1]), fit(lag(initial=0), table)
    own = np.linalg.norm(errors([found.params["a"], found.params["b"]]))
    assert 1.002 < own / np.linalg.norm(best.fun) < 1.011
    assert found.converged
    assert tells(found, "simulate best")
    assert found.bad_data().empty
    low, high = found.profile("a")
    assert low < best.x[0] < high


def test_a_model_that_cannot_simulate_says_so():
    table = lag_record(process=0)
    assert tells(fit(lag(), table.assign(y=table.y + 3 * table.y**2)), "simulates 'y' badly")


def test_a_plant_that_only_noise_drives_need_not_simulate():
    model = rpe.Model(
        time="t",
        parameters={"a": 0.5},
        states={"x": {"rate": "-a*x"}},
        outputs={"y": {"equals": "x"}},
    )
    for seed in range(20):
        assert not tells(fit(model, lag_record(process=1, u=np.zeros(600), seed=seed)), "simulate")


@pytest.mark.parametrize("stated", [False, True])
def test_a_parameter_that_moves_is_named(stated):
    table = lag_record(2000)
    moved = table.assign(u=table.u / np.where(table.index < 1000, 1, 1.25))
    assert tells(fit(lag(stated), moved), "'b' moves")
    assert fit(lag(stated), table).notes == []


def test_fits_that_left_out_different_readings_compare_on_the_rest():
    table = lag_record()
    table.loc[100, "y"] += 3
    fits = {"chosen": fit(lag(), table), "stated": fit(lag(stated=True), table)}
    ranks, kept = rpe.compare(**fits), fits["stated"]
    variance = 1 / kept._point.precisions[100, 0]
    spike = -(np.log(2 * np.pi * variance) + kept.residuals.y.iloc[100] ** 2) / 2
    assert ranks.loglik["chosen"] == pytest.approx(fits["chosen"].loglik)
    assert ranks.loglik["stated"] == pytest.approx(kept.loglik - spike)


def test_a_search_among_kinks_does_not_crawl():
    """Dry friction makes the likelihood rough, and every trial then gains a little."""
    model = rpe.Model(
        time="t",
        inputs=["u"],
        parameters={"a": 0.5, "b": 2, "f": 0.1},
        states={"x": {"rate": "-a*x + b*u - f*sign(x)"}},
        outputs={"y": {"equals": "x"}},
    )
    trials = []
    found = fit(model, lag_record(400, process=0.3, reading=0.001), progress=trials.append)
    assert found.converged
    assert len(trials) < 300


MISHAPS = [*plants.MISHAPS, "none", "sine+spikes", "drift+deleted", "process+placeholders", "none"]


@pytest.mark.slow
def test_each_plant_under_two_mishaps():
    """The benchmark in small: `python -m benchmarks.mishaps fit` crosses them all."""
    held = []
    for seed, (plant, mishap) in enumerate(zip(2 * [*plants.PLANTS], MISHAPS, strict=True)):
        model, table, truth = plants.case(plant, mishap.split("+"), seed)
        found = fit(model, table)
        assert plants.is_right(found, truth), (plant, mishap)
        held += list(plants.misses(found, truth)[0] < 1.96)
    assert np.mean(held) >= 0.85
