"""The estimates' covariance from the likelihood's curvature, and the directions that have none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from rpe._jit.block import Matrix, Vector
from rpe.batch.likelihood import Likelihood, Point, Slopes

# Eigenvalues of the information, scaled to a unit diagonal, that are only round-off.
FLAT_IF_EXACT, FLAT_OTHERWISE = 1e-12, 1e-9
KINK = 2.0  # times the expected curvature, beyond which the other side is tried
INVOLVED = 1e-6  # the least share of an unknown in a flat direction


@dataclass(frozen=True)
class Curvature:
    covariance: Matrix  # NaN for an unknown on a bound; an infinite variance if unidentifiable
    flat: list[list[int]]  # groups of unknowns that the data cannot tell apart
    rank: int  # how many combinations they do determine, those on bounds included


def curvature_at(likelihood: Likelihood, point: Point, on_bound: Any) -> Curvature:
    slopes, size, free = likelihood.slopes(point), len(point.vector), np.flatnonzero(~on_bound)
    basis, flat = _split(slopes.information[np.ix_(free, free)], likelihood.is_exact)
    # The errors at the very top: just up a curved valley's side, the curvature differs.
    rest = np.zeros(size)
    rest[free] = -basis @ (slopes.gradient[free] @ basis)
    errors = point.errors + likelihood.change(slopes, rest)
    # On a kink the observed curvature may be no maximum's.
    for side in (1, -1):  # a difference across a kink shows a peak that is not there
        surprise = _surprise(likelihood, point, slopes, errors, side * ~on_bound)
        relative = np.eye(basis.shape[1]) + basis.T @ surprise[np.ix_(free, free)] @ basis
        if not (relative.diagonal() > KINK).any():
            break
    if not (np.isfinite(relative).all() and (np.linalg.eigvalsh(relative) > 1e-3).all()):
        relative = np.eye(len(relative))
    return _assemble(basis @ np.linalg.solve(relative, basis.T), flat, on_bound)


def expected_curvature(information: Matrix, on_bound: Any, is_exact: bool) -> Curvature:
    basis, flat = _split(information[np.ix_(~on_bound, ~on_bound)], is_exact)
    return _assemble(basis @ basis.T, flat, on_bound)


def _split(information: Matrix, is_exact: bool) -> tuple[Matrix, Matrix]:
    """A basis in which it is I, and the directions that it leaves out, at a unit diagonal."""
    scale = np.sqrt(information.diagonal())
    scale[scale == 0] = 1.0
    sizes, directions = np.linalg.eigh(information / scale / scale[:, None])
    is_flat = sizes < (FLAT_IF_EXACT if is_exact else FLAT_OTHERWISE)
    basis = directions[:, ~is_flat] / np.sqrt(sizes[~is_flat]) / scale[:, None]
    return basis, directions[:, is_flat]


def _assemble(inverse: Matrix, flat: Matrix, on_bound: Any) -> Curvature:
    size, free = len(on_bound), np.flatnonzero(~on_bound)
    covariance = np.full((size, size), np.nan)
    covariance[np.ix_(free, free)] = inverse
    linked = abs(flat @ flat.T) > INVOLVED
    labels, involved = connected_components(linked)[1] if linked.any() else free, linked.diagonal()
    lost = free[involved]
    covariance[lost], covariance[:, lost], covariance[lost, lost] = np.nan, np.nan, np.inf
    groups = [free[labels == label].tolist() for label in np.unique(labels[involved])]
    return Curvature((covariance + covariance.T) / 2, groups, size - flat.shape[1])


def _surprise(
    likelihood: Likelihood, point: Point, slopes: Slopes, errors: Matrix, sides: Vector
) -> Matrix:
    """The observed curvature less the expected.

    With ε an error and p its precision, a reading adds ε(ε'p' + p'ε') + pεε" + (ε² - 1/p)p"/2.
    Only the second derivatives are differences, one-sided if the first are exact.
    Differences of the whole gradient would err by more than a narrow valley's own curvature.
    """
    unknowns, share = likelihood.unknowns, 1e-3 if likelihood.is_exact else 3e-2
    steps = share * np.minimum(slopes.errors, unknowns.scale_at(point.vector)) * sides
    ends = point.vector + steps
    steps *= np.where((ends > unknowns.upper) | (ends < unknowns.lower), -1, 1)
    precisions, weigh = point.precisions, likelihood.weigh
    excess = np.where(precisions > 0, errors**2 - 1 / precisions, 0.0) / 2

    def gradients(of: Slopes) -> Matrix:
        return weigh(of.of_errors, precisions * errors) + weigh(of.of_precisions, excess)

    centre = point.vector, gradients(slopes)

    def shifted(step: Vector) -> tuple[Vector, Matrix]:
        end = likelihood.try_at((point.vector + step).clip(unknowns.lower, unknowns.upper))
        return (end.vector, gradients(likelihood.slopes(end))) if end else centre

    squares = np.zeros((*unknowns.places.shape, len(unknowns.names)))
    for column, places in enumerate(unknowns.places.T):  # independent units move at once
        squares[:, column] = 2 * weigh(
            slopes.of_precisions, errors * slopes.of_errors[:, :, column]
        )
        step = np.zeros(len(steps))
        step[places] = steps[places]
        if step.any():
            above, upper = shifted(step)
            is_enough = likelihood.is_exact and above is not point.vector
            below, lower = centre if is_enough else shifted(-step)
            width = (above - below)[places, None]
            squares[:, column] += (upper - lower) / np.where(width == 0, np.inf, width)
    total = unknowns.gather_squares(squares)
    return (total + total.T) / 2
