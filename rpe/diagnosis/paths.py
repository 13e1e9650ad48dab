"""A parameter against what it follows, free at more knots than any fit has, to be judged by eye."""

from collections.abc import Collection

import numpy as np

from rpe.diagnosis.diagnosis import Path
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.library.draft import Draft
from rpe.diagnosis.library.signals import Signals
from rpe.diagnosis.movements import Course, Movement, hat_series
from rpe.diagnosis.residuals import Residuals
from rpe.diagnosis.search.screening import DISTINCT
from rpe.diagnosis.trial import Trial

QUANTILES = tuple(np.linspace(0, 1, 13))


def path_of_movement(movement: Movement) -> Path:
    path = _deviations(movement.subject, movement.parameter, movement.signal, ())
    return path._replace(values=path.values + movement.subject.named[movement.parameter])


def path_of_term(trial: Trial) -> Path | None:
    """About the term's own curve, which gets a probe."""
    term, fitted, draft = trial.term, trial.fitted, Draft(trial.fitted.problem.model)
    name, probe = term.place.name, draft.new_parameter("probe", {"value": 0.0})
    draft.keys["define"][trial.names["now"]] += f" + {probe}"
    problem = fitted.problem.of(draft.model())
    if (
        probed := problem.at(problem.values_from(fitted.named), fitted.noise, fitted.ranges)
    ) is None:
        return None
    path, signals = (
        _deviations(probed, probe, term.follows, {name, *trial.names.values()}),
        Signals(probed, {}),
    )
    curve = signals.evaluate(term.formula.format(it=fitted.named[name], **trial.values(fitted)))[1]
    order = np.argsort(along := signals[term.follows])
    return path._replace(
        parameter=name, values=path.values + np.interp(path.knots, along[order], curve[order])
    )


def _deviations(fitted: Fitted, parameter: str, signal: str, held: Collection[str]) -> Path:
    """From the parameter's value, with all others free but those that are `held`."""
    problem, (knots, series) = fitted.problem, hat_series(Signals(fitted, {}), signal, QUANTILES)
    is_other = ~np.isin(problem.names, [parameter, *held])[problem.is_free]
    others = Residuals(fitted.white, fitted.gradients[:, is_other], fitted.samples)
    own = others.own_part(Course(parameter, signal, series, 0.0, 1.0).columns(fitted))
    lengths = np.linalg.norm(own, axis=0)
    inverse = np.linalg.pinv(own / np.where(lengths > 0, lengths, 1), DISTINCT) / lengths[:, None]
    return Path(parameter, signal, knots, inverse @ others.left, np.linalg.norm(inverse, axis=1))
