"""Learns the noise from a model's errors: on the readings, in the states, and as disturbances.

It maximises the restricted likelihood of the linearised model. The plain one would let the
parameters take up slow noise, and then find too little of it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from rpe._jit.block import Matrix, Tensor, Vector
from rpe.diagnosis.fitting.fitted import Fitted, Noise, filtered, levels_of
from rpe.diagnosis.residuals import EXACT
from rpe.estimators.gauss_newton import residual_tests as tests

PRICE = 3.0  # the log-likelihood that noise must gain by being more than white
MOST_OWN_LEVELS = 4  # more states share one level of noise, each in its own scale
REACH = 7.0  # the log of the most that a level may differ from the errors' size, either way
STARTS = (-1.0, -2.0), (-4.0, -1.0)  # such logs, for the states' noise and for the disturbances
REVIVED = -4.5  # from a lower log a search could not bring a level back
FIRST_LIFETIME, SHORTEST_LIFETIME = 30.0, 0.5  # usual gaps
ENOUGH = 0.02  # of log-likelihood: a step that gains less is the last
MOST_TRIALS = 250

Series = tuple[Tensor, Tensor]


def with_white_noise(fitted: Fitted) -> Fitted:
    plain = fitted if fitted.noise.is_white else fitted.under(Noise.white(fitted.noise.readings))
    return plain.under(Noise.white(plain.sizes))


def with_learned_noise(fitted: Fitted, more: Series | None = None) -> Fitted:
    """`more` are the drives and effects of further unknowns, which are allowed for."""
    search = _Search(fitted, more)
    level, found = min(map(search.descend, search.starts()), key=lambda pair: pair[0])
    plain = search.plain()
    noise = search.noise_at(found) if level + PRICE < search.cost_of(plain) else plain
    noise = replace(noise, price=0.0 if noise is plain else PRICE)
    left, count = search.left_over(noise)
    scale, floor = math.sqrt(left @ left / count) or 1.0, fitted.problem.record.floor
    noise = replace(
        noise,
        readings=np.maximum(scale * noise.readings, floor),
        process=scale * noise.process,
        disturbances=scale * noise.disturbances,
    )
    is_whole = (search.sizes <= floor).all() or not fitted.problem.is_disturbed
    return fitted.under(noise if is_whole else _with_autoregression(noise, left / scale, fitted))


def _with_autoregression(noise: Noise, errors: Vector, fitted: Fitted) -> Noise:
    polynomials, price = [], noise.price
    for j in range(len(noise.readings)):
        own, polynomial = errors[fitted.channels == j], np.ones(1)
        if (
            len(own) >= tests.LEAST_READINGS
            and tests.is_coloured(own[:, None], tests.CLEARLY_COLOURED)[0]
        ):
            polynomial = tests.autoregression(own, 0)
        if order := len(polynomial) - 1:
            polynomial = polynomial / lfilter(polynomial, [1.0], own)[order:].std()
        polynomials.append(polynomial)
        price += order * (1 + math.log(len(own) or 1)) / 2
    return (
        replace(noise, polynomials=tuple(polynomials), price=price)
        if price > noise.price
        else noise
    )


class _Search:
    """Over the logs of the levels, each beside its scale, and of the disturbances' lifetimes."""

    def __init__(self, fitted: Fitted, more: Series | None) -> None:
        self.fitted, record, plan = fitted, fitted.problem.record, fitted.problem.plan
        pairs = zip(more or (), own := fitted.series(), strict=False)
        self.drives, self.effects = [np.concatenate(pair, axis=2) for pair in pairs] or own
        self.filter = fitted.problem.new_filter(fitted.noise, fitted.ranges, fitted.filter)
        errors = np.where(fitted.seen, self.effects[:, :, -1], np.nan).T
        changes = [np.diff(error[~np.isnan(error)]) for error in errors]
        self.sizes = np.fmax([math.sqrt(c @ c / 2 / max(len(c), 1)) for c in changes], record.floor)
        noisy = len(plan.states) if fitted.problem.is_guided else 0
        self.scales = _state_scales(fitted, self.sizes)[:noisy]
        n, self.m = len(self.scales), record.outputs
        self.count = n if n <= MOST_OWN_LEVELS else 1
        self.longest = math.log(max(record.spans.sum(), 1.0))

    def noise_at(self, logs: Vector) -> Noise:
        """The first output's own level is held, since a common scale is fitted anyway."""
        ends = np.cumsum([self.m - 1, self.count, self.m])
        readings, process, disturbances, lifetimes = np.split(np.exp(logs), ends)
        disturbances *= self.fitted.problem.is_disturbed
        # What is searched is a disturbance's step, which the errors show apart from its lifetime.
        disturbances = self.sizes * disturbances / np.sqrt(-np.expm1(-2 / lifetimes))
        return Noise(
            self.sizes * np.append(1, readings), process * self.scales, disturbances, lifetimes
        )

    def starts(self) -> list[Vector]:
        old, m, lifetimes = self.fitted.noise, self.m, [math.log(FIRST_LIFETIME)] * self.m
        if not (old.disturbances.any() or old.process.any()):
            starts = STARTS if self.count else STARTS[-1:]
            return [np.r_[[0.0] * (m - 1), [q] * self.count, [d] * m, lifetimes] for q, d in starts]
        unit = old.readings[0] / self.sizes[0]
        process = np.append(old.process, 0 * self.scales)[: len(self.scales)] / self.scales
        process = process if self.count == len(process) else process.max(keepdims=True)
        steps = old.disturbances * np.sqrt(-np.expm1(-2 / old.lifetimes)) / self.sizes
        levels = np.r_[(old.readings / self.sizes)[1:], process, steps] / unit
        # The first output's own noise may have vanished too.
        logs = np.log(levels + 1e-300) - max(np.log(levels.max()) + REVIVED / 2, 0.0)
        return [np.r_[logs.clip(REVIVED), np.log(old.lifetimes)]]

    def plain(self) -> Noise:
        left, _ = self.left_over(Noise.white(self.sizes))
        counts = self.fitted.seen.sum(axis=0).clip(1)
        squares = np.bincount(self.fitted.channels, left**2, self.m) / counts
        return Noise.white(np.fmax(self.sizes * np.sqrt(squares), self.fitted.problem.record.floor))

    def descend(self, start: Vector) -> tuple[float, Vector]:
        bounds = [(-REACH, REACH)] * (len(start) - self.m)
        bounds += [(math.log(SHORTEST_LIFETIME), self.longest)] * self.m
        start = start.clip(*np.transpose(bounds))
        # SciPy's tolerance is relative, so the cost is made to start at a known size.
        offset = 1e6 - self.cost_of(self.noise_at(start))
        options = {"ftol": ENOUGH / 1e6, "gtol": 5 * ENOUGH, "eps": 1e-4, "maxfun": MOST_TRIALS}
        found = minimize(
            lambda logs: offset + self.cost_of(self.noise_at(logs)),
            start,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return float(found.fun - offset), found.x

    def _whitened(self, noise: Noise) -> Matrix:
        for name, levels in levels_of(noise, self.drives.shape[1]).items():
            setattr(self.filter, name, levels)
        return filtered(self.filter, self.drives, self.effects.copy(), self.fitted.seen)

    def cost_of(self, noise: Noise) -> float:
        series = self._whitened(noise)
        products, freedom = series.T @ series, len(series) - series.shape[1] + 1
        lengths = np.sqrt(products.diagonal()) + 1e-300
        if not np.isfinite(lengths).all():
            return 1e100
        root = np.linalg.cholesky(
            products / lengths / lengths[:, None] + 1e-11 * np.eye(len(lengths))
        )
        logs = np.log(root.diagonal() * lengths)
        left = max(logs[-1], math.log(EXACT * freedom) / 2 + self._least_scale())
        return float(freedom * left + logs[:-1].sum() + np.log(self.filter.sds).sum())

    def _least_scale(self) -> float:
        return math.log(np.min(self.fitted.problem.record.floor / self.filter.sds.max(axis=0)))

    def left_over(self, noise: Noise) -> tuple[Vector, int]:
        """The whitened errors that the unknowns cannot explain, and their degrees of freedom."""
        series = np.nan_to_num(self._whitened(noise), posinf=0.0, neginf=0.0)
        basis = tests.basis(series[:, :-1])
        return series[:, -1] - basis @ (basis.T @ series[:, -1]), len(series) - basis.shape[1]


def _state_scales(fitted: Fitted, sizes: Vector) -> Vector:
    """The change in each state that would show about as these changes in the outputs do."""
    n, spreads = fitted.states.shape[1], tests.spread(fitted.problem.record.readings)
    direct = (abs(fitted.filter.slopes[:, :, :n]).mean(axis=0) / sizes[:, None]).max(axis=0)
    own = fitted.states.std(axis=0)
    own = np.where(own > 0, own, abs(fitted.states[0]) + (fitted.states[0] == 0))
    return np.where(direct > 0, 1 / direct, own * np.min(sizes / np.fmax(spreads, sizes)))
