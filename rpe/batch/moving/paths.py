"""The smoothed paths, and how sure they are."""

import itertools
from dataclasses import dataclass

import numpy as np

from rpe._jit.block import Matrix, Tensor, Vector, pack
from rpe._linalg.belief import fill_covariance, new_belief, new_observation
from rpe.batch.likelihood import Likelihood
from rpe.batch.sweeper import Sweeper
from rpe.batch.unknowns import Layout
from rpe.errors import DivergenceError
from rpe.estimators.kalman.base import SMOOTHER_RESOLUTION
from rpe.estimators.kalman.smoother import Smoother, smooth

STEP = 1e-3  # of a standard error, for a path's slope by a constant
TIED = 1e-4  # of a path's sd: a slope by an unidentifiable constant that is no round-off


@dataclass(frozen=True)
class Paths:
    names: list[str]
    values: Matrix  # rows by names
    sd: Matrix
    clipped: list[str]  # those that a bound held back
    end_slopes: Tensor  # units by names by the fit's unknowns
    end_covariances: Tensor  # for each unit, if the unknowns were known


def find_paths(likelihood: Likelihood, vector: Vector, covariance: Matrix) -> Paths:
    """The bands are the smoother's, and add what the doubt about the equations' constants does.

    They take the noise and drift levels as known.
    """
    parameters, unknowns, record = (
        likelihood.plan.parameters,
        likelihood.unknowns,
        likelihood.record,
    )
    smoother, owners = _PathSmoother(likelihood), record.owners
    values, variances, ends = smoother.run(vector)
    errors, scale = np.sqrt(covariance.diagonal()), unknowns.scale_at(vector)
    steps = STEP * np.where(np.isfinite(errors), errors, scale)
    steps *= np.where(vector + steps > unknowns.upper, -1, 1)
    slopes = np.zeros((*values.shape, len(unknowns.names)))
    for column, places in enumerate(unknowns.places.T):  # independent units move at once
        if not unknowns.sets_noise[places[0]] and steps[places].all():
            moved = vector.copy()
            moved[places] += steps[places]
            try:
                slopes[:, :, column] = (smoother.run(moved)[0] - values) / steps[places][
                    owners, None
                ]
            except DivergenceError:
                continue
    known = np.where(np.isfinite(covariance), covariance, 0.0)
    end_slopes, lasts = np.zeros((len(ends), len(parameters), len(vector))), record.starts[1:] - 1
    for unit, (start, end) in enumerate(itertools.pairwise(record.starts)):
        places, own = unknowns.places[unit], slopes[start:end]
        variances[start:end] += np.sum(own @ known[np.ix_(places, places)] * own, axis=2)
        lost = abs(own) @ (np.isinf(errors) * scale)[places]
        variances[start:end][lost > TIED * np.sqrt(variances[start:end])] = np.inf
        end_slopes[unit][:, places] = own[-1]
        unknown = np.flatnonzero(np.isinf(variances[lasts[unit]]))
        ends[unit, unknown, unknown] = np.inf
    lower, upper = np.array([(p.lower, p.upper) for p in parameters.values()]).T
    inside = values.clip(lower, upper)
    clipped = np.compress((inside != values).any(axis=0), list(parameters)).tolist()
    return Paths(list(parameters), inside, np.sqrt(variances), clipped, end_slopes, ends)


def with_ends(
    paths: Paths, likelihood: Likelihood, vector: Vector, covariance: Matrix
) -> tuple[Layout, Vector, Matrix]:
    """The estimates as they are shown: a parameter that moves has its value at the record's end."""
    unknowns, record = likelihood.unknowns, likelihood.record
    units = None if record.units is None else len(record.units)
    names = [name for name in likelihood.model.params if name in (*unknowns.names, *paths.names)]
    layout = Layout(names, [*unknowns.own, *paths.names], units)
    ends = layout.places[:, [layout.names.index(name) for name in paths.names]]
    shown, slopes = np.zeros(len(layout)), np.zeros((len(layout), len(vector)))
    for name in set(names) - set(paths.names):
        source = unknowns.places[:, unknowns.names.index(name)]
        target = layout.places[:, layout.names.index(name)]
        shown[target], slopes[target, source] = vector[source], 1.0
    variances = np.where(slopes > 0, covariance.diagonal(), 0.0).sum(axis=1)
    shown[ends], slopes[ends] = paths.values[record.starts[1:] - 1], paths.end_slopes
    spread = slopes @ np.where(np.isfinite(covariance), covariance, 0.0) @ slopes.T
    spread[ends[:, :, None], ends[:, None, :]] += paths.end_covariances
    variances[ends] = spread.diagonal()[ends]
    odd = np.flatnonzero(~np.isfinite(variances))
    spread[odd], spread[:, odd], spread[odd, odd] = np.nan, np.nan, variances[odd]
    return layout, shown, (spread + spread.T) / 2


class _PathSmoother:
    """The filters' smoother, over a sweep that keeps all its steps."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, plan = likelihood, likelihood.plan
        self.sweeper = Sweeper(plan, likelihood.iterations)
        block = self.sweeper.load(likelihood.record, likelihood.unknowns.values).block
        k, count = block.kalman, len(likelihood.record.rows)
        block.packed = pack([k, k.sample, k.system, k.belief, k.belief.factor, k.observation])[0]
        k.gathers, block.snapshots = True, np.zeros((count, len(block.packed)))
        block.transitions, block.noises = np.zeros((2, count, len(k.point), len(k.point)))
        self.own = slice(len(plan.origins), plan.sizes["variables"])

    def run(self, vector: Vector) -> tuple[Matrix, Matrix, Tensor]:
        """The paths, their variances, and each unit's covariance at its end."""
        block, starts, own = self.sweeper.block, self.likelihood.record.starts, self.own
        self.likelihood.run(self.sweeper, vector)
        size, moving = len(block.kalman.point), own.stop - own.start
        means, deviations, disturbances = np.zeros((3, len(block.rows), size))
        ends = np.zeros((len(starts) - 1, moving, moving))
        for unit, (start, end) in enumerate(itertools.pairwise(starts)):
            block.packed[...] = block.snapshots[end - 1]
            fill_covariance(block.kalman.belief, ends[unit], own.start)
            smoother = Smoother(
                size=size,
                input_count=len(block.kalman.sample.inputs),
                **{n: getattr(block, n) for n in ("kalman", "packed", "snapshots", "transitions")},
                noises=block.noises,
                smoothed=new_belief(size),
                observation=new_observation(size, size, SMOOTHER_RESOLUTION),
                used=np.arange(start, end),
                means=means,
                deviations=deviations,
                disturbances=disturbances,
                readings=block.errors,  # these two are only for outputs that wrap
                outputs=block.precisions,
            )
            smooth.bind(smoother).run()
        return means[:, own], deviations[:, own] ** 2, ends
