"""The user's model without its drift and candidates, to be fitted; and with a term, to be kept."""

import numpy as np

from rpe.diagnosis.fitting.descent import descend
from rpe.diagnosis.fitting.fitted import Fitted
from rpe.diagnosis.library.draft import Draft, Place
from rpe.diagnosis.library.term import Declared
from rpe.diagnosis.trial import Trial
from rpe.estimators.gauss_newton import residual_tests as tests
from rpe.model.model import Model

DIGITS = 6


def with_constants(model: Model) -> tuple[Model, list[Declared], list[str]]:
    """Also its candidates, and any notes. A diagnosis asks whether constants will do."""
    draft, declared, notes = Draft(model), [], []
    for name, entry in draft.parameters.items():
        if not isinstance(entry, dict):
            continue
        entry.pop("trend", None)
        if level := entry.pop("drift", 0):
            notes.append(f"{name} was held constant, although the model lets it drift.")
            if level in draft.parameters:
                draft.parameters[level] = draft.entry(level) | {"fixed": True}
        if entry.pop("candidate", False):
            freed = {
                key: value
                for key, value in entry.items()
                if key != "fixed" and (key, value) != ("sd", 0)
            }
            place, reason = Place("parameters", name), f"free {name}, at about {{size}}"
            declared.append(Declared(name, place, "", {"size": freed}, 0.0, ("1",), reason))
            entry |= {"sd": 0, "fixed": False, "prior": False}  # so one compilation serves them all
    return draft.model(), declared, notes


def inputs_predict_errors(fitted: Fitted, free: Fitted | None) -> bool:
    """No noise or disturbance can make them do so."""

    def by_sample(each: Fitted) -> np.ndarray:
        table = np.zeros((*each.seen.shape, each.gradients.shape[1]))
        table[each.seen] = each.gradients
        return table

    record, own = fitted.problem.record, by_sample(fitted)
    further = own[:, :, :0] if free is None or fitted.noise.is_white else by_sample(free)
    return tests.equations_fail(fitted.errors, own, record.inputs, further)


def improved_model(model: Model, trial: Trial, free: Fitted | None) -> Model:
    """Where the equations still fail, the best predictor may simulate badly. The best free run's
    values are then taken, as `FIMLOF` does."""
    fitted, problem = trial.fitted, trial.fitted.problem
    if free and inputs_predict_errors(fitted, free):
        runs = [_from_stated_start(fitted, slice(len(problem.plan.unknown), None))]
        runs.append(_from_stated_start(free, problem.stated))
        if runs[1] and (not runs[0] or (runs[0].sizes / runs[1].sizes).max() > tests.WORTHWHILE):
            fitted = runs[1]
    values, draft = (
        {name: float(f"{v:.{DIGITS}g}") for name, v in fitted.named.items()},
        Draft(model),
    )
    trial.term.write(draft, {role: values[trial.names[role]] for role in trial.term.parameters})
    for name, parameter in problem.plan.parameters.items():
        if parameter.sd:
            value, entry = (
                min(max(values[name], parameter.lower), parameter.upper),
                draft.parameters[name],
            )
            draft.parameters[name] = entry | {"value": value} if isinstance(entry, dict) else value
    return draft.model()


def _from_stated_start(fitted: Fitted, held: slice) -> Fitted | None:
    """A free run as `simulate` makes it, with the unknowns fitted that are not `held`."""
    values = fitted.values.copy()
    values[fitted.problem.stated] = 0.0
    run = fitted.problem.at(values, fitted.noise.white(fitted.sizes), fitted.ranges)
    return run and descend(run, held=held)
