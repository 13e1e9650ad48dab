"""Base of the estimators that run a `Model`."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from rpe._core import notes
from rpe._core.estimator import Estimator
from rpe._core.guard import is_placeholder
from rpe._core.notes import Expectation
from rpe._dynamics.system import System
from rpe._jit.block import Vector
from rpe.model.faults import model_fault
from rpe.model.model import Model
from rpe.model.spec import Parameter
from rpe.model.start import begin, unknown_state_offset
from rpe.model.table import fill_inputs


class ModelledEstimator(Estimator):
    _system: System
    _is_guarded = True
    _scans_delays = False

    def __init__(
        self, arguments: dict[str, Any], parameters: Iterable[str], model: Model | None = None
    ) -> None:
        self._model: Model = model or arguments["model"]
        self._plan = plan = self._model._plan
        super().__init__(plan.schema, parameters, plan.states, arguments, plan.all_states)

    def reset(self) -> None:
        super().reset()
        plan, feed = self._plan, self._feed
        self._sample.guard.longest_delay = feed.spikes.longest_delay = plan.longest_delay
        feed.spikes.has_model = self._is_guarded
        is_one_step = plan.has("exact") and not plan.has_events
        feed.steps_through = bool(self._system.dt or (plan.continuous and not is_one_step))

    def _restart_system(self, system: System, is_initial: bool) -> None:
        (readings, inputs, time), plan, state = self._entry(), self._plan, system.state.copy()
        begin(plan, system, time, inputs)
        if not is_initial:
            system.state = state
        elif plan.unknown:
            system.state = system.state + unknown_state_offset(plan, system, readings)

    def _notes(self) -> list[str]:
        local = [name for name in self._plan.delay_parameters if name in self._parameters]
        return super()._notes() + notes.on_delays([] if self._scans_delays else local)

    @property
    def model(self) -> Model:
        """As it was given. `learned` has the estimates."""
        return self._model

    def _learned(self) -> Model:
        return self._model.with_params(**self.params)

    def _expectations(self) -> dict[str, Expectation]:
        """A level has none: that it cannot be told from 0 is an answer."""
        elapsed, parameters = self._sample.time - self._feed.first_time, self._plan.parameters
        levels, found = {p.level for p in parameters.values()}, {}
        for name, p in parameters.items():
            if (p.sd or p.moves) and name not in levels:
                drift = self.params.get(p.level, p.drift) if p.level else p.drift
                reach = drift * (elapsed**3 / 3 if p.trend else elapsed) ** 0.5
                found[name] = Expectation(p.value, math.hypot(p.sd, reach), p.lower, p.upper)
        return found

    def _entry(self) -> tuple[Vector, Vector, float]:
        """The readings, inputs and time of the sample that asked to be prepared for."""
        m, entry = len(self._schema.outputs), self._feed.entry
        inputs = fill_inputs(self._schema, np.array([self._sample.inputs, entry[m:-1]]))[1]
        readings = [np.nan if self._is_guarded and is_placeholder(y) else y for y in entry[:m]]
        return np.array(readings), inputs, entry[-1]

    def _fault(self, status: int) -> BaseException | None:
        return model_fault(status, self._plan, self._system, self.samples)


def limits(parameters: Collection[Parameter], before: int, after: int) -> dict[str, Vector]:
    """Bounds, for a vector with free entries around the parameters."""

    def padded(values: list[float], others: float) -> Vector:
        return np.array([others] * before + values + [others] * after)

    return {
        "lower": padded([p.lower for p in parameters], -np.inf),
        "upper": padded([p.upper for p in parameters], np.inf),
    }
