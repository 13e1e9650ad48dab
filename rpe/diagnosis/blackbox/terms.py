"""The terms that a black box or a NARMAX model may lack, with their gradients."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpe._jit.block import Matrix, Vector
from rpe.estimators.blackbox.base import BlackBox
from rpe.estimators.narmax.lags import find_structure
from rpe.estimators.narmax.whole import Whole
from rpe.model.narmax.terms import Term

MOST_TERMS = 150  # for each output
NEAR = 2  # lags on either side of those that the model has
IN_PRODUCTS = 2  # first lags of each signal


class MissingTerms:
    def __init__(self, whole: Whole) -> None:
        self.whole, self.signals = whole, whole.series.signals
        self.box = whole.found if isinstance(whole.found, BlackBox) else None
        self.m = m = len(self.signals.outputs)
        # Where a past value is lacking, its neighbour stands in; any past value makes a fair test.
        held = pd.DataFrame(whole.series.rows[:, :-1]).ffill().bfill().to_numpy()
        self.values = np.c_[held[:, :m], np.nan_to_num(whole.errors), held[:, m:]]
        self.own = self._own_terms()
        self.terms = [t for t in dict.fromkeys(self._offered()) if t not in self.own]
        self.is_cut = len(self.terms) > m * MOST_TERMS
        del self.terms[m * MOST_TERMS :]

    def _own_terms(self) -> set[Term]:
        """Of a black box, one for each order, whatever multiplying out would add."""
        if (box := self.box) is None:
            return set(self.whole.terms._equations.terms)
        m, (nb, nf, nk) = self.m, box._orders.values()
        factors = [(s, lag + 1) for s in range(m) for lag in range(box._na + nf.max(initial=0))]
        factors += [(2 * m + j, nk[j] + lag) for j in range(len(nb)) for lag in range(nb[j])]
        factors += [(m, lag + 1) for lag in range(box._nc)]
        products = [*((factor,) for factor in factors), *[()] * box._arguments["constant"]]
        return {Term(output, product) for output in range(m) for product in products}

    def _offered(self) -> Iterator[Term]:
        m, runs = self.m, find_structure(self.whole.series, 1).runs
        used = {factor for term in self.own for factor in term.factors}
        linear, few = list[tuple[int, int]](), list[tuple[int, int]]()
        for signal in range(self.values.shape[1]):
            own = sorted(lag for other, lag in used if other == signal)
            # The best linear model shows a dead time that no neighbouring lag would.
            far = [lag for run in runs[signal - 2 * m] for lag in run] if signal >= 2 * m else []
            near = {lag + step for lag in own or [0] for step in range(-NEAR, NEAR + 1)}
            if self.box and self.signals.is_residual(signal) and "nc" not in self.box._arguments:
                near = {1}  # every lag would give the same advice
            linear += [(signal, lag) for lag in sorted({*near, *far}) if lag > 0]
            if not self.signals.is_residual(signal):
                few += [(signal, lag) for lag in (own or far or [1])[:IN_PRODUCTS]]
        products: list[Any] = [(), *((factor,) for factor in linear)]
        products += [(factor,) * power for power in (2, 3) for factor in few]
        products += itertools.combinations(few, 2)
        for product, output in itertools.product(products, range(m)):
            if not any(self.signals.is_residual(s) and s != m + output for s, _ in product):
                yield Term(output, product)

    def present_inputs(self) -> list[Term]:
        """Feedback makes these look needed too, so they are no candidates."""
        inputs = range(2 * self.m, self.values.shape[1])
        terms = (Term(output, ((signal, 0),)) for signal in inputs for output in range(self.m))
        return [term for term in terms if term not in self.own]

    def gradients(self, terms: list[Term]) -> Any:
        """Samples by outputs by terms."""
        from scipy.signal import lfilter

        gradients = np.zeros((len(self.values), self.m, len(terms)))
        for j, term in enumerate(terms):
            column = np.ones(len(self.values))
            for signal, lag in term.factors:
                column *= np.pad(self.values[:, signal], (lag, 0), "edge")[: len(column)]
            above, below = self._filter(term)
            start = 0.0 if self.signals.has_residual(term) else column[0]  # as if at rest before
            steady = start * above.sum() / below.sum()
            gradients[:, term.output, j] = steady + lfilter(above, below, column - start)
        return gradients

    def _filter(self, term: Term) -> tuple[Vector, Vector]:
        """What lies between a term and the prediction: the noise model's inverse, and any F."""
        if (box := self.box) is None:
            return np.ones(1), self._moving_average(term.output)
        if self.signals.has_residual(term):
            return np.ones(1), box.C
        inputs = [signal - 2 * self.m for signal, _ in term.factors if signal >= 2 * self.m]
        plants: Matrix = np.atleast_2d(box.F)
        plant = plants[min(inputs, default=0) % len(plants)] if term.factors else np.ones(1)
        return box.D, np.convolve(box.C, plant)

    def _moving_average(self, output: int) -> Vector:
        terms, signal = self.whole.terms, self.m + output
        values = dict(zip(terms._equations.terms, terms.params.values(), strict=True))
        lags = range(1, self.signals.reach([*values])[signal] + 1)
        c = np.array([1.0, *(values.get(Term(output, ((signal, lag),)), 0.0) for lag in lags)])
        return c if (abs(np.roots(c)) < 1).all() else np.ones(1)

    def wording(self, term: Term) -> tuple[str, str]:
        """Its name, and what to do, with {} for its estimate."""
        text, output = self.signals.write(term), self.signals.outputs[term.output]
        if self.box is None:
            wording = f"add {{}} * {text}".removesuffix(" * 1") + f" to {output}"
        else:
            wording = self._as_order(self.box, term) or f"add {text}, which takes a NARMAX model"
        name = f"{output} + {'constant' if text == '1' else text}"
        return name, wording

    def _as_order(self, box: BlackBox, term: Term) -> str | None:
        if len(term.factors) != 1:
            return None if term.factors else "add a constant"
        (signal, lag), orders = term.factors[0], box._arguments
        if signal < self.m:
            return f"raise {'na' if 'na' in orders else 'nf'} to {lag}"
        if self.signals.is_residual(signal):
            if "nc" in orders:
                return f"raise nc to {lag}" + ", or raise nd" * ("nd" in orders)
            return f"model the noise, with {'ARMAX' if 'na' in orders else 'BJ'}"
        j = signal - 2 * self.m
        name, delay = box._schema.inputs[j], box._orders["nk"][j]
        if lag < delay:
            return f"let {name} act after {lag} sample(s): lower nk to {lag}"
        return f"let {name} act after {lag} samples: raise nk, or nb to {lag - delay + 1}"
