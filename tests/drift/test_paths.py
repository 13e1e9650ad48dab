"""Parameters that drift, in a fit."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import rpe
from tests import systems
from tests.cli.test_commands import invoke
from tests.wandering import FAST, SLOW, fast_gain, rms, slow_gain, slow_lag, walk, with_drift

LEVEL = rpe.Model(
    parameters={"level": {"value": 1}, "r": 1}, outputs={"y": {"equals": "level", "noise": "r"}}
)
GUESS = {"value": 1.0}
GAIN = with_drift(FAST, "b", GUESS)


def series(trend, count=120):
    rng = np.random.default_rng(0)
    y = 50 + walk(rng, 0.1 if trend else 0.5, count, trend=trend) + rng.standard_normal(count)
    return np.where((np.arange(count) - 40) // 10 == 0, np.nan, y)


@pytest.fixture(scope="module")
def wandering():
    table, path = fast_gain(0, 0.03, 800)
    return table, path, rpe.FIMLOF(GAIN).fit(table)


@pytest.mark.parametrize("guess", [1e-4, 1, 1e4])
def test_the_nile_gives_durbin_and_koopmans_variances(record, guess):
    table = record("nile/nile").rename(columns={"volume": "y", "year": "t"})
    fit = rpe.FIMLOF(with_drift(LEVEL, "level", {"value": guess})).fit(table)
    assert (fit.params["r"] ** 2, fit.params["q"] ** 2) == pytest.approx((15099, 1469.1), rel=1e-4)
    assert fit.loglik == pytest.approx(-632.5456, abs=1e-4) and not fit.notes
    assert fit.paths.index.tolist() == table["t"].tolist()


@pytest.mark.parametrize("trend", [False, True])
def test_paths_and_levels_equal_statsmodels(trend):
    y = series(trend)
    fit = rpe.FIMLOF(with_drift(LEVEL, "level", GUESS, trend)).fit({"y": y})
    peer = UnobservedComponents(
        y, "smooth trend" if trend else "local level", use_exact_diffuse=True
    )
    variances = [fit.params["r"] ** 2, fit.params["q"] ** 2]
    assert_allclose(variances, peer.fit(disp=0, pgtol=1e-9, factr=10).params, rtol=1e-3)
    smoothed = peer.smooth(variances)
    assert_allclose(fit.paths["level"], smoothed.smoothed_state[0], rtol=1e-9)
    assert_allclose(fit.paths_sd["level"] ** 2, smoothed.smoothed_state_cov[0, 0], rtol=1e-7)


@pytest.mark.parametrize("trend", [False, True])
def test_absent_rows_count_as_empty_ones_and_the_unit_of_time_only_scales_the_level(trend):
    table = pd.DataFrame({"t": np.arange(120.0), "y": series(trend)})
    fitter = rpe.FIMLOF(with_drift(LEVEL, "level", GUESS, trend))
    whole, short = fitter.fit(table), fitter.fit(table.dropna().eval("t = 4 * t"))
    assert_allclose(short.paths, whole.paths[table["y"].notna().to_numpy()], rtol=1e-6)
    assert short.params["q"] * (8 if trend else 2) == pytest.approx(whole.params["q"], rel=1e-3)


def test_a_trend_with_no_drift_is_a_straight_line():
    y = series(True)[:40]
    fit = rpe.FIMLOF(with_drift(LEVEL, "level", 0, True)).fit({"y": y})
    assert_allclose(fit.paths["level"], np.polyval(np.polyfit(range(40), y, 1), range(40)))


def test_a_number_is_a_known_level_and_a_prior_is_the_start():
    keys = {
        "level": {"value": 49, "sd": 2, "prior": True, "drift": 0.5},
        "r": {"value": 1, "sd": 0},
    }
    model, y = LEVEL._changed(parameters=keys), series(False)
    fit, filter = rpe.FIMLOF(model).fit({"y": y}), rpe.EKF(model, joint=True)
    assert_allclose(fit.paths_sd, filter.smooth(y).stderr[["level"]])
    filter.run(y)
    assert (fit.loglik, fit.params["level"]) == pytest.approx(
        (filter.loglik, *filter.params.values())
    )


def test_the_bands_count_the_doubt_about_the_constants():
    """A constant that is fitted must leave the same doubt as one that the smoother carries."""
    rng, u = np.random.default_rng(0), np.linspace(0, 1, 60) ** 2
    table = {"u": u, "y": 3 * u + walk(rng, 0.05, 60) + 0.1 * rng.standard_normal(60)}

    def fitted(**slope):
        parameters = {"level": {"value": 0, "drift": 0.05}, "slope": {"value": 1, **slope}}
        outputs = {"y": {"equals": "level + slope * u", "noise": 0.1}}
        return rpe.FIMLOF(rpe.Model(inputs=["u"], parameters=parameters, outputs=outputs)).fit(
            table
        )

    constant, carried = fitted(), fitted(drift=1e-9)
    assert_allclose(constant.paths_sd["level"], carried.paths_sd["level"], rtol=1e-4)
    assert_allclose(constant.param_cov, carried.param_cov, rtol=1e-4)


def test_a_wandering_gain_is_tracked_as_well_as_with_hindsight(wandering):
    table, path, fit = wandering
    given = (with_drift(FAST, "b", level) for level in (0.01, 0.02, 0.03, 0.045, 0.09))
    best = min(rms(rpe.FIMLOF(model).fit(table).paths["b"] - path) for model in given)
    assert rms(fit.paths["b"] - path) < 1.15 * best
    assert np.mean(abs(fit.paths["b"] - path) < 1.96 * fit.paths_sd["b"]) > 0.85
    assert abs(systems.scores(fit, {"a": -0.8, "q": 0.03})).max() < 3 and not fit.notes


def test_the_estimate_and_the_model_stand_at_the_records_end(wandering):
    table, _, fit = wandering
    assert fit.params["b"] == fit.model.params["b"] == fit.paths["b"].iloc[-1]
    assert fit.stderr["b"] == pytest.approx(fit.paths_sd["b"].iloc[-1])
    assert fit.linearize().dc_gain.item() == pytest.approx(-fit.params["b"] / fit.params["a"])
    assert rpe.FIMLOF(fit.model).loglik(table) == pytest.approx(fit.loglik)
    assert rpe.RPE(fit.model).params["q"] == fit.params["q"]
    with pytest.raises(rpe.ModelError, match="paths_sd"):
        fit.profile("b")
    assert fit.profile("q").low < 0.03 < fit.profile("q").high


def test_the_free_run_follows_the_path_and_gets_no_good_grade_for_it(wandering):
    table, _, fit = wandering
    constant = rpe.FIMLOF(FAST).fit(table)
    assert fit._verdict.grade is None and "held at the mean of the path" in fit.summary()
    assert fit._free_run.rmse[0] == pytest.approx(0.34, rel=0.06)  # the noise alone
    assert rpe.score(fit, table)["one_step_rmse"].item() < rpe.score(constant, table).iloc[0, 2]
    assert rpe.compare(constant=constant, drifting=fit).index[0] == "drifting"
    assert constant.paths.shape == constant.paths_sd.shape == (len(table), 0)


def test_a_constant_is_said_not_to_move():
    fits = [rpe.FIMLOF(GAIN).fit(systems.first_order_record(seed, 300)) for seed in range(6)]
    for fit in fits:
        words = "no clear sign that 'b' moves" if fit.params["q"] else "'b' does not move"
        assert words in fit.summary() and "'q' is at its lower bound" not in fit.summary()
    still = [fit for fit in fits if not fit.params["q"]]
    assert still and all(np.ptp(fit.paths["b"]) < 1e-9 for fit in still)


def test_a_lag_that_wanders_is_followed():
    table, path = slow_lag(0, 0.15, 1200)
    fit = rpe.FIMLOF(with_drift(SLOW, "lag", GUESS)).fit(table)
    assert rms(fit.paths["lag"] - path) < 0.6 * path.std() and fit.paths_sd["lag"].min() > 0
    assert np.mean(abs(fit.paths["lag"] - path) < 1.96 * fit.paths_sd["lag"]) > 0.85
    assert abs(systems.scores(fit, {"gain": 2, "q": 0.15})).max() < 3


def test_equations_that_fail_even_with_a_drift_are_told():
    table, model = slow_gain(0, 0.005, 600)[0], with_drift(SLOW, "gain", GUESS)
    model = model._changed(
        outputs={"y": {"equals": "x"}}, parameters=model._keys["parameters"] | {"r": None}
    )
    assert "Even with the drift" not in rpe.FIMLOF(model).fit(table).summary()
    late = table.assign(y=table["y"].shift(5))
    assert "Even with the drift" in rpe.FIMLOF(model).fit(late).summary()


def test_a_path_goes_on_through_an_outage(wandering):
    table, path, _ = wandering
    lost = (table.index >= 300) & (table.index < 500)
    fit = rpe.FIMLOF(GAIN).fit(table.assign(u=table["u"].mask(lost)))
    assert "outage" in fit.notes[0] and abs(systems.scores(fit, {"a": -0.8})) < 3
    sd, errors = fit.paths_sd["b"].to_numpy(), (fit.paths["b"] - path).to_numpy()
    bridge = fit.params["q"] ** 2 * 100 / 4 + (sd[299] ** 2 + sd[501] ** 2) / 4  # Brown's
    assert sd[400] ** 2 == pytest.approx(bridge, rel=0.2) and abs(errors / sd).max() < 4


def test_each_unit_has_a_path_of_its_own():
    y, model = series(False), with_drift(LEVEL, "level", 0.5)
    model = model._changed(parameters=model._keys["parameters"] | {"r": {"value": 1, "sd": 0}})
    fit = rpe.FIMLOF(model).fit({"y": np.r_[y, -y], "site": np.repeat(["a", "b"], len(y))}, "site")
    alone = rpe.FIMLOF(model).fit({"y": y})
    assert_allclose(fit.paths.loc["a"], alone.paths)
    assert_allclose(fit.paths.loc["b"], -alone.paths)
    assert_allclose(fit.unit_params["level"], np.array([1, -1]) * alone.params["level"])
    assert_allclose(fit.unit_stderr["level"], alone.stderr["level"])


def test_a_path_that_the_data_cannot_tell_says_so(wandering):
    fit = rpe.FIMLOF(GAIN).fit(wandering[0][:200].assign(u=0.0))
    assert np.isinf(fit.paths_sd["b"]).all() and "b" in fit.unidentifiable
    assert "cannot tell the path of 'b'" in fit.summary()


def test_a_path_is_cut_at_its_bound_with_a_note():
    model = LEVEL._changed(parameters={"level": {"value": 1, "max": 50, "drift": 0.5}, "r": 1})
    fit = rpe.FIMLOF(model).fit({"y": series(False)})
    assert fit.paths["level"].max() == 50 and "cut off" in fit.summary()


def test_a_model_from_functions_gives_the_same_path():
    model, table = with_drift(LEVEL, "level", 0.5), {"y": series(False)[:40]}
    keys = {"parameters": dict(reversed(model._keys["parameters"].items()))}
    twin = rpe.Model.from_functions(
        equals=lambda x, u, p, t: p[1], outputs={"y": {"noise": "r"}}, **keys
    )
    ours, theirs = (rpe.FIMLOF(each).fit(table) for each in (twin, model))
    assert_allclose(ours.paths, theirs.paths, atol=0.05)  # its start is fitted, not diffuse


def test_the_command_tells_draws_and_writes_the_paths(wandering, tmp_path):
    table, _, fit = wandering
    model, record, out, page = (tmp_path / n for n in ("m.toml", "r.csv", "out.toml", "r.html"))
    model.write_text(GAIN.to_toml())
    table.to_csv(record, index=False)
    printed = json.loads(
        invoke("fit", model, record, "--json", "--out", out, "--report", page).stdout
    )
    assert_allclose(printed["paths"]["b"], fit.paths["b"], atol=1e-4)
    assert_allclose(printed["paths_sd"]["b"], fit.paths_sd["b"], atol=1e-4)
    assert printed["path_times"] == table["t"].tolist() and printed["moving"]["b"]["evidence"] > 20
    assert rpe.Model.load(out)._keys["parameters"]["b"]["drift"] == "q"
    assert "Parameters that drift" in page.read_text()
    lines = [line.get_ydata() for axes in fit.plot(tmp_path / "p.png").axes for line in axes.lines]
    assert any(np.array_equal(line, fit.paths["b"]) for line in lines)


@pytest.mark.parametrize(
    "level, more, words",
    [
        ({"drift": "q"}, {}, "add q = 0.01"),
        ({"drift": "0.1"}, {}, "write 0.1, with no quotes"),
        ({"drift": "2 * r"}, {}, "cannot be a formula"),
        ({"drift": "level"}, {}, "cannot drift itself"),
        ({"drift": "q"}, {"q": -1}, "standard deviation"),
        ({"drift": "r", "fixed": True}, {}, "cannot drift"),
        ({"trend": True}, {}, "needs a drift"),
        ({"drift": 1, "trend": 1}, {}, "true or false"),
        ({}, {"q": {"value": 1, "drift": "level"}}, "cannot be in an equation"),
    ],
)
def test_a_drift_that_cannot_be_meant_is_refused(level, more, words):
    with pytest.raises(rpe.ModelError, match=words):
        LEVEL._changed(parameters={"level": {"value": 1} | level, "r": 1} | more)
