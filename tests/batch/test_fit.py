import gc
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import chi2

import rpe
from tests.batch import studies

RNG = np.random.default_rng(0)
U = RNG.standard_normal(80)
LINE = pd.DataFrame({"u": U, "y": 1 + 2 * U + 0.5 * RNG.standard_normal(80)})
OLS = sm.OLS(LINE["y"], sm.add_constant(U)).fit()


def regression(equals="a + b * u", noise="r", **parameters):
    parameters = {"a": 0, "b": 1, "r": 1} | parameters
    return rpe.Model(
        inputs=["u"], parameters=parameters, outputs={"y": {"equals": equals, "noise": noise}}
    )


def fit(*arguments, table=LINE, **keys):
    return rpe.FIMLOF(regression(*arguments, **keys)).fit(table)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_regression_in_any_unit_is_least_squares(scale):
    found = fit(table=LINE.assign(y=LINE["y"] * scale))
    assert found.converged and not found.notes
    assert_allclose([found.params["a"], found.params["b"]], OLS.params * scale, rtol=1e-5)
    assert_allclose(found.param_cov[:2, :2], OLS.cov_params() * 78 / 80 * scale**2, rtol=1e-3)
    assert found.stderr["r"] == pytest.approx(found.params["r"] / np.sqrt(160), rel=1e-3)
    assert found.loglik == pytest.approx(OLS.llf - 80 * np.log(scale))
    assert (found.aic + 2 * found.loglik, found.bic - found.aic) == pytest.approx(
        (6, 3 * np.log(80) - 6)
    )


def test_a_state_space_fit_is_statsmodels():
    z = studies.first_order_record(1, 300)["z"]
    model = rpe.Model(
        parameters={"s": {"value": 0.3, "min": -0.99, "max": 0.99}, "q": 0.5, "r": 2},
        states={
            "x": {
                "next": "s * x",
                "initial": 0,
                "initial_sd": "sqrt(q / (1 - s^2))",
                "noise": "sqrt(q)",
            }
        },
        outputs={"z": {"equals": "x", "noise": "sqrt(r)"}},
    )
    ours = rpe.FIMLOF(model).fit(z)
    peer = sm.tsa.SARIMAX(z, order=(1, 0, 0), measurement_error=True)
    theirs = peer.smooth([ours.params[name] for name in "srq"], cov_type="approx")
    assert ours.loglik == pytest.approx(theirs.llf) and abs(peer.score(theirs.params)).max() < 1e-2
    assert_allclose([ours.stderr[name] for name in "srq"], theirs.bse, rtol=1e-3)


def test_the_thesis_first_order_system():
    found = studies.repeat_first_order(100)
    assert found["converged"] == 1 and found["passed"] >= 0.9 and found["clean"] >= 0.95
    assert (found["bias"].abs() < 1 / 3).all()
    assert found["stderr"]["s"] == pytest.approx(0.04, rel=0.15)
    assert 0.92 <= found["coverage"].mean() <= 0.98


def test_fixed_parameters_and_priors():
    found = fit(
        a={"value": 1, "fixed": True},
        b={"value": 1.5, "sd": 0.05, "prior": True},
        r={"value": 0.5, "sd": 0},
    )
    precision = U @ U / 0.25 + 400
    assert found.params == pytest.approx({"b": (U @ (LINE["y"] - 1) / 0.25 + 600) / precision})
    assert found.stderr == pytest.approx({"b": precision**-0.5})
    assert found.loglik == pytest.approx(rpe.FIMLOF(found.model).loglik(LINE))


def test_an_sd_alone_is_no_prior():
    assert fit(b={"value": 1.5, "sd": 0.05}).params["b"] == pytest.approx(OLS.params.iloc[1])


def test_a_parameter_at_its_bound():
    found = fit(b={"value": 1, "max": 1.5})
    assert found.converged and found.params["b"] == 1.5 and np.isnan(found.stderr["b"])
    assert found.params["a"] == pytest.approx((LINE["y"] - 1.5 * U).mean(), rel=1e-5)
    assert "'b' is at its upper bound, 1.5" in found.summary()
    assert found.profile("b").high == 1.5 > found.profile("b").low > 1.4


@pytest.mark.parametrize("q", [{"value": 0.5, "min": 0}, 0.5, 0, {"value": 0, "min": 0}])
def test_a_noise_that_is_absent_or_starts_at_zero(q):
    level = {"x": {"next": "x", "noise": "q"}}
    model = rpe.Model(
        parameters={"q": q, "r": 1}, states=level, outputs={"z": {"equals": "x", "noise": "r"}}
    )
    absent = rpe.FIMLOF(model).fit({"z": np.tile([1.0, -1.0], 50)})
    assert absent.converged and absent.params["q"] == 0 and not absent.unidentifiable
    assert rpe.FIMLOF(model).fit(studies.first_order_record(0, 200)).params["q"] > 0.3


