"""The standard errors that an experiment would give (Peterson, figure 1-1).

They are the Cramér-Rao bound: the inverse of Fisher's information at the true parameters, which is
averaged over simulated records since the noise excites the plant too. The bound is too
hopeful where a noise level is hardly told from 0, and there simulated fits correct it.
"""

import itertools
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix, Vector
from rpe.batch.curvature import expected_curvature
from rpe.batch.likelihood import Likelihood
from rpe.batch.moving.paths import find_paths, with_ends
from rpe.batch.record import Record, read_record
from rpe.batch.search import CLOSE, Search
from rpe.batch.starts import first_point
from rpe.errors import DataError, DivergenceError, listing
from rpe.model.model import Model
from rpe.model.simulate import Simulator
from rpe.model.spec import Parameter
from rpe.model.table import as_frame, readings_in

SAMPLES = 50_000  # in all the simulated records together, within the next two limits
FEWEST_RECORDS, MOST_RECORDS = 8, 200
PATH_RECORDS = 8  # that are smoothed, for the errors at the ends of paths
VAGUE = 0.12  # of a noise level: with a smaller error, the bound is within a tenth of the scatter
FITTED_SAMPLES, FEWEST_FITS, MOST_STEPS = 300_000, 40, 100
SEED = 0


def expected_errors(
    model: Model, inputs: Any, panel: str | None, iterations: int
) -> dict[str, float]:
    """A parameter that each unit has for itself gets the median of the units' errors."""
    plan, random = _read_plan(model, inputs, panel), np.random.default_rng(SEED)
    whole, count = Likelihood(model, plan, iterations), SAMPLES // len(plan.rows)
    unknowns, truth = whole.unknowns, whole.unknowns.first
    informations, kept = [], list[Likelihood]()
    for _ in range(min(max(count, FEWEST_RECORDS), MOST_RECORDS)):
        likelihood = whole.on(_simulated(model, plan, random))
        informations.append(likelihood.slopes(likelihood.at(truth)).information)
        kept = [*kept[1 - PATH_RECORDS :], likelihood] if whole.plan.parameters else []
    is_absent = unknowns.sets_noise & (truth == 0)  # as on its bound in a fit
    information = np.mean(informations, axis=0)
    covariance = expected_curvature(information, is_absent, whole.is_exact).covariance
    errors, fits = (
        np.sqrt(covariance.diagonal()),
        min(FITTED_SAMPLES // len(plan.rows), MOST_RECORDS),
    )
    is_vague = unknowns.sets_noise & np.isfinite(errors) & (errors > VAGUE * abs(truth))
    if is_vague.any() and fits >= FEWEST_FITS:
        others = (whole.on(_simulated(model, plan, random)) for _ in range(fits))
        factors = _excess_scatter(others, covariance)
        covariance = covariance * factors * factors[:, None]
    entries, variances = unknowns.entries, covariance.diagonal()
    if kept:
        ends = [with_ends(find_paths(k, truth, covariance), k, truth, covariance) for k in kept]
        entries, variances = ends[0][0].entries, np.mean([end[2].diagonal() for end in ends], 0)
    found = pd.Series(np.sqrt(variances), entries).groupby(level=0).median()
    return {name: float(found[name]) for name in model.params if name in found}


def _excess_scatter(likelihoods: Iterable[Likelihood], covariance: Matrix) -> Vector:
    """That of the fits, over that of one scoring step from the truth on the same records.

    The second is the bound itself, so most of the chance in the two cancels.
    """
    known, fitted, stepped = np.where(np.isfinite(covariance), covariance, 0.0), [], []
    is_told = np.isfinite(covariance.diagonal())
    for likelihood in likelihoods:
        start, is_absent = first_point(likelihood), np.isnan(covariance.diagonal())
        start = likelihood.at(np.where(is_absent, 0.0, start.vector))
        stepped.append(known @ likelihood.slopes(start).gradient)
        fitted.append(
            Search(likelihood, start, MOST_STEPS, ~is_absent, goal=CLOSE).run().best.vector
        )
    return np.where(is_told, np.std(fitted, axis=0) / np.std(stepped, axis=0), 1.0)


def _read_plan(model: Model, inputs: Any, panel: str | None) -> Record:
    """With a 0 for each reading that will be taken."""
    schema = model._schema
    if isinstance(inputs, numbers.Integral):
        if schema.inputs:
            raise DataError(f"the model has inputs, so it needs a table: {listing(schema.inputs)}")
        times = np.arange(max(int(inputs), 0)) * (schema.dt or 1.0)
        inputs = {schema.header(schema.time or "t"): times}
    frame = as_frame(inputs)
    given = readings_in(schema, frame).columns
    blank = {schema.header(name): 0.0 for name in schema.outputs if name not in given}
    record = read_record(schema, frame.assign(**blank), panel)
    record.rows[:, : len(schema.outputs)] *= 0.0
    return record


def _simulated(model: Model, plan: Record, random: np.random.Generator) -> Record:
    rows, m, moving = plan.rows.copy(), len(model.outputs), model._plan.moving.parameters
    for start, end in itertools.pairwise(plan.starts):
        own = rows[start:end]
        paths = {name: _drawn_path(p, own[:, -1], random) for name, p in moving.items()}
        simulator = Simulator(model._plan, True, random, fits_start=False).follow(paths)
        try:
            own[:, :m] += simulator.outputs_for(own)
        except DivergenceError as error:
            reason = f"the experiment cannot be simulated: {error.reason}"
            raise DivergenceError(reason, error.sample) from None
    return replace(plan, rows=rows)


def _drawn_path(p: Parameter, times: Vector, random: np.random.Generator) -> Vector:
    gaps = np.diff(times, prepend=times[0])
    walk = np.cumsum(p.drift * np.sqrt(gaps) * random.standard_normal(len(gaps)))
    path = p.value + (np.cumsum(gaps * np.r_[0.0, walk[:-1]]) if p.trend else walk)
    # Reflected, since the equations may be undefined on a bound.
    path = np.where(path < p.lower, 2 * p.lower - path, path)
    return np.where(path > p.upper, 2 * p.upper - path, path).clip(p.lower, p.upper)
