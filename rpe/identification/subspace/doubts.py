"""What a record of many signals cannot show, and the experiment that would."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from rpe._jit.block import Matrix, Vector
from rpe.errors import DataError, listing
from rpe.estimators.gauss_newton.feedback import LEVEL, PAST, STEP
from rpe.identification.experiment import TOGETHER
from rpe.identification.subspace.autoregression import FLOOR, Autoregression
from rpe.identification.subspace.normal_equations import solve, whitened
from rpe.identification.subspace.plant import Plant
from rpe.identification.subspace.samples import Samples

FEEDBACK = 0.05  # of an input's news, which the outputs' past errors explain
SAME = 1e-6  # of an input's variance, which the others leave unexplained
AT_ONCE = 0.9  # of an output's news, which the inputs of the same sample explain
UNEXPLAINED = 0.8  # of an output's variance, which the free run leaves
SETTLING, MATTERS = 4.0, 0.25  # time constants; and a mode's size, in the output's sd
IN_MANUAL = "Step the inputs with the controller in manual, or else step the set points."


def _named(names: list[str], which: Any) -> str:
    return listing(np.array(names, object)[which])


def on_likeness(samples: Samples) -> list[str]:
    u = samples.u[:, samples.is_used]
    u = u - u.mean(axis=1, keepdims=True)
    products = u @ u.T / max(samples.count, 1)
    unexplained = 1 / np.linalg.inv(products + FLOOR * np.eye(len(u))).diagonal()
    if (is_same := unexplained < SAME).sum() > 1:
        raise DataError(
            f"the inputs {_named(samples.inputs, is_same)} move together exactly, so no record "
            "like this can tell their effects apart. Leave one out, or step each on its own"
        )
    is_alike = unexplained < 1 - TOGETHER
    return [
        f"The inputs {_named(samples.inputs, is_alike)} move together with others, so the record "
        "hardly tells their effects apart, and one's gain may hold another's. Step each on its own."
    ] * bool(is_alike.any())


def on_monotony(regression: Autoregression) -> list[str]:
    is_foretold = regression.news.diagonal()[regression.m :] < SAME
    return [
        f"The past foretells {_named(regression.samples.inputs, is_foretold)} exactly, as with a "
        "few sines, a ramp or feedback alone. Many plants would fit such a record, whatever the "
        "bands say. Add steps of random lengths."
    ] * bool(is_foretold.any())


def fed_back(regression: Autoregression) -> Any:
    """For each input, whether the outputs' past errors foretell it (Granger, 1969)."""
    samples, m = regression.samples, regression.m
    lags = max(min(PAST, regression.count // (10 * regression.width)), 1)
    errors = regression.errors()
    windows = sliding_window_view(np.r_[errors, samples.u], lags + 1, axis=1)
    past = windows[:, :, :-1].transpose(0, 2, 1).reshape(-1, windows.shape[1])
    terms = np.r_[past, samples.u[:, lags:]][:, regression.is_used[lags:]]
    errors = errors[:, regression.is_used]
    terms -= terms.mean(axis=1, keepdims=True)
    products, own, found = terms @ terms.T, slice(m * lags, len(past)), []
    # The inputs' own past comes first, so that one factor gives what each part explains.
    known = np.r_[own, : m * lags]
    for now in range(len(past), len(terms)):
        news = terms[now] - solve(products[own, own], products[own, now]) @ terms[own]
        # Steps of the input, or of a set point, would drown out what lies between them.
        is_step = abs(news) > STEP * np.median(abs(news))
        steps = terms[:, is_step]
        calm, count = products - steps @ steps.T, len(news) - steps.shape[1]
        calm += FLOOR * count * np.eye(len(calm))
        parts = whitened(calm[known][:, known], calm[known, now]) ** 2
        left = calm[now, now] - parts[: -m * lags].sum()
        share = parts[-m * lags :].sum() / max(left, SAME * count)
        chance = chdtrc(m * lags, (count - len(past) + m * lags) * share)
        found.append(
            (share > FEEDBACK and chance < LEVEL) or _answers_at_once(news, errors, is_step)
        )
    return np.array(found, bool)


def _answers_at_once(news: Vector, errors: Matrix, is_step: Any) -> bool:
    """Between its steps it moves with the errors. A direct effect would show in the steps too."""
    calm, steps, seen = news[~is_step], news[is_step], errors[:, ~is_step]
    weights = solve(seen @ seen.T + FLOOR * len(calm) * np.eye(len(seen)), seen @ calm)
    share = weights @ seen @ calm / max(calm @ calm, SAME * len(calm))
    is_clear = share > FEEDBACK and chdtrc(len(errors), len(calm) * share) < LEVEL
    return bool(is_clear and weights @ errors[:, is_step] @ steps < share / 2 * (steps @ steps))


def on_feedback(regression: Autoregression, is_fed_back: Any, direct: Any) -> list[str]:
    samples, notes = regression.samples, []
    if is_fed_back.any():
        notes.append(
            f"There are signs of feedback: {_named(samples.inputs, is_fed_back)} answers to the "
            "disturbances in the outputs. The model holds only if something else moved that input "
            f"too, and it takes that input to need a sample to act. {IN_MANUAL}"
        )
    news = regression.news.diagonal()[: regression.m]
    if (is_prompt := regression.left(direct).diagonal() < (1 - AT_ONCE) * news).any():
        notes.append(
            f"{_named(samples.outputs, is_prompt)} moves with {_named(samples.inputs, direct)} "
            "within one sample. If a controller sets an input from that output, the model shows "
            f"the feedback and not the plant. {IN_MANUAL}"
        )
    return notes


def on_plant(samples: Samples, plant: Plant, variances: Vector | None) -> list[str]:
    """`variances` are those of its free run's errors."""
    if variances is None:
        return [
            "The data insist on an unstable plant, so the model predicts but cannot run free. "
            "If the plant is known to be stable, look for a trend in the record."
        ]
    notes = []
    if samples.inputs and (is_poor := variances > UNEXPLAINED).any():
        notes.append(
            f"The inputs explain little of {_named(samples.outputs, is_poor)}, so its responses "
            "are mostly noise. Make larger steps or more of them, or name other inputs."
        )
    # What each mode that outlasts the record adds to a step as long as the record.
    is_slow = abs(plant.poles) > np.exp(-SETTLING / samples.count)
    reach = np.minimum(1 / (abs(1 - plant.poles) + 1e-300), samples.count) * is_slow
    if (is_late := (abs(plant.C * reach @ plant.B) > MATTERS).any(axis=1)).any():
        notes.append(
            f"The record is too short for {_named(samples.outputs, is_late)} to settle, so the "
            "steady gains are extrapolated. Unless it integrates or drifts, record for longer, "
            "and hold each step until the outputs level off."
        )
    return notes