def test_a_sum_is_not_separately_identifiable():
    found = fit("c + (a + b) * u", c=0, idle=3)
    assert found.converged and found.unidentifiable == ["a", "b", "idle"]
    assert found.params["a"] + found.params["b"] == pytest.approx(OLS.params.iloc[1], rel=1e-5)
    assert found.stderr["a"] == np.inf and found.params["idle"] == pytest.approx(3)
    assert found.stderr["c"] == pytest.approx(OLS.bse.iloc[0] * np.sqrt(78 / 80), rel=1e-3)
    assert "'a', 'b' are not separately identifiable" in found.summary()
    assert "say nothing about 'idle'" in found.summary()
    assert found.profile("a") == (-np.inf, np.inf)
    assert rpe.Model.from_toml(found.model.to_toml()) == found.model


def test_a_profile_of_a_noise_level():
    found, sd = fit(), np.sqrt(OLS.ssr / 80)

    def excess(r):
        return 80 * (2 * np.log(r / sd) + (sd / r) ** 2 - 1) - chi2.ppf(0.9, 1)

    expected = brentq(excess, 0.1, sd), brentq(excess, sd, 2)
    assert found.profile("r", level=0.9) == pytest.approx(expected, rel=1e-4)


def test_a_panel_is_a_regression_with_a_constant_for_each_unit():
    units = np.tile(["north", "south", "east", "west"], 20)
    table = LINE.assign(Site=units, y=LINE["y"] + np.tile([0, 1, 2, 3], 20))
    model = regression(a={"value": 0, "per_unit": True})
    found = rpe.FIMLOF(model).fit(table, panel="site")
    peer = sm.OLS(table["y"], np.c_[units[:, None] == units[:4], U]).fit()
    assert list(found.unit_params.index) == list(units[:4])
    assert_allclose(found.unit_params["a"], peer.params[:4], rtol=1e-5)
    assert_allclose(found.unit_stderr["a"], peer.bse[:4] * np.sqrt(75 / 80), rtol=1e-3)
    assert found.model.params["a"] == pytest.approx(peer.params[:4].mean(), rel=1e-5)
    assert "north" in found.summary()


def test_each_unit_starts_afresh_with_its_own_clock():
    model = rpe.Model(
        inputs=["u"],
        states={"x": {"rate": "u - x + t / 10", "noise": 1}},
        outputs={"y": {"equals": "x", "noise": 1}},
    )
    dates = pd.date_range("2024-01-01", periods=40, freq="s")
    table = LINE.assign(when=dates.append(dates + pd.Timedelta("9h")), unit=np.repeat([2, 1], 40))
    fitter = rpe.FIMLOF(model)
    apart = fitter.loglik(table[:40]) + fitter.loglik(table[40:])
    assert fitter.loglik(table, panel="unit") == pytest.approx(apart)
    assert fitter.loglik(table.set_index(["unit", "when"]), panel="unit") == pytest.approx(apart)


def test_several_starts_find_the_higher_peak():
    table = LINE.assign(y=np.sin(6 * U) + 0.1 * (LINE["y"] - 1 - 2 * U))
    fitter = rpe.FIMLOF(regression("a + sin(b * u)", b={"value": 2, "sd": 3, "min": 0}))
    assert abs(fitter.fit(table).params["b"] - 6) > 1
    assert fitter.fit(table, starts=20).params["b"] == pytest.approx(6, abs=0.05)


def test_a_trial_point_where_the_filter_fails_is_only_a_bad_point():
    table = LINE.assign(y=LINE["y"] - 1.95 * U)
    found = fit("a + sqrt(b) * u", table=table, b=50)
    assert found.converged
    assert found.params["b"] == pytest.approx((OLS.params.iloc[1] - 1.95) ** 2, rel=1e-3)


def test_a_search_that_is_cut_short_says_so(caplog):
    fitter, table = rpe.FIMLOF(studies.first_order()), studies.first_order_record(0)
    found = fitter.fit(table, max_steps=3)
    assert not found.converged and "did not converge" in found.summary() and caplog.messages
    assert fitter.loglik(table) < found.loglik == pytest.approx(fitter.loglik(table, found.params))


def test_a_model_with_no_noise_gets_some():
    model = rpe.Model(
        inputs=["u"], parameters={"a": 0, "b": 1}, outputs={"y": {"equals": "a + b * u"}}
    )
    assert rpe.FIMLOF(model).fit(LINE).params["y_noise"] == pytest.approx(
        np.sqrt(OLS.ssr / 80), 1e-5
    )


