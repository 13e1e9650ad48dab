import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rpe
from tests import plain, systems


def first_order(narrow):
    sd = [0.02, 0.02] if narrow else [1, 1]
    keys = {"a": {"value": -0.6, "sd": sd[0]}, "b": {"value": 0.8, "sd": sd[1]}}
    model = rpe.Model(**systems.first_order()._keys | {"parameters": keys})
    table = systems.first_order_record(0, 300)
    table["t"] += np.random.default_rng(0).uniform(0, 0.2, 300)
    return model, table, plain.FirstOrder(), [0], sd, [[0.2]], [[0.3]]


def heater(narrow):
    values = {"gain": 0.7, "slow": 140, "fast": 14, "ambient": 22}
    sd = [value * (0.002 if narrow else 0.1) for value in values.values()]
    model = systems.example("heater")
    keys = {n: {"value": values[n], "sd": s} for n, s in zip(values, sd, strict=True)}
    model = rpe.Model(**model._keys | {"parameters": keys | {"q": 0.01, "r": 0.1}})
    inputs = {"Time": np.arange(300.0), "Q1": 50 + 40 * np.sin(np.arange(300) / 20)}
    table = model.simulate(inputs, {"gain": 0.72, "slow": 145}, noise=True, seed=0)
    return model, table, plain.Heater(), [0, 0], sd, [[0.3], [0.2]], [[0.1]]


def coupled(narrow):
    sd = [0.01 if narrow else 0.1] * 3
    model = rpe.Model(
        inputs=["u"],
        parameters={n: {"value": v, "sd": sd[0]} for n, v in {"a": 0.6, "b": 1, "c": 2}.items()},
        states={
            "x1": {"next": "a * x1 + b * u", "initial": 0.1, "noise": 0.1},
            "x2": {"next": "0.5 * x2 + sin(x1)", "initial": 0},
        },
        outputs={"y1": {"equals": "x1", "noise": 0.2}, "y2": {"equals": "c * x2", "noise": 0.3}},
    )
    inputs = {"u": systems.switching(np.random.default_rng(0), 300)}
    table = model.simulate(inputs, {"a": 0.62, "c": 2.05}, noise=True, seed=0)
    gain, noise = [[0.1, 0], [0.05, 0.1]], [[0.5, 0.1], [0.1, 0.6]]
    return model, table, plain.Coupled(), [0.1, 0], sd, gain, noise


@pytest.mark.parametrize("adapt", [True, False])
@pytest.mark.parametrize("case", [first_order, heater, coupled])
@pytest.mark.parametrize("kind, peer", [(rpe.RPE, plain.PlainRPE), (rpe.LEKF, plain.PlainLEKF)])
def test_equals_the_plain_equations(kind, peer, case, adapt):
    model, table, system, x0, sd, gain, noise = case(narrow=kind is rpe.LEKF)
    ours = kind(model, textbook=True, gain=gain, gain_sd=0.02, innovation_cov=noise, adapt=adapt)
    start = list(ours.params.values())
    theirs = peer(system, x0, start, gain, np.r_[sd, [0.02] * np.size(gain)], noise, adapt)
    columns = table[list(model.outputs)].to_numpy(), table[model.inputs[0]], table.iloc[:, 0]
    q = len(start)
    for sample in zip(*columns, strict=True):
        ours.update(*sample)
        theirs.update(*sample)
        assert_allclose(list(ours.params.values()), theirs.theta[:q], rtol=1e-9)
        assert_allclose(ours.gain.ravel(), theirs.theta[q:], atol=1e-9)
        assert_allclose(ours.state, theirs.x, atol=1e-9)
    assert_allclose(ours.param_cov, theirs.P[:q, :q], rtol=1e-9, atol=1e-12 * theirs.P.max())
    assert not np.allclose(theirs.theta[:q], start, rtol=1e-5)


def test_the_printed_lekf_fails_on_the_papers_system_and_names_the_remedy():
    for seed in range(10):
        estimator = rpe.LEKF(systems.example("first_order"), textbook=True)
        with pytest.raises(rpe.DivergenceError, match=r"negative.*textbook=False") as caught:
            estimator.run(systems.first_order_record(seed))
        assert caught.value.sample == estimator.samples
        assert (np.diag(estimator.param_cov) > 0).all()


def test_plain_forgetting_winds_up_where_ours_does_not():
    model = rpe.Model(inputs=["u"], parameters={"b": 1}, outputs={"y": {"equals": "b * u"}})
    idle = pd.DataFrame({"u": np.zeros(10_000), "y": 0.0})
    with pytest.raises(rpe.DivergenceError):
        rpe.RPE(model, forgetting=0.9, textbook=True, adapt=False).run(idle)
    ours = rpe.RPE(model, forgetting=0.9)
    ours.run(idle)
    assert ours.stderr["b"] == pytest.approx(1)
    ours.run(np.full(50, 2.0), np.ones(50))
    assert ours.params["b"] == pytest.approx(2, abs=0.01)
