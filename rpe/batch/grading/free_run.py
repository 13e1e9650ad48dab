"""A model's run on its inputs alone, beside the readings."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpe._core.guard import placeholders_in
from rpe._jit.block import Matrix, Vector
from rpe.batch.record import Record, read_record
from rpe.batch.sweep import LOST
from rpe.errors import Error
from rpe.estimators.gauss_newton import residual_tests as tests
from rpe.model.model import Model
from rpe.model.schema import Schema
from rpe.model.simulate import Simulator


@dataclass(frozen=True)
class FreeRun:
    schema: Schema
    times: "pd.Index[Any]"
    inputs: Matrix
    readings: Matrix  # NaN for one that does not count
    outputs: Matrix  # infinite if the run failed

    @property
    def errors(self) -> Matrix:
        return self.readings - self.outputs

    @property
    def rmse(self) -> Vector:
        return tests.root_mean_square(self.errors)

    @property
    def spread(self) -> Vector:
        return tests.spread(self.readings)

    @property
    def fits(self) -> Vector:
        """1 for a perfect run, and 0 for one that is no better than the readings' mean."""
        return 1 - self.rmse / np.where(self.spread > 0, self.spread, np.nan)

    @property
    def jitter(self) -> Vector:
        """The part of the errors that changes from one reading to the next, as noise does."""
        changes = (np.diff(column[np.isfinite(column)]) for column in self.errors.T)
        return np.array([np.sqrt(each @ each / max(2 * len(each), 1)) for each in changes])


def free_run(
    models: list[Model],
    whole: Record,
    counted: Record | None = None,
    paths: dict[str, Vector] | None = None,
) -> FreeRun:
    """One model for each unit. `counted` lacks the readings that a fit set aside."""
    schema, counted = models[0]._schema, counted or whole
    m, breaks = len(schema.outputs), counted.breaks
    breaks = np.zeros(len(whole.rows), int) if breaks is None else breaks
    # A reading that was left out still ends a total; an input that was mended stays so.
    rows, readings = np.c_[whole.rows[:, :m], counted.rows[:, m:]], counted.rows[:, :m].copy()
    rows[breaks == LOST, :m] = readings[breaks == LOST] = np.nan
    outputs = np.empty(readings.shape)
    for model, first, last in zip(models, whole.starts, whole.starts[1:], strict=False):
        outages = first + 1 + np.flatnonzero(np.diff(1 * (breaks[first:last] != 0)) > 0)
        edges = [first, *outages[outages > first + 1], last]
        for start, end in itertools.pairwise(edges):
            own = model if start == first else _with_unknown_start(model)
            moving = {name: path[start:end] for name, path in (paths or {}).items()}
            try:
                simulator = Simulator(own._plan, False, 0).follow(moving)
                outputs[start:end] = simulator.outputs_for(rows[start:end])
            except Error:
                outputs[start:end] = np.inf
    outputs[breaks == LOST] = np.nan  # its start is fitted to later readings, and may be wild
    is_panel = whole.units is not None
    times = pd.RangeIndex(len(rows), name="sample, unit by unit") if is_panel else whole.labels
    return FreeRun(schema, times, rows[:, m:-1], readings, outputs)


def free_run_on(model: Model, data: Any, panel: str | None = None) -> FreeRun:
    record = read_record(model._schema, data, panel)
    codes = placeholders_in(record.rows[:, : len(model.outputs)])
    with np.errstate(all="ignore"):
        return free_run([model] * (len(record.starts) - 1), record.without(codes))


def _with_unknown_start(model: Model) -> Model:
    states = model._keys.get("states")
    if model._door == "matrices" or not isinstance(states, dict):
        return model
    return model._changed(
        states={
            name: {key: value for key, value in state.items() if not key.startswith("initial")}
            for name, state in states.items()
        }
    )
