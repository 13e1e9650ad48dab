"""The user's model without its drift and candidates, to be fitted; and with a term, to be kept."""

from rpe.diagnosis.library.draft import Draft, Place
from rpe.diagnosis.library.term import Declared
from rpe.diagnosis.trial import Trial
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


def improved_model(model: Model, trial: Trial) -> Model:
    fitted, draft = trial.chosen, Draft(model)
    values = {name: float(f"{value:.{DIGITS}g}") for name, value in fitted.named.items()}
    trial.term.write(draft, trial.term.values)
    for name, parameter in fitted.problem.plan.parameters.items():
        if parameter.sd:
            value = min(max(values[name], parameter.lower), parameter.upper)
            entry = draft.parameters[name]
            draft.parameters[name] = entry | {"value": value} if isinstance(entry, dict) else value
    return draft.model()
