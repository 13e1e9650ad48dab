"""Why the best term may not be what it seems."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import spearmanr

from rpe.diagnosis.library.draft import Draft
from rpe.diagnosis.library.signals import Signals
from rpe.diagnosis.trial import Fits, Trial

FAR = 5.0  # times both its guess and its estimate: a parameter that a term moves so far is told
ONE_WAY = 0.95  # a signal's rank correlation with time, beyond which the two cannot be told apart


def cautions(base: Fits, best: Trial, has_rival: bool) -> Iterator[str]:
    """`has_rival` says that a movement in time fits about as well."""
    term, model = best.term, base.fitted.problem.model
    if signal := term.follows:
        values = Signals(best.fitted, {})[signal]
        if has_rival or abs(spearmanr(values, np.arange(len(values)))[0]) > ONE_WAY:
            yield (
                f"A change over time would fit about as well as one with {signal}. To tell the two "
                f"apart, record {signal} going both up and down."
            )
    before, (after, errors) = base.chosen.named, best.estimates()
    for name in base.fitted.problem.plan.parameters:
        guess = abs(model.params[name])
        if guess and abs(after[name]) > max(FAR * guess, FAR * abs(before[name]), errors[name]):
            yield (
                f"With the first term, {name} goes from {before[name]:.3g} to {after[name]:.3g}. "
                "If that cannot be so, bound it and diagnose again."
            )
    if term.place.table == "outputs" and model.states and not term.driver:
        for name in sorted(Draft(model).names_in(term.formula) & {*model.inputs}):
            yield (
                f"If a controller sets {name} from {term.place.name}, the first term may show that "
                "feedback and not the plant."
            )