def test_a_known_model_is_only_tested():
    model = rpe.Model.linear(F=0.75, H=1, Q=1, R=1, x0=3)
    found = rpe.FIMLOF(model).fit(studies.first_order_record(0)["z"])
    assert found.params == {} and found.converged and "is consistent" in found.summary()


def test_fits_of_one_model_leave_each_other_alone():
    fitter = rpe.FIMLOF(regression())
    first = fitter.fit(LINE)
    for count in (20, 50, 30):  # each takes over the filters of the one before
        part = LINE[:count]
        assert fitter.fit(part).stderr == fit(table=part).stderr
        gc.collect()
    assert first.stderr == fit().stderr


def test_a_fit_can_be_pickled():
    found = fit()
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


def test_compare():
    flat, line = fit("a", b={"value": 0, "fixed": True}), fit()
    bent, other = fit("a + b * u + c * u^2", c=0.3), fit("a + b * u^3 + c * u^2", c=0.3)
    table = rpe.compare(flat, line, bent=bent, other=other)
    statistic, chance, _ = sm.OLS(LINE["y"], np.c_[U**0, U, U**2]).fit().compare_lr_test(OLS)
    assert table["aic"].is_monotonic_increasing and table.index[-1] == 0
    assert table["against"].to_dict() == {0: None, 1: 0, "bent": 1, "other": 0}
    assert [table["statistic"]["bent"], table["p_value"]["bent"]] == pytest.approx(
        [statistic, chance], 1e-5
    )
    with pytest.raises(rpe.DataError, match="different readings"):
        rpe.compare(line, fit(table=LINE[1:]))
    with pytest.raises(rpe.ModelError, match=r"results of FIMLOF\.fit"):
        rpe.compare([line, flat])


@pytest.mark.parametrize(
    ("table", "panel", "message"),
    [
        (LINE.assign(y=np.nan), None, "the output 'y' is never measured"),
        (LINE.assign(u=np.nan), None, "the input 'u' is never measured"),
        (LINE[:2], None, r"more parameters \(3\) than readings \(2\)"),
        (LINE[:0], None, "no samples"),
        (LINE.assign(y=[*U[:79], "n/a!"]), None, "sample 79: the output 'y' is 'n/a!'"),
        (LINE.assign(t=np.tile(np.arange(40), 2)), None, "sample 40: time runs backwards"),
        (LINE.assign(k=[0, 1] * 40, t=[*range(79), 3]), "k", "sample 79: .* from 77 to 3"),
        (LINE, "site", "no column 'site' of units"),
        (LINE.assign(site=["a"] * 79 + [None]), "site", "sample 79: 'site' is missing"),
        ("record.csv", None, "expected a table"),
    ],
)
def test_bad_records_are_named(table, panel, message):
    with pytest.raises(rpe.DataError, match=message):
        rpe.FIMLOF(regression()).fit(table, panel)


def test_bad_starts_are_named():
    with pytest.raises(rpe.DivergenceError, match=r"at the starting values: outputs\.y\.equals"):
        fit("a + sqrt(b) * u", b=-1)
    with pytest.raises(rpe.ModelError, match=r"parameters\.b: the value 3 is outside"):
        rpe.FIMLOF(regression(b={"value": 1, "max": 2})).loglik(LINE, {"b": 3})
    with pytest.raises(rpe.ModelError, match="is a prior, so it needs an sd"):
        regression(b={"value": 1, "prior": True})


def test_a_start_on_a_saddle():
    table = LINE.assign(y=LINE["y"] - 1)
    found = fit("a * b * u", table=table, b=0)
    assert found.params["a"] * found.params["b"] == pytest.approx(U @ table["y"] / (U @ U), 1e-4)


def test_data_with_no_noise():
    found = fit(table=LINE.assign(y=1 + 2 * U))
    assert found.converged and "fits the data exactly" in found.summary()
    assert found.params == pytest.approx({"a": 1, "b": 2, "r": 0}, abs=1e-8)


def test_the_profile_of_an_estimate_that_runs_away():
    table = pd.DataFrame({"u": np.linspace(1, 10, 80)}).eval("y = u + u**2 / 2000")
    table["y"] += 0.2 * OLS.resid
    keys = {"a": {"value": 10, "min": 0}, "b": {"value": 5, "min": 0}, "table": table}
    found = fit("a * u / (b + u)", **keys)
    low, high = found.profile("b")
    held = fit("a * u / (b + u)", **keys | {"b": {"value": low, "fixed": True}})
    assert high == np.inf and found.loglik - held.loglik == pytest.approx(1.92, abs=0.01)
