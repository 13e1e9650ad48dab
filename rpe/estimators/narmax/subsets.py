"""Which columns of A best explain b, found by orthogonal steps on A alone, with no refit.

A is the full model's square-root factor. Leaving terms out raises the cost by the misfit,
min ‖A·θ - b‖² over the terms that stay (Leontaritis and Billings, section 4).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from rpe._jit.block import Matrix, Vector

COLLINEAR = 1e-10  # of a column's length: if no more is left of it, the others hold it

Step = tuple[list[int], float]  # the columns in the model, and their misfit


def upper_factor(matrix: Matrix) -> Matrix:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _unit_columns(matrix: Matrix) -> Matrix:
    return np.asfortranarray(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300))


def _remove_direction(columns: Matrix, direction: Vector) -> Matrix:
    """In place, if the columns are contiguous."""
    return dger(
        -1 / (direction @ direction), direction, direction @ columns, a=columns, overwrite_a=1
    )


def independent_columns(matrix: Matrix) -> Any:
    """Marks those that are no combination of earlier ones. A square matrix must be triangular."""
    columns = _unit_columns(matrix)
    triangle = columns if len(columns) == columns.shape[1] else upper_factor(columns)
    marks = abs(triangle.diagonal()) > COLLINEAR
    for j in range(0 if marks.all() else len(marks)):
        marks[j] = np.linalg.norm(columns[:, j]) > COLLINEAR
        if marks[j]:
            _remove_direction(columns[:, j:], columns[:, j].copy())
    return marks


def include(matrix: Matrix, target: Vector) -> Iterator[Step]:
    """Forward inclusion: each step adds the column that lowers the misfit most."""
    work, chosen = np.asfortranarray(np.c_[_unit_columns(matrix), target]), list[int]()
    columns, left = work[:, :-1], work[:, -1]
    while len(chosen) < matrix.shape[1]:
        gains = _gains(left @ columns, np.einsum("ij,ij->j", columns, columns))
        gains[chosen] = -1.0
        chosen = [*chosen, int(gains.argmax())]
        _remove_direction(work, columns[:, chosen[-1]].copy())
        yield chosen, float(left @ left)


def _gains(products: Any, squares: Any) -> Any:
    """The fall in the misfit from adding each column, from what is left of it and of the target."""
    return np.where(squares > COLLINEAR**2, products**2 / np.maximum(squares, 1e-300), 0.0)


def eliminate(matrix: Matrix, target: Vector) -> Iterator[Step]:
    """Backward elimination: each step drops the column that is missed least.

    With θ's covariance as Sᵀ·S, dropping column j adds θⱼ²/‖Sⱼ‖² to the misfit.
    """
    n = matrix.shape[1]
    triangle = upper_factor(np.c_[_unit_columns(matrix), target])
    inverse = np.asfortranarray(solve_triangular(triangle[:n, :n], np.eye(n)).T)
    theta, misfit = triangle[:n, n] @ inverse, float(np.sum(triangle[n:, n] ** 2))
    order = np.arange(n)
    for last in range(n - 1, -1, -1):
        yield sorted(order[: last + 1].tolist()), misfit
        active = inverse[:, : last + 1]
        variances = np.einsum("ij,ij->j", active, active)
        j = int((theta[: last + 1] ** 2 / variances).argmin())
        misfit += theta[j] ** 2 / variances[j]
        direction = active[:, j].copy()
        theta[: last + 1] -= theta[j] / variances[j] * (direction @ active)
        _remove_direction(active, direction)
        inverse[:, j], theta[j], order[j] = inverse[:, last], theta[last], order[last]


def exhaust(
    matrix: Matrix, target: Vector, start: Step, score: Callable[[Any, int], Any], most: int
) -> Step:
    """The subset of least score(misfit, size), which `start` has to be beaten by.

    By leaps and bounds: a column less never lowers the misfit, so a
    branch ends once its fewest columns with the misfit of all would not do.
    """
    n = matrix.shape[1]
    whole = upper_factor(np.c_[_unit_columns(matrix), target])
    best, least = start, score(start[1], len(start[0])) - 1e-9
    branches = [(list(range(n)), 0)]  # its columns, and how many of the first must stay
    while branches:
        columns, kept = branches.pop()
        size = len(columns)
        triangle = upper_factor(whole[:, [*columns, n]])
        misfit = float(np.sum(triangle[size:, size] ** 2))
        if size <= most and score(misfit, size) < least:
            best, least = (sorted(columns), misfit), score(misfit, size)
        inverse = solve_triangular(triangle[:size, :size], np.eye(size))
        rises = (inverse @ triangle[:size, size]) ** 2 / np.sum(inverse**2, axis=1)
        # With the most missed first, the largest branches are those that end soonest.
        order = [*range(kept), *(kept + np.argsort(-rises[kept:]))]
        columns = [columns[j] for j in order]
        for place in range(kept, min(size, most + 1) if size > 1 else 0):
            if score(misfit + rises[order[place]], max(place, 1)) < least:
                branches.append(([*columns[:place], *columns[place + 1 :]], place))
    return best


def exchange(
    matrix: Matrix, target: Vector, chosen: list[int], score: Callable[[Any, int], Any], most: int
) -> Iterator[Step]:
    """Add, drop or swap one column at a time, for as long as score(misfit, size) falls.

    Greedy steps keep a column that stood in for a better one; this lets it go.
    """
    columns = _unit_columns(matrix)
    for _ in range(10 * most):
        basis, triangle = np.linalg.qr(columns[:, chosen])
        inside, aim = basis.T @ columns, basis.T @ target
        outside, left = columns - basis @ inside, target - basis @ aim
        # Row i is the direction that only the i-th chosen column supplies.
        own = _unit_columns(solve_triangular(triangle, np.eye(len(chosen))).T).T
        freed, lost = own @ inside, own @ aim
        products, squares = left @ outside, np.einsum("ij,ij->j", outside, outside)
        size, misfit = len(chosen), float(left @ left)
        added = misfit - _gains(products, squares)
        swapped = (misfit + lost**2)[:, None] - _gains(
            products + lost[:, None] * freed, squares + freed**2
        )
        added[chosen] = swapped[:, chosen] = np.inf
        i, j = np.unravel_index(swapped.argmin(), swapped.shape)
        weakest, best = int(abs(lost).argmin()), int(added.argmin())
        moves = [([*chosen[:i], *chosen[i + 1 :], int(j)], swapped[i, j])]
        moves += [([*chosen, best], added[best])] * (size < most)
        fewer = [*chosen[:weakest], *chosen[weakest + 1 :]]
        moves += [(fewer, misfit + lost[weakest] ** 2)] * (size > 1)
        chosen, after = min(moves, key=lambda move: score(move[1], len(move[0])))
        if not score(after, len(chosen)) < score(misfit, size) - 1e-3:
            return
        yield chosen, max(float(after), 0.0)
