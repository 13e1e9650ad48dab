"""Every estimator, set up with a record to take. The contract's checks run over all of them."""

import functools

import numpy as np
import pandas as pd

import rpe
from tests import systems, wandering

COUNT = 70  # past several refits


def lagged():
    return rpe.Model(
        inputs=["u"],
        dt=0.5,
        parameters={"a": {"value": 0.5, "drift": 0.001}, "b": 0.3},
        states={"x": {"next": "a * x + 0.05 * x[-1] + b * u + 0.01 * u[-2]", "noise": 0.1}},
        outputs={"y": {"equals": "x", "noise": 0.3}},
    )


@functools.cache
def _one_output():
    return systems.first_order_record(0, COUNT)


@functools.cache
def _two_outputs():
    return systems.reactor_record(0, COUNT)


def _two_complete():
    return _two_outputs().interpolate(limit_direction="both")


class Subject:
    def __init__(self, make, record=_one_output):
        self.make, self._record = make, record

    @property
    def table(self):
        """Time, one input, and the outputs."""
        return self._record().copy()

    @property
    def arrays(self):
        values = self.table.to_numpy(copy=True)
        return values[:, 2:], values[:, 1:2], values[:, 0]

    def after(self, count):
        estimator = self.make()
        estimator.run(self.table[:count])
        return estimator


def noisy():
    state = {"rate": "a * x + b * u", "initial": 0, "noise": 0.17}
    keys = systems.first_order()._keys | {"states": {"x": state}}
    return rpe.Model(**keys).with_params(a=-0.8, b=1)


def _careful():
    keys = {"a": {"value": -0.7, "sd": 0.02}, "b": {"value": 0.9, "sd": 0.02}}
    return rpe.Model(**systems.first_order()._keys | {"parameters": keys})


def _moving(trend):
    return wandering.with_drift(wandering.FAST, "b", {"value": 0.01}, trend)


_PAIR = {"ya": ["1", "ya[-1]", "feed[-1]"], "yb": ["ya[-1]*yb[-1]", "e_ya[-1]"]}

SUBJECTS = {
    "RPE": Subject(lambda: rpe.RPE(systems.first_order())),
    "RPE forgetting": Subject(lambda: rpe.RPE(systems.first_order(), forgetting=0.95, startup=30)),
    "RPE nonlinear": Subject(lambda: rpe.RPE(systems.reactor()), _two_outputs),
    "RPE lags": Subject(lambda: rpe.RPE(lagged())),
    "RPE trend": Subject(lambda: rpe.RPE(_moving(trend=True))),
    "RPE textbook": Subject(lambda: rpe.RPE(_careful(), textbook=True, gain_sd=0.1)),
    "LEKF": Subject(lambda: rpe.LEKF(systems.first_order())),
    "LEKF nonlinear": Subject(lambda: rpe.LEKF(systems.reactor(), startup=0), _two_outputs),
    "LEKF lags": Subject(lambda: rpe.LEKF(lagged())),
    "LEKF textbook": Subject(lambda: rpe.LEKF(_careful(), textbook=True, gain_sd=0.02)),
    "InnovationsFilter": Subject(lambda: rpe.InnovationsFilter(noisy())),
    "InnovationsFilter given": Subject(
        lambda: rpe.InnovationsFilter(systems.reactor(), 0.1), _two_outputs
    ),
    "EKF": Subject(lambda: rpe.EKF(noisy())),
    "EKF joint": Subject(lambda: rpe.EKF(lagged(), joint=True, iterations=2)),
    "EKF drift": Subject(lambda: rpe.EKF(_moving(trend=False), joint=True)),
    "UKF": Subject(lambda: rpe.UKF(systems.reactor(noisy=True)), _two_outputs),
    "UKF joint": Subject(lambda: rpe.UKF(lagged(), joint=True)),
    "FLS": Subject(lambda: rpe.FLS(["u"], mu=10)),
    "FLS model": Subject(lambda: rpe.FLS(lagged(), initial=1, initial_weight=2)),
    "RLS": Subject(lambda: rpe.RLS(["u"], forgetting=0.95, sd=10)),
    "RLS window": Subject(lambda: rpe.RLS(["u"], window=8)),
    "ARX": Subject(lambda: rpe.ARX(2, 2, 1, constant=True, drift=0.01, inputs="u", outputs="y")),
    "ARMAX": Subject(lambda: rpe.ARMAX(1, 1, 1, 1, inputs="u", outputs="y")),
    "OE": Subject(lambda: rpe.OE(1, 1, 1, forgetting=0.98, inputs="u", outputs="y")),
    "BJ": Subject(lambda: rpe.BJ(1, 1, 1, 1, 1, drift={"b1": 0.01}, inputs="u", outputs="y")),
    "NARMAX": Subject(lambda: rpe.NARMAX(["y[-1]", "u[-1]", "e[-1]", "y[-2]*u[-1]**2"])),
    "NARMAX pair": Subject(lambda: rpe.NARMAX(_PAIR, forgetting=0.99, drift=0.001), _two_complete),
}

ARRAYS = ("param_cov", "state", "state_cov", "gain", "prediction", "innovation", "innovation_cov")


def readout(estimator):
    """Every public number."""
    numbers = [estimator.samples, estimator.skipped, estimator.loglik]
    numbers += [*estimator.params.values(), *estimator.stderr.values()]
    return np.concatenate([numbers, *(getattr(estimator, name).ravel() for name in ARRAYS)])


def assert_same(one, other):
    np.testing.assert_array_equal(readout(one), readout(other))


def dated(table):
    return table.assign(t=pd.Timestamp("2024-03-31 01:59:50") + pd.to_timedelta(table["t"], "s"))
