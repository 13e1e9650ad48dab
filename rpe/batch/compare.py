"""Ranks fits of one record."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from rpe._linalg.factor import LOG_TWO_PI
from rpe.batch.fit import Fit
from rpe.batch.moving.start import count_diffuse
from rpe.errors import DataError, ModelError, shorten


def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """A row for each fit, best first by AIC, and indexed by its position or its keyword.

    Where another of the models is a special case of a fit's, the largest such is in `against`,
    with the likelihood ratio's `statistic` and `p_value`. A small one favours the larger model.
    """
    given: dict[Any, Fit] = dict(enumerate(fits)) | named
    if not given:
        raise ModelError("compare needs at least one fit")
    for fit in given.values():
        if not isinstance(fit, Fit):
            raise ModelError(f"compare takes the results of FIMLOF.fit, not {shorten(fit)}")
        _check_same_data(next(iter(given.values())), fit)

    logliks, readings = _on_shared_readings(given)
    rows = {}
    for label, fit in given.items():
        count, loglik = fit._count, logliks[label]
        row = {"loglik": loglik, "parameters": count, "aic": 2 * count - 2 * loglik}
        row["bic"] = count * math.log(readings) - 2 * loglik
        row |= {"against": None, "statistic": np.nan, "p_value": np.nan}  # type: ignore[dict-item]
        smaller = [key for key, other in given.items() if _is_nested(other, fit)]
        if smaller:
            key = max(smaller, key=lambda key: (len(given[key]._unknowns), logliks[key]))
            gain = loglik - logliks[key]
            # A loss means a prior, or a search that stopped short.
            statistic = 2 * max(gain, 0.0) if gain > -0.01 else np.nan
            chance = chdtrc(max(fit._curvature.rank - given[key]._curvature.rank, 1), statistic)
            row |= {"against": key, "statistic": statistic, "p_value": chance}
        rows[label] = row | {"converged": fit.converged}
    table = pd.DataFrame(list(rows.values()), list(rows))
    table["against"] = pd.Series([row["against"] for row in rows.values()], table.index, object)
    return table.rename_axis("fit").sort_values("aic", kind="stable")


def _on_shared_readings(fits: dict[Any, Fit]) -> tuple[dict[Any, float], int]:
    """The log-likelihoods, and how many readings they count. What one fit set aside unasked counts
    for none, or the worse model would gain by leaving out what it cannot explain."""
    points = [fit._point for fit in fits.values()]
    if not any(map(_sets_aside, fits.values())):
        return {label: fit.loglik for label, fit in fits.items()}, points[0].readings
    shared = np.all([point.precisions > 0 for point in points], axis=0)
    logliks = {}
    for label, point in zip(fits, points, strict=True):
        extra = (point.precisions > 0) & ~shared
        terms = np.log(point.precisions[extra]) - point.normalised[extra] ** 2 - LOG_TWO_PI
        logliks[label] = point.loglik - float(terms.sum()) / 2
    return logliks, int(shared.sum())


def _sets_aside(fit: Fit) -> bool:
    """Or uses up readings on the start of a path."""
    return bool(fit._aside.outages or fit._aside.gross.any() or count_diffuse(fit._likelihood.plan))


def _check_same_data(first: Fit, second: Fit) -> None:
    def readings(fit: Fit) -> Any:
        values = fit._aside.record.rows[:, : fit._point.errors.shape[1]]
        return values if is_patched else np.sort(values[~np.isnan(values)])

    def dropped(fit: Fit) -> set[Any]:
        return fit._dropped.places if fit._dropped and not fit._aside.gross.any() else set()

    is_patched = _sets_aside(first) or _sets_aside(second)
    if dropped(first) != dropped(second):
        raise DataError("the fits left out different data, so their likelihoods do not compare")
    if not np.array_equal(readings(first), readings(second), equal_nan=True):
        raise DataError("the fits are of different readings, so their likelihoods do not compare")
    if first._point.readings != second._point.readings and not is_patched:
        raise DataError(
            f"one fit counts {first._point.readings} readings and another "
            f"{second._point.readings}, as each unknown initial state uses one up, so their "
            "likelihoods do not compare; give those states a parameter as `initial`"
        )


def _is_nested(small: Fit, large: Fit) -> bool:
    """Whether the larger model gives the smaller's very errors at the smaller's estimates.

    Parameters that the smaller does not have are tried at 0, at 1 and at their first guesses.
    """
    inner, outer = small._unknowns, large._unknowns
    if len(inner) >= len(outer) or not set(inner.names) <= set(outer.names):
        return False
    if (
        not set(inner.own) <= set(outer.own)
        or small._point.errors.shape != large._point.errors.shape
    ):
        return False
    model = small._likelihood.model
    held = model._keys.get("constants", {}) | model.params
    for absent in (np.zeros(len(outer)), np.ones(len(outer)), outer.first):
        vector = np.array([held.get(n, a) for n, a in zip(outer.entries, absent, strict=True)])
        for name, places in zip(inner.names, inner.places.T, strict=True):
            values = small._point.vector[places if name in inner.own else places[0]]
            vector[outer.places[:, outer.names.index(name)]] = values
        with np.errstate(all="ignore"):
            point = large._likelihood.try_at(vector)
        if point is not None and abs(point.loglik - small.loglik) < 1e-5:
            return True
    return False
