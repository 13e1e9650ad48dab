"""The likelihood of a record as a function of the unknowns, with its gradient and information."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpe._core.threads import Exclusive, reads_state
from rpe._jit.block import DIRECTIONS, Matrix, Tensor, Vector
from rpe._jit.routine import is_compiling
from rpe.batch.record import Record
from rpe.batch.sweeper import Sweeper, borrow
from rpe.batch.unknowns import Unknowns
from rpe.errors import DivergenceError, Error
from rpe.model.faults import data_fault, model_fault
from rpe.model.model import Model

MOST_EFFORT = 200  # how many times the start's effort an integrator may spend on a trial point
STEP = 1e-5  # of a parameter's scale, for finite differences


@dataclass(frozen=True)
class Point:
    """The filter's errors at one vector of unknowns. A reading that does not count has zeros."""

    vector: Vector
    errors: Matrix
    precisions: Matrix
    readings: int
    sumsq: float
    loglik: float
    cost: float  # what a fit minimises: the negative log-likelihood, and the priors' share

    @property
    def normalised(self) -> Matrix:
        return np.where(self.precisions > 0, self.errors * np.sqrt(self.precisions), np.nan)


@dataclass(frozen=True)
class Slopes:
    """Each reading's derivatives by the names of the unknowns, and what they add up to."""

    of_errors: Tensor
    of_precisions: Tensor
    gradient: Vector  # of the cost
    information: Matrix  # its expected curvature

    @property
    def errors(self) -> Vector:
        """Each unknown's standard error if the others were known."""
        return self.information.diagonal() ** -0.5


