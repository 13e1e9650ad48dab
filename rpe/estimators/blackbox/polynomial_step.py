"""The prediction-error method for A·y = Σ (Bᵢ/Fᵢ)·uᵢ + constant + (C/D)·e.

With wᵢ = (Bᵢ/Fᵢ)·uᵢ and v = A·y - Σwᵢ - constant, the error is ε = (D/C)·v. Each past value of y,
v, ε and wᵢ is kept with its gradient by θ, which makes ψ the exact filtered gradient, through
missing readings too. θ = [the first past values of each wᵢ, then the parameters].
After a gap in time the past is unknown again, and those first values are the new stretch's.
"""

import math

from rpe._jit import Routine, block, kernel
from rpe._jit.block import Block, Indices, Matrix, Vector, kept, linked, local, scratch
from rpe._jit.status import OK, OVERFLOW
from rpe._linalg import dense
from rpe.estimators.gauss_newton import step
from rpe.estimators.gauss_newton.learner import Learner, add_drift, widen_prior
from rpe.estimators.gauss_newton.refit_cost import Pass

# The signals, which are also the polynomials that act on them: A, D, C, then each Fᵢ.
OUTPUT, DISTURBANCE, ERROR, RESPONSES = 0, 1, 2, 3
INPUT_GAIN_SD = 10.0  # of a coefficient of B, over the largest output per largest input
FAINTEST = 1e-16  # sum of squared slopes by a first value, which have no unit; less is round-off


class Polynomial(Block):
    learner: Learner = linked()
    orders: Indices = local("signals")
    starts: Indices = local("signals")  # of each polynomial's coefficients in θ
    input_orders: Indices = local("input_count")
    input_starts: Indices = local("input_count")
    delays: Indices = local("input_count")
    constant: int = block.fixed()  # its place in θ, or -1
    input_warmup: int = block.fixed()  # samples before every past input is there
    warmup: int = block.fixed()  # and every past value of y and v

    past: block.Tensor = kept("signals", "depth", "entry")  # signal, lag, [value | gradient]
    inputs: Matrix = kept("input_count", "input_depth")
    seen: int = kept()
    guessed: int = kept()  # samples to come whose past holds a guess, for a reading or after a gap
    is_unstable: int = kept()  # the plant, as the rows of the last refit showed it
    largest: Vector = kept("channels")  # of the output, then of each input

    expected: Vector = scratch("entry")
    gradient: Matrix = scratch("outputs", "size")
    errors: Vector = scratch("outputs")
    reflected: Vector = scratch("depth")


class PolynomialReplay(Block):
    polynomial: Polynomial = linked()
    run: Pass = linked()
    after_gap: Indices = linked("count")


@Routine
def polynomial_step(p: Polynomial) -> int:
    sample, learner = p.learner.sample, p.learner
    if sample.after_gap:
        _forget_first_values(p)
        _restart(p)
        p.guessed = p.warmup + learner.first + p.past.shape[1]
    _scale_prior(p)
    add_drift(learner)
    _predict(p, learner.estimate, sample.inputs, sample.readings[0])
    step.fill_innovation(learner, p.expected, p.gradient)
    if p.seen > p.warmup:
        step.show_monitor(learner, p.errors, p.gradient, p.guessed > 0)
    p.guessed = p.past.shape[1] - 1 if math.isnan(sample.readings[0]) else max(p.guessed - 1, 0)
    _complete(p, sample.readings[0])
    if not (math.isnan(p.errors[0]) or sample.excused):
        step.add_likelihood(learner, p.errors)
        # The first errors after a gap tell of the new first values, not of the noise.
        is_fresh = p.seen <= p.warmup + learner.first and learner.noise.counts[0] > p.seen
        step.find_step(learner, p.errors, p.gradient, not is_fresh, 0)
        _move(p)
    return step.check_step(learner)


@kernel
def _restart(p: Polynomial) -> None:
    """The other past values stay as guesses, and no error counts until they have been replaced."""
    p.seen = 0
    dense.set_diagonal(p.past[ERROR], 0.0)


@kernel
def _forget_first_values(p: Polynomial) -> None:
    """They come first in U·D·Uᵀ, so resetting their rows leaves the parameters' covariance."""
    learner, j = p.learner, 0
    for signal in range(RESPONSES, len(p.orders)):
        for lag in range(p.orders[signal]):
            learner.estimate[j] = p.past[signal, lag, 0]
            dense.fill_vector(learner.factor.upper[j], 0.0)
            learner.factor.upper[j, j], learner.factor.diagonal[j] = 1.0, learner.prior_variance[j]
            j += 1


@kernel
def _scale_prior(p: Polynomial) -> None:
    """B, the constant and the first wᵢ have the data's units, so their priors wait for the data."""
    sample, largest = p.learner.sample, p.largest
    if abs(sample.readings[0]) > largest[0]:
        largest[0] = abs(sample.readings[0])
    for i in range(len(p.delays)):
        largest[1 + i] = max(largest[1 + i], abs(sample.inputs[i]))
        if largest[1 + i] > 0.0:
            for j in range(p.input_starts[i], p.input_starts[i] + p.input_orders[i]):
                widen_prior(p.learner, j, INPUT_GAIN_SD * largest[0] / largest[1 + i])
    if p.constant >= 0:
        widen_prior(p.learner, p.constant, INPUT_GAIN_SD * largest[0])
    for j in range(p.learner.first if p.seen <= p.warmup else 0):
        widen_prior(p.learner, j, largest[0])


