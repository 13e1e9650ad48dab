"""Fits the signals' predictors to a healthy stretch, and finds how they do on rows held out."""

from typing import Any

import numpy as np
import pandas as pd

from rpe._core.guard import placeholders_in
from rpe._core.spikes import FAR
from rpe._jit.block import Indices, Matrix, Vector
from rpe.monitoring.signals.step import Predictors
from rpe.monitoring.tuning import (
    BASELINE,
    FOLDS,
    JOINT_LAGS,
    OWN_LAGS,
    SPREAD_RATE,
    UNIT_ROOT,
    WINDOW,
)

RIDGE = 1e-3  # in units of the signals' spreads; it only keeps twins apart
EXACT = 1e-5  # of its spread: a signal that is predicted so well is a counter or a clock
LEAST_READINGS = 4 * OWN_LAGS
BULK = 0.03  # the share at each end that a signal's range leaves out
SPARSE = 0.05  # the share of missing readings from which holding them is part of the model


def fit_reference(p: Predictors, readings: Matrix) -> None:
    readings = np.where(placeholders_in(readings) | _spikes_in(readings), np.nan, readings)
    is_read, table = ~np.isnan(readings), pd.DataFrame(readings)
    p.centre, spread = table.mean().fillna(0).to_numpy(), table.std(ddof=0).fillna(0).to_numpy()
    is_watched = (table.nunique() > 1).to_numpy() & (is_read.sum(axis=0) >= LEAST_READINGS)
    scaled = pd.DataFrame((readings - p.centre) / np.where(is_watched, spread, np.inf))
    values = scaled.ffill().fillna(0).to_numpy()
    lags = np.stack([values[(np.arange(len(values)) - 1 - k).clip(0)] for k in range(OWN_LAGS)], 2)
    is_read[:OWN_LAGS], own = False, np.zeros(values.shape)
    p.own_sd[...] = p.joint_sd[...] = 1.0
    for j in np.flatnonzero(is_watched):
        regressors, rows = np.c_[np.ones(len(values)), lags[:, j]], is_read[:, j]
        p.own[j], covariance = _regress(regressors[rows], values[rows, j], 1e-12)
        errors = (values[:, j] - regressors @ p.own[j]) * rows
        p.own_sd[j] = max(np.sqrt(errors @ errors / rows.sum()), EXACT / 2)
        own[:, j], is_watched[j] = errors / p.own_sd[j], p.own_sd[j] > EXACT
        deviation = p.own_sd[j] * np.sqrt(abs(covariance[1:, 1:].sum()))
        p.wanders[j] = p.own[j, 1:].sum() - 1 > UNIT_ROOT * deviation
    p.spread, p.is_sparse = spread * is_watched, is_read[OWN_LAGS:].mean(axis=0) < 1 - SPARSE
    p.past = values[: -OWN_LAGS - 1 : -1].T * is_watched[:, None]
    _find_usual_means(p, own * is_watched)
    if is_watched.any():
        _fit_jointly(p, values, lags, is_read, np.flatnonzero(is_watched))
    p.is_fitted = True


def _spikes_in(readings: Matrix) -> Any:
    """Lone readings so far out that they would make every later fault look small."""
    table = pd.DataFrame(readings)
    low, high = table.quantile([BULK, 1 - BULK]).to_numpy()
    is_far = (abs(table - table.median()) > FAR * (high - low)) & (high > low)
    return (
        is_far & ~is_far.shift(1, fill_value=False) & ~is_far.shift(-1, fill_value=False)
    ).values


def _regress(regressors: Matrix, target: Vector, ridge: float) -> tuple[Vector, Matrix]:
    gram = regressors.T @ regressors + ridge * np.eye(regressors.shape[1])
    inverse: Any = np.linalg.pinv(gram, 1e-14, hermitian=True)
    return inverse @ (regressors.T @ target), inverse


def _find_usual_means(p: Predictors, errors: Matrix) -> None:
    table = pd.DataFrame(np.r_[errors[:1], errors])
    baselines = table.ewm(alpha=1 / BASELINE, adjust=False).mean().shift(WINDOW)
    p.first_variance = ((table.rolling(WINDOW).mean() - baselines) ** 2).mean().to_numpy()
    p.first_baseline = baselines.iloc[-1].to_numpy()


def _fit_jointly(
    p: Predictors, values: Matrix, lags: Matrix, is_read: Matrix, watched: Indices
) -> None:
    """With many signals, errors in sample are far too small, so the limit rests on others."""
    count, drivers = len(values), lags[:, :, 0] - p.wanders * lags[:, :, 1]
    folds, errors = np.arange(count) * FOLDS // count, np.zeros((count, len(watched)))
    for column, j in enumerate(watched):
        others = watched[watched != j]
        regressors = np.c_[np.ones(count), lags[:, j, :JOINT_LAGS], drivers[:, others]]
        for fold in range(FOLDS + 1):  # the last holds nothing out
            rows, held_out = is_read[:, j] & (folds != fold), is_read[:, j] & (folds == fold)
            found = _regress(regressors[rows], values[rows, j], RIDGE)[0]
            errors[held_out, column] = values[held_out, j] - regressors[held_out] @ found
        p.joint[j], p.cross[j, others] = found[: 1 + JOINT_LAGS], found[1 + JOINT_LAGS :]
    sd = np.sqrt((errors**2).sum(axis=0) / is_read[:, watched].sum(axis=0)).clip(EXACT)
    p.joint_sd[watched], errors = sd, errors / sd
    squares = np.zeros(count)
    for fold in range(FOLDS):
        rows = errors[folds == fold]
        squares[folds == fold] = np.mean(rows @ _precision(errors[folds != fold]) * rows, axis=1)
    p.precision[np.ix_(watched, watched)] = _precision(errors)
    smoothed = pd.Series(np.r_[1.0, squares[OWN_LAGS:]]).ewm(alpha=SPREAD_RATE, adjust=False)
    p.limit = smoothed.mean().max()


def _precision(errors: Matrix) -> Matrix:
    """With fewer rows than signals the covariance is singular, so it is shrunk as they near it."""
    count, m = errors.shape
    shrink = min((m / count) ** 4, 1.0) + RIDGE**2
    return np.linalg.inv(errors.T @ errors / count + shrink * np.eye(m))