class Likelihood(Exclusive):
    def __init__(self, model: Model, record: Record, iterations: int) -> None:
        self.model, self.record, self.iterations = model, record, iterations
        self.plan = model._plan.moving
        self.unknowns = Unknowns(model._plan, None if record.units is None else len(record.units))
        self.is_exact = model._door == "equations" and is_compiling()
        self.allowance, self._plain = 0, self._borrow(is_dual=False)
        self._latest: tuple[Point, Slopes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"unknowns": self.unknowns, "allowance": self.allowance}
        return Likelihood, (self.model, self.record, self.iterations), state

    def on(self, record: Record) -> "Likelihood":
        """The same on another version of the record."""
        twin = Likelihood(self.model, record, self.iterations)
        twin.unknowns = self.unknowns
        return twin

    def _borrow(self, is_dual: bool) -> Sweeper:
        sweeper = borrow(self, self.model._plan, self.iterations, is_dual)
        return sweeper.load(self.record, self.unknowns.values)

    @functools.cached_property
    def _dual(self) -> Sweeper:
        return self._borrow(is_dual=True)

    def run(self, sweeper: Sweeper, vector: Vector) -> None:
        block = sweeper.block
        block.values[...] = self.unknowns.values_at(vector)
        block.kalman.system.allowance = self.allowance
        if status := sweeper.run():
            sample = int(self.record.numbers[block.position])
            raise (
                data_fault(status, self.plan.schema, sample, None, None)
                or model_fault(status, self.plan, block.kalman.system, sample)
                or DivergenceError(
                    "the filter overflowed; check that the model is stable and the readings' size",
                    sample,
                )
            )

    @reads_state
    def at(self, vector: Vector) -> Point:
        """Raises if the filter fails."""
        block, unknowns = self._plain.block, self.unknowns
        block.errors, block.precisions = found = np.empty((2, *block.errors.shape))
        self.run(self._plain, vector)
        totals = int(block.readings), float(block.sumsq), float(block.loglik)
        penalty = 0.5 * float(unknowns.prior_precision @ (vector - unknowns.first) ** 2)
        return Point(vector, found[0], found[1], *totals, penalty - totals[-1])

    @reads_state
    def last_point(self, vector: Vector) -> dict[str, float]:
        """The filter's states, the inputs and the time, at the end of the record."""
        self.at(vector)
        states, schema = self.plan.states, self.plan.schema
        mean = self._plain.block.kalman.belief.mean[: len(states)]
        values = np.r_[mean, self.record.rows[-1, len(schema.outputs) :]].tolist()
        return dict(zip((*states, *schema.inputs, "t"), values, strict=True))

    def start_at(self, vector: Vector) -> Point:
        """As `at`; later points may then be only so much harder to integrate."""
        self.allowance = 0
        try:
            point = self.at(vector)
        except Error as error:
            reason = f"the filter fails at the starting values: {error.reason}"
            raise type(error)(reason, error.sample) from error.__cause__
        effort = int(self._plain.block.kalman.system.effort)
        self.allowance = MOST_EFFORT * max(effort, len(self.record.rows))
        return point

    def try_at(self, vector: Vector) -> Point | None:
        """None for a bad point."""
        try:
            point = self.at(vector)
        except DivergenceError:
            return None
        return point if np.isfinite(point.cost) else None

    @functools.cached_property
    def _round_off(self) -> Vector:
        readings = self.record.rows[:, : len(self.plan.schema.outputs)]
        return 1e-12 * np.nan_to_num(abs(readings)).max(axis=0)

    def fits_exactly(self, point: Point) -> bool:
        """Whether nothing is left of the errors, and the noise levels have shrunk to suit."""
        errors, limit = point.errors, self._round_off
        if (abs(errors[-1]) > limit).any() or (abs(errors) > limit).any():
            return False
        return bool((point.precisions.max(axis=0) * (1e3 * limit) ** 2 > 1).all())

    @reads_state
    def scaled_slopes(self, point: Point) -> Any:
        """Of the normalised errors, as rows by outputs by names; 0 where none counts."""
        return np.nan_to_num(self.slopes(point).of_errors * np.sqrt(point.precisions)[:, :, None])

    def change(self, slopes: Slopes, move: Vector) -> Matrix:
        """What a move of the unknowns does to the errors, to first order."""
        by_row = move[self.unknowns.places][self.record.owners]
        return np.einsum("rjn,rn->rj", np.nan_to_num(slopes.of_errors, posinf=0, neginf=0), by_row)

    def weigh(self, derivatives: Tensor, weights: Matrix) -> Matrix:
        """The weighted sum of the readings' derivatives, as units by names."""
        terms = np.einsum("rjn,rj->rn", derivatives, weights)
        terms[~np.isfinite(terms)] = 0.0
        return np.add.reduceat(terms, self.record.starts[:-1])

    def slopes(self, point: Point) -> Slopes:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, self._find_slopes(point)
        return self._latest[1]

    def _find_slopes(self, point: Point) -> Slopes:
        """With ε an error and p its precision, the cost of a reading is (p·ε² - log p)/2."""
        errors, precisions, unknowns = point.errors, point.precisions, self.unknowns
        derive = self._differentiate if self.is_exact else self._take_differences
        # Their first axis is the names', since numpy is slow over a short last one.
        of_errors, of_precisions = derive(point)
        halves = np.sqrt(0.5) / np.where(precisions > 0, precisions, np.inf)
        root, count = np.sqrt(precisions), len(unknowns.names)
        # Rows whose products give the information; those with the last give the gradient.
        rows = np.empty((2, count + 1, *errors.shape))
        np.multiply(of_errors, root, rows[0, :count])
        np.multiply(of_precisions, halves, rows[1, :count])
        rows[0, count] = normalised = errors * root
        rows[1, count] = (normalised**2 - 1) * np.sqrt(0.5)
        if not np.isfinite(rows.sum()):
            rows[~np.isfinite(rows)] = 0.0
        products = np.empty((len(unknowns.places), count + 1, count + 1))
        for unit, (start, end) in enumerate(itertools.pairwise(self.record.starts)):
            first, second = rows[:, :, start:end].reshape(2, count + 1, -1)
            products[unit] = first @ first.T + second @ second.T
        by_unit, squares = products[:, :count, count], products[:, :count, :count]
        pull = unknowns.prior_precision * (point.vector - unknowns.first)
        information = unknowns.gather_squares(squares) + np.diag(unknowns.prior_precision)
        by_reading = of_errors.transpose(1, 2, 0), of_precisions.transpose(1, 2, 0)
        return Slopes(*by_reading, unknowns.gather(by_unit) + pull, information)

    def _differentiate(self, point: Point) -> tuple[Tensor, Tensor]:
        """The slopes of the errors and the precisions, a few names to a pass."""
        slots, block = self.unknowns.slots, self._dual.block
        found = np.empty((2, len(slots), *point.errors.shape))
        for first in range(0, len(slots), DIRECTIONS):
            group = slots[first : first + DIRECTIONS]
            block.tangents["values"][...] = 0.0
            block.tangents["values"][:, group, range(len(group))] = 1.0
            self.run(self._dual, point.vector)
            for target, name in zip(found, ("errors", "precisions"), strict=True):
                tangents = block.tangents[name].transpose(2, 0, 1)
                target[first : first + DIRECTIONS] = tangents[: len(group)]
        return found[0], found[1]

    def _take_differences(self, point: Point) -> tuple[Tensor, Tensor]:
        unknowns = self.unknowns
        found = np.zeros((2, len(unknowns.names), *point.errors.shape))
        steps, owners = STEP * unknowns.scale_at(point.vector), self.record.owners
        for column, places in enumerate(unknowns.places.T):
            ends = []
            for sign in (1, -1):
                vector = point.vector.copy()
                vector[places] += sign * steps[places]
                ends.append(self.try_at(vector.clip(unknowns.lower, unknowns.upper)) or point)
            above, below = ends
            width = (above.vector - below.vector)[places][owners, None]
            width[width == 0] = np.inf
            found[0, column] = (above.errors - below.errors) / width
            found[1, column] = (above.precisions - below.precisions) / width
        return found[0], found[1]
