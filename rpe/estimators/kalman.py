"""What the Kalman filters and flexible least squares share: the start, and the smoother."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from rpe.errors import DivergenceError
from rpe.estimators.modelled import ModelledEstimator
from rpe.estimators.reopen import reopen_kalman
from rpe.estimators.trajectory import Trajectory
from rpe.kernels.belief import Belief, Evidence
from rpe.kernels.block import Block, Matrix, Vector
from rpe.kernels.compiler import Call
from rpe.kernels.factor import Factor
from rpe.kernels.feed import Report, Sample
from rpe.kernels.kalman import (
    Kalman,
    describe_kalman,
    extended_motion,
    extended_sensing,
    kalman_step,
)
from rpe.kernels.smoother import Smoother, smooth
from rpe.kernels.status import CONTRADICTION, OK, WHICH
from rpe.model.matrices import factorize
from rpe.model.start import begin, guess_unknown, unknown_directions

# The least relative variance that a perfect reading can resolve. The smoother's is coarser, because
# it runs a contracting system backwards, which magnifies round-off.
FILTER_RESOLUTION, SMOOTHER_RESOLUTION = 1e-26, 1e-17


def _belief(size: int) -> Belief:
    return Belief(size=size, twice=2 * size + 1, factor=Factor(size=size, upper=np.eye(size)))


def _evidence(size: int, channels: int, resolution: float) -> Evidence:
    return Evidence(size=size, channels=channels, both=size + channels, resolution=resolution)


class KalmanEstimator(ModelledEstimator):
    _learns_noise = False

    def _build(self, sample: Sample, report: Report) -> tuple[Call, Call, dict[str, Block]]:
        plan, sizes = self._plan, self._plan.sizes
        self._joint = list(plan.parameters.values()) if self._arguments.get("joint") else []
        n, first_noise = sizes["states"], sizes["states"] + len(self._joint)
        size = first_noise + plan.shared_noises

        def spread(values: list[float], others: float) -> Vector:
            return np.r_[np.full(n, others), values, np.full(plan.shared_noises, others)]

        self._system, belief = plan.build(), _belief(size)
        self._kalman = kalman = Kalman(
            **sizes,
            size=size,
            sample=sample,
            report=report,
            system=self._system,
            belief=belief,
            evidence=_evidence(size, sizes["outputs"], FILTER_RESOLUTION),
            prior=Factor(size=size),
            iterations=self._arguments.get("iterations", 1),
            first_noise=first_noise,
            first_reported=n,
            drift=spread([p.drift**2 for p in self._joint], 0.0),
            lower=spread([p.lower for p in self._joint], -np.inf),
            upper=spread([p.upper for p in self._joint], np.inf),
        )
        self._configure(kalman)
        # Something to show until the first sample gives the time and the inputs.
        self._start(np.full(sizes["outputs"], np.nan), np.zeros(len(plan.schema.inputs)), 0.0)
        blocks = {"system": self._system, "belief": belief, "factor": belief.factor}
        blocks |= {"kalman": kalman, "evidence": kalman.evidence}
        return kalman_step.bind(kalman), describe_kalman.bind(kalman), blocks

    def _configure(self, kalman: Kalman) -> None:
        kalman.motion, kalman.sensing = extended_motion.bind(kalman), extended_sensing.bind(kalman)

    def _prepare(self) -> int:
        self._kalman.started = True
        return self._start(*self._entry())

    def _start(self, readings: Vector, inputs: Vector, time: float) -> int:
        plan, system, belief = self._plan, self._system, self._kalman.belief
        n, q, size = len(plan.origins), len(self._joint), len(belief.mean)
        belief.mean[n : n + q] = [p.value for p in self._joint]
        belief.factor.diagonal[n : n + q] = [p.sd**2 for p in self._joint]
        if status := begin(plan, system, time, inputs):
            return status
        with np.errstate(all="ignore"):
            mean, covariance, directions = self._initial_state(readings)
        upper, belief.factor.diagonal[:n] = factorize(covariance)
        belief.factor.upper = block_diag(upper, np.eye(size - n))[:size, :size]
        belief.factor.upper[:n, n : n + q] = system.initial.jacobian[:, n : n + q]
        belief.mean[:n], belief.unknown = mean, directions.shape[1]
        belief.directions[: belief.unknown, :n] = directions.T
        return OK

    def _initial_state(self, readings: Vector) -> tuple[Vector, Matrix, Matrix]:
        """Its mean, its covariance given the parameters, and the directions that are unknown."""
        plan, system = self._plan, self._system
        mean, loading = system.state.copy(), system.initial.loading
        if plan.unknown and not plan.has("affine"):
            mean += guess_unknown(plan, system, readings)
        return mean, loading @ loading.T, unknown_directions(plan)

    def _reopen(self, readings: float) -> None:
        reopen_kalman(self._kalman, readings, np.array([p.sd**2 for p in self._joint]))

    def _fault(self, status: int) -> BaseException | None:
        index, code = divmod(status, WHICH)
        if code != CONTRADICTION:
            return super()._fault(status)
        return DivergenceError(
            f"the model holds {self._schema.outputs[index]!r} to be known exactly, but the reading "
            "differs; give the output or the states some noise, or use RPE, which needs none",
            self.samples,
        )

    def smooth(self, y: Any, u: Any = None, t: Any = None) -> Trajectory:
        """Estimates at each sample given the whole record, which is taken as by `run`.

        It starts from the model's initial state, and leaves this estimator as it is. `prediction`
        holds the outputs at the smoothed states, and `innovation` the readings less those.
        """
        return self._smooth(y, u, t)[0]

    def _smooth(self, y: Any, u: Any, t: Any) -> tuple[Trajectory, Matrix]:
        """Also the amount by which each smoothed step departs from the model's."""
        twin = type(self)(**self._arguments)
        rows, kalman = twin._rows(y, u, t), twin._kalman
        history = twin._run(rows, ("prediction", "memory"))
        count, size, outputs = len(rows.values), len(kalman.point), list(self._schema.outputs)
        kalman.gathers = True
        smoother = Smoother(
            size=size,
            input_count=len(self._schema.inputs),
            kalman=kalman,
            smoothed=_belief(size),
            evidence=_evidence(size, size, SMOOTHER_RESOLUTION),
            memory=twin._feed.memory,
            memories=history.part("memory"),
            used=np.flatnonzero(~np.isnan(history.part("prediction")[:, 0])),
            **{k: np.full((count, size), np.nan) for k in ("means", "deviations", "disturbances")},
            outputs=np.full((count, len(outputs)), np.nan),
        )
        smooth.bind(smoother).run()
        index, first = twin._labels(rows), int(kalman.first_reported)

        def table(values: Matrix, names: list[str], first: int = 0) -> pd.DataFrame:
            return pd.DataFrame(values[:, first : first + len(names)], index, names)

        trajectory = Trajectory(
            params=table(smoother.means, self._parameters, first),
            stderr=table(smoother.deviations, self._parameters, first),
            gain=pd.DataFrame(),
            state=table(smoother.means, self._states),
            state_sd=table(smoother.deviations, self._states),
            prediction=table(smoother.outputs, outputs),
            innovation=table(rows.values[:, : len(outputs)] - smoother.outputs, outputs),
        )
        return trajectory, smoother.disturbances
