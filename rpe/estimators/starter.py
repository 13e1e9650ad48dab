"""How an innovations estimator starts: its prior, from the first samples, and its refits."""

from typing import Any

import numpy as np

from rpe.errors import ModelError
from rpe.estimators.engine import FIRST_REVISION
from rpe.estimators.refit import new_pass, refit
from rpe.estimators.seed import Seed, seed
from rpe.estimators.steady import linearise
from rpe.kernels.block import Matrix, Vector
from rpe.kernels.compiler import Call
from rpe.kernels.equations import NOISE
from rpe.kernels.misfit import Pass
from rpe.kernels.predictor import adopt
from rpe.kernels.recursion import NOTHING, SCALED, SEEDED, STARTED, Recursion
from rpe.kernels.replay import Prior, Replay, replay, rewind
from rpe.kernels.status import OK
from rpe.model.matrices import factorize
from rpe.model.plan import Plan, evaluate_here
from rpe.model.start import begin, guess_unknown, unknown_directions

# The sd of an unknown initial state, over the size that would explain the readings. A nonlinear
# model cannot afford the long first steps of a truly flat prior.
DIFFUSE = {True: 1e4, False: 10.0}
SHORTFALL = 0.15  # sd of the share by which a gain may fall short of what stated noise implies


class Starter:
    def __init__(self, plan: Plan, recursion: Recursion, options: dict[str, Any]) -> None:
        self.plan, self.recursion, self.options = plan, recursion, options
        self.learner, self.predictor = recursion.learner, recursion.predictor
        self.system, self.textbook = self.predictor.system, options["textbook"]
        self.n, self.m = self.predictor.gain.shape
        self.gains = slice(plan.sizes["variables"], None)
        sizes = plan.sizes | {"size": len(self.learner.step), "initial_noises": plan.initial_noises}
        self.prior = Prior(**sizes, basis=np.eye(self.n))

        parameters = slice(self.n, self.gains.start)
        self.prior.mean[parameters] = [p.value for p in plan.parameters.values()]
        self.learner.prior_variance[parameters] = [p.sd**2 for p in plan.parameters.values()]
        self._set_gain_prior(np.zeros((self.n, self.m)), np.full((self.n, self.m), self.textbook))
        self._take_prior(slice(None))
        if options["innovation_cov"] is not None:
            self.prior.noise_cov = self.learner.noise.covariance = options["innovation_cov"]
        # Something for `state` to show until the first sample gives the time and the inputs.
        begin(plan, self.system, 0.0, np.zeros(len(plan.schema.inputs)))

    def prepare(self, readings: Vector, inputs: Vector, time: float) -> int:
        """Do the next stage: each needs the first sample, reading or gap to have arrived."""
        recursion = self.recursion
        if recursion.stage == NOTHING:
            recursion.stage = SEEDED if self.textbook else STARTED
            return self._start(readings, inputs, time)
        if recursion.stage == STARTED:
            self._set_state_prior(readings[None], None)
            self.learner.factor.diagonal[: self.n] = self.learner.prior_variance[: self.n]
            recursion.stage = SCALED
            if self.plan.continuous:
                return OK
        recursion.stage = SEEDED
        if found := self._seed(time - self.system.time):
            self._take_prior(self.gains)
            known = np.outer(*[found.covariance.diagonal() > 0] * 2)
            if self.options["innovation_cov"] is None:
                self.prior.noise_cov = found.covariance
                self.learner.noise.covariance[known] = found.covariance[known]
        if not self.options["adapt"] and not self.prior.noise_cov.diagonal().all():
            raise ModelError("adapt=False holds Λ, so give innovation_cov or every output's noise")
        return OK

    def _start(self, readings: Vector, inputs: Vector, time: float) -> int:
        plan, system, prior, recursion = self.plan, self.system, self.prior, self.recursion
        if status := begin(plan, system, time, inputs):
            return status
        prior.guess = guess_unknown(plan, system, readings) if plan.unknown else np.zeros(self.n)
        if not self.textbook:
            loading, unknown = system.initial.loading, unknown_directions(plan)
            prior.state_cov = loading @ loading.T
            prior.basis, variances = factorize(prior.state_cov + unknown @ unknown.T)
            self.learner.factor.diagonal[: self.n] = variances
            recursion.diffuse = len(plan.unknown)
            uncertain = bool(variances.any() or system.initial.jacobian.any())
            forever = np.iinfo(np.int64).max
            recursion.follow_until = FIRST_REVISION * uncertain if recursion.joint else forever
        rewind(self.predictor, prior, prior.mean, inputs, time)
        if self.options["innovation_cov"] is None:
            h = system.measurement
            evaluate_here(system, h, NOISE)
            stated = np.nan_to_num(h.loading @ h.loading.T, posinf=0.0, neginf=0.0)
            if self.textbook:
                stated += np.diag(stated.diagonal() == 0)
            prior.noise_cov = self.learner.noise.covariance = stated
        return OK

    def _take_prior(self, part: slice) -> None:
        learner = self.learner
        learner.estimate[part] = learner.anchor[part] = self.prior.mean[part]
        learner.factor.diagonal[part] = learner.prior_variance[part]
        adopt(self.predictor, learner.estimate)

    def _seed(self, gap: float) -> Seed | None:
        model = linearise(self.system, gap)
        if model is None:
            return None
        sizes = np.full(self.n, np.inf)  # a linear model has no size of its own
        if not self.plan.has("affine") and model.after is not None:
            sizes = np.maximum(self.recursion.largest, abs(model.after))
        found = seed(model, self.learner.noise.covariance.diagonal(), sizes)
        if not (np.isfinite(found.gain).all() and np.isfinite(found.covariance).all()):
            return None
        self._set_gain_prior(found.gain, found.gain_sd)
        return found

    def _set_gain_prior(self, gain: Matrix, sd: Matrix) -> None:
        """What the user gave overrides the seed."""
        for key, seeded, target, power in (
            ("gain", gain, self.prior.mean, 1),
            ("gain_sd", sd, self.learner.prior_variance, 2),
        ):
            given = self.options[key]
            target[self.gains] = (seeded if given is None else given).ravel() ** power

    def _set_state_prior(self, readings: Matrix, found: Seed | None) -> None:
        directions, h = unknown_directions(self.plan), self.system.measurement
        variances = np.zeros(len(self.plan.unknown))
        if self.plan.unknown:
            noise = np.sqrt(self.learner.noise.covariance.diagonal())
            sizes = np.fmax(np.fmax.reduce(abs(readings)), noise)
            if found is None:
                evaluate_here(self.system, h, NOISE)
                slopes = h.jacobian[:, : self.n] / np.where(sizes > 0, sizes, np.inf)[:, None]
                reach = np.linalg.norm(slopes, axis=0)
            else:
                reach = found.reach / np.linalg.norm(sizes / found.scales)
            spans = 1 / reach[list(self.plan.unknown)]
            usable = np.isfinite(spans)
            spans[~usable] = spans[usable].max(initial=0.0) or sizes.max() or 1.0
            variances = (DIFFUSE[self.plan.has("affine")] * spans) ** 2
        covariance = self.prior.state_cov + directions * variances @ directions.T
        self.learner.prior_variance[: self.n] = factorize(covariance)[1]

    def refit(self, rows: Matrix, trusts_noise: bool = True) -> bool:
        """False if it failed, leaving the estimator for the caller to restore."""
        learner, readings, gaps = self.learner, rows[:, : self.m], np.diff(rows[:, -1])
        if self.recursion.stage != SEEDED or not learner.prior_variance.any():
            return False
        if found := self._seed(float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0):
            self._set_state_prior(readings, found)
        prior, parameters = self.prior, slice(self.n, self.gains.start)
        learner.prior_variance[parameters] = [p.sd**2 for p in self.plan.parameters.values()]
        loose, props = np.zeros((2, len(prior.mean)))
        loose[parameters] = [p.loose for p in self.plan.parameters.values()]
        given = any(self.options[key] is not None for key in ("gain", "gain_sd"))
        if found and trusts_noise and not (given or self.plan.guessed_noise):
            # On a short record the parameters absorb slow noise, and a free gain piles up at zero.
            # The intervals are then far too narrow, whereas too large a gain only widens them.
            props[self.gains] = np.where(found.implied, 1 / (SHORTFALL * found.gain), 0.0).ravel()
        fitted = refit(
            learner,
            *self._replay(rows),
            readings,
            first_guess=prior.mean,
            stated=prior.noise_cov,
            adapts=self.options["adapt"],
            loose=loose,
            props=props,
        )
        self._raise_any_interrupt()
        return fitted

    def fitted_pass(self, rows: Matrix) -> Pass | None:
        """The errors of the best fit, which trusts no stated noise level. None if there is none."""
        with np.errstate(all="ignore"):
            if not self.refit(rows, trusts_noise=False) and self.learner.prior_variance.any():
                return None
        run, go_over = self._replay(rows)
        run.estimate = self.learner.estimate
        status = go_over.run()
        self._raise_any_interrupt()
        return run if status == OK else None

    def _replay(self, rows: Matrix) -> tuple[Pass, Call]:
        run = new_pass(self.learner, rows)
        block = Replay(states=self.n, predictor=self.predictor, prior=self.prior, run=run)
        return run, replay.bind(block)

    def _raise_any_interrupt(self) -> None:
        """An error in a user's function only rules a trial out."""
        cause = self.plan.cause(self.system)
        if cause is not None and not isinstance(cause, Exception):
            raise cause
