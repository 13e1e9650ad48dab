"""`Model.simulate`."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from rpe._dynamics.equations import DRAWN, NOISE, VALUE
from rpe._dynamics.simulation import Simulation, simulate
from rpe._jit import status as codes
from rpe._jit.block import Matrix, Vector
from rpe.errors import DataError, listing
from rpe.model.clock import Clock
from rpe.model.faults import check_rows, data_fault, model_fault
from rpe.model.plan import Plan, SymbolicPlan, evaluate_here
from rpe.model.schema import Schema
from rpe.model.start import begin, unknown_directions, unknown_state_offset
from rpe.model.start_fit import MOST_FITTED, find_suspects, fit_start
from rpe.model.table import as_frame, fill_inputs, hold_last, readings_in, rows_from_table

PIECES = 16  # of an interval, for the noise of a nonlinear differential equation
MOST_EFFORT = 2000  # integrator steps a row, for a trial start; a wild one can make it crawl


class BaseSimulator(ABC):
    """Takes a record in as many tables as it comes in."""

    def __init__(self, schema: Schema, states: tuple[str, ...], seed: Any) -> None:
        self.schema, self.states, self.clock = schema, states, Clock(schema.time_unit)
        self.random, self.samples = np.random.default_rng(seed), 0
        self.last = np.full(len(schema.inputs) + 1, np.nan)  # inputs and time

    @abstractmethod
    def _work_out(
        self, frame: pd.DataFrame, times: Vector, inputs: Matrix
    ) -> tuple[Matrix, Matrix]:
        """The states and the outputs. An input is NaN only before its first value."""

    def wants_at_once(self, frame: pd.DataFrame) -> int:
        """How many rows the first table must have, for the result not to depend on the cut."""
        return 0

    def run(self, table: Any) -> pd.DataFrame:
        schema, frame = self.schema, self._as_frame(table)
        rows = rows_from_table(schema, self.clock, self.samples, frame, outputs=False)
        if rows.labels is None:
            rows.values[:, -1] = (self.samples + np.arange(len(frame))) * (schema.dt or 1.0)
        check_rows(rows, schema, self.samples, self.last[-1])
        held = fill_inputs(schema, np.vstack([self.last, rows.values[:, len(schema.outputs) :]]))
        self.last, times, inputs = held[-1], held[1:, -1], held[1:, :-1]
        states, outputs = self._work_out(frame, times, inputs)
        self.samples += len(frame)

        labels = times if rows.labels is None else rows.labels
        name = schema.time or getattr(labels, "name", None) or "t"
        taken = (*schema.inputs, *self.states, *schema.outputs)
        columns = {"time" if name in taken and name != schema.time else name: labels}
        columns |= dict(zip(schema.inputs, inputs.T, strict=True))
        for state, values in zip(self.states, states.T, strict=False):
            columns[f"{state}_state" if state in (*schema.outputs, name) else state] = values
        return pd.DataFrame(columns | dict(zip(schema.outputs, outputs.T, strict=True)))

    def _as_frame(self, table: Any) -> pd.DataFrame:
        schema = self.schema
        if not isinstance(table, numbers.Integral):
            return as_frame(table)
        if schema.inputs:
            raise DataError(f"the model has inputs, so it needs a table: {listing(schema.inputs)}")
        if int(table) < 0:
            raise DataError(f"the number of samples cannot be {table}")
        times = np.arange(int(table)) * (schema.dt or 1.0)
        return pd.DataFrame({schema.header(schema.time or "t"): times})


class Simulator(BaseSimulator):
    def __init__(self, plan: Plan, noise: bool, seed: Any, fits_start: bool = True) -> None:
        super().__init__(plan.schema, plan.states, seed)
        self.fits_start = fits_start  # to the readings, where it is unknown
        order = VALUE if not noise else NOISE if plan.continuous else DRAWN
        self.plan, self.system, self.started = plan, plan.build(order), False
        lengths = {key: plan.sizes[key] for key in ("noises", "lagged_inputs")}
        pieces = 1 if plan.has("exact") or not plan.continuous else PIECES
        lengths["output_count"] = len(plan.schema.outputs)
        self.block = Simulation(**lengths, system=self.system, noisy=noise, pieces=pieces)

    def follow(self, paths: Mapping[str, Vector]) -> Self:
        """These parameters take a value for each row of the one table that is to come."""
        if paths and isinstance(self.plan, SymbolicPlan):
            self.block.paths = np.column_stack(list(paths.values()))
            self.block.path_slots = np.array([self.plan.slots.index(name) for name in paths])
        return self

    def _begin(self, row: int) -> int:
        block = self.block
        if len(block.paths):
            self.system.values[block.path_slots] = block.paths[row]
        return begin(self.plan, self.system, block.times[row], block.inputs[row])

    def wants_at_once(self, frame: pd.DataFrame) -> int:
        is_fitted = self.plan.unknown and len(readings_in(self.schema, frame[:1]).columns)
        return MOST_FITTED if is_fitted else 0

    def outputs_for(self, rows: Matrix) -> Matrix:
        """`rows` are readings, inputs and times, all checked."""
        headers = [self.schema.header(name) for name in self.schema.outputs]
        frame = pd.DataFrame(rows[:, : len(headers)], columns=headers)
        return self._work_out(frame, rows[:, -1].copy(), rows[:, len(headers) : -1].copy())[1]

    def _work_out(
        self, frame: pd.DataFrame, times: Vector, inputs: Matrix
    ) -> tuple[Matrix, Matrix]:
        states = np.full((len(frame), len(self.plan.origins)), np.nan)
        outputs = np.full((len(frame), len(self.schema.outputs)), np.nan)
        block = self.block
        block.times, block.inputs, block.states, block.outputs = times, inputs, states, outputs
        block.position, block.remaining = np.isnan(inputs).any(axis=1).sum(), -1
        if self.plan.has_events or self.system.wraps or self.plan.unknown:
            found, names = readings_in(self.schema, frame), list(self.schema.outputs)
            readings = found.reindex(columns=names).to_numpy(float)
            block.readings = np.where(np.isfinite(readings), readings, np.nan)
            block.is_always_read = np.isin(names, found.columns, invert=True).astype(int)
        if block.position < len(frame):
            self._finish(self._start() if not self.started else codes.OK)
        return states, outputs

    def _start(self) -> int:
        plan, system, block = self.plan, self.system, self.block
        self.started, first = True, int(block.position)
        status = self._begin(first)
        if status == codes.OK and block.noisy:
            draws = self.random.standard_normal(plan.initial_noises)
            evaluate_here(system, system.initial, DRAWN, draws)
            system.state = system.initial.value
        if status == codes.OK and plan.unknown:
            rows = slice(first, max(MOST_FITTED, first + 1))
            readings = block.readings[rows] + (0.0 if self.fits_start else np.nan)
            system.state = system.state + self._fitted_offset(readings, rows)
        return status

    def _fitted_offset(self, readings: Matrix, rows: slice) -> Vector:
        """What to add to the state, so that the run with no noise is closest to the readings."""
        plan, is_read = self.plan, not np.isnan(readings).all()
        trusted = np.where(find_suspects(readings), np.nan, readings)
        earliest = hold_last(trusted[::-1])[-1]
        guess = unknown_state_offset(plan, self.system, earliest)
        if not is_read:
            return guess
        quiet, directions = Simulator(plan, False, 0), unknown_directions(plan)
        block, system = quiet.block, quiet.system
        block.readings, block.is_always_read = readings, self.block.is_always_read
        times, inputs = self.block.times[rows], self.block.inputs[rows]
        block.paths, block.path_slots = self.block.paths[rows], self.block.path_slots
        states, carry_on = np.empty((len(times), len(guess))), simulate.bind(block).run

        def run(start: Vector, count: int) -> Matrix:
            block.times, block.inputs, block.states = times[:count], inputs, states
            quiet._begin(0)
            system.state = system.state + directions @ start
            system.effort, system.allowance = 0, MOST_EFFORT * count
            block.outputs = outputs = np.full((count, readings.shape[1]), np.inf)
            block.position, block.remaining = 0, -1
            if carry_on() and not isinstance(cause := plan.cause(system), Exception | None):
                raise cause  # Ctrl-C, in a user's function
            return outputs

        return directions @ fit_start(run, guess[list(plan.unknown)], readings, plan.has("affine"))

    def _finish(self, status: int) -> None:
        block, run = self.block, simulate.bind(self.block).run
        while status == codes.OK and block.position < len(block.times):
            status = run()
            if status == codes.PREPARE:
                count = 50_000 + self.plan.noises + PIECES * len(self.plan.origins)
                block.draws = np.r_[block.draws[block.drawn :], self.random.standard_normal(count)]
                block.drawn, status = 0, codes.OK
        if status != codes.OK:
            sample = self.samples + int(block.position)
            fault = data_fault(status, self.plan.schema, sample, None, None)
            raise fault or model_fault(status, self.plan, self.system, sample) or AssertionError