@kernel
def _add_terms(p: Polynomial, target: Vector, theta: Vector, signal: int, sign: float) -> None:
    """target += sign·(the signal's polynomial - 1)·signal, with the gradient."""
    for lag in range(1, p.orders[signal] + 1):
        index = p.starts[signal] + lag - 1
        for k in range(len(target)):
            target[k] += sign * theta[index] * p.past[signal, lag, k]
        target[1 + index] += sign * p.past[signal, lag, 0]


@kernel
def _predict(p: Polynomial, theta: Vector, inputs: Vector, reading: float) -> None:
    """Find each wᵢ, the expected v and ŷ. While a past value is lacking, the error is NaN."""
    past, expected = p.past, p.expected
    for signal in range(len(past)):
        for lag in range(p.orders[signal], -1, -1):
            for k in range(past.shape[2]):
                earlier = past[signal, lag - 1, k] if lag else 0.0
                past[signal, lag, k] = 0.0 if abs(earlier) < dense.NEGLIGIBLE else earlier
    _add_terms(p, past[DISTURBANCE, 0], theta, DISTURBANCE, -1.0)
    _add_terms(p, past[DISTURBANCE, 0], theta, ERROR, 1.0)
    dense.copy_vector(expected, past[DISTURBANCE, 0])
    _add_terms(p, expected, theta, OUTPUT, -1.0)
    unknown = 0
    for i in range(len(inputs)):
        for lag in range(p.inputs.shape[1] - 1, -1, -1):
            p.inputs[i, lag] = p.inputs[i, lag - 1] if lag and p.seen else inputs[i]
        signal = RESPONSES + i
        for lag in range(1, p.orders[signal] + 1 if p.seen == p.input_warmup else 0):
            dense.fill_vector(past[signal, lag], 0.0)
            past[signal, lag, 0], past[signal, lag, 1 + unknown] = theta[unknown], 1.0
            unknown += 1
        _add_terms(p, past[signal, 0], theta, signal, -1.0)
        for j in range(p.input_orders[i]):
            index, value = p.input_starts[i] + j, p.inputs[i, p.delays[i] + j]
            past[signal, 0, 0] += theta[index] * value
            past[signal, 0, 1 + index] += value
        for k in range(len(expected)):
            expected[k] += past[signal, 0, k]
    if p.constant >= 0:
        expected[0] += theta[p.constant]
        expected[1 + p.constant] += 1.0
    dense.copy_vector(p.gradient[0], expected[1:])
    p.errors[0] = reading - expected[0] if p.seen >= p.warmup else math.nan
    p.seen += 1


@kernel
def _complete(p: Polynomial, reading: float) -> None:
    """Enter the reading, or else its prediction, into y, v and ε."""
    past = p.past
    if math.isnan(reading):
        dense.copy_vector(past[OUTPUT, 0], p.expected)
        return
    past[OUTPUT, 0, 0] = reading
    for k in range(len(p.expected)):
        error = past[OUTPUT, 0, k] - p.expected[k]
        past[DISTURBANCE, 0, k] += error
        past[ERROR, 0, k] = 0.0 if math.isnan(p.errors[0]) else error


@kernel
def _move(p: Polynomial) -> None:
    """Take the step, halved until C and each Fᵢ are stable; the past values move with it."""
    learner, share = p.learner, 1.0
    while step.try_step(learner, share):
        if _is_stable(p, learner.trial):
            dense.copy_vector(learner.estimate, learner.trial)
            for signal in range(len(p.past)):
                for past in p.past[signal, : p.orders[signal]]:
                    for j in range(len(learner.step)):
                        past[0] += past[1 + j] * (share * learner.step[j])
            return
        share /= 2


@kernel
def _is_stable(p: Polynomial, theta: Vector) -> bool:
    for signal in range(ERROR, len(p.orders)):
        dense.copy_vector(p.reflected[1 : p.orders[signal] + 1], theta[p.starts[signal] :])
        if not dense.has_stable_roots(p.reflected, p.orders[signal]):
            return False
    return True


@Routine
def replay_polynomial(r: PolynomialReplay) -> int:
    """It fails unless θ is stable."""
    p, run = r.polynomial, r.run
    if not _is_stable(p, run.estimate):
        return OVERFLOW
    p.seen = 0
    for signal in range(len(p.past)):
        dense.set_diagonal(p.past[signal], 0.0)
    start = 0
    for k in range(len(run.rows)):
        row = run.rows[k]
        if r.after_gap[k]:
            _project_out(run, start, k, p.learner.first)
            _restart(p)
            start = k
        _predict(p, run.estimate, row[1 : len(row) - 1], row[0])
        _complete(p, row[0])
        run.errors[k, 0] = p.errors[0]
        dense.copy(run.gradients[k], p.gradient)
    return OK


@kernel
def _project_out(run: Pass, start: int, end: int, first: int) -> None:
    """Give a finished stretch the first values that suit it, by variable projection (Kaufman).

    Those in θ are left to the last stretch, with which the recursion carries on.
    """
    for j in range(first):
        length, shared = 0.0, 0.0
        for k in range(start, end):
            if math.isnan(run.errors[k, 0]):
                run.gradients[k, 0, j] = 0.0
            else:
                length += run.gradients[k, 0, j] ** 2
                shared += run.gradients[k, 0, j] * run.errors[k, 0]
        if length > FAINTEST:
            for k in range(start, end):
                run.errors[k, 0] -= shared / length * run.gradients[k, 0, j]
            for i in range(j + 1, run.gradients.shape[2]):
                shared = 0.0
                for k in range(start, end):
                    shared += run.gradients[k, 0, j] * run.gradients[k, 0, i]
                for k in range(start, end):
                    run.gradients[k, 0, i] -= shared / length * run.gradients[k, 0, j]
        for k in range(start, end):
            run.gradients[k, 0, j] = 0.0
