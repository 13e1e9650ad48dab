"""Chooses the terms that minimise N·log det Q + penalty·terms (Leontaritis and Billings, 4)."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpe._core.options import check_count, check_positive
from rpe.errors import ModelError, shorten, suggest
from rpe.estimators.narmax import subsets
from rpe.estimators.narmax.newton import Solution, linearise, minimise, whiten
from rpe.estimators.narmax.replay import Replay, Series, used
from rpe.model.narmax.terms import Term
from rpe.model.spec import MOST_NAMES

METHODS = ("both", "backward", "forward", "expansion", "exhaustive")
MOST_EXHAUSTED = 30  # candidates; the work may double with every two more
MOST_WHOLE, MOST_WHOLE_WITH_RESIDUALS = 1000, 150  # candidates that are fitted all at once
SHORTLIST = 60  # candidates that one round of expansion brings in
MOST_ROUNDS = 30


@dataclass(frozen=True)
class Choice:
    solution: Solution
    criterion: float
    path: list[tuple[str, str, int, float]]


class Selection:
    def __init__(self, series: Series, candidates: list[Term], criterion: Any, most: Any) -> None:
        self.series, self.candidates, self.signals = series, candidates, series.signals
        self.most = MOST_NAMES if most is None else check_count("max_terms", most, 1, MOST_NAMES)
        # All models are judged on the same samples: those that the longest lags leave.
        self.reach = self.signals.reach(candidates)
        self.count = int(used(self._replay([]).errors(np.zeros(0))).sum())
        self.readings = self.count * len(self.signals.outputs)
        self.penalty = _penalty(criterion, self.count)

    def run(self, method: str) -> tuple[list[Term], pd.DataFrame]:
        if method not in METHODS:
            raise ModelError(f"method cannot be {shorten(method)}; {suggest(method, METHODS)}")
        has_residuals = any(map(self.signals.has_residual, self.candidates))
        most = min(MOST_WHOLE_WITH_RESIDUALS if has_residuals else MOST_WHOLE, self.readings // 3)
        is_whole = len(self.candidates) <= most and method != "expansion"
        if method == "exhaustive" and len(self.candidates) > MOST_EXHAUSTED:
            raise ModelError(
                f"an exhaustive search takes up to {MOST_EXHAUSTED} candidates, and there are "
                f'{len(self.candidates):,}; give fewer lags, a lower degree, or method="both"'
            )
        if method in ("backward", "exhaustive") and not is_whole:
            search = "backward elimination" if method == "backward" else "an exhaustive search"
            raise ModelError(
                f"{search} fits all {len(self.candidates):,} candidates at once, and "
                f'this record allows {most}; lower the degree or lags, or use method="expansion"'
            )
        choice = self._choose(self.candidates, method) if is_whole else self._expand()
        if method == "exhaustive":  # where the factor is not exact, it may mislead the search more
            choice = min(choice, self._choose(self.candidates, "both"), key=lambda c: c.criterion)
        table = pd.DataFrame(choice.path, columns=["step", "change", "terms", "criterion"])
        order = {term: i for i, term in enumerate(self.candidates)}
        return sorted(choice.solution.replay.terms, key=lambda t: (t.output, order[t])), table

    def _replay(self, terms: list[Term]) -> Replay:
        return Replay(self.series, terms, self.reach)

    def _fit(self, terms: list[Term]) -> Solution:
        return minimise(self._replay(terms))

    def _choose(self, terms: list[Term], method: str) -> Choice:
        """With residual terms or several outputs the cost is not quadratic, so the factor misleads
        far from where it was taken. It is taken again at the best model, for as long as that pays.
        """
        full = self._fit(terms)
        best = self._reduce(full, method)
        is_exact = len(self.signals.outputs) == 1 and not any(map(self.signals.has_residual, terms))
        for _ in range(0 if is_exact else MOST_ROUNDS):
            found = dict(zip(best.solution.replay.terms, best.solution.point.theta, strict=True))
            about = linearise(full.replay, np.array([found.get(term, 0.0) for term in terms]))
            choice = self._reduce(about, method)
            if not choice.criterion < best.criterion - 1e-3:
                break
            best = choice
        return best

    def _reduce(self, full: Solution, method: str) -> Choice:
        """Each direction's best subset is found from the factor; only those are fitted."""
        terms = list(itertools.compress(full.replay.terms, full.free))
        if not terms:
            raise ModelError("every candidate term is zero throughout this record")
        matrix = full.root[:, full.free]
        target = full.root @ full.point.theta + full.rest
        # The misfit is a sum of squares, and the cost its logarithm.
        left = max(self.readings - full.rest @ full.rest, 1.0)

        def score(criterion: Any, size: int) -> Any:
            rise = self.readings * np.log(max(criterion + left, 1e-300) / self.readings)
            return full.point.cost + rise + self.penalty * size

        choices = []
        directions = {"both": ("backward", "forward"), "exhaustive": ("backward",)}
        for direction in directions.get(method, (method,)):
            if direction == "backward":
                steps = [*subsets.eliminate(matrix, target)]
            else:
                steps = self._while_worthwhile(subsets.include(matrix, target), score)
            scores = [score(m, len(c)) if len(c) <= self.most else np.inf for c, m in steps]
            steps = steps[: int(np.argmin(scores)) + 1]
            kinds = [direction] * len(steps)
            if method == "both":
                steps += subsets.exchange(matrix, target, steps[-1][0], score, self.most)
            if method == "exhaustive":
                steps.append(subsets.exhaust(matrix, target, steps[-1], score, self.most))
                kinds.append(method)
            path, before = [], list[int]()
            kinds += ["exchange"] * (len(steps) - len(kinds))
            for kind, (chosen, criterion) in zip(kinds, steps, strict=True):
                change = self._change([terms[j] for j in before], [terms[j] for j in chosen])
                path.append((kind, change, len(chosen), float(score(criterion, len(chosen)))))
                before = chosen
            solution = self._fit([terms[j] for j in sorted(before)])
            choices.append(Choice(solution, solution.point.cost + self.penalty * len(before), path))
        return min(choices, key=lambda choice: choice.criterion)

    def _while_worthwhile(self, steps: Iterable[subsets.Step], score: Any) -> list[subsets.Step]:
        """Until not even a perfect fit would pay for so many terms."""
        taken, best = [], math.inf
        for chosen, criterion in itertools.islice(steps, self.most):
            taken.append((chosen, criterion))
            best = min(best, score(criterion, len(chosen)))
            if score(0.0, len(chosen) + 1) > best:
                break
        return taken

    def _change(self, before: list[Term], after: list[Term]) -> str:
        if not before and len(after) > 1:
            return "all"
        signals, (old, new) = self.signals, (set(before), set(after))
        changes = [("+", term) for term in after if term not in old]
        changes += [("-", term) for term in before if term not in new]
        return "  ".join(f"{s} {signals.label(signals.write(t), t.output)}" for s, t in changes)

    def _expand(self) -> Choice:
        """Rounds of: shortlist the candidates that the errors call for, fit, and reduce."""
        linear = [term for term in self.candidates if len(term.factors) <= 1]
        room = max(min(SHORTLIST, self.readings // 6), 1)
        present, best, path = self._fit([]), None, []
        for _ in range(MOST_ROUNDS):
            kept = present.replay.terms
            # Lags of one signal score alike, yet only all together show its dynamics.
            others = [term for term in linear[:room] if term not in kept]
            scores = self._scores(present)
            others += [self.candidates[j] for j in np.argsort(-scores, kind="stable")[:room]]
            terms = sorted(dict.fromkeys([*kept, *others]), key=lambda term: len(term.factors))
            if len(terms) > self.readings / 2 and best:
                break
            choice = self._choose(terms, "both")
            if best and not choice.criterion < best.criterion - 1e-3:
                break
            best, present = choice, choice.solution
            now = present.replay.terms
            path.append(("expansion", self._change(kept, now), len(now), choice.criterion))
        assert best is not None
        return Choice(best.solution, best.criterion, path)

    def _scores(self, present: Solution) -> Any:
        """The fall in the cost that each candidate promises, from its gradient (equation 47)."""
        kept = list(itertools.compress(present.replay.terms, present.free))
        theta, n, scores = present.point.theta[present.free], len(kept), []
        root, whitener = subsets.upper_factor(present.root[:, present.free]), present.point.whitener
        for start in range(0, len(self.candidates), MOST_WHOLE):
            batch = self.candidates[start : start + MOST_WHOLE]
            products, squares = np.zeros((n + 1, len(batch))), np.zeros(len(batch))
            padded = np.r_[theta, np.zeros(len(batch))]
            for _, errors, gradients in self._replay(kept + batch).chunks(padded):
                white = whiten(whitener, gradients)
                known = np.c_[white[:, :n], whiten(whitener, errors[:, :, None])]
                products += known.T @ white[:, n:]
                squares += np.einsum("ij,ij->j", white[:, n:], white[:, n:])
            novel = squares - np.sum(np.linalg.solve(root.T, products[:n]) ** 2, axis=0)
            scores.append(products[n] ** 2 / np.maximum(novel, 1e-12 * squares + 1e-300))
        return np.nan_to_num(np.concatenate(scores))


def _penalty(criterion: Any, count: int) -> float:
    if not isinstance(criterion, str):
        return check_positive("criterion", criterion)
    named = {"aic": 2.0, "bic": math.log(max(count, 2))}
    if criterion.lower() not in named:
        raise ModelError(f'criterion is "aic", "bic" or the cost of a term, not {criterion!r}')
    return named[criterion.lower()]
